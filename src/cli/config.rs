//! Turns flags and a config file into the repositories to audit.

use std::{
    collections::BTreeSet,
    net::{Ipv4Addr, SocketAddr},
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use anyhow::{Context, Result, bail, ensure};
use tuf_auditor_client::{
    fetch::{Location, read_map},
    local,
};
use tuf_auditor_core::tuf::Map;

use super::{
    options::AuditorOptions,
    output::say,
    place::{HistoryLocation, database_from_the_environment},
};
use crate::{
    node::{self, Lineup, Settings},
    server::{Port, admin},
    store::{DEFAULT_LEASE, Database, DatabaseAddress, Histories, StateDir},
};

pub const DEFAULT_LISTEN: SocketAddr = SocketAddr::new(std::net::IpAddr::V4(Ipv4Addr::LOCALHOST), 8470);

/// The allowed lengths of a lease. A node renews its lease at a roll call, and there are five roll calls a second, so a
/// much shorter lease could run out between two of them.
const LEASES: std::ops::RangeInclusive<Duration> = Duration::from_secs(1)..=Duration::from_secs(3600);

const IDLE_TIMEOUTS: std::ops::RangeInclusive<Duration> = Duration::from_secs(1)..=Duration::from_secs(86400);

pub struct Config {
    state: PathBuf,
    database: Option<DatabaseAddress>,
    lease: Duration,
    pub listen: SocketAddr,
    pub port: Port,
    pub lineup: Lineup,
}

impl Config {
    /// A flag or a variable outranks a `[[repository]]`, which outranks the top of the file.
    pub fn resolve(file: Option<&Path>, mut flags: AuditorOptions) -> Result<Self> {
        flags.database = flags.database.or_else(database_from_the_environment);
        let Some(file) = file else {
            ensure!(flags.url.is_some(), "give the repository's metadata URL, or --config FILE");
            return Self::new(&flags, vec![flags.clone().into_settings()?], None);
        };
        if let Some(setting) = flags.setting_of_one_repository() {
            bail!("with --config, set {setting} in a [[repository]] of the file and not on the command line");
        }
        let text = local::read_text(file)?;
        Self::parse(&text, local::folder_of(file), &flags).with_context(|| file.display().to_string())
    }

    fn new(node: &AuditorOptions, repositories: Vec<Settings>, map: Option<Map>) -> Result<Self> {
        let password_file = node.database_password_file.as_deref();
        let database =
            node.database.as_ref().map(|url| DatabaseAddress::new(url, password_file)).transpose()?;
        if let (Some(_), Some(keyless)) = (&database, repositories.iter().find(|it| it.key.is_none())) {
            bail!(
                "repository {} has no key, and nodes that share a database must share one; make it with \
                 `tuf-auditor key generate FILE`, and give it to every node with --key FILE, or key = \"FILE\"",
                keyless.name
            );
        }
        let lease = node.lease.map_or(DEFAULT_LEASE, |span| span.0);
        ensure!(LEASES.contains(&lease), "lease must be between 1s and 1h");
        let port = Port::default();
        let idle_timeout = node.idle_timeout.map_or(port.idle_timeout, |span| span.0);
        ensure!(IDLE_TIMEOUTS.contains(&idle_timeout), "idle_timeout must be between 1s and 1day");
        Ok(Self {
            database,
            lease,
            state: node
                .state
                .clone()
                .context("no state directory is set; give --state DIR, or state = \"DIR\" in the config")?,
            listen: node.listen.unwrap_or(DEFAULT_LISTEN),
            port: Port {
                max_connections: node
                    .max_connections
                    .map_or(port.max_connections, |count| count.get() as usize),
                idle_timeout,
                public_url: node.public_url.clone(),
                cors_origins: node.cors_origins.clone(),
            },
            lineup: Lineup { repositories, map: map.map(Arc::new) },
        })
    }

    fn parse(text: &str, folder: &Path, flags: &AuditorOptions) -> Result<Self> {
        let mut top = local::parse_toml::<AuditorOptions>(text)?.relative_to(folder);
        if let Some(setting) = top.setting_of_one_repository() {
            bail!("{setting} belongs in a [[repository]] table, not at the top");
        }
        let mut entries = Vec::new();
        for table in std::mem::take(&mut top.repository) {
            let place =
                format!("the [[repository]] at line {}", text[..table.span().start].split('\n').count());
            let entry = table.into_inner().relative_to(folder);
            if let Some(setting) = entry.setting_of_the_node() {
                bail!(
                    "{place}: settings of the whole node, such as {setting}, belong at the top, above every [[repository]]"
                );
            }
            entries.push((place, entry));
        }
        let map = top.map.as_deref().map(read_map).transpose()?;
        match (&map, &top.roots) {
            (Some(map), Some(roots)) => add_mapped(&mut entries, map, roots)?,
            (None, None) => {}
            _ => bail!(
                "map and roots go together: roots is the directory that has NAME/root.json for each repository"
            ),
        }
        ensure!(
            !entries.is_empty(),
            "no repository is configured; add a [[repository]] with name, urls and root"
        );
        let mut names = BTreeSet::new();
        let mut repositories = Vec::new();
        for (place, entry) in entries {
            let mut named = AuditorOptions::default();
            named.name = entry.name.clone();
            named.url = entry.url.clone();
            named.urls = entry.urls.clone();
            let settings = named.or(flags).or(&entry).or(&top).into_settings().context(place.clone())?;
            ensure!(names.insert(settings.name.clone()), "{place}: the name {} is used twice", settings.name);
            repositories.push(settings);
        }
        Self::new(&flags.clone().or(&top), repositories, map)
    }

    /// The `--state` or `--database` flag with which the operator's commands find this node's histories.
    pub fn place_flag(&self) -> String {
        self.database
            .clone()
            .map_or_else(
                || HistoryLocation::Directory(self.state.clone()),
                |it| HistoryLocation::Database(it.into()),
            )
            .flag()
    }

    pub fn histories(&self) -> Result<Histories> {
        let state = StateDir::lock(&self.state)?;
        Ok(match self.database.clone() {
            Some(address) => Histories::in_database(Database::for_a_node(address, self.lease, state)?),
            None => Histories::in_directory(state),
        })
    }

    /// Checks that a reload can replace the `running` config with this one. Fails if they differ in a setting that only
    /// a restart can change.
    pub fn check_that_it_can_follow(&self, running: &Self) -> Result<()> {
        let Port { max_connections, idle_timeout, public_url, cors_origins } = &self.port;
        let differences = [
            ("state", self.state != running.state),
            ("database or database_password_file", self.database != running.database),
            ("lease", self.lease != running.lease),
            ("listen", self.listen != running.listen),
            ("max_connections", *max_connections != running.port.max_connections),
            ("idle_timeout", *idle_timeout != running.port.idle_timeout),
            ("public_url", *public_url != running.port.public_url),
            ("cors_origins", *cors_origins != running.port.cors_origins),
        ];
        let changed =
            Vec::from_iter(differences.iter().filter(|(_, differs)| *differs).map(|(name, _)| *name));
        ensure!(
            changed.is_empty(),
            "a change of {} needs a restart; restart the node, or take that change back",
            changed.join(", ")
        );
        Ok(())
    }
}

/// Adds an entry for each repository of the TAP 4 map. If a `[[repository]]` already has that name, its settings stay,
/// and only a missing root or missing URLs are filled in.
fn add_mapped(entries: &mut Vec<(String, AuditorOptions)>, map: &Map, roots: &Path) -> Result<()> {
    for name in map.repositories.keys() {
        let index =
            entries.iter().position(|(_, entry)| entry.name.as_ref() == Some(name)).unwrap_or_else(|| {
                entries.push(("the map".into(), AuditorOptions::default()));
                entries.len() - 1
            });
        let (_, entry) = &mut entries[index];
        entry.name = Some(name.clone());
        entry.root.get_or_insert_with(|| roots.join(name).join("root.json"));
        if entry.url.is_none() && entry.urls.is_empty() {
            entry.urls = Location::of_mapped(map, name, "metadata")?;
        }
    }
    Ok(())
}

pub fn reload(state: &Path) -> Result<()> {
    let mut summary = Vec::new();
    admin::ask(state, &admin::AdminRequest::Reload, &mut summary)?;
    say(String::from_utf8_lossy(&summary));
    Ok(())
}

pub fn check(file: &Path) -> Result<()> {
    let config = Config::resolve(Some(file), AuditorOptions::default())?;
    config.lineup.refuse_shared_keys().with_context(|| file.display().to_string())?;
    for settings in &config.lineup.repositories {
        node::check(settings).with_context(|| format!("{}: repository {}", file.display(), settings.name))?;
    }
    say(format_args!(
        "{} is valid: state in {}, listening on {}",
        file.display(),
        config.state.display(),
        config.listen
    ));
    if let Some(address) = &config.database {
        say(format_args!("  history in {address} (not contacted)"));
    }
    for settings in &config.lineup.repositories {
        let urls: Vec<_> = settings.urls.iter().map(Location::to_string).collect();
        say(format_args!(
            "  {}: {} every {}",
            settings.name,
            urls.join(", "),
            humantime::format_duration(settings.interval)
        ));
    }
    Ok(())
}
