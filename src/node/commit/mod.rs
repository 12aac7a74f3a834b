//! Every change to history, and the only place where a timestamp is signed.

mod proof;

use std::sync::Arc;

use anyhow::{Context, Result};

use super::{
    Auditor,
    gather::{Examination, Found},
    polling::{Authentic, Poll},
};
use crate::{
    audit::{
        Attestation, Exhibit, Findings, Incident, Outcome, Proof, Sighting, Verdict, Violation, ViolationKind,
    },
    digest::Digest,
    fault::{Cause, Fault},
    signer,
    store::{Draft, Latest, Leaves, Signed, Transaction},
    tuf::{Root, Signature, Verified},
};

impl Auditor {
    /// The root and the reset that it may bring are one commit.
    pub fn take_root(&mut self, root: Verified<Root>, text: &str) -> Result<()> {
        let reset = self.store().commit(|transaction| {
            transaction.put_root(root.version(), text)?;
            let head = &mut transaction.head;
            head.co_auditors.learn(&root, &self.settings().co_auditors);
            let reset = head.history.take_root(&root, &(&head.own_keys() | &head.co_auditors.ever()));
            if reset {
                transaction.replace_leaves(None)?;
            }
            Ok(reset)
        })?;
        if reset {
            tracing::info!(
                epoch = root.version(),
                "the repository rotated its keys, so history starts again"
            );
        }
        self.root = root;
        Ok(())
    }

    /// Passes or refuses an unjudged timestamp. If it can do neither, it fails with the reason.
    pub fn audit(&mut self, timestamp: &Authentic, poll: &mut Poll, is_current: bool) -> Result<(), Fault> {
        let (store, head) = (self.repository.store.clone(), self.store().head());
        let (history, version) = (&head.history, timestamp.version());
        let since = history.passed.as_ref().map_or(version, |passed| passed.version);
        let gap = history
            .gap_before(version, store.refused_versions(history.epoch.name, since..version)?.len() as u64);
        let mut draft = store.draft();
        let mut examination = Examination::new(self, timestamp)?;
        examination.note(self.settings().policy.check_timestamp(
            timestamp,
            history,
            gap,
            self.clock.expiry_time(),
        ));
        let found = examination.run(history, &mut draft, is_current)?;
        if is_current {
            poll.leaves = found.tree.as_ref().map(|(tree, _)| tree.leaves as u64);
        }
        if found.comparison.to_prove.is_empty() {
            return match found.problem {
                Some(problem) => Err(problem.into()),
                None => Ok(self.pass(timestamp, found, draft, gap, poll)?),
            };
        }
        let proofs =
            found.comparison.to_prove.iter().map(|violation| self.prove(violation, timestamp, &found));
        let proofs = proofs.collect::<Result<_>>()?;
        drop(draft);
        self.refuse(timestamp, found.comparison.violations, proofs, None, poll).map(drop)
    }

    fn pass(
        &mut self,
        timestamp: &Authentic,
        found: Found,
        mut draft: Draft,
        gap: u64,
        poll: &mut Poll,
    ) -> Result<()> {
        let (tree, _) = found.tree.context("a timestamp cannot pass without its leaves")?;
        let mut leaves = None;
        if !self.store().tree()?.is_some_and(|old| Arc::ptr_eq(&old, &tree)) {
            let snapshot = found.snapshot_bytes.filter(|_| timestamp.merkle_root.is_none());
            let snapshot = snapshot.map(|bytes| draft.put_blob(&bytes)).transpose()?;
            leaves = Some(Leaves { index: draft.put_index(&tree)?, snapshot });
        }
        let warnings = found.comparison.warnings;
        let signed = self.store().commit(|transaction| {
            transaction.keep(draft);
            if let Some(leaves) = leaves {
                transaction.replace_leaves(Some((&tree, leaves)))?;
            }
            found.snapshot.iter().try_for_each(|snapshot| transaction.put_snapshot(snapshot.digest))?;
            let head = &mut transaction.head;
            head.history.pass(timestamp, tree.leaves as u64, found.snapshot, gap, warnings.clone());
            head.skipped_total = head.skipped_total.saturating_add(gap);
            let sighting = Sighting {
                epoch: head.history.epoch.name,
                timestamp: timestamp.envelope.to_json(),
                outcome: Outcome::Passed,
            };
            let fresh =
                head.history.passed.iter().all(|passed| {
                    passed.check_expiry(&self.root, timestamp, self.clock.expiry_time()).is_ok()
                });
            transaction.put_sighting(timestamp.version(), timestamp.digest(), &sighting)?;
            fresh.then(|| self.countersign(transaction, timestamp)).transpose()
        })?;
        self.repository.count_warnings(&warnings);
        poll.warnings.extend(&warnings);
        poll.audited.push(timestamp.version());
        let verdict = if signed.is_some() { Verdict::Ok } else { Verdict::Unverifiable };
        poll.status.note_verdict(timestamp.version(), timestamp.digest(), verdict);
        Ok(())
    }

