//! Looks for a swap: a second snapshot that is served behind the signed timestamp. The snapshot is read again from each
//! mirror for as long as another could take its place.
//!
//! - Anyone can replay a snapshot from an earlier epoch, so one that the auditor saw then proves nothing, unless a
//!   newer key has signed it too. One that it missed then can raise a false alarm (`SwappedSnapshot`).
//! - Between a key rotation and the first release after it, the auditor does not look for swaps.
//! - It asks the server whether the file has changed, and downloads it in full only once an hour. After a download, a
//!   node skips one poll's look for each MiB, up to an hour.

use std::time::{Duration, Instant};

use anyhow::Result;
use tuf_auditor_client::fetch::{Conditions, Reread};
use tuf_auditor_core::{
    audit::{Authentic, Finding, Findings, SecondSnapshot, SignedSnapshot, Swap},
    digest::Digest,
    limits::DEEPEST_JSON,
    round::{Memory, PollOptions},
    serving::{Download, StoredSnapshot},
    tuf::{MetaFile, Snapshot},
};

use crate::{
    mirrors::Mirrors,
    node::{Repository, poll::commit::Committer},
};

/// After a download, a mirror's copy is left alone for one poll interval for each this many bytes of it.
const BYTES_PER_INTERVAL: usize = 1 << 20;
/// After a failure, the rest is this many times as long as the attempt.
const REST_AFTER_A_FAILURE: u32 = 10;
const LONGEST_REST: Duration = Duration::from_secs(3600);
/// A download may take the timeout plus the time that this speed needs, so that a slow mirror cannot hold up the polls.
const SLOWEST_BYTES_PER_SECOND: u64 = 64 * 1024;

/// What each mirror served as the snapshot, kept from poll to poll.
#[derive(Default)]
pub struct SwapWatch {
    /// The audited snapshot and the root version that `copies` were judged against.
    subject: Option<(Digest, u64)>,
    /// One entry for each mirror, in the order of the mirrors.
    copies: Vec<MirrorsCopy>,
}

/// What one mirror served last.
#[derive(Default)]
struct MirrorsCopy {
    rests_until: Option<Instant>,
    conditions: Conditions,
    sha256: Option<Digest>,
    swap: Option<Swap>,
    /// The copy differs from the audited one and cannot be parsed. Clients might parse it all the same, so it may be a
    /// swap.
    is_unreadable: bool,
}

pub struct SwapCheck<'a, 'c> {
    pub repository: &'a Repository,
    pub mirrors: &'a Mirrors,
    pub committer: &'a mut Committer<'c>,
    /// The current timestamp, which is signed.
    pub timestamp: &'a Authentic,
    /// The valid snapshots that this poll has downloaded from a mirror already.
    pub downloaded: &'a [Digest],
    pub options: PollOptions,
}

#[derive(Default)]
pub struct Swaps {
    pub findings: Findings,
    pub warnings: Findings,
    pub has_an_unreadable_copy: bool,
}

/// A new root has appeared, so what looks like a swap may be a recovery.
struct Undecided;

impl SwapWatch {
    /// Reads the snapshot again from each mirror that is due. A swap is reported as a finding or a warning in every
    /// poll for as long as a mirror serves it.
    pub fn look(&mut self, mut check: SwapCheck) -> Result<Swaps> {
        let head = check.repository.store.head();
        let mut swaps = Swaps::default();
        let (Some(audited), Some(listed)) = (&head.snapshot, check.timestamp.snapshot()) else {
            return Ok(swaps);
        };
        if !check.committer.judge().watches_for_swaps(check.timestamp) {
            return Ok(swaps);
        }
        self.copies.resize_with(check.repository.mirrors.len(), MirrorsCopy::default);
        let subject = Some((audited.signed.digest(), head.history.root_version));
        let has_read_the_only_copy =
            self.copies.len() == 1 && check.downloaded.contains(&audited.signed.digest());
        for (place, copy) in self.copies.iter_mut().enumerate() {
            if self.subject != subject || has_read_the_only_copy {
                *copy = MirrorsCopy { rests_until: copy.rests_until, ..MirrorsCopy::default() };
            }
            if !has_read_the_only_copy && copy.rests_until.is_none_or(|until| until <= Instant::now()) {
                check.read_again(place, copy, audited, listed)?;
            }
            swaps.has_an_unreadable_copy |= copy.is_unreadable;
            let version = check.timestamp.version();
            let (findings, finding) = match &copy.swap {
                Some(Swap::Fall(fall)) => {
                    (&mut swaps.findings, Finding::two_snapshots(version, listed.version, fall))
                }
                Some(Swap::WithoutAFall) => {
                    (&mut swaps.warnings, Finding::rewritten_snapshot(version, listed.version))
                }
                None => continue,
            };
            if !findings.listed.contains(&finding) {
                findings.add(finding);
            }
        }
        self.subject = subject;
        Ok(swaps)
    }
}

