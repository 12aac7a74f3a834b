//! The bounds of the check. One world with everything in it would never finish, so each stretches some bounds.

use tuf_auditor_core::{audit::Policy, quorum::Quorum};

use super::{
    documents::{Keys, Shape},
    machine::QUORUM,
    repository::{
        KeyChange::{self, *},
        Plan,
    },
};

#[derive(Clone)]
pub struct World {
    pub name: &'static str,
    pub plan: Plan,
    pub mirrors: usize,
    /// Each may show any timestamp.
    pub peers: usize,
    /// Each has signed some honest release, and says so unless the network cuts it off.
    pub honest_peers: usize,
    /// Whether the operator may hand in a later root at any time.
    pub given_roots: bool,
    /// How many files `N.timestamp.json` a hostile network serves in one poll.
    pub old_timestamps: usize,
    /// Whether the auditor may be given any root, and not just the first.
    pub late_roots: bool,
    pub policy: Policy,
    /// The thief has any of these keys.
    pub stealable: Keys,
    pub forged_shapes: &'static [Shape],
    /// How many different forgeries the auditor is shown. Each can be shown any number of times.
    pub forgeries: usize,
    /// None where only the judge is checked.
    pub node: Option<NodePlan>,
}

/// The settings that decide what a node's clients get.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct NodePlan {
    pub deep: bool,
    /// Some if it is behind one other auditor.
    pub quorum: Option<Replays>,
}

/// The age of that auditor's earlier answers, which the network can replay.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Replays {
    Recent,
    Old,
}

impl NodePlan {
    pub fn quorum(self) -> Option<&'static Quorum> {
        self.quorum.map(|_| &*QUORUM)
    }
}

const ALL_KEYS: Keys = Keys(u16::MAX);
const PLAIN: &[Shape] = &[Shape::Plain];
const TREE: &[Shape] = &[Shape::TreeAlone];
const PLAIN_OR_TREE: &[Shape] = &[Shape::Plain, Shape::TreeAlone];
const THREE_SHAPES: &[Shape] = &[Shape::Plain, Shape::TreeAndSnapshot, Shape::TreeAlone];
const PREFIX: &[Shape] = &[Shape::PrefixAlone];
const PREFIX_SHAPES: &[Shape] =
    &[Shape::PrefixAndSnapshot, Shape::PrefixAndSnapshotByVersion, Shape::PrefixAlone];
const EACH_KIND: &[Shape] = &[Shape::Plain, Shape::TreeAlone, Shape::PrefixAlone];
const FORGED_PREFIX: &[Shape] = &[Shape::PrefixAndSnapshot, Shape::PrefixAlone];

/// Each change to one role alone, and to both at once.
fn of_either_role(changes: &[KeyChange]) -> Vec<(KeyChange, KeyChange)> {
    changes.iter().flat_map(|&change| [(change, Keep), (Keep, change), (change, change)]).collect()
}

/// One key per role, replaced at once.
fn hard() -> Plan {
    Plan {
        keys: (1, 1),
        first_timestamp_threshold: 1,
        first_root_is_expired: false,
        changes: of_either_role(&[ReplaceAll]),
        rotates_the_targets_key: false,
        auditors_in_root: 0,
        new_roots: 1,
        releases: 3,
        shapes: Shape::PLAIN_OR_SORTED,
        changes_of_shape: 0,
        spare_signatures: false,
    }
}

/// Two timestamp keys, of which one stays.
fn gentle_timestamp() -> Plan {
    Plan { keys: (2, 1), changes: vec![(Retire, Keep)], ..hard() }
}

/// Two snapshot keys, of which one stays.
fn gentle_snapshot() -> Plan {
    Plan { keys: (1, 2), changes: vec![(Keep, Retire)], ..hard() }
}

