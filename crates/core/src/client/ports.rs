//! The client's I/O. None of it decides anything.

#![expect(async_fn_in_trait, reason = "each caller knows the type, and so whether its futures are Send")]

use futures_util::{StreamExt, stream};

use super::TrustStore;
use crate::{
    digest::Digest,
    fault::{Checked, Fault},
    tuf::{KeySet, Root, Timestamp, Verified},
};

pub struct Ports<'a, R, F, A> {
    /// The repository's mirrors alone.
    pub repository: &'a R,
    /// The source of roots and of a release's other files. It tries the mirrors first, and then any auditors.
    pub remote: &'a R,
    pub store: TrustStore<'a, F>,
    pub auditors: Option<&'a A>,
}

impl<R, F, A: ReleaseChooser> Ports<'_, R, F, A> {
    pub(super) fn auditor_keys(&self) -> KeySet {
        self.auditors.map(|auditors| auditors.keys()).unwrap_or_default()
    }
}

const DOWNLOADS_AT_ONCE: usize = 64;

/// Runs up to `DOWNLOADS_AT_ONCE` downloads at a time, and returns their results in the order of `downloads`.
pub(super) async fn side_by_side<F: Future>(downloads: Vec<F>) -> Vec<F::Output> {
    stream::iter(downloads).buffered(DOWNLOADS_AT_ONCE).collect().await
}

pub trait ReleaseChooser {
    fn keys(&self) -> KeySet;

    /// Picks the newest release that the quorum vouches for, among those that the repository and the auditors offer.
    /// `admit` checks the bytes of an auditor's `timestamp.json`, and returns the timestamp to count as that auditor's
    /// offer.
    async fn choose(
        &self,
        root: &Verified<Root>,
        of_the_repository: impl Future<Output = Checked<Vec<Timestamp>>>,
        admit: impl Fn(&[u8]) -> Checked<Timestamp>,
    ) -> Result<Vouched, Fault>;
}

/// A release that has the quorum.
pub struct Vouched {
    /// The release's timestamp, to which the signatures of those auditors that root lists have been added.
    pub timestamp: Timestamp,
    /// The snapshot that the quorum has attested, where the timestamp has no hash of it.
    pub snapshot: Option<Digest>,
}
