//! A repository's private keys.

use std::path::Path;

use anyhow::{Context, Result, anyhow};
use ed25519_dalek::pkcs8::DecodePrivateKey;
use rsa::{
    pkcs1v15, pss,
    signature::{RandomizedSigner, SignatureEncoding, Signer},
};
use sha2::Sha256;

use crate::{
    signer::{random_key, read_key_file},
    tuf::{Canonical, Envelope, PublicKey, Signature, Signers},
};

pub struct RoleKey {
    origin: String,
    secret: Secret,
}

enum Secret {
    Ed25519(ed25519_dalek::SigningKey),
    P256(p256::ecdsa::SigningKey),
    P384(p384::ecdsa::SigningKey),
    Rsa(rsa::PrivateKey),
}

impl RoleKey {
    pub fn load(path: &Path) -> Result<Self> {
        let pem = read_key_file(path)?;
        let secret = DecodePrivateKey::from_pkcs8_pem(&pem)
            .map(Secret::Ed25519)
            .or_else(|_| DecodePrivateKey::from_pkcs8_pem(&pem).map(Secret::P256))
            .or_else(|_| DecodePrivateKey::from_pkcs8_pem(&pem).map(Secret::P384))
            .or_else(|_| DecodePrivateKey::from_pkcs8_pem(&pem).map(Secret::Rsa))
            .map_err(|_| {
                anyhow!(
                    "{0} is not an unencrypted PKCS#8 PEM key for Ed25519, ECDSA P-256, P-384 or RSA; \
                     `openssl pkcs8 -topk8 -nocrypt -in {0}` converts most others",
                    path.display()
                )
            })?;
        Ok(Self { origin: path.display().to_string(), secret })
    }

    pub fn generate() -> Result<Self> {
        Ok(Self { origin: "a new key".into(), secret: Secret::Ed25519(random_key()?) })
    }

    pub fn public(&self) -> PublicKey {
        match &self.secret {
            Secret::Ed25519(key) => PublicKey::Ed25519(key.verifying_key()),
            Secret::P256(key) => PublicKey::P256(*key.verifying_key()),
            Secret::P384(key) => PublicKey::P384(*key.verifying_key()),
            Secret::Rsa(key) => PublicKey::RsaPss(key.to_public_key()),
        }
    }

    /// `listed` is the key as root has it, which decides an RSA key's scheme.
    pub fn sign(&self, message: &[u8], listed: &PublicKey) -> Result<String> {
        let signature = match (&self.secret, listed) {
            (Secret::Ed25519(key), _) => key.try_sign(message)?.to_vec(),
            (Secret::P256(key), _) => Signer::<p256::ecdsa::DerSignature>::try_sign(key, message)?.to_vec(),
            (Secret::P384(key), _) => Signer::<p384::ecdsa::DerSignature>::try_sign(key, message)?.to_vec(),
            (Secret::Rsa(key), PublicKey::RsaPkcs1(_)) => pkcs1v15::SigningKey::<Sha256>::new(key.clone())
                .try_sign_with_rng(&mut getrandom::SysRng, message)?
                .to_vec(),
            (Secret::Rsa(key), _) => pss::SigningKey::<Sha256>::new(key.clone())
                .try_sign_with_rng(&mut getrandom::SysRng, message)?
                .to_vec(),
        };
        Ok(const_hex::encode(signature))
    }
}

/// Signs with each key under the keyid that the role gives it.
pub fn sign(signed: &serde_json::Value, keys: &[RoleKey], role: &Signers) -> Result<Envelope> {
    let mut envelope = Envelope::unsigned(Canonical::of(signed)?);
    for key in keys {
        let listed = role.keys().find(|(_, listed)| listed.fingerprint() == key.public().fingerprint());
        let (keyid, listed) = listed.with_context(|| {
            format!("the newest root does not authorise {} for the timestamp role", key.origin)
        })?;
        envelope
            .add_signature(Signature { keyid: keyid.to_owned(), sig: key.sign(envelope.message(), listed)? });
    }
    Ok(envelope)
}
