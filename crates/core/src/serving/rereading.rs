//! Reads each role file that no hash binds once more.
//!
//! A file does not name its role. So anyone on the way can answer with a sibling's file that has the same keys and
//! version, or with an earlier epoch's. Whoever has the role's key can sign a second one.
//!
//! A node with `deep` reads each such file once more from every mirror, three polls later. It reads the newest first,
//! and up to 100 files or 16 MiB in a poll. A second signed body is the warning `role_rewritten`. Clients keep the
//! first body, or a thief of the role's key could replace it. They get the second in two cases:
//!
//! - The first delegates nothing and lists no target within the role's paths, and the second lists one.
//! - The first is the file that the epoch before had last, and the second does not list only other roles' targets.
//!
//! They also get a body that new keys have signed under the old version. The node then goes on reading, and follows
//! the repository until two reads in a row agree.

use std::{cmp::Reverse, collections::BTreeMap};

use super::{Binding, RoleFile, RoleFiles};
use crate::tuf::{Budget, Scope, Targets};

/// The second read waits this many polls, because a cache or an attacker that gave one wrong answer may give it again
/// at once.
const POLLS_BEFORE_THE_SECOND_READ: u64 = 2;
/// After a read that has settled nothing, the wait doubles up to this.
const MOST_POLLS_BETWEEN_READS: u64 = 128;
const MOST_FILES_PER_POLL: usize = 100;
const MOST_BYTES_PER_POLL: u64 = 16 << 20;

/// The files that are still to be read again.
pub struct Rereading {
    /// The waiting files, newest first. The key is the store's generation in which a file was stored, and its role.
    waiting: BTreeMap<(Reverse<u64>, String), Wait>,
    /// Files that were stored in this generation or later are not in `waiting` yet.
    next_generation: u64,
    polls: u64,
}

struct Wait {
    until_poll: u64,
    polls: u64,
}

impl Rereading {
    /// `progress` is what [`Self::progress`] gave last, or 0.
    pub fn resume_at(progress: u64) -> Self {
        Self { waiting: BTreeMap::new(), next_generation: progress, polls: 0 }
    }

    /// Every file that was stored before this generation has been read again.
    pub fn progress(&self) -> u64 {
        self.waiting.last_key_value().map_or(self.next_generation, |((Reverse(oldest), _), _)| *oldest)
    }

    /// Adds the newly stored files to the waiting list, and drops those that are gone or need no second read any more.
    /// Call it after each deep audit.
    pub fn take_in(&mut self, files: &RoleFiles) {
        self.waiting.retain(|(Reverse(stored_at), role), _| find(files, role, *stored_at).is_some());
        let first_new = self.next_generation;
        for file in files.all() {
            if let Some(stored_at) = stored_at(file).filter(|&stored_at| stored_at >= first_new) {
                let polls = POLLS_BEFORE_THE_SECOND_READ;
                self.waiting.insert(
                    (Reverse(stored_at), file.role.clone()),
                    Wait { until_poll: self.polls + polls, polls },
                );
                self.next_generation = self.next_generation.max(stored_at + 1);
            }
        }
    }

    /// The files to read again in this poll. Call it once in each poll. A file comes due again later unless it is
    /// [settled](Self::settle).
    pub fn due<'f>(&mut self, files: &'f RoleFiles) -> Vec<&'f RoleFile> {
        self.polls += 1;
        let mut due = Vec::new();
        let mut bytes = 0;
        for ((Reverse(stored_at), role), wait) in &mut self.waiting {
            if due.len() == MOST_FILES_PER_POLL || bytes >= MOST_BYTES_PER_POLL {
                break;
            }
            if wait.until_poll < self.polls
                && let Some(file) = find(files, role, *stored_at)
            {
                wait.polls = (2 * wait.polls).min(MOST_POLLS_BETWEEN_READS);
                wait.until_poll = self.polls + wait.polls;
                bytes += file.file.length;
                due.push(file);
            }
        }
        due
    }

    /// Takes a file off the waiting list. Call it once some mirror has served the same signed part again, and none has
    /// served another.
    pub fn settle(&mut self, file: &RoleFile) {
        if let Some(stored_at) = stored_at(file) {
            self.waiting.remove(&(Reverse(stored_at), file.role.clone()));
        }
    }
}

