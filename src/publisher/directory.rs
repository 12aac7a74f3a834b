//! What a metadata directory already holds.

use std::{
    collections::{BTreeMap, BTreeSet},
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, bail};
use tuf_auditor_client::{fetch::trust_root, local};
use tuf_auditor_core::{
    audit::{Epoch, named_keys},
    digest::Digest,
    limits::Limits,
    tuf::{FileName, KeySet, Naming, Root, Shape, ShapeKind, Signers, Snapshot, Timestamp, Verified},
};

use super::{
    archive::Archive,
    leaves::GivenLeaves,
    ledger::Ledger,
    storage::Storage,
    survey::{Numbered, Survey, roots_in_a_row, versions_after},
};

const DEPTH: usize = Limits::DEFAULT.json_depth;
/// A version this high is taken to come from a fast-forward attack. No honest counter reaches it, not even a Unix time.
const FAST_FORWARDED: u64 = 1 << 32;

pub struct Directory {
    pub(super) storage: Storage,
    /// The directory itself, which a sorted tree needs. For a bucket, it is only a place for scratch files.
    pub(super) path: PathBuf,
    pub(super) root: Verified<Root>,
    pub(super) auditors: KeySet,
    pub epoch: u64,
    pub(super) ledger: Ledger,
    pub(super) chain: Vec<Verified<Root>>,
    /// The timestamp role of each root in the present epoch, and of each before it.
    present_roles: Vec<Signers>,
    earlier_roles: Vec<Signers>,
    /// `timestamp.json`. It is read once, since in a bucket another publisher may move it.
    pub(super) shown: Option<Timestamp>,
    /// The newest release's timestamp: `shown`, or the last numbered timestamp that follows it.
    pub(super) current: Option<Timestamp>,
    /// The versions that have a numbered file, in ascending order, if the directory was listed.
    pub(super) timestamps: Vec<u64>,
    snapshots: Vec<u64>,
}

/// Verifies the root files as a chain, in which the first is trusted as it is.
fn verify_roots(storage: &Storage, files: Vec<(FileName, Option<Vec<u8>>)>) -> Result<Vec<Verified<Root>>> {
    let mut chain = Vec::<Verified<Root>>::new();
    for (file, bytes) in files {
        let address = storage.address(&file);
        let bytes =
            bytes.with_context(|| format!("the directory needs its root metadata: cannot read {address}"))?;
        let text = local::decode(&bytes).context(address.clone())?;
        chain.push(match chain.last() {
            None => trust_root(&text, &address, &Limits::DEFAULT)
                .context("the directory needs its root metadata")?,
            Some(last) => last.next(text.as_bytes(), DEPTH).context(address)?,
        });
    }
    Ok(chain)
}

impl Directory {
    pub fn open(place: &Path, co_auditors: &[String], survey: Survey) -> Result<Self> {
        let storage = Storage::open(place)?;
        let in_a_row = if survey == Survey::Newest { roots_in_a_row(&storage)? } else { Vec::new() };
        let listed = in_a_row.is_empty().then(|| Numbered::list(&storage)).transpose()?;
        let mut roots = Vec::from_iter((1..).map(FileName::root).zip(in_a_row.into_iter().map(Some)));
        if let Some(listed) = &listed {
            let unnumbered = listed.roots.is_empty().then(|| FileName::changing("root.json"));
            for file in listed.roots.iter().copied().map(FileName::root).chain(unnumbered) {
                let bytes = storage.read(&file, Limits::DEFAULT.root)?;
                roots.push((file, bytes));
            }
        }
        let chain = verify_roots(&storage, roots)?;
        let mut directory = Self::with_roots(storage, chain, co_auditors)?;
        let has_a_prefix_tree = directory.find_the_current_timestamp()?;
        // After a prefix tree, the timestamps can be found by their versions. Otherwise the repository's own tool may
        // have written them with any versions, so the directory must be listed.
        let numbered = match listed {
            None if has_a_prefix_tree => Numbered::default(),
            None => Numbered::list(&directory.storage)?,
            Some(listed) => listed,
        };
        directory.timestamps = numbered.timestamps;
        directory.snapshots = numbered.snapshots;
        Ok(directory)
    }

