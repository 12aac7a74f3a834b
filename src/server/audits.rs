//! The repositories of a running node, which a reload adds, changes and removes.
//!
//! A changed one is stopped and opened again as at a start, on the same store. Clients get its release meanwhile.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::{Arc, Mutex, PoisonError},
    time::Duration,
};

use anyhow::{Context, Result};
use tokio::{runtime::Handle, sync::watch};

use super::{routes::App, workers::Workers};
use crate::{
    digest::Digest,
    node::{self, Auditor, Lineup, Opened, Repository, Roster, Settings},
    store::Histories,
};

const TIME_BETWEEN_LOOKS: Duration = Duration::from_millis(10);

/// Gives the repositories that are configured now.
pub type ReadAgain = Box<dyn Fn() -> Result<Lineup> + Send>;

pub(super) struct Audits {
    pub histories: Histories,
    app: Arc<App>,
    roster: watch::Sender<Vec<Arc<Repository>>>,
    runtime: Handle,
    /// Held during a reload.
    state: Mutex<State>,
}

struct State {
    read_again: ReadAgain,
    lineup: Lineup,
    running: BTreeMap<String, Running>,
    /// A history has one set of threads at a time, so these must end before their repository returns.
    removed: Vec<Workers>,
}

struct Running {
    workers: Workers,
    /// Of the files that are read only once.
    files: Vec<Option<Digest>>,
}

fn files_of(settings: &Settings) -> Vec<Option<Digest>> {
    let files = settings.key.iter().chain(&settings.ca_file);
    files.map(|file| std::fs::read(file).ok().map(Digest::of)).collect()
}

impl Running {
    fn has(&self, settings: &Settings) -> bool {
        let own = &self.workers.repository.settings;
        // These two matter only at a start.
        let same =
            Settings { new_history: own.new_history, accept_clock: own.accept_clock, ..settings.clone() };
        same == *own && self.files == files_of(settings) && !self.workers.repository.is_stopped()
    }
}

impl Audits {
    pub fn start(
        histories: Histories,
        (lineup, opened): (Lineup, Opened),
        read_again: ReadAgain,
        app: Arc<App>,
        runtime: Handle,
    ) -> Result<Self> {
        opened.refused.iter().for_each(|(_, reason)| tracing::error!("{reason:#}"));
        let state = Mutex::new(State { read_again, lineup, running: BTreeMap::new(), removed: Vec::new() });
        let audits = Self { histories, app, roster: watch::Sender::default(), runtime, state };
        audits.run(&mut audits.state.lock().unwrap_or_else(PoisonError::into_inner), opened.auditors)?;
        Ok(audits)
    }

    pub fn roster(&self) -> Roster {
        self.roster.subscribe()
    }

    /// Says what has changed, also in the log.
    pub fn reload(&self) -> Result<String> {
        let outcome = self.take_the_config(&mut self.state.lock().unwrap_or_else(PoisonError::into_inner));
        match &outcome {
            Ok(summary) => tracing::info!("{summary}"),
            Err(error) => tracing::error!("{error:#}"),
        }
        outcome
    }

    fn take_the_config(&self, state: &mut State) -> Result<String> {
        let (lineup, to_open) =
            self.plan(state).context("the config is not reloaded, and nothing has changed")?;
        let before = std::mem::replace(&mut state.lineup, lineup);
        let (changed, added): (Vec<_>, Vec<_>) =
            to_open.iter().cloned().partition(|it| before.settings_of(it).is_some());
        let names_before = before.repositories.iter().map(|settings| settings.name.clone());
        let removed = Vec::from_iter(names_before.filter(|name| state.lineup.settings_of(name).is_none()));
        for running in removed.iter().filter_map(|name| state.running.remove(name)) {
            running.workers.stop();
            state.removed.push(running.workers);
        }
        changed.iter().filter_map(|name| state.running.get(name)).for_each(|running| running.workers.stop());
        self.show(state);
        self.open_each_when_it_is_free(state, to_open)?;

        let lists = [("added", added), ("changed", changed), ("removed", removed)];
        let lists = lists.iter().filter(|(_, names)| !names.is_empty());
        let what =
            Vec::from_iter(lists.map(|(verb, names)| format!("{verb} {}", names.join(", ")))).join("; ");
        Ok(format!("the config is reloaded: {}", if what.is_empty() { "nothing has changed" } else { &what }))
    }

