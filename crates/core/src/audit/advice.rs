//! What to do about a finding that proves nothing.

use super::{Finding, Kind};
use crate::fault::Cause;

impl Finding {
    pub fn advice(&self) -> Option<&'static str> {
        let Kind::Unverifiable(cause) = self.kind else { return None };
        if self.unsupported {
            return Some("this version cannot verify that; docs/wire-format.md lists what it reads");
        }
        Some(advice(cause))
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
