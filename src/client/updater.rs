//! The TUF client workflow for the top-level roles. Section numbers are the specification's.

use std::{collections::BTreeMap, path::PathBuf, rc::Rc, time::Duration};

use super::{Auditors, Outcome, TrustStore};
use crate::{
    audit::{Comparison, Policy, key_fingerprint},
    digest::Digest,
    fault::{Cause, Checked, Fault},
    fetch::{Location, Mirrors, Network},
    limits::Limits,
    merkle::{Block, merge, snapshot_blocks},
    tuf::{
        Content, Delegate, FileName, KeySet, MetaFile, RoleLoader, Root, Signature, Snapshot, Targets,
        Timestamp, Verified, find_target,
    },
};

pub(super) const LIMITS: Limits = Limits::DEFAULT;

#[derive(Clone)]
pub struct Options {
    pub auditors: Option<Auditors>,
    pub check_history: usize,
    pub timeout: Duration,
    pub ca_file: Option<PathBuf>,
    pub token_file: Option<PathBuf>,
    /// TAP 4 lets delegated roles sit in `delegations/`.
    pub tap4_layout: bool,
}

impl Options {
    pub(super) fn mirrors(&self, urls: &[Location]) -> anyhow::Result<Mirrors> {
        Mirrors::at(urls, &Network::new(self.timeout, self.ca_file.as_deref())?)
    }

    pub(super) fn auditor_keys(&self) -> KeySet {
        self.auditors.as_ref().map(Auditors::keys).unwrap_or_default()
    }
}

/// A repository whose top-level metadata is up to date.
pub struct Updater {
    pub(super) store: TrustStore,
    pub(super) mirrors: Mirrors,
    pub(super) options: Options,
    /// Section 5.1: one time for the whole update.
    pub(super) now: jiff::Timestamp,
    pub(super) root: Verified<Root>,
    pub(super) timestamp: Verified<Timestamp>,
    /// The last snapshot that was trusted. Under a Merkle root it is only a floor for versions.
    pub(super) snapshot: Vec<Block>,
    pub(super) versions: BTreeMap<String, u64>,
    pub(super) earlier_trees: Vec<(u64, Digest)>,
    pub(super) roles: BTreeMap<Digest, Rc<Targets>>,
}

impl Updater {
    pub fn refresh(store: TrustStore, urls: &[Location], options: Options) -> Result<Self, Fault> {
        let (mut mirrors, now) = (options.mirrors(urls)?, jiff::Timestamp::now());
        options.token_file.as_deref().map(|file| mirrors.authorise(file)).transpose()?;
        let root = update_root(&store, &mirrors, &options.auditor_keys())?;
        root.header.check_expiry("root", now)?;
        let (timestamp, vouchers) = update_timestamp(&store, &mirrors, &root, &options, now)?;
        let snapshot = store.snapshot()?.and_then(|snapshot| blocks_of(&snapshot).ok()).unwrap_or_default();
        let (versions, earlier_trees, roles) = (store.versions()?, Vec::new(), BTreeMap::new());
        let mut updater =
            Self { store, mirrors, options, now, root, timestamp, snapshot, versions, earlier_trees, roles };
        if let (None, Some(listed)) = (updater.timestamp.merkle_root, updater.timestamp.snapshot.clone()) {
            updater.update_snapshot(&listed, vouchers.as_ref())?;
        }
        updater.earlier_trees = updater.find_earlier_trees()?;
        updater.load(&Delegate::top_level(&updater.root))?;
        Ok(updater)
    }

    pub fn find(&mut self, path: &str) -> Result<Option<Content>, Fault> {
        find_target(self, &Delegate::top_level(&self.root), path)
    }

    /// Section 5.5.
    fn update_snapshot(&mut self, listed: &MetaFile, vouchers: Option<&Outcome>) -> Result<(), Fault> {
        let check = |bytes: &[u8]| -> Checked<_> {
            let snapshot =
                self.root.verify_snapshot(Snapshot::parse_listed(bytes, listed, LIMITS.json_depth)?)?;
            // The counter-signature covers only a version number here, and a thief can sign two such snapshots.
            if vouchers.is_some_and(|vouchers| {
                !listed.content.is_pinned() && !vouchers.has_quorum_for_snapshot(snapshot.envelope.digest())
            }) {
                return Err(Cause::HashMismatch.because("this is not the snapshot that the auditors saw"));
            }
            snapshot.header.check_expiry("snapshot", self.now)?;
            Ok(snapshot)
        };
        if self.store.read("snapshot")?.is_some_and(|bytes| check(&bytes).is_ok()) {
            return Ok(());
        }
        let (file, limit) = (
            self.root.naming.role(listed.version, "snapshot"),
            LIMITS.snapshot.or_signed_length(listed.content.length),
        );
        let (blocks, bytes) =
            self.mirrors.get(&file, limit, |bytes| Ok((blocks_of(&*check(&bytes)?)?, bytes)))?;
        let mut comparison = Comparison::new(self.timestamp.version(), Policy::default());
        merge(self.snapshot.iter().cloned().map(Ok), blocks.iter().cloned().map(Ok), |old, new| {
            comparison.compare(old, new);
            Checked::Ok(())
        })?;
        if let Some(finding) = comparison.violations.listed.first() {
            return Err(rollback(&finding.message).into());
        }
        self.store.write("snapshot", &bytes)?;
        self.snapshot = blocks;
        Ok(())
    }
}

