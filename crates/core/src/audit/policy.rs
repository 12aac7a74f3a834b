//! What an operator asks of a repository, and how far the audit goes.

use std::time::Duration;

use super::Passed;
use crate::{
    fault::{Cause, Checked},
    tuf::Timestamp,
};

#[derive(Clone, Copy, Debug, PartialEq, serde::Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum LeafMode {
    /// Download every Merkle file and check its path
    Files,
    /// Take the leaves from the snapshot, the delta or the listing
    Listing,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Policy {
    pub leaves: LeafMode,
    pub require_full_history: bool,
    pub max_catch_up: usize,
    pub catch_up_time: Duration,
    pub max_version_jump: Option<u64>,
    pub max_lifetime: Option<Duration>,
    /// Whether a timestamp must give the hashes of its snapshot. With None, it must only if root lists this auditor's
    /// key.
    pub require_pinned_snapshot: Option<bool>,
}

impl Default for Policy {
    fn default() -> Self {
        Self {
            leaves: LeafMode::Files,
            require_full_history: false,
            max_catch_up: 1000,
            catch_up_time: Duration::from_secs(60),
            max_version_jump: None,
            max_lifetime: None,
            require_pinned_snapshot: None,
        }
    }
}

impl Policy {
    pub fn check_jump(&self, what: impl FnOnce() -> String, previous: u64, found: u64) -> Checked<()> {
        match self.max_version_jump.filter(|&most| found.saturating_sub(previous) > most) {
            Some(most) => Err(Cause::Policy.because(format!(
                "{} jumps from version {previous} to {found}, more than max_version_jump ({most}) allows",
                what()
            ))),
            None => Ok(()),
        }
    }

    /// `gap` is the number of versions since the last passed one that were never audited.
    pub fn check_timestamp(
        &self,
        timestamp: &Timestamp,
        passed: Option<&Passed>,
        gap: u64,
        now: jiff::Timestamp,
    ) -> Checked<()> {
        let version = timestamp.version();
        let expires = timestamp.header.expires;
        let lifetime = Duration::try_from(expires.duration_since(now)).unwrap_or_default();
        if let Some(most) = self.max_lifetime.filter(|&most| lifetime > most) {
            let most = humantime::format_duration(most);
            return Err(Cause::Policy.because(format!(
                "timestamp version {version} expires at {expires}, beyond max_lifetime ({most})"
            )));
        }
        let Some(passed) = passed else { return Ok(()) };
        self.check_jump(|| "the timestamp".into(), passed.version, version)?;
        if let Some((floor, snapshot)) = passed.snapshot_floor.zip(timestamp.snapshot()) {
            self.check_jump(|| "the snapshot".into(), floor.version, snapshot.version)?;
        }
        if self.require_full_history && gap > 0 {
            return Err(Cause::HistoryGap.because(format!(
                "{gap} of the timestamp versions between {} and {version} could not be audited, \
                 and require_full_history is set (each poll audits at most max_catch_up of them)",
                passed.version
            )));
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_lifetime_may_equal_the_limit() {
        let text = r#"{"signatures": [], "signed": {"_type": "timestamp", "spec_version": "1.0", "version": 1,
            "expires": "1970-01-01T00:01:00Z", "meta": {"snapshot.json": {"version": 1}}}}"#;
        let timestamp = Timestamp::parse(text.as_bytes(), 8).unwrap();
        let allows = |seconds| {
            let policy = Policy { max_lifetime: Some(Duration::from_secs(seconds)), ..Policy::default() };
            policy.check_timestamp(&timestamp, None, 0, jiff::Timestamp::UNIX_EPOCH).is_ok()
        };
        assert_eq!([59, 60].map(allows), [false, true]);
    }
}
