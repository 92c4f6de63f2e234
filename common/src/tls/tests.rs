use std::path::PathBuf;

use rcgen::{BasicConstraints, CertificateParams, ExtendedKeyUsagePurpose, IsCa, Issuer, KeyPair};
use rustls::{ClientConnection, Connection, ServerConfig, ServerConnection};
use tempfile::TempDir;

use super::*;

struct Files {
    cert: PathBuf,
    key: PathBuf,
    issuer: Issuer<'static, KeyPair>,
    _folder: TempDir,
}

/// A certificate for `node.test`: a leaf if there is an issuer, and otherwise a self-signed CA.
fn files(issuer: Option<&Files>, adjust: impl FnOnce(&mut CertificateParams)) -> Files {
    let mut params = CertificateParams::new(["node.test".to_owned()]).unwrap();
    if issuer.is_none() {
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    }
    adjust(&mut params);
    let pair = KeyPair::generate().unwrap();
    let signed = issuer.map_or_else(|| params.self_signed(&pair), |ca| params.signed_by(&pair, &ca.issuer));
    let folder = TempDir::new().unwrap();
    let (cert, key) = (folder.path().join("cert.pem"), folder.path().join("key.pem"));
    std::fs::write(&cert, signed.unwrap().pem()).unwrap();
    std::fs::write(&key, pair.serialize_pem()).unwrap();
    Files { cert, key, issuer: Issuer::new(params, pair), _folder: folder }
}

fn trusting(ca: &Files) -> ClientTls {
    ClientTls { ca_pem: Some(read_ca(&ca.cert).unwrap()), ..ClientTls::default() }
}

fn resolver(files: &Files) -> Arc<CertResolver> {
    Arc::new(CertResolver::new(load_certified_key(&files.cert, &files.key).unwrap()))
}

fn handshake(client: &ClientTls, host: &str, server: Arc<CertResolver>, ca: Option<&Files>) -> Result<(), String> {
    let builder = ServerConfig::builder_with_provider(provider()).with_safe_default_protocol_versions().unwrap();
    let builder = match ca {
        Some(ca) => builder.with_client_cert_verifier(client_verifier(Some(&ca.cert)).unwrap()),
        None => builder.with_no_client_auth(),
    };
    let client = ClientConnection::new(client.config().unwrap().into(), host.to_owned().try_into().unwrap());
    let server = ServerConnection::new(builder.with_cert_resolver(server).into());
    let (mut from, mut to): (Connection, Connection) = (client.unwrap().into(), server.unwrap().into());
    while from.is_handshaking() || to.is_handshaking() {
        let mut wire = Vec::new();
        while from.write_tls(&mut wire).unwrap() > 0 {}
        let mut wire = wire.as_slice();
        while !wire.is_empty() {
            to.read_tls(&mut wire).unwrap();
            to.process_new_packets().map_err(|error| format!("{error:?}"))?;
        }
        std::mem::swap(&mut from, &mut to);
    }
    Ok(())
}

#[test]
fn a_server_needs_the_right_issuer_and_name() {
    let (ca, other) = (files(None, |_| {}), files(None, |_| {}));
    let server = resolver(&files(Some(&ca), |_| {}));
    assert_eq!(handshake(&trusting(&ca), "node.test", server.clone(), None), Ok(()));
    assert!(handshake(&trusting(&ca), "10.0.0.1", server.clone(), None).unwrap_err().contains("NotValidForName"));
    assert!(handshake(&trusting(&other), "node.test", server.clone(), None).is_err());
    assert!(handshake(&ClientTls::default(), "node.test", server.clone(), None).unwrap_err().contains("UnknownIssuer"));

    let renamed = ClientTls { server_name: Some("node.test".into()), ..trusting(&ca) };
    assert_eq!(handshake(&renamed, "10.0.0.1", server.clone(), None), Ok(()));

    server.replace(load_certified_key(&other.cert, &other.key).unwrap());
    assert_eq!(handshake(&trusting(&other), "node.test", server, None), Ok(()));
}

#[test]
fn a_trusted_ca_certificate_may_be_a_servers_own_but_is_still_checked() {
    let attempt = |own: Files, host| handshake(&trusting(&own), host, resolver(&own), None);
    assert_eq!(attempt(files(None, |_| {}), "node.test"), Ok(()));
    assert!(attempt(files(None, |_| {}), "other.test").unwrap_err().contains("NotValidForName"));
    let expired = files(None, |params| params.not_after = rcgen::date_time_ymd(2001, 1, 1));
    assert!(attempt(expired, "node.test").unwrap_err().contains("Expired"));
    let for_clients = files(None, |params| params.extended_key_usages = vec![ExtendedKeyUsagePurpose::ClientAuth]);
    assert!(attempt(for_clients, "node.test").unwrap_err().contains("InvalidPurpose"));
}

#[test]
fn a_required_client_certificate_must_come_from_the_ca() {
    let ca = files(None, |_| {});
    let attempt = |identity: Option<&Files>| {
        let identity_pem = identity.map(|files| read_identity(&files.cert, &files.key).unwrap());
        handshake(&ClientTls { identity_pem, ..trusting(&ca) }, "node.test", resolver(&ca), Some(&ca))
    };
    assert_eq!(attempt(Some(&files(Some(&ca), |_| {}))), Ok(()));
    assert_eq!(attempt(Some(&ca)), Ok(()));
    assert!(attempt(Some(&files(None, |_| {}))).is_err());
    assert!(attempt(None).unwrap_err().contains("NoCertificatesPresented"));
}

#[test]
fn errors_name_the_file() {
    let (one, two) = (files(None, |_| {}), files(None, |_| {}));
    let error = |cert, key| load_certified_key(cert, key).unwrap_err().to_string();
    let (cert, key) = (one.cert.display(), two.key.display());
    assert_eq!(error(&one.cert, &two.key), format!("the key in {key} does not match the first certificate in {cert}"));
    assert_eq!(error(&two.key, &two.key), format!("{key} holds no certificate in PEM form"));
    assert_eq!(error(&one.cert, &one.cert), format!("{cert} holds no private key in PEM form"));
    std::fs::remove_file(&two.key).unwrap();
    assert!(error(&one.cert, &two.key).starts_with(&format!("cannot read {key}: ")));
}

#[test]
fn a_file_saved_on_windows_is_read() {
    let own = files(None, |_| {});
    let text = format!("\u{feff}{}", std::fs::read_to_string(&own.cert).unwrap().replace('\n', "\r\n"));
    for bytes in [text.clone().into_bytes(), text.encode_utf16().flat_map(u16::to_le_bytes).collect()] {
        std::fs::write(&own.cert, bytes).unwrap();
        assert_eq!(handshake(&trusting(&own), "node.test", resolver(&own), None), Ok(()));
    }
}
