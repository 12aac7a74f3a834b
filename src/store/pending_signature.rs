//! A counter-signature on its way to the disk.

use super::Latest;

/// Nothing outside the store can read one. A commit writes it, and only once that is durable does it show in
/// [`Store::head`](super::Store::head) and [`Store::countersignature`](super::Store::countersignature).
pub struct PendingSignature {
    pub(super) latest: Latest,
    pub(super) attestation: String,
}

impl PendingSignature {
    pub fn new(latest: Latest, attestation: String) -> Self {
        Self { latest, attestation }
    }
}
