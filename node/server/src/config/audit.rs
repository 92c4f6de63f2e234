//! The `audit` stanzas, and the settings that confine audit devices.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use strongroom_common::hcl::{Block, Error};
use strongroom_core::config::{AuditConfig, AuditDevice};

use super::{ListenerConfig, set, text};

pub(super) fn apply(config: &mut AuditConfig, root: &Block, warnings: &mut Vec<String>) -> Result<(), Error> {
    for (kind, paths) in root.labelled("audit")? {
        let devices = paths.children("audit", r#"audit "file" "name" { … }"#)?;
        if devices.is_empty() {
            return Err(paths.error(r#""audit" needs a type and a path, as in audit "file" "name" { … }"#));
        }
        for (path, block) in devices {
            let device = read(kind, path, &block, warnings)?;
            if config.devices.iter().any(|other| other.overlaps(&device)) {
                return Err(block.error(format!("another audit device has the path {path:?}")));
            }
            config.devices.push(device);
        }
    }
    let folders = root.get_with("audit_allowed_folders", |folders: Vec<PathBuf>| {
        folders.iter().all(|folder| folder.is_absolute()).then_some(folders).ok_or("must list absolute paths")
    })?;
    set(&mut config.allowed_folders, folders);
    set(&mut config.refuses_api, root.get::<bool>("unsafe_allow_api_audit_creation")?.map(|allows| !allows));
    Ok(())
}

fn read(kind: &str, path: &str, block: &Block, warnings: &mut Vec<String>) -> Result<AuditDevice, Error> {
    let mut options = BTreeMap::new();
    for option in block.block("options")?.as_ref().map_or(Ok(Vec::new()), Block::attributes)? {
        options.insert(option.key().to_owned(), option.get::<String>()?);
    }
    let (description, local) = (text(block, "description")?, block.get("local")?);
    let device = AuditDevice::new(path, kind, description.unwrap_or_default(), options, local.unwrap_or(false));
    let (device, warning) = device.map_err(|problem| block.error(problem))?;
    warnings.extend(warning.map(|warning| block.error(warning).to_string()));
    Ok(device)
}

/// `sources` are the files and folders that the configuration came from. A file stands for the folder that it is
/// named in, and for the one that it really lies in.
pub(super) fn protected<'p>(sources: impl Iterator<Item = &'p PathBuf>, listeners: &[ListenerConfig]) -> Vec<PathBuf> {
    let spellings = sources.flat_map(|source| [std::path::absolute(source), source.canonicalize()]).flatten();
    // Guarding all that lies under the root would leave no place for a log.
    let folder_of = |file: &Path| file.parent().filter(|folder| folder.parent().is_some()).map(Path::to_owned);
    let folders = spellings.map(|source| if source.is_dir() { source } else { folder_of(&source).unwrap_or(source) });
    let tls = listeners.iter().filter_map(|listener| listener.tls.as_ref());
    let tls_files = tls.flat_map(|tls| [&tls.cert_file, &tls.key_file].into_iter().chain(&tls.client_ca_file));
    folders.chain(tls_files.cloned()).collect()
}
