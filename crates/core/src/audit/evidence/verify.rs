//! Checks evidence with nothing but a trusted root.

use super::{Evidence, FORMAT, TYPE, require, resets::Periods, shown::Shown};
use crate::{
    audit::{Finding, Violation, ViolationKind, finding::SNAPSHOT, named_keys, swap::fall_between},
    fault::{Checked, Quoted, malformed},
    limits::DEEPEST_JSON,
    tuf::{KeySet, Root, Timestamp, Verified},
};

impl Evidence {
    /// Explains in a sentence what is proved. `known_auditors` are the auditor keys that the reader vouches for.
    pub fn verify(&self, trusted: Verified<Root>, known_auditors: &[String]) -> Checked<String> {
        let given = trusted.version();
        self.verify_from(trusted, known_auditors).map_err(|problem| {
            // The given root does not vouch for earlier ones, so the file's own oldest root cannot be trusted. It is
            // tried only to advise the reader that an older root would verify the proof.
            let oldest = self.roots.first().and_then(|text| Root::trust(text.as_bytes(), DEEPEST_JSON).ok());
            match oldest.map(|root| (root.version(), root)).filter(|(version, _)| *version < given) {
                Some((version, root)) if self.verify_from(root.clone(), known_auditors).is_ok() => problem.with_advice(format!(
                    "root {given} may be too new for it, so give a root that you trust of version {version} or earlier"
                )),
                _ => problem,
            }
        })
    }

    pub(super) fn verify_from(&self, trusted: Verified<Root>, known_auditors: &[String]) -> Checked<String> {
        require(self.document_type == TYPE, "this is not an evidence file")?;
        require(self.format == FORMAT, "the evidence is in a newer format; upgrade tuf-auditor")?;
        if let Some(twin) = &self.offending.root {
            return self.verify_two_roots(trusted, twin);
        }
        let chain = chain_from(trusted, &self.roots)?;
        let known: KeySet = chain.iter().flat_map(|root| named_keys(root, known_auditors)).collect();
        let auditors = if known_auditors.is_empty() { &self.auditor_keys } else { &known };
        let offending =
            Shown::check(&self.offending, &chain, auditors).map_err(|problem| problem.at("offending"))?;
        let earlier = self.earlier.as_ref().map(|exhibit| Shown::check(exhibit, &chain, auditors));
        let earlier = earlier.transpose().map_err(|problem| problem.at("earlier"))?;

        let version = offending.timestamp.version();
        let finding = match (&earlier, self.kind) {
            (None, ViolationKind::InconsistentTree) => offending.inconsistency()?.finding(version),
            (Some(earlier), ViolationKind::Equivocation) if self.role.as_deref() == Some(SNAPSHOT) => {
                two_snapshots(earlier, &offending)?
            }
            (Some(earlier), ViolationKind::Equivocation) => {
                equivocation(&earlier.timestamp, &offending.timestamp)?.finding(version)
            }
            (Some(earlier), ViolationKind::Rollback | ViolationKind::RoleRemoved) => {
                self.regression(earlier, &offending)?.finding(version)
            }
            _ => return Err(malformed("the exhibits do not fit the kind of violation")),
        };
        require(
            finding.kind == self.kind.into(),
            "the exhibits show another kind of violation than the file names",
        )?;
        let shown: Vec<_> = earlier.iter().chain([&offending]).collect();
        let about_a_role =
            self.role.is_some() && matches!(self.kind, ViolationKind::Rollback | ViolationKind::RoleRemoved);
        let periods = Periods::of(&shown, &chain, about_a_role);
        periods.refuse_if_a_reset_explains_it(auditors)?;
        let mut caveat = periods.revocation_caveat();
        if known_auditors.is_empty() {
            // The file's list of auditors is only a claim, and calling a revoked key an auditor's would hide a reset.
            // So the check is made again as if no key were an auditor's.
            periods.refuse_if_a_reset_explains_it(&KeySet::new()).map_err(|problem| {
                let listed = chain.iter().flat_map(|root| root.timestamp.fingerprints()).collect();
                let flags = String::from_iter(auditors.intersection(&listed).map(|key| format!(" --auditor {key}")));
                malformed(format!(
                    "{problem}. The file says that only an auditor was replaced; if you know these keys to be \
                     auditors', add{flags}"
                ))
            })?;
            caveat += &short_threshold_caveat(&shown, &chain)?;
        }

        let since = earlier.map(|earlier| earlier.timestamp.version()).filter(|&earlier| earlier != version);
        let place = since.map_or(format!("in timestamp {version}"), |since| {
            format!("between timestamps {since} and {version}")
        });
        let first = chain[0].version();
        let last = chain[chain.len() - 1].version();
        let roots = if first == last { format!("root {first}") } else { format!("roots {first} to {last}") };
        Ok(format!(
            "the repository's own keys under {roots} signed that, {place}, {}{caveat}",
            finding.message
        ))
    }

