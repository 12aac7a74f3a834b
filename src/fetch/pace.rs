//! How many requests a second a server takes. No I/O: it learns that from the answers.

use std::time::{Duration, Instant};

/// The rate is set again after this long and this many answers, or sooner after many refusals.
const SHORTEST_WINDOW: Duration = Duration::from_millis(250);
const FEWEST_ANSWERS: u32 = 4;
const MOST_REFUSALS: u32 = 32;
/// In requests a second. Above the highest, there is no limit.
const LOWEST_RATE: f64 = 0.5;
const HIGHEST_RATE: f64 = 50_000.0;
/// The more a server has served, the more is lost by giving up on it.
const FIRST_PATIENCE: Duration = Duration::from_secs(2);
const PATIENCE_PER_FILE: Duration = Duration::from_millis(100);

/// Lasts for one poll.
#[derive(Clone, Copy, Default)]
pub(super) struct Pace {
    /// None while the server takes all that it gets.
    rate: Option<f64>,
    window: Option<Window>,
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
pub(super) enum Answer {
    /// With the file, or with "not there".
    Served,
    /// As too much.
    Refused,
}

impl Pace {
    pub fn note(&mut self, answer: Answer, now: Instant) {
        let window = self.window.get_or_insert(Window { began: now, served: 0, refused: 0 });
        match answer {
            Answer::Served => {
                window.served += 1;
                (self.served, self.last_served_at) = (self.served.saturating_add(1), Some(now));
            }
            Answer::Refused => window.refused += 1,
        }
        let window = *window;
        let is_full =
            now - window.began >= SHORTEST_WINDOW && window.served + window.refused >= FEWEST_ANSWERS;
        if is_full || window.refused >= MOST_REFUSALS {
            self.rate = self.rate_after(window, now);
            self.window = None;
        }
    }

    fn rate_after(&self, Window { began, served, refused }: Window, now: Instant) -> Option<f64> {
        // A flaky server refuses a few at any rate, so slowing down for those would never end.
        let is_too_fast = refused >= 2 && refused * 5 >= served + refused;
        let rate = if is_too_fast {
            let taken = f64::from(served) / (now - began).max(SHORTEST_WINDOW).as_secs_f64();
            (0.9 * taken).max(self.rate.unwrap_or(0.0) / 4.0).max(LOWEST_RATE)
        } else {
            self.rate? * if refused == 0 { 1.25 } else { 1.05 }
        };
        (rate < HIGHEST_RATE).then_some(rate)
    }

    /// Between two requests. None if there is no limit.
    pub fn gap(&self) -> Option<Duration> {
        self.rate.map(|rate| Duration::from_secs_f64(1.0 / rate))
    }

    pub fn served(&self) -> u32 {
        self.served
    }

    /// For how long it is worth waiting for the next file.
    pub fn patience(&self) -> Duration {
        FIRST_PATIENCE + PATIENCE_PER_FILE * self.served
    }

    /// Whether it served a file recently enough to be taken for busy, and not for dead.
    pub fn is_alive(&self, now: Instant, longest_silence: Duration) -> bool {
        self.last_served_at.is_some_and(|time| now - time < self.patience().min(longest_silence))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Sends for a simulated minute, at most 2,000 a second. Gives how many were served and refused in its last half.
    fn simulate(mut takes: impl FnMut(f64) -> bool) -> (u32, u32) {
        let (mut pace, start, mut elapsed) = (Pace::default(), Instant::now(), Duration::ZERO);
        let (mut served, mut refused) = (0, 0);
        while elapsed.as_secs() < 60 {
            let is_taken = takes(elapsed.as_secs_f64());
            pace.note(if is_taken { Answer::Served } else { Answer::Refused }, start + elapsed);
            if elapsed.as_secs() >= 30 {
                *(if is_taken { &mut served } else { &mut refused }) += 1;
            }
            elapsed += pace.gap().unwrap_or_default().max(Duration::from_micros(500));
        }
        (served, refused)
    }

    fn bucket(rate: f64, burst: f64) -> impl FnMut(f64) -> bool {
        let (mut tokens, mut last) = (burst, 0.0);
        move |now| {
            (tokens, last) = ((tokens + (now - last) * rate).min(burst), now);
            let is_taken = tokens >= 1.0;
            tokens -= f64::from(u8::from(is_taken));
            is_taken
        }
    }

    #[test]
    fn the_rate_settles_near_the_limit() {
        for (rate, burst) in [(200.0, 400.0), (200.0, 1.0), (10.0, 5.0), (1.0, 2.0)] {
            let (served, refused) = simulate(bucket(rate, burst));
            assert!(
                f64::from(served) > 0.5 * 30.0 * rate && 2 * refused < served,
                "{rate}: {served}, {refused}"
            );
        }
    }

    #[test]
    fn the_rate_recovers_and_ignores_a_few_failures() {
        let (mut limited, mut dice) = (bucket(10.0, 5.0), fastrand::Rng::with_seed(1));
        assert_eq!(simulate(|now| now > 10.0 || limited(now)), (60_000, 0));
        assert!(simulate(|_| dice.f64() > 0.1).0 > 50_000);
    }
}
