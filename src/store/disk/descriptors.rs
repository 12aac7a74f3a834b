//! Waits out a lack of file descriptors, which would otherwise stop a commit halfway, and signing until a restart.

use std::time::{Duration, Instant};

use anyhow::Result;
use rustix::io::Errno;

const LONGEST_WAIT: Duration = Duration::from_secs(60);

/// Runs `step`, and runs it again for up to a minute while it fails for lack of a file descriptor. So `step` must be
/// safe to repeat.
pub(super) fn with_a_descriptor(step: impl Fn() -> Result<()>) -> Result<()> {
    let lacks_one = |error: &anyhow::Error| {
        matches!(error.downcast_ref().and_then(Errno::from_io_error), Some(Errno::MFILE | Errno::NFILE))
    };
    let started = Instant::now();
    let mut has_said_so = false;
    loop {
        match step() {
            Err(error) if lacks_one(&error) && started.elapsed() < LONGEST_WAIT => {
                if !std::mem::replace(&mut has_said_so, true) {
                    tracing::warn!("{error:#}; waiting for a free one; raise the limit on open files");
                }
                std::thread::sleep(Duration::from_millis(100));
            }
            outcome => return outcome,
        }
    }
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;

    use anyhow::Context;

    use super::*;

    #[test]
    fn only_a_lack_of_descriptors_is_waited_out() {
        let fail_once = |errno: Errno| {
            let has_failed = Cell::new(false);
            with_a_descriptor(|| {
                if has_failed.replace(true) {
                    Ok(())
                } else {
                    Err(std::io::Error::from(errno)).context("seal")
                }
            })
        };
        assert!(fail_once(Errno::MFILE).is_ok());
        assert!(fail_once(Errno::IO).is_err());
    }
}
