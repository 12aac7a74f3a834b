//! The real [`Serving`] as a value that is cheap to copy and compare. Each of its steps is worked out once.

use std::{
    fmt,
    hash::{DefaultHasher, Hash, Hasher},
    sync::{Arc, LazyLock, RwLock},
};

use jiff::Timestamp;
use tuf_auditor_core::{
    digest::Digest,
    quorum::Quorum,
    serving::{Event, Serving, Setup},
};

use super::{
    documents::Root,
    signing::{Cache, OTHER_AUDITOR, cached, fingerprint, real_root},
    worlds::NodePlan,
};

/// The clock stands still. Time passes by making all that has happened `LONG_AGO`.
pub const NOW: Timestamp = Timestamp::constant(2_000_000_000, 0);
pub const LONG_AGO: Timestamp = Timestamp::constant(1_000_000_000, 0);

pub static QUORUM: LazyLock<Quorum> =
    LazyLock::new(|| Quorum::new(&[("url", fingerprint(OTHER_AUDITOR))], 1));

#[derive(Clone)]
pub struct Machine {
    pub serving: Arc<Serving>,
    identity: Digest,
}

impl Machine {
    /// From its stored form, as after a restart.
    fn of(stored: &str) -> Self {
        Self { serving: serde_json::from_str(stored).unwrap(), identity: Digest::of(stored) }
    }

    pub fn new() -> Self {
        Self::of(&serde_json::to_string(&Serving::default()).unwrap())
    }

    /// `key` differs for any two events that do.
    pub fn step<'a>(
        &mut self,
        root: Root,
        plan: NodePlan,
        key: impl Hash,
        event: impl FnOnce() -> Event<'a>,
    ) {
        static CACHE: Cache<(Digest, Root, NodePlan, u64), Machine> = LazyLock::new(RwLock::default);
        let mut hasher = DefaultHasher::new();
        key.hash(&mut hasher);
        let make = || {
            let mut serving = (*self.serving).clone();
            serving.step(
                event(),
                &Setup {
                    root: &real_root(root),
                    deep: plan.deep,
                    keeps_targets: false,
                    quorum: plan.quorum(),
                },
                NOW,
            );
            Self::of(&serde_json::to_string(&serving).unwrap())
        };
        *self = cached(&CACHE, (self.identity, root, plan, hasher.finish()), make);
    }

    pub fn later(&self) -> Self {
        static CACHE: Cache<Digest, Machine> = LazyLock::new(RwLock::default);
        let stored = || serde_json::to_string(&self.serving).unwrap();
        cached(&CACHE, self.identity, || Self::of(&stored().replace(&NOW.to_string(), &LONG_AGO.to_string())))
    }
}

impl PartialEq for Machine {
    fn eq(&self, other: &Self) -> bool {
        self.identity == other.identity
    }
}

impl Hash for Machine {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        self.identity.hash(hasher);
    }
}

impl fmt::Debug for Machine {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serving.fmt(formatter)
    }
}
