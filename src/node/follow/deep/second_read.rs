//! Downloads stored role files again, and compares. A copy that differs is for the next deep audit to verify.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use anyhow::Result;
use tuf_auditor_core::{
    digest::Digest,
    fault::{Cause, Checked},
    limits::DEEPEST_JSON,
    merkle::OwnedLeaf,
    serving::{Binding, Blob, Rereading, RoleFile, RoleFiles},
    tuf::{Envelope, Json},
};

use super::{
    DeepAudit, Edge,
    download::{RoleCopy, to_be_stored},
};
use crate::{node::upstream::Upstream, store::Store};

/// This work holds up the next deep audit. What is left over comes again later.
const TIME_PER_POLL: Duration = Duration::from_secs(5);
const MOST_BYTES_TO_VERIFY: usize = 16 << 20;

/// For each poll, of the files that watched paths depend on.
const MOST_WATCHED_FILES: usize = 16;
const MOST_WATCHED_BYTES: u64 = 1 << 20;

/// By role.
pub type SecondCopies = BTreeMap<String, Vec<Vec<u8>>>;

/// Lasts from poll to poll.
#[derive(Default)]
pub struct SecondReader {
    /// With the index that it has last taken in.
    rereading: Option<(Rereading, Blob)>,
}

impl SecondReader {
    pub fn read(&mut self, upstream: Upstream, store: &Store) -> Result<SecondCopies> {
        let head = store.head();
        let mut copies = SecondCopies::new();
        let Some(roles) = &head.roles else { return Ok(copies) };
        let files = store.role_files(roles)?;
        let started = Instant::now();
        let (rereading, index) = self.rereading.get_or_insert_with(|| {
            (Rereading::resume_at(store.status().read_again_before), Blob(Vec::new()))
        });
        if *index != roles.index {
            rereading.take_in(&files);
            *index = roles.index.clone();
        }
        for file in rereading.due(&files) {
            let bytes_to_verify: usize = copies.values().flatten().map(Vec::len).sum();
            if started.elapsed() > TIME_PER_POLL || bytes_to_verify > MOST_BYTES_TO_VERIFY {
                break;
            }
            let comparison =
                compare(file, &files, ask_each_mirror(upstream, file).unwrap_or_default(), store)?;
            if comparison.is_confirmed {
                rereading.settle(file);
            }
            if !comparison.to_verify.is_empty() {
                copies.insert(file.role.clone(), comparison.to_verify);
            }
        }
        Ok(copies)
    }

    /// As [`Rereading`] counts it.
    pub fn progress(&self) -> Option<u64> {
        self.rereading.as_ref().map(|(rereading, _)| rereading.progress())
    }
}

/// A role's key can replace such a file at any time, for all clients that go straight to the repository. So these are
/// read after every poll, or some of them from a random place on. Gives one that is served in a form that cannot be
/// read here, and that clients might read. The last such is read first.
pub(super) fn read_watched_roles(
    upstream: Upstream,
    store: &Store,
    copies: &mut SecondCopies,
) -> Result<Option<String>> {
    let Some(watch) = store.head().watch_of(&upstream.settings.watch).cloned() else { return Ok(None) };
    let mut roles = store.lines::<String>(&watch.unbound_roles)?;
    let files = store.last_role_files()?;
    let last_unreadable =
        store.status().unreadable_copy.as_ref().and_then(|(role, _)| roles.binary_search(role).ok());
    let start = last_unreadable.unwrap_or_else(|| fastrand::usize(..=roles.len()));
    roles.rotate_left(start);
    let started = Instant::now();
    let mut bytes = 0;
    let mut unreadable = None;
    for file in roles.iter().take(MOST_WATCHED_FILES).filter_map(|role| files.of_role(role).next()) {
        if bytes > MOST_WATCHED_BYTES || started.elapsed() > TIME_PER_POLL {
            break;
        }
        bytes += file.file.length;
        let answers = ask_each_mirror(upstream, file);
        let is_unreadable =
            |bytes: &Vec<u8>| Envelope::parse(bytes, upstream.settings.limits.json_depth).is_err();
        let is_too_large = answers.as_ref().is_err_and(|problem| problem.cause == Cause::TooLarge);
        let answers = answers.unwrap_or_default();
        if is_too_large || answers.iter().any(is_unreadable) {
            unreadable.get_or_insert_with(|| file.role.clone());
        }
        let comparison = compare(file, &files, answers, store)?;
        if !comparison.is_confirmed && !comparison.to_verify.is_empty() {
            copies.entry(file.role.clone()).or_insert(comparison.to_verify);
        }
    }
    Ok(unreadable)
}

