//! The one request of the ssh-agent protocol that signing needs.

use std::{
    io::{Read, Write},
    os::unix::net::UnixStream,
    path::PathBuf,
    time::Duration,
};

use anyhow::{Context, Result, ensure};
use base64::{Engine, prelude::BASE64_STANDARD};
use ed25519_dalek::{Signature, VerifyingKey};

const KEY_TYPE: &str = "ssh-ed25519";
const SIGN_REQUEST: u8 = 13;
const SIGN_RESPONSE: u8 = 14;
const LONGEST_REPLY: u32 = 4096;
const TIMEOUT: Duration = Duration::from_secs(30);

fn with_length(bytes: &[u8]) -> Vec<u8> {
    [&(bytes.len() as u32).to_be_bytes(), bytes].concat()
}

fn key_blob(key: &VerifyingKey) -> Vec<u8> {
    [with_length(KEY_TYPE.as_bytes()), with_length(key.as_bytes())].concat()
}

/// Reads `ssh-ed25519 BASE64 comment`.
pub fn parse_public_key(text: &str) -> Option<VerifyingKey> {
    let blob = BASE64_STANDARD.decode(text.strip_prefix(KEY_TYPE)?.split_whitespace().next()?).ok()?;
    VerifyingKey::from_bytes(blob.last_chunk()?).ok().filter(|key| key_blob(key) == blob)
}

/// Connects for each signature, so that the agent can be restarted under a running node.
pub fn sign(key: &VerifyingKey, message: &[u8]) -> Result<Signature> {
    let socket = std::env::var_os("SSH_AUTH_SOCK").map(PathBuf::from);
    let socket =
        socket.context("the key is an SSH public key, but SSH_AUTH_SOCK is not set; start ssh-agent")?;
    let no_flags = vec![0; 4];
    let request = [vec![SIGN_REQUEST], with_length(&key_blob(key)), with_length(message), no_flags].concat();
    let reply = exchange(&socket, &request)
        .with_context(|| format!("cannot use the ssh-agent at {}", socket.display()))?;
    let signature =
        reply.last_chunk().filter(|_| reply.first() == Some(&SIGN_RESPONSE)).map(Signature::from_bytes);
    signature.filter(|signature| key.verify_strict(message, signature).is_ok()).with_context(|| {
        format!("the ssh-agent at {} did not sign; load the key with ssh-add", socket.display())
    })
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
