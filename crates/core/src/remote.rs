//! Reads a repository's files. The auditor and the client find roots and earlier timestamps in the same way.

use crate::{
    audit::{Authentic, Trust},
    fault::{Cause, Checked},
    limits::{Limit, Limits},
    tuf::{FileName, Root, Timestamp, Verified},
};

/// A root, and its text as it was served.
pub type RootFile = (Verified<Root>, String);

/// A repository and its mirrors.
#[expect(async_fn_in_trait, reason = "each caller knows the type, and so whether its futures are Send")]
pub trait Remote {
    /// Downloads `file`, and returns the result of `check` for the first copy that passes it.
    async fn get<T>(
        &self,
        file: &FileName,
        limit: Limit,
        check: impl Fn(Vec<u8>) -> Checked<T>,
    ) -> Checked<T>;

    /// Each mirror's copy that passes `check`. It fails if none does.
    async fn get_from_each<T>(
        &self,
        file: &FileName,
        limit: Limit,
        check: impl Fn(Vec<u8>) -> Checked<T>,
    ) -> Checked<Vec<T>>;

    /// Downloads and verifies the root after `root`. Returns None if the file is missing, which ends the chain. Any
    /// other failure is an error, because it could hide a key rotation.
    async fn next_root(&self, root: &Verified<Root>, limits: &Limits) -> Checked<Option<RootFile>> {
        let verify = |bytes: Vec<u8>| {
            Ok((root.next(&bytes, limits.json_depth)?, String::from_utf8_lossy(&bytes).into_owned()))
        };
        match self.get_from_each(&FileName::root_after(root.version()), limits.root, verify).await {
            Err(problem) if problem.cause == Cause::MissingFile => Ok(None),
            answers => Ok(answers?.into_iter().next()),
        }
    }

    /// Downloads `N.timestamp.json`. Returns None if no mirror has an authentic timestamp of this version. An outage is
    /// an error.
    async fn old_timestamp(
        &self,
        version: u64,
        trust: Trust<'_>,
        limits: &Limits,
    ) -> Checked<Option<Authentic>> {
        let verify = |bytes: Vec<u8>| {
            let timestamp = Timestamp::parse(&bytes, limits.json_depth)?;
            match trust.root.verify_timestamp(timestamp, trust.auditors) {
                Ok(authentic) if authentic.version() == version => Ok(authentic),
                // An honest mirror keeps old timestamps that revoked keys signed. So a bad signature is reported as a
                // missing file, and not as a fault of the mirror.
                _ => Err(Cause::MissingFile.because("a miss")),
            }
        };
        match self.get(&FileName::old_timestamp(version), limits.timestamp, verify).await {
            Err(problem) if problem.cause != Cause::Unreachable => Ok(None),
            found => found.map(Some),
        }
    }
}
