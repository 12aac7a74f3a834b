//! Reads `N.timestamp.json`.

use super::Mirrors;
use crate::{
    audit::{Authentic, Trust},
    fault::{Cause, Checked},
    limits::Limits,
    tuf::{FileName, Timestamp},
};

impl Mirrors {
    /// None if no mirror has an authentic timestamp of this version. An outage is an error.
    pub fn old_timestamp(&self, version: u64, trust: Trust, limits: &Limits) -> Checked<Option<Authentic>> {
        let found = self.get(&FileName::old_timestamp(version), limits.timestamp, |bytes| {
            let timestamp = Timestamp::parse(&bytes, limits.json_depth)?;
            match trust.root.verify_timestamp(timestamp, trust.auditors) {
                Ok(authentic) if authentic.version() == version => Ok(authentic),
                // An honest mirror keeps what revoked keys signed, so that is no fault of the mirror's.
                _ => Err(Cause::MissingFile.because("a miss")),
            }
        });
        match found {
            Err(problem) if problem.cause != Cause::Unreachable => Ok(None),
            found => found.map(Some),
        }
    }
}
