//! Asks the auditors about one timestamp, side by side, and counts.

use std::{
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    time::Duration,
};

use ed25519_dalek::VerifyingKey;
use futures_util::{Stream, StreamExt, stream::FuturesUnordered};
use tokio::time::{Instant, sleep, timeout};
use tuf_auditor_core::client::{self, Hearing};

use super::{
    Answer, Auditors, Outcome, Pinned, Reply,
    auditor::{Auditor, DEPTH},
};
use crate::{
    Error,
    audit::{Attestation, Checkpoint, Countersignature, Statement, key_fingerprint},
    fault::{Cause, Checked, Quoted, malformed},
    fetch::{Exchanged, Network, Sources},
    quorum::{Demands, Question, Quorum, Testimony, Voucher},
    tuf::{Envelope, Fingerprint, PublicKey, Timestamp},
};

/// What one auditor may take beyond the time that it is given to poll.
const REPLY_TIME: Duration = Duration::from_secs(5);
const ASK_AGAIN_AFTER: Duration = Duration::from_millis(200);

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
        let question = Question {
            timestamp: &timestamp,
            demands: self.demands(),
            needs_attestations: false,
            suffices: None,
        };
        self.ask(&network, &question).await.map_err(Error::new)
    }

    /// Counts only the counter-signatures in the file, and uses no network.
    ///
    /// # Errors
    /// If the bytes are not a timestamp, or a maximum age is set, which cannot be checked offline.
    pub fn verify_offline(&self, timestamp: &[u8]) -> Result<Outcome, Error> {
        if self.max_age.is_some() {
            return Err(Error::new(anyhow::anyhow!(
                "a maximum age cannot be checked offline; use an auditors file without max_age"
            )));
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
            let key = key_fingerprint(&pinned.key);
            let voucher = valid.map(|it| Voucher {
                key,
                sig: it.sig.clone(),
                snapshot_sha256: None,
                history_from: None,
            });
            let url = pinned.endpoint.url.to_string().trim_end_matches('/').to_owned();
            Reply { url, answer: if voucher.is_some() { Answer::Signed } else { Answer::Unknown }, voucher }
        };
        Outcome { quorum: self.quorum, replies: self.pinned.iter().map(reply).collect() }
    }

    #[doc(hidden)]
    pub fn network(&self) -> anyhow::Result<Network> {
        Network::new(REPLY_TIME, self.ca_file.as_deref())
    }

    /// Each auditor's key and checkpoint, as they come in. One that cannot be had within `time` is left out.
    #[doc(hidden)]
    pub fn checkpoints(
        &self,
        network: &Network,
        time: Duration,
    ) -> impl Stream<Item = (Fingerprint, Checkpoint)> {
        let read = move |pinned| read_the_checkpoint(network, pinned, time);
        FuturesUnordered::from_iter(self.pinned.iter().map(read)).filter_map(std::future::ready)
    }

    /// Where the auditors serve the repository as they have audited it.
    #[doc(hidden)]
    pub fn metadata(&self) -> anyhow::Result<Sources> {
        let urls = Vec::from_iter(self.pinned.iter().map(|pinned| pinned.endpoint.url.below("metadata")));
        Ok(Sources::at(&urls, &self.network()?)
            .with_the_secrets_of(self.pinned.iter().map(|pinned| &pinned.endpoint)))
    }

    /// Once the answers suffice, or never can, an auditor that is down is not asked again.
    #[doc(hidden)]
    pub async fn ask(&self, network: &Network, question: &Question<'_>) -> anyhow::Result<Outcome> {
        self.require_one_repository()?;
        let takes_embedded = !question.needs_attestations && !question.demands.need_the_log();
        let mut outcome = self.tally_embedded(takes_embedded.then_some(question.timestamp));
        let (is_decided, mut answers) = (&AtomicBool::new(false), FuturesUnordered::new());
        for (index, pinned) in self.pinned.iter().enumerate() {
            if outcome.replies[index].voucher.is_none() {
                answers
                    .push(async move { (index, self.ask_one(network, pinned, question, is_decided).await) });
            }
        }
        while !question.suffices.is_some_and(|suffices| suffices(&outcome.vouchers()))
            && let Some((index, answer)) = answers.next().await
        {
            let reply = &mut outcome.replies[index];
            (reply.answer, reply.voucher) = match answer {
                Ok(voucher) => (Answer::Signed, Some(voucher)),
                Err(answer) => (answer, None),
            };
            let is_out_of_reach = outcome.signed() + answers.len() < self.quorum;
            is_decided
                .store(is_out_of_reach || (question.suffices.is_none() && outcome.has_quorum()), Relaxed);
        }
        Ok(outcome)
    }

    async fn ask_one(
        &self,
        network: &Network,
        pinned: &Pinned,
        question: &Question<'_>,
        is_not_needed: &AtomicBool,
    ) -> Result<Voucher, Answer> {
        let started = Instant::now();
        let conversation = async {
            loop {
                let wait = self.wait.saturating_sub(started.elapsed());
                let auditor = Auditor { network, endpoint: &pinned.endpoint, wait, is_not_needed };
                let pending =
                    match auditor.exchange(&format!("signatures/{}", question.timestamp.digest())).await {
                        Ok(Exchanged::Found(body)) => {
                            match check_signature(&auditor, &pinned.key, question, &body).await {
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
}

impl client::Auditors for Auditors {
    fn quorum(&self) -> Quorum {
        self.quorum()
    }

    fn demands(&self) -> Demands {
        self.demands()
    }

    async fn hear(&self, question: &Question<'_>) -> anyhow::Result<Hearing> {
        let outcome = self.ask(&self.network()?, question).await?;
        Ok(Hearing { vouchers: outcome.vouchers(), account: outcome.to_string() })
    }
}

async fn read_the_checkpoint(
    network: &Network,
    pinned: &Pinned,
    time: Duration,
) -> Option<(Fingerprint, Checkpoint)> {
    let auditor =
        Auditor { network, endpoint: &pinned.endpoint, wait: Duration::ZERO, is_not_needed: &false.into() };
    let (checkpoint, _) = timeout(time, auditor.checkpoint(&pinned.key)).await.ok()?.ok()?;
    Some((key_fingerprint(&pinned.key), checkpoint))
}

async fn check_signature(
    auditor: &Auditor<'_>,
    key: &VerifyingKey,
    question: &Question<'_>,
    body: &[u8],
) -> Checked<Voucher> {
    let Question { timestamp, demands, .. } = question;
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
    let log = match demands.need_the_log() {
        true => Some(auditor.log_after(attestation.sequence, key).await?),
        false => None,
    };
    let (snapshot_sha256, history_from) = (attestation.snapshot_sha256, Some(attestation.history_from));
    demands.check(
        &Testimony { attestation, attestation_sha256: envelope.digest(), log },
        jiff::Timestamp::now(),
    )?;
    Ok(Voucher { key: key_fingerprint(key), sig: reply.sig, snapshot_sha256, history_from })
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
