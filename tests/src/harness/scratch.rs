//! A test's folder, which outlives the test only if it fails.

use std::fs;
use std::path::{Path, PathBuf};

use tempfile::TempDir;

const LOG_LINES_SHOWN: usize = 25;

pub struct Scratch(TempDir);

impl Scratch {
    pub fn create() -> Self {
        Self(TempDir::with_prefix("strongroom-test-").unwrap())
    }

    pub fn path(&self) -> &Path {
        self.0.path()
    }

    pub fn join(&self, name: &str) -> PathBuf {
        self.path().join(name)
    }

    /// Writes a file, and the folders that lead to it.
    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) -> PathBuf {
        let path = self.join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(&path, contents).unwrap();
        path
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            return;
        }
        self.0.disable_cleanup(true);
        let mut files: Vec<_> = fs::read_dir(self.path()).into_iter().flatten().flatten().map(|f| f.path()).collect();
        files.sort();
        for log in files.iter().filter(|file| file.extension().is_some_and(|ending| ending == "log")) {
            let text = fs::read(log).unwrap_or_default();
            let text = String::from_utf8_lossy(&text);
            eprintln!("--- the end of {}", log.display());
            for line in text.lines().skip(text.lines().count().saturating_sub(LOG_LINES_SHOWN)) {
                eprintln!("{line:.300}");
            }
        }
        eprintln!("--- logs and data are kept in {}", self.path().display());
    }
}
