//! rustls configurations from the system's roots and from PEM files.

use std::{
    path::Path,
    sync::{Arc, LazyLock},
};

use rustls::{
    ClientConfig, DigitallySignedStruct, RootCertStore, ServerConfig, SignatureScheme,
    client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
    crypto::{self, WebPkiSupportedAlgorithms},
    pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime, pem::PemObject},
};

use crate::config::{Problem, Tls};

static SYSTEM_ROOTS: LazyLock<RootCertStore> = LazyLock::new(|| {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    roots
});

/// Trusts the system's roots and, if given, the certificates in `ca_file`.
pub fn client_tls(ca_file: Option<&Path>) -> Result<ClientConfig, Problem> {
    let mut roots = SYSTEM_ROOTS.clone();
    if let Some(path) = ca_file {
        for certificate in certificates("ca_file", path)? {
            roots.add(certificate).map_err(|cause| unusable("ca_file", path, cause))?;
        }
    }
    let builder = ClientConfig::builder_with_provider(provider()).with_safe_default_protocol_versions();
    Ok(builder.expect(VERSIONS_SUPPORTED).with_root_certificates(roots).with_no_client_auth())
}

/// Encrypts, but takes any certificate, and so does not know who is at the other end.
pub fn unverified_client_tls() -> ClientConfig {
    let verifier = Arc::new(AnyCertificate(provider().signature_verification_algorithms));
    let builder = ClientConfig::builder_with_provider(provider()).with_safe_default_protocol_versions();
    builder
        .expect(VERSIONS_SUPPORTED)
        .dangerous()
        .with_custom_certificate_verifier(verifier)
        .with_no_client_auth()
}

/// Offers HTTP/2 and HTTP/1.1.
pub fn server_tls(tls: &Tls) -> Result<Arc<ServerConfig>, Problem> {
    let key = PrivateKeyDer::from_pem_file(&tls.key).map_err(|cause| unusable("key", &tls.key, cause))?;
    let mut config = ServerConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()
        .expect(VERSIONS_SUPPORTED)
        .with_no_client_auth()
        .with_single_cert(certificates("cert", &tls.cert)?, key)
        .map_err(|cause| unusable("key", &tls.key, cause))?;
    config.alpn_protocols = vec![b"h2".into(), b"http/1.1".into()];
    Ok(Arc::new(config))
}

const VERSIONS_SUPPORTED: &str = "ring supports TLS 1.2 and 1.3";

#[expect(
    deprecated,
    reason = "ring lacks post-quantum key exchange, but builds in seconds and without CMake"
)]
fn provider() -> Arc<rustls::crypto::CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}

fn certificates(key: &str, path: &Path) -> Result<Vec<CertificateDer<'static>>, Problem> {
    match CertificateDer::pem_file_iter(path).and_then(Iterator::collect::<Result<Vec<_>, _>>) {
        Ok(certificates) if certificates.is_empty() => {
            Err(unusable(key, path, "it holds no PEM certificate"))
        }
        Ok(certificates) => Ok(certificates),
        Err(cause) => Err(unusable(key, path, cause)),
    }
}

fn unusable(key: &str, path: &Path, cause: impl std::fmt::Display) -> Problem {
    Problem::at(key, format!("cannot use {}: {cause}", path.display()))
}

#[derive(Debug)]
struct AnyCertificate(WebPkiSupportedAlgorithms);

impl ServerCertVerifier for AnyCertificate {
    fn verify_server_cert(
        &self,
        _: &CertificateDer,
        _: &[CertificateDer],
        _: &ServerName,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        crypto::verify_tls12_signature(message, certificate, signature, &self.0)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        crypto::verify_tls13_signature(message, certificate, signature, &self.0)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.0.supported_schemes()
    }
}
