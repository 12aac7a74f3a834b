//! The states and steps that the model checker explores. A step is a poll, up to any of its writes, a pause, or a root from the operator.

use std::{
    cell::RefCell,
    collections::BTreeSet,
    sync::{Arc, Mutex},
};

use tuf_auditor_core::round::{PollOptions, Round};

use super::{
    World,
    after_the_round::serve_clients,
    choices::Choices,
    documents::{Keys, Names},
    exceptions::Exception,
    for_clients::{clients_are_safe, clients_get_the_current_release},
    memory::{Event, Store, Stored},
    network::{Forgery, Hostile, Network, Served, Wire},
    properties::{Breach, Observer, Property, Setting},
    repository::Repository,
    thief::Forgeries,
};

/// "A few polls" in properties 4 and 6.
const POLLS_TO_RECOVER: usize = 2;

#[derive(Clone, Debug, PartialEq, Hash)]
pub struct State {
    stored: Stored,
    forged: BTreeSet<Forgery>,
    observer: Observer,
    /// The places of the releases that honest peers have signed last.
    peers_releases: Vec<u8>,
}

impl State {
    fn followed_by(&self, stored: Stored, wire: &Wire, observer: Observer) -> Self {
        Self { stored, forged: wire.forged.clone(), observer, peers_releases: self.peers_releases.clone() }
    }
}

#[derive(Clone, PartialEq)]
pub struct Step {
    pub kind: StepKind,
    pub served: Vec<Served>,
    pub last_event: Option<Event>,
    next: Arc<State>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum StepKind {
    Poll,
    Pause,
    GivenRoot(u8),
}

/// One honest history, and one set of stolen keys.
pub struct Model {
    world: Arc<World>,
    pub repository: Repository,
    pub stolen: Keys,
    forgeries: Forgeries,
    /// The exceptions that have excused a breach.
    pub needed: Mutex<BTreeSet<Exception>>,
}

impl Model {
    pub fn new(world: Arc<World>, repository: Repository, stolen: Keys) -> Self {
        let forgeries = Forgeries::all(&repository, stolen, world.forged_shapes);
        Self { world, repository, stolen, forgeries, needed: Mutex::default() }
    }

    fn setting(&self) -> Setting<'_> {
        Setting { repository: &self.repository, stolen: self.stolen }
    }

    /// Gives `after_write` the state after each write, and says whether the poll ended with a signature.
    fn poll(
        &self,
        state: &State,
        setting: &Setting,
        hostile: Option<Hostile>,
        mut after_write: impl FnMut(State, Option<Event>, &Wire),
    ) -> bool {
        let repository = setting.repository;
        let mut observer = state.observer.clone();
        let wire = RefCell::new(Wire { forged: state.forged.clone(), ..Wire::default() });
        let choices = hostile.as_ref().map(|hostile| hostile.choices);
        let mut has_passed = false;
        let mut last_stored = None;
        let mut written = |stored: &Stored, event: Option<Event>| {
            observer.breach = None;
            if let Some(event) = event {
                observer.observe(event, repository.root(stored.root_version()), setting);
            }
            if let Some(Event::Passed(pass)) = event {
                let root = repository.root(stored.root_version());
                if choices.is_some() && setting.is_below_a_peer(&pass, root, &state.peers_releases) {
                    observer.breach = Some(Breach { property: Property::PeersReleaseIsAFloor, excuse: None });
                }
                if pass.is_signed && Some(root.version) < stored.given_root {
                    observer.breach = Some(Breach { property: Property::GivenRootIsAFloor, excuse: None });
                }
            }
            if let Some(node) = &stored.node
                && !clients_are_safe(node, stored.root_version(), repository, &mut observer.last_update)
            {
                observer.breach = Some(Breach { property: Property::ClientsAreSafe, excuse: None });
            }
            has_passed |= matches!(event, Some(Event::Passed(_)));
            last_stored = Some(stored.clone()).filter(|_| choices.is_some());
            if choices.is_some_and(Choices::is_repeating) {
                return;
            }
            let wire = wire.borrow();
            let stored = stored.clone();
            let observer = observer.clone();
            after_write(state.followed_by(stored, &wire, observer), event, &wire);
        };
        let mut store = Store::open(state.stored.clone(), repository, self.world.policy, &wire, &mut written);
        let network = Network { repository, hostile, wire: &wire };
        let poll = Round::run(&network, &mut store, PollOptions::default()).unwrap();
        serve_clients(&mut store, &network, &poll);
        let stored = last_stored.as_ref().unwrap_or(&state.stored);
        let wire = wire.borrow();
        let has_ignored_the_given_root = stored.given_root == Some(stored.root_version() + 1);
        let property = if has_ignored_the_given_root {
            Some(Property::GivenRootIsAFloor)
        } else {
            (!has_passed && self.has_missed_a_fall(&observer, stored, &wire))
                .then_some(Property::ProvedFallsAreReported)
        };
        if let Some(property) = property.filter(|_| choices.is_some()) {
            observer.breach = Some(Breach { property, excuse: None });
            after_write(state.followed_by(stored.clone(), &wire, observer), None, &wire);
        }
        poll.current_is_signed
    }

