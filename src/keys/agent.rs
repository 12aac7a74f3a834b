//! The one request of the ssh-agent protocol that signing needs.

use std::{
    io::{Read, Write},
    os::unix::net::UnixStream,
    path::PathBuf,
    time::Duration,
};

use anyhow::{Context, Result, bail, ensure};
use base64::{Engine, prelude::BASE64_STANDARD};
use tuf_auditor_core::tuf::{Padding, PublicKey, RsaHash, RsaKey};

use super::{Custody, ecdsa_der};

const SIGN_REQUEST: u8 = 13;
const SIGN_RESPONSE: u8 = 14;
const RSA_WITH_SHA256: u32 = 2;
const RSA_WITH_SHA512: u32 = 4;
const LONGEST_REPLY: u32 = 4096;
const TIMEOUT: Duration = Duration::from_secs(30);

pub(super) struct InAgent {
    /// The public key in SSH's wire format, by which a request names the key to the agent.
    blob: Vec<u8>,
    public: PublicKey,
}

impl InAgent {
    /// Reads an OpenSSH public key, which has the form `TYPE BASE64 comment`. None if the text does not begin with an
    /// SSH key type, and an error if it does but the key cannot be used.
    pub fn parse(text: &str) -> Option<Result<Self>> {
        let mut words = text.split_whitespace();
        words.next().filter(|kind| ["ssh-", "ecdsa-", "sk-"].iter().any(|start| kind.starts_with(start)))?;
        let blob = words.next().and_then(|word| BASE64_STANDARD.decode(word).ok());
        let key = blob.and_then(|blob| Some(Self { public: public_key_in(&blob)?, blob }));
        Some(key.context(
            "it is no whole Ed25519, ECDSA or RSA key of OpenSSH; FIDO keys and certificates do not work",
        ))
    }
}

impl Custody for InAgent {
    fn public(&self) -> Option<PublicKey> {
        Some(self.public.clone())
    }

    /// Connects for each signature, so that the agent can be restarted under a running node.
    fn sign(&self, message: &[u8], listed: &PublicKey) -> Result<Vec<Vec<u8>>> {
        let flags = match listed {
            PublicKey::Rsa(RsaKey { padding: Padding::Pkcs1, hash: RsaHash::Sha256, .. }) => RSA_WITH_SHA256,
            PublicKey::Rsa(RsaKey { padding: Padding::Pkcs1, hash: RsaHash::Sha512, .. }) => RSA_WITH_SHA512,
            PublicKey::Rsa(_) => {
                bail!(
                    "ssh-agent has RSA only as rsa-pkcs1v15-sha256 and -sha512; for root's scheme use --timestamp-signer"
                )
            }
            _ => 0,
        };
        let socket = std::env::var_os("SSH_AUTH_SOCK").map(PathBuf::from);
        let socket =
            socket.context("the key is an SSH public key, but SSH_AUTH_SOCK is not set; start ssh-agent")?;
        let request =
            [vec![SIGN_REQUEST], with_length(&self.blob), with_length(message), flags.to_be_bytes().into()];
        let reply = exchange(&socket, &request.concat())
            .with_context(|| format!("cannot use the ssh-agent at {}", socket.display()))?;
        let signature = signature_in(&reply, listed).with_context(|| {
            format!("the ssh-agent at {} did not sign; load the key with ssh-add", socket.display())
        })?;
        Ok(vec![signature])
    }
}

fn with_length(bytes: &[u8]) -> Vec<u8> {
    [&(bytes.len() as u32).to_be_bytes(), bytes].concat()
}

/// Splits an SSH message into its fields, each of which follows its length in four bytes. None if a field is cut short
/// or bytes are left over.
fn fields(mut bytes: &[u8]) -> Option<Vec<&[u8]>> {
    let mut fields = Vec::new();
    while !bytes.is_empty() {
        let (length, rest) = bytes.split_first_chunk()?;
        let (field, rest) = rest.split_at_checked(u32::from_be_bytes(*length) as usize)?;
        fields.push(field);
        bytes = rest;
    }
    Some(fields)
}

fn public_key_in(blob: &[u8]) -> Option<PublicKey> {
    match fields(blob)?[..] {
        [b"ssh-ed25519", key] => key.try_into().ok().map(PublicKey::Ed25519),
        [b"ecdsa-sha2-nistp256", _, point] => {
            p256::ecdsa::VerifyingKey::from_sec1_bytes(point).ok().map(PublicKey::P256)
        }
        [b"ecdsa-sha2-nistp384", _, point] => {
            p384::ecdsa::VerifyingKey::from_sec1_bytes(point).ok().map(PublicKey::P384)
        }
        [b"ecdsa-sha2-nistp521", _, point] => {
            p521::ecdsa::VerifyingKey::from_sec1_bytes(point).ok().map(PublicKey::P521)
        }
        [b"ssh-rsa", exponent, modulus] => {
            let [modulus, exponent] =
                [modulus, exponent].map(|it| rsa::BoxedUint::from_be_slice_vartime(unpadded(it)));
            let key = rsa::PublicKey::new(modulus, exponent).ok()?;
            Some(PublicKey::Rsa(RsaKey { key, padding: Padding::Pkcs1, hash: RsaHash::Sha256 }))
        }
        _ => None,
    }
}

fn unpadded(number: &[u8]) -> &[u8] {
    number.strip_prefix(&[0]).unwrap_or(number)
}

fn signature_in(reply: &[u8], key: &PublicKey) -> Option<Vec<u8>> {
    let [whole] = fields(reply.strip_prefix(&[SIGN_RESPONSE])?)?[..] else { return None };
    let [_scheme, signature] = fields(whole)?[..] else { return None };
    let length_of_a_number: usize = match key {
        PublicKey::P256(_) => 32,
        PublicKey::P384(_) => 48,
        PublicKey::P521(_) => 66,
        _ => return Some(signature.to_vec()),
    };
    let mut pair = Vec::new();
    for number in fields(signature)?.into_iter().map(unpadded) {
        pair.extend(std::iter::repeat_n(0, length_of_a_number.checked_sub(number.len())?));
        pair.extend(number);
    }
    ecdsa_der(&pair)
}

fn exchange(socket: &std::path::Path, request: &[u8]) -> Result<Vec<u8>> {
    let mut stream = UnixStream::connect(socket)?;
    stream.set_read_timeout(Some(TIMEOUT))?;
    stream.set_write_timeout(Some(TIMEOUT))?;
    stream.write_all(&with_length(request))?;
    let mut length = [0; 4];
    stream.read_exact(&mut length)?;
    let length = u32::from_be_bytes(length);
    ensure!(length <= LONGEST_REPLY, "its reply is not that of an ssh-agent");
    let mut reply = vec![0; length as usize];
    stream.read_exact(&mut reply)?;
    Ok(reply)
}
