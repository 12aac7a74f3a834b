//! Puts one timestamp before the judge, and supplies what the judge needs until it answers.

use anyhow::{Context, Result};

use super::{Gather, Memory, Round, Stop, Subject};
use crate::{
    audit::{
        Authentic, Case, Cleared, Conviction, Judge, Judgement, NamedSnapshot, Need, Rival, Ruling, Sight,
        Sighting, Standing, TimestampSource, Verdict,
    },
    fault::{Cause, Checked},
};

impl<G: Gather, M: Memory<Material = G::Material>> Round<'_, G, M> {
    pub(super) fn case<'t>(&self, timestamp: &'t Authentic, source: TimestampSource) -> Result<Case<'t>> {
        Ok(Case::new(timestamp, source, self.memory.sighting(timestamp.digest())?))
    }

    pub(super) fn standing(&self, timestamp: &Authentic, source: TimestampSource) -> Result<Standing> {
        Ok(self.memory.judge().standing(&self.case(timestamp, source)?))
    }

    pub(super) fn sight(&mut self, timestamp: &Authentic, source: TimestampSource) -> Result<(), Stop> {
        match self.ask(&mut self.case(timestamp, source)?, |judge, case| judge.sight(case))? {
            (Sight::Known, _) => {}
            (Sight::New(sighting), _) => self.memory.note(timestamp, &sighting)?,
            (Sight::Equivocation(conviction), material) => self.refuse(&conviction, material)?,
            (Sight::StartOver, _) => return Err(Stop::StartOver),
        }
        Ok(())
    }

    /// Passes or refuses the timestamp, or gives the reason why it can do neither.
    pub(super) fn hear(
        &mut self,
        timestamp: &Authentic,
        source: TimestampSource,
    ) -> Result<Checked<()>, Stop> {
        self.hear_with(timestamp, source, |judge, case| judge.rule(case))
    }

    pub(super) fn hear_with(
        &mut self,
        timestamp: &Authentic,
        source: TimestampSource,
        rule: impl Fn(&Judge, &Case) -> Result<Ruling, Need>,
    ) -> Result<Checked<()>, Stop> {
        let mut case = self.case(timestamp, source)?;
        let (ruling, material) = self.ask(&mut case, rule)?;
        if let Some(Ok(leaves)) = &case.leaves {
            self.poll.leaves.insert(timestamp.digest(), leaves.count);
        }
        match ruling {
            Ruling::Pass(cleared) => self.pass(&cleared, material)?,
            Ruling::Refuse(conviction) => self.refuse(&conviction, material)?,
            Ruling::Wait(problem) => return Ok(Err(problem)),
            Ruling::StartOver => return Err(Stop::StartOver),
        }
        Ok(Ok(()))
    }

    fn ask<T>(
        &mut self,
        case: &mut Case,
        question: impl Fn(&Judge, &Case) -> Result<T, Need>,
    ) -> Result<(T, G::Material)> {
        let mut material = self.gather.new_material();
        loop {
            match question(&self.memory.judge(), case) {
                Ok(answer) => return Ok((answer, material)),
                Err(need) => self.supply(need, case, &mut material)?,
            }
        }
    }

    fn supply(&mut self, need: Need, case: &mut Case, material: &mut G::Material) -> Result<()> {
        let gather = self.gather;
        let memory = &*self.memory;
        let trust = self.memory.judge().trust;
        let subject = Subject { timestamp: case.timestamp, source: case.source, trust };
        match need {
            Need::Rival => case.rival = Some(self.rival_of(case.timestamp)?),
            Need::RivalsSnapshot => {
                let rival = case.rival.as_ref().and_then(Option::as_ref).context("there is no rival")?;
                // The record does not say where the rival was found. It may have been at a peer, so it is treated as a
                // peer's.
                let subject = Subject { timestamp: &rival.timestamp, source: TimestampSource::Peer, trust };
                case.rivals_snapshot = Some(self.named_snapshot(subject, &mut gather.new_material())?);
            }
            Need::RefusedVersions(versions) => {
                case.refused_versions = Some(memory.refused_versions(versions)?.len() as u64);
            }
            Need::Snapshot => case.snapshot = Some(self.named_snapshot(subject, material)?),
            Need::Leaves => case.leaves = Some(gather.leaves(subject, material)?),
            Need::FallenLeaves => case.fallen_leaves = Some(gather.fallen_leaves(subject, material)?),
            Need::MerkleFiles => case.merkle_files = Some(gather.merkle_files(subject, material)?),
            Need::NewestTimestamp => {
                let newest = |offered: Vec<Authentic>| {
                    let newest = offered.into_iter().max_by_key(|timestamp| timestamp.version());
                    newest.ok_or_else(|| Cause::Unreachable.because("no mirror has a timestamp"))
                };
                case.newest_timestamp = Some(gather.timestamps(trust).and_then(newest));
            }
            Need::NextRoot => {
                self.next_root = gather.next_root(trust.root, 1).ok().flatten();
                case.has_next_root = Some(self.next_root.is_some());
            }
        }
        Ok(())
    }

    fn rival_of(&self, timestamp: &Authentic) -> Result<Option<Rival>> {
        let holder = self.memory.holder_of(timestamp.version())?;
        let Some(holder) = holder.filter(|&holder| holder != timestamp.digest()) else { return Ok(None) };
        let on_record = self.memory.seen_timestamp(holder)?.zip(self.memory.sighting(holder)?);
        Ok(on_record.map(|(timestamp, sighting)| Rival { timestamp, sighting }))
    }

    fn named_snapshot(&self, subject: Subject, material: &mut G::Material) -> Result<Checked<NamedSnapshot>> {
        Ok(match self.gather.snapshot(subject, material) {
            Ok(signed) => {
                Ok(NamedSnapshot { passed_in: self.memory.epoch_of_snapshot(signed.digest())?, signed })
            }
            Err(problem) => Err(problem),
        })
    }

    fn pass(&mut self, cleared: &Cleared, material: G::Material) -> Result<()> {
        let passed = cleared.passed();
        let before = self.memory.judge().history.last_passed.map(|last| (last.epoch, last.digest));
        let is_news = before != Some((cleared.epoch(), passed.digest));
        self.memory.pass(cleared, material)?;
        if is_news {
            self.poll.warnings.extend(&passed.warnings);
            self.poll.audited.push(passed.version);
        }
        let verdict = if cleared.signable().is_some() { Verdict::Ok } else { Verdict::Unverifiable };
        self.poll.verdicts.push((passed.version, passed.digest, verdict));
        Ok(())
    }

    fn refuse(&mut self, conviction: &Conviction, material: G::Material) -> Result<()> {
        self.memory.refuse(conviction, material)?;
        let timestamp = &conviction.timestamp;
        self.poll.findings.extend(&conviction.findings);
        self.poll.audited.push(timestamp.version());
        self.poll.verdicts.push((timestamp.version(), timestamp.digest(), Verdict::Violation));
        if let Some((digest, Sighting { outcome: Judgement::Refused(_), .. })) = conviction.rival {
            self.poll.verdicts.push((timestamp.version(), digest, Verdict::Violation));
        }
        Ok(())
    }
}
