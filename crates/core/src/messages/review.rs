//! Turns lasting states into messages: one when a state begins to matter, and for a failure one when it ends.

use std::{collections::BTreeSet, time::Duration};

use jiff::{SignedDuration, Timestamp};
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::{EventKind, Message};
use crate::{
    fault::Quoted,
    names::named_enum,
    time::{rough_duration, whole_seconds},
};

const EARLIEST_NOTICE: SignedDuration = SignedDuration::from_hours(14 * 24);

named_enum! {
    Trouble { NoSignature = "no_signature", ClientsBehind = "clients_behind", WatchUnknown = "watch_unknown" }
}

pub struct Failing {
    pub trouble: Trouble,
    pub since: Timestamp,
    pub why: String,
}

pub struct Expiring {
    pub role: String,
    pub expires: Timestamp,
    /// When the auditor first saw this expiry date. Metadata does not say when it was issued, so its lifetime is
    /// counted from this time.
    pub first_seen: Timestamp,
}

impl Expiring {
    fn is_near(&self, now: Timestamp) -> bool {
        let lifetime = self.expires.duration_since(self.first_seen);
        lifetime.is_positive() && self.expires.duration_since(now) < (lifetime / 10).min(EARLIEST_NOTICE)
    }
}

/// The failures and near expiries about which a message has been sent, and which still hold.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Told {
    failing: BTreeSet<Trouble>,
    expiring: BTreeSet<(String, Timestamp)>,
}

impl Told {
    pub fn is_failing(&self, trouble: Trouble) -> bool {
        self.failing.contains(&trouble)
    }

    /// Returns a message for each failure that has now lasted for `patience`, and for each reported failure that has
    /// ended.
    pub fn review_failures(
        &mut self,
        failures: &[Failing],
        patience: Duration,
        now: Timestamp,
    ) -> Vec<Message> {
        let has_lasted =
            |it: &&Failing| now > it.since && now.duration_since(it.since).unsigned_abs() >= patience;
        let lasting = Vec::from_iter(failures.iter().filter(has_lasted));
        let before = std::mem::replace(&mut self.failing, lasting.iter().map(|it| it.trouble).collect());
        let begun = lasting.into_iter().filter(|it| !before.contains(&it.trouble));
        let ended = before.difference(&self.failing);
        ended.copied().map(recovered).chain(begun.map(|it| failing(it, now))).collect()
    }

    pub fn review_expiries(&mut self, roles: &[Expiring], now: Timestamp) -> Vec<Message> {
        let near = Vec::from_iter(roles.iter().filter(|role| role.is_near(now)));
        let name = |it: &Expiring| (it.role.clone(), it.expires);
        let before = std::mem::replace(&mut self.expiring, near.iter().copied().map(name).collect());
        near.into_iter().filter(|it| !before.contains(&name(it))).map(|it| expiring(it, now)).collect()
    }
}

fn failing(Failing { trouble, since, why }: &Failing, now: Timestamp) -> Message {
    let what = match trouble {
        Trouble::NoSignature => "the current timestamp has not been signed",
        Trouble::ClientsBehind => "clients have been unable to get the signed timestamp",
        Trouble::WatchUnknown => "a watched target could not be resolved",
    };
    Message {
        event: EventKind::Failing,
        headline: format!("{what} for {}", rough_duration(now.duration_since(*since))),
        lines: vec![why.clone()],
        details: json!({"trouble": trouble, "since": whole_seconds(*since), "reason": why}),
    }
}

fn recovered(trouble: Trouble) -> Message {
    let headline = match trouble {
        Trouble::NoSignature => "the current timestamp is signed again",
        Trouble::ClientsBehind => "clients get signed timestamps again",
        Trouble::WatchUnknown => "every watched target is resolved again",
    };
    let details = json!({"trouble": trouble});
    Message { event: EventKind::Recovered, headline: headline.into(), lines: Vec::new(), details }
}

fn expiring(Expiring { role, expires, .. }: &Expiring, now: Timestamp) -> Message {
    let headline = match expires.duration_since(now) {
        left if left.is_positive() => format!("a role expires in {}", rough_duration(left)),
        _ => "a role has expired".into(),
    };
    Message {
        event: EventKind::Expiring,
        headline,
        lines: vec![format!(
            "Role {} is valid until {expires}. The repository must sign it again.",
            Quoted(role)
        )],
        details: json!({"role": role, "expires": expires}),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(minute: i64) -> Timestamp {
        Timestamp::from_second(60 * minute).unwrap()
    }

    #[test]
    fn a_failure_is_told_once_if_it_lasts_and_so_is_its_end() {
        let mut told = Told::default();
        let mut events = Vec::new();
        for minute in 0..100 {
            let since =
                [5..12, 20..60].into_iter().find(|outage| outage.contains(&minute)).map(|it| at(it.start));
            let failures = Vec::from_iter(since.map(|since| Failing {
                trouble: Trouble::NoSignature,
                since,
                why: String::new(),
            }));
            let messages = told.review_failures(&failures, Duration::from_secs(600), at(minute));
            events.extend(messages.iter().map(|message| (minute, message.event)));
        }
        assert_eq!(events, [(30, EventKind::Failing), (60, EventKind::Recovered)]);
    }

    #[test]
    fn each_expiry_is_told_once_in_the_last_tenth_of_its_lifetime() {
        let mut told = Told::default();
        let mut minutes = Vec::new();
        for minute in 0..400 {
            let renewed = if minute < 150 { 0 } else { 150 };
            let roles = [
                Expiring { role: "timestamp".into(), expires: at(renewed + 100), first_seen: at(renewed) },
                Expiring { role: "expired when first seen".into(), expires: at(-1), first_seen: at(0) },
            ];
            minutes.extend(told.review_expiries(&roles, at(minute)).iter().map(|_| minute));
        }
        assert_eq!(minutes, [91, 241]);
    }
}
