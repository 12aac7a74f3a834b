//! Which bytes clients get of a file that no hash binds.
//!
//! Anyone on the way can pad such a file, or add junk outside its signed part. It still verifies, but stock clients
//! refuse it. So an ordinary file is served byte for byte, and any other is written afresh around its signed part.
//!
//! A copy is not ordinary if it has other fields, a malformed signature, or a keyid that is not hex where the
//! repository's own are. Nor is it ordinary if it is longer than four times its signed part plus 16 KiB, or if its
//! unsigned parts take it past the clients' limits. Those are 512,000 bytes for a root, 2,000,000 for a snapshot and
//! 5,000,000 for a role.

use crate::{
    fault::{Cause, Checked},
    limits::DEEPEST_JSON,
    tuf::{Content, Envelope, Root, Signature, Signers},
};

const GROWTH_BY_INDENTING: usize = 4;
const ROOM_FOR_SIGNATURES: usize = 16 * 1024;

/// What python-tuf, go-tuf and tuf-js read of a file whose length is not signed.
const LONGEST_ROOT: usize = 512_000;
const LONGEST_SNAPSHOT: usize = 2_000_000;
const LONGEST_ROLE: usize = 5_000_000;

/// A file that has been verified.
pub struct Download<'a> {
    pub bytes: Vec<u8>,
    pub envelope: &'a Envelope,
    /// The length and hashes that signed metadata gives for the file, if any.
    pub listed: &'a Content,
}

/// The bytes that clients are to get.
pub struct Servable {
    pub bytes: Vec<u8>,
    pub is_cleaned: bool,
}

impl Download<'_> {
    /// The bytes that clients get of this snapshot. It fails if the snapshot needs cleaning, and the cleaned form does
    /// not fit in its signed length.
    pub fn into_a_snapshot(self, root: &Root) -> Checked<Servable> {
        self.into_servable(&[&root.snapshot], LONGEST_SNAPSHOT)
    }

    /// Like [`Self::into_a_snapshot`], for a targets role with these `signers`.
    pub fn into_a_role(self, signers: &Signers) -> Checked<Servable> {
        self.into_servable(&[signers], LONGEST_ROLE)
    }

    fn into_servable(self, roles: &[&Signers], longest_for_clients: usize) -> Checked<Servable> {
        if self.listed.is_pinned() || self.is_ordinary(roles, longest_for_clients) {
            return Ok(Servable { bytes: self.bytes, is_cleaned: false });
        }
        let bytes = self.cleaned(roles, longest_for_clients)?;
        Ok(Servable { is_cleaned: bytes != self.bytes, bytes })
    }

    fn is_ordinary(&self, roles: &[&Signers], longest_for_clients: usize) -> bool {
        let length = self.bytes.len();
        let signed_part = self.envelope.message().len();
        let is_padded = length > GROWTH_BY_INDENTING * signed_part + ROOM_FOR_SIGNATURES;
        // If the signed part alone is too long for clients, writing the file afresh would not help.
        let is_too_long = length > longest_for_clients && signed_part < longest_for_clients;
        let has_an_odd_keyid =
            !self.envelope.signatures.iter().all(Signature::has_a_hex_keyid) && self.uses_hex_keyids(roles);
        self.envelope.has_only_plain_fields()
            && !has_an_odd_keyid
            && (self.listed.length.is_some() || !(is_padded || is_too_long))
    }

    /// Whether every valid signature has a hex keyid. A repository may use any text for its keyids, and its clients
    /// must then be able to read such keyids, so they are no reason to clean the file.
    fn uses_hex_keyids(&self, roles: &[&Signers]) -> bool {
        let mut valid = roles.iter().flat_map(|role| role.valid_signatures(self.envelope));
        valid.all(|(signature, _)| signature.has_a_hex_keyid())
    }

    fn cleaned(&self, roles: &[&Signers], longest_for_clients: usize) -> Checked<Vec<u8>> {
        let length = self.bytes.len();
        let has_a_signed_length = self.listed.length.is_some();
        let mut cleaned = self.written_afresh(roles, ROOM_FOR_SIGNATURES);
        if cleaned.len() > if has_a_signed_length { length } else { longest_for_clients } {
            cleaned = self.written_afresh(roles, 0);
        }
        if has_a_signed_length {
            if cleaned.len() > length {
                return Err(Cause::Malformed.because("it has junk outside its signed part"));
            }
            cleaned.resize(length, b' ');
        }
        Ok(cleaned)
    }

    /// Writes the file again with only its signed part and its signatures. Signatures that are not valid for these
    /// `roles` may be by keys that the node does not know of, so well-formed ones are kept, up to `room` bytes.
    fn written_afresh(&self, roles: &[&Signers], mut room: usize) -> Vec<u8> {
        const SYNTAX_OF_A_SIGNATURE: usize = r#"{"keyid":"","sig":""},"#.len();
        let valid = Vec::from_iter(roles.iter().flat_map(|role| role.valid_signatures(self.envelope)));
        let mut envelope = self.envelope.clone();
        let uses_hex_keyids = self.uses_hex_keyids(roles);
        envelope.signatures.retain(|signature| {
            if valid.iter().any(|(it, _)| it.keyid == signature.keyid) {
                return true;
            }
            let size = signature.keyid.escape_default().count() + signature.sig.len() + SYNTAX_OF_A_SIGNATURE;
            let is_readable = signature.is_well_formed() && (signature.has_a_hex_keyid() || !uses_hex_keyids);
            let stays = is_readable && size <= room;
            room -= if stays { size } else { 0 };
            stays
        });
        envelope.to_json().into_bytes()
    }
}

/// The text that clients get of a stored root. `previous` gives the root before it, if the node has that.
pub fn root_for_clients(text: String, previous: impl FnOnce() -> Option<String>) -> Vec<u8> {
    let read = |text: &str| Root::parse(text.as_bytes(), DEEPEST_JSON).ok();
    let Some(root) = read(&text) else { return text.into_bytes() };
    let download =
        Download { bytes: text.into_bytes(), envelope: &root.envelope, listed: &Content::default() };
    if download.is_ordinary(&[&root.root], LONGEST_ROOT) {
        return download.bytes;
    }
    let previous = previous().as_deref().and_then(read);
    let roles = Vec::from_iter(previous.iter().chain([&root]).map(|root| &root.root));
    download.cleaned(&roles, LONGEST_ROOT).unwrap_or(download.bytes)
}
