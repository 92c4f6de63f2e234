//! A listener's TLS.

use std::io;
use std::sync::Arc;

use arc_swap::ArcSwap;
use rustls::ServerConfig;
use rustls::crypto::CryptoProvider;
use rustls::sign::SingleCertAndKey;
use strongroom_common::tls;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio_rustls::TlsAcceptor;
use tokio_rustls::server::TlsStream;

use crate::Error;
use crate::config::TlsConfig;

/// Clients and their users know these words from Go's servers.
const NOT_TLS: &[u8] = b"HTTP/1.0 400 Bad Request\r\n\r\nClient sent an HTTP request to an HTTPS server.\n";

pub(super) struct Secure {
    files: TlsConfig,
    /// Replaced whole, session cache included, so that no client resumes a session from a CA that was removed.
    current: ArcSwap<Loaded>,
}

struct Loaded {
    config: Arc<ServerConfig>,
    expiry: i64,
}

impl Secure {
    pub(super) fn load(files: TlsConfig) -> Result<Self, Error> {
        Ok(Self { current: ArcSwap::from_pointee(read(&files)?), files })
    }

    pub(super) fn reload(&self) -> Result<(), Error> {
        self.current.store(Arc::new(read(&self.files)?));
        Ok(())
    }

    /// In seconds since 1970.
    pub(super) fn expiry(&self) -> i64 {
        self.current.load().expiry
    }

    /// `None` if the peer left without a word, as a balancer's TCP check does.
    pub(super) async fn accept(&self, mut stream: TcpStream) -> io::Result<Option<TlsStream<TcpStream>>> {
        let mut first = [0];
        if stream.peek(&mut first).await.unwrap_or(0) == 0 {
            return Ok(None);
        }
        if first[0].is_ascii_uppercase() {
            stream.write_all(NOT_TLS).await?;
            stream.shutdown().await?;
            // Closing with the request unread would reset the connection, and the reply could be lost.
            tokio::io::copy(&mut stream.take(1 << 20), &mut tokio::io::sink()).await?;
            return Err(io::Error::other("the client spoke plain HTTP"));
        }
        let acceptor = TlsAcceptor::from(self.current.load().config.clone());
        acceptor.accept(stream).await.map(Some)
    }
}

fn read(files: &TlsConfig) -> Result<Loaded, Error> {
    let identity = tls::load_certified_key(&files.cert_file, &files.key_file)?;
    let expiry = tls::expiry(&identity);
    let provider =
        CryptoProvider { cipher_suites: files.cipher_suites.clone(), ..Arc::unwrap_or_clone(tls::provider()) };
    let builder = ServerConfig::builder_with_provider(provider.into()).with_protocol_versions(&files.versions);
    let builder =
        builder.map_err(|_| Error::Config("tls_cipher_suites has no suite for the TLS versions allowed".into()))?;
    let builder = match files.require_client_cert {
        true => builder.with_client_cert_verifier(tls::client_verifier(files.client_ca_file.as_deref())?),
        false => builder.with_no_client_auth(),
    };
    let mut config = builder.with_cert_resolver(Arc::new(SingleCertAndKey::from(identity)));
    config.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec()];
    Ok(Loaded { config: config.into(), expiry })
}
