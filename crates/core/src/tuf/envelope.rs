//! The `{"signed", "signatures"}` wrapper around all metadata, attestations and checkpoints.

use std::{collections::BTreeSet, ops::Range, sync::Arc};

use serde::{Deserialize, Serialize};

use super::{Canonical, Json};
use crate::{
    digest::Digest,
    fault::{Checked, Quoted, Unverifiable, malformed},
};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Signature {
    pub keyid: String,
    pub sig: String,
}

impl Signature {
    pub fn is_well_formed(&self) -> bool {
        is_hex(&self.sig)
    }

    /// Whether the keyid is hex. The client tough refuses a whole file if one keyid in it is not.
    pub fn has_a_hex_keyid(&self) -> bool {
        is_hex(&self.keyid)
    }
}

fn is_hex(text: &str) -> bool {
    const_hex::check_raw(text) && text.len().is_multiple_of(2)
}

#[derive(Clone, Debug)]
pub struct Envelope {
    document: Arc<Canonical>,
    signed: Range<usize>,
    digest: Digest,
    pub signatures: Vec<Signature>,
}

impl Envelope {
    pub fn parse(bytes: &[u8], max_depth: usize) -> Checked<Self> {
        let document = Canonical::parse(bytes, max_depth)?;
        let fields = document.json().object()?;
        fields.refuse_other_spellings(&["signed"])?;
        let has = |name| fields.get(name).is_some();
        let other_format = match (has("signed"), has("signatures")) {
            (false, _) if has("payloadType") => Some("a DSSE envelope"),
            (false, _) if has("_type") => Some("metadata with detached signatures"),
            (true, false) => Some("metadata with detached signatures, or none,"),
            _ => None,
        };
        if let Some(format) = other_format {
            let problem =
                malformed(format!("not supported here: {format} in place of \"signed\" and \"signatures\""));
            return Err(Unverifiable { is_unsupported: true, ..problem });
        }
        let signed = fields.required("signed", Ok)?.as_str();
        let signatures = fields.required("signatures", signatures)?;
        let start = signed.as_ptr().addr() - document.as_str().as_ptr().addr();
        let digest = Digest::of(signed);
        let signed = start..start + signed.len();
        Ok(Self { document: Arc::new(document), signed, digest, signatures })
    }

    pub fn unsigned(signed: Canonical) -> Self {
        let length = signed.as_str().len();
        let digest = signed.digest();
        Self { document: Arc::new(signed), signed: 0..length, digest, signatures: Vec::new() }
    }

    pub fn signed(&self) -> Json<'_> {
        Json::from_canonical(&self.document.as_str()[self.signed.clone()])
    }

    /// The bytes that signatures cover.
    pub fn message(&self) -> &[u8] {
        self.signed().as_str().as_bytes()
    }

    pub fn digest(&self) -> Digest {
        self.digest
    }

    /// Whether the wrapper has only what every client can read: the fields `signed` and `signatures`, and in each
    /// signature just a `keyid` and a hex `sig`.
    pub fn has_only_plain_fields(&self) -> bool {
        let is_a_plain_signature = |entry: Json| {
            entry.object().is_ok_and(|entry| {
                let is_hex = entry.required("sig", Json::string).is_ok_and(|sig| is_hex(&sig));
                is_hex && entry.required("keyid", Json::string).is_ok() && entry.as_slice().len() == 2
            })
        };
        self.document.json().object().is_ok_and(|fields| {
            let signatures = fields.required("signatures", Json::items);
            fields.as_slice().len() == 2 && signatures.is_ok_and(|mut all| all.all(is_a_plain_signature))
        })
    }

    /// Whether the file's list of signatures has an entry without a readable `keyid` or `sig`. Parsing leaves such an
    /// entry out of `self.signatures`.
    pub fn has_an_incomplete_signature(&self) -> bool {
        let entries =
            self.document.json().object().and_then(|fields| fields.required("signatures", Json::items));
        entries.is_ok_and(|entries| entries.count() > self.signatures.len())
    }

    /// Adds a signature in place of any with the same keyid, since clients refuse a file that has a keyid twice.
    pub fn add_signature(&mut self, signature: Signature) {
        self.signatures.retain(|other| other.keyid != signature.keyid);
        self.signatures.push(signature);
    }

    /// Adds each, and sorts them all, so that the same signatures always give the same text.
    pub fn merge_signatures(&mut self, more: impl IntoIterator<Item = Signature>) {
        for signature in more {
            self.add_signature(signature);
        }
        self.signatures.sort_by(|a, b| a.keyid.cmp(&b.keyid));
    }

    pub fn to_json(&self) -> String {
        format!(
            r#"{{"signatures":{},"signed":{}}}"#,
            serde_json::json!(self.signatures),
            self.signed().to_standard()
        )
    }
}

fn signatures(list: Json) -> Checked<Vec<Signature>> {
    let mut signatures = Vec::new();
    let mut keyids = BTreeSet::new();
    for entry in list.items()? {
        let Ok(entry) = entry.object() else { continue };
        let Ok(keyid) = entry.required("keyid", Json::owned_string) else { continue };
        if !keyids.insert(keyid.clone()) {
            return Err(malformed(format!("two signatures under the keyid {}", Quoted(&keyid))));
        }
        if let Ok(sig) = entry.required("sig", Json::owned_string) {
            signatures.push(Signature { keyid, sig });
        }
    }
    Ok(signatures)
}
