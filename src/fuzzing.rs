//! Entry points for `cargo fuzz`, which cannot reach private modules. Only fuzzing and tests compile this.

use std::sync::Arc;

use ed25519_dalek::{Signer, SigningKey};
use serde_json::{Value, json};
use tuf_auditor_core::{
    audit::{Evidence, key_fingerprint},
    digest::Digest,
    limits::Limits,
    merkle::{Block, Delta, Listing, MerkleFile, OwnedLeaf, Packed, PathStep, Piece, Side, snapshot_blocks},
    prefix::{Arrival, Link, Pages, Place, Proof, Reading, Tile, Tiles, prove_a_lookup, prove_a_wrong_shape},
    serving::PageRef,
    tuf::{Canonical, Envelope, Map, PublicKey, Root, Signature, Snapshot, Targets, Timestamp},
};

use crate::store::{SortedTree, read_frames};

const DEPTH: usize = 64;

/// Checks that any JSON which the parser accepts means the same to serde_json, and is unchanged by being written and
/// parsed again.
pub fn canonical(input: &[u8]) {
    let Ok(parsed) = Canonical::parse(input, DEPTH) else { return };
    let standard = parsed.json().to_standard();
    assert_eq!(Canonical::parse(standard.as_bytes(), DEPTH).as_ref(), Ok(&parsed));
    assert!(serde_json::from_slice::<serde::de::IgnoredAny>(input).is_ok());
    // serde_json reads -0 as a float, and gives some keys a meaning of its own.
    if !input.windows(2).any(|pair| pair == b"-0" || pair == b"$s") {
        assert_eq!(serde_json::from_slice::<Value>(input).ok(), serde_json::from_str(&standard).ok());
    }
}

/// Parses the input as each kind of role, with any format of delegation, and as a TAP 4 map.
pub fn metadata(input: &[u8]) {
    _ = (Root::trust(input, DEPTH), Timestamp::parse(input, DEPTH));
    Map::parse(input).iter().flat_map(|map| &map.mappings).for_each(|mapping| _ = mapping.covers("a/b"));
    if let Ok(snapshot) = Snapshot::parse(input, DEPTH) {
        assert!(
            snapshot_blocks(&snapshot)
                .into_iter()
                .flatten()
                .flatten()
                .all(|block| block.first_disorder().is_none())
        );
    }
    let Ok(envelope) = Envelope::parse(input, DEPTH) else { return };
    assert_eq!(
        Envelope::parse(envelope.to_json().as_bytes(), DEPTH).map(|again| again.digest()),
        Ok(envelope.digest())
    );
    Targets::from_envelope(&envelope)
        .iter()
        .for_each(|role| _ = role.delegations.covering("a/b", &mut Default::default()));
}

/// Checks that a Merkle file survives being written and read again, and that the short cut `is_plainly_written_in`
/// recognises only what the parser accepts.
pub fn merkle_file(input: &[u8]) {
    let parsed = MerkleFile::parse(input, DEPTH);
    if let Ok(file) = &parsed {
        let again = MerkleFile::verify(file.to_json().as_bytes(), &file.leaf.name, file.root(), DEPTH);
        assert_eq!(again.as_ref(), Ok(file));
    }
    let step = PathStep { side: Side::Left, sibling: Digest([0; 32]) };
    let fixed = (0..3).map(|steps| MerkleFile { leaf: OwnedLeaf::new("a", 1), path: vec![step; steps] });
    for expected in fixed.filter(|expected| expected.is_plainly_written_in(input, DEPTH)) {
        assert_eq!(parsed, Ok(expected));
    }
}

/// The streaming reader agrees with a plain one, a delta keeps the tree in order, and a page keeps its leaves.
pub fn listing(input: &[u8]) {
    let blocks =
        || Listing::new(input.chunks(7).map(|chunk| Ok(chunk.to_vec().into())), &Limits::DEFAULT).blocks();
    let lines =
        input.split(|&byte| byte == b'\n').filter(|line| !line.iter().all(|byte| b" \r\t".contains(byte)));
    let plain = Block::gather(
        lines.map(|line| OwnedLeaf::parse(Canonical::parse(line, Limits::DEFAULT.json_depth)?.json())),
    );
    assert_eq!(blocks().collect::<Result<Vec<_>, _>>().ok(), plain.collect::<Result<Vec<_>, _>>().ok());
    let mut old = Block::default();
    old.push(OwnedLeaf::new("b", 1).view());
    for piece in Delta::new(blocks(), &vec![old]).into_iter().flatten().map_while(Result::ok) {
        assert!(!matches!(piece, Piece::Leaves(block) if block.first_disorder().is_some()));
    }
    for block in blocks().map_while(Result::ok) {
        let Packed { text, hashes } = Packed::of(block.leaves());
        assert_eq!(Block::unpack(&text, &hashes), Some(block));
    }
}

/// Reads the input as a sorted tree's index and as a page of leaves. Neither may panic.
pub fn page(input: &[u8]) {
    _ = SortedTree::from_index(input);
    for hashes in [0, 32, 96] {
        _ = Block::unpack(input, &vec![0; hashes]);
    }
}

