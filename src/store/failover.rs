//! Notices that a history has moved to another database server, and decides whether that server may lack commits.
//!
//! A server cannot know that it has lost commits, and the nodes that saw them may be gone too. So the head records
//! which server committed it, and which replicas had to confirm that. A promoted replica has this record in its own
//! copy of the head.

use anyhow::Result;
use serde::{Deserialize, Serialize};

use super::Store;

/// A server that takes writes.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Primary {
    /// PostgreSQL's system identifier, which a physical replica shares.
    pub system: String,
    /// PostgreSQL's timeline, which rises with each promotion.
    pub timeline: String,
    /// The id of one of the auditor's tables. Loading a dump changes it.
    pub table: String,
    pub synchronous_standby_names: String,
    /// The names of the replicas that are connected.
    pub replicas: Vec<String>,
}

/// The server that a process has reached.
pub(super) struct ReachedServer {
    pub primary: Primary,
    /// The name that the server had as a replica. Only a privileged user can read it, and some failover tools remove
    /// it.
    pub name_as_a_replica: Option<String>,
    /// A replica goes by this name unless it is given another.
    pub cluster_name: String,
    /// Whether its recovery was told to stop at some point.
    pub has_a_recovery_target: bool,
    /// Whether the server can read the write-ahead log from an archive. If so, it may be a recovered base backup.
    pub has_a_restore_command: bool,
}

impl Store {
    /// Puts the history's keys in doubt, so that they sign nothing, if commits may have been lost on the way to this
    /// server. Call it before signing, and before a new key is adopted.
    pub fn check_the_server(&self) -> Result<()> {
        let Some(shared) = self.backend.shared() else { return Ok(()) };
        let reached = shared.server()?;
        if self.head().primary.as_ref() == Some(&reached.primary) {
            return Ok(());
        }
        self.commit_beside_the_leader(|transaction| {
            let before = transaction.head.primary.replace(reached.primary.clone());
            if let Some(reason) = before.and_then(|before| reached.why_it_may_lack_commits_of(&before)) {
                transaction.head.doubt_the_keys(reason);
            }
            Ok(())
        })
    }
}

impl ReachedServer {
    fn why_it_may_lack_commits_of(&self, before: &Primary) -> Option<&'static str> {
        let now = &self.primary;
        if (&now.system, &now.table) != (&before.system, &before.table) {
            return Some("it was copied from another database or loaded from a dump");
        }
        if now.timeline == before.timeline {
            return None;
        }
        if self.has_a_recovery_target {
            return Some("its database was recovered to a point in time");
        }
        (!self.had_to_confirm_each_commit_of(before))
            .then_some("its database failed over to a replica that is not known to have been synchronous")
    }

    fn had_to_confirm_each_commit_of(&self, before: &Primary) -> bool {
        let standbys = SynchronousStandbys::parse(&before.synchronous_standby_names);
        let connected = before.replicas.iter().filter(|name| standbys.include(name)).count();
        // If a commit needs only some of the synchronous replicas, any one of them may have missed it.
        let all_had_to_confirm = standbys.names.len().max(connected) <= standbys.needed;
        let was_among_them = match &self.name_as_a_replica {
            Some(name) => standbys.include(name),
            None => {
                let there_was_no_other = connected > 0 && connected == before.replicas.len();
                (there_was_no_other && !self.has_a_restore_command) || standbys.name(&self.cluster_name)
            }
        };
        all_had_to_confirm && was_among_them
    }
}

/// The setting `synchronous_standby_names`: a list of names, or such a list in `[FIRST | ANY] N (…)`.
struct SynchronousStandbys {
    needed: usize,
    names: Vec<String>,
}

impl SynchronousStandbys {
    fn parse(setting: &str) -> Self {
        let (needed, list) = match setting.trim().strip_suffix(')').and_then(|it| it.split_once('(')) {
            Some((method, list)) => (method.trim_matches(|it: char| !it.is_ascii_digit()).parse(), list),
            None => (Ok(1), setting),
        };
        let names = list.split(',').map(|name| name.trim().trim_matches('"')).filter(|name| !name.is_empty());
        Self { needed: needed.unwrap_or(0), names: names.map(str::to_owned).collect() }
    }

    fn name(&self, replica: &str) -> bool {
        self.names.iter().any(|name| name.eq_ignore_ascii_case(replica))
    }

    fn include(&self, replica: &str) -> bool {
        self.name(replica) || self.name("*")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn primary(timeline: &str, setting: &str, replicas: &[&str]) -> Primary {
        Primary {
            system: "7".into(),
            timeline: timeline.into(),
            table: "16385".into(),
            synchronous_standby_names: setting.into(),
            replicas: replicas.iter().map(|&name| name.into()).collect(),
        }
    }

    fn promoted(name: Option<&str>, cluster_name: &str) -> ReachedServer {
        ReachedServer {
            primary: primary("2", "", &[]),
            name_as_a_replica: name.map(str::to_owned),
            cluster_name: cluster_name.into(),
            has_a_recovery_target: false,
            has_a_restore_command: false,
        }
    }

    #[test]
    fn only_a_replica_that_every_commit_waited_for_keeps_the_key() {
        let cases = [
            ("", &["a"][..], Some("a"), "", false),
            ("", &[], None, "", false),
            ("*", &["a"], Some("a"), "", true),
            ("*", &["a"], None, "", true),
            ("*", &["a", "b"], Some("a"), "", false),
            ("A", &["a", "b"], Some("a"), "", true),
            ("a", &["a", "b"], Some("b"), "a", false),
            ("a", &["a", "b"], None, "", false),
            ("a", &["a", "b"], None, "a", true),
            ("a, b", &["a"], Some("a"), "", false),
            ("ANY 1 (a, b)", &["a", "b"], Some("a"), "", false),
            ("FIRST 2 (\"a-1\", b)", &["a-1", "b"], Some("a-1"), "", true),
            ("2(*)", &["a", "b"], None, "", true),
        ];
        for (setting, replicas, name, cluster_name, keeps_the_key) in cases {
            let reason =
                promoted(name, cluster_name).why_it_may_lack_commits_of(&primary("1", setting, replicas));
            assert_eq!(
                reason.is_none(),
                keeps_the_key,
                "{setting:?}, {replicas:?}, {name:?}, {cluster_name:?}"
            );
        }
    }

    #[test]
    fn a_copy_or_a_recovery_to_a_point_may_lack_commits_and_a_restart_does_not() {
        let before = primary("1", "*", &["a"]);
        let lacks_commits = |change: fn(&mut ReachedServer)| {
            let mut reached = promoted(Some("a"), "");
            change(&mut reached);
            reached.why_it_may_lack_commits_of(&before).is_some()
        };
        assert!(lacks_commits(|it| it.primary.system = "8".into()));
        assert!(lacks_commits(|it| it.primary.table = "20000".into()));
        assert!(lacks_commits(|it| it.has_a_recovery_target = true));
        assert!(lacks_commits(|it| (it.name_as_a_replica, it.has_a_restore_command) = (None, true)));
        assert!(!lacks_commits(|it| it.has_a_restore_command = true));
        assert!(!lacks_commits(|it| (it.primary.timeline, it.has_a_recovery_target) = ("1".into(), true)));
    }
}