/// Two keys per role, and either kind of rotation in either role or in both.
fn mixed() -> Plan {
    let mut changes = of_either_role(&[Retire, ReplaceAll]);
    changes.extend([(Retire, ReplaceAll), (ReplaceAll, Retire)]);
    Plan { keys: (2, 2), changes, ..hard() }
}

/// Two timestamp keys that must both sign, replaced in two roots.
fn one_after_the_other() -> Plan {
    Plan {
        keys: (2, 1),
        first_timestamp_threshold: 2,
        changes: vec![(ReplaceOldest, Keep)],
        new_roots: 2,
        ..hard()
    }
}

fn keyless(name: &'static str, plan: Plan) -> World {
    World {
        name,
        plan,
        mirrors: 1,
        peers: 0,
        honest_peers: 0,
        given_roots: false,
        old_timestamps: 1,
        late_roots: false,
        policy: Policy::default(),
        stealable: Keys::NONE,
        forged_shapes: &[],
        forgeries: 0,
        node: None,
    }
}

fn thief(name: &'static str, stealable: Keys, forged_shapes: &'static [Shape], plan: Plan) -> World {
    World { stealable, forged_shapes, forgeries: 1, old_timestamps: 0, ..keyless(name, plan) }
}

const PLAIN_NODE: NodePlan = NodePlan { deep: false, quorum: None };
const DEEP_NODE: NodePlan = NodePlan { deep: true, quorum: None };

fn behind_a_quorum(replays: Replays, node: NodePlan) -> NodePlan {
    NodePlan { quorum: Some(replays), ..node }
}

/// As Sigstore's. A root replaces both online keys, or the targets key.
fn recoveries() -> Plan {
    Plan {
        changes: vec![(ReplaceAll, ReplaceAll)],
        rotates_the_targets_key: true,
        shapes: &[Shape::PlainByVersion],
        ..hard()
    }
}

fn with_clients(name: &'static str, node: NodePlan, plan: Plan) -> World {
    // Without the waiver, an auditor that root lists would sign none of Sigstore's shape.
    let policy = Policy { require_pinned_snapshot: Some(false), ..Policy::default() };
    World { node: Some(node), policy, ..keyless(name, plan) }
}

/// The thief has both online keys, and may plant an `N.timestamp.json` too.
fn with_honest_peers(name: &'static str, honest_peers: usize, shapes: &'static [Shape], plan: Plan) -> World {
    World { honest_peers, old_timestamps: 1, ..thief(name, Keys(0x101), shapes, Plan { shapes, ..plan }) }
}

