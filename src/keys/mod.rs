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
    /// None if only a signature can show which key it is.
    fn public(&self) -> Option<PublicKey>;

    /// `listed` is the key as root has it, which decides an RSA key's scheme. It gives each way to read the result.
    fn sign(&self, message: &[u8], listed: &PublicKey) -> Result<Vec<Vec<u8>>>;
}

pub struct SigningKey {
    /// For messages.
    pub origin: String,
    custody: Box<dyn Custody>,
}

impl SigningKey {
    /// From private keys, or from an OpenSSH public key whose private half is in ssh-agent.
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

    /// `line` may hold a secret, so messages call it `name`.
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

    /// Gives the place of the key among `listed`, and the verified signature in hex. None if it is none of them.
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

/// The DER that TUF wants of an ECDSA signature that is given as two numbers of one length.
fn ecdsa_der(pair: &[u8]) -> Option<Vec<u8>> {
    let on_p256 = p256::ecdsa::Signature::from_slice(pair).map(|it| it.to_der().as_bytes().to_vec());
    on_p256
        .or_else(|_| p384::ecdsa::Signature::from_slice(pair).map(|it| it.to_der().as_bytes().to_vec()))
        .or_else(|_| p521::ecdsa::Signature::from_slice(pair).map(|it| it.to_der().as_bytes().to_vec()))
        .ok()
}
