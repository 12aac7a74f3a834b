//! A node's roll call: it renews its lease, takes and gives repositories, and sees what the others have written.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    sync::{Arc, mpsc::SyncSender},
    time::{Duration, Instant},
};

use anyhow::Result;

use super::{LeaseHolder, Roster, plan::moves_of, time_between_renewals};
use crate::{
    node::{Repository, repository::NodeRole},
    store::{Leases, Offer, Roll},
};

/// A roll call that fails within this time may only have met a broken connection, so it is tried once more before it
/// counts as an outage.
const QUICK_FAILURE: Duration = Duration::from_secs(1);
/// Clients' requests for a poll are passed on to the leaders at most this often, since anyone can make one, and passing
/// it on is a write to the database.
const QUESTION_GAP: Duration = Duration::from_millis(500);

pub(super) struct Member {
    leases: Leases,
    roster: Roster,
    /// The roster at the last tick.
    repositories: BTreeMap<String, Arc<Repository>>,
    behind: SyncSender<Vec<Arc<Repository>>>,
    /// Since when the database has answered without a break. None during an outage.
    connected_at: Option<Instant>,
    has_had_an_outage: bool,
    /// The last offer that the database took, and when the lease was renewed.
    renewal: Option<(Offer, Instant)>,
    /// For each repository, how many requests for a poll had been passed on to its leader at the last roll call.
    questions: HashMap<String, i64>,
    asked_at: Option<Instant>,
}

fn by_name(roster: &mut Roster) -> BTreeMap<String, Arc<Repository>> {
    roster.borrow_and_update().iter().map(|it| (it.name().to_owned(), it.clone())).collect()
}

impl LeaseHolder for Member {
    fn tick(&mut self) {
        if self.roster.has_changed().unwrap_or(false) {
            self.repositories = by_name(&mut self.roster);
        }
        let started = Instant::now();
        let outcome = match self.attend() {
            Err(_) if self.connected_at.is_some() && started.elapsed() < QUICK_FAILURE => self.attend(),
            outcome => outcome,
        };
        if let Err(error) = outcome {
            self.sit_out(&format!("{error:#}"));
        }
    }

    fn leave(&self) -> Result<()> {
        self.repositories.values().for_each(|repository| repository.set_role(NodeRole::Standby));
        self.leases.leave()
    }
}

impl Member {
    pub fn new(leases: Leases, mut roster: Roster, behind: SyncSender<Vec<Arc<Repository>>>) -> Self {
        Self {
            leases,
            repositories: by_name(&mut roster),
            roster,
            behind,
            connected_at: Some(Instant::now()),
            has_had_an_outage: false,
            renewal: None,
            questions: HashMap::new(),
            asked_at: None,
        }
    }

    fn sit_out(&mut self, cause: &str) {
        if self.connected_at.take().is_some() {
            tracing::error!(
                "{cause}. Until it is back, nothing is signed, and clients get what was signed last"
            );
        }
        self.has_had_an_outage = true;
        self.renewal = None;
        self.leases.set_outage(Some(cause));
        for repository in self.repositories.values() {
            repository.live().store_error = Some(cause.to_owned());
            repository.set_role(NodeRole::Standby);
        }
    }

    fn attend(&mut self) -> Result<()> {
        self.renew()?;
        // Remove nodes with expired leases only once the database has been back for a whole lease. After an outage
        // every lease has run out, and the other nodes need time to renew theirs.
        if self.connected_at.is_some_and(|since| since.elapsed() >= self.leases.length()) {
            self.leases.remove_the_silent()?;
        }
        let mut roll = self.leases.call_the_roll()?;
        let connected_at = *self.connected_at.get_or_insert_with(|| {
            tracing::info!("the database is back");
            self.leases.set_outage(None);
            Instant::now()
        });
        self.follow(&roll);
        if self.has_had_an_outage && connected_at.elapsed() < self.leases.time_for_witnesses() {
            return Ok(());
        }
        self.take_roles(&mut roll)?;
        self.relay_questions(&roll)
    }

