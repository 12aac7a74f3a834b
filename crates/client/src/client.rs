//! The client, for one repository or for those of a TAP 4 map.

use std::{
    collections::BTreeMap,
    fmt,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, anyhow, ensure};
use tuf_auditor_core::client::{self, Listed};
use tuf_auditor_core::{
    fault::{Fault, separate},
    limits::Limits,
    tuf::{Decision, Map, Naming, Root, Votes},
};

use crate::{
    Error, Lookup, Options, Target,
    fetch::{Location, Network, Sources, read_map},
    folder::LockedFolder,
    repository::{ClientRepository, ReachableAuditors},
};

/// The name of the repository where there is no map.
const ONLY: &str = "";

/// A TUF client. Share it between tasks in an [`Arc`](std::sync::Arc): downloads run side by side, and lookups in
/// one repository take turns. [`Self::lookup_each`] makes many at once.
///
/// It must be used inside a Tokio runtime with I/O and time enabled. Dropping any of its futures is safe.
pub struct Client {
    map: Option<Map>,
    repositories: BTreeMap<String, ClientRepository>,
}

impl fmt::Debug for Client {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let folders = Vec::from_iter(self.repositories.values().map(|repository| &repository.path));
        formatter.debug_struct("Client").field("folders", &folders).finish_non_exhaustive()
    }
}

impl Client {
    /// Locks the metadata directory until the client is dropped, and waits while another client has it. It uses no
    /// network.
    ///
    /// # Errors
    /// If an option is wrong, or there is no trusted root.
    pub async fn open(options: Options) -> Result<Self, Error> {
        match &options.map_file {
            Some(file) => Self::of_a_map(file, &options),
            None => Self::of_one_repository(&options).await,
        }
        .map_err(Error::new)
    }

    /// Updates root, the timestamp, the snapshot and the top-level targets role, of every repository. Lookups go by
    /// the last refresh and judge expiry at its time, so refresh at the start of each operation of your program.
    ///
    /// # Errors
    /// If the metadata cannot be verified, or the auditors vouch for no release. Lookups then fail until a refresh works.
    pub async fn refresh(&self) -> Result<(), Error> {
        for repository in self.repositories.values() {
            repository.forget_the_last_refresh().await;
        }
        for (name, repository) in &self.repositories {
            repository.refresh_unless_done().await.map_err(|fault| Error::new(named(name, fault)))?;
        }
        Ok(())
    }

    /// Finds what the trusted roles say about a target, and downloads only the roles on the way. It refreshes first
    /// if that has never been done.
    ///
    /// # Errors
    /// If a role that could list the target cannot be verified. That is never reported as [`Lookup::Absent`].
    pub async fn lookup(&self, path: &str) -> Result<Lookup, Error> {
        let found = match &self.map {
            Some(map) => self.find_through(map, path).await,
            None => self.find_in_the_only_repository(path).await,
        };
        lookup(found)
    }

    /// Gives what [`Self::lookup`] would for each path, in their order. It downloads their tiles, Merkle files and
    /// roles side by side, so use it for a list of dependencies. With a map, it takes one path after the other.
    ///
    /// # Errors
    /// If the refresh fails, or this machine does. What goes wrong for one path is in its own result.
    pub async fn lookup_each(&self, paths: &[&str]) -> Result<Vec<Result<Lookup, Error>>, Error> {
        let mut lookups = Vec::new();
        if self.map.is_some() {
            for path in paths {
                lookups.push(self.lookup(path).await);
            }
            return Ok(lookups);
        }
        let repository = self.repository(ONLY).map_err(Error::new)?;
        let (results, naming) = repository.find_each(paths).await.map_err(Error::new)?;
        for (path, result) in paths.iter().zip(results) {
            let found = result.map(|listed| listed.map(|listed| only_target(path, listed, naming)));
            lookups.push(lookup(found.map_err(Fault::from)));
        }
        Ok(lookups)
    }

    /// Puts the target below `folder`, under its own path, and gives that place. The file appears only when it is
    /// whole and verified. One that is already there and right is not downloaded again.
    ///
    /// # Errors
    /// If no mirror has the signed bytes, the target's path leads out of the folder, or the file cannot be written.
    pub async fn download(&self, target: &Target, folder: impl AsRef<Path>) -> Result<PathBuf, Error> {
        self.download_into(target, folder.as_ref()).await.map_err(Error::new)
    }

    async fn of_one_repository(options: &Options) -> Result<Self> {
        ensure!(!options.metadata_urls.is_empty(), "give a metadata URL or a map");
        let metadata = locations(&options.metadata_urls)?;
        let targets = locations(&options.targets_urls)?;
        let path = &options.metadata_dir;
        let mut repository = repository(path, &metadata, &targets, options)?;
        if let Some(auditors) = &options.auditors {
            repository.auditors = Ok(Some(ReachableAuditors::new(auditors.clone(), &repository.metadata)?));
        }
        let folder = match &options.trusted_root {
            Some(bytes) => {
                let root = Root::trust(bytes, Limits::DEFAULT.json_depth)
                    .context("the trusted root cannot be used")?;
                LockedFolder::with_a_root(path, &root, bytes).await?.0
            }
            None => LockedFolder::open(path).await?,
        };
        repository.folder = folder.into();
        Ok(Self { map: None, repositories: [(ONLY.to_owned(), repository)].into() })
    }

