//! Turns proofs into evidence files and incidents.

use anyhow::{Context, Result};
use tuf_auditor_core::{
    audit::{
        Authentic, Evidence, Finding, Findings, Incident, SignedSnapshot, Violation, ViolationKind,
        ViolationProof,
    },
    digest::Digest,
    messages::Message,
    serving::Blob,
};

use super::Committer;
use crate::store::{Draft, Transaction};

/// Incidents whose evidence is written, but not yet committed. Their ids come with the commit.
pub(super) struct NewIncidents<'a> {
    draft: Draft<'a>,
    incidents: Vec<(Incident, Blob)>,
}

impl NewIncidents<'_> {
    pub fn open(self, transaction: &mut Transaction) -> Result<()> {
        transaction.keep(self.draft);
        for (incident, evidence) in self.incidents {
            let incident = transaction.open_incident(|id| Incident { id, ..incident }, evidence)?;
            transaction.send(Message::of_an_incident(&incident))?;
        }
        Ok(())
    }
}

impl<'a> Committer<'a> {
    pub(super) fn prepare_incidents(
        &self,
        timestamp_version: u64,
        timestamp_sha256: Digest,
        findings: &Findings,
        proofs: Vec<ViolationProof>,
    ) -> Result<NewIncidents<'a>> {
        let store = self.store;
        let opened_at = self.clock.signing_time(self.store)?;
        let latest = (1..=self.head.incident_count()).rev().take(ViolationKind::ALL.len());
        let earlier_evidence =
            latest.filter_map(|number| store.evidence(number).transpose()).collect::<Result<Vec<_>>>()?;
        let mut new = NewIncidents { draft: self.writer.draft(), incidents: Vec::new() };
        for proof in proofs {
            let kind = proof.kind;
            let first = findings.of_kind(kind).next().context("a proof without a finding")?.clone();
            let incident = Incident {
                id: String::new(),
                repository: store.name.clone(),
                kind,
                epoch: self.head.history.epoch.next_name(),
                timestamp_version,
                timestamp_sha256,
                role: first.role,
                previous: first.previous,
                found: first.found,
                message: first.message,
                finding_count: findings.count(kind),
                opened_at,
                acknowledged: false,
            };
            let evidence = new.draft.put_evidence(&self.evidence(proof)?, &earlier_evidence)?;
            new.incidents.push((incident, evidence));
        }
        Ok(new)
    }

    /// Opens an incident for a `second` snapshot that is served behind a signed timestamp. `texts` are the files of the
    /// audited snapshot and of the second one. The timestamp keeps its counter-signature, which was given for the
    /// audited snapshot.
    pub fn refuse_snapshot(
        &mut self,
        timestamp: &Authentic,
        second: &SignedSnapshot,
        fall: &Violation,
        texts: [&[u8]; 2],
    ) -> Result<()> {
        let mut findings = Findings::default();
        findings.add(Finding::two_snapshots(timestamp.version(), second.version(), fall));
        let [audited_text, second_text] = texts.map(|bytes| String::from_utf8_lossy(bytes).into_owned());
        let proof =
            ViolationProof::of_two_snapshots(&timestamp.envelope.to_json(), audited_text, second_text);
        let incidents =
            self.prepare_incidents(timestamp.version(), timestamp.digest(), &findings, vec![proof])?;
        self.commit(|_, transaction| {
            transaction.put_refused_snapshot(second.digest())?;
            incidents.open(transaction)
        })
    }

    /// Builds the evidence file from the proof and the stored chain of roots.
    fn evidence(&self, proof: ViolationProof) -> Result<Vec<u8>> {
        let versions = self.head.first_root..=self.head.history.root_version;
        let roots = versions.filter_map(|version| self.store.root_text(version).transpose());
        Ok(serde_json::to_vec_pretty(&Evidence::new(
            proof,
            roots.collect::<Result<_>>()?,
            self.auditors.clone(),
        ))?)
    }
}