    /// Sets `shown` and `current`, and says whether `timestamp.json` has a prefix tree. If it has, a publisher may have
    /// stopped between writing a numbered timestamp and replacing `timestamp.json`, so the numbered ones are followed.
    fn find_the_current_timestamp(&mut self) -> Result<bool> {
        self.shown = self.timestamp(&FileName::timestamp())?;
        self.current = self.shown.clone();
        let Some(mut last) = self.shown.clone().filter(|it| matches!(it.shape, Shape::PrefixTree { .. }))
        else {
            return Ok(false);
        };
        // After a fast-forward, the new epoch counts from 1.
        if !self.is_present(&last) {
            last =
                self.timestamp(&FileName::old_timestamp(1))?.filter(|it| self.is_present(it)).unwrap_or(last);
        }
        while let Some(next) = self.successor_of(&last)? {
            last = next;
        }
        self.current = Some(last);
        Ok(true)
    }

    fn successor_of(&self, last: &Timestamp) -> Result<Option<Timestamp>> {
        for version in versions_after(last) {
            let next = self.timestamp(&FileName::old_timestamp(version))?;
            if next.as_ref().is_some_and(|next| next.version() == version && self.follows(last, next)) {
                return Ok(next);
            }
        }
        Ok(None)
    }

    /// Whether `next` is a later release than `last`. A timestamp that an earlier epoch has left behind is not,
    /// whatever its version.
    pub(super) fn follows(&self, last: &Timestamp, next: &Timestamp) -> bool {
        let newest_root_that_accepts = |timestamp: &Timestamp| {
            let accepts = |root: &Verified<Root>| {
                root.timestamp.check_without(&timestamp.envelope, "", &self.auditors).is_ok()
            };
            self.chain.iter().rposition(accepts)
        };
        let is_of_the_same_or_a_later_epoch = match (self.is_present(last), self.is_present(next)) {
            (_, true) => true,
            (true, false) => false,
            (false, false) => newest_root_that_accepts(next) >= newest_root_that_accepts(last).or(Some(0)),
        };
        next.version() > last.version() && is_of_the_same_or_a_later_epoch
    }

    fn with_roots(storage: Storage, chain: Vec<Verified<Root>>, co_auditors: &[String]) -> Result<Self> {
        let root = chain.last().context("the directory needs its root metadata")?.clone();
        let ledger = storage.folder().map(Ledger::read).transpose()?.unwrap_or_default();
        let mut auditors = ledger.auditors.clone();
        auditors.extend(chain.iter().flat_map(|root| named_keys(root, co_auditors)));
        let epoch = Epoch::resets_in(&chain, &auditors, ShapeKind::Tree).pop().unwrap_or(chain[0].version());
        let (earlier, present) = chain.split_at(chain.partition_point(|root| root.version() < epoch));
        let [earlier_roles, present_roles] =
            [earlier, present].map(|roots| roots.iter().map(|root| root.timestamp.clone()).collect());
        Ok(Self {
            path: storage.folder().map_or_else(std::env::temp_dir, Path::to_owned),
            storage,
            root,
            auditors,
            epoch,
            ledger,
            chain,
            present_roles,
            earlier_roles,
            shown: None,
            current: None,
            timestamps: Vec::new(),
            snapshots: Vec::new(),
        })
    }

    pub(super) fn file(&self, name: &FileName) -> PathBuf {
        self.path.join(&*name.on_disk())
    }

    fn read(&self, name: &FileName) -> Result<Option<Vec<u8>>> {
        self.storage.read(name, Limits::DEFAULT.snapshot)
    }

