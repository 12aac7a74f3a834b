//! Collects the documents that prove a violation, while history still has its side of them.

use anyhow::{Context, Result};

use crate::{
    audit::{Evidence, Exhibit, Proof, Violation},
    node::{
        Auditor,
        gather::{Found, Warrant},
    },
    store::{Store, Tree},
    tuf::Timestamp,
};

impl Auditor {
    pub fn prove(&self, violation: &Violation, timestamp: &Timestamp, found: &Found) -> Result<Proof> {
        let (store, head) = (self.store(), self.store().head());
        let passed = head.history.passed.as_ref();
        let snapshot =
            || found.snapshot_bytes.as_deref().map(|bytes| String::from_utf8_lossy(bytes).into_owned());
        let mut offending = Exhibit { timestamp: timestamp.envelope.to_json(), ..Exhibit::default() };
        let (mut earlier, mut proved_role) = (None, None);
        match (violation, &found.tree) {
            (Violation::SnapshotDiffers, _) => offending.snapshot = snapshot(),
            (Violation::Disorder { position, .. }, Some((tree, _))) => {
                offending.merkle_files = files(store, tree, position - 1..position + 1)?;
            }
            (Violation::SnapshotRollback { .. }, _) => {
                let floor =
                    passed.and_then(|passed| passed.snapshot_floor).context("history names no snapshot")?;
                let mut exhibit =
                    Exhibit { timestamp: store.seen_timestamp(floor.named_by)?, ..Exhibit::default() };
                if head.history.is_plain() && timestamp.merkle_root.is_none() {
                    (exhibit.snapshot, offending.snapshot) = (self.snapshot_from_history()?, snapshot());
                }
                earlier = Some(exhibit);
            }
            (Violation::Rollback { role, .. } | Violation::RoleRemoved { role, .. }, tree) => {
                (earlier, proved_role) = (Some(self.exhibit_from_history(role)?), Some(role.clone()));
                let fell = matches!(violation, Violation::Rollback { .. });
                match (found.rolled_back_file.as_ref().filter(|file| fell && file.leaf.name == *role), tree) {
                    (Some(file), _) => offending.merkle_files = vec![file.to_json()],
                    (None, Some((tree, Warrant::MerkleRoot))) => {
                        offending.merkle_files = files_around(store, tree, role)?
                    }
                    (None, _) => offending.snapshot = snapshot(),
                }
            }
            (Violation::Disorder { .. } | Violation::Equivocation, _) => {
                anyhow::bail!("no tree shows {violation:?}")
            }
        }
        Ok(Proof { kind: violation.kind(), role: proved_role, earlier, offending })
    }

    fn exhibit_from_history(&self, role: &str) -> Result<Exhibit> {
        let (store, head) = (self.store(), self.store().head());
        let (passed, tree) =
            head.history.passed.as_ref().zip(store.tree()?).context("history holds no tree")?;
        let snapshot = self.snapshot_from_history()?;
        let merkle_files = if snapshot.is_some() { Vec::new() } else { files_around(store, &tree, role)? };
        Ok(Exhibit { timestamp: store.seen_timestamp(passed.digest)?, snapshot, merkle_files })
    }

    fn snapshot_from_history(&self) -> Result<Option<String>> {
        let head = self.store().head();
        let blob = head.leaves.as_ref().and_then(|leaves| leaves.snapshot.as_ref());
        blob.map(|blob| Ok(String::from_utf8(self.store().blob(blob)?)?)).transpose()
    }

    /// The finished file, with the root chain.
    pub fn evidence(&self, proof: Proof) -> Result<Vec<u8>> {
        let head = self.store().head();
        let roots = (head.first_root..=head.history.root_version)
            .filter_map(|version| self.store().root_text(version).transpose());
        let auditors = &head.own_keys() | &head.co_auditors.ever();
        Ok(serde_json::to_vec_pretty(&Evidence::new(proof, roots.collect::<Result<_>>()?, auditors))?)
    }
}

/// The role's own Merkle file, or those of the leaves on either side of where it would be.
fn files_around(store: &Store, tree: &Tree, role: &str) -> Result<Vec<String>> {
    match tree.search(store, role)? {
        Ok(position) => files(store, tree, position..position + 1),
        Err(gap) => files(store, tree, gap.saturating_sub(1)..tree.leaves.min(gap + 1)),
    }
}

fn files(store: &Store, tree: &Tree, positions: std::ops::Range<usize>) -> Result<Vec<String>> {
    positions.map(|position| Ok(tree.merkle_file(store, position)?.to_json())).collect()
}
