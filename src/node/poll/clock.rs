//! The two times that an auditor uses: the one at which it judges expiry, and the one that it puts into its statements.

use anyhow::{Result, ensure};
use jiff::SignedDuration;
use tuf_auditor_core::time::whole_seconds;

use crate::store::Store;

/// How far the clock may step back without an error. Steps this small are ordinary time synchronisation.
const TOLERANCE: SignedDuration = SignedDuration::from_secs(5);

pub struct Clock {
    /// Judge expiry at this time instead of now.
    pub at: Option<jiff::Timestamp>,
    /// The operator has said that the clock was wrong before.
    pub may_step_back: bool,
}

impl Clock {
    pub fn expiry_time(&self) -> jiff::Timestamp {
        self.at.unwrap_or_else(jiff::Timestamp::now)
    }

    /// The time to put into statements, in whole seconds. Fails if the clock has stepped back, since expired metadata
    /// would then look valid again.
    pub fn signing_time(&self, store: &Store) -> Result<jiff::Timestamp> {
        let now = whole_seconds(jiff::Timestamp::now());
        if self.may_step_back {
            return Ok(now);
        }
        let signed = store.head().latest.as_ref().map(|latest| latest.issued_at);
        // `last_ok` is preferred to the time of the last signature. It is normally the later of the two, and after
        // `--accept-clock` it is the time that the operator accepted.
        let Some(floor) = store.status().last_ok.or(signed) else { return Ok(now) };
        ensure!(
            floor.duration_since(now) <= TOLERANCE,
            "the clock has stepped back: it says {now}, and this auditor signed at {floor}, so nothing is signed; \
             correct the clock, or pass --accept-clock once if it was wrong before"
        );
        Ok(now.max(floor))
    }
}
