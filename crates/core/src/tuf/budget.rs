//! Bounds the work that one delegator's patterns can cause, in steps and not by a clock.

use crate::fault::{Cause, Checked};

/// The steps with which a budget starts. A step is about one comparison of a pattern's character with a path's.
const FIRST_STEPS: u64 = 200_000_000;
/// Each path that is matched adds this many steps to the budget, and `STEPS_PER_BYTE` for each of its bytes. So
/// ordinary patterns never use the budget up, however many paths there are.
const STEPS_PER_PATH: u64 = 20_000;
const STEPS_PER_BYTE: u64 = 200;

pub struct Budget(u64);

impl Default for Budget {
    fn default() -> Self {
        Self(FIRST_STEPS)
    }
}

impl Budget {
    pub(super) fn allow_for(&mut self, path: &str) {
        self.0 = self.0.saturating_add(STEPS_PER_PATH + STEPS_PER_BYTE * path.len() as u64);
    }

    pub(super) fn spend(&mut self, steps: usize) -> Checked<()> {
        let left = self.0.checked_sub(steps as u64);
        self.0 = left.ok_or_else(|| Cause::TooLarge.because("its patterns take too long to match"))?;
        Ok(())
    }
}
