//! Signs a timestamp with the repository's keys.

use anyhow::{Result, bail};
use tuf_auditor_core::tuf::{Canonical, Envelope, Signature, Signers};

use crate::keys::SigningKey;

/// Signs with each key under the keyid that the role gives it. A key file may hold revoked keys too, so the role need
/// list only one key of each file.
pub fn sign(signed: &serde_json::Value, keys: &[SigningKey], role: &Signers) -> Result<Envelope> {
    let mut envelope = Envelope::unsigned(Canonical::of(signed)?);
    let (keyids, listed): (Vec<_>, Vec<_>) = role.keys().unzip();
    for file in keys.chunk_by(|a, b| a.origin == b.origin) {
        let mut has_signed = false;
        for key in file {
            if let Some((place, sig)) = key.sign_as_one_of(envelope.message(), &listed)? {
                envelope.merge_signatures([Signature { keyid: keyids[place].to_owned(), sig }]);
                has_signed = true;
            }
        }
        match (has_signed, &file[0]) {
            (true, _) => {}
            (false, key) if key.public().is_some() => {
                bail!("the newest root does not authorise {} for the timestamp role", key.origin)
            }
            (false, key) => bail!(
                "{} printed no valid signature by a key of the newest root's timestamp role; check its key and its \
                 scheme, and that it prints the signature alone",
                key.origin
            ),
        }
    }
    Ok(envelope)
}
