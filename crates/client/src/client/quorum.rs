//! Asks the auditors about one timestamp, side by side, and counts.

use std::{
    collections::BTreeSet,
    fmt,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    time::Duration,
};

use ed25519_dalek::VerifyingKey;
use futures_util::{StreamExt, stream::FuturesUnordered};
use jiff::SignedDuration;
use tokio::time::{Instant, sleep, timeout};

use super::{
    Auditors, Error,
    auditors::Pinned,
    remote::{DEPTH, Remote},
};
use crate::{
    audit::{Attestation, Countersignature, Statement, Verdict},
    digest::Digest,
    fault::{Cause, Checked, Quoted, malformed},
    fetch::{Exchanged, Network},
    time::rough_duration,
    tuf::{Envelope, PublicKey, Timestamp},
};

/// What one auditor may take beyond the time that it is given to poll.
const REPLY_TIME: Duration = Duration::from_secs(5);
const ASK_AGAIN_AFTER: Duration = Duration::from_millis(200);
/// How far ahead an auditor's clock may be. A checkpoint from the future would stay fresh for too long.
const CLOCK_SKEW: SignedDuration = SignedDuration::from_mins(5);

/// Whose answers are waited for.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Hearing {
    Everyone,
    UntilItSuffices,
}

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
    pub(super) vouched: Option<Vouched>,
}

#[derive(Clone, Debug)]
pub(super) struct Vouched {
    pub key: VerifyingKey,
    pub sig: String,
    pub snapshot_sha256: Option<Digest>,
}

/// The result of asking the auditors.
#[derive(Clone, Debug)]
#[must_use = "a timestamp is vouched for only if `has_quorum` says so"]
pub struct Outcome {
    quorum: usize,
    replies: Vec<Reply>,
}

impl Outcome {
    /// Whether enough distinct keys have signed.
    #[must_use]
    pub fn has_quorum(&self) -> bool {
        self.count(|_| true) >= self.quorum
    }

    /// Each auditor's reply, in the order of the auditors file.
    #[must_use]
    pub fn replies(&self) -> &[Reply] {
        &self.replies
    }

    pub(super) fn vouched(&self) -> impl Iterator<Item = &Vouched> {
        self.replies.iter().filter_map(|reply| reply.vouched.as_ref())
    }

    fn count(&self, counts: impl Fn(&Vouched) -> bool) -> usize {
        self.vouched()
            .filter(|vouched| counts(vouched))
            .map(|vouched| vouched.key.as_bytes())
            .collect::<BTreeSet<_>>()
            .len()
    }

    pub(super) fn has_quorum_for_snapshot(&self, snapshot: Digest) -> bool {
        self.count(|vouched| vouched.snapshot_sha256 == Some(snapshot)) >= self.quorum
    }
}

impl fmt::Display for Outcome {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (signed, quorum) = (self.count(|_| true), self.quorum);
        let verdict = if self.has_quorum() { "the quorum is met" } else { "the quorum is not met" };
        write!(formatter, "{verdict}: {signed} signed, {quorum} needed")?;
        self.replies.iter().try_for_each(|reply| write!(formatter, "\n  {}: {}", reply.url, reply.answer))
    }
}

fn parse(timestamp: &[u8]) -> Result<Timestamp, Error> {
    Timestamp::parse(timestamp, DEPTH).map_err(|problem| Error::new(problem.at("not a TUF timestamp")))
}

impl Auditors {
    /// Asks the auditors whether they vouch for these bytes of a `timestamp.json`. A counter-signature that
    /// is already in the file counts without a request, unless a maximum age is set.
    ///
    /// This adds to a TUF client's checks: it verifies neither the repository's signatures nor expiry.
    /// It must run inside a Tokio runtime.
    ///
    /// # Errors
    /// If the bytes are not a timestamp, or TLS cannot be set up.
    pub async fn verify(&self, timestamp: &[u8]) -> Result<Outcome, Error> {
        let (timestamp, network) = (parse(timestamp)?, self.network().map_err(Error::new)?);
        self.ask(&network, &timestamp, false, Outcome::has_quorum, Hearing::Everyone)
            .await
            .map_err(Error::new)
    }