    /// Gives the new repositories, and the names of those that must be opened. It changes nothing.
    fn plan(&self, state: &State) -> Result<(Lineup, BTreeSet<String>)> {
        let lineup = (state.read_again)()?;
        lineup.refuse_shared_keys()?;
        let mut to_open = BTreeSet::new();
        for settings in &lineup.repositories {
            let running = state.running.get(&settings.name);
            if running.is_some_and(|running| running.has(settings)) {
                continue;
            }
            // One that this node has refused since its start does not keep it from other changes.
            let was_refused = running.is_none() && state.lineup.settings_of(&settings.name) == Some(settings);
            match node::check_beside(&self.histories, settings) {
                Err(error) if was_refused => tracing::error!("{error:#}"),
                outcome => _ = outcome.map(|()| to_open.insert(settings.name.clone()))?,
            }
        }
        // Those of a map read each other's histories.
        if lineup.map != state.lineup.map || to_open.iter().any(|name| lineup.is_mapped(name)) {
            let is_tied = |name: &&String| lineup.is_mapped(name) || state.lineup.is_mapped(name);
            to_open.extend(
                state.running.keys().filter(is_tied).filter(|it| lineup.settings_of(it).is_some()).cloned(),
            );
        }
        Ok((lineup, to_open))
    }

    /// One that is in a long poll holds up no other, apart from those of its map.
    fn open_each_when_it_is_free(&self, state: &mut State, mut waiting: BTreeSet<String>) -> Result<()> {
        let mut errors = Vec::new();
        while !waiting.is_empty() {
            state.removed.retain(|workers| !workers.have_ended());
            let all = state.running.values().map(|running| &running.workers).chain(&state.removed);
            let busy = BTreeSet::from_iter(all.filter(|it| !it.have_ended()).map(|it| it.repository.name()));
            let map_is_busy =
                waiting.iter().any(|name| busy.contains(&**name) && state.lineup.is_mapped(name));
            let is_free =
                |name: &String| !(busy.contains(&**name) || (map_is_busy && state.lineup.is_mapped(name)));
            let mut auditors = Vec::new();
            for settings in waiting.extract_if(.., is_free).filter_map(|name| state.lineup.settings_of(&name))
            {
                match node::open(&self.histories, settings.clone()) {
                    Ok(auditor) => auditors.push(auditor),
                    Err(error) => errors.push(error),
                }
            }
            state.lineup.tie_together(&mut auditors);
            if auditors.is_empty() {
                std::thread::sleep(TIME_BETWEEN_LOOKS);
            } else {
                errors.extend(self.run(state, auditors).err());
            }
        }
        let Some(error) = errors.pop() else { return Ok(()) };
        for running in state.running.values().filter(|running| running.workers.repository.is_stopped()) {
            running.workers.repository.give_up();
        }
        Err(error.context("the config is reloaded, but not all is audited; mend this, and reload again"))
    }

    fn run(&self, state: &mut State, auditors: Vec<Auditor>) -> Result<()> {
        let outcome = auditors.into_iter().try_for_each(|auditor| {
            let (name, files) =
                (auditor.repository.name().to_owned(), files_of(&auditor.repository.settings));
            state.running.insert(name, Running { workers: Workers::start(auditor, &self.runtime)?, files });
            Ok(())
        });
        self.show(state);
        outcome
    }

    /// To clients, and to the other nodes.
    fn show(&self, state: &State) {
        let repositories =
            Vec::from_iter(state.running.values().map(|running| running.workers.repository.clone()));
        let names = state.lineup.repositories.iter().map(|settings| settings.name.clone());
        self.app.show(&repositories, names.filter(|name| !state.running.contains_key(name)).collect());
        self.roster.send_replace(repositories);
    }
}
