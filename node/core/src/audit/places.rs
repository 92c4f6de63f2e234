//! Where on a node a device may write. Whoever enables one must not gain the power to change the node's other files.

use std::fs::{File, Permissions};
use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::fs::{FileTypeExt, MetadataExt, PermissionsExt};
use std::path::{Component, Path, PathBuf};

use rustix::fs::{self, Mode, OFlags};
use rustix::io::Errno;

use crate::config::AuditConfig;

/// What look like files there are the kernel's controls.
const KERNEL_FOLDERS: [&str; 2] = ["/proc", "/sys"];

pub(super) struct Places {
    allowed: Option<Vec<PathBuf>>,
    protected: Vec<PathBuf>,
}

impl AuditConfig {
    /// Whether the configuration's own devices would write where they may. It changes nothing.
    pub fn check_places(&self, data_folder: Option<&Path>) -> Result<(), String> {
        let places = Places::new(self, data_folder);
        self.devices.iter().try_for_each(|device| {
            let checked = device.options().target.place().map(|place| places.resolve(place)).transpose();
            checked.map(drop).map_err(|problem| format!("the audit device {device} cannot be used: {problem}"))
        })
    }
}

impl Places {
    pub fn new(config: &AuditConfig, data_folder: Option<&Path>) -> Self {
        let others = KERNEL_FOLDERS.into_iter().map(Path::new).chain(data_folder).map(Path::to_owned);
        Self { allowed: config.allowed_folders.clone(), protected: others.chain(config.protected.clone()).collect() }
    }

    /// Where `path` really is, if a device may write there. Links are followed afresh each time, since they change.
    pub fn resolve(&self, path: &Path) -> io::Result<PathBuf> {
        let path = std::path::absolute(path)?;
        if path.is_symlink() {
            return Err(refusal("it is a symbolic link"));
        }
        let real = real_path(&path)?;
        let is_under = |folders: &[PathBuf]| {
            folders.iter().any(|folder| real_path(folder).is_ok_and(|folder| real.starts_with(folder)))
        };
        if is_under(&self.protected) {
            return Err(refusal("it lies among the node's data, its configuration or the kernel's files"));
        }
        if !self.allowed.as_deref().is_none_or(is_under) {
            return Err(refusal("it lies outside audit_allowed_folders"));
        }
        Ok(real)
    }

    /// Opens a file or a named pipe for appending, and makes the file and its folders if they are missing.
    pub fn open(&self, path: &Path, mode: Option<u32>) -> io::Result<File> {
        let real = self.resolve(path)?;
        // Merely opening a device can set it going.
        if let Ok(found) = real.symlink_metadata() {
            must_be_a_log(&found)?;
        }
        let (folder, name) = real.parent().zip(real.file_name()).ok_or_else(|| refusal("it is a folder"))?;
        let flags = OFlags::WRONLY | OFlags::APPEND | OFlags::CREATE | OFlags::NONBLOCK | OFlags::NOCTTY;
        let file = match fs::openat(descend(folder)?, name, flags | unfollowed(), Mode::RUSR | Mode::WUSR) {
            Err(Errno::NXIO) => return Err(io::Error::other("nothing has the pipe open for reading")),
            opened => File::from(opened?),
        };
        let found = file.metadata()?;
        must_be_a_log(&found)?;
        if let Some(mode) = mode.filter(|mode| found.is_file() && found.mode() & 0o7777 != *mode) {
            file.set_permissions(Permissions::from_mode(mode))?;
        }
        Ok(file)
    }
}

fn must_be_a_log(found: &std::fs::Metadata) -> io::Result<()> {
    match found.file_type() {
        kind if kind.is_fifo() => Ok(()),
        kind if !kind.is_file() => Err(refusal("it is neither a file nor a named pipe")),
        _ if found.mode() & 0o111 != 0 => Err(refusal("it is executable")),
        _ if found.nlink() > 1 => Err(refusal("it is a hard link to another file")),
        _ => Ok(()),
    }
}

/// Like `canonicalize`, for a path whose end may not exist yet.
fn real_path(path: &Path) -> io::Result<PathBuf> {
    let path = std::path::absolute(path)?;
    let existing = |start: &Path| Some((start.canonicalize().ok()?, path.strip_prefix(start).ok()?));
    let (start, rest) = path.ancestors().find_map(existing).ok_or(io::ErrorKind::NotFound)?;
    match rest.components().all(|part| matches!(part, Component::Normal(_))) {
        true => Ok(start.components().chain(rest.components()).collect()),
        false => Err(refusal("it has \"..\" after a folder that is missing")),
    }
}

/// Goes folder by folder, so that a link put in since the check leads nowhere.
fn descend(folder: &Path) -> io::Result<OwnedFd> {
    let flags = OFlags::PATH | OFlags::DIRECTORY | unfollowed();
    folder.iter().skip(1).try_fold(fs::open("/", flags, Mode::empty())?, |above, name| {
        let open = || fs::openat(&above, name, flags, Mode::empty());
        if open().is_err_and(|error| error == Errno::NOENT) {
            fs::mkdirat(&above, name, Mode::RWXU | Mode::RGRP | Mode::XGRP)
                .or_else(|error| if error == Errno::EXIST { Ok(()) } else { Err(error) })?;
        }
        Ok(open()?)
    })
}

fn unfollowed() -> OFlags {
    OFlags::NOFOLLOW | OFlags::CLOEXEC
}

fn refusal(reason: &str) -> io::Error {
    io::Error::other(format!("its path is refused, since {reason}"))
}