    /// The counter-signature for the current timestamp, which has passed. It is made late if the root had
    /// expired then, and again if the auditor's key has changed.
    pub fn endorse(&self, timestamp: &Authentic, poll: &mut Poll) -> Result<Signature, Fault> {
        let head = self.store().head();
        let passed = head.history.passed.as_ref().context("nothing has passed")?;
        if !poll.audited.contains(&timestamp.version()) {
            poll.warnings.extend(&passed.warnings);
        }
        passed.check_expiry(&self.root, timestamp, self.clock.expiry_time())?;
        let standing = head.latest.as_ref().filter(|latest| {
            (latest.timestamp_sha256, latest.epoch, &latest.key)
                == (timestamp.digest(), head.history.epoch.name, &self.signer.public_hex())
        });
        let Some(latest) = standing else {
            return Ok(self.store().commit(|transaction| self.countersign(transaction, timestamp))?);
        };
        // A new root may have relabelled the keys, or the repository may have added signatures.
        let signature = Signature {
            keyid: signer::keyid(&self.signer.public, Some(&self.root)),
            ..latest.countersignature.clone()
        };
        let mut envelope = timestamp.envelope.clone();
        let served =
            self.authenticate(latest.timestamp.as_bytes()).map(|served| served.envelope.signatures.clone());
        served
            .into_iter()
            .flatten()
            .chain([signature.clone()])
            .for_each(|signature| envelope.add_signature(signature));
        envelope.signatures.sort_by(|a, b| a.keyid.cmp(&b.keyid));
        if envelope.to_json() != latest.timestamp {
            self.store().commit(|transaction| {
                let updated = Latest {
                    countersignature: signature.clone(),
                    timestamp: envelope.to_json(),
                    ..latest.clone()
                };
                transaction.head.latest = Some(updated);
                transaction.put_signed(
                    timestamp.digest(),
                    &Signed { signature: signature.clone(), sequence: latest.sequence },
                )
            })?;
        }
        Ok(signature)
    }

    /// Signs inside the transaction, so the signature exists for others only once history covers it.
    fn countersign(&self, transaction: &mut Transaction, timestamp: &Authentic) -> Result<Signature> {
        let head = &transaction.head;
        let passed = head.history.passed.as_ref().filter(|passed| passed.digest == timestamp.digest());
        let passed = passed.context("only the last passed timestamp can be signed")?;
        let attestation = Attestation {
            repository: self.settings().name.clone(),
            sequence: head.sequence() + 1,
            previous: head.latest.as_ref().map(|latest| latest.attestation_sha256),
            previous_key: head.previous_key(),
            epoch: head.history.epoch.name,
            timestamp_version: passed.version,
            timestamp_sha256: passed.digest,
            merkle_root: passed.merkle_root,
            snapshot_sha256: passed.snapshot.as_ref().map(|snapshot| snapshot.digest),
            leaves: passed.leaves,
            history_from: passed.history_from,
            skipped: passed.skipped,
            issued_at: self.clock.signing_time(self.store())?,
        };
        let (entry, signature) =
            (self.sign_statement(&attestation)?, self.signer.sign(&timestamp.envelope, &self.root)?);
        let mut countersigned = timestamp.envelope.clone();
        countersigned.add_signature(signature.clone());
        countersigned.signatures.sort_by(|a, b| a.keyid.cmp(&b.keyid));
        transaction.head.latest = Some(Latest {
            sequence: attestation.sequence,
            attestation_sha256: entry.digest(),
            issued_at: attestation.issued_at,
            epoch: attestation.epoch,
            key: self.signer.public_hex(),
            timestamp_version: attestation.timestamp_version,
            timestamp_sha256: attestation.timestamp_sha256,
            countersignature: signature.clone(),
            timestamp: countersigned.to_json(),
        });
        transaction.put_attestation(attestation.sequence, entry.to_json())?;
        transaction.put_signed(
            timestamp.digest(),
            &Signed { signature: signature.clone(), sequence: attestation.sequence },
        )?;
        Ok(signature)
    }

