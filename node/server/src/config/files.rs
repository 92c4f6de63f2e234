//! From the paths given as `-config` to the files that they stand for.

use std::io;
use std::path::{Path, PathBuf};

use crate::Error;

/// A file that is named twice, say by itself and through its folder, is read once.
pub(super) fn expand(paths: &[PathBuf]) -> Result<Vec<PathBuf>, Error> {
    let mut files = Vec::new();
    for path in paths {
        if !path.is_dir() {
            files.push(path.clone());
            continue;
        }
        let found = in_folder(path).map_err(Error::system(format!("list {}", path.display())))?;
        files.extend(found);
    }
    let mut seen = std::collections::HashSet::new();
    files.retain(|file| seen.insert(file.canonicalize().unwrap_or_else(|_| file.clone())));
    Ok(files)
}

/// In order of name. Hidden files are left out, since editors keep their locks and drafts in them.
fn in_folder(folder: &Path) -> io::Result<Vec<PathBuf>> {
    let mut files = Vec::new();
    for entry in folder.read_dir()? {
        let path = entry?.path();
        let hidden = path.file_name().is_some_and(|name| name.as_encoded_bytes().starts_with(b"."));
        let known =
            path.extension().is_some_and(|end| end.eq_ignore_ascii_case("hcl") || end.eq_ignore_ascii_case("json"));
        if known && !hidden && !path.is_dir() {
            files.push(path);
        }
    }
    files.sort();
    Ok(files)
}