    pub(super) fn timestamp(&self, name: &FileName) -> Result<Option<Timestamp>> {
        let parse = |bytes: Vec<u8>| {
            Timestamp::parse(&bytes, DEPTH)
                .with_context(|| format!("{} is damaged; mend or remove it", self.storage.address(name)))
        };
        self.read(name)?.map(parse).transpose()
    }

    fn signed_by(&self, roles: &[Signers], timestamp: &Timestamp) -> bool {
        roles
            .iter()
            .rev()
            .any(|role| !role.repository_signers(&timestamp.envelope, &self.auditors).is_empty())
    }

    pub(super) fn is_present(&self, timestamp: &Timestamp) -> bool {
        if !self.signed_by(&self.earlier_roles, timestamp) {
            return self.signed_by(&self.present_roles, timestamp);
        }
        !self.ledger.precedes(self.epoch, timestamp.version())
            && self
                .present_roles
                .iter()
                .any(|role| role.check_without(&timestamp.envelope, "", &self.auditors).is_ok())
    }

    pub(super) fn is_from_an_earlier_epoch(&self, timestamp: &Timestamp) -> bool {
        !self.is_present(timestamp) && self.signed_by(&self.earlier_roles, timestamp)
    }

    /// The last timestamp published here, the current one, then the numbered ones from the newest.
    fn all_timestamps(&self) -> impl Iterator<Item = Result<Timestamp>> {
        let last =
            self.ledger.last_timestamp.iter().map(|text| Ok(Timestamp::parse(text.as_bytes(), DEPTH)?));
        let names = self.timestamps.iter().rev().copied().map(FileName::old_timestamp);
        last.chain(self.current.clone().map(Ok))
            .chain(names.filter_map(|name| self.timestamp(&name).transpose()))
    }

    fn present_timestamps(&self) -> impl Iterator<Item = Result<Timestamp>> {
        self.all_timestamps()
            .filter(|timestamp| timestamp.as_ref().map_or(true, |timestamp| self.is_present(timestamp)))
    }

    /// The version for the new timestamp. It is above every version of this epoch, since using one twice is
    /// equivocation. It is also above every version that was valid under a root that accepts the present keys, since a
    /// client that has not seen the rotation cannot tell the two epochs apart. A timestamp without a snapshot gives its
    /// tree its own version as a number, so it must be above every tree and snapshot too.
    pub(super) fn next_timestamp_version(
        &self,
        served: Option<&Timestamp>,
        numbers_its_tree: bool,
    ) -> Result<u64> {
        let present_keys = &self.root.timestamp.fingerprints() - &self.auditors;
        let accepts_the_present_keys = |role: &&Signers| {
            role.fingerprints().intersection(&present_keys).count() as u64
                >= role.repository_threshold(&self.auditors)
        };
        let roles =
            Vec::from_iter(self.chain.iter().map(|root| &root.timestamp).filter(accepts_the_present_keys));
        let counts = |timestamp: &Timestamp| {
            self.is_present(timestamp)
                || roles
                    .iter()
                    .any(|role| role.check_without(&timestamp.envelope, "", &self.auditors).is_ok())
        };
        let counted = self.all_timestamps().filter(|timestamp| timestamp.as_ref().map_or(true, counts));
        let mut newest = counted.take(3).collect::<Result<Vec<_>>>()?;
        // Versions go on rising into a new epoch, unless an attacker has fast-forwarded them.
        let is_worth_continuing =
            |it: &Timestamp| counts(it) || it.version().max(it.tree_version()) < FAST_FORWARDED;
        if newest.is_empty() {
            newest.extend(self.current.clone().filter(is_worth_continuing));
        }
        newest.extend(served.cloned().filter(is_worth_continuing));
        let used = |it: &Timestamp| it.version().max(if numbers_its_tree { it.tree_version() } else { 0 });
        let highest = newest.iter().map(used).max().unwrap_or(0);
        highest
            .checked_add(1)
            .context("the timestamp version cannot rise; replace all timestamp keys in one root")
    }

