//! Throwaway certificate authorities.

use std::path::PathBuf;

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair, KeyUsagePurpose};

use super::Scratch;

pub struct Authority {
    issuer: CertifiedIssuer<'static, KeyPair>,
    /// Holds the authority's certificate.
    pub file: PathBuf,
}

pub struct Identity {
    pub cert_file: PathBuf,
    pub key_file: PathBuf,
}

impl Authority {
    /// Writes `tls/NAME.pem`, over any file of that name.
    pub fn create(scratch: &Scratch, name: &str) -> Self {
        let mut params = CertificateParams::default();
        params.distinguished_name.push(DnType::CommonName, name);
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        params.key_usages = vec![KeyUsagePurpose::KeyCertSign, KeyUsagePurpose::CrlSign];
        let issuer = CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap();
        let file = scratch.write(&format!("tls/{name}.pem"), issuer.pem());
        Self { issuer, file }
    }

    pub fn pem(&self) -> String {
        self.issuer.pem()
    }

    /// Writes `tls/NAME.pem` and `tls/NAME.key`, good for `127.0.0.1` and `localhost`.
    pub fn issue(&self, scratch: &Scratch, name: &str) -> Identity {
        self.issue_for(scratch, name, &["127.0.0.1", "localhost"])
    }

    pub fn issue_for(&self, scratch: &Scratch, name: &str, hosts: &[&str]) -> Identity {
        let mut params = CertificateParams::new(hosts.iter().map(ToString::to_string).collect::<Vec<_>>()).unwrap();
        params.distinguished_name.push(DnType::CommonName, name);
        let key = KeyPair::generate().unwrap();
        Identity {
            cert_file: scratch.write(&format!("tls/{name}.pem"), params.signed_by(&key, &self.issuer).unwrap().pem()),
            key_file: scratch.write(&format!("tls/{name}.key"), key.serialize_pem()),
        }
    }
}

impl Identity {
    /// The lines of a `listener` block that serve this identity, or plain HTTP for `None`.
    pub fn listener_lines(identity: Option<&Self>) -> String {
        match identity {
            Some(Self { cert_file, key_file }) => {
                format!("tls_cert_file = {cert_file:?}\n  tls_key_file = {key_file:?}")
            }
            None => "tls_disable = true".into(),
        }
    }
}
