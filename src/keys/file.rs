//! Reads the files in which tools keep private keys. No error quotes a file's contents.

use std::{os::unix::fs::PermissionsExt, path::Path};

use anyhow::{Context, Result, bail, ensure};
use rsa::pkcs1::DecodeRsaPrivateKey;
use serde_json::Value;
use tuf_auditor_client::local;
use tuf_auditor_core::tuf::pem_contents;

use super::secret::Secret;

const ENCRYPTED: &str =
    "the key is encrypted; decrypt it with the tool that wrote it, or with `openssl pkey`";

/// Reads a key file, and warns if it holds a private key that other users can read.
pub fn read_key_file(path: &Path) -> Result<String> {
    let pem = local::read_pem(path)?;
    if (pem.contains("PRIVATE KEY") || pem.contains("\"private\""))
        && path.metadata().is_ok_and(|metadata| metadata.permissions().mode() & 0o044 != 0)
    {
        tracing::warn!("other users can read the key {0}; run `chmod 600 {0}`", path.display());
    }
    Ok(pem)
}

pub(super) fn parse(text: &str) -> Result<Vec<Secret>> {
    if text.starts_with('{') {
        return from_json(&serde_json::from_str(text).ok().context("its JSON is damaged or cut short")?);
    }
    // securesystemslib, and so tufup, separates the parts of an encrypted key in this way.
    ensure!(!text.contains("@@@@"), ENCRYPTED);
    from_pem(text).map(|secret| vec![secret])
}

fn from_pem(text: &str) -> Result<Secret> {
    ensure!(!text.contains("ENCRYPTED"), ENCRYPTED);
    // `openssl ecparam` puts the curve's parameters first.
    let block =
        text.rfind("-----BEGIN").map(|start| &text[start..]).filter(|block| block.contains("PRIVATE KEY"));
    let der = block.and_then(pem_contents).context("it holds no whole private key, as PEM or as JSON")?;
    let traditional = || {
        rsa::PrivateKey::from_pkcs1_der(&der)
            .map(Secret::Rsa)
            .or_else(|_| p256::SecretKey::from_sec1_der(&der).map(|key| Secret::P256(key.into())))
            .or_else(|_| p384::SecretKey::from_sec1_der(&der).map(|key| Secret::P384(key.into())))
            .or_else(|_| p521::SecretKey::from_sec1_der(&der).map(|key| Secret::P521(key.into())))
            .ok()
    };
    Secret::from_pkcs8(&der)
        .or_else(traditional)
        .context("it is not an Ed25519, ECDSA, RSA or ML-DSA key in PKCS#8, PKCS#1 or SEC 1")
}

/// securesystemslib writes one key. go-tuf writes a list of them as `data`.
fn from_json(file: &Value) -> Result<Vec<Secret>> {
    ensure!(file["encrypted"] != true, ENCRYPTED);
    match file["data"].as_array() {
        Some(keys) if !keys.is_empty() => keys.iter().map(from_a_key_object).collect(),
        _ => from_a_key_object(file).map(|secret| vec![secret]),
    }
}

fn from_a_key_object(key: &Value) -> Result<Secret> {
    let private = key["keyval"]["private"].as_str().filter(|text| !text.is_empty());
    let private = private.context("it has no keyval.private; give the private key and not the public one")?;
    if private.contains("-----BEGIN") {
        return from_pem(private);
    }
    // Go writes an Ed25519 private key as the 32 bytes of the seed, followed by the 32 of the public key.
    match const_hex::decode(private).unwrap_or_default().split_first_chunk() {
        Some((seed, rest)) if key["keytype"] == "ed25519" && matches!(rest.len(), 0 | 32) => {
            Ok(Secret::Ed25519(ed25519_dalek::SigningKey::from_bytes(seed)))
        }
        _ => bail!("its keyval.private is neither PEM nor an Ed25519 key in hex"),
    }
}
