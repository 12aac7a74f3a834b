//! One pass over the targets that are to be kept: which to drop, which to download, and what came of it.

use std::{
    collections::{BTreeMap, HashSet, VecDeque},
    sync::Arc,
};

use anyhow::Result;
use tuf_auditor_core::{
    audit::{Finding, Findings, WarningKind},
    digest::Digest,
    fault::{Cause, Quoted, Unverifiable},
    serving::{KeptName, KeptNames, KeptSoFar, TargetsToKeep},
};

use super::{
    contents::ContentsChange,
    download::{MOST_OUTAGES, TargetRequest},
};
use crate::{
    node::{Repository, Settings},
    store::{Head, KeptContents},
};

/// All that a pass goes by.
#[derive(Default, PartialEq)]
pub(super) struct KeptReleases {
    /// The targets of each release that is kept, with those of the last deep audit first.
    pub releases: Vec<TargetsToKeep>,
    /// The one among them that clients have left.
    left_behind: Option<TargetsToKeep>,
}

impl KeptReleases {
    pub fn of(head: &Head) -> Self {
        let releases = head.targets_to_keep().into_iter().cloned().collect();
        Self { releases, left_behind: head.targets_left_behind().cloned() }
    }
}

pub(super) struct KeepingPass {
    pub subject: KeptReleases,
    /// The names of each of the subject's releases. A target's number is its place among those of the first.
    names: Vec<Arc<KeptNames>>,
    timestamp_version: u64,
    /// The numbers of the targets that were not stored when the pass began, and that the limits leave room for.
    lacking: Vec<usize>,
    /// The warnings about the targets that a limit leaves out.
    left_out: Findings,
    /// The downloads that have not begun.
    pub requests: VecDeque<TargetRequest>,
    /// By the number of each target.
    pub failures: BTreeMap<usize, Unverifiable>,
}

fn targets_of_the_last_deep_audit(head: &Head) -> Option<&TargetsToKeep> {
    head.roles.as_ref()?.targets_to_keep.as_ref()
}

impl KeepingPass {
    /// Has `change` drop the targets that are to go. None if no deep audit has said yet which targets to keep.
    pub fn plan(repository: &Repository, head: &Head, change: &mut ContentsChange) -> Result<Option<Self>> {
        if targets_of_the_last_deep_audit(head).is_none() {
            return Ok(None);
        }
        let Repository { store, settings, .. } = repository;
        let subject = KeptReleases::of(head);
        let mut pass = Self {
            names: subject.releases.iter().map(|targets| store.kept_names(targets)).collect::<Result<_>>()?,
            subject,
            timestamp_version: head.latest.as_ref().map_or(0, |latest| latest.timestamp_version),
            lacking: Vec::new(),
            left_out: Findings::default(),
            requests: VecDeque::new(),
            failures: BTreeMap::new(),
        };
        change.keep_only(&pass.keys_without(None));
        // The release before is only for clients that are halfway, so it makes room for the one that all get.
        if pass.lacks_room(settings, change.staying()) {
            change.keep_only(&pass.keys_without(pass.subject.left_behind.as_ref()));
        }
        pass.choose_within_the_limits(settings, change.staying());

        let naming = settings.naming_of_targets(&*store.current_root()?);
        for &number in &pass.lacking {
            let KeptName { path, content, .. } = &pass.names[0].all[number];
            match naming.target(path, content) {
                Ok(file) => pass.requests.push_back(TargetRequest { number, file, content: content.clone() }),
                Err(problem) => _ = pass.failures.insert(number, problem),
            }
        }
        Ok(Some(pass))
    }

    fn target(&self, number: usize) -> &KeptName {
        &self.names[0].all[number]
    }

    pub fn key_of(&self, number: usize) -> Digest {
        self.target(number).key
    }

    fn keys_without(&self, dropped: Option<&TargetsToKeep>) -> HashSet<Digest> {
        let others =
            self.subject.releases.iter().zip(&self.names).filter(|(release, _)| Some(*release) != dropped);
        others.flat_map(|(_, names)| &names.all).map(|target| target.key).collect()
    }

    /// Gives one number for each content that is wanted and not stored.
    fn not_among(&self, stored: &KeptContents) -> Vec<usize> {
        let mut seen = HashSet::new();
        let is_new =
            |&number: &usize| !stored.contains_key(&self.key_of(number)) && seen.insert(self.key_of(number));
        (0..self.names[0].all.len()).filter(is_new).collect()
    }

    fn lacks_room(&self, settings: &Settings, stored: &KeptContents) -> bool {
        let new = self.not_among(stored).into_iter().filter_map(|number| self.target(number).content.length);
        let new = new.filter(|&length| length <= settings.max_target_size);
        stored.values().map(|file| file.length).chain(new).fold(0, u64::saturating_add)
            > settings.max_kept_size
    }

    fn choose_within_the_limits(&mut self, settings: &Settings, stored: &KeptContents) {
        let mut room = settings.max_kept_size.saturating_sub(stored.values().map(|file| file.length).sum());
        let mut numbers = self.not_among(stored);
        // One large target then leaves out no small ones.
        numbers.sort_by_key(|&number| self.target(number).content.length);
        for number in numbers {
            let KeptName { path, content, .. } = &self.names[0].all[number];
            let length = content.length.unwrap_or(0);
            if length <= settings.max_target_size && length <= room {
                room -= length;
                self.lacking.push(number);
                continue;
            }
            let why = if length > settings.max_target_size {
                "it is above max_target_size"
            } else {
                "the kept targets would exceed max_kept_size"
            };
            let kind = WarningKind::UnkeptTarget;
            self.left_out.add_with(kind, || {
                let message = format!("target {} is not kept, as {why}", Quoted(path));
                Finding::warning(kind, self.timestamp_version, None, message).about_target(path)
            });
        }
    }

    /// Whether a later deep audit has found other targets.
    pub fn is_overtaken_by(&self, head: &Head) -> bool {
        targets_of_the_last_deep_audit(head) != self.subject.releases.first()
    }

    pub fn has_more_to_download(&self) -> bool {
        let outages = self.failures.values().filter(|problem| problem.cause == Cause::Unreachable).count();
        !self.requests.is_empty() && outages < MOST_OUTAGES
    }

    /// The targets that an outage has left untried are only counted.
    pub fn warnings(&self, stored: &KeptContents) -> Findings {
        let mut warnings = self.left_out.clone();
        let kind = WarningKind::BadTarget;
        for (&number, problem) in &self.failures {
            let path = &self.target(number).path;
            warnings.add_with(kind, || {
                let message = format!("target {} is not kept: {problem}", Quoted(path));
                Finding::warning(kind, self.timestamp_version, None, message).about_target(path)
            });
        }
        let missing =
            self.lacking.iter().filter(|&&number| !stored.contains_key(&self.key_of(number))).count();
        warnings.add_unlisted(kind, missing.saturating_sub(self.failures.len()) as u64);
        warnings
    }

    /// Gives each release with a digest of its targets that are not stored, if it has any.
    pub fn kept_so_far(&self, stored: &KeptContents) -> KeptSoFar {
        let missing = |names: &KeptNames| {
            let keys = names.all.iter().filter(|it| !stored.contains_key(&it.key)).flat_map(|it| it.key.0);
            Some(Vec::from_iter(keys)).filter(|keys| !keys.is_empty()).map(Digest::of)
        };
        self.subject
            .releases
            .iter()
            .zip(&self.names)
            .map(|(it, names)| (it.fingerprint(), missing(names)))
            .collect()
    }
}
