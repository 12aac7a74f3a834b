//! Public keys.

use std::collections::BTreeSet;

use base64::{Engine, prelude::BASE64_STANDARD};
use ed25519_dalek::pkcs8::DecodePublicKey;
use rsa::{signature::Verifier, traits::PublicKeyParts};
use serde_json::json;

use super::{Json, MlDsaKey, RsaKey};
use crate::digest::Digest;

/// Identifies key material, whatever its keyid, encoding or scheme.
pub type Fingerprint = Digest;
pub type KeySet = BTreeSet<Fingerprint>;

#[derive(Clone, Debug)]
pub enum PublicKey {
    Ed25519(ed25519_dalek::VerifyingKey),
    P256(p256::ecdsa::VerifyingKey),
    P384(p384::ecdsa::VerifyingKey),
    P521(p521::ecdsa::VerifyingKey),
    Rsa(RsaKey),
    MlDsa(MlDsaKey),
}

impl PublicKey {
    /// None for a key that cannot be used, which then counts towards no threshold.
    pub(super) fn parse(key: Json) -> Option<Self> {
        let key = key.object().ok()?;
        let keytype = key.required("keytype", Json::string).ok()?;
        let scheme = key.required("scheme", Json::string).ok()?;
        let public = key.required("keyval", |value| value.object()?.required("public", Json::string)).ok()?;
        let bytes = const_hex::decode(&*public).ok().or_else(|| pem_contents(&public))?;
        match (&*keytype, &*scheme) {
            ("ed25519", "ed25519") => {
                let key = ed25519_dalek::VerifyingKey::try_from(&bytes[..]).ok();
                key.or_else(|| DecodePublicKey::from_public_key_der(&bytes).ok()).map(Self::Ed25519)
            }
            ("ecdsa" | "ecdsa-sha2-nistp256", "ecdsa-sha2-nistp256") => {
                let key = p256::ecdsa::VerifyingKey::from_sec1_bytes(&bytes).ok();
                key.or_else(|| DecodePublicKey::from_public_key_der(&bytes).ok()).map(Self::P256)
            }
            ("ecdsa" | "ecdsa-sha2-nistp384", "ecdsa-sha2-nistp384") => {
                let key = p384::ecdsa::VerifyingKey::from_sec1_bytes(&bytes).ok();
                key.or_else(|| DecodePublicKey::from_public_key_der(&bytes).ok()).map(Self::P384)
            }
            ("ecdsa" | "ecdsa-sha2-nistp521", "ecdsa-sha2-nistp521") => {
                let key = p521::ecdsa::VerifyingKey::from_sec1_bytes(&bytes).ok();
                key.or_else(|| DecodePublicKey::from_public_key_der(&bytes).ok()).map(Self::P521)
            }
            ("rsa", scheme) => RsaKey::parse(scheme, &bytes).map(Self::Rsa),
            ("ml-dsa", scheme) => MlDsaKey::parse(scheme, &bytes).map(Self::MlDsa),
            _ => None,
        }
    }

    pub fn fingerprint(&self) -> Fingerprint {
        let tagged = |tag: &str, material: &[u8]| Digest::of([tag.as_bytes(), material].concat());
        match self {
            // This is the keyid that TUF tools usually give the key. So an operator can name an auditor by its usual
            // keyid, even if root lists the key under another.
            Self::Ed25519(key) => Digest::of(Self::ed25519_object(key).to_string()),
            Self::P256(key) => tagged("p256:", key.to_sec1_point(true).as_bytes()),
            Self::P384(key) => tagged("p384:", key.to_sec1_point(true).as_bytes()),
            Self::P521(key) => tagged("p521:", key.to_sec1_point(true).as_bytes()),
            // Only the modulus counts. Whoever can sign under one exponent can sign under any, so keys that share a
            // modulus must count as one.
            Self::Rsa(rsa) => tagged("rsa:", &rsa.key.n().to_be_bytes_trimmed_vartime()),
            Self::MlDsa(key) => tagged("ml-dsa:", &key.bytes),
        }
    }

    /// The key as root.json lists it. The fields stand in canonical order.
    pub fn ed25519_object(key: &ed25519_dalek::VerifyingKey) -> serde_json::Value {
        json!({"keytype": "ed25519", "keyval": {"public": const_hex::encode(key)}, "scheme": "ed25519"})
    }

    pub fn verifies(&self, message: &[u8], signature_hex: &str) -> bool {
        // The hex decoder accepts a leading 0x, but clients do not. The auditor serves the signatures that it accepts,
        // so the length check refuses that prefix.
        let bytes =
            const_hex::decode(signature_hex).ok().filter(|bytes| signature_hex.len() == 2 * bytes.len());
        let Some(bytes) = bytes else { return false };
        match self {
            Self::Ed25519(key) => ed25519_dalek::Signature::from_slice(&bytes)
                .and_then(|signature| key.verify_strict(message, &signature)),
            Self::P256(key) => {
                p256::ecdsa::Signature::from_der(&bytes).and_then(|signature| key.verify(message, &signature))
            }
            Self::P384(key) => {
                p384::ecdsa::Signature::from_der(&bytes).and_then(|signature| key.verify(message, &signature))
            }
            Self::P521(key) => {
                p521::ecdsa::Signature::from_der(&bytes).and_then(|signature| key.verify(message, &signature))
            }
            Self::Rsa(key) => return key.verifies(message, &bytes),
            Self::MlDsa(key) => return key.verifies(message, &bytes),
        }
        .is_ok()
    }
}

/// Decodes the body of a PEM text. Tools disagree on labels and line lengths, so both are ignored.
pub fn pem_contents(pem: &str) -> Option<Vec<u8>> {
    let body: String = pem.split("-----").nth(2)?.split_whitespace().collect();
    BASE64_STANDARD.decode(body).ok()
}