    fn of_a_map(file: &Path, options: &Options) -> Result<Self> {
        let has_urls = !options.metadata_urls.is_empty() || !options.targets_urls.is_empty();
        ensure!(
            !has_urls && options.trusted_root.is_none() && options.secret.is_none(),
            "a map has several repositories, so it takes no URL, trusted root or secret beside it"
        );
        let map = read_map(file)?;
        let mut repositories = BTreeMap::new();
        for name in map.repositories.keys() {
            let urls = |folder| Location::of_mapped(&map, name, folder);
            let mut repository =
                repository(&options.metadata_dir.join(name), &urls("metadata")?, &urls("targets")?, options)?;
            if let Some(all) = &options.auditors {
                let own = all.of_repository(name, map.repositories.len() == 1);
                let own = own.and_then(|own| ReachableAuditors::new(own, &repository.metadata));
                repository.auditors = own.map(Some).map_err(|error| format!("{error:#}"));
            }
            repositories.insert(name.clone(), repository);
        }
        Ok(Self { map: Some(map), repositories })
    }

    fn repository(&self, name: &str) -> Result<&ClientRepository> {
        self.repositories.get(name).context("the target was looked up by another client")
    }

    async fn find_in_the_only_repository(&self, path: &str) -> Result<Option<Target>, Fault> {
        let (listed, naming) = self.repository(ONLY)?.find(path).await?;
        Ok(listed.map(|listed| only_target(path, listed, naming)))
    }

    async fn find_through(&self, map: &Map, path: &str) -> Result<Option<Target>, Fault> {
        for mapping in map.mappings_for(path) {
            let mut votes = Votes(Vec::new());
            let mut listings = Vec::new();
            let mut suppliers = Vec::new();
            for name in &mapping.repositories {
                let answer = self.repository(name)?.find(path).await.map_err(|fault| named(name, fault));
                let answer = separate(answer)?;
                if let Ok((listed, naming)) = &answer {
                    listings.extend(listed.clone());
                    suppliers.push((name.clone(), *naming));
                }
                votes.0.push(answer.map(|(listed, _)| listed.map(|listed| listed.found)));
            }
            match mapping.decide(&votes, path)? {
                Decision::Agreed(agreed) => {
                    let listed = listings.into_iter().find(|it| it.found.content == agreed.content);
                    return Ok(Some(target(
                        path,
                        listed.context("no repository has given the vote")?,
                        suppliers,
                    )));
                }
                Decision::Absent => break,
                Decision::GoOn => {}
            }
        }
        Ok(None)
    }

    /// The repositories of a mapping have already agreed on the target's hashes, so any of them may supply the bytes.
    async fn download_into(&self, target: &Target, folder: &Path) -> Result<PathBuf, Fault> {
        let path = target.place_in(folder)?;
        if target.is_at(&path).await? {
            return Ok(path);
        }
        let mut failure = anyhow!("a download needs a base URL of the targets").into();
        for (name, naming) in &target.suppliers {
            let repository = self.repository(name)?;
            let Some(sources) = &repository.targets else { continue };
            let naming = Naming { consistent: naming.consistent && !repository.plain_target_names };
            match separate(target.download(sources, naming, folder).await)? {
                Ok(()) => return Ok(path),
                Err(problem) => failure = Fault::Repository(problem),
            }
        }
        Err(failure)
    }
}

fn locations(urls: &[String]) -> Result<Vec<Location>> {
    // The error does not quote the URL, since that may hold a password.
    urls.iter().map(|url| url.parse().map_err(|why| anyhow!("a URL cannot be used: {why}"))).collect()
}

fn repository(
    path: &Path,
    metadata: &[Location],
    targets: &[Location],
    options: &Options,
) -> Result<ClientRepository> {
    let network = Network::new(options.timeout, options.ca_file.as_deref())?;
    let metadata = Sources::at(metadata, &network).with_secret(options.secret.as_ref())?;
    Ok(ClientRepository {
        path: path.to_owned(),
        folder: Default::default(),
        auditors: Ok(None),
        targets: (!targets.is_empty()).then(|| Sources::at(targets, &network).with_the_secret_of(&metadata)),
        plain_target_names: options.plain_target_names,
        metadata,
        options: client::UpdateOptions {
            check_history: options.check_history,
            tap4_layout: options.map_file.is_some(),
        },
        updater: Default::default(),
    })
}

fn target(path: &str, Listed { found, custom }: Listed, suppliers: Vec<(String, Naming)>) -> Target {
    Target {
        path: path.to_owned(),
        content: found.content,
        custom,
        role: found.listed_by.role.to_string(),
        suppliers,
    }
}

fn only_target(path: &str, listed: Listed, naming: Naming) -> Target {
    target(path, listed, vec![(ONLY.to_owned(), naming)])
}

fn lookup(found: Result<Option<Target>, Fault>) -> Result<Lookup, Error> {
    Ok(found.map_err(Error::new)?.map_or(Lookup::Absent, Lookup::Found))
}

fn named(repository: &str, fault: Fault) -> Fault {
    match fault {
        Fault::Repository(problem) if repository != ONLY => {
            problem.at(format!("repository {repository}")).into()
        }
        other => other,
    }
}