    pub fn refuse_equivocation(
        &self,
        timestamp: &Authentic,
        rival: Digest,
        poll: &mut Poll,
    ) -> Result<Sighting, Fault> {
        let exhibit = |timestamp| Exhibit { timestamp, ..Exhibit::default() };
        let (earlier, offending) =
            (exhibit(self.store().seen_timestamp(rival)?), exhibit(timestamp.envelope.to_json()));
        let proof =
            Proof { kind: Violation::Equivocation.kind(), role: None, earlier: Some(earlier), offending };
        let mut findings = Findings::default();
        findings.add(Violation::Equivocation.finding(timestamp.version()));
        self.refuse(timestamp, findings, vec![proof], Some(rival), poll)
    }

    /// Opens an incident per proof. A `rival` of the same version is refused too, unless it has been judged.
    fn refuse(
        &self,
        timestamp: &Authentic,
        findings: Findings,
        proofs: Vec<Proof>,
        rival: Option<Digest>,
        poll: &mut Poll,
    ) -> Result<Sighting, Fault> {
        // An honest recovery publishes a root and then lower versions. Both may have come since the root was read.
        if !poll.looked_again
            && self.mirrors.next_root(&self.root, &self.settings().limits).is_ok_and(|next| next.is_some())
        {
            poll.overtaken = true;
            return Err(Cause::Stale.because("the root changed during the poll").into());
        }
        let (store, version, opened_at) =
            (self.store(), timestamp.version(), self.clock.signing_time(self.store())?);
        let (epoch, outcome) = (store.head().history.epoch.name, Outcome::Refused(findings.clone()));
        let sighting = Sighting { epoch, timestamp: timestamp.envelope.to_json(), outcome: outcome.clone() };
        let mut draft = store.draft();
        let latest = (1..=store.head().incident_count()).rev().take(ViolationKind::ALL.len());
        let earlier =
            latest.filter_map(|number| store.evidence(number).transpose()).collect::<Result<Vec<_>>>()?;
        let evidence = proofs
            .into_iter()
            .map(|proof| Ok((proof.kind, draft.put_evidence(&self.evidence(proof)?, &earlier)?)));
        let evidence = evidence.collect::<Result<Vec<_>>>()?;
        store.commit(|transaction| {
            transaction.keep(draft);
            transaction.put_sighting(version, timestamp.digest(), &sighting)?;
            if let Some(rival) = rival
                && let Some(unjudged) =
                    store.sighting(rival)?.filter(|seen| matches!(seen.outcome, Outcome::Pending))
            {
                transaction.put_sighting(version, rival, &Sighting { outcome, ..unjudged })?;
            }
            for (kind, evidence) in evidence {
                let first =
                    findings.of_kind(kind.name()).next().context("a proof without a finding")?.clone();
                let incident = |id| Incident {
                    id,
                    repository: store.name.clone(),
                    kind,
                    epoch,
                    timestamp_version: version,
                    timestamp_sha256: timestamp.digest(),
                    role: first.role,
                    previous: first.previous,
                    found: first.found,
                    message: first.message,
                    finding_count: findings.count(kind.name()),
                    opened_at,
                    acknowledged: false,
                };
                transaction.open_incident(incident, evidence)?;
            }
            Ok(())
        })?;
        poll.findings.extend(&findings);
        poll.audited.push(version);
        poll.status.note_verdict(version, timestamp.digest(), Verdict::Violation);
        Ok(sighting)
    }
}