impl SwapCheck<'_, '_> {
    fn read_again(
        &mut self,
        place: usize,
        copy: &mut MirrorsCopy,
        audited: &StoredSnapshot,
        listed: &MetaFile,
    ) -> Result<()> {
        let settings = &self.repository.settings;
        let started = Instant::now();
        if self.options.read_the_snapshot_in_full {
            copy.conditions = Conditions::default();
        }
        let file = self.committer.judge().trust.root.naming.role(listed.version, "snapshot");
        let limit = settings.limits.snapshot.or_signed_length(listed.content.length);
        let deadline = settings
            .timeout
            .saturating_add(Duration::from_secs(audited.file.length / SLOWEST_BYTES_PER_SECOND));
        let rest = match self.mirrors.reread(place, &file, (limit, deadline), &copy.conditions) {
            None => started.elapsed() * REST_AFTER_A_FAILURE,
            Some(Reread::Unchanged) => Duration::ZERO,
            Some(Reread::Gone) => {
                *copy = MirrorsCopy::default();
                Duration::ZERO
            }
            Some(Reread::Fresh(bytes, conditions)) => {
                let sha256 = Some(Digest::of(&bytes));
                if sha256 == copy.sha256 {
                    copy.conditions = conditions;
                } else if let Ok(swap) = self.examine(&bytes, listed)? {
                    let is_another = sha256 != Some(audited.file.sha256) && swap.is_none();
                    let is_unreadable =
                        is_another && Snapshot::parse(&bytes, settings.limits.json_depth).is_err();
                    *copy = MirrorsCopy { rests_until: None, conditions, sha256, swap, is_unreadable };
                }
                settings
                    .interval
                    .saturating_mul(u32::try_from(bytes.len() / BYTES_PER_INTERVAL).unwrap_or(u32::MAX))
            }
        };
        copy.rests_until = Some(Instant::now() + rest.min(LONGEST_REST));
        Ok(())
    }

    /// Judges one mirror's copy of the snapshot, and returns the swap if it is one. A snapshot in which a version has
    /// fallen opens an incident when it is first seen.
    fn examine(&mut self, bytes: &[u8], listed: &MetaFile) -> Result<Result<Option<Swap>, Undecided>> {
        // Another mirror's copy may just have replaced the stored one.
        let head = self.repository.store.head();
        let Some(audited) = head.snapshot.as_ref().filter(|it| it.file.sha256 != Digest::of(bytes)) else {
            return Ok(Ok(None));
        };
        let store = &self.repository.store;
        let limits = &self.repository.settings.limits;
        let judge = self.committer.judge();
        let root = judge.trust.root;
        // A copy that does not verify is no swap, since clients would refuse it too. Without consistent snapshots it is
        // often just the snapshot of the next release.
        let Ok(parsed) =
            Snapshot::parse_listed(bytes, listed, limits.json_depth).and_then(|it| root.verify_snapshot(it))
        else {
            return Ok(Ok(None));
        };
        let signed = SignedSnapshot::new(&parsed, listed, root);
        self.committer.writer.note_snapshot(signed.digest())?;
        let second = SecondSnapshot {
            signed: &signed,
            parsed: &parsed,
            seen_in: store.epoch_that_saw_snapshot(signed.digest())?,
        };
        let audited_bytes = store.blob(&audited.file.blob)?;
        let first = Snapshot::parse(&audited_bytes, DEEPEST_JSON)?;
        if signed.digest() == audited.signed.digest() {
            let servable = |bytes: &[u8], envelope| {
                Download { bytes: bytes.to_vec(), envelope, listed: &listed.content }.into_a_snapshot(root)
            };
            // Earlier versions of the auditor stored a copy that needs cleaning for clients as it was. Such a copy is
            // replaced, and so is a cleaned one once a mirror has a copy that needs no cleaning.
            let is_odd =
                servable(&audited_bytes, &first.envelope).ok().is_none_or(|stored| stored.is_cleaned);
            if let Ok(copy) = servable(bytes, &parsed.envelope)
                && (is_odd || (audited.file.is_cleaned && !copy.is_cleaned))
            {
                self.committer.replace_the_snapshot(signed, &copy)?;
            }
            return Ok(Ok(None));
        }
        let Some(swap) = judge.rule_on_a_second_snapshot(&first, &second) else { return Ok(Ok(None)) };
        if matches!(self.mirrors.next_root(root, limits), Ok(Some(_))) {
            return Ok(Err(Undecided));
        }
        if let Swap::Fall(fall) = &swap
            && !store.has_refused_snapshot(signed.digest())?
        {
            self.committer.refuse_snapshot(self.timestamp, &signed, fall, [&audited_bytes, bytes])?;
        }
        Ok(Ok(Some(swap)))
    }
}