    /// Counts only the counter-signatures in the file, and uses no network.
    ///
    /// # Errors
    /// If the bytes are not a timestamp, or a maximum age is set, which cannot be checked offline.
    pub fn verify_offline(&self, timestamp: &[u8]) -> Result<Outcome, Error> {
        if self.max_age.is_some() {
            return Err(Error::new(malformed("a maximum age cannot be checked offline")));
        }
        self.require_one_repository().map_err(Error::new)?;
        Ok(self.tally_embedded(Some(&parse(timestamp)?)))
    }

    fn tally_embedded(&self, timestamp: Option<&Timestamp>) -> Outcome {
        let reply = |pinned: &Pinned| {
            let valid = timestamp.map(|timestamp| &timestamp.envelope).and_then(|envelope| {
                envelope
                    .signatures
                    .iter()
                    .find(|it| PublicKey::Ed25519(pinned.key).verifies(envelope.message(), &it.sig))
            });
            let vouched =
                valid.map(|it| Vouched { key: pinned.key, sig: it.sig.clone(), snapshot_sha256: None });
            let url = pinned.url.to_string().trim_end_matches('/').to_owned();
            Reply { url, answer: if vouched.is_some() { Answer::Signed } else { Answer::Unknown }, vouched }
        };
        Outcome { quorum: self.quorum, replies: self.pinned.iter().map(reply).collect() }
    }

    #[doc(hidden)]
    pub fn network(&self) -> anyhow::Result<Network> {
        Network::new(REPLY_TIME, self.ca_file.as_deref())
    }

    /// Once the outcome `suffices`, or never can, an auditor that is down is not asked again.
    pub(super) async fn ask(
        &self,
        network: &Network,
        timestamp: &Timestamp,
        needs_attestations: bool,
        suffices: impl Fn(&Outcome) -> bool,
        hearing: Hearing,
    ) -> anyhow::Result<Outcome> {
        self.require_one_repository()?;
        let mut outcome =
            self.tally_embedded(Some(timestamp).filter(|_| !needs_attestations && self.max_age.is_none()));
        let unanswered =
            self.pinned.iter().enumerate().filter(|(index, _)| outcome.replies[*index].vouched.is_none());
        let (is_decided, mut questions) = (&AtomicBool::new(false), FuturesUnordered::new());
        for (index, pinned) in unanswered {
            questions
                .push(async move { (index, self.ask_one(network, pinned, timestamp, is_decided).await) });
        }
        while !(hearing == Hearing::UntilItSuffices && suffices(&outcome))
            && let Some((index, answer)) = questions.next().await
        {
            let reply = &mut outcome.replies[index];
            (reply.answer, reply.vouched) = match answer {
                Ok(vouched) => (Answer::Signed, Some(vouched)),
                Err(answer) => (answer, None),
            };
            let is_out_of_reach = outcome.count(|_| true) + questions.len() < self.quorum;
            is_decided.store(is_out_of_reach || suffices(&outcome), Relaxed);
        }
        Ok(outcome)
    }

    async fn ask_one(
        &self,
        network: &Network,
        pinned: &Pinned,
        timestamp: &Timestamp,
        is_not_needed: &AtomicBool,
    ) -> Result<Vouched, Answer> {
        let started = Instant::now();
        let conversation = async {
            loop {
                let wait = self.wait.saturating_sub(started.elapsed());
                let remote = Remote { network, url: &pinned.url, wait, is_not_needed };
                let pending = match remote.exchange(&format!("signatures/{}", timestamp.digest())).await {
                    Ok(Exchanged::Found(body)) => {
                        match self.check_signature(&remote, &pinned.key, timestamp, &body).await {
                            // The first checkpoint follows the first signature.
                            Err(problem) if problem.cause == Cause::MissingFile => discount(problem),
                            checked => return checked.map_err(discount),
                        }
                    }
                    Ok(Exchanged::Refused(body)) => return Err(Answer::Refused(findings(&body))),
                    Err(problem) if problem.cause == Cause::MissingFile => Answer::Unknown,
                    Err(problem) => return Err(discount(problem)),
                };
                if started.elapsed() >= self.wait {
                    return Err(pending);
                }
                sleep(ASK_AGAIN_AFTER).await;
            }
        };
        let finished = timeout(self.wait.saturating_add(REPLY_TIME), conversation).await;
        finished.unwrap_or_else(|_| Err(Answer::Unreachable("it answers too slowly".into())))
    }