    fn offer(&self) -> Offer {
        let mut offer = Offer::default();
        for (name, repository) in self.repositories.iter().filter(|(_, it)| it.can_be_led()) {
            offer.repositories.insert(name.clone());
            if repository.live().is_ailing() {
                offer.ailing.insert(name.clone());
            }
        }
        offer
    }

    fn renew(&mut self) -> Result<()> {
        let offer = self.offer();
        let now = Instant::now();
        let renewed_at = self.renewal.as_ref().filter(|(made, _)| *made == offer).map(|&(_, time)| time);
        if renewed_at.is_some_and(|time| now - time < time_between_renewals(&self.leases)) {
            return Ok(());
        }
        if renewed_at.is_none() || !self.leases.renew(None)? {
            self.leases.renew(Some(&offer))?;
        }
        self.renewal = Some((offer, now));
        Ok(())
    }

    fn follow(&self, roll: &Roll) {
        let leaderships = HashMap::<_, _>::from_iter(
            roll.leaderships.iter().map(|leadership| (leadership.name.as_str(), leadership)),
        );
        let is_behind = |repository: &&Arc<Repository>| {
            let leadership = leaderships.get(repository.name());
            leadership.is_none_or(|leadership| !repository.store.is_up_to_date_with(leadership))
                || repository.live().store_error.is_some()
                // The poller may already have read the revision that brought an objection to signing. A standby node
                // does not show the poller's errors, so a catch-up must report the objection.
                || repository.store.objection().is_some()
        };
        // If the catch-up thread is still busy, the list is dropped, and the next roll call sends a new one.
        _ = self.behind.try_send(self.repositories.values().filter(is_behind).cloned().collect());
    }

    /// Brings the leaderships of `roll` up to date with this node's moves.
    fn take_roles(&self, roll: &mut Roll) -> Result<()> {
        let node = self.leases.node();
        let mut moves = moves_of(node, roll);
        let mut leaving = BTreeSet::new();
        // A repository is given away only between polls. Until its poll has ended, it is just marked as leaving.
        moves.retain(|it| {
            let Some(repository) = self.repositories.get(it.name).filter(|_| it.from == node) else {
                return true;
            };
            leaving.insert(it.name.to_owned());
            repository.set_role(NodeRole::Leaving);
            repository.live().polling_since.is_none()
        });
        let moved = if moves.is_empty() { BTreeSet::new() } else { self.leases.make_moves(&moves)? };
        let made = moves.iter().filter(|it| moved.contains(it.name));
        let new_leaders = HashMap::<_, _>::from_iter(made.map(|it| (it.name.to_owned(), it.to)));
        for leadership in &mut roll.leaderships {
            leadership.leader = new_leaders.get(&leadership.name).copied().unwrap_or(leadership.leader);
        }
        let own =
            BTreeSet::from_iter(roll.leaderships.iter().filter(|it| it.leader == node).map(|it| &it.name));
        for (name, repository) in &self.repositories {
            repository.set_role(match own.contains(name) && repository.can_be_led() {
                false => NodeRole::Standby,
                true if leaving.contains(name) => NodeRole::Leaving,
                true => NodeRole::Leader,
            });
        }
        Ok(())
    }

    fn relay_questions(&mut self, roll: &Roll) -> Result<()> {
        let mut asked = Vec::new();
        for leadership in &roll.leaderships {
            let Some(repository) = self.repositories.get(&leadership.name) else { continue };
            let before = self.questions.insert(leadership.name.clone(), leadership.questions);
            if leadership.leader != self.leases.node() {
                asked.extend(repository.has_a_question().then_some(leadership.name.as_str()));
            } else if before.is_some_and(|before| before != leadership.questions) {
                repository.ask_for_poll();
            }
        }
        if !asked.is_empty() && self.asked_at.is_none_or(|time| time.elapsed() >= QUESTION_GAP) {
            self.asked_at = Some(Instant::now());
            for name in self.leases.pass_on_questions(&asked)? {
                self.repositories
                    .get(&name)
                    .into_iter()
                    .for_each(|repository| repository.forget_the_question());
            }
        }
        Ok(())
    }
}
