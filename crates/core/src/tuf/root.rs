//! The root role, and the checks that start from it.

use std::ops::Deref;

use super::{
    Delegate, Envelope, FileName, Header, Json, KeySet, MetaFile, Naming, Signers, Snapshot, Targets,
    Timestamp, signers::key_ring,
};
use crate::fault::{Cause, Checked, Quoted, Unverifiable, malformed};

/// Metadata whose signatures were checked. Only this file can make one. Its expiry has not been checked, which is left
/// to the caller.
#[derive(Clone, Debug)]
pub struct Verified<T> {
    metadata: T,
    signers: KeySet,
}

impl<T> Verified<T> {
    /// The keys that counted towards its own role's threshold.
    pub fn signers(&self) -> &KeySet {
        &self.signers
    }

    pub fn into_inner(self) -> T {
        self.metadata
    }
}

impl<T> Deref for Verified<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.metadata
    }
}

#[derive(Clone, Debug)]
pub struct Root {
    pub envelope: Envelope,
    pub header: Header,
    pub naming: Naming,
    pub root: Signers,
    pub timestamp: Signers,
    pub snapshot: Signers,
    pub targets: Signers,
}

impl Root {
    /// Parses a root without checking any signature.
    pub(crate) fn parse(bytes: &[u8], max_depth: usize) -> Checked<Self> {
        let envelope = Envelope::parse(bytes, max_depth)?;
        let signed = envelope.signed().object()?;
        let header = Header::parse(&signed, "root")?;
        let ring = signed.required("keys", key_ring)?;
        let role = |name| {
            signed.required("roles", |roles| {
                roles.object()?.required(name, |role| Signers::parse(&role.object()?, &ring))
            })
        };
        Ok(Self {
            header,
            naming: Naming {
                consistent: signed.optional("consistent_snapshot", Json::boolean)?.unwrap_or(false),
            },
            root: role("root")?,
            timestamp: role("timestamp")?,
            snapshot: role("snapshot")?,
            targets: role("targets")?,
            envelope: envelope.clone(),
        })
    }

    /// Section 5.2: a root obtained out of band must meet its own threshold.
    pub fn trust(bytes: &[u8], max_depth: usize) -> Checked<Verified<Self>> {
        let root = Self::parse(bytes, max_depth)?;
        let signers = root.root.check(&root.envelope, "its own root")?;
        Ok(Verified { metadata: root, signers })
    }

    pub fn version(&self) -> u64 {
        self.header.version
    }

    /// Whether the two roots have any key in common, in any role. That proves nothing, but two roots of one repository
    /// usually have.
    pub fn shares_a_key_with(&self, other: &Self) -> bool {
        let keys = |root: &Self| -> KeySet {
            [&root.root, &root.timestamp, &root.snapshot, &root.targets]
                .into_iter()
                .flat_map(Signers::fingerprints)
                .collect()
        };
        !keys(self).is_disjoint(&keys(other))
    }

    /// If `problem` is a bad signature, adds advice on how an honest repository's file can lack the signatures that
    /// this root asks for.
    pub fn explain(&self, problem: Unverifiable) -> Unverifiable {
        if problem.cause != Cause::BadSignature || problem.is_unsupported {
            return problem;
        }
        let next = FileName::root_after(self.version()).name;
        problem.with_advice(format!(
            "a cached 404 for {next} may hide new keys, or the repository was started again under a new root"
        ))
    }
}

impl Verified<Root> {
    /// Sections 5.3.4 and 5.3.5: signed by the old and the new keys, and exactly one version on.
    pub fn next(&self, bytes: &[u8], max_depth: usize) -> Checked<Self> {
        let next = Root::parse(bytes, max_depth)?;
        // The old keys are checked first. Whoever sent the file chose the new keys, and could have made them slow to
        // check.
        self.check_the_successor(&next)?;
        let signers = next.root.check(&next.envelope, "its own root")?;
        Ok(Verified { metadata: next, signers })
    }

    /// Checks that this root's keys have signed `next`, and that its version is one higher. Unlike [`Self::next`], it
    /// does not check that `next` is signed by its own keys.
    pub fn check_the_successor(&self, next: &Root) -> Checked<()> {
        self.root.check(&next.envelope, "the previous root's")?;
        if next.version() - 1 != self.version() {
            return Err(malformed(format!(
                "root version {} cannot follow version {}",
                next.version(),
                self.version()
            )));
        }
        Ok(())
    }

