//! Times and durations as people read and type them.

use std::time::Duration;

use jiff::SignedDuration;

/// The longest duration that a user may give. It keeps arithmetic on instants and dates far from overflow.
pub const LONGEST: Duration = Duration::from_secs(100 * 366 * 86_400);

pub fn rough_duration(duration: SignedDuration) -> String {
    let seconds = duration.as_secs().max(0);
    let units = [(365 * 86_400, "years"), (86_400, "days"), (3600, "hours"), (60, "min")];
    let (size, unit) = units.into_iter().find(|(size, _)| seconds >= 2 * size).unwrap_or((1, "s"));
    format!("{} {unit}", (seconds + size / 2) / size)
}

pub fn parse_duration(text: &str) -> Result<Duration, String> {
    match humantime::parse_duration(text) {
        Ok(duration) if duration <= LONGEST => Ok(duration),
        _ => Err("expected a duration with its unit, such as 200ms, 30s or 14d, of at most 100 years".into()),
    }
}

pub fn parse_positive_duration(text: &str) -> Result<Duration, String> {
    parse_duration(text).and_then(|duration| {
        if duration.is_zero() { Err("must be more than zero".into()) } else { Ok(duration) }
    })
}

/// Drops the fraction of a second, which neither TUF's dates nor the auditor's own have.
pub fn whole_seconds(time: jiff::Timestamp) -> jiff::Timestamp {
    jiff::Timestamp::from_second(time.as_second()).unwrap_or(time)
}
