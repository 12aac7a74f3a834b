//! The auditor's Ed25519 key, in a file or in ssh-agent.

mod agent;
mod statements;

use std::{io::Write, os::unix::fs::PermissionsExt, path::Path};

use anyhow::{Context, Result, anyhow, ensure};
use ed25519_dalek::{
    Signer as _, SigningKey, VerifyingKey,
    pkcs8::{DecodePrivateKey, EncodePrivateKey, KeypairBytes, spki::der::pem::LineEnding},
};

pub use statements::LogEntry;

use crate::{
    audit::key_fingerprint,
    local,
    tuf::{Envelope, PublicKey, Root, Signature},
};

pub struct Signer {
    pub public: VerifyingKey,
    /// None if ssh-agent holds it.
    secret: Option<SigningKey>,
}

pub fn random_key() -> Result<SigningKey> {
    let mut seed = [0; 32];
    getrandom::fill(&mut seed).map_err(|error| anyhow!("the system gave no random bytes: {error}"))?;
    Ok(SigningKey::from_bytes(&seed))
}

/// Reads a private key file, and warns if it is not private.
pub fn read_key_file(path: &Path) -> Result<String> {
    let pem = local::read_pem(path)?;
    if (pem.contains("PRIVATE KEY") || pem.contains("\"private\""))
        && path.metadata().is_ok_and(|metadata| metadata.permissions().mode() & 0o044 != 0)
    {
        tracing::warn!("other users can read the key {0}; run `chmod 600 {0}`", path.display());
    }
    Ok(pem)
}

impl Signer {
    pub fn generate(path: &Path) -> Result<Self> {
        ensure!(
            !path.exists(),
            "{} already exists, and a key is never overwritten; choose another name",
            path.display()
        );
        let secret = random_key()?;
        // Without the public half, this is the PKCS#8 version that OpenSSL reads.
        let pem =
            KeypairBytes { secret_key: secret.to_bytes(), public_key: None }.to_pkcs8_pem(LineEnding::LF)?;
        let mut file = local::scratch_file(local::folder_of(path), local::PRIVATE)?;
        file.write_all(pem.as_bytes()).with_context(|| local::cannot_write(path))?;
        local::install_new(file, path)?;
        Ok(Self { public: secret.verifying_key(), secret: Some(secret) })
    }

    /// Reads a PKCS#8 private key, or an OpenSSH public key whose private half is in ssh-agent.
    pub fn load(path: &Path) -> Result<Self> {
        Self::parse(&read_key_file(path)?, path)
    }

    pub fn public_key_in(path: &Path) -> Result<VerifyingKey> {
        Ok(Self::parse(&local::read_pem(path)?, path)?.public)
    }

    fn parse(text: &str, path: &Path) -> Result<Self> {
        if let Some(public) = agent::parse_public_key(text) {
            return Ok(Self { public, secret: None });
        }
        let secret = SigningKey::from_pkcs8_pem(text).map_err(|_| {
            anyhow!(
                "{} is not an unencrypted Ed25519 key in PKCS#8 PEM; make one with `tuf-auditor key generate FILE`, \
                 or name the .pub file of an ssh-ed25519 key that is in ssh-agent",
                path.display()
            )
        })?;
        Ok(Self { public: secret.verifying_key(), secret: Some(secret) })
    }

    pub fn public_hex(&self) -> String {
        const_hex::encode(self.public)
    }

    /// Private, so that `statements.rs` is the whole list of what gets signed.
    fn sign(&self, envelope: &Envelope, root: &Root) -> Result<Signature> {
        let signature = match &self.secret {
            Some(secret) => secret.sign(envelope.message()),
            None => agent::sign(&self.public, envelope.message())?,
        };
        Ok(Signature { keyid: keyid(&self.public, Some(root)), sig: const_hex::encode(signature.to_bytes()) })
    }
}

/// The keyid that root gives the key, else the usual one.
pub fn keyid(key: &VerifyingKey, root: Option<&Root>) -> String {
    let fingerprint = key_fingerprint(key);
    root.and_then(|root| root.timestamp.keyid_of(fingerprint))
        .map_or_else(|| fingerprint.to_string(), str::to_owned)
}

/// `{"keyid", "key"}`, as root.json wants them.
pub fn describe(key: &VerifyingKey, keyid: &str) -> serde_json::Value {
    serde_json::json!({"keyid": keyid, "key": PublicKey::ed25519_object(key)})
}
