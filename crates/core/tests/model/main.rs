//! Checks nine properties of the real judge, round and serving, over every short history of a small world.
//!
//! An honest repository publishes, a thief forges, the network hides, replays and reorders, and the auditor polls
//! and crashes. `properties.rs` and `for_clients.rs` have the properties, `exceptions.rs` what excuses a breach, and
//! `worlds.rs` the bounds. `quorum.rs` checks three more, of the real tally by which a client chooses its release.
//!
//! | Run | Releases | New roots | Forgeries | Histories and thieves | States |
//! |---|---|---|---|---|---|
//! | `cargo test` | 1 to 3 | 1, or up to 3 for thresholds | 1 | 3,922 | 523,443 |
//! | Deep | 1 to 4 | Up to 2, or 3 for thresholds | 1 or 2 | 24,792 | 8,378,596 |
//!
//! Releases are plain, or have a sorted or a prefix tree, and a thief's may have a
//! wrong shape. The trees themselves are held against a plain map in seeded tests. Polls are unbounded, there are two
//! roles, and no world has every bound at its highest. The client follows the specification's workflow and keeps
//! nothing. Its worlds add one role file, a targets key, one other auditor as the quorum, and auditors' keys in root.
//! The watch for swaps, odd copies and the second read of role files are outside the model, and have tests of their
//! own.

mod after_the_round;
mod choices;
mod client;
mod documents;
mod exceptions;
mod for_clients;
mod machine;
mod memory;
mod model;
mod network;
mod node;
mod properties;
mod quorum;
mod repository;
mod signing;
mod thief;
mod worlds;

use std::{collections::BTreeSet, fmt::Write, sync::Arc};

use documents::Keys;
use exceptions::Exception;
use model::{Model, State, Step, StepKind};
use rayon::prelude::*;
use repository::Repository;
use stateright::{Checker, HasDiscoveries, Model as _, Path};
use worlds::World;

#[derive(Default)]
struct Tally {
    scenarios: usize,
    /// Those in which no exception may be used.
    without_exceptions: usize,
    states: usize,
    needed: BTreeSet<Exception>,
}

impl Tally {
    fn plus(mut self, other: Self) -> Self {
        self.needed.extend(other.needed);
        Self {
            scenarios: self.scenarios + other.scenarios,
            without_exceptions: self.without_exceptions + other.without_exceptions,
            states: self.states + other.states,
            needed: self.needed,
        }
    }
}

fn check(worlds: Vec<World>) {
    let mut total = Tally::default();
    for world in worlds.into_iter().map(Arc::new) {
        let tally =
            check_world(&world).unwrap_or_else(|story| panic!("in the world \"{}\", {story}", world.name));
        println!("{}: {} scenarios, {} states", world.name, tally.scenarios, tally.states);
        total = total.plus(tally);
    }
    println!(
        "in all: {} scenarios ({} allow no exception), {} states",
        total.scenarios, total.without_exceptions, total.states
    );
    assert!(total.without_exceptions > 0, "no scenario replaces all online keys in one root");
    assert_eq!(total.needed, BTreeSet::from(Exception::ALL), "an exception that excuses nothing must go");
}

/// Fails with the story of a counter-example.
fn check_world(world: &Arc<World>) -> Result<Tally, String> {
    let mut scenarios = Vec::new();
    for repository in Repository::all(&world.plan) {
        for stolen in repository.all_keys().among(world.stealable).subsets() {
            // The worlds without a thief cover the empty set.
            if stolen != Keys::NONE || world.stealable == Keys::NONE {
                scenarios.push((repository.clone(), stolen));
            }
        }
    }
    let explore = |(repository, stolen)| {
        let model = Model::new(world.clone(), repository, stolen);
        let checker = model.checker().finish_when(HasDiscoveries::AnyFailures).spawn_bfs().join();
        if let Some((property, path)) =
            checker.discoveries().into_iter().min_by_key(|(property, _)| *property)
        {
            return Err(format!("{property} does not hold:\n{}", story(checker.model(), path)));
        }
        let needed = checker.model().needed.lock().unwrap().clone();
        let without_exceptions = checker.model().repository.only_replaces_all_online_keys().into();
        Ok(Tally { scenarios: 1, without_exceptions, states: checker.unique_state_count(), needed })
    };
    scenarios.into_par_iter().map(explore).try_reduce(Tally::default, |left, right| Ok(left.plus(right)))
}

fn story(model: &Model, path: Path<State, Step>) -> String {
    let mut text = format!("stolen: {:?}\n", model.stolen);
    for root in &model.repository.roots {
        _ = writeln!(text, "{root:?}");
    }
    for release in &model.repository.releases {
        _ = writeln!(text, "under root {}: {:?}, {:?}", release.root, release.content, release.timestamp);
    }
    for step in path.into_actions() {
        _ = match step.kind {
            StepKind::Poll => writeln!(text, "a poll is served:"),
            StepKind::Pause => writeln!(text, "time passes"),
            StepKind::GivenRoot(version) => writeln!(text, "the operator hands in root {version}"),
        };
        for served in step.served {
            _ = writeln!(text, "    {served:?}");
        }
        if let Some(event) = step.last_event {
            _ = writeln!(text, "  and ends at {event:?}");
        }
    }
    text
}

#[test]
fn the_properties_hold_over_every_short_history() {
    check(worlds::quick());
}

#[test]
#[ignore = "takes many minutes; CONTRIBUTING.md has the command"]
fn the_properties_hold_over_longer_histories() {
    check(worlds::deep());
}
