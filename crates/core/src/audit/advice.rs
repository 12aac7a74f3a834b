//! What to do about a finding that proves nothing.

use super::{Kind, Report};
use crate::fault::Cause;

impl Report {
    /// What the user should do about the report's first finding. None unless that finding is of an unverifiable kind.
    pub fn advice(&self) -> Option<&'static str> {
        let finding = self.findings.first()?;
        let Kind::Unverifiable(cause) = finding.kind else { return None };
        let has_worked = self.signed_version.is_some();
        let has_a_timestamp = self.timestamp_version.is_some();
        // A bucket also answers 403 for a missing file. But no upload removes the timestamp, so a 403 before any
        // timestamp was read means that access is refused.
        let is_locked_out = finding.forbidden && !has_a_timestamp;
        Some(match cause {
            _ if finding.unsupported => {
                "this version cannot verify that; docs/wire-format.md lists what it reads"
            }
            _ if is_locked_out && has_worked => {
                "the server has begun to refuse access; check whether it blocks this address, and any token or login"
            }
            _ if is_locked_out => {
                "check that the URL is the metadata directory, and whether access needs a token or a login"
            }
            Cause::BadSignature if !has_worked && !has_a_timestamp => {
                "check that --root is this repository's and not another's, and then start with an empty state; another \
                 auditor in root needs --co-auditor"
            }
            _ => advice(cause),
        })
    }
}

fn advice(cause: Cause) -> &'static str {
    match cause {
        Cause::Unreachable => "check the URL and the network, then try again",
        Cause::MissingFile => {
            "check that the URL is the metadata directory; if it is, a release may be half uploaded"
        }
        Cause::BadSignature => {
            "try again later; a repository that was started again needs its new root and a new state, and another \
             auditor in root needs --co-auditor"
        }
        Cause::Malformed => {
            "check that the URL serves TUF metadata; if it does, tell the repository's operators"
        }
        Cause::Expired => "check this machine's clock; if it is right, the repository must sign again",
        Cause::Stale => "try again later; if it lasts, a cache is stuck or someone is replaying old metadata",
        Cause::RootMismatch | Cause::HashMismatch => {
            "try again, since a release may be under way; if it lasts, tell the repository's operators"
        }
        Cause::TooLarge => "raise the limit only if the repository is really that large",
        Cause::HistoryGap => {
            "have the repository restore the missing N.timestamp.json, or accept the gap without --require-full-history"
        }
        Cause::Policy => {
            "ask the repository's operators whether this was meant, and change the setting only if it was"
        }
    }
}