fn blocks_of(snapshot: &Snapshot) -> Checked<Vec<Block>> {
    snapshot_blocks(snapshot)?.collect()
}

pub(super) fn rollback(what: &str) -> crate::fault::Unverifiable {
    Cause::Stale.because(format!("refused a rollback: {what}"))
}

/// Section 5.3.
fn update_root(store: &TrustStore, mirrors: &Mirrors, auditors: &KeySet) -> Result<Verified<Root>, Fault> {
    let mut root = store.root()?;
    for count in 1.. {
        let Some((next, text)) = mirrors.next_root(&root, &LIMITS)? else { break };
        LIMITS.new_roots.check(count, "new roots in one update")?;
        store.replace_root(&root, &next, text.as_bytes(), auditors)?;
        root = next;
    }
    Ok(root)
}

/// Section 5.4, and the auditors. Nothing is stored short of their quorum.
fn update_timestamp(
    store: &TrustStore,
    mirrors: &Mirrors,
    root: &Verified<Root>,
    options: &Options,
    now: jiff::Timestamp,
) -> Result<(Verified<Timestamp>, Option<Outcome>), Fault> {
    let (trusted, auditors) = (store.timestamp()?, options.auditor_keys());
    let offers = mirrors.ask_each(&FileName::timestamp(), LIMITS.timestamp, |bytes, _| {
        let fetched = Timestamp::parse(&bytes, LIMITS.json_depth)?;
        root.verify_timestamp(fetched.clone(), &auditors).map_err(|problem| {
            match root.timestamp.threshold {
                2.. if auditors.is_empty() => {
                    problem.cause.because(format!("{problem}; if root requires an auditor, give --auditors"))
                }
                _ => problem,
            }
        })?;
        let (timestamp, to_store) = match &trusted {
            Some(trusted)
                if fetched.version() == trusted.version() && fetched.digest() != trusted.digest() =>
            {
                (trusted.clone(), None)
            }
            Some(trusted) => check_succession(trusted, &fetched).map(|()| (fetched, Some(bytes)))?,
            None => (fetched, Some(bytes)),
        };
        timestamp.header.check_expiry("timestamp", now)?;
        Ok((timestamp, to_store))
    })?;
    let newest = offers.into_iter().rev().max_by_key(|(timestamp, _)| timestamp.version());
    let (mut timestamp, mut to_store) =
        newest.ok_or_else(|| Cause::Unreachable.because("no mirror has a timestamp"))?;
    let vouchers =
        options.auditors.as_ref().map(|auditors| ask_auditors(auditors, root, &timestamp)).transpose()?;
    if let Some(vouchers) =
        vouchers.as_ref().filter(|_| root.timestamp.check(&timestamp.envelope, "").is_err())
    {
        timestamp = countersigned(timestamp, root, vouchers);
        to_store = Some(timestamp.envelope.to_json().into_bytes());
    }
    let timestamp =
        root.verify_timestamp(timestamp, &KeySet::new()).map_err(|problem| problem.at("timestamp.json"))?;
    if let Some(bytes) =
        to_store.filter(|bytes| store.read("timestamp").ok().flatten().as_ref() != Some(bytes))
    {
        store.write("timestamp", &bytes)?;
    }
    Ok((timestamp, vouchers))
}

fn check_succession(trusted: &Timestamp, new: &Timestamp) -> Checked<()> {
    let snapshots = trusted
        .snapshot
        .as_ref()
        .zip(new.snapshot.as_ref())
        .map(|(old, new)| ("snapshot", old.version, new.version));
    match [("timestamp", trusted.version(), new.version())]
        .into_iter()
        .chain(snapshots)
        .find(|(_, old, new)| new < old)
    {
        Some((role, old, new)) => Err(rollback(&format!("the {role} fell from version {old} to {new}"))),
        None => Ok(()),
    }
}

fn ask_auditors(auditors: &Auditors, root: &Root, timestamp: &Timestamp) -> Result<Outcome, Fault> {
    let loose = timestamp.merkle_root.is_none() && timestamp.names_snapshot_loosely();
    let enough = |outcome: &Outcome| {
        let mut snapshots = outcome.vouched().filter_map(|vouched| vouched.snapshot_sha256);
        outcome.has_quorum()
            && (!loose || snapshots.any(|snapshot| outcome.has_quorum_for_snapshot(snapshot)))
            && root.timestamp.check(&countersigned(timestamp.clone(), root, outcome).envelope, "").is_ok()
    };
    let runtime = crate::fetch::runtime()?;
    let outcome = runtime.block_on(auditors.ask(timestamp, loose, enough))?;
    runtime.shutdown_background();
    if !outcome.has_quorum() {
        return Err(Cause::BadSignature
            .because(format!("timestamp version {} is not trusted, as {outcome}", timestamp.version()))
            .into());
    }
    Ok(outcome)
}

/// Adds each collected signature under the keyid that root gives its key.
fn countersigned(mut timestamp: Timestamp, root: &Root, vouchers: &Outcome) -> Timestamp {
    for vouched in vouchers.vouched() {
        if let Some(keyid) = root.timestamp.keyid_of(key_fingerprint(&vouched.key)) {
            timestamp.envelope.add_signature(Signature { keyid: keyid.to_owned(), sig: vouched.sig.clone() });
        }
    }
    timestamp
}