    fn listed_snapshot(&self, timestamp: &Timestamp) -> Result<Option<Snapshot>> {
        let Some(listed) = timestamp.snapshot() else { return Ok(None) };
        let bytes = self.read(&self.root.naming.role(listed.version, "snapshot"))?;
        Ok(bytes.and_then(|bytes| Snapshot::parse_listed(&bytes, listed, DEPTH).ok()))
    }

    /// The highest snapshot version, passing over those that a fast-forward in an earlier epoch left behind.
    fn newest_snapshot_version(&self) -> Result<u64> {
        let highest = self.snapshots.last().copied().unwrap_or(1);
        let in_use = self.present_timestamps().next().transpose()?.map(|timestamp| timestamp.tree_version());
        if self.earlier_roles.is_empty() || !self.root.naming.consistent || in_use == Some(highest) {
            return Ok(highest);
        }
        let mut spent = BTreeSet::new();
        for timestamp in self.all_timestamps() {
            let timestamp = timestamp?;
            let ahead = timestamp.tree_version() > in_use.unwrap_or(highest.saturating_sub(1));
            if ahead
                && self.is_from_an_earlier_epoch(&timestamp)
                && self.listed_snapshot(&timestamp)?.is_some()
            {
                spent.insert(timestamp.tree_version());
            }
        }
        if in_use.is_some() {
            return Ok(self
                .snapshots
                .iter()
                .rfind(|version| !spent.contains(version))
                .copied()
                .unwrap_or(highest));
        }
        if spent.contains(&highest)
            && let Some(lower) = self.snapshot_that_no_release_accounts_for()?
        {
            bail!(
                "snapshot {highest} is from before the key rotation, and snapshot {lower} was never published; \
                 choose one with --snapshot-version"
            );
        }
        Ok(highest)
    }

    /// The newest snapshot that looks like an unpublished recovery from a fast-forward: it was written over a published
    /// snapshot, or no timestamp names it and a gap in the versions follows it.
    fn snapshot_that_no_release_accounts_for(&self) -> Result<Option<u64>> {
        let mut is_as_published = BTreeMap::new();
        for timestamp in self.all_timestamps() {
            let timestamp = timestamp?;
            if let Some(listed) = timestamp.snapshot() {
                *is_as_published.entry(listed.version).or_insert(false) |=
                    self.listed_snapshot(&timestamp)?.is_some();
            }
        }
        let is_unaccounted_for = |[version, next]: &&[u64; 2]| match is_as_published.get(version) {
            Some(is_as_published) => !is_as_published,
            None => next - version > 1,
        };
        Ok(self.snapshots.array_windows().rfind(is_unaccounted_for).map(|[version, _]| *version))
    }

    pub(super) fn snapshot(&self, version: Option<u64>) -> Result<(Verified<Snapshot>, Vec<u8>)> {
        let version = version.map_or_else(|| self.newest_snapshot_version(), Ok)?;
        let name = self.root.naming.role(version, "snapshot");
        let place = self.storage.address(&name);
        let bytes = self
            .read(&name)?
            .with_context(|| format!("{place} is not there; write a snapshot first, or use --leaves-from"))?;
        let snapshot =
            Snapshot::parse(&bytes, DEPTH).and_then(|snapshot| self.root.verify_snapshot(snapshot));
        let snapshot = snapshot.with_context(|| {
            format!("cannot use {place}; sign it, or choose another with --snapshot-version")
        })?;
        let fits = !self.root.naming.consistent || snapshot.header.version == version;
        anyhow::ensure!(fits, "{place} holds version {}; rename it", snapshot.header.version);
        Ok((snapshot, bytes))
    }

