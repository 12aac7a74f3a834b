//! The repositories of a running node, which a reload adds, changes and removes.
//!
//! A repository whose settings have changed is stopped and opened again as at a start, on the same store. Clients keep
//! getting its release meanwhile.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::{Context, Result};
use parking_lot::Mutex;
use tokio::sync::watch;
use tuf_auditor_core::digest::Digest;

use super::{
    routes::{App, Refusals},
    tasks::Tasks,
};
use crate::{
    descriptors::room_for_clients,
    node::{self, Auditor, Lineup, Opened, Repository, Roster, Settings},
    store::{Histories, OtherTerms},
};

const TIME_BETWEEN_LOOKS: Duration = Duration::from_millis(10);
const TIME_BETWEEN_NOTICES: Duration = Duration::from_secs(10);

/// Gives the repositories that are configured now.
pub type ReadAgain = Box<dyn Fn() -> Result<Lineup> + Send>;

pub(super) struct Audits {
    pub histories: Histories,
    app: Arc<App>,
    roster: watch::Sender<Vec<Arc<Repository>>>,
    /// The setting `max_connections`.
    wanted_clients: usize,
    /// How many clients may be connected: `wanted_clients`, or fewer if the open histories leave too few file
    /// descriptors.
    most_clients: watch::Sender<usize>,
    /// Held during a reload.
    state: Mutex<AuditsState>,
}

struct AuditsState {
    read_again: ReadAgain,
    lineup: Lineup,
    running: BTreeMap<String, Running>,
    refused: Refusals,
    /// The tasks of removed repositories that may still be running. A history must have only one set of tasks at a
    /// time, so these must end before their repository is opened again.
    removed: Vec<Tasks>,
}

struct Running {
    tasks: Tasks,
    /// The digests of the key, CA and root files. Those are read only when the repository is opened, so a reload must
    /// notice if they have changed.
    files: Vec<Option<Digest>>,
}

fn files_of(settings: &Settings) -> Vec<Option<Digest>> {
    let files = settings.key.iter().chain(&settings.ca_file).chain(&settings.root);
    files.map(|file| std::fs::read(file).ok().map(Digest::of)).collect()
}

impl Running {
    fn has(&self, settings: &Settings) -> bool {
        let own = &self.tasks.repository.settings;
        // `new_history` and `accept_clock` matter only at a start, so a change to them is no reason to open it again.
        let same =
            Settings { new_history: own.new_history, accept_clock: own.accept_clock, ..settings.clone() };
        same == *own && self.files == files_of(settings) && !self.tasks.repository.has_stopped_following()
    }
}

impl AuditsState {
    /// The repositories among `names` that have no tasks, or whose tasks are `ready`. Repositories of the map are
    /// returned only once all of them among `names` are ready.
    fn that_are(&self, names: &BTreeSet<String>, ready: fn(&Tasks) -> bool) -> Vec<String> {
        let all = self.running.values().map(|running| &running.tasks).chain(&self.removed);
        let busy =
            BTreeSet::from_iter(all.filter(|tasks| !ready(tasks)).map(|tasks| tasks.repository.name()));
        let map_is_busy = names.iter().any(|name| busy.contains(&**name) && self.lineup.is_mapped(name));
        let is_busy = |name: &str| busy.contains(name) || (map_is_busy && self.lineup.is_mapped(name));
        names.iter().filter(|name| !is_busy(name)).cloned().collect()
    }
}

impl Audits {
    pub fn start(
        histories: Histories,
        (lineup, opened): (Lineup, Opened),
        read_again: ReadAgain,
        app: Arc<App>,
        wanted_clients: usize,
    ) -> Result<Self> {
        opened.refused.iter().for_each(|(_, reason)| tracing::error!("{reason:#}"));
        let refused =
            opened.refused.iter().map(|(name, reason)| (name.clone(), reason.is::<OtherTerms>())).collect();
        let state = Mutex::new(AuditsState {
            read_again,
            lineup,
            running: BTreeMap::new(),
            refused,
            removed: Vec::new(),
        });
        let audits = Self {
            histories,
            app,
            roster: watch::Sender::default(),
            wanted_clients,
            most_clients: watch::Sender::default(),
            state,
        };
        audits.run(&mut audits.state.lock(), opened.auditors)?;
        audits.share_the_descriptors();
        Ok(audits)
    }

    pub fn roster(&self) -> Roster {
        self.roster.subscribe()
    }

    pub fn most_clients(&self) -> watch::Receiver<usize> {
        self.most_clients.subscribe()
    }

    fn share_the_descriptors(&self) {
        self.most_clients.send_replace(room_for_clients(self.wanted_clients, self.histories.open_on_disk()));
    }

    /// Reads the config again and applies it. Returns a summary of what has changed, and logs the outcome.
    pub fn reload(&self) -> Result<String> {
        let outcome = self.take_the_config(&mut self.state.lock());
        self.share_the_descriptors();
        match &outcome {
            Ok(summary) => tracing::info!("{summary}"),
            Err(error) => tracing::error!("{error:#}"),
        }
        outcome
    }

