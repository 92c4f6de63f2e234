//! What a listener needs: a certificate that can be replaced while it runs, and a check of clients' certificates.

use std::path::Path;
use std::sync::Arc;

use arc_swap::ArcSwap;
use rustls::DistinguishedName;
use rustls::crypto::WebPkiSupportedAlgorithms;
use rustls::pki_types::{CertificateDer, UnixTime};
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::server::{ClientHello, ResolvesServerCert, WebPkiClientVerifier};
use rustls::sign::CertifiedKey;

use super::trust::{Role, Trust, verify_signatures};
use super::{Error, pem, provider};

/// Reads a chain, leaf first, and its key. The two may be one file.
pub fn load_certified_key(cert_file: &Path, key_file: &Path) -> Result<CertifiedKey, Error> {
    let (chain, key) = (pem::read(cert_file)?, pem::read(key_file)?);
    pem::certified_key(&chain, &cert_file.display().to_string(), &key, &key_file.display().to_string())
}

/// When the leaf certificate ends, in seconds since 1970.
pub fn expiry(key: &CertifiedKey) -> i64 {
    let leaf = key.cert.first().and_then(|leaf| x509_parser::parse_x509_certificate(leaf).ok());
    leaf.map_or(0, |(_, leaf)| leaf.validity().not_after.timestamp())
}

#[derive(Debug)]
pub struct CertResolver(ArcSwap<CertifiedKey>);

impl CertResolver {
    pub fn new(key: CertifiedKey) -> Self {
        Self(ArcSwap::from_pointee(key))
    }

    /// Takes effect at the next handshake.
    pub fn replace(&self, key: CertifiedKey) {
        self.0.store(Arc::new(key));
    }
}

impl ResolvesServerCert for CertResolver {
    fn resolve(&self, _: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        Some(self.0.load_full())
    }
}

/// Requires of every client a certificate from the CAs in the file, or else from the system's.
pub fn client_verifier(ca_file: Option<&Path>) -> Result<Arc<dyn ClientCertVerifier>, Error> {
    let trust = match ca_file {
        Some(path) => Trust::from_pem(&pem::read(path)?, &path.display().to_string())?,
        None => Trust::of_system(),
    };
    let provider = provider();
    let algorithms = provider.signature_verification_algorithms;
    let chains = WebPkiClientVerifier::builder_with_provider(Arc::new(trust.roots.clone()), provider)
        .build()
        .map_err(|error| Error(format!("cannot verify clients' certificates: {error}")))?;
    Ok(Arc::new(ClientVerifier { trust, chains, algorithms }))
}

#[derive(Debug)]
struct ClientVerifier {
    trust: Trust,
    chains: Arc<dyn ClientCertVerifier>,
    algorithms: WebPkiSupportedAlgorithms,
}

impl ClientCertVerifier for ClientVerifier {
    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        self.chains.root_hint_subjects()
    }

    fn verify_client_cert(
        &self,
        leaf: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        now: UnixTime,
    ) -> Result<ClientCertVerified, rustls::Error> {
        match self.trust.judge_pinned(leaf, Role::Client, now) {
            Some(verdict) => Ok(verdict.map(|()| ClientCertVerified::assertion())?),
            None => self.chains.verify_client_cert(leaf, intermediates, now),
        }
    }

    verify_signatures!();
}
