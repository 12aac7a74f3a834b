//! What the auditors have answered about one timestamp.

use std::fmt;

use tuf_auditor_core::fault::Quoted;

/// What one auditor said. Text from the network is already escaped for a terminal.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Answer {
    /// It signed the timestamp with its pinned key.
    Signed,
    /// It refused, with these findings. That rules the release out only if its evidence holds.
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
    /// The timestamp version at which the auditor's history begins, as its attestation says.
    pub(super) history_from: Option<u64>,
}

/// The result of asking the auditors.
#[derive(Clone, Debug)]
#[must_use = "a timestamp is vouched for only if `has_quorum` says so"]
pub struct Outcome {
    pub(super) needed: usize,
    pub(super) signed: usize,
    pub(super) has_quorum: bool,
    /// What an auditor's evidence has proved against the release.
    pub(super) disproof: Option<String>,
    pub(super) replies: Vec<Reply>,
}

impl Outcome {
    /// Whether enough auditors vouch for the release, and none has proved it a violation.
    #[must_use]
    pub fn has_quorum(&self) -> bool {
        self.has_quorum
    }

    /// Each auditor's reply, in the order of the auditors file.
    #[must_use]
    pub fn replies(&self) -> &[Reply] {
        &self.replies
    }

    pub(super) fn has_a_refusal(&self) -> bool {
        self.replies.iter().any(|reply| matches!(reply.answer, Answer::Refused(_)))
    }

    pub(super) fn only_awaits_its_audit(&self) -> bool {
        self.replies.iter().any(|reply| reply.answer == Answer::Unknown) && !self.has_a_refusal()
    }
}

impl fmt::Display for Outcome {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { signed, needed, .. } = self;
        match &self.disproof {
            Some(proved) => write!(formatter, "a proof rules it out: {proved}")?,
            None if self.has_quorum => {
                write!(formatter, "the quorum is met: {signed} signed, {needed} needed")?
            }
            None if signed >= needed => {
                write!(formatter, "the quorum is not met: {signed} signed, but not for one good snapshot")?;
            }
            None => write!(formatter, "the quorum is not met: {signed} signed, {needed} needed")?,
        }
        for reply in &self.replies {
            write!(formatter, "\n  {}: {}", reply.url, reply.answer)?;
            match (&reply.answer, reply.history_from) {
                (_, Some(version)) => write!(formatter, ", with a history from timestamp {version}")?,
                (Answer::Signed, None) => {
                    write!(formatter, " in the file, which does not say where its history begins")?;
                }
                _ => {}
            }
        }
        Ok(())
    }
}

/// Reads the first ten findings from the body of an auditor's refusal, and escapes them for a terminal.
pub(super) fn findings_in(body: &[u8]) -> Vec<String> {
    /// A finding whose kind is plain text, since the auditor may know kinds that this client does not.
    #[derive(serde::Deserialize)]
    struct QuotedFinding {
        kind: String,
        message: String,
    }
    #[derive(Default, serde::Deserialize)]
    struct RefusalBody {
        findings: Vec<QuotedFinding>,
    }
    let printable = |text: String| {
        let escaped = Quoted(&text).to_string().replace("\\\"", "\"");
        escaped
            .strip_prefix('"')
            .and_then(|inner| inner.strip_suffix('"'))
            .map_or(escaped.clone(), str::to_owned)
    };
    let refusal: RefusalBody = serde_json::from_slice(body).unwrap_or_default();
    refusal
        .findings
        .into_iter()
        .take(10)
        .map(|finding| printable(format!("{}: {}", finding.kind, finding.message)))
        .collect()
}
