//! The auditor's Ed25519 key.

mod statements;

use std::{io::Write, path::Path, time::Duration};

use anyhow::{Context, Result, bail, ensure};
use ed25519_dalek::{
    VerifyingKey,
    pkcs8::{DecodePublicKey, EncodePrivateKey, KeypairBytes, spki::der::pem::LineEnding},
};
pub use statements::LogEntry;
use tuf_auditor_client::local;
use tuf_auditor_core::{
    audit::key_fingerprint,
    tuf::{Envelope, PublicKey, Root, Signature, pem_contents},
};

use crate::keys::{SigningKey, random_key, read_key_file};

pub struct Signer {
    pub public: VerifyingKey,
    key: SigningKey,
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
        Self::parse(&pem, path)
    }

    /// Reads a private key, or an OpenSSH public key whose private half is in ssh-agent.
    pub fn load(path: &Path) -> Result<Self> {
        Self::parse(&read_key_file(path)?, path)
    }

    /// A signer that runs the shell command `line` for each signature. `path` is the file with the public key.
    pub fn behind_a_command(line: &str, path: &Path, timeout: Duration) -> Result<Self> {
        let key = SigningKey::behind_a_command(line, "the signer command", timeout)?;
        Ok(Self { public: Self::public_key_in(path)?, key })
    }

    /// Reads the public key from any file that the `key` setting may name: a private key, an OpenSSH public key, or a
    /// public key in PEM.
    pub fn public_key_in(path: &Path) -> Result<VerifyingKey> {
        let text = local::read_pem(path)?;
        public_pem(&text).map_or_else(|| Ok(Self::parse(&text, path)?.public), Ok)
    }

    fn parse(text: &str, path: &Path) -> Result<Self> {
        ensure!(
            public_pem(text).is_none(),
            "{} is a public key; give the private one, or a command that signs with it as --signer",
            path.display()
        );
        let mut keys = SigningKey::all_of(text, path).unwrap_or_default();
        match keys.pop().map(|key| (key.public(), key)) {
            Some((Some(PublicKey::Ed25519(public)), key)) if keys.is_empty() => Ok(Self { public, key }),
            _ => bail!(
                "{} is not an unencrypted Ed25519 key in PKCS#8 PEM; make one with `tuf-auditor key generate FILE`, \
                 or name the .pub file of an ssh-ed25519 key that is in ssh-agent, or a public key in PEM beside --signer",
                path.display()
            ),
        }
    }

    pub fn public_hex(&self) -> String {
        const_hex::encode(self.public)
    }

    /// This is private so that `statements.rs` is the whole list of what gets signed.
    fn sign(&self, envelope: &Envelope, root: &Root) -> Result<Signature> {
        Ok(Signature { keyid: keyid(&self.public, Some(root)), sig: self.sign_bytes(envelope.message())? })
    }

    fn sign_bytes(&self, message: &[u8]) -> Result<String> {
        let signed = self.key.sign_as_one_of(message, &[&PublicKey::Ed25519(self.public)])?;
        let (_, sig) = signed.with_context(|| {
            format!(
                "{} printed no valid signature by the key {}; check that it signs its input with that key, and prints \
                 the signature alone",
                self.key.origin,
                self.public_hex()
            )
        })?;
        Ok(sig)
    }
}

fn public_pem(text: &str) -> Option<VerifyingKey> {
    VerifyingKey::from_public_key_der(&pem_contents(text)?).ok()
}

/// The keyid under which root's timestamp role lists the key, or else the key's fingerprint.
pub fn keyid(key: &VerifyingKey, root: Option<&Root>) -> String {
    let fingerprint = key_fingerprint(key);
    root.and_then(|root| root.timestamp.keyid_of(fingerprint))
        .map_or_else(|| fingerprint.to_string(), str::to_owned)
}

/// `{"keyid", "key"}`, as root.json wants them.
pub fn describe(key: &VerifyingKey, keyid: &str) -> serde_json::Value {
    serde_json::json!({"keyid": keyid, "key": PublicKey::ed25519_object(key)})
}
