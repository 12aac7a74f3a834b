//! How many requests a second a server takes. No I/O: it learns that from the answers.
//!
//! A server that answers 429 or 503 is taken to have a rate limit. If a mirror is up, the auditor turns to that.
//! Otherwise it slows down to what the server takes, and keeps trying a higher rate. The poll goes on for as long as
//! files arrive. It ends when none has arrived for `timeout`, or for a share of that if fewer than 150 have arrived
//! so far. Raise `timeout` for a limit whose period is longer.
//!
//! A `Retry-After` of up to 5 s is waited out, and after ten files one of up to two minutes. A longer one ends the
//! poll, and is obeyed for up to an hour.

use std::time::{Duration, Instant};

/// The rate is set again after this long, if there were enough answers to go by, or sooner after many refusals.
const SHORTEST_WINDOW: Duration = Duration::from_millis(250);
const FEWEST_ANSWERS: u32 = 16;
const FEWEST_ANSWERS_WITHOUT_A_REFUSAL: u32 = 4;
const MOST_REFUSALS: u32 = 32;
/// These rates are in requests a second. Once the rate reaches `HIGHEST_RATE`, requests are no longer paced.
const LOWEST_RATE: f64 = 0.5;
const RATE_WHILE_ALL_ARE_REFUSED: f64 = 2.0;
const HIGHEST_RATE: f64 = 50_000.0;
/// The more a server has served, the more is lost by giving up on it. This many files earn it the whole timeout.
const FILES_FOR_FULL_PATIENCE: u32 = 150;
const LEAST_PATIENCE: Duration = Duration::from_secs(2);

/// What has been learned about one server's rate limit. It is reset for each poll.
#[derive(Clone, Copy, Default)]
pub(super) struct RequestRate {
    /// The requests to send each second. None while the server takes all that it gets.
    rate: Option<f64>,
    window: Option<Window>,
    /// The requests that have had no answer yet.
    awaited: u32,
    served: u32,
    last_served_at: Option<Instant>,
}

#[derive(Clone, Copy)]
struct Window {
    began: Instant,
    served: u32,
    refused: u32,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum ServersAnswer {
    /// The server sent the file, or said that it is not there.
    Served,
    /// The server turned the request away because it gets too many.
    Refused,
}

impl RequestRate {
    pub fn note_a_request(&mut self) {
        self.awaited = self.awaited.saturating_add(1);
    }

    /// For a request that has ended in a way that says nothing about the rate.
    pub fn note_a_failure(&mut self) {
        self.awaited = self.awaited.saturating_sub(1);
    }

    pub fn note(&mut self, answer: ServersAnswer, now: Instant) {
        self.awaited = self.awaited.saturating_sub(1);
        let window = self.window.get_or_insert(Window { began: now, served: 0, refused: 0 });
        match answer {
            ServersAnswer::Served => {
                window.served += 1;
                self.served = self.served.saturating_add(1);
                self.last_served_at = Some(now);
            }
            ServersAnswer::Refused => window.refused += 1,
        }
        let window = *window;
        let fewest = if window.refused == 0 { FEWEST_ANSWERS_WITHOUT_A_REFUSAL } else { FEWEST_ANSWERS };
        let is_full = now - window.began >= SHORTEST_WINDOW && window.served + window.refused >= fewest;
        if is_full || window.refused >= MOST_REFUSALS {
            self.rate = self.rate_after(window, now);
            self.window = None;
        }
    }

    fn rate_after(&self, Window { began, served, refused }: Window, now: Instant) -> Option<f64> {
        let taken = f64::from(served) / (now - began).max(SHORTEST_WINDOW).as_secs_f64();
        let gently_lower = self.rate.unwrap_or(0.0) / 4.0;
        let rate = if served == 0 {
            gently_lower.max(RATE_WHILE_ALL_ARE_REFUSED)
        } else if refused >= served {
            (0.9 * taken).max(gently_lower).max(LOWEST_RATE)
        } else if refused > 0 {
            // A flaky server refuses a few requests at any rate, so slowing down for those would never end. Speed up
            // gently instead.
            self.rate? * 1.1
        } else {
            self.rate? * 1.5
        };
        (rate < HIGHEST_RATE).then_some(rate)
    }

    /// The time to leave between two requests. None if there is no limit.
    pub fn gap(&self) -> Option<Duration> {
        self.rate.map(|rate| Duration::from_secs_f64(1.0 / rate))
    }

    pub fn served(&self) -> u32 {
        self.served
    }

    /// Answers come in any order, so a refusal may overtake files that the server has sent before it.
    pub fn served_or_awaited(&self) -> u32 {
        self.served.saturating_add(self.awaited)
    }

    /// Whether the server has served a file recently enough to be taken for busy, and not for dead.
    pub fn is_alive(&self, now: Instant, timeout: Duration) -> bool {
        let earned = timeout / FILES_FOR_FULL_PATIENCE * self.served.min(FILES_FOR_FULL_PATIENCE);
        self.last_served_at
            .is_some_and(|time| now - time < LEAST_PATIENCE.saturating_add(earned).min(timeout))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Sends for a simulated minute, at most 2,000 a second. Gives how many were served and refused in its last half.
    fn simulate(mut takes: impl FnMut(f64) -> bool) -> (u32, u32) {
        let mut pace = RequestRate::default();
        let start = Instant::now();
        let mut elapsed = Duration::ZERO;
        let mut served = 0;
        let mut refused = 0;
        while elapsed.as_secs() < 60 {
            let is_taken = takes(elapsed.as_secs_f64());
            pace.note(if is_taken { ServersAnswer::Served } else { ServersAnswer::Refused }, start + elapsed);
            if elapsed.as_secs() >= 30 {
                *(if is_taken { &mut served } else { &mut refused }) += 1;
            }
            elapsed += pace.gap().unwrap_or_default().max(Duration::from_micros(500));
        }
        (served, refused)
    }

    fn bucket(rate: f64, burst: f64) -> impl FnMut(f64) -> bool {
        let mut tokens = burst;
        let mut last = 0.0;
        move |now| {
            tokens = (tokens + (now - last) * rate).min(burst);
            last = now;
            let is_taken = tokens >= 1.0;
            tokens -= f64::from(u8::from(is_taken));
            is_taken
        }
    }

    #[test]
    fn the_rate_settles_near_the_limit() {
        for (rate, burst) in [(200.0, 400.0), (200.0, 1.0), (10.0, 5.0), (2.0, 2.0)] {
            let (served, refused) = simulate(bucket(rate, burst));
            assert!(f64::from(served) > 0.5 * 30.0 * rate && refused < served, "{rate}: {served}, {refused}");
        }
    }

    #[test]
    fn the_rate_recovers_and_ignores_failures_that_it_does_not_cause() {
        let mut limited = bucket(10.0, 5.0);
        let mut dice = fastrand::Rng::with_seed(1);
        assert_eq!(simulate(|now| now > 10.0 || limited(now)), (60_000, 0));
        assert!(simulate(|_| dice.f64() > 0.3).0 > 40_000);
    }
}
