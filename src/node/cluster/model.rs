//! Every interleaving of two nodes' leases, claims, commits, crashes and lost answers, with one loss of commits.
//!
//! The moves are those of the real plan. The statements of `store::postgres::history` are written out again here,
//! one step for each transaction, and the fault tests hold the real ones to the same rules.
//!
//! It has two nodes, three commits, leases that end at any moment, crashes, lost answers and one loss of commits. In
//! its 252,816 states the log never falls, it holds every served signature unless the database went back, and a loss
//! that a node has noticed ends all signing. It uses the real plan of who leads, but restates the SQL.
//!
//! The fault test in `tests/interop/test_cluster_faults.py` runs the real thing: three nodes and a PostgreSQL server.
//! In each round the leader and the others are shown different releases, and then one of six faults strikes: SIGKILL,
//! SIGSTOP past the lease, a crash of the database, a connection cut before or after `COMMIT`, or a network that
//! freezes in a write. The log must stay one chain that never falls and holds every signature that any node served.
//! CI runs 18 rounds. In 1,000 rounds, as 250 with each `FAULT_SEED` from 1 to 4, the nodes made 2,046 signatures and
//! nothing was breached.

use stateright::{Checker, HasDiscoveries, Model, Property};

use super::plan::moves_of;
use crate::store::{Leadership, NodeId, Offer, Roll};

const NODES: [usize; 2] = [0, 1];
const VERSIONS: [u8; 2] = [1, 2];
const MOST_COMMITS: usize = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Commit {
    Signature { version: u8, node: usize },
    Acknowledgement,
}

/// The commits in order. The model compares whole histories where the real code compares the random marks of commits.
type History = Vec<Commit>;

fn signatures(history: &[Commit]) -> impl Iterator<Item = &Commit> {
    history.iter().filter(|commit| **commit != Commit::Acknowledgement)
}