fn stored_at(file: &RoleFile) -> Option<u64> {
    match file.binding {
        // A Merkle file has no delegate. The node wrote it and never downloaded it, so there is nothing to read again.
        Binding::Unbound { stored_at, .. } | Binding::Contested { stored_at } => {
            file.delegate.map(|_| stored_at)
        }
        Binding::Bound | Binding::Rewritten | Binding::OfAnEarlierEpoch => None,
    }
}

fn find<'f>(files: &'f RoleFiles, role: &str, generation: u64) -> Option<&'f RoleFile> {
    files.of_role(role).find(|file| stored_at(file) == Some(generation))
}

impl Binding {
    /// The file's binding once a second signed body has been seen under the same version. Clients get the second body
    /// if the result is `Contested`, and otherwise keep the first.
    ///
    /// The first body usually stays, since a thief of the role's key could otherwise replace it. It gives way only if
    /// there is a sign that it was never this role's file in this epoch. `scope` is that of the role's delegation.
    pub fn after_a_second_body(self, first: &Targets, second: &Targets, scope: Option<&Scope>) -> Self {
        let lists_its_own = |role: &Targets| {
            let budget = &mut Budget::default();
            role.targets.keys().any(|path| scope.is_none_or(|scope| scope.covers(path, budget) == Ok(true)))
        };
        let Self::Unbound { stored_at, was_there_before } = self else { return self };
        let first_delegates = !first.delegations.is_empty();
        let first_is_a_siblings = !lists_its_own(first) && !first_delegates && lists_its_own(second);
        let second_is_a_siblings = !second.targets.is_empty() && !lists_its_own(second);
        if first_is_a_siblings || (was_there_before && !second_is_a_siblings) {
            Self::Contested { stored_at }
        } else {
            Self::Rewritten
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        digest::Digest,
        serving::{Blob, StoredFile},
    };

    fn file(role: impl ToString, stored_at: u64, length: u64) -> RoleFile {
        RoleFile {
            role: role.to_string(),
            version: 1,
            leaf: Digest::of(""),
            delegate: Some(Digest::of("")),
            file: StoredFile { length, ..StoredFile::new(Blob(Vec::new()), b"") },
            binding: Binding::Unbound { stored_at, was_there_before: false },
            summary: None,
        }
    }

    /// The roles that each poll reads. Those named `stuck` never settle.
    fn polls(rereading: &mut Rereading, files: &RoleFiles, count: usize) -> Vec<Vec<String>> {
        rereading.take_in(files);
        let poll = |_| {
            let due = rereading.due(files);
            due.iter().filter(|file| file.role != "stuck").for_each(|file| rereading.settle(file));
            due.iter().map(|file| file.role.clone()).collect()
        };
        (0..count).map(poll).collect()
    }

    #[test]
    fn each_file_is_read_once_more_at_a_bounded_rate_and_the_newest_first() {
        let mut all = Vec::from_iter((0..150).map(|number| file(number, 1, 10)));
        all.extend([file("huge", 5, 1 << 30), file("new", 3, 10)]);
        all.push(RoleFile { binding: Binding::Bound, ..file("bound", 9, 10) });
        let mut rereading = Rereading::resume_at(0);
        let files = RoleFiles::new(all);
        let read = polls(&mut rereading, &files, 6);
        assert_eq!(Vec::from_iter(read.iter().map(Vec::len)), [0, 0, 1, 100, 51, 0]);
        assert_eq!([&read[2][0], &read[3][0]], ["huge", "new"]);
        assert!(polls(&mut rereading, &files, 9).concat().is_empty());
        assert!(polls(&mut Rereading::resume_at(rereading.progress()), &files, 9).concat().is_empty());
    }

    #[test]
    fn a_file_that_cannot_be_read_is_asked_for_ever_more_rarely_and_after_a_restart() {
        let mut rereading = Rereading::resume_at(0);
        let files = RoleFiles::new(vec![file("stuck", 4, 10)]);
        let read = polls(&mut rereading, &files, 40);
        assert_eq!(Vec::from_iter((0..40).filter(|&poll| !read[poll].is_empty())), [2, 7, 16, 33]);
        assert_eq!(polls(&mut Rereading::resume_at(rereading.progress()), &files, 3).concat(), ["stuck"]);
        rereading.take_in(&RoleFiles::default());
        assert_eq!(rereading.progress(), 5);
    }
}