    fn regression(&self, earlier: &Shown, later: &Shown) -> Checked<Violation> {
        require(
            earlier.timestamp.version() < later.timestamp.version(),
            "the offending timestamp is not the later one",
        )?;
        let Some(role) = &self.role else {
            let bare = [earlier, later].iter().any(|shown| shown.snapshot.is_none());
            let plain = [earlier, later].iter().all(|shown| shown.timestamp.is_plain());
            require(!(plain && bare), "without both snapshots, a new snapshot key could explain the fall")?;
            let versions = earlier.timestamp.snapshot().zip(later.timestamp.snapshot());
            let fall = versions.filter(|(previous, found)| found.version < previous.version);
            let (previous, found) = fall.ok_or_else(|| malformed("the snapshot version does not fall"))?;
            return Ok(Violation::SnapshotRollback { previous: previous.version, found: found.version });
        };
        let previous = earlier
            .version_of(role)?
            .ok_or_else(|| malformed("the earlier timestamp does not list the role"))?;
        match later.version_of(role)? {
            Some(found) if found < previous => {
                Ok(Violation::Rollback { role: role.clone(), previous, found })
            }
            None if role != "root" => Ok(Violation::RoleRemoved { role: role.clone(), previous }),
            _ => Err(malformed(format!("the version of {} does not fall", Quoted(role)))),
        }
    }
}

/// The trusted root and those that follow from it. Earlier ones cannot be verified backwards.
pub(super) fn chain_from<'a>(
    trusted: Verified<Root>,
    roots: impl IntoIterator<Item = &'a String>,
) -> Checked<Vec<Verified<Root>>> {
    let mut chain = vec![trusted];
    for text in roots {
        let root = Root::trust(text.as_bytes(), DEEPEST_JSON)?;
        let last = &chain[chain.len() - 1];
        let place = format!("root version {}", root.version());
        if root.version() == last.version() {
            require(
                root.envelope.digest() == last.envelope.digest(),
                "is not the root that was given; this may be another repository",
            )
            .map_err(|problem| problem.at(place))?;
        } else if root.version() > last.version() {
            chain.push(last.next(text.as_bytes(), DEEPEST_JSON).map_err(|problem| problem.at(place))?);
        }
    }
    Ok(chain)
}

fn equivocation(first: &Timestamp, second: &Timestamp) -> Checked<Violation> {
    require(first.version() == second.version(), "the timestamps have different versions")?;
    require(first.digest() != second.digest(), "the timestamps are the same")?;
    Ok(Violation::Equivocation)
}

fn two_snapshots(first: &Shown, second: &Shown) -> Checked<Finding> {
    require(
        first.timestamp.digest() == second.timestamp.digest(),
        "the snapshots are of different timestamps",
    )?;
    let snapshots = first.snapshot.as_ref().zip(second.snapshot.as_ref());
    let (audited, other) = snapshots.ok_or_else(|| malformed("the evidence does not show two snapshots"))?;
    let fall = fall_between(audited, other)?
        .ok_or_else(|| malformed("no role is lower or gone in the second snapshot"))?;
    Ok(Finding::two_snapshots(first.timestamp.version(), other.header.version, &fall))
}

/// A caveat to add to the result if a timestamp is short of root's full threshold. A root does not say which keys are
/// auditors', so a dishonest auditor could call the repository's key an auditor's and forge a timestamp with its own.
/// Such a proof therefore needs a key that signed every timestamp shown, and the caveat names that key.
fn short_threshold_caveat(shown: &[&Shown], chain: &[Verified<Root>]) -> Checked<String> {
    let complete = |it: &&Shown| {
        it.roots.iter().any(|&index| chain[index].timestamp.check(&it.timestamp.envelope, "").is_ok())
    };
    if shown.iter().all(complete) {
        return Ok(String::new());
    }
    let signers = |it: &Shown| {
        let role = &chain[it.roots[0]].timestamp;
        role.valid_signatures(&it.timestamp.envelope)
            .map(|(signature, key)| (key, Quoted(&signature.keyid).to_string()))
            .collect::<Vec<_>>()
    };
    let mut common = signers(shown[shown.len() - 1]);
    common.retain(|(key, _)| signers(shown[0]).iter().any(|(other, _)| key == other));
    require(
        !common.is_empty(),
        "different keys signed the timestamps, short of root's threshold; name the auditors' keys with --auditor",
    )?;
    let keyids: Vec<_> = common.into_iter().map(|(_, keyid)| keyid).collect();
    Ok(format!(
        " (signed by {}, short of root's threshold: check that this is the repository's key and not an auditor's)",
        keyids.join(", ")
    ))
}
