//! ML-DSA keys, as TAP 21 uses them.

use aws_lc_rs::signature::{
    ML_DSA_44, ML_DSA_65, ML_DSA_87, ParsedPublicKey, PqdsaVerificationAlgorithm, UnparsedPublicKey,
};
use ed25519_dalek::pkcs8::spki::SubjectPublicKeyInfoRef;
use sha2::{Digest, Sha512};

#[derive(Clone, Debug)]
pub struct MlDsaKey {
    algorithm: &'static PqdsaVerificationAlgorithm,
    pub(super) bytes: Vec<u8>,
}

impl MlDsaKey {
    pub const SCHEMES: [&str; 3] = ["ml-dsa-44/1", "ml-dsa-65/1", "ml-dsa-87/1"];

    pub fn parse(scheme: &str, der: &[u8]) -> Option<Self> {
        let algorithm =
            [&ML_DSA_44, &ML_DSA_65, &ML_DSA_87][Self::SCHEMES.iter().position(|&it| it == scheme)?];
        ParsedPublicKey::new(algorithm, der).ok()?;
        let bytes = SubjectPublicKeyInfoRef::try_from(der).ok()?.subject_public_key.as_bytes()?.to_vec();
        Some(Self { algorithm, bytes })
    }

    /// The bytes that are signed in place of `message`. They hold only its hash, so that a hardware key need not take
    /// in a large file.
    pub fn payload(message: &[u8]) -> Vec<u8> {
        const VERSION: u8 = 1;
        [b"tuf", &[VERSION][..], &Sha512::digest(message)[..]].concat()
    }

    pub(super) fn verifies(&self, message: &[u8], signature: &[u8]) -> bool {
        UnparsedPublicKey::new(self.algorithm, &self.bytes).verify(&Self::payload(message), signature).is_ok()
    }
}