    async fn check_signature(
        &self,
        remote: &Remote<'_>,
        key: &VerifyingKey,
        timestamp: &Timestamp,
        body: &[u8],
    ) -> Checked<Vouched> {
        let reply: Countersignature =
            serde_json::from_slice(body).map_err(|_| malformed("the reply is not a counter-signature"))?;
        if !PublicKey::Ed25519(*key).verifies(timestamp.envelope.message(), &reply.sig) {
            return Err(Cause::BadSignature.because("the signature is not by the pinned key"));
        }
        let envelope = Envelope::parse(reply.attestation.get().as_bytes(), DEPTH)?;
        let attestation = Attestation::verify(&envelope, key)?;
        if attestation.timestamp_sha256 != timestamp.digest() {
            return Err(malformed("the attestation is for another timestamp"));
        }
        if let Some(max_age) = self.max_age {
            check_age(remote, key, (&attestation, envelope.digest()), max_age).await?;
        }
        if let Some(demands) = &self.demands {
            demands.check(remote, key, &attestation).await?;
        }
        Ok(Vouched { key: *key, sig: reply.sig, snapshot_sha256: attestation.snapshot_sha256 })
    }
}

fn discount(problem: crate::fault::Unverifiable) -> Answer {
    if problem.cause == Cause::Unreachable {
        Answer::Unreachable(problem.message)
    } else {
        Answer::Rejected(problem.message)
    }
}

fn findings(body: &[u8]) -> Vec<String> {
    /// The auditor may know kinds that this client does not.
    #[derive(serde::Deserialize)]
    struct Finding {
        kind: String,
        message: String,
    }
    #[derive(Default, serde::Deserialize)]
    struct Refusal {
        findings: Vec<Finding>,
    }
    let printable = |text: String| {
        let escaped = Quoted(&text).to_string().replace("\\\"", "\"");
        escaped
            .strip_prefix('"')
            .and_then(|inner| inner.strip_suffix('"'))
            .map_or(escaped.clone(), str::to_owned)
    };
    let refusal: Refusal = serde_json::from_slice(body).unwrap_or_default();
    refusal
        .findings
        .into_iter()
        .take(10)
        .map(|finding| printable(format!("{}: {}", finding.kind, finding.message)))
        .collect()
}

async fn check_age(
    remote: &Remote<'_>,
    key: &VerifyingKey,
    (attestation, digest): (&Attestation, Digest),
    max_age: Duration,
) -> Checked<()> {
    let check =
        |what: &str, time: jiff::Timestamp| match jiff::Timestamp::now().duration_since(time) {
            age if age < -CLOCK_SKEW => {
                Err(Cause::Stale.because(format!("{what} at {time}, in the future; check the clocks")))
            }
            age if age.is_positive() && age.unsigned_abs() > max_age => Err(Cause::Stale
                .because(format!("{what} {} ago, more than the maximum age", rough_duration(age)))),
            _ => Ok(()),
        };
    let (checkpoint, _) = remote.checkpoint(key).await?;
    check("its checkpoint was signed", checkpoint.issued_at)?;
    // An auditor that is cut off from the repository cannot know what has been superseded.
    if checkpoint.verdict == Verdict::Unverifiable {
        check(
            "it last verified the repository",
            checkpoint.last_ok.unwrap_or(attestation.issued_at).max(attestation.issued_at),
        )?;
    }
    let forked = || Err(malformed("its log does not continue from this attestation"));
    match checkpoint.sequence.cmp(&attestation.sequence) {
        std::cmp::Ordering::Less => check("it signed this timestamp", attestation.issued_at),
        std::cmp::Ordering::Equal if checkpoint.attestation_sha256 == Some(digest) => {
            match checkpoint.newer_since {
                Some(since) => check("it learnt of a newer timestamp", since),
                None => Ok(()),
            }
        }
        std::cmp::Ordering::Equal => forked(),
        std::cmp::Ordering::Greater => match remote.attestation(attestation.sequence + 1, key).await? {
            next if next.previous == Some(digest) => {
                check("this timestamp was superseded", next.known_since.unwrap_or(next.issued_at))
            }
            _ => forked(),
        },
    }
}