/// For `cargo test`.
pub fn quick() -> Vec<World> {
    let short = |plan| Plan { releases: 2, ..plan };
    let of = |shapes, plan| Plan { shapes, ..plan };
    let full_history = Policy { require_full_history: true, ..Policy::default() };
    let snapshot_rotation = Plan { changes: vec![(Keep, ReplaceAll)], ..hard() };
    let thresholds =
        Plan { changes: vec![(Require, Keep), (ReplaceNewest, Keep)], new_roots: 3, releases: 1, ..hard() };
    vec![
        keyless("hard rotations", hard()),
        keyless("a gentle timestamp rotation", of(PLAIN_OR_TREE, gentle_timestamp())),
        keyless("a gentle snapshot rotation", of(PLAIN, gentle_snapshot())),
        keyless("both roles at once", short(of(THREE_SHAPES, mixed()))),
        keyless(
            "changes of shape",
            Plan { changes_of_shape: 2, ..of(THREE_SHAPES, snapshot_rotation.clone()) },
        ),
        keyless(
            "stripped signatures",
            Plan { spare_signatures: true, ..short(of(TREE, gentle_timestamp())) },
        ),
        keyless("one key after the other", short(of(TREE, one_after_the_other()))),
        keyless("an expired root", Plan { first_root_is_expired: true, ..short(of(PLAIN_OR_TREE, mixed())) }),
        World { late_roots: true, ..keyless("a late root", short(of(TREE, gentle_timestamp()))) },
        World { mirrors: 2, ..keyless("two mirrors", short(of(PLAIN, hard()))) },
        World { peers: 1, ..keyless("a peer", short(of(PLAIN, gentle_timestamp()))) },
        with_honest_peers("a peer's release", 1, PLAIN, Plan { new_roots: 0, ..short(hard()) }),
        with_honest_peers("two peers' releases", 2, PREFIX, Plan { new_roots: 0, ..short(hard()) }),
        World { honest_peers: 1, ..keyless("a peer, and a rotation", short(of(PLAIN_OR_TREE, hard()))) },
        World {
            given_roots: true,
            ..keyless("the operator's root", Plan { new_roots: 2, ..short(of(PLAIN, recoveries())) })
        },
        World { policy: full_history, ..keyless("a full history", of(PLAIN, hard())) },
        keyless("prefix trees", short(of(PREFIX_SHAPES, hard()))),
        keyless("changes of kind", Plan { changes_of_shape: 1, ..short(of(EACH_KIND, hard())) }),
        thief(
            "a thief, and prefix trees",
            Keys(1),
            FORGED_PREFIX,
            Plan { releases: 1, ..of(EACH_KIND, hard()) },
        ),
        with_clients("clients of a prefix tree", DEEP_NODE, short(of(PREFIX, recoveries()))),
        thief("any thief", ALL_KEYS, THREE_SHAPES, Plan { releases: 1, ..of(PLAIN, hard()) }),
        thief("a timestamp thief, hard", Keys(1), PLAIN_OR_TREE, short(of(PLAIN, hard()))),
        thief("a timestamp thief, gentle", Keys(1), PLAIN, short(of(PLAIN, gentle_snapshot()))),
        thief("a thief of the spare key", Keys(1), TREE, short(of(TREE, gentle_timestamp()))),
        thief(
            "a snapshot thief",
            Keys::OF_SNAPSHOTS,
            &[],
            short(of(&[Shape::PlainByVersion], snapshot_rotation)),
        ),
        thief("thresholds", Keys(0b1111), TREE, of(TREE, thresholds)),
        with_clients("clients of a deep node", DEEP_NODE, short(recoveries())),
        with_clients("clients, and a key that stays", PLAIN_NODE, short(of(PLAIN, gentle_timestamp()))),
        World {
            old_timestamps: 0,
            ..with_clients(
                "clients, and versions used again",
                DEEP_NODE,
                Plan { rotates_the_targets_key: false, ..of(PLAIN, recoveries()) },
            )
        },
        with_clients("clients, and one role's keys", DEEP_NODE, short(of(PLAIN_OR_TREE, hard()))),
        World {
            late_roots: true,
            ..with_clients(
                "clients of a late node",
                PLAIN_NODE,
                Plan { new_roots: 2, releases: 1, ..recoveries() },
            )
        },
        with_clients(
            "clients behind a quorum",
            behind_a_quorum(Replays::Recent, PLAIN_NODE),
            short(recoveries()),
        ),
        with_clients(
            "clients, and old checkpoints",
            behind_a_quorum(Replays::Old, PLAIN_NODE),
            short(recoveries()),
        ),
        with_clients(
            "clients, and two auditors in root",
            PLAIN_NODE,
            Plan { auditors_in_root: 2, ..short(recoveries()) },
        ),
        World {
            node: Some(PLAIN_NODE),
            ..thief(
                "clients, and a thief",
                Keys(0x101),
                &[Shape::PlainByVersion],
                Plan { releases: 1, ..recoveries() },
            )
        },
    ]
}

