//! The states and steps that the model checker explores. A step is a poll, up to any of its writes.

use std::{
    cell::RefCell,
    collections::BTreeSet,
    sync::{Arc, Mutex},
};

use tuf_auditor_core::round::{PollOptions, Round};

use super::{
    World,
    choices::Choices,
    documents::Keys,
    exceptions::Exception,
    memory::{Event, Store, Stored},
    network::{Forgery, Hostile, Network, Served, Wire},
    properties::{Breach, Observer, Property, Setting},
    repository::Repository,
    thief::Forgeries,
};

/// "A few polls" in property 4.
const POLLS_TO_RECOVER: usize = 2;

#[derive(Clone, Debug, PartialEq, Hash)]
pub struct State {
    stored: Stored,
    forged: BTreeSet<Forgery>,
    observer: Observer,
}

#[derive(Clone, PartialEq)]
pub struct Step {
    pub served: Vec<Served>,
    pub last_event: Option<Event>,
    next: Arc<State>,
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
        let (repository, mut observer) = (setting.repository, state.observer.clone());
        let wire = RefCell::new(Wire { forged: state.forged.clone(), ..Wire::default() });
        let choices = hostile.as_ref().map(|hostile| hostile.choices);
        let mut written = |stored: &Stored, event: Option<Event>| {
            observer.breach = None;
            if let Some(event) = event {
                observer.observe(event, repository.root(stored.root_version()), setting);
            }
            if choices.is_some_and(Choices::is_repeating) {
                return;
            }
            let (wire, stored, observer) = (wire.borrow(), stored.clone(), observer.clone());
            after_write(State { stored, forged: wire.forged.clone(), observer }, event, &wire);
        };
        let mut store = Store::open(state.stored.clone(), repository, self.world.policy, &wire, &mut written);
        let network = Network { repository, hostile, wire: &wire };
        Round::run(&network, &mut store, PollOptions::default()).unwrap().current_is_signed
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
        let (repository, setting) = (&self.repository, self.setting());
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
        let start = |&root| State {
            stored: Stored::new(root),
            forged: BTreeSet::new(),
            observer: Observer::default(),
        };
        given.iter().map(start).collect()
    }

    fn actions(&self, state: &State, steps: &mut Vec<Step>) {
        Choices::for_all(|choices| {
            let hostile = Hostile { choices, world: &self.world, forgeries: &self.forgeries };
            self.poll(state, &self.setting(), Some(hostile), |next, last_event, wire| {
                steps.push(Step { served: wire.served.clone(), last_event, next: Arc::new(next) });
            });
        });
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
        ]
    }
}
