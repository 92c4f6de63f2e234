//! Whom a peer's certificate must come from.

use rustls::pki_types::{CertificateDer, UnixTime};
use rustls::{CertificateError, RootCertStore};
use x509_parser::parse_x509_certificate;

use super::{Error, pem};

#[derive(Debug)]
pub(super) struct Trust {
    pub(super) roots: RootCertStore,
    certificates: Vec<CertificateDer<'static>>,
}

#[derive(Clone, Copy)]
pub(super) enum Role {
    Server,
    Client,
}

impl Trust {
    pub(super) fn from_pem(text: &str, origin: &str) -> Result<Self, Error> {
        let trust = Self::new(pem::certificates(text, origin)?);
        if trust.roots.len() < trust.certificates.len() {
            return Err(Error(format!("{origin} holds a certificate that cannot serve as a CA")));
        }
        Ok(trust)
    }

    pub(super) fn of_system() -> Self {
        let found = rustls_native_certs::load_native_certs();
        if found.certs.is_empty() {
            tracing::warn!("the system's trust store is empty or unreadable, and no CA file is configured");
        }
        Self::new(found.certs)
    }

    fn new(certificates: Vec<CertificateDer<'static>>) -> Self {
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(certificates.iter().cloned());
        Self { roots, certificates }
    }

    /// The verdict on a certificate that is itself among the trusted ones, and so needs no chain.
    ///
    /// Operators often give a server a self-signed `CA:TRUE` certificate, which Go accepts and webpki does not.
    pub(super) fn judge_pinned(
        &self,
        presented: &CertificateDer<'_>,
        role: Role,
        now: UnixTime,
    ) -> Option<Result<(), CertificateError>> {
        self.certificates.contains(presented).then(|| {
            let (_, certificate) = parse_x509_certificate(presented).map_err(|_| CertificateError::BadEncoding)?;
            let purposes = certificate.extended_key_usage().map_err(|_| CertificateError::BadEncoding)?;
            let fit = purposes.map(|extension| extension.value).is_none_or(|purposes| match role {
                Role::Server => purposes.any || purposes.server_auth,
                Role::Client => purposes.any || purposes.client_auth,
            });
            match now.as_secs() as i64 {
                now if now < certificate.validity().not_before.timestamp() => Err(CertificateError::NotValidYet),
                now if now > certificate.validity().not_after.timestamp() => Err(CertificateError::Expired),
                _ if !fit => Err(CertificateError::InvalidPurpose),
                _ => Ok(()),
            }
        })
    }
}

/// The methods that both kinds of verifier need for proof that the peer holds its key, from `self.algorithms`.
macro_rules! verify_signatures {
    () => {
        fn verify_tls12_signature(
            &self,
            message: &[u8],
            certificate: &CertificateDer<'_>,
            signature: &rustls::DigitallySignedStruct,
        ) -> Result<rustls::client::danger::HandshakeSignatureValid, rustls::Error> {
            rustls::crypto::verify_tls12_signature(message, certificate, signature, &self.algorithms)
        }

        fn verify_tls13_signature(
            &self,
            message: &[u8],
            certificate: &CertificateDer<'_>,
            signature: &rustls::DigitallySignedStruct,
        ) -> Result<rustls::client::danger::HandshakeSignatureValid, rustls::Error> {
            rustls::crypto::verify_tls13_signature(message, certificate, signature, &self.algorithms)
        }

        fn supported_verify_schemes(&self) -> Vec<rustls::SignatureScheme> {
            self.algorithms.supported_schemes()
        }
    };
}
pub(super) use verify_signatures;
