//! Section 5.4 of the client workflow, with the auditors and with epochs.
//!
//! The client keeps the versions and roles that it has seen until a key rotation resets them, by the same rules as the
//! auditor. After snapshot keys were revoked, the client downloads the snapshot once even if there is a tree, to see
//! whether versions start again.
//!
//! The client also forgets versions and roles if a new root no longer accepts the stored timestamp. It cannot always
//! tell an auditor's key from the repository's, so it treats such a root as a rotation.

use super::{
    MetadataFolder, Ports, ReleaseChooser, Vouched,
    bounds::{LIMITS, rollback},
    snapshot::{FoundSnapshot, SnapshotSearch},
};
use crate::{
    audit::{Authentic, Epoch, EpochEntry, Floor, SignedSnapshot, Trust},
    fault::{Cause, Checked, Fault},
    remote::Remote,
    tuf::{FileName, KeySet, Root, Shape, Timestamp, Verified},
};

pub(super) struct TimestampUpdate<'a, R, F, A> {
    pub ports: &'a Ports<'a, R, F, A>,
    pub root: &'a Verified<Root>,
    pub now: jiff::Timestamp,
}

/// A timestamp that the client could take, and the bytes to store for it. The bytes are None if the trusted timestamp
/// stays in place of the downloaded one.
type TimestampOffer = (Timestamp, Option<Vec<u8>>);

impl<R: Remote, F: MetadataFolder, A: ReleaseChooser> TimestampUpdate<'_, R, F, A> {
    /// Chooses, verifies and stores the new timestamp. If there are auditors, nothing is stored or forgotten until
    /// their quorum vouches for a release. For a plain timestamp, which has no tree, it also returns the snapshot.
    pub async fn run(&self, epoch: &mut Epoch) -> Result<(Authentic, Option<FoundSnapshot>), Fault> {
        let root = self.root;
        let trusted = self.ports.store.timestamp().await?;
        // While a reset is pending, the trusted timestamp may no longer be a floor, and deciding that can need the new
        // snapshot. So the offers are not held against it here, and `entry` checks for a rollback later.
        let floor = if epoch.awaits_a_reset() { None } else { trusted.as_ref() };
        let ((timestamp, to_store), attested) = match self.ports.auditors {
            None => (self.newest_offer(floor).await?, None),
            Some(auditors) => {
                let Vouched { timestamp, snapshot } = self.newest_with_the_quorum(auditors, floor).await?;
                let bytes = timestamp.envelope.to_json().into_bytes();
                ((timestamp, Some(bytes)), snapshot)
            }
        };
        root.timestamp
            .check(&timestamp.envelope, "timestamp")
            .map_err(|problem| problem.at("timestamp.json"))?;
        let timestamp = root.verify_timestamp(timestamp, &self.ports.auditor_keys())?;

        let snapshots =
            SnapshotSearch { remote: self.ports.remote, store: &self.ports.store, root, now: self.now };
        let is_plain = timestamp.is_plain();
        let mut found = None;
        let mut signed = None;
        if let Some(listed) = timestamp.snapshot()
            && snapshot_comes_first(epoch, &timestamp, trusted.as_ref())
        {
            let snapshot = &found.insert(snapshots.find(listed, attested).await?).snapshot;
            signed = Some(SignedSnapshot::new(snapshot, listed, root));
        }
        match self.entry(epoch, &timestamp, signed.as_ref(), trusted.as_ref())? {
            None => {}
            Some(EpochEntry::Continues) => epoch.pass_timestamp(&timestamp, EpochEntry::Continues),
            Some(opens) => {
                self.ports.store.forget_versions().await?;
                epoch.pass_timestamp(&timestamp, opens);
            }
        }
        self.ports.store.save_epoch(epoch).await?;
        if let Some(bytes) = to_store
            && self.ports.store.read("timestamp").await?.as_ref() != Some(&bytes)
        {
            self.ports.store.write("timestamp", &bytes).await?;
        }
        let plain_snapshot = match (timestamp.snapshot(), found) {
            (Some(listed), None) if is_plain => Some(snapshots.find(listed, attested).await?),
            (_, found) if is_plain => found,
            _ => None,
        };
        Ok((timestamp, plain_snapshot))
    }

    async fn newest_offer(&self, floor: Option<&Timestamp>) -> Checked<TimestampOffer> {
        let offers = self.offers_of_the_repository(floor).await?;
        let newest = offers.into_iter().rev().max_by_key(|(timestamp, _)| timestamp.version());
        newest.ok_or_else(|| Cause::Unreachable.because("no mirror has a timestamp"))
    }

    async fn newest_with_the_quorum(
        &self,
        auditors: &A,
        floor: Option<&Timestamp>,
    ) -> Result<Vouched, Fault> {
        let of_the_repository = async {
            let offers = self.offers_of_the_repository(floor).await?;
            Ok(offers.into_iter().map(|(timestamp, _)| timestamp).collect())
        };
        let admit = |bytes: &[u8]| Ok(self.offer(bytes.to_vec(), floor)?.0);
        auditors.choose(self.root, of_the_repository, admit).await
    }

    async fn offers_of_the_repository(&self, floor: Option<&Timestamp>) -> Checked<Vec<TimestampOffer>> {
        let file = FileName::timestamp();
        let offers =
            self.ports.repository.get_from_each(&file, LIMITS.timestamp, |bytes| self.offer(bytes, floor));
        offers.await.map_err(|problem| self.root.explain(problem))
    }

    fn offer(&self, bytes: Vec<u8>, floor: Option<&Timestamp>) -> Checked<TimestampOffer> {
        let fetched = Timestamp::parse(&bytes, LIMITS.json_depth)?;
        self.check_repository_signatures(&fetched, &self.ports.auditor_keys())?;
        let offer = match floor {
            // Section 5.4.3.1: another timestamp with the trusted version is ignored, and the trusted one stays.
            Some(trusted)
                if fetched.version() == trusted.version() && fetched.digest() != trusted.digest() =>
            {
                (trusted.clone(), None)
            }
            Some(trusted) => {
                check_that_it_follows(trusted, &fetched)?;
                (fetched, Some(bytes))
            }
            None => (fetched, Some(bytes)),
        };
        offer.0.header.check_expiry("timestamp", self.now)?;
        Ok(offer)
    }

    fn check_repository_signatures(&self, timestamp: &Timestamp, auditors: &KeySet) -> Checked<()> {
        let role = &self.root.timestamp;
        match role.check_without(&timestamp.envelope, "timestamp", auditors) {
            Err(problem) if role.threshold > 1 && auditors.is_empty() => {
                Err(problem.with_advice("if root requires an auditor, give --auditors"))
            }
            checked => checked.map(drop),
        }
    }

    /// Decides whether `timestamp` continues the epoch or opens a new one, and fails on a rollback. Returns None if it
    /// is the trusted timestamp again and opens no epoch, so that a pending reset stays pending.
    fn entry(
        &self,
        epoch: &Epoch,
        timestamp: &Authentic,
        snapshot: Option<&SignedSnapshot>,
        trusted: Option<&Timestamp>,
    ) -> Checked<Option<EpochEntry>> {
        let is_trusted = trusted.is_some_and(|trusted| trusted.digest() == timestamp.digest());
        let trust = Trust { root: self.root, auditors: &self.ports.auditor_keys() };
        match (epoch.entry(timestamp, snapshot, trust), trusted) {
            (Ok(EpochEntry::Continues) | Err(_), _) if is_trusted => Ok(None),
            (Ok(EpochEntry::Continues), Some(trusted)) => {
                check_that_it_follows(trusted, timestamp)?;
                Ok(Some(EpochEntry::Continues))
            }
            (Ok(entry), _) => Ok(Some(entry)),
            (Err(barred), _) => Err(rollback(&format!(
                "timestamp version {} is not above version {}, which its keys signed before the key rotation",
                timestamp.version(),
                barred.version_to_exceed
            ))),
        }
    }
}

