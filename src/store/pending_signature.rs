//! A counter-signature on its way to the disk.

use super::Latest;

/// A counter-signature that is not durable yet, and that nothing outside the store can read. Only after a commit has
/// written it does it show in [`Store::head`](super::Store::head) and
/// [`Store::countersignature`](super::Store::countersignature).
pub struct PendingSignature {
    pub(super) latest: Latest,
    pub(super) attestation: String,
}

impl PendingSignature {
    pub fn new(latest: Latest, attestation: String) -> Self {
        Self { latest, attestation }
    }
}
