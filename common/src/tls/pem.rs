//! Certificates and keys out of PEM text. `origin` is what an error calls the text.

use std::io::Read;
use std::path::Path;

use rustls::pki_types::pem::{self, PemObject};
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::CertifiedKey;
use x509_parser::parse_x509_certificate;
use zeroize::Zeroizing;

use super::trust::Trust;
use super::{Error, provider};
use crate::text;

/// Several times the size of a system's whole trust store.
const MAX_FILE_BYTES: u64 = 8 << 20;

/// Reads and checks a file of CA certificates, for [`ClientTls::ca_pem`](super::ClientTls).
pub fn read_ca(path: &Path) -> Result<String, Error> {
    let text = read(path)?;
    Trust::from_pem(&text, &path.display().to_string())?;
    Ok(text.to_string())
}

/// Reads and checks a certificate and its key, for [`ClientTls::identity_pem`](super::ClientTls).
pub fn read_identity(cert_file: &Path, key_file: &Path) -> Result<Zeroizing<String>, Error> {
    let (chain, key) = (read(cert_file)?, read(key_file)?);
    certified_key(&chain, &cert_file.display().to_string(), &key, &key_file.display().to_string())?;
    Ok(Zeroizing::new(if cert_file == key_file { chain.to_string() } else { [&**chain, &**key].join("\n") }))
}

pub(super) fn read(path: &Path) -> Result<Zeroizing<String>, Error> {
    let mut bytes = Zeroizing::new(Vec::with_capacity(16 << 10));
    std::fs::File::open(path)
        .and_then(|file| file.take(MAX_FILE_BYTES).read_to_end(&mut bytes))
        .map_err(|error| Error(format!("cannot read {}: {error}", path.display())))?;
    let text = text::normalise(&bytes).map_err(|_| Error(format!("{} is not a PEM file", path.display())))?;
    Ok(Zeroizing::new(String::from_utf8_lossy(&text).into_owned()))
}

pub(super) fn certificates(text: &str, origin: &str) -> Result<Vec<CertificateDer<'static>>, Error> {
    let found = CertificateDer::pem_slice_iter(text.as_bytes()).collect::<Result<Vec<_>, _>>();
    match found {
        Ok(found) if found.is_empty() => Err(Error(format!("{origin} holds no certificate in PEM form"))),
        Ok(found) if found.iter().all(|der| parse_x509_certificate(der).is_ok()) => Ok(found),
        _ => Err(Error(format!("{origin} holds a damaged certificate"))),
    }
}

pub(super) fn certified_key(chain: &str, origin: &str, key: &str, key_origin: &str) -> Result<CertifiedKey, Error> {
    let chain = certificates(chain, origin)?;
    let key = PrivateKeyDer::from_pem_slice(key.as_bytes()).map_err(|error| {
        Error(match error {
            _ if key.contains("ENCRYPTED") => format!("the key in {key_origin} has a passphrase; store it without one"),
            pem::Error::NoItemsFound => format!("{key_origin} holds no private key in PEM form"),
            _ => format!("{key_origin} holds a damaged private key"),
        })
    })?;
    let key = provider().key_provider.load_private_key(key).map_err(|_| {
        Error(format!("the key in {key_origin} is not RSA of 2048 bits or more, ECDSA P-256, P-384, P-521 or Ed25519"))
    })?;
    // rustls's own comparison refuses X.509 v1 certificates, which many clients still accept.
    let certified = parse_x509_certificate(&chain[0]).ok().map(|(_, leaf)| leaf.tbs_certificate.subject_pki.raw);
    if key.public_key().as_deref() != certified {
        return Err(Error(format!("the key in {key_origin} does not match the first certificate in {origin}")));
    }
    Ok(CertifiedKey::new(chain, key))
}
