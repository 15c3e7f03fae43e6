//! Checks a PostgreSQL server's certificate as libpq does.
//!
//! The web's rules, which rustls follows, refuse what PostgreSQL's manual tells operators to make: a self-signed
//! certificate that calls itself a CA, certificates of X.509 version 1, and a host name in the common name alone.

use std::{net::IpAddr, path::Path, sync::Arc};

use rustls::{
    CertificateError, ClientConfig, DigitallySignedStruct, Error, RootCertStore, SignatureScheme,
    client::{
        danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
        verify_server_cert_signed_by_trust_anchor, verify_server_name,
    },
    crypto::WebPkiSupportedAlgorithms,
    pki_types::{CertificateDer, ServerName, SignatureVerificationAlgorithm, UnixTime, pem::PemObject},
    server::ParsedCertificate,
};
use x509_cert::{
    Certificate,
    der::{
        Decode, Encode,
        asn1::AnyRef,
        oid::{AssociatedOid, db::rfc4519::COMMON_NAME},
    },
    ext::pkix::{BasicConstraints, KeyUsage, NameConstraints, SubjectAltName, name::GeneralName},
    spki::AlgorithmIdentifierOwned,
};

use crate::{config::Verify, net};

/// The most intermediate certificates that are followed.
const MAX_DEPTH: usize = 6;

/// A client that checks what `verify` says, against the certificates in `ca_file` and the system's.
pub fn client_tls(verify: Verify, ca_file: Option<&Path>) -> Result<ClientConfig, String> {
    let (mut system, mut own, mut trusted) = (RootCertStore::empty(), RootCertStore::empty(), Vec::new());
    if verify != Verify::Nothing {
        system.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    }
    if let Some(path) = ca_file {
        let unusable = |cause: &dyn std::fmt::Display| format!("cannot use {}: {cause}", path.display());
        for der in CertificateDer::pem_file_iter(path).map_err(|cause| unusable(&cause))? {
            let der = der.map_err(|cause| unusable(&cause))?;
            trusted.push(Certificate::from_der(&der).map_err(|cause| unusable(&cause))?);
            own.add_parsable_certificates([der]);
        }
        if trusted.is_empty() {
            return Err(unusable(&"it holds no PEM certificate"));
        }
    }
    let mut config = net::unverified_client_tls();
    let algorithms = config.crypto_provider().signature_verification_algorithms;
    config.dangerous().set_certificate_verifier(Arc::new(Libpq { verify, system, own, trusted, algorithms }));
    Ok(config)
}

#[derive(Debug)]
struct Libpq {
    verify: Verify,
    system: RootCertStore,
    /// The certificates of `sslrootcert`, as rustls and as this module read them.
    own: RootCertStore,
    trusted: Vec<Certificate>,
    algorithms: WebPkiSupportedAlgorithms,
}

