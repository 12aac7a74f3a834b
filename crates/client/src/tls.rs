//! Checks a server's certificate, for HTTPS and for the database.

use std::{
    path::Path,
    sync::{Arc, LazyLock},
};

use anyhow::{Result, ensure};
use rustls::{
    CertificateError, ClientConfig, DigitallySignedStruct, Error, RootCertStore, SignatureScheme,
    client::{
        danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
        verify_server_cert_signed_by_trust_anchor, verify_server_name,
    },
    crypto::{WebPkiSupportedAlgorithms, aws_lc_rs, verify_tls12_signature, verify_tls13_signature},
    pki_types::{CertificateDer, ServerName, UnixTime, pem::PemObject},
    server::ParsedCertificate,
};
use tuf_auditor_core::digest::Digest;

use crate::local;

/// What is checked of a server's certificate. The two match libpq's `verify-ca` and `verify-full`. HTTPS always checks
/// the name.
#[derive(Debug)]
pub enum CertificateCheck {
    Issuer(Roots),
    IssuerAndName(Roots),
}

#[derive(Clone, Debug)]
pub struct Roots {
    certificates: Vec<CertificateDer<'static>>,
    anchors: Arc<RootCertStore>,
}

/// The system's certificate authorities. They are read once, since a node may have a thousand HTTP clients. Finding
/// none is not an error, as a file can still supply some.
static SYSTEM_ANCHORS: LazyLock<Arc<RootCertStore>> = LazyLock::new(|| {
    let mut anchors = RootCertStore::empty();
    anchors.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    Arc::new(anchors)
});

impl Roots {
    pub fn of_the_system() -> Self {
        Self { certificates: Vec::new(), anchors: SYSTEM_ANCHORS.clone() }
    }

    /// Reads the authorities in a PEM file. `setting` is the name of the setting that gave the file, for the error.
    pub fn in_file(file: &Path, setting: &str) -> Result<Self> {
        let pem = local::read_pem(file)?;
        let certificates = Vec::from_iter(CertificateDer::pem_slice_iter(pem.as_bytes()).flatten());
        let mut anchors = RootCertStore::empty();
        anchors.add_parsable_certificates(certificates.iter().cloned());
        ensure!(
            !anchors.is_empty(),
            "{} holds no PEM certificate; set {setting} to that of the server's authority",
            file.display()
        );
        Ok(Self { certificates, anchors: Arc::new(anchors) })
    }

    /// Stands for the certificates that came from a file.
    pub fn digest_of_the_given(&self) -> Digest {
        Digest::of(Vec::from_iter(
            self.certificates.iter().flat_map(|certificate| certificate.iter().copied()),
        ))
    }

    pub fn and_the_systems(mut self) -> Self {
        Arc::make_mut(&mut self.anchors).extend(SYSTEM_ANCHORS.roots.iter().cloned());
        self
    }
}

/// A TLS client's settings with this check of certificates. `protocols` are offered by ALPN, in this order.
pub fn client(trust: CertificateCheck, protocols: &[&str]) -> Result<ClientConfig> {
    client_with(|algorithms| Verifier { trust, algorithms }, protocols)
}

pub fn client_with<V: ServerCertVerifier + 'static>(
    verifier: impl FnOnce(WebPkiSupportedAlgorithms) -> V,
    protocols: &[&str],
) -> Result<ClientConfig> {
    let provider = Arc::new(aws_lc_rs::default_provider());
    let verifier = Arc::new(verifier(provider.signature_verification_algorithms));
    let builder = ClientConfig::builder_with_provider(provider).with_safe_default_protocol_versions()?;
    let mut config = builder.dangerous().with_custom_certificate_verifier(verifier).with_no_client_auth();
    config.alpn_protocols = protocols.iter().map(|name| name.as_bytes().to_vec()).collect();
    Ok(config)
}

/// What is wrong with the server's certificate, if that is what `error` is about.
pub fn certificate_error<'a>(error: &'a (dyn std::error::Error + 'static)) -> Option<&'a CertificateError> {
    if let Some(Error::InvalidCertificate(problem)) = error.downcast_ref() {
        return Some(problem);
    }
    // An I/O error's `source` skips the error that it wraps, so that is taken with `get_ref`.
    match error.downcast_ref::<std::io::Error>().and_then(std::io::Error::get_ref) {
        Some(wrapped) => certificate_error(wrapped),
        None => certificate_error(error.source()?),
    }
}

fn is_about_dates(error: &Error) -> bool {
    use CertificateError::{Expired, ExpiredContext, NotValidYet, NotValidYetContext};
    matches!(
        error,
        Error::InvalidCertificate(Expired | ExpiredContext { .. } | NotValidYet | NotValidYetContext { .. })
    )
}

#[derive(Debug)]
struct Verifier {
    trust: CertificateCheck,
    algorithms: WebPkiSupportedAlgorithms,
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        _ocsp_response: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let (CertificateCheck::Issuer(roots) | CertificateCheck::IssuerAndName(roots)) = &self.trust;
        let parsed = ParsedCertificate::try_from(certificate)?;
        let anchors = &roots.anchors;
        let algorithms = self.algorithms.all;
        match verify_server_cert_signed_by_trust_anchor(&parsed, anchors, intermediates, now, algorithms) {
            // Accept a certificate that is itself among the trusted ones. A self-signed one usually calls itself an
            // authority, which rustls refuses from any server. rustls checks the dates first, so those still count.
            Err(error) if roots.certificates.contains(certificate) && !is_about_dates(&error) => {}
            chain => chain?,
        }
        if let CertificateCheck::IssuerAndName(_) = self.trust {
            verify_server_name(&parsed, name)?;
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls12_signature(message, certificate, signature, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls13_signature(message, certificate, signature, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
