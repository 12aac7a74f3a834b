//! TLS to the database, with libpq's modes and files.

use std::{
    path::{Path, PathBuf},
    sync::Arc,
};

use anyhow::{Context, Result, bail, ensure};
use rustls::{
    CertificateError, ClientConfig, DigitallySignedStruct, Error, SignatureScheme,
    client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
    crypto::{WebPkiSupportedAlgorithms, verify_tls13_signature_with_raw_key},
    pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime, pem::PemObject},
    sign::{CertifiedKey, SingleCertAndKey},
};
use tokio_postgres::config::SslMode;
use tuf_auditor_client::{
    local,
    tls::{self, CertificateCheck, Roots},
};
use x509_cert::{
    Certificate,
    der::{Decode, Encode},
    spki::SubjectPublicKeyInfoOwned,
};

use super::options::UrlParameters;

pub(super) struct Encryption {
    /// The modes to try, in order. A second one is tried if the server turns down the first.
    pub modes: &'static [SslMode],
    pub config: ClientConfig,
}

impl Encryption {
    /// Relative paths start from `folder`.
    pub fn new(options: &UrlParameters, folder: &Path) -> Result<Self> {
        let file = |name: &str, default: &str| match options.get(name) {
            Some(file) => Some(folder.join(file)),
            None => std::env::home_dir()
                .map(|home| home.join(".postgresql").join(default))
                .filter(|it| it.exists()),
        };
        let uses_the_system = options.get("sslrootcert") == Some("system");
        let mode = options.get("sslmode").unwrap_or(if uses_the_system { "verify-full" } else { "prefer" });
        let modes: &[_] = match mode {
            "disable" => &[SslMode::Disable],
            "allow" => &[SslMode::Disable, SslMode::Require],
            "prefer" => &[SslMode::Prefer, SslMode::Disable],
            "require" | "verify-ca" | "verify-full" => &[SslMode::Require],
            _ => bail!("sslmode must be disable, allow, prefer, require, verify-ca or verify-full"),
        };
        let trust = match (mode, &file("sslrootcert", "root.crt").filter(|_| !uses_the_system)) {
            ("verify-full", None) => Some(CertificateCheck::IssuerAndName(Roots::of_the_system())),
            ("verify-full", Some(file)) => {
                Some(CertificateCheck::IssuerAndName(Roots::in_file(file, "sslrootcert")?))
            }
            // Anyone can get a certificate from the system's authorities, so it proves nothing unless its name is
            // checked.
            _ if uses_the_system => bail!("sslrootcert=system needs sslmode=verify-full"),
            ("verify-ca", None) => bail!("sslmode=verify-ca needs sslrootcert=FILE"),
            ("disable", _) | (_, None) => None,
            (_, Some(file)) => Some(CertificateCheck::Issuer(Roots::in_file(file, "sslrootcert")?)),
        };
        // With sslnegotiation=direct, the server insists on the ALPN protocol name "postgresql".
        let mut config = match trust {
            Some(trust) => tls::client(trust, &["postgresql"])?,
            None => tls::client_with(AnyServer, &["postgresql"])?,
        };
        if let Some(certificate) = file("sslcert", "postgresql.crt").filter(|_| mode != "disable") {
            let own = own_certificate(&certificate, file("sslkey", "postgresql.key"), &config)?;
            config.client_auth_cert_resolver = Arc::new(SingleCertAndKey::from(own));
        }
        Ok(Self { modes, config })
    }
}

fn own_certificate(file: &Path, key_file: Option<PathBuf>, config: &ClientConfig) -> Result<CertifiedKey> {
    let chain = Vec::from_iter(CertificateDer::pem_slice_iter(local::read_pem(file)?.as_bytes()).flatten());
    ensure!(!chain.is_empty(), "{} holds no PEM certificate; check sslcert", file.display());
    let key_file = key_file.context("sslcert needs sslkey=FILE")?;
    let key = PrivateKeyDer::from_pem_slice(local::read_pem(&key_file)?.as_bytes()).ok();
    let key = key.and_then(|key| config.crypto_provider().key_provider.load_private_key(key).ok());
    let key = key.with_context(|| {
        format!("{} holds no unencrypted private key in PEM; check sslkey", key_file.display())
    })?;
    Ok(CertifiedKey::new(chain, key))
}

/// Accepts any certificate, but still checks that the server has its private key, which channel binding relies on. It
/// takes the key from the certificate itself, since rustls would refuse an X.509 version 1 certificate.
#[derive(Debug)]
struct AnyServer(WebPkiSupportedAlgorithms);

fn key_in(certificate: &CertificateDer) -> Result<SubjectPublicKeyInfoOwned, Error> {
    let certificate = Certificate::from_der(certificate).map_err(|_| CertificateError::BadEncoding)?;
    Ok(certificate.tbs_certificate.subject_public_key_info)
}

impl ServerCertVerifier for AnyServer {
    fn verify_server_cert(
        &self,
        _certificate: &CertificateDer<'_>,
        _intermediates: &[CertificateDer<'_>],
        _name: &ServerName<'_>,
        _ocsp_response: &[u8],
        _now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        let key = key_in(certificate)?.subject_public_key;
        let of_the_scheme = self.0.mapping.iter().filter(|(scheme, _)| *scheme == signature.scheme);
        let mut algorithms = of_the_scheme.flat_map(|(_, algorithms)| algorithms.iter());
        match algorithms
            .any(|it| it.verify_signature(key.raw_bytes(), message, signature.signature()).is_ok())
        {
            true => Ok(HandshakeSignatureValid::assertion()),
            false => Err(CertificateError::BadSignature.into()),
        }
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        let key = key_in(certificate)?.to_der().map_err(|_| CertificateError::BadEncoding)?;
        verify_tls13_signature_with_raw_key(message, &key.into(), signature, &self.0)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.0.supported_schemes()
    }
}