    /// The last numbered snapshot other than `version`, if its keys show that it is of this epoch.
    pub(super) fn snapshot_before(&self, version: u64) -> Result<Option<Snapshot>> {
        // With consistent snapshots, a snapshot above `version` was passed over on purpose, so it is no floor.
        let is_earlier = |&&it: &&u64| if self.root.naming.consistent { it < version } else { it != version };
        let Some(&before) = self.snapshots.iter().rfind(is_earlier) else { return Ok(None) };
        let bytes = self.read(&Naming { consistent: true }.role(before, "snapshot"))?;
        let Some(snapshot) = bytes.and_then(|bytes| Snapshot::parse(&bytes, DEPTH).ok()) else {
            return Ok(None);
        };
        let mut earlier_roots = self.chain.iter().filter(|root| root.version() < self.epoch);
        let may_be_older = earlier_roots.any(|root| root.snapshot.check(&snapshot.envelope, "").is_ok());
        Ok(Some(snapshot).filter(|snapshot| !may_be_older && !self.has_revoked_the_keys_of(snapshot)))
    }

    fn has_revoked_the_keys_of(&self, snapshot: &Snapshot) -> bool {
        let last_to_accept =
            self.chain.iter().rfind(|root| root.snapshot.check(&snapshot.envelope, "").is_ok());
        let last_reset = Epoch::resets_in(&self.chain, &self.auditors, ShapeKind::Plain).pop();
        last_to_accept.is_none_or(|root| last_reset > Some(root.version()))
    }
}

impl Archive for Directory {
    fn is_local(&self) -> bool {
        true
    }

    fn root_version(&self) -> u64 {
        self.root.version()
    }

    fn timestamp(&self, name: &FileName) -> Result<Option<Timestamp>> {
        self.timestamp(name)
    }

    fn snapshot(&self, name: &FileName) -> Result<Option<Vec<u8>>> {
        self.read(name)
    }

    fn listing(&self, name: &FileName) -> Result<Option<GivenLeaves>> {
        let Some(path) = self.storage.folder().map(|_| self.file(name)) else { return Ok(None) };
        Ok(local::if_present(path.metadata(), &path)?.map(|_| GivenLeaves::Listing(path)))
    }

    fn tiles(&self, hashes: &[Digest]) -> Result<Vec<Option<Vec<u8>>>> {
        self.storage.read_tiles(hashes)
    }

    /// The timestamps of this epoch, newest first. If it has none, the last timestamp from before it.
    fn timestamps(&self) -> Result<Box<dyn Iterator<Item = Result<Timestamp>> + '_>> {
        let mut unnumbered = Vec::from_iter(self.current.clone());
        for text in self.ledger.last_timestamp.iter().chain(&self.ledger.last_with_a_snapshot) {
            unnumbered.push(Timestamp::parse(text.as_bytes(), DEPTH)?);
        }
        let (mut present, earlier): (Vec<_>, Vec<_>) =
            unnumbered.into_iter().partition(|it| self.is_present(it));
        present.sort_by_key(|it| (it.version(), !it.is_plain()));
        present.dedup_by_key(|it| it.digest());
        let known = BTreeSet::from_iter(present.iter().map(Timestamp::digest));
        let numbered = self.timestamps.iter().rev();
        let mut numbered = numbered
            .filter_map(|&version| self.timestamp(&FileName::old_timestamp(version)).transpose())
            .filter(move |it| {
                it.as_ref().map_or(true, |it| !known.contains(&it.digest()) && self.is_present(it))
            })
            .peekable();
        let merged = std::iter::from_fn(move || match (numbered.peek(), present.last()) {
            (Some(Ok(a)), Some(b)) if a.version() <= b.version() => present.pop().map(Ok),
            (Some(_), _) => numbered.next(),
            (None, _) => present.pop().map(Ok),
        });
        let mut merged = merged.peekable();
        match merged.peek() {
            Some(_) => Ok(Box::new(merged)),
            None => Ok(Box::new(earlier.into_iter().max_by_key(Timestamp::version).map(Ok).into_iter())),
        }
    }
}
