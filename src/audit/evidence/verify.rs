//! Checks evidence with nothing but a trusted root.

use super::{Evidence, Exhibit, FORMAT, TYPE};
use crate::{
    audit::{Epoch, Violation, ViolationKind, named_keys},
    fault::{Checked, Quoted, malformed},
    limits::DEEPEST_JSON,
    merkle::{MerkleFile, OwnedLeaf, Side, name_order, root_of, snapshot_blocks},
    tuf::{KeySet, Root, Snapshot, Timestamp, Verified},
};

fn require(holds: bool, otherwise: &str) -> Checked<()> {
    if holds { Ok(()) } else { Err(malformed(otherwise)) }
}

impl Evidence {
    /// Explains in a sentence what is proved. `known_auditors` are the auditor keys that the reader vouches for.
    pub fn verify(&self, trusted: Verified<Root>, known_auditors: &[String]) -> Checked<String> {
        require(self.document_type == TYPE, "this is not an evidence file")?;
        require(self.format == FORMAT, "the evidence is in a newer format; upgrade tuf-auditor")?;
        let chain = self.chain(trusted)?;
        let known: KeySet = chain.iter().flat_map(|root| named_keys(root, known_auditors)).collect();
        let auditors = if known_auditors.is_empty() { &self.auditor_keys } else { &known };
        let offending =
            Shown::check(&self.offending, &chain, auditors).map_err(|problem| problem.at("offending"))?;
        let earlier = self.earlier.as_ref().map(|exhibit| Shown::check(exhibit, &chain, auditors));
        let earlier = earlier.transpose().map_err(|problem| problem.at("earlier"))?;

        let violation = match (&earlier, self.kind) {
            (None, ViolationKind::InconsistentTree) => offending.inconsistency()?,
            (Some(earlier), ViolationKind::Equivocation) => {
                equivocation(&earlier.timestamp, &offending.timestamp)?
            }
            (Some(earlier), ViolationKind::Rollback | ViolationKind::RoleRemoved) => {
                self.regression(earlier, &offending)?
            }
            _ => return Err(malformed("the exhibits do not fit the kind of violation")),
        };
        require(
            violation.kind() == self.kind,
            "the exhibits show another kind of violation than the file names",
        )?;
        let shown: Vec<_> = earlier.iter().chain([&offending]).collect();
        refuse_if_a_reset_explains_it(&shown, &chain, auditors)?;
        let caveat =
            if known_auditors.is_empty() { short_threshold_caveat(&shown, &chain)? } else { String::new() };

        let version = offending.timestamp.version();
        let since = earlier.map(|earlier| earlier.timestamp.version()).filter(|&earlier| earlier != version);
        let place = since.map_or(format!("in timestamp {version}"), |since| {
            format!("between timestamps {since} and {version}")
        });
        let (first, last) = (chain[0].version(), chain[chain.len() - 1].version());
        let roots = if first == last { format!("root {first}") } else { format!("roots {first} to {last}") };
        Ok(format!(
            "the repository's own keys under {roots} signed that, {place}, {}{caveat}",
            violation.finding(version).message
        ))
    }

