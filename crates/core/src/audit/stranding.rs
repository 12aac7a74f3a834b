//! What an auditor lets pass and clients still trip over: a version that is used again, and a near expiry.

use std::{collections::BTreeMap, time::Duration};

use jiff::Timestamp;

use super::{Finding, Findings, Kind, Objections, clients::WITH_A_LASTING_CACHE};
use crate::{
    digest::Digest,
    fault::{Cause, Quoted},
    time::rough_duration,
    tuf::{Envelope, Header, KeySet, Root, Verified},
};

/// How long each role must stay valid.
#[derive(Default)]
pub struct Validity {
    pub of_the_rest: Duration,
    pub by_role: BTreeMap<String, Duration>,
}

pub fn strands(role: &str, message: String) -> Finding {
    Finding { role: Some(role.to_owned()), ..Finding::new(Kind::StrandsClients, None, message) }
}

/// A release that an auditor has passed.
pub struct Contents {
    /// Each role, with the digest of what it says.
    pub roles: BTreeMap<String, (Header, Digest)>,
    /// The keys that may sign the snapshot and each targets role.
    pub keys: BTreeMap<String, KeySet>,
    pub root: Verified<Root>,
    pub timestamp: Option<Envelope>,
    /// The version of each role in the release's snapshot, including roles that nothing delegates to.
    pub listed: BTreeMap<String, u64>,
    pub objections: Objections,
}

impl Contents {
    pub fn versions_reused_since(&self, served: &Self) -> Findings {
        let mut findings = Findings::default();
        for (role, (Header { version, .. }, digest)) in &self.roles {
            if served.roles.get(role).is_some_and(|(before, was)| before.version == *version && was != digest)
            {
                let message = format!(
                    "role {} has other contents but is still version {version}, so clients and caches keep the old \
                     file; raise its version",
                    Quoted(role)
                );
                findings.add(strands(role, message));
            }
        }
        findings
    }

    /// Finds the versions that fall or are used again across a key rotation. A rotation resets the auditor, but some
    /// clients keep each cached file that the new keys still verify. Returns first the findings that are certain to
    /// strand those clients, and then those that may.
    pub fn compare_across_a_rotation(&self, served: &Self) -> (Findings, Findings) {
        let keeps_its_timestamp =
            served.timestamp.as_ref().is_some_and(|old| self.root.timestamp.check(old, "").is_ok());
        let keeps_a_key_of = |role: &str| match (self.keys.get(role), served.keys.get(role)) {
            (Some(now), Some(before)) => !now.is_disjoint(before),
            _ => true,
        };
        let mut certain = Findings::default();
        let mut doubts = Findings::default();
        for (role, (Header { version, .. }, digest)) in &self.roles {
            let Some((Header { version: before, .. }, was)) = served.roles.get(role) else { continue };
            let has_fallen = version < before;
            let is_reused = version == before && digest != was;
            let (findings, applies, rotate) = match role.as_str() {
                "timestamp" => {
                    (&mut certain, keeps_its_timestamp && (has_fallen || is_reused), role.as_str())
                }
                "snapshot" if has_fallen => (&mut doubts, keeps_its_timestamp, "timestamp"),
                _ => (&mut doubts, is_reused && keeps_a_key_of(role), role.as_str()),
            };
            if applies {
                let message = format!(
                    "role {} is at version {version} after the served {before}, which {WITH_A_LASTING_CACHE} still have in their \
                     cache; raise the version, or replace the key of {} too",
                    Quoted(role),
                    Quoted(rotate)
                );
                findings.add(strands(role, message));
            }
        }
        if keeps_a_key_of("snapshot") {
            doubts.extend(&self.entries_lost_since(served));
        }
        (certain, doubts)
    }

    /// Finds the roles that are lower or gone compared with the served snapshot. Within an epoch that can only be the
    /// entry for root, since an auditor refuses any other such release.
    pub fn entries_lost_since(&self, served: &Self) -> Findings {
        let mut doubts = Findings::default();
        for (role, before) in served.listed.iter().filter(|_| !self.listed.is_empty()) {
            let what = match self.listed.get(role) {
                None => "is gone from the snapshot".to_owned(),
                Some(version) if version < before => format!("falls to version {version}"),
                Some(_) => continue,
            };
            let message = format!(
                "role {} {what}, but {WITH_A_LASTING_CACHE} still have the served snapshot with version {before}; keep \
                 that entry, or replace the key of \"snapshot\" too",
                Quoted(role)
            );
            doubts.add(strands(role, message));
        }
        doubts
    }

    /// Finds the roles that expire sooner than `validity` allows. It leaves out those that have expired already, which
    /// the audit itself reports.
    pub fn near_expiry(&self, now: Timestamp, validity: &Validity) -> Findings {
        let mut findings = Findings::default();
        let mut fail = |role: &str, problem| {
            findings.add(Finding { role: Some(role.to_owned()), ..Finding::unverifiable(&problem, None) });
        };
        for (role, (Header { expires, .. }, _)) in &self.roles {
            let left = expires.duration_since(now);
            if left.is_positive()
                && left.unsigned_abs() < *validity.by_role.get(role).unwrap_or(&validity.of_the_rest)
            {
                let name = Quoted(role);
                let left = rough_duration(left);
                let message = format!(
                    "role {name} expires in {left}, at {expires}, which is sooner than --valid-for allows"
                );
                fail(role, Cause::Expired.because(message));
            }
        }
        for role in validity.by_role.keys().filter(|role| !self.roles.contains_key(*role)) {
            fail(
                role,
                Cause::MissingFile
                    .because(format!("--valid-for names the role {}, which is not there", Quoted(role))),
            );
        }
        findings
    }
}
