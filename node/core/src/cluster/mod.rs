//! What makes nodes one cluster: the credentials that they share, and how a new node comes by them.

mod admission;
mod joiner;

use std::sync::Arc;

pub(crate) use admission::{answer, challenge};
pub(crate) use joiner::Joiner;
use rcgen::{BasicConstraints, CertificateParams, DnType, IsCa, Issuer, KeyPair, KeyUsagePurpose};
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::WebPkiClientVerifier;
use rustls::{ClientConfig, RootCertStore, ServerConfig};
use serde::{Deserialize, Serialize};
use strongroom_store::{SERVER_NAME, Tls};
use zeroize::Zeroizing;

use crate::barrier::Key;
use crate::error::{Error, Result};

/// Stored behind the barrier.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Cluster {
    pub name: String,
    /// The join key until the first rekey.
    pub join_key: Key,
    #[serde(with = "serde_bytes")]
    ca_certificate: Vec<u8>,
    ca_key: Zeroizing<String>,
}

impl Cluster {
    pub fn generate(name: Option<String>) -> Result<Self> {
        let ca_key = Zeroizing::new(KeyPair::generate().map_err(Error::internal)?);
        Ok(Self {
            name: name.unwrap_or_else(|| format!("vault-cluster-{}", crate::random::suffix())),
            join_key: Key::generate()?,
            ca_certificate: ca_params().self_signed(&*ca_key).map_err(Error::internal)?.der().to_vec(),
            ca_key: ca_key.serialize_pem().into(),
        })
    }

    /// Each node makes itself a key and a certificate whenever it is unsealed. Neither is ever stored.
    pub fn tls(&self) -> Result<Tls> {
        self.try_tls().map_err(Error::internal)
    }

    fn try_tls(&self) -> Result<Tls, Box<dyn std::error::Error>> {
        let (ca_key, key) = (Zeroizing::new(KeyPair::from_pem(&self.ca_key)?), Zeroizing::new(KeyPair::generate()?));
        let leaf =
            CertificateParams::new([SERVER_NAME.into()])?.signed_by(&*key, &Issuer::new(ca_params(), &*ca_key))?;
        let chain = || vec![leaf.der().clone()];
        let key = || PrivateKeyDer::Pkcs8(key.serialize_der().into());
        let mut roots = RootCertStore::empty();
        roots.add(CertificateDer::from_slice(&self.ca_certificate))?;

        let (provider, roots, versions) =
            (strongroom_common::tls::provider(), Arc::new(roots), &[&rustls::version::TLS13]);
        let verifier = WebPkiClientVerifier::builder_with_provider(roots.clone(), provider.clone()).build()?;
        let mut server = ServerConfig::builder_with_provider(provider.clone())
            .with_protocol_versions(versions)?
            .with_client_cert_verifier(verifier)
            .with_single_cert(chain(), key())?;
        server.send_tls13_tickets = 0;
        let client = ClientConfig::builder_with_provider(provider)
            .with_protocol_versions(versions)?
            .with_root_certificates(roots)
            .with_client_auth_cert(chain(), key())?;
        Ok(Tls { client: Arc::new(client), server: Arc::new(server) })
    }
}

/// Certificates keep rcgen's span of two thousand years, so that neither a wrong clock nor a date stops a cluster.
fn ca_params() -> CertificateParams {
    let mut params = CertificateParams::default();
    params.distinguished_name.push(DnType::CommonName, "Strongroom cluster CA");
    params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
    params.key_usages = vec![KeyUsagePurpose::KeyCertSign];
    params
}
