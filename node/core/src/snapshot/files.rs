//! Scheduled snapshots' files, and how many are kept.

use std::fs::{self, DirBuilder, File};
use std::io::{self, BufWriter};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

const EXTENSION: &str = ".snap";
const UNFINISHED: &str = ".unfinished";

pub(super) struct Shelf<'s> {
    pub folder: &'s Path,
    pub file_prefix: &'s str,
    pub retain: u64,
    pub max_bytes: u64,
}

impl Shelf<'_> {
    /// A file gets its name only once it is whole and on disk, and only then do older ones go.
    pub fn add(&self, stamp: u64, write: impl FnOnce(BufWriter<&File>) -> io::Result<()>) -> io::Result<PathBuf> {
        DirBuilder::new().recursive(true).mode(0o700).create(self.folder)?;
        self.files(UNFINISHED)?.into_iter().try_for_each(|(_, left_by_a_crash)| fs::remove_file(left_by_a_crash))?;
        let name = format!("{}-{stamp}", self.file_prefix);
        let file = tempfile::Builder::new().prefix(&name).suffix(UNFINISHED).rand_bytes(0).tempfile_in(self.folder)?;
        write(BufWriter::new(file.as_file()))?;
        file.as_file().sync_all()?;

        let mut surplus = self.files(EXTENSION)?;
        let kept = surplus.split_off(surplus.len().saturating_sub(self.retain.saturating_sub(1) as usize));
        let sizes = kept.iter().map(|(_, path)| fs::metadata(path)).chain([file.as_file().metadata()]);
        let needed = sizes.map(|metadata| Ok(metadata?.len())).sum::<io::Result<u64>>()?;
        if needed > self.max_bytes {
            return Err(io::Error::other(format!(
                "the snapshots would take {needed} bytes, which is over local_max_space"
            )));
        }
        let path = self.folder.join(name + EXTENSION);
        file.persist_noclobber(&path)?;
        File::open(self.folder)?.sync_all()?;
        surplus.into_iter().try_for_each(|(_, old)| fs::remove_file(old))?;
        Ok(path)
    }

    /// Oldest first, and only those that are named as this shelf names them.
    fn files(&self, extension: &str) -> io::Result<Vec<(u64, PathBuf)>> {
        let stamp_of = |path: &Path| {
            let name = path.file_name()?.to_str()?.strip_prefix(self.file_prefix)?;
            name.strip_prefix('-')?.strip_suffix(extension)?.parse().ok()
        };
        let paths = fs::read_dir(self.folder)?.map(|entry| Ok(entry?.path())).collect::<io::Result<Vec<_>>>()?;
        let mut files: Vec<_> = paths.into_iter().filter_map(|path| Some((stamp_of(&path)?, path))).collect();
        files.sort();
        Ok(files)
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::*;

    #[test]
    fn only_its_own_oldest_files_go_and_only_for_a_whole_new_one() {
        let folder = tempfile::tempdir().unwrap();
        for name in ["daily-x-1.snap", "daily-1.snap.bak", "daily-2.unfinished"] {
            fs::write(folder.path().join(name), "").unwrap();
        }
        let shelf = Shelf { folder: folder.path(), file_prefix: "daily", retain: 2, max_bytes: 10 };
        for stamp in [8, 9, 10] {
            shelf.add(stamp, |mut file| file.write_all(b"12345")).unwrap();
        }
        assert!(
            shelf.add(11, |mut file| file.write_all(b"123456")).unwrap_err().to_string().contains("local_max_space")
        );
        assert!(shelf.add(12, |_| Err(io::Error::other("failed"))).is_err());
        let mut names: Vec<_> = fs::read_dir(folder.path()).unwrap().map(|entry| entry.unwrap().file_name()).collect();
        names.sort();
        assert_eq!(names, ["daily-1.snap.bak", "daily-10.snap", "daily-9.snap", "daily-x-1.snap"]);
    }
}