impl ServerCertVerifier for Libpq {
    fn verify_server_cert(
        &self,
        der: &CertificateDer,
        intermediates: &[CertificateDer],
        name: &ServerName,
        _: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        if self.verify == Verify::Nothing {
            return Ok(ServerCertVerified::assertion());
        }
        let chains_to = |roots| {
            let parsed = ParsedCertificate::try_from(der)?;
            verify_server_cert_signed_by_trust_anchor(&parsed, roots, intermediates, now, self.algorithms.all)
                .map(|()| parsed)
        };
        // Anyone can get a certificate from a public CA, so with those the name always counts.
        if let Ok(parsed) = chains_to(&self.system)
            && let named = verify_server_name(&parsed, name)
            && (named.is_ok() || self.trusted.is_empty())
        {
            return named.map(|()| ServerCertVerified::assertion());
        }
        let leaf = parse(der)?;
        if self.trusted.contains(&leaf) {
            check_dates(&leaf, now)?;
        } else if leaf.tbs_certificate.extensions.is_some() {
            chains_to(&self.own)?;
        } else {
            self.check_plain_chain(&leaf, intermediates, now)?;
        }
        if self.verify == Verify::Name && !is_named(&leaf, name) {
            return Err(CertificateError::NotValidForName.into());
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        der: &CertificateDer,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        let mut schemes = self.algorithms.mapping.iter();
        let algorithms = schemes.find(|(scheme, _)| *scheme == signed.scheme).map_or(&[][..], |(_, all)| all);
        match has_signed(&parse(der)?, algorithms.iter().copied(), message, signed.signature()) {
            true => Ok(HandshakeSignatureValid::assertion()),
            false => Err(CertificateError::BadSignature.into()),
        }
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        der: &CertificateDer,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        let key = parse(der)?.tbs_certificate.subject_public_key_info.to_der().map_err(bad_encoding)?;
        rustls::crypto::verify_tls13_signature_with_raw_key(message, &key.into(), signed, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}

impl Libpq {
    /// Follows a certificate without extensions, which rustls cannot read, up to a trusted one.
    fn check_plain_chain(
        &self,
        leaf: &Certificate,
        sent: &[CertificateDer],
        now: UnixTime,
    ) -> Result<(), Error> {
        let sent = sent.iter().take(MAX_DEPTH).map(parse).collect::<Result<Vec<_>, _>>()?;
        let mut current = leaf;
        for depth in 0..=MAX_DEPTH {
            check_dates(current, now)?;
            let issued = |issuer: &&Certificate| self.has_issued(issuer, current);
            // A root of version 1 cannot say that it is a CA; the operator's trust says so.
            let is_authority =
                |root: &&Certificate| root.tbs_certificate.extensions.is_none() || may_issue(root, depth);
            if let Some(root) = self.trusted.iter().filter(is_authority).find(issued) {
                return check_dates(root, now);
            }
            let issuer = sent.iter().filter(|issuer| may_issue(issuer, depth)).find(issued);
            current = issuer.ok_or(CertificateError::UnknownIssuer)?;
        }
        Err(CertificateError::UnknownIssuer.into())
    }

    fn has_issued(&self, issuer: &Certificate, subject: &Certificate) -> bool {
        let algorithms = self.algorithms.all.iter().copied();
        let named =
            algorithms.filter(|it| is_algorithm(&subject.signature_algorithm, &it.signature_alg_id()));
        issuer.tbs_certificate.subject == subject.tbs_certificate.issuer
            && (subject.tbs_certificate.to_der())
                .is_ok_and(|message| has_signed(issuer, named, &message, subject.signature.raw_bytes()))
    }
}

/// Whether it is a CA that may have `depth` other CAs below it. One with limits that are not checked here is not.
fn may_issue(certificate: &Certificate, depth: usize) -> bool {
    let fields = &certificate.tbs_certificate;
    let is_ca = matches!(fields.get::<BasicConstraints>(), Ok(Some((_, limits)))
        if limits.ca && limits.path_len_constraint.is_none_or(|most| depth <= most.into()));
    let signs =
        fields.get::<KeyUsage>().is_ok_and(|usage| usage.is_none_or(|(_, usage)| usage.key_cert_sign()));
    let has_other_limits = fields.extensions.iter().flatten().any(|extension| {
        let is_checked = [BasicConstraints::OID, KeyUsage::OID].contains(&extension.extn_id);
        extension.extn_id == NameConstraints::OID || (extension.critical && !is_checked)
    });
    is_ca && signs && !has_other_limits
}

fn has_signed(
    signer: &Certificate,
    mut algorithms: impl Iterator<Item = &'static dyn SignatureVerificationAlgorithm>,
    message: &[u8],
    signature: &[u8],
) -> bool {
    let key = &signer.tbs_certificate.subject_public_key_info;
    algorithms.any(|algorithm| {
        is_algorithm(&key.algorithm, &algorithm.public_key_alg_id())
            && algorithm.verify_signature(key.subject_public_key.raw_bytes(), message, signature).is_ok()
    })
}

/// rustls gives an algorithm's identifier without its outer tag and length.
fn is_algorithm(identifier: &AlgorithmIdentifierOwned, content: &[u8]) -> bool {
    identifier.to_der().is_ok_and(|der| AnyRef::from_der(&der).is_ok_and(|any| any.value() == content))
}

fn check_dates(certificate: &Certificate, now: UnixTime) -> Result<(), Error> {
    let validity = &certificate.tbs_certificate.validity;
    match now.as_secs() {
        now if now < validity.not_before.to_unix_duration().as_secs() => {
            Err(CertificateError::NotValidYet.into())
        }
        now if now > validity.not_after.to_unix_duration().as_secs() => Err(CertificateError::Expired.into()),
        _ => Ok(()),
    }
}

/// libpq's rule: any alternative name may match, and the common name counts if none is of the host's kind.
fn is_named(certificate: &Certificate, name: &ServerName) -> bool {
    let (fields, host) = (&certificate.tbs_certificate, name.to_str());
    let address = host.parse::<IpAddr>().ok().map(|address| match address {
        IpAddr::V4(address) => address.octets().to_vec(),
        IpAddr::V6(address) => address.octets().to_vec(),
    });
    let Ok(alternatives) = fields.get::<SubjectAltName>() else { return false };
    let mut has_its_kind = false;
    for alternative in alternatives.iter().flat_map(|(_, names)| &names.0) {
        match alternative {
            GeneralName::DnsName(pattern) if matches_host(pattern.as_bytes(), &host) => return true,
            GeneralName::IpAddress(bytes) if address.as_deref() == Some(bytes.as_bytes()) => return true,
            GeneralName::DnsName(_) => has_its_kind |= address.is_none(),
            GeneralName::IpAddress(_) => has_its_kind |= address.is_some(),
            _ => {}
        }
    }
    let common_name = fields.subject.0.iter().flat_map(|part| part.0.iter()).find(|it| it.oid == COMMON_NAME);
    !has_its_kind && common_name.is_some_and(|name| matches_host(name.value.value(), &host))
}

/// A leading `*` stands for one label.
fn matches_host(pattern: &[u8], host: &str) -> bool {
    match pattern.strip_prefix(b"*.") {
        Some(domain) => {
            host.split_once('.').is_some_and(|(_, rest)| rest.as_bytes().eq_ignore_ascii_case(domain))
        }
        None => pattern.eq_ignore_ascii_case(host.as_bytes()),
    }
}

fn parse(der: &CertificateDer) -> Result<Certificate, Error> {
    Certificate::from_der(der).map_err(bad_encoding)
}

fn bad_encoding(_: x509_cert::der::Error) -> Error {
    CertificateError::BadEncoding.into()
}
