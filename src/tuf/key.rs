//! Public keys.

use std::collections::BTreeSet;

use base64::{Engine, prelude::BASE64_STANDARD};
use ed25519_dalek::pkcs8::DecodePublicKey;
use rsa::{pkcs1::DecodeRsaPublicKey, pkcs1v15, pss, signature::Verifier, traits::PublicKeyParts};
use serde_json::json;
use sha2::Sha256;

use super::Json;
use crate::digest::Digest;

/// Section 4.2.2 asks for this much.
const SMALLEST_RSA_BITS: u32 = 2048;

/// Identifies key material, whatever its keyid, encoding or scheme.
pub type Fingerprint = Digest;
pub type KeySet = BTreeSet<Fingerprint>;

#[derive(Clone, Debug)]
pub enum PublicKey {
    Ed25519(ed25519_dalek::VerifyingKey),
    P256(p256::ecdsa::VerifyingKey),
    P384(p384::ecdsa::VerifyingKey),
    RsaPss(rsa::PublicKey),
    RsaPkcs1(rsa::PublicKey),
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
            ("rsa", "rsassa-pss-sha256") => rsa_key(&bytes).map(Self::RsaPss),
            ("rsa", "rsa-pkcs1v15-sha256") => rsa_key(&bytes).map(Self::RsaPkcs1),
            _ => None,
        }
    }

    pub fn fingerprint(&self) -> Fingerprint {
        let tagged = |tag: &str, material: &[u8]| Digest::of([tag.as_bytes(), material].concat());
        match self {
            // The usual keyid, so that an operator can name an auditor by it under any label.
            Self::Ed25519(key) => Digest::of(Self::ed25519_object(key).to_string()),
            Self::P256(key) => tagged("p256:", key.to_sec1_point(true).as_bytes()),
            Self::P384(key) => tagged("p384:", key.to_sec1_point(true).as_bytes()),
            // Whoever can sign under one exponent can sign under any.
            Self::RsaPss(key) | Self::RsaPkcs1(key) => tagged("rsa:", &key.n().to_be_bytes_trimmed_vartime()),
        }
    }

    /// The key as root.json lists it. The fields stand in canonical order.
    pub fn ed25519_object(key: &ed25519_dalek::VerifyingKey) -> serde_json::Value {
        json!({"keytype": "ed25519", "keyval": {"public": const_hex::encode(key)}, "scheme": "ed25519"})
    }

    pub fn verifies(&self, message: &[u8], signature_hex: &str) -> bool {
        // The decoder takes a leading 0x. Clients do not, and the auditor serves the signatures that it accepts.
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
            Self::RsaPss(key) => pss::Signature::try_from(&bytes[..]).and_then(|signature| {
                pss::VerifyingKey::<Sha256>::new_with_auto_salt_len(key.clone()).verify(message, &signature)
            }),
            Self::RsaPkcs1(key) => pkcs1v15::Signature::try_from(&bytes[..]).and_then(|signature| {
                pkcs1v15::VerifyingKey::<Sha256>::new(key.clone()).verify(message, &signature)
            }),
        }
        .is_ok()
    }
}

/// Tools disagree on labels and line lengths, so only the Base64 counts.
fn pem_contents(pem: &str) -> Option<Vec<u8>> {
    let body: String = pem.split("-----").nth(2)?.split_whitespace().collect();
    BASE64_STANDARD.decode(body).ok()
}

fn rsa_key(der: &[u8]) -> Option<rsa::PublicKey> {
    let key =
        rsa::PublicKey::from_public_key_der(der).ok().or_else(|| rsa::PublicKey::from_pkcs1_der(der).ok())?;
    (key.n().bit_width() >= SMALLEST_RSA_BITS).then_some(key)
}
