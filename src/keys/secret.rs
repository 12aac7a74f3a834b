//! A private key that this process holds.

use anyhow::{Result, anyhow, bail};
use aws_lc_rs::{
    encoding::AsDer,
    signature::{KeyPair, ML_DSA_44_SIGNING, ML_DSA_65_SIGNING, ML_DSA_87_SIGNING, PqdsaKeyPair},
};
use ed25519_dalek::pkcs8::DecodePrivateKey;
use rsa::{
    pkcs1v15, pss,
    signature::{RandomizedSigner, SignatureEncoding, Signer},
};
use sha2::{
    Digest, Sha256, Sha384, Sha512,
    digest::{FixedOutputReset, const_oid::AssociatedOid},
};
use tuf_auditor_core::tuf::{MlDsaKey, Padding, PublicKey, RsaHash, RsaKey};

use super::Custody;

pub fn random_key() -> Result<ed25519_dalek::SigningKey> {
    let mut seed = [0; 32];
    getrandom::fill(&mut seed).map_err(|error| anyhow!("the system gave no random bytes: {error}"))?;
    Ok(ed25519_dalek::SigningKey::from_bytes(&seed))
}

pub(super) enum Secret {
    Ed25519(ed25519_dalek::SigningKey),
    P256(p256::ecdsa::SigningKey),
    P384(p384::ecdsa::SigningKey),
    P521(p521::ecdsa::SigningKey),
    Rsa(rsa::PrivateKey),
    MlDsa(PqdsaKeyPair, MlDsaKey),
}

impl Secret {
    pub fn from_pkcs8(der: &[u8]) -> Option<Self> {
        DecodePrivateKey::from_pkcs8_der(der)
            .map(Self::Ed25519)
            .or_else(|_| DecodePrivateKey::from_pkcs8_der(der).map(Self::P256))
            .or_else(|_| DecodePrivateKey::from_pkcs8_der(der).map(Self::P384))
            .or_else(|_| DecodePrivateKey::from_pkcs8_der(der).map(Self::P521))
            .or_else(|_| DecodePrivateKey::from_pkcs8_der(der).map(Self::Rsa))
            .ok()
            .or_else(|| ml_dsa_key(der))
    }
}

impl Custody for Secret {
    fn public(&self) -> Option<PublicKey> {
        Some(match self {
            Secret::Ed25519(key) => PublicKey::Ed25519(key.verifying_key()),
            Secret::P256(key) => PublicKey::P256(*key.verifying_key()),
            Secret::P384(key) => PublicKey::P384(*key.verifying_key()),
            Secret::P521(key) => PublicKey::P521(*key.verifying_key()),
            Secret::Rsa(key) => PublicKey::Rsa(RsaKey {
                key: key.to_public_key(),
                padding: Padding::Pss,
                hash: RsaHash::Sha256,
            }),
            Secret::MlDsa(_, public) => PublicKey::MlDsa(public.clone()),
        })
    }

    fn sign(&self, message: &[u8], listed: &PublicKey) -> Result<Vec<Vec<u8>>> {
        let signature = match (self, listed) {
            (Secret::Ed25519(key), _) => key.try_sign(message)?.to_vec(),
            (Secret::P256(key), _) => Signer::<p256::ecdsa::DerSignature>::try_sign(key, message)?.to_vec(),
            (Secret::P384(key), _) => Signer::<p384::ecdsa::DerSignature>::try_sign(key, message)?.to_vec(),
            (Secret::P521(key), _) => Signer::<p521::ecdsa::DerSignature>::try_sign(key, message)?.to_vec(),
            (Secret::Rsa(key), PublicKey::Rsa(RsaKey { padding, hash, .. })) => match hash {
                RsaHash::Sha256 => sign_with_rsa::<Sha256>(key, *padding, message)?,
                RsaHash::Sha384 => sign_with_rsa::<Sha384>(key, *padding, message)?,
                RsaHash::Sha512 => sign_with_rsa::<Sha512>(key, *padding, message)?,
            },
            (Secret::Rsa(_), _) => bail!("root does not list it as an RSA key"),
            (Secret::MlDsa(key, _), _) => {
                let mut signature = vec![0; key.algorithm().signature_len()];
                key.sign(&MlDsaKey::payload(message), &mut signature)
                    .map_err(|_| anyhow!("ML-DSA could not sign"))?;
                signature
            }
        };
        Ok(vec![signature])
    }
}

fn sign_with_rsa<D: Digest + FixedOutputReset + AssociatedOid>(
    key: &rsa::PrivateKey,
    padding: Padding,
    message: &[u8],
) -> Result<Vec<u8>> {
    let random = &mut getrandom::SysRng;
    Ok(match padding {
        Padding::Pss => pss::SigningKey::<D>::new(key.clone()).try_sign_with_rng(random, message)?.to_vec(),
        Padding::Pkcs1 => {
            pkcs1v15::SigningKey::<D>::new(key.clone()).try_sign_with_rng(random, message)?.to_vec()
        }
    })
}

fn ml_dsa_key(der: &[u8]) -> Option<Secret> {
    let algorithms = [&ML_DSA_44_SIGNING, &ML_DSA_65_SIGNING, &ML_DSA_87_SIGNING];
    algorithms.into_iter().zip(MlDsaKey::SCHEMES).find_map(|(algorithm, scheme)| {
        let key = PqdsaKeyPair::from_pkcs8(algorithm, der).ok()?;
        let public = MlDsaKey::parse(scheme, key.public_key().as_der().ok()?.as_ref())?;
        Some(Secret::MlDsa(key, public))
    })
}