    /// Verifies a twin: a different root with the same version as this one. A twin must be signed by its own keys, and
    /// also by the keys of `previous` or by this root's keys. `previous` is the root before both, if it is known.
    pub fn twin(&self, previous: Option<&Root>, bytes: &[u8], max_depth: usize) -> Checked<Self> {
        let twin = Root::parse(bytes, max_depth)?;
        if twin.version() != self.version() {
            return Err(malformed("the roots have different versions"));
        }
        if twin.envelope.digest() == self.envelope.digest() {
            return Err(malformed("the roots are the same"));
        }
        if previous.is_none_or(|previous| previous.root.check(&twin.envelope, "").is_err()) {
            self.root.check(&twin.envelope, "the repository's root")?;
        }
        let signers = twin.root.check(&twin.envelope, "its own root")?;
        Ok(Verified { metadata: twin, signers })
    }

    /// Verifies the root before this one. Anyone can write a root that accepts this one's signatures, so this root's
    /// keys must have signed the earlier root too. It is therefore not possible to go back across a rotation of the
    /// root keys.
    pub fn previous(&self, bytes: &[u8], max_depth: usize) -> Checked<Self> {
        let previous = Root::parse(bytes, max_depth)?;
        if previous.version() != self.version() - 1 {
            return Err(malformed(format!(
                "root version {} cannot come before version {}",
                previous.version(),
                self.version()
            )));
        }
        self.root.check(&previous.envelope, "the next root's")?;
        previous.root.check(&self.envelope, "the previous root's")?;
        let signers = previous.root.check(&previous.envelope, "its own root")?;
        Ok(Verified { metadata: previous, signers })
    }

    /// Section 5.4.2, except that the keys in `auditors` need not have signed yet. Signatures that are not valid are
    /// dropped, so that nobody can pad a timestamp with junk that the node would then store and serve.
    pub fn verify_timestamp(
        &self,
        mut timestamp: Timestamp,
        auditors: &KeySet,
    ) -> Checked<Verified<Timestamp>> {
        let signers = self.timestamp.check_without(&timestamp.envelope, "timestamp", auditors)?;
        timestamp.envelope.signatures = self
            .timestamp
            .valid_signatures(&timestamp.envelope)
            .map(|(signature, _)| signature.clone())
            .collect();
        Ok(Verified { metadata: timestamp, signers })
    }

    /// Treats a timestamp as signed by all of the repository's keys, for a dry run that has no keys. This is the only
    /// way to a [`Verified`] without a check, and `clippy.toml` bars every caller but the forecast.
    pub(crate) fn suppose_that_it_is_signed(
        &self,
        timestamp: Timestamp,
        auditors: &KeySet,
    ) -> Verified<Timestamp> {
        Verified { metadata: timestamp, signers: &self.timestamp.fingerprints() - auditors }
    }

    /// Section 5.5.3.
    pub fn verify_snapshot(&self, snapshot: Snapshot) -> Checked<Verified<Snapshot>> {
        let signers = self.snapshot.check(&snapshot.envelope, "snapshot")?;
        Ok(Verified { metadata: snapshot, signers })
    }
}

impl Delegate {
    /// The top-level targets role, to which root delegates.
    pub fn top_level(root: &Root) -> Self {
        Self { role: "targets".into(), signers: root.targets.clone() }
    }
}

impl Targets {
    /// Sections 5.6.2 to 5.6.4.
    pub fn verify(
        bytes: &[u8],
        role: &str,
        listed: &MetaFile,
        signers: &Signers,
        max_depth: usize,
    ) -> Checked<(Verified<Self>, Envelope)> {
        listed.content.check(bytes)?;
        let envelope = Envelope::parse(bytes, max_depth)?;
        let signers = signers.check(&envelope, &Quoted(role).to_string())?;
        let targets = Self::from_envelope(&envelope)?;
        listed.check_version(&targets.header)?;
        Ok((Verified { metadata: targets, signers }, envelope))
    }
}
