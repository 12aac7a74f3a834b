//! RSA keys, each with its padding and hash.

use ed25519_dalek::pkcs8::DecodePublicKey;
use rsa::{pkcs1::DecodeRsaPublicKey, pkcs1v15, pss, signature::Verifier, traits::PublicKeyParts};
use sha2::{
    Digest, Sha256, Sha384, Sha512,
    digest::{FixedOutputReset, const_oid::AssociatedOid},
};

/// The smallest size of an RSA key that section 4.2.2 allows.
const SMALLEST_BITS: u32 = 2048;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Padding {
    Pss,
    Pkcs1,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum RsaHash {
    Sha256,
    Sha384,
    Sha512,
}

#[derive(Clone, Debug)]
pub struct RsaKey {
    pub key: rsa::PublicKey,
    pub padding: Padding,
    pub hash: RsaHash,
}

impl RsaKey {
    pub(super) fn parse(scheme: &str, der: &[u8]) -> Option<Self> {
        let (padding, hash) = scheme.rsplit_once('-')?;
        let padding = match padding {
            "rsassa-pss" => Padding::Pss,
            "rsa-pkcs1v15" => Padding::Pkcs1,
            _ => return None,
        };
        let hash = match hash {
            "sha256" => RsaHash::Sha256,
            "sha384" => RsaHash::Sha384,
            "sha512" => RsaHash::Sha512,
            _ => return None,
        };
        let key = rsa::PublicKey::from_public_key_der(der)
            .ok()
            .or_else(|| rsa::PublicKey::from_pkcs1_der(der).ok())?;
        (key.n().bit_width() >= SMALLEST_BITS).then_some(Self { key, padding, hash })
    }

    pub(super) fn verifies(&self, message: &[u8], signature: &[u8]) -> bool {
        match self.hash {
            RsaHash::Sha256 => self.verifies_with::<Sha256>(message, signature),
            RsaHash::Sha384 => self.verifies_with::<Sha384>(message, signature),
            RsaHash::Sha512 => self.verifies_with::<Sha512>(message, signature),
        }
    }

    fn verifies_with<D: Digest + FixedOutputReset + AssociatedOid>(
        &self,
        message: &[u8],
        signature: &[u8],
    ) -> bool {
        match self.padding {
            Padding::Pss => pss::Signature::try_from(signature).and_then(|signature| {
                pss::VerifyingKey::<D>::new_with_auto_salt_len(self.key.clone()).verify(message, &signature)
            }),
            Padding::Pkcs1 => pkcs1v15::Signature::try_from(signature).and_then(|signature| {
                pkcs1v15::VerifyingKey::<D>::new(self.key.clone()).verify(message, &signature)
            }),
        }
        .is_ok()
    }
}