fn versions(history: &[Commit]) -> impl Iterator<Item = u8> {
    history.iter().filter_map(|commit| match commit {
        Commit::Signature { version, .. } => Some(*version),
        Commit::Acknowledgement => None,
    })
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
struct Database {
    history: History,
    /// The node that set the present stamp and so may write, if any did.
    stamp: Option<usize>,
    leader: usize,
    is_barred: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
struct Node {
    /// The history that the node has last read or written, whose signatures it serves. It also stands for the node's
    /// witness file, so it outlasts a crash.
    shown: History,
    has_a_claim: bool,
    /// A version that the judge has passed against the head that the node had then, and that is not committed yet.
    passed: Option<u8>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
struct State {
    database: Database,
    nodes: [Node; 2],
    /// How many commits were ever made, including those that the database has lost.
    commits: usize,
    has_gone_back: bool,
    has_signed_on_a_known_loss: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Step {
    /// The node makes the moves that the plan gives it. No clock is trusted, so any lease may have run out at any time.
    MakeMoves {
        node: usize,
        has_a_lease: [bool; 2],
    },
    Claim(usize),
    CatchUp(usize),
    Judge(usize, u8),
    Commit {
        node: usize,
        is_answered: bool,
    },
    Crash(usize),
    Acknowledge,
    /// The database loses its last commits. The fields are how many commits are left, and which node led at that point.
    GoBack(usize, usize),
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Flaw {
    IgnoresTheStamp,
    IgnoresTheMark,
    ComparesOnlyCounts,
    DoesNotBar,
}

struct Cluster(Option<Flaw>);

impl Cluster {
    fn has(&self, flaw: Flaw) -> bool {
        self.0 == Some(flaw)
    }

    fn holds_the_stamp(&self, state: &State, node: usize) -> bool {
        state.database.stamp == Some(node) || self.has(Flaw::IgnoresTheStamp)
    }

    fn catch_up(&self, state: &mut State, node: usize) {
        let holds_the_stamp = self.holds_the_stamp(state, node);
        let database = &mut state.database;
        let node = &mut state.nodes[node];
        let is_continued = match self.has(Flaw::ComparesOnlyCounts) {
            true => database.history.len() >= node.shown.len(),
            false => database.history.starts_with(&node.shown),
        };
        if is_continued {
            node.shown = database.history.clone();
        } else if !self.has(Flaw::DoesNotBar) {
            database.is_barred = true;
            database.stamp = None;
        }
        node.has_a_claim &= is_continued && holds_the_stamp && !database.is_barred;
    }

    fn commit(&self, state: &mut State, node: usize, is_answered: bool) -> Option<()> {
        let version = state.nodes[node].passed.take()?;
        let Node { shown, has_a_claim, .. } = state.nodes[node].clone();
        let has_the_mark = shown == state.database.history || self.has(Flaw::IgnoresTheMark);
        let succeeds = has_a_claim && self.holds_the_stamp(state, node) && has_the_mark;
        if succeeds {
            state.has_signed_on_a_known_loss |= !state.database.history.starts_with(&shown);
            state.database.history.push(Commit::Signature { version, node });
        }
        if succeeds && is_answered {
            state.nodes[node].shown = state.database.history.clone();
        } else {
            state.nodes[node].has_a_claim = false;
        }
        Some(())
    }
}

fn make_moves(database: &mut Database, node: usize, has_a_lease: [bool; 2]) -> Option<()> {
    let offer = Offer { repositories: ["a".into()].into(), ..Offer::default() };
    let alive = NODES.into_iter().filter(|&node| has_a_lease[node]);
    let roll = Roll {
        nodes: alive.map(|node| (node as NodeId, offer.clone())).collect(),
        leaderships: vec![Leadership {
            name: "a".into(),
            leader: database.leader as NodeId,
            ..Leadership::default()
        }],
    };
    database.leader = moves_of(node as NodeId, &roll).first()?.to as usize;
    database.stamp = None;
    Some(())
}

impl Model for Cluster {
    type State = State;
    type Action = Step;

    fn init_states(&self) -> Vec<State> {
        vec![State::default()]
    }

    fn actions(&self, state: &State, steps: &mut Vec<Step>) {
        for node in NODES {
            steps.extend([Step::Claim(node), Step::CatchUp(node), Step::Crash(node)]);
            let leases = [[true, true], [true, false], [false, true]];
            steps.extend(leases.map(|has_a_lease| Step::MakeMoves { node, has_a_lease }));
            steps.extend(VERSIONS.map(|version| Step::Judge(node, version)));
            if state.commits < MOST_COMMITS {
                steps.extend([true, false].map(|is_answered| Step::Commit { node, is_answered }));
            }
            if !state.has_gone_back {
                steps.extend((0..state.database.history.len()).map(|left| Step::GoBack(left, node)));
            }
        }
        steps.extend((state.commits < MOST_COMMITS).then_some(Step::Acknowledge));
    }

    fn next_state(&self, before: &State, step: Step) -> Option<State> {
        let mut state = before.clone();
        match step {
            Step::MakeMoves { node, has_a_lease } => make_moves(&mut state.database, node, has_a_lease)?,
            // A node claims the history only while it leads, and only between polls.
            Step::Claim(node) if state.database.leader != node || state.nodes[node].passed.is_some() => {
                return None;
            }
            Step::Claim(node) => {
                state.database.stamp = Some(node);
                state.nodes[node].has_a_claim = true;
                self.catch_up(&mut state, node);
            }
            Step::CatchUp(node) => self.catch_up(&mut state, node),
            Step::Judge(node, _) if !state.nodes[node].has_a_claim => return None,
            Step::Judge(node, version) => {
                let node = &mut state.nodes[node];
                node.passed = Some(version).filter(|_| versions(&node.shown).all(|signed| signed <= version));
            }
            Step::Commit { node, is_answered } => self.commit(&mut state, node, is_answered)?,
            Step::Crash(node) => {
                state.nodes[node].has_a_claim = false;
                state.nodes[node].passed = None;
            }
            Step::Acknowledge => state.database.history.push(Commit::Acknowledgement),
            Step::GoBack(left, node) => {
                state.database.history.truncate(left);
                // Each signature replaces the stamp. So the restored stamp can be the one that the node holds only if
                // the restored history has exactly the signatures that the node has seen.
                let fits = signatures(&state.database.history).eq(signatures(&state.nodes[node].shown));
                state.database.stamp = fits.then_some(node);
                state.database.leader = node;
                state.has_gone_back = true;
            }
        }
        state.commits += usize::from(state.database.history.len() > before.database.history.len());
        if let Step::Claim(node) | Step::CatchUp(node) = step
            && !before.database.history.starts_with(&before.nodes[node].shown)
        {
            let can_sign = |node: &Node| node.has_a_claim && state.database.stamp.is_some();
            state.has_signed_on_a_known_loss |= state.nodes.iter().any(can_sign);
        }
        Some(state)
    }

    fn properties(&self) -> Vec<Property<Self>> {
        vec![
            Property::<Self>::always("the log never falls", |_, state| {
                versions(&state.database.history).is_sorted()
            }),
            Property::<Self>::always("the log holds all that is served", |_, state| {
                state.has_gone_back
                    || state.nodes.iter().all(|node| state.database.history.starts_with(&node.shown))
            }),
            Property::<Self>::always("a known loss ends signing", |_, state| {
                !state.has_signed_on_a_known_loss
            }),
            Property::<Self>::sometimes("both nodes believe that they lead", |_, state| {
                !state.has_gone_back
                    && state.nodes.iter().all(|node| node.has_a_claim && node.passed.is_some())
            }),
            Property::<Self>::sometimes("both nodes have signed", |_, state| {
                let by = |node| state.database.history.contains(&Commit::Signature { version: 1, node });
                !state.has_gone_back && NODES.into_iter().all(by)
            }),
        ]
    }
}

#[test]
fn no_interleaving_forks_the_log() {
    let checker = Cluster(None).checker().spawn_bfs().join();
    println!("{} states", checker.unique_state_count());
    checker.assert_properties();
}

#[test]
fn each_safeguard_is_needed() {
    for (flaw, broken) in [
        (Flaw::IgnoresTheStamp, "the log never falls"),
        (Flaw::IgnoresTheMark, "a known loss ends signing"),
        (Flaw::ComparesOnlyCounts, "a known loss ends signing"),
        (Flaw::DoesNotBar, "a known loss ends signing"),
    ] {
        let checker = Cluster(Some(flaw)).checker().finish_when(HasDiscoveries::AnyOf([broken].into()));
        assert!(checker.spawn_bfs().join().discovery(broken).is_some(), "{flaw:?}");
    }
}
