//! What an auditor lets pass and clients still trip over: a version that is used again, and a near expiry.

use std::collections::BTreeMap;

use anyhow::Result;
use jiff::Timestamp;

use super::{Validity, strands};
use crate::{
    audit::{Finding, Findings},
    digest::Digest,
    fault::{Cause, Quoted},
    limits::DEEPEST_JSON,
    store::Store,
    time::rough_duration,
    tuf::{self, Envelope, Header, Targets},
};

/// Each role of the last passed release, with the digest of what it says.
pub(super) struct Contents(BTreeMap<String, (Header, Digest)>);

impl Contents {
    pub fn of(store: &Store) -> Result<Self> {
        let (head, root) = (store.head(), store.current_root()?);
        let mut roles = BTreeMap::from([("root".to_owned(), (root.header, root.envelope.digest()))]);
        if let Some(passed) = &head.history.passed {
            let timestamp =
                tuf::Timestamp::parse(store.seen_timestamp(passed.digest)?.as_bytes(), DEEPEST_JSON)?;
            roles.insert("timestamp".into(), (timestamp.header, passed.digest));
            if let Some(snapshot) = &passed.snapshot {
                let header = Header { version: snapshot.version(), expires: snapshot.expires() };
                roles.insert("snapshot".into(), (header, snapshot.digest()));
            }
        }
        for file in store.last_role_files()?.all().iter().filter(|file| file.delegate.is_some()) {
            let envelope = Envelope::parse(&store.blob(&file.file.blob)?, DEEPEST_JSON)?;
            roles.insert(file.role.clone(), (Targets::from_envelope(&envelope)?.header, envelope.digest()));
        }
        Ok(Self(roles))
    }

    pub fn versions_reused_since(&self, served: &Self) -> Findings {
        let mut findings = Findings::default();
        for (role, (Header { version, .. }, digest)) in &self.0 {
            if served.0.get(role).is_some_and(|(before, was)| before.version == *version && was != digest) {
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

    /// What has expired already is a finding of the audit.
    pub fn near_expiry(&self, now: Timestamp, validity: &Validity) -> Findings {
        let mut findings = Findings::default();
        let mut fail = |role: &str, problem| {
            findings.add(Finding { role: Some(role.to_owned()), ..Finding::unverifiable(&problem, None) });
        };
        for (role, (Header { expires, .. }, _)) in &self.0 {
            let left = expires.duration_since(now);
            if left.is_positive()
                && left.unsigned_abs() < *validity.by_role.get(role).unwrap_or(&validity.of_the_rest)
            {
                let (name, left) = (Quoted(role), rough_duration(left));
                let message = format!(
                    "role {name} expires in {left}, at {expires}, which is sooner than --valid-for allows"
                );
                fail(role, Cause::Expired.because(message));
            }
        }
        for role in validity.by_role.keys().filter(|role| !self.0.contains_key(*role)) {
            fail(
                role,
                Cause::MissingFile
                    .because(format!("--valid-for names the role {}, which is not there", Quoted(role))),
            );
        }
        findings
    }
}