/// Whether the snapshot must be fetched before the timestamp is accepted, because only the snapshot's signatures show
/// whether the timestamp is from before or after a reset through snapshot keys. With a tree the client needs no
/// snapshot otherwise, so it fetches one only to learn whether the trusted versions still hold.
fn snapshot_comes_first(epoch: &Epoch, timestamp: &Authentic, trusted: Option<&Timestamp>) -> bool {
    match timestamp.shape {
        // Only the first epoch is known to have no reset behind it. In that epoch the client keeps the specification's
        // order: the timestamp (5.4) before the snapshot (5.5).
        Shape::Plain { .. } => epoch.awaits_a_snapshot() || epoch.name > 1,
        Shape::SortedTree { .. } | Shape::PrefixTree { .. } => epoch.awaits_a_snapshot() && trusted.is_some(),
    }
}

fn check_that_it_follows(trusted: &Timestamp, new: &Timestamp) -> Checked<()> {
    let floor = Floor::of(trusted);
    let version = new.version();
    if version < floor.timestamp {
        return Err(rollback(&format!("the timestamp fell from version {} to {version}", floor.timestamp)));
    }
    if !floor.is_exceeded_by(new) && new.digest() != trusted.digest() {
        return Err(rollback(&format!("timestamp version {version} is not the trusted one of that version")));
    }
    floor.snapshot_rollback(new).map_or(Ok(()), |fall| Err(rollback(&fall.finding(version).message)))
}