    /// After a poll in which nothing has passed.
    fn has_missed_a_fall(&self, observer: &Observer, stored: &Stored, wire: &Wire) -> bool {
        let root = self.repository.root(stored.root_version());
        let is_missed = |served: &Served| match *served {
            Served::ByMirror(timestamp) => {
                let snapshot = match timestamp.snapshot {
                    Names::ByHash(snapshot) => Some(snapshot),
                    _ => wire.snapshot_served_for(timestamp),
                };
                observer.is_a_proved_fall(timestamp, snapshot, root, &self.repository)
                    && !stored.has_refused(timestamp)
            }
            _ => false,
        };
        !wire.has_withheld && wire.served.iter().any(is_missed)
    }

    /// An honest repository that is not signed is for property 4 to judge.
    fn breach_of_property_6(&self, state: &State) -> Option<Breach> {
        let repository = &self.repository;
        let setting = self.setting();
        state.stored.node.as_ref()?;
        if !setting.is_due_a_signature()
            || repository.last_release().role_file.targets_key != repository.last_root().targets_key
        {
            return None;
        }
        let mut state = state.clone();
        let mut is_signed = false;
        for _ in 0..POLLS_TO_RECOVER {
            is_signed = self.poll(&state.clone(), &setting, None, |next, _, _| state = next);
            if is_signed && clients_get_the_current_release(state.stored.node.as_ref()?, repository) {
                return None;
            }
        }
        is_signed.then_some(Breach { property: Property::ClientsGetTheCurrentRelease, excuse: None })
    }

    /// Restarts the auditor, and polls a network that behaves. Gives the state that this ends in, if unsigned.
    fn unsigned_after_a_few_polls(&self, state: &State, setting: &Setting) -> Option<State> {
        let mut state = State { stored: state.stored.reloaded(), ..state.clone() };
        for _ in 0..POLLS_TO_RECOVER {
            if self.poll(&state.clone(), setting, None, |next, _, _| state = next) {
                return None;
            }
        }
        Some(state)
    }

    fn breach_of_property_4(&self, state: &State) -> Option<Breach> {
        let repository = &self.repository;
        let setting = self.setting();
        if !setting.is_due_a_signature() {
            return None;
        }
        let stuck = self.unsigned_after_a_few_polls(state, &setting)?;
        let mut excuse = stuck.observer.excuse_for_no_signature(repository);
        if excuse.is_none()
            && let Some(for_one) = stuck.observer.excuse_for_one_timestamp()
        {
            let refreshed = Setting { repository: &repository.refreshed(), ..setting };
            excuse = match self.unsigned_after_a_few_polls(&stuck, &refreshed) {
                None => Some(for_one),
                Some(stuck) => stuck.observer.excuse_for_no_signature(refreshed.repository),
            };
        }
        Some(Breach { property: Property::HonestIsSigned, excuse })
    }

