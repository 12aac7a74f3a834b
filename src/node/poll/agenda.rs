//! Decides which polls also do the work that is too costly for every poll: reading the root and the snapshot again, and
//! asking for missing role files.

use std::time::{Duration, Instant};

use tuf_auditor_core::round::PollOptions;

const HOUR: Duration = Duration::from_secs(3600);

pub(super) struct Agenda {
    interval: Duration,
    rereads_are_due: Instant,
    missing_roles_are_due: Instant,
    /// The time between requests for missing role files. It doubles, up to an hour, while a file stays missing.
    wait_for_missing_roles: Duration,
}

impl Agenda {
    /// All work is due at the first poll, or a node that restarts often would never do it.
    pub fn new(interval: Duration, now: Instant) -> Self {
        Self { interval, rereads_are_due: now, missing_roles_are_due: now, wait_for_missing_roles: interval }
    }

    pub fn options_at(&mut self, now: Instant, a_role_is_missing: bool) -> PollOptions {
        let mut options = PollOptions { serve_clients: true, ..PollOptions::default() };
        if now >= self.rereads_are_due {
            options.read_the_root_again = true;
            options.read_the_snapshot_in_full = true;
            self.rereads_are_due = now + HOUR;
        }
        if !a_role_is_missing {
            self.missing_roles_are_due = now;
            self.wait_for_missing_roles = self.interval;
        } else if now >= self.missing_roles_are_due {
            options.ask_for_missing_roles = true;
            self.wait_for_missing_roles = self.wait_for_missing_roles.saturating_mul(2).min(HOUR);
            self.missing_roles_are_due = now + self.wait_for_missing_roles;
        }
        options
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_root_is_read_hourly_and_missing_roles_ever_more_rarely() {
        let start = Instant::now();
        let minute = Duration::from_secs(60);
        let mut agenda = Agenda::new(minute, start);
        let polls =
            Vec::from_iter((0..190).map(|count| agenda.options_at(start + minute * count, count != 185)));
        let minutes = |is_due: fn(&PollOptions) -> bool| {
            Vec::from_iter((0..190).filter(|&count| is_due(&polls[count])))
        };
        assert_eq!(minutes(|it| it.read_the_root_again), [0, 60, 120, 180]);
        assert_eq!(minutes(|it| it.ask_for_missing_roles), [0, 2, 6, 14, 30, 62, 122, 182, 186, 188]);
    }
}
