//! What every step of an update shares: the limits on what it reads, and the error for a version that has fallen.

use crate::{
    fault::{Cause, Unverifiable},
    limits::Limits,
};

pub(super) const LIMITS: Limits = Limits::DEFAULT;

pub(super) fn rollback(what: &str) -> Unverifiable {
    Cause::Stale.because(format!("refused a rollback: {what}"))
}