pub fn deep() -> Vec<World> {
    let short = |plan| Plan { releases: 2, ..plan };
    let of = |shapes, plan| Plan { shapes, ..plan };
    let two_roots = Plan { changes: of_either_role(&[Add, Retire, ReplaceAll]), new_roots: 2, ..hard() };
    let thresholds = Plan {
        changes: vec![(Require, Keep), (Add, Keep), (Retire, Keep), (ReplaceNewest, Keep)],
        new_roots: 3,
        releases: 2,
        ..hard()
    };
    vec![
        with_clients("clients of a deep node", DEEP_NODE, recoveries()),
        with_clients("clients, and two roots", DEEP_NODE, Plan { new_roots: 2, ..short(recoveries()) }),
        with_clients("clients behind a quorum", behind_a_quorum(Replays::Recent, PLAIN_NODE), recoveries()),
        with_clients(
            "clients, and two auditors in root",
            PLAIN_NODE,
            Plan { auditors_in_root: 2, ..recoveries() },
        ),
        with_clients("clients of a prefix tree", DEEP_NODE, of(PREFIX, recoveries())),
        keyless("prefix trees", of(PREFIX_SHAPES, hard())),
        keyless("prefix trees, and a key that stays", of(PREFIX, gentle_timestamp())),
        keyless("changes of kind", Plan { changes_of_shape: 2, ..of(EACH_KIND, hard()) }),
        thief("any thief, and prefix trees", ALL_KEYS, FORGED_PREFIX, short(of(PREFIX, hard()))),
        with_honest_peers("a peer's release, and a rotation", 1, PREFIX, short(hard())),
        World {
            forgeries: 2,
            ..with_honest_peers(
                "a peer's release, and two forgeries",
                1,
                PREFIX,
                Plan { new_roots: 0, ..short(hard()) },
            )
        },
        World {
            given_roots: true,
            ..thief(
                "the operator's root",
                Keys(0x101),
                PLAIN,
                Plan { new_roots: 2, ..short(of(PLAIN, recoveries())) },
            )
        },
        keyless("both roles at once", of(PLAIN, mixed())),
        keyless("two roots", of(PLAIN, two_roots.clone())),
        keyless("a gentle timestamp rotation", gentle_timestamp()),
        keyless("a gentle snapshot rotation", gentle_snapshot()),
        keyless("changes of shape", Plan { changes_of_shape: 2, ..hard() }),
        keyless(
            "gentle changes of shape",
            Plan { changes_of_shape: 2, ..of(THREE_SHAPES, gentle_snapshot()) },
        ),
        World {
            old_timestamps: 3,
            ..keyless("four releases", Plan { releases: 4, ..of(PLAIN_OR_TREE, hard()) })
        },
        keyless("stripped signatures", Plan { spare_signatures: true, ..of(TREE, gentle_timestamp()) }),
        keyless("thresholds", of(TREE, thresholds)),
        World { late_roots: true, ..keyless("a late root", short(of(PLAIN_OR_TREE, two_roots))) },
        World { peers: 1, ..keyless("a peer", of(PLAIN_OR_TREE, gentle_timestamp())) },
        World { mirrors: 2, peers: 1, ..keyless("mirrors and a peer", short(of(PLAIN, gentle_timestamp()))) },
        thief("any thief, hard", ALL_KEYS, THREE_SHAPES, short(of(PLAIN_OR_TREE, hard()))),
        thief(
            "any thief, a change of shape",
            ALL_KEYS,
            PLAIN,
            Plan { new_roots: 0, changes_of_shape: 1, ..of(PLAIN_OR_TREE, hard()) },
        ),
        thief("any thief, gentle timestamp", ALL_KEYS, TREE, short(of(TREE, gentle_timestamp()))),
        thief("any thief, gentle snapshot", ALL_KEYS, PLAIN, short(of(PLAIN, gentle_snapshot()))),
        World {
            forgeries: 2,
            ..thief(
                "two forgeries",
                Keys(1),
                PLAIN_OR_TREE,
                Plan { releases: 1, changes: vec![(Keep, ReplaceAll)], ..of(PLAIN, hard()) },
            )
        },
    ]
}