/// Checks that a tile gives the same root and the same lookup however it is spaced, and after it has been stored and
/// turned into a proof again.
pub fn tile(input: &[u8]) {
    _ = Tile::from_page(input);
    let Some(proof) = str::from_utf8(input).ok().and_then(|text| Proof::parse(text).ok()) else { return };
    let spaced = Proof::parse(&format!(" {}", proof.to_json())).expect("what is written can be read");
    assert_eq!((spaced.root(), spaced.look_up("a")), (proof.root(), proof.look_up("a")));
    let Ok(arrival) = Arrival::verify(input, proof.root(), &Limits::DEFAULT) else { return };
    let mut reading = Reading::new(proof.root(), None, &Limits::DEFAULT);
    let mut pages = PagesInMemory::default();
    let mut arrival = Some(arrival);
    while let Some(wanted) = reading.next_wanted() {
        reading.receive(wanted, arrival.take(), &mut pages).expect("one tile is within the limits");
    }
    let read = reading.finish().expect("one tile is within the limits");
    if read.has_a_wrong_shape() {
        let shown = prove_a_wrong_shape(&read, &pages).expect("the pages are in memory");
        assert!(proof.shows_a_wrong_shape() && shown.shows_a_wrong_shape() && shown.root() == proof.root());
    }
    assert!(!(read.is_whole_and_right() && proof.shows_a_wrong_shape()));
    let lookup = prove_a_lookup(&Place::top(read.top), "a", &pages).expect("the pages are in memory");
    assert_eq!((lookup.root(), lookup.look_up("a")), (proof.root(), proof.look_up("a")));
}

#[derive(Default)]
struct PagesInMemory(Vec<Vec<u8>>);

impl Tiles for PagesInMemory {
    fn open(&self, link: &Link) -> anyhow::Result<Option<Arc<Tile>>> {
        let read =
            |page: PageRef| Tile::from_page(&self.0[page.id as usize]).expect("a page can be read again");
        Ok(link.page().map(read).map(Arc::new))
    }
}

impl Pages for PagesInMemory {
    fn put(&mut self, page: Vec<u8>) -> anyhow::Result<PageRef> {
        self.0.push(page);
        Ok(PageRef { id: self.0.len() as u64 - 1, checksum: 0 })
    }
}

/// Signs what the input holds, so that the checks behind the signatures are reached.
pub fn evidence(input: &[u8]) {
    let secret = SigningKey::from_bytes(&[7; 32]);
    let keyid = key_fingerprint(&secret.verifying_key()).to_string();
    let sign = |signed: &str| {
        let mut envelope = Envelope::unsigned(Canonical::parse(signed.as_bytes(), DEPTH).ok()?);
        envelope.add_signature(Signature {
            keyid: keyid.clone(),
            sig: const_hex::encode(secret.sign(envelope.message()).to_bytes()),
        });
        Some(envelope.to_json())
    };
    let Ok(mut evidence) = serde_json::from_slice::<Evidence>(input) else { return };
    for exhibit in evidence.earlier.iter_mut().chain([&mut evidence.offending]) {
        let first =
            exhibit.merkle_files.first().and_then(|file| MerkleFile::parse(file.as_bytes(), DEPTH).ok());
        let root = first.map_or(Digest([0; 32]), |file| file.root()).to_string();
        exhibit.timestamp = sign(&exhibit.timestamp.replace("ROOT", &root)).unwrap_or_default();
        exhibit.snapshot = exhibit.snapshot.as_deref().and_then(sign);
    }
    let role = json!({"keyids": [keyid], "threshold": 1});
    let root = json!({"_type": "root", "spec_version": "1.0", "version": 1, "expires": "2099-01-01T00:00:00Z",
        "keys": {&keyid: PublicKey::ed25519_object(&secret.verifying_key())},
        "roles": {"root": role, "timestamp": role, "snapshot": role, "targets": role}});
    let root = Root::trust(sign(&root.to_string()).unwrap_or_default().as_bytes(), DEPTH);
    _ = evidence.verify(root.expect("the fixed root is valid"), &[]);
}

/// Reads the input as a backup, and checks that no frame is larger than the input that it came from.
pub fn backup(input: &[u8]) {
    _ = read_frames(input, |_, key, value| {
        assert!(key.len() + value.len() < input.len());
        Ok(())
    });
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each find of the fuzzer goes into `tests/seeds`, and so into this test.
    #[test]
    fn every_seed_and_every_cut_of_it_passes() {
        type Fuzzer = fn(&[u8]);
        let targets: [(&str, Fuzzer); 8] = [
            ("canonical", canonical),
            ("metadata", metadata),
            ("merkle_file", merkle_file),
            ("listing", listing),
            ("page", page),
            ("tile", tile),
            ("evidence", evidence),
            ("backup", backup),
        ];
        for (name, target) in targets {
            let seeds: Vec<_> =
                std::fs::read_dir(format!("{}/tests/seeds/{name}", env!("CARGO_MANIFEST_DIR")))
                    .unwrap()
                    .collect();
            assert!(!seeds.is_empty());
            for seed in seeds.into_iter().map(|entry| std::fs::read(entry.unwrap().path()).unwrap()) {
                (0..=seed.len()).for_each(|length| target(&seed[..length]));
            }
        }
    }
}
