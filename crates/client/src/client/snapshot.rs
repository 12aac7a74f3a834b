//! Sections 5.5.1 to 5.5.4 and 5.5.6: finds the snapshot that a timestamp names.

use super::{Outcome, timestamp::TimestampUpdate, updater::LIMITS};
use crate::{
    fault::{Cause, Checked, Fault},
    tuf::{MetaFile, Snapshot, Verified},
};

pub(super) struct FoundSnapshot {
    pub snapshot: Verified<Snapshot>,
    pub bytes: Vec<u8>,
}

impl TimestampUpdate<'_> {
    pub fn find_snapshot(
        &self,
        listed: &MetaFile,
        vouchers: Option<&Outcome>,
    ) -> Result<FoundSnapshot, Fault> {
        if let Some(bytes) = self.store.read("snapshot")?
            && let Ok(snapshot) = self.check_snapshot(&bytes, listed, vouchers)
        {
            return Ok(FoundSnapshot { snapshot, bytes });
        }
        let file = self.root.naming.role(listed.version, "snapshot");
        let found =
            self.mirrors.get(&file, LIMITS.snapshot.or_signed_length(listed.content.length), |bytes| {
                let snapshot = self.check_snapshot(&bytes, listed, vouchers)?;
                Ok(FoundSnapshot { snapshot, bytes })
            });
        Ok(found.map_err(|problem| self.root.explain(problem))?)
    }

    fn check_snapshot(
        &self,
        bytes: &[u8],
        listed: &MetaFile,
        vouchers: Option<&Outcome>,
    ) -> Checked<Verified<Snapshot>> {
        let snapshot =
            self.root.verify_snapshot(Snapshot::parse_listed(bytes, listed, LIMITS.json_depth)?)?;
        // The counter-signature covers only a version number here, and a thief can sign two such snapshots.
        if !listed.content.is_pinned()
            && let Some((auditors, outcome)) = self.options.auditors.as_ref().zip(vouchers)
            && !auditors.quorum().has_attested(snapshot.envelope.digest(), &outcome.vouchers())
        {
            return Err(Cause::HashMismatch.because("this is not the snapshot that the auditors saw"));
        }
        snapshot.header.check_expiry("snapshot", self.now)?;
        Ok(snapshot)
    }
}