    /// The trusted root and those that follow from it. Earlier ones cannot be verified backwards.
    fn chain(&self, trusted: Verified<Root>) -> Checked<Vec<Verified<Root>>> {
        let mut chain = vec![trusted];
        for text in &self.roots {
            let (root, last) = (Root::trust(text.as_bytes(), DEEPEST_JSON)?, &chain[chain.len() - 1]);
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

    fn regression(&self, earlier: &Shown, later: &Shown) -> Checked<Violation> {
        require(
            earlier.timestamp.version() < later.timestamp.version(),
            "the offending timestamp is not the later one",
        )?;
        let Some(role) = &self.role else {
            let bare = [earlier, later].iter().any(|shown| shown.snapshot.is_none());
            let plain = [earlier, later].iter().all(|shown| shown.timestamp.merkle_root.is_none());
            require(!(plain && bare), "without both snapshots, a new snapshot key could explain the fall")?;
            let versions = earlier.timestamp.snapshot.as_ref().zip(later.timestamp.snapshot.as_ref());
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

fn equivocation(first: &Timestamp, second: &Timestamp) -> Checked<Violation> {
    require(first.version() == second.version(), "the timestamps have different versions")?;
    require(first.digest() != second.digest(), "the timestamps are the same")?;
    Ok(Violation::Equivocation)
}

/// An exhibit whose signatures, hashes and paths hold.
struct Shown {
    timestamp: Timestamp,
    snapshot: Option<Snapshot>,
    files: Vec<MerkleFile>,
    /// The places in the chain at which the repository could have published it.
    roots: Vec<usize>,
    /// The same for a snapshot that the timestamp names only by version, which may be of another time.
    loose_snapshot_roots: Vec<usize>,
}

impl Shown {
    fn check(exhibit: &Exhibit, chain: &[Verified<Root>], auditors: &KeySet) -> Checked<Self> {
        let timestamp = Timestamp::parse(exhibit.timestamp.as_bytes(), DEEPEST_JSON)?;
        let snapshot = exhibit.snapshot.as_ref().map(|text| {
            let listed =
                timestamp.snapshot.as_ref().ok_or_else(|| malformed("the timestamp names no snapshot"))?;
            Snapshot::parse_listed(text.as_bytes(), listed, DEEPEST_JSON)
        });
        let snapshot = snapshot.transpose()?;
        let snapshot_fits =
            |root: &Root| snapshot.as_ref().is_none_or(|it| root.snapshot.check(&it.envelope, "").is_ok());
        let snapshot_roots: Vec<_> = (0..chain.len()).filter(|&index| snapshot_fits(&chain[index])).collect();
        let authentic =
            |index: &usize| chain[*index].timestamp.check_without(&timestamp.envelope, "", auditors).is_ok();
        let roots: Vec<_> = snapshot_roots.iter().copied().filter(authentic).collect();
        require(
            !roots.is_empty(),
            "not signed by the keys of the given root or of one that follows from it",
        )?;

        let files = exhibit.merkle_files.iter().map(|text| MerkleFile::parse(text.as_bytes(), DEEPEST_JSON));
        let files = files.collect::<Checked<Vec<_>>>()?;
        require(
            files.iter().all(|file| Some(file.root()) == timestamp.merkle_root),
            "a path is from another tree",
        )?;
        let loose = snapshot.is_some()
            && timestamp.snapshot.as_ref().is_some_and(|listed| !listed.content.is_pinned());
        Ok(Self {
            timestamp,
            snapshot,
            files,
            roots,
            loose_snapshot_roots: if loose { snapshot_roots } else { Vec::new() },
        })
    }

    /// None if the role is shown to be absent.
    fn version_of(&self, role: &str) -> Checked<Option<u64>> {
        if let Some(snapshot) = &self.snapshot {
            let entry = snapshot.entries()?.find(|(file, _)| file.strip_suffix(".json") == Some(role));
            return entry.map(|(file, entry)| Ok(OwnedLeaf::from_entry(&file, entry)?.version)).transpose();
        }
        let before = |file: &MerkleFile| name_order(&file.leaf.name, role).is_lt();
        let after = |file: &MerkleFile| name_order(&file.leaf.name, role).is_gt();
        let only = |turns: &[Side], side| turns.iter().all(|&turn| turn == side);
        let absent = match &self.files[..] {
            [file] if file.leaf.name == role => return Ok(Some(file.leaf.version)),
            [edge] => only(&edge.position(), if before(edge) { Side::Right } else { Side::Left }),
            [left, right] if before(left) && after(right) => {
                let (left, right) = (left.position(), right.position());
                let fork = left.iter().zip(&right).take_while(|(a, b)| a == b).count();
                matches!((&left[fork..], &right[fork..]),
                    ([Side::Left, left @ ..], [Side::Right, right @ ..]) if only(left, Side::Right) && only(right, Side::Left))
            }
            _ => false,
        };
        require(absent, "the paths show neither the role nor its two neighbours").map(|()| None)
    }

    fn inconsistency(&self) -> Checked<Violation> {
        if let (Some(snapshot), Some(signed_root)) = (&self.snapshot, self.timestamp.merkle_root) {
            let roots = snapshot_blocks(snapshot)?.map(|block| block.map(|block| root_of(&block.hashes())));
            let roots: Vec<_> = roots.filter_map(Result::transpose).collect::<Checked<_>>()?;
            require(root_of(&roots) != Some(signed_root), "the snapshot holds exactly the tree's leaves")?;
            return Ok(Violation::SnapshotDiffers);
        }
        match &self.files[..] {
            [left, right]
                if left.position() < right.position()
                    && name_order(&left.leaf.name, &right.leaf.name).is_ge() =>
            {
                Ok(Violation::Disorder { role: right.leaf.name.clone(), position: 0 })
            }
            _ => Err(malformed("the paths show no leaves out of order")),
        }
    }
}

/// Versions may fall across a reset, so the proof fails if the documents could be from two epochs.
fn refuse_if_a_reset_explains_it(
    shown: &[&Shown],
    chain: &[Verified<Root>],
    auditors: &KeySet,
) -> Checked<()> {
    let documents: Vec<(&[usize], bool)> = shown
        .iter()
        .flat_map(|it| {
            [&it.roots[..], &it.loose_snapshot_roots[..]]
                .map(|roots| (roots, it.timestamp.merkle_root.is_none()))
        })
        .collect();
    for (index, &(roots, plain)) in documents.iter().enumerate() {
        let others = documents.iter().enumerate().filter(|&(other, _)| other != index);
        let (Some(&first), Some(&last)) =
            (roots.first(), others.filter_map(|(_, other)| other.0.last()).max())
        else {
            continue;
        };
        let mut epoch = Epoch::begin(&chain[0]);
        for (place, root) in chain.iter().enumerate().take(last + 1).skip(1) {
            if epoch.advance(root, auditors, plain) && place > first {
                return Err(malformed(format!(
                    "the documents could be from either side of the key rotation in root version {}, across which \
                     versions may fall; only if you know from elsewhere that all are later, give that root instead",
                    root.version()
                )));
            }
        }
    }
    Ok(())
}

/// A root does not say which keys are auditors'. One that calls the repository's key an auditor's could
/// forge a timestamp with its own, so below the full threshold only a common signer is blamed, by name.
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