    fn take_the_config(&self, state: &mut AuditsState) -> Result<String> {
        let (lineup, to_open) =
            self.plan(state).context("the config is not reloaded, and nothing has changed")?;
        let before = std::mem::replace(&mut state.lineup, lineup);
        let (changed, added): (Vec<_>, Vec<_>) =
            to_open.iter().cloned().partition(|it| before.settings_of(it).is_some());
        let names_before = before.repositories.iter().map(|settings| settings.name.clone());
        let removed = Vec::from_iter(names_before.filter(|name| state.lineup.settings_of(name).is_none()));
        state.refused.retain(|name, _| !removed.contains(name));
        for running in removed.iter().filter_map(|name| state.running.remove(name)) {
            running.tasks.repository.stop_following();
            running.tasks.repository.stop_polling();
            state.removed.push(running.tasks);
        }
        changed
            .iter()
            .filter_map(|name| state.running.get(name))
            .for_each(|running| running.tasks.repository.stop_following());
        self.show(state);
        self.open_each_when_it_is_free(state, to_open)?;

        let lists = [("added", added), ("changed", changed), ("removed", removed)];
        let lists = lists.iter().filter(|(_, names)| !names.is_empty());
        let what =
            Vec::from_iter(lists.map(|(verb, names)| format!("{verb} {}", names.join(", ")))).join("; ");
        Ok(format!("the config is reloaded: {}", if what.is_empty() { "nothing has changed" } else { &what }))
    }

    /// Gives the new repositories, and the names of those that must be opened. It changes nothing.
    fn plan(&self, state: &AuditsState) -> Result<(Lineup, BTreeSet<String>)> {
        let lineup = (state.read_again)()?;
        lineup.refuse_shared_keys()?;
        let is_as_it_runs =
            |settings: &Settings| state.running.get(&settings.name).is_some_and(|it| it.has(settings));
        // The repositories of a map read each other's histories, so they are opened together.
        let is_tied =
            |settings: &Settings| lineup.is_mapped(&settings.name) || state.lineup.is_mapped(&settings.name);
        let has_a_new_map = lineup.map != state.lineup.map
            || lineup.repositories.iter().any(|it| is_tied(it) && !is_as_it_runs(it));
        let mut to_open = BTreeSet::new();
        for settings in
            lineup.repositories.iter().filter(|it| !is_as_it_runs(it) || (has_a_new_map && is_tied(it)))
        {
            // A repository that this node already refuses under the same settings does not fail the reload of the
            // others.
            let was_refused = state.refused.contains_key(&settings.name)
                && state.lineup.settings_of(&settings.name) == Some(settings);
            match node::check_beside(&self.histories, settings) {
                Ok(()) => _ = to_open.insert(settings.name.clone()),
                Err(error) if was_refused => tracing::error!("{error:#}"),
                Err(error) => return Err(error),
            }
        }
        Ok((lineup, to_open))
    }

    /// Opens each `waiting` repository as soon as its old tasks have ended. A repository that is in a long poll holds
    /// up only the others of its map.
    fn open_each_when_it_is_free(
        &self,
        state: &mut AuditsState,
        mut waiting: BTreeSet<String>,
    ) -> Result<()> {
        let mut errors = Vec::new();
        let mut noticed_at = Instant::now();
        while !waiting.is_empty() {
            state.removed.retain(|tasks| !tasks.have_ended());
            for name in state.that_are(&waiting, Tasks::only_poll) {
                state
                    .running
                    .get(&name)
                    .into_iter()
                    .for_each(|running| running.tasks.repository.stop_polling());
            }
            let free = state.that_are(&waiting, Tasks::have_ended);
            waiting.retain(|name| !free.contains(name));
            if noticed_at.elapsed() >= TIME_BETWEEN_NOTICES {
                tracing::warn!("the reload waits for a poll or a download of {waiting:?}");
                noticed_at = Instant::now();
            }
            let mut auditors = Vec::new();
            for settings in free.iter().filter_map(|name| state.lineup.settings_of(name)) {
                match node::open(&self.histories, settings.clone()) {
                    Ok(auditor) => auditors.push(auditor),
                    Err(error) => {
                        errors.push(error);
                        if !state.running.contains_key(&settings.name) {
                            state.refused.insert(settings.name.clone(), false);
                        }
                    }
                }
            }
            state.lineup.tie_together(&auditors);
            if auditors.is_empty() {
                std::thread::sleep(TIME_BETWEEN_LOOKS);
            } else {
                errors.extend(self.run(state, auditors).err());
            }
        }
        let Some(error) = errors.pop() else { return Ok(()) };
        self.show(state);
        for running in
            state.running.values().filter(|running| running.tasks.repository.has_stopped_following())
        {
            running.tasks.repository.give_up();
        }
        Err(error.context("the config is reloaded, but not all is audited; mend this, and reload again"))
    }

    fn run(&self, state: &mut AuditsState, auditors: Vec<Auditor>) -> Result<()> {
        let outcome = auditors.into_iter().try_for_each(|auditor| {
            let name = auditor.repository.name().to_owned();
            let files = files_of(&auditor.repository.settings);
            state.refused.remove(&name);
            state.running.insert(name, Running { tasks: Tasks::start(auditor)?, files });
            Ok(())
        });
        self.show(state);
        outcome
    }

    /// Makes the running repositories known to the routes, and to the roll call with the other nodes.
    fn show(&self, state: &AuditsState) {
        let repositories =
            Vec::from_iter(state.running.values().map(|running| running.tasks.repository.clone()));
        self.app.show(&repositories, state.refused.clone());
        self.roster.send_replace(repositories);
    }
}
