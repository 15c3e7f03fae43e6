//! The certificates that PostgreSQL's manual makes, in real handshakes under each kind of check.

use std::{path::Path, process::Command};

use rustls::{
    ServerConfig,
    pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
    sign::{CertifiedKey, SingleCertAndKey},
    version::{TLS12, TLS13},
};
use tokio_rustls::{TlsAcceptor, TlsConnector};

use super::*;
use crate::config::Verify;

/// `openssl x509 -req` without extensions makes a certificate of version 1, before OpenSSL 3.2.
const RECIPES: &str = r#"set -e
printf 'basicConstraints=critical,CA:TRUE\n' > ca.ext
printf 'subjectAltName=DNS:*.pool.test,IP:192.0.2.7\n' > names.ext
request() { openssl req -new -nodes -subj "/CN=$2" -out $1.csr -keyout $1.key $3; }
sign() { openssl x509 -req -in $1.csr -CA $2.crt -CAkey $2.key -CAcreateserial -out $1.crt $3 $4; }
ec='-newkey ec -pkeyopt ec_paramgen_curve:P-256'
openssl req -new -x509 -nodes -subj /CN=db.test -out self.crt -keyout self.key
for root in root twin; do
    request $root root.test
    openssl x509 -req -in $root.csr -extfile ca.ext -signkey $root.key -out $root.crt
done
request server db.test; sign server root
request middle middle.test "$ec"; sign middle root -extfile ca.ext
request deep db.test "$ec"; sign deep middle
request forged db.test "$ec"; sign forged server
request named db.test "$ec"; sign named root -extfile names.ext
request expired db.test "$ec"; sign expired root -days -1 || cp forged.crt expired.crt
"#;

/// Whether a client that trusts `root` accepts a server that shows `chain` and holds `key`.
async fn accepts(
    folder: &Path,
    chain: &str,
    key: &str,
    root: &str,
    verify: Verify,
    host: &'static str,
) -> bool {
    let client =
        Arc::new(certificate::client_tls(verify, Some(&folder.join(format!("{root}.crt")))).unwrap());
    let provider = client.crypto_provider().clone();
    let read = |name| CertificateDer::from_pem_file(folder.join(format!("{name}.crt"))).unwrap();
    let key = PrivateKeyDer::from_pem_file(folder.join(format!("{key}.key"))).unwrap();
    let key = provider.key_provider.load_private_key(key).unwrap();
    let shown =
        Arc::new(SingleCertAndKey::from(CertifiedKey::new(chain.split(' ').map(read).collect(), key)));
    let mut outcomes = Vec::new();
    for version in [&TLS12, &TLS13] {
        let server = ServerConfig::builder_with_provider(provider.clone()).with_protocol_versions(&[version]);
        let server = server.unwrap().with_no_client_auth().with_cert_resolver(shown.clone());
        let (near, far) = tokio::io::duplex(1 << 16);
        let connecting = TlsConnector::from(client.clone()).connect(host.try_into().unwrap(), near);
        outcomes.push(tokio::join!(connecting, TlsAcceptor::from(Arc::new(server)).accept(far)).0.is_ok());
    }
    assert_eq!(outcomes[0], outcomes[1], "TLS 1.2 and 1.3 disagree");
    outcomes[0]
}

#[tokio::test]
async fn certificates_are_judged_as_by_libpq() {
    let folder = tempfile::tempdir().unwrap();
    if Command::new("openssl").arg("version").output().is_err() {
        return skip("openssl is not installed");
    }
    let made = Command::new("sh").args(["-c", RECIPES]).current_dir(&folder).output().unwrap();
    assert!(made.status.success(), "{}", String::from_utf8_lossy(&made.stderr));

    let (nothing, issuer, name) = (Verify::Nothing, Verify::Issuer, Verify::Name);
    for (chain, key, root, verify, host, expected) in [
        ("self", "self", "self", name, "db.test", true),
        ("self", "self", "self", name, "other.test", false),
        ("self", "self", "self", issuer, "192.0.2.1", true),
        ("self", "self", "root", issuer, "db.test", false),
        ("server", "server", "twin", nothing, "other.test", true),
        ("server", "server", "root", name, "DB.test", true),
        ("server", "server", "root", name, "other.test", false),
        ("server", "server", "root", issuer, "other.test", true),
        ("server", "server", "twin", issuer, "db.test", false),
        ("server", "self", "root", issuer, "db.test", false),
        ("deep middle", "deep", "root", name, "db.test", true),
        ("deep", "deep", "root", issuer, "db.test", false),
        ("forged server", "forged", "root", issuer, "db.test", false),
        ("expired", "expired", "root", issuer, "db.test", false),
        ("named", "named", "root", name, "one.pool.test", true),
        ("named", "named", "root", name, "192.0.2.7", true),
        ("named", "named", "root", name, "two.one.pool.test", false),
        ("named", "named", "root", name, "db.test", false),
        ("named", "named", "twin", issuer, "one.pool.test", false),
    ] {
        let accepted = accepts(folder.path(), chain, key, root, verify, host).await;
        assert_eq!(
            accepted, expected,
            "{chain} with the key of {key}, trusting {root}, {verify:?}, as {host}"
        );
    }
}
