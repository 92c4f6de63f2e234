//! A throwaway CA and server certificate for `-dev-tls`, under the file names that Vault uses.

use std::collections::BTreeSet;
use std::io::Write;
use std::path::{Path, PathBuf};

use rcgen::{
    BasicConstraints, CertificateParams, CertifiedIssuer, DnType, ExtendedKeyUsagePurpose, IsCa, KeyPair,
    KeyUsagePurpose,
};
use tempfile::{NamedTempFile, TempDir};

use crate::Result;

pub struct Certificates {
    pub ca: PathBuf,
    pub cert: PathBuf,
    pub key: PathBuf,
    _temporary: Option<TempDir>,
}

impl Certificates {
    /// The certificate is valid for loopback and for `names`. The CA's key is never written.
    pub fn create<'n>(folder: Option<&Path>, names: impl Iterator<Item = &'n str>) -> Result<Self> {
        let mut authority = CertificateParams::default();
        authority.distinguished_name.push(DnType::CommonName, "Strongroom development CA");
        authority.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
        authority.key_usages = vec![KeyUsagePurpose::KeyCertSign];
        let authority = CertifiedIssuer::self_signed(authority, KeyPair::generate()?)?;

        let names: BTreeSet<_> = names.chain(["localhost", "127.0.0.1", "::1"]).map(str::to_owned).collect();
        let mut server = CertificateParams::new(Vec::from_iter(names))?;
        server.distinguished_name.push(DnType::CommonName, "Strongroom development server");
        server.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth];
        server.use_authority_key_identifier_extension = true;
        let key = KeyPair::generate()?;

        let (folder, _temporary) = match folder {
            Some(folder) => (std::path::absolute(folder)?, None),
            None => TempDir::with_prefix("strongroom-tls-").map(|made| (made.path().to_owned(), Some(made)))?,
        };
        let write = |name, text: String| {
            let path = folder.join(name);
            write_private(&path, &text).map(|()| path)
        };
        let files = Self {
            ca: write("vault-ca.pem", authority.pem())?,
            cert: write("vault-cert.pem", server.signed_by(&key, &authority)?.pem())?,
            key: write("vault-key.pem", key.serialize_pem())?,
            _temporary,
        };
        // Clients in other containers, under other users, read the CA from a shared folder.
        std::fs::set_permissions(&files.ca, std::os::unix::fs::PermissionsExt::from_mode(0o644))?;
        Ok(files)
    }
}

/// Replaces the file in one step, with one that only its owner can read.
pub fn write_private(path: &Path, text: &str) -> Result<()> {
    let written = NamedTempFile::new_in(path.parent().unwrap_or(path)).and_then(|mut file| {
        file.write_all(text.as_bytes())?;
        file.persist(path).map(drop).map_err(|refused| refused.error)
    });
    Ok(written.map_err(|error| format!("cannot write {}: {error}", path.display()))?)
}