    fn holds(&self, property: Property, state: &State) -> bool {
        let breach = match property {
            Property::HonestIsSigned => self.breach_of_property_4(state),
            Property::ClientsGetTheCurrentRelease => self.breach_of_property_6(state),
            _ => state.observer.breach.filter(|breach| breach.property == property),
        };
        let Some(Breach { excuse, .. }) = breach else { return true };
        if self.repository.only_replaces_all_online_keys() {
            return false;
        }
        self.needed.lock().unwrap().extend(excuse);
        excuse.is_some()
    }
}

impl stateright::Model for Model {
    type State = State;
    type Action = Step;

    fn init_states(&self) -> Vec<State> {
        let roots = &self.repository.roots;
        let given = if self.world.late_roots { &roots[..] } else { &roots[..1] };
        let mut states = Vec::new();
        Choices::for_all(|choices| {
            let root = given[choices.number(given.len())];
            let place = |_| choices.number(self.repository.releases.len()) as u8;
            states.push(State {
                stored: Stored::new(root, self.world.node),
                forged: BTreeSet::new(),
                observer: Observer::default(),
                peers_releases: (0..self.world.honest_peers).map(place).collect(),
            });
        });
        states
    }

    fn actions(&self, state: &State, steps: &mut Vec<Step>) {
        Choices::for_all(|choices| {
            let hostile = Hostile {
                choices,
                world: &self.world,
                forgeries: &self.forgeries,
                peers_releases: &state.peers_releases,
            };
            self.poll(state, &self.setting(), Some(hostile), |next, last_event, wire| {
                steps.push(Step {
                    kind: StepKind::Poll,
                    served: wire.served.clone(),
                    last_event,
                    next: Arc::new(next),
                });
            });
        });
        if self.world.given_roots {
            let present = state.stored.given_root.unwrap_or(0).max(state.stored.root_version());
            for version in present + 1..=self.repository.last_root().version {
                let mut next = state.clone();
                next.stored.given_root = Some(version);
                let kind = StepKind::GivenRoot(version);
                steps.push(Step { kind, served: Vec::new(), last_event: None, next: Arc::new(next) });
            }
        }
        let mut later = state.clone();
        if let Some(node) = &mut later.stored.node {
            node.machine = node.machine.later();
            let is_safe = clients_are_safe(
                node,
                state.stored.root_version(),
                &self.repository,
                &mut later.observer.last_update,
            );
            later.observer.breach =
                (!is_safe).then_some(Breach { property: Property::ClientsAreSafe, excuse: None });
            steps.push(Step {
                kind: StepKind::Pause,
                served: Vec::new(),
                last_event: None,
                next: Arc::new(later),
            });
        }
    }

    fn next_state(&self, _: &State, step: Step) -> Option<State> {
        Some(Arc::unwrap_or_clone(step.next))
    }

    fn properties(&self) -> Vec<stateright::Property<Self>> {
        use stateright::Property as Checked;
        vec![
            Checked::always("property 1", |model: &Self, state| {
                model.holds(Property::NoRollbackUnderOneRoot, state)
            }),
            Checked::always("property 2", |model: &Self, state| {
                model.holds(Property::UnstolenKeysBoundTheThief, state)
            }),
            Checked::always("property 3", |model: &Self, state| {
                model.holds(Property::NoHarmWithoutKeys, state)
            }),
            Checked::always("property 4", |model: &Self, state| model.holds(Property::HonestIsSigned, state)),
            Checked::always("property 5", |model: &Self, state| model.holds(Property::ClientsAreSafe, state)),
            Checked::always("property 6", |model: &Self, state| {
                model.holds(Property::ClientsGetTheCurrentRelease, state)
            }),
            Checked::always("property 7", |model: &Self, state| {
                model.holds(Property::ProvedFallsAreReported, state)
            }),
            Checked::always("property 8", |model: &Self, state| {
                model.holds(Property::PeersReleaseIsAFloor, state)
            }),
            Checked::always("property 9", |model: &Self, state| {
                model.holds(Property::GivenRootIsAFloor, state)
            }),
        ]
    }
}
