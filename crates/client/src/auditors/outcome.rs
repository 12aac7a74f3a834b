//! What the auditors have answered about one timestamp.

use std::fmt;

use crate::quorum::Voucher;

/// What one auditor said. Text from the network is already escaped for a terminal.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Answer {
    /// It signed the timestamp with its pinned key.
    Signed,
    /// It refused, with these findings. A refusal is not signed, so this is only a report.
    Refused(Vec<String>),
    /// It has neither signed nor refused the timestamp.
    Unknown,
    /// It could not be asked, for this reason.
    Unreachable(String),
    /// Its reply does not count, for this reason: a wrong key, say, or an old checkpoint.
    Rejected(String),
}

impl fmt::Display for Answer {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Signed => write!(formatter, "signed"),
            Self::Refused(findings) => write!(formatter, "refused: {}", findings.join("; ")),
            Self::Unknown => write!(formatter, "no signature for this timestamp"),
            Self::Unreachable(why) => write!(formatter, "unreachable: {why}"),
            Self::Rejected(why) => write!(formatter, "not counted: {why}"),
        }
    }
}

/// One auditor and its answer.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Reply {
    /// The auditor's URL.
    pub url: String,
    /// What it said.
    pub answer: Answer,
    pub(super) voucher: Option<Voucher>,
}

/// The result of asking the auditors.
#[derive(Clone, Debug)]
#[must_use = "a timestamp is vouched for only if `has_quorum` says so"]
pub struct Outcome {
    pub(super) quorum: usize,
    pub(super) replies: Vec<Reply>,
}

impl Outcome {
    /// Whether enough distinct keys have signed.
    #[must_use]
    pub fn has_quorum(&self) -> bool {
        self.signed() >= self.quorum
    }

    /// Each auditor's reply, in the order of the auditors file.
    #[must_use]
    pub fn replies(&self) -> &[Reply] {
        &self.replies
    }

    #[doc(hidden)]
    pub fn vouchers(&self) -> Vec<Voucher> {
        self.replies.iter().filter_map(|reply| reply.voucher.clone()).collect()
    }

    /// A key counts once.
    pub(super) fn signed(&self) -> usize {
        Voucher::keys(&self.vouchers()).len()
    }
}

impl fmt::Display for Outcome {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (signed, quorum) = (self.signed(), self.quorum);
        let verdict = if self.has_quorum() { "the quorum is met" } else { "the quorum is not met" };
        write!(formatter, "{verdict}: {signed} signed, {quorum} needed")?;
        for reply in &self.replies {
            write!(formatter, "\n  {}: {}", reply.url, reply.answer)?;
            match reply.voucher.as_ref().map(|voucher| voucher.history_from) {
                Some(Some(version)) => write!(formatter, ", with a history from timestamp {version}")?,
                Some(None) => write!(formatter, " in the file, which does not say where its history begins")?,
                None => {}
            }
        }
        Ok(())
    }
}
