//! Walks back through `N.timestamp.json`.

use super::Mirrors;
use crate::{
    fault::{Cause, Checked},
    limits::Limits,
    tuf::{FileName, KeySet, Root, Timestamp, Verified},
};

const MISSES_IN_A_ROW: u32 = 16;

/// Gives the authentic timestamps of `versions`. Each is a miss unless the caller calls [`Self::count_as_found`].
pub struct OldTimestamps<'a, V> {
    mirrors: &'a Mirrors,
    root: &'a Verified<Root>,
    auditors: KeySet,
    limits: &'a Limits,
    versions: V,
    misses: u32,
}

impl Mirrors {
    pub fn old_timestamps<'a, V>(
        &'a self,
        versions: V,
        root: &'a Verified<Root>,
        auditors: KeySet,
        limits: &'a Limits,
    ) -> OldTimestamps<'a, V> {
        OldTimestamps { mirrors: self, root, auditors, limits, versions, misses: 0 }
    }
}

impl<V: Iterator<Item = u64>> OldTimestamps<'_, V> {
    /// None at the end of the versions, or after too many misses. An outage is an error.
    pub fn fetch_next(&mut self) -> Checked<Option<Verified<Timestamp>>> {
        while self.misses < MISSES_IN_A_ROW
            && let Some(version) = self.versions.next()
        {
            self.misses += 1;
            let found = self.mirrors.get(&FileName::old_timestamp(version), self.limits.timestamp, |bytes| {
                let timestamp = Timestamp::parse(&bytes, self.limits.json_depth)?;
                let authentic = self.root.verify_timestamp(timestamp, &self.auditors).ok();
                // An honest mirror keeps what revoked keys signed, so that is no fault of the mirror's.
                authentic
                    .filter(|it| it.version() == version)
                    .ok_or_else(|| Cause::MissingFile.because("a miss"))
            });
            match found {
                Err(problem) if problem.cause != Cause::Unreachable => {}
                found => return found.map(Some),
            }
        }
        Ok(None)
    }

    pub fn count_as_found(&mut self) {
        self.misses = 0;
    }
}
