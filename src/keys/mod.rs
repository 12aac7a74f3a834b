//! Keys that sign, for the auditor and the publisher alike: in a file, in ssh-agent, or behind a command.

mod agent;
mod command;
mod file;
mod secret;

use std::{path::Path, time::Duration};

use anyhow::{Context, Result, ensure};
pub use file::read_key_file;
pub use secret::random_key;
use tuf_auditor_core::tuf::PublicKey;

/// Where a private key is kept.
trait Custody: Send + Sync {
    /// The public key. None for a key behind a command, where only verifying a signature shows which key made it.
    fn public(&self) -> Option<PublicKey>;

    /// Signs the message. `listed` is the key as root lists it, which decides an RSA key's scheme. A command's output
    /// can be decoded in several ways, so the result is a list of possible signatures for the caller to verify.
    fn sign(&self, message: &[u8], listed: &PublicKey) -> Result<Vec<Vec<u8>>>;
}

pub struct SigningKey {
    /// What messages call the key, such as the path of its file.
    pub origin: String,
    custody: Box<dyn Custody>,
}

impl SigningKey {
    /// Reads every key in a file, which holds either private keys or an OpenSSH public key whose private half is in
    /// ssh-agent.
    pub fn all_in(path: &Path) -> Result<Vec<Self>> {
        Self::all_of(&read_key_file(path)?, path)
    }

    pub fn all_of(text: &str, path: &Path) -> Result<Vec<Self>> {
        let key = |custody: Box<dyn Custody>| Self { origin: path.display().to_string(), custody };
        let keys = match agent::InAgent::parse(text) {
            Some(in_agent) => in_agent.map(|it| vec![key(Box::new(it))]),
            None => {
                file::parse(text).map(|secrets| secrets.into_iter().map(|it| key(Box::new(it))).collect())
            }
        };
        keys.with_context(|| format!("cannot sign with {}", path.display()))
    }

    /// A key that signs by running the shell command `line`. That may hold a secret, so messages call it `name`.
    pub fn behind_a_command(line: &str, name: &str, timeout: Duration) -> Result<Self> {
        ensure!(!line.trim().is_empty(), "{name} is empty; give a command, or leave it out");
        Ok(Self {
            origin: name.to_owned(),
            custody: Box::new(command::BehindACommand { line: line.to_owned(), timeout }),
        })
    }

    pub fn generate() -> Result<Self> {
        Ok(Self { origin: "a new key".into(), custody: Box::new(secret::Secret::Ed25519(random_key()?)) })
    }

    pub fn public(&self) -> Option<PublicKey> {
        self.custody.public()
    }

    /// Signs the message, and gives this key's index in `listed` with the verified signature in hex. None if this key
    /// is not among those listed.
    pub fn sign_as_one_of(&self, message: &[u8], listed: &[&PublicKey]) -> Result<Option<(usize, String)>> {
        let own = self.public().map(|key| key.fingerprint());
        let Some(first) = listed.iter().find(|key| own.is_none_or(|own| own == key.fingerprint())) else {
            return Ok(None);
        };
        let readings =
            self.custody.sign(message, first).with_context(|| format!("cannot sign with {}", self.origin))?;
        for signature in readings.iter().map(const_hex::encode) {
            if let Some(place) = listed.iter().position(|key| key.verifies(message, &signature)) {
                return Ok(Some((place, signature)));
            }
        }
        ensure!(
            own.is_none(),
            "{} has made a signature that does not verify; check the key and its device",
            self.origin
        );
        Ok(None)
    }
}

/// Converts an ECDSA signature from its two numbers, side by side and of equal length, to the DER that TUF wants.
fn ecdsa_der(pair: &[u8]) -> Option<Vec<u8>> {
    let on_p256 = p256::ecdsa::Signature::from_slice(pair).map(|it| it.to_der().as_bytes().to_vec());
    on_p256
        .or_else(|_| p384::ecdsa::Signature::from_slice(pair).map(|it| it.to_der().as_bytes().to_vec()))
        .or_else(|_| p521::ecdsa::Signature::from_slice(pair).map(|it| it.to_der().as_bytes().to_vec()))
        .ok()
}