fn ask_each_mirror(
    Upstream { mirrors, root, settings, .. }: Upstream,
    file: &RoleFile,
) -> Checked<Vec<Vec<u8>>> {
    let ask = |name| mirrors.ask_each(&name, settings.limits.role, |bytes, _| Ok(bytes));
    let name = root.naming.role(file.version, &file.role).past_caches();
    match ask(name.clone()) {
        Err(problem) if problem.cause == Cause::MissingFile => ask(name.inside("delegations")),
        answers => answers,
    }
}

struct CopyComparison {
    is_confirmed: bool,
    to_verify: Vec<Vec<u8>>,
}

fn compare(
    stored: &RoleFile,
    files: &RoleFiles,
    copies: Vec<Vec<u8>>,
    store: &Store,
) -> Result<CopyComparison> {
    let mut has_the_same_body = false;
    let mut has_another_body = false;
    let mut to_verify = Vec::new();
    for bytes in copies {
        let mut is_worth_verifying = may_be_replaced(stored, files);
        if Digest::of(&bytes) == stored.file.sha256 {
            has_the_same_body = true;
        } else if let Some(body) = body_of(&bytes, stored.version) {
            let is_the_same = Some(body) == body_of(&store.blob(&stored.file.blob)?, stored.version);
            has_the_same_body |= is_the_same;
            has_another_body |= !is_the_same;
            is_worth_verifying |= !is_the_same;
        } else {
            continue;
        }
        if is_worth_verifying {
            to_verify.push(bytes);
        }
    }
    Ok(CopyComparison { is_confirmed: has_the_same_body && !has_another_body, to_verify })
}

/// Without consistent snapshots, a file of another version is just the next release's.
fn body_of(bytes: &[u8], version: u64) -> Option<Digest> {
    let envelope = Envelope::parse(bytes, DEEPEST_JSON).ok()?;
    let found = envelope.signed().object().ok()?.required("version", Json::unsigned).ok()?;
    (found == version).then(|| envelope.digest())
}

/// Whether an ordinary copy of the same signed part would be better. Clients get one file whichever delegation led
/// them to the role, so where the copies for two delegations differ, one may have lost the other's signatures.
fn may_be_replaced(stored: &RoleFile, files: &RoleFiles) -> bool {
    stored.file.is_cleaned || files.of_role(&stored.role).any(|other| other.file.sha256 != stored.file.sha256)
}

impl DeepAudit<'_> {
    /// Gives what clients get of a stored role from now on.
    pub fn reconsider(
        &self,
        edge: &Edge,
        leaf: &OwnedLeaf,
        stored: RoleFile,
        first: RoleCopy,
    ) -> (RoleFile, RoleCopy) {
        let verify = |bytes: &Vec<u8>| {
            RoleCopy::verify(bytes.clone(), &edge.delegate, leaf, &self.upstream.settings.limits).ok()
        };
        let copies = self.second_copies.get(&stored.role).into_iter().flatten().filter_map(verify);
        let (same, others): (Vec<_>, Vec<_>) = copies.partition(|copy| copy.signed == first.signed);
        if let Some(second) = others.into_iter().next() {
            let scope = edge.scopes.first().map(|scope| &**scope);
            let binding = stored.binding.after_a_second_body(&first.role, &second.role, scope);
            return match binding {
                Binding::Contested { .. } => replace(RoleFile { binding, ..stored }, second),
                _ => (RoleFile { binding, ..stored }, first),
            };
        }
        match same.into_iter().find(|copy| !copy.file.is_cleaned && copy.file.bytes != first.file.bytes) {
            Some(ordinary) if may_be_replaced(&stored, &self.earlier) => replace(stored, ordinary),
            _ => (stored, first),
        }
    }
}

fn replace(stored: RoleFile, copy: RoleCopy) -> (RoleFile, RoleCopy) {
    (RoleFile { file: to_be_stored(&copy.file), ..stored }, copy)
}
