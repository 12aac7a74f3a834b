//! Which release the built-in client takes, and what it says when that is not the repository's.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use tuf_auditor_core::client::{self, Vouched};
use tuf_auditor_core::{
    fault::{Cause, Checked, Fault, Unverifiable},
    quorum::{Choice, Question},
    tuf::{KeySet, Root, Timestamp, Verified},
};

use super::{Auditors, Hearing};
use crate::fetch::Network;

/// How long the client waits for the audit of a newer release, once an older one has a quorum.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Patience {
    Brief,
    /// Wait for all of the auditors' `wait`. This is for a second attempt, as the files of the older release may be
    /// gone, for example in a repository without consistent snapshots.
    Full,
}

/// Chooses the release during one refresh, by asking the auditors.
pub(crate) struct Chooser<'a> {
    pub auditors: &'a Auditors,
    pub network: &'a Network,
    pub patience: Patience,
    /// Set if more patience could have led to another release.
    pub was_hasty: AtomicBool,
}

impl client::ReleaseChooser for Chooser<'_> {
    fn keys(&self) -> KeySet {
        self.auditors.quorum().keys()
    }

    async fn choose(
        &self,
        root: &Verified<Root>,
        of_the_repository: impl Future<Output = Checked<Vec<Timestamp>>>,
        admit: impl Fn(&[u8]) -> Checked<Timestamp>,
    ) -> Result<Vouched, Fault> {
        let quorum = &self.auditors.quorum();
        let question = Question {
            quorum,
            recency: self.auditors.recency,
            root: Some(root),
            auditors: &quorum.keys(),
            needs_the_threshold: true,
        };
        let mut hearing = Hearing::new(self.auditors, self.network, question)?;
        if self.patience == Patience::Full {
            hearing.be_patient();
        }
        let offered = hearing.run_with_offers(of_the_repository, |bytes: &[u8]| admit(bytes).ok()).await;
        let is_silent = offered.is_none();
        let offered = offered.unwrap_or_else(|| Err(Cause::Unreachable.because("it answers too slowly")));
        let of_the_repository = offered.and_then(|timestamps| {
            let newest = timestamps.iter().max_by_key(|timestamp| timestamp.version());
            let place = newest.and_then(|timestamp| hearing.tally.place_of(timestamp.digest()));
            place.ok_or_else(|| Cause::Unreachable.because("no mirror has a timestamp"))
        });
        let Some(choice) = hearing.tally.choice() else {
            return Err(explain_the_failure(&hearing, root, of_the_repository).into());
        };
        self.was_hasty.store(is_silent || hearing.tally.has_an_undecided_successor(&choice), Relaxed);
        explain_the_choice(&hearing, &choice, of_the_repository);
        Ok(Vouched { timestamp: hearing.tally.countersigned(choice.place), snapshot: choice.snapshot })
    }
}

fn explain_the_choice(hearing: &Hearing, choice: &Choice, of_the_repository: Checked<usize>) {
    let version = hearing.tally.timestamp(choice.place).version();
    let of_the_choice = hearing.outcome(choice.place);
    if of_the_choice.has_a_refusal() {
        tracing::warn!(
            "an auditor refuses timestamp version {version}, but has shown no proof, and {of_the_choice}"
        );
    }
    let taken = format!("taking timestamp version {version}, the newest that the auditors have signed");
    let place = match of_the_repository {
        Ok(place) if place == choice.place => return,
        Ok(place) => place,
        Err(problem) => return tracing::warn!("{taken}, since the repository's cannot be used: {problem}"),
    };
    let served = hearing.tally.timestamp(place).version();
    let outcome = hearing.outcome(place);
    if served < version || outcome.has_quorum() {
        tracing::warn!("{taken}; the repository serves version {served}, which is older");
    } else if outcome.only_awaits_its_audit() {
        // On a busy repository the auditors are usually a little behind, so this is not a warning.
        tracing::info!("{taken}; they have not yet audited the repository's version {served}");
    } else {
        tracing::warn!("{taken}; the repository's version {served} is not trusted, as {outcome}");
    }
}

/// Explains why no release can be taken. The error is about the repository's release if it offered one, and else about
/// the first that an auditor offered.
fn explain_the_failure(hearing: &Hearing, root: &Root, of_the_repository: Checked<usize>) -> Unverifiable {
    let not_trusted = |place: usize| {
        let timestamp = hearing.tally.countersigned(place);
        let outcome = hearing.outcome(place);
        match root.timestamp.check(&timestamp.envelope, "timestamp") {
            Err(problem) if outcome.has_quorum() => problem.at("timestamp.json"),
            _ => Cause::BadSignature
                .because(format!("timestamp version {} is not trusted, as {outcome}", timestamp.version())),
        }
    };
    match of_the_repository {
        Ok(place) => not_trusted(place),
        Err(problem) if hearing.tally.is_empty() => problem,
        Err(problem) => problem.with_advice(format!("an auditor's {}", not_trusted(0))),
    }
}
