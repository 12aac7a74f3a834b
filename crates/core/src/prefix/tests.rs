//! The tree against a plain map. Each case has a seed, which a failure prints.

use std::{
    cell::RefCell,
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use anyhow::Result;
use fastrand::Rng;
use serde_json::{Value, json};

use super::{hashes::inner_hash, *};
use crate::{
    digest::Digest,
    fault::Cause,
    limits::Limits,
    merkle::{Block, OwnedLeaf},
    serving::PageRef,
};

type VersionMap = BTreeMap<String, u64>;

/// A repository's files.
#[derive(Default)]
struct ServedTiles(BTreeMap<Digest, String>);

impl Tiles for ServedTiles {
    fn open(&self, link: &Link) -> Result<Option<Arc<Tile>>> {
        let verify =
            |text: &String| Arc::new(Tile::verify(text.as_bytes(), link.hash, &Limits::DEFAULT).unwrap());
        Ok(self.0.get(&link.hash).map(verify))
    }
}

#[derive(Default)]
struct PageStore(Vec<Vec<u8>>);

impl Tiles for PageStore {
    fn open(&self, link: &Link) -> Result<Option<Arc<Tile>>> {
        Ok(link.page().map(|page| Arc::new(Tile::from_page(&self.0[page.id as usize]).unwrap())))
    }
}

impl Pages for PageStore {
    fn put(&mut self, page: Vec<u8>) -> Result<PageRef> {
        self.0.push(page);
        Ok(PageRef { id: self.0.len() as u64 - 1, checksum: 7 })
    }
}

impl Spill for &RefCell<Vec<Vec<u8>>> {
    type Place = usize;

    fn put(&mut self, chunk: Vec<u8>) -> Result<usize> {
        self.borrow_mut().push(chunk);
        Ok(self.borrow().len() - 1)
    }

    fn get(&self, place: &usize) -> Result<Vec<u8>> {
        Ok(self.borrow()[*place].clone())
    }
}

fn blocks(map: &VersionMap) -> impl Iterator<Item = Result<Block>> {
    Block::gather(map.iter().map(|(name, &version)| Ok(OwnedLeaf::new(name, version))))
}

fn for_each_seed(seeds: usize, case: impl Fn(&mut Rng) + std::panic::RefUnwindSafe) {
    for seed in (crate::seed::first_seed()..).take(seeds) {
        assert!(std::panic::catch_unwind(|| case(&mut Rng::with_seed(seed))).is_ok(), "with the seed {seed}");
    }
}

fn some_leaves(random: &mut Rng, most: usize) -> VersionMap {
    let count = if random.bool() { random.usize(1..=4) } else { random.usize(1..=most) };
    (0..count).map(|_| (format!("r\n{}", random.usize(..3 * most)), random.u64(1..5))).collect()
}

/// The tree as the specification puts it, with nothing left out.
fn whole(map: &VersionMap) -> Value {
    fn arrange(leaves: &[(Key, Value)], from: usize) -> Value {
        let is_set = |key: &Key, bit: usize| key.0.0[bit / 8] >> (7 - bit % 8) & 1 == 1;
        let differs =
            |&bit: &usize| leaves.iter().any(|(key, _)| is_set(key, bit) != is_set(&leaves[0].0, bit));
        if leaves.len() == 1 {
            return leaves[0].1.clone();
        }
        let bit = (from..256).find(differs).unwrap();
        let (right, left): (Vec<_>, Vec<_>) = leaves.iter().cloned().partition(|(key, _)| is_set(key, bit));
        json!([bit, arrange(&left, bit), arrange(&right, bit)])
    }
    let leaf = |(name, version): (&String, &u64)| (Key::of(name), json!({"name": name, "version": version}));
    arrange(&Vec::from_iter(map.iter().map(leaf)), 0)
}

fn count(node: &Value) -> usize {
    if node.is_array() { count(&node[1]) + count(&node[2]) } else { 1 }
}

fn hash_of(node: &Value) -> Digest {
    Proof::parse(&node.to_string()).unwrap().root()
}

impl ServedTiles {
    /// Cuts the tree `top` into tiles, and returns its hash. `stays` says whether a node remains in the tile of the
    /// given top node, or begins a tile of its own.
    fn add(&mut self, top: &Value, stays: &mut impl FnMut(&Value, &Value) -> bool) -> Digest {
        let tile = self.part_of(top, top, stays);
        self.0.insert(hash_of(&tile), tile.to_string());
        hash_of(&tile)
    }

    fn part_of(
        &mut self,
        top: &Value,
        node: &Value,
        stays: &mut impl FnMut(&Value, &Value) -> bool,
    ) -> Value {
        if !node.is_array() {
            return node.clone();
        }
        let mut child = |child: &Value| match child.is_string() || stays(top, child) {
            true => self.part_of(top, child, stays),
            false => json!(self.add(child, stays)),
        };
        json!([node[0], child(&node[1]), child(&node[2])])
    }

    fn add_as_a_writer(&mut self, tree: &Value) -> Digest {
        let band = |node: &Value| node[0].as_u64().map(|bit| bit / 6);
        self.add(tree, &mut |top, node| count(top) <= 64 || (count(node) > 64 && band(node) == band(top)))
    }

    fn add_in_any_cut(&mut self, tree: &Value, random: &mut Rng) -> Digest {
        let rarity = random.u8(1..20);
        self.add(tree, &mut |_, _| random.u8(..rarity) > 0)
    }

    /// Reads the tree as an auditor does. Also returns the hashes of the tiles that the reading asked for.
    fn read(&self, root: Digest, old: Option<&Link>, store: &mut PageStore) -> (Read, Vec<Digest>) {
        let mut reading = Reading::new(root, old, &Limits::DEFAULT);
        let mut asked = Vec::new();
        while let Some(wanted) = reading.next_wanted() {
            asked.push(wanted.hash);
            let verify =
                |text: &String| Arrival::verify(text.as_bytes(), wanted.hash, &Limits::DEFAULT).unwrap();
            let arrival = self.0.get(&wanted.hash).map(verify);
            reading.receive(wanted, arrival, store).unwrap();
        }
        (reading.finish().unwrap(), asked)
    }
}

fn place(read: &Read) -> Place {
    Place::top(read.top.clone())
}

fn found_in(map: &VersionMap, name: &str) -> Found {
    map.get(name).map_or(Found::Absent, |&version| Found::Leaf(OwnedLeaf::new(name, version)))
}

fn pages_of(read: &Read, others: &[&Link], store: &PageStore) -> BTreeSet<u64> {
    let mut pages = BTreeSet::new();
    for_each_tile_not_in(&read.top, others, store, &mut |link| _ = pages.insert(link.page().unwrap().id))
        .unwrap();
    pages
}

#[test]
fn the_example_of_the_manual_has_its_hash() {
    let tree =
        whole(&[("targets", 1), ("lib", 2), ("app", 3)].map(|(name, version)| (name.into(), version)).into());
    let text =
        r#"[0,[1,{"name":"targets","version":1},{"name":"lib","version":2}],{"name":"app","version":3}]"#;
    assert_eq!(tree.to_string(), text);
    assert_eq!(
        hash_of(&tree).to_string(),
        "f0fe7f0a51361d7c57633f917910c0335785d6cf2571b124fe44e95af8501fdb"
    );
}

#[test]
fn a_bit_from_128_on_takes_two_bytes() {
    let left = Digest([2; 32]);
    let right = Digest([3; 32]);
    for (bit, start) in [(127, &[1, 127][..]), (128, &[1, 0x80, 1]), (255, &[1, 0xff, 1])] {
        assert_eq!(inner_hash(bit, &left, &right), Digest::of([start, &left.0, &right.0].concat()));
    }
}

#[test]
fn any_sequence_of_releases_writes_the_tiles_of_its_leaves_and_costs_only_the_new_ones() {
    for_each_seed(12, |random| {
        let mut map = VersionMap::new();
        let mut files = ServedTiles::default();
        let mut store = PageStore::default();
        let mut last = None::<Read>;
        let mut tiles_before = BTreeSet::new();
        for _ in 0..5 {
            let changes = some_leaves(random, 2500);
            let spill = RefCell::default();
            let mut sorter = Sorter::with_runs_of(random.usize(..100_000), &spill);
            blocks(&changes).for_each(|block| sorter.push(block.unwrap()).unwrap());
            let mut root = last.as_ref().map(|last| last.top.hash);
            for batch in sorter.finish().unwrap() {
                let tree =
                    insert(root.map(Link::to).map(Place::top).as_ref(), &batch.unwrap(), &files).unwrap();
                files.0.extend(cut(&tree).map(|tile| (tile.hash, tile.text)));
                root = Some(tree.hash());
            }
            map.extend(changes);
            let mut expected = ServedTiles::default();
            assert_eq!(root, Some(expected.add_as_a_writer(&whole(&map))));
            assert_eq!(root, root_of(blocks(&map)).unwrap());
            assert!(expected.0.iter().all(|(hash, text)| files.0.get(hash) == Some(text)));

            let (read, mut asked) =
                files.read(root.unwrap(), last.as_ref().map(|last| &last.top), &mut store);
            let tiles = BTreeSet::from_iter(expected.0.into_keys());
            asked.sort();
            assert_eq!(asked, Vec::from_iter(&tiles - &tiles_before));
            assert!(read.is_whole_and_right());
            assert_eq!((read.top.leaves(), read.top.tiles()), (map.len() as u64, tiles.len() as u64));
            last = Some(read);
            tiles_before = tiles;
        }
    });
}

#[test]
fn two_trees_in_any_cut_compare_as_their_maps_do() {
    for_each_seed(150, |random| {
        let old_map = some_leaves(random, 200);
        let mut new_map = old_map.clone();
        let rarity = random.u8(1..50);
        new_map.retain(|_, _| random.u8(..rarity) > 0);
        new_map.extend(some_leaves(random, 200).into_iter().take(random.usize(1..30)));
        let mut files = ServedTiles::default();
        let mut store = PageStore::default();
        let root = files.add_in_any_cut(&whole(&old_map), random);
        let old = files.read(root, None, &mut store).0;
        let root = files.add_in_any_cut(&whole(&new_map), random);
        let new = files.read(root, Some(&old.top), &mut store).0;
        assert!(old.is_whole_and_right() && new.is_whole_and_right());

        let names = BTreeSet::from_iter(old_map.keys().chain(new_map.keys()));
        let pair =
            |name: &&String| (name.to_string(), old_map.get(*name).copied(), new_map.get(*name).copied());
        let expected = Vec::from_iter(names.iter().map(pair).filter(|(_, old, new)| old != new));
        for in_key_order in [false, true] {
            let mut found = Vec::new();
            let note = |old: Option<crate::merkle::Leaf>, new: Option<crate::merkle::Leaf>| {
                let name = old.or(new).unwrap().name.to_owned();
                found
                    .extend((old != new).then(|| (name, old.map(|it| it.version), new.map(|it| it.version))));
            };
            match in_key_order {
                false => compare(&place(&old), &place(&new), &store, note).unwrap(),
                true => compare_in_key_order(place(&old).blocks(&store), place(&new).blocks(&store), note)
                    .unwrap(),
            }
            found.sort();
            assert_eq!(found, expected);
        }
        for name in names.iter().take(20) {
            let proof = Proof::parse(&prove_a_lookup(&place(&new), name, &store).unwrap().to_json()).unwrap();
            assert_eq!((proof.root(), proof.look_up(name)), (root, found_in(&new_map, name)));
            assert_eq!(place(&new).look_up(name, &store).unwrap(), found_in(&new_map, name));
            assert!(!proof.shows_a_wrong_shape());
        }
        let old_pages = pages_of(&old, &[], &store);
        let new_pages = pages_of(&new, &[], &store);
        assert_eq!(old_pages.union(&new_pages).count(), store.0.len());
        assert_eq!(pages_of(&old, &[&new.top], &store), &old_pages - &new_pages);
        assert_eq!(pages_of(&new, &[&old.top], &store), &new_pages - &old_pages);
    });
}

fn any_node<'a>(mut node: &'a mut Value, random: &mut Rng) -> &'a mut Value {
    while node.is_array() && random.u8(..5) > 0 {
        node = &mut node[random.usize(1..=2)];
    }
    node
}

fn leaves_in(node: &Value, leaves: &mut VersionMap) {
    match node {
        Value::Array(items) => items[1..].iter().for_each(|child| leaves_in(child, leaves)),
        leaf => _ = leaves.insert(leaf["name"].as_str().unwrap().into(), leaf["version"].as_u64().unwrap()),
    }
}

#[test]
fn any_other_shape_is_proved_and_no_missing_tile_hides_what_the_others_show() {
    for_each_seed(600, |random| {
        let map = some_leaves(random, 100);
        let mut files = ServedTiles::default();
        let mut store = PageStore::default();
        let mut tree = whole(&map);
        let root = files.add_as_a_writer(&tree);
        let old = files.read(root, None, &mut store).0;
        let other = any_node(&mut tree, random).clone();
        let bit = random.u8(..12);
        let node = any_node(&mut tree, random);
        *node = match random.u8(..5) {
            0 if node.is_array() => json!([node[0], node[2], node[1]]),
            1 if node.is_array() => json!([bit, node[1], node[2]]),
            2 => json!([bit, node, other]),
            3 => whole(&some_leaves(random, 100)),
            _ => other,
        };
        let root =
            if random.bool() { files.add_as_a_writer(&tree) } else { files.add_in_any_cut(&tree, random) };
        let mut leaves = VersionMap::new();
        leaves_in(&tree, &mut leaves);
        let is_right = whole(&leaves) == tree;
        let withholds = random.bool();
        files.0.retain(|_, _| !withholds || random.u8(..8) > 0);

        let (new, asked) = files.read(root, Some(&old.top), &mut store);
        assert_eq!(asked.len(), BTreeSet::from_iter(&asked).len());
        let has_all = asked.iter().all(|hash| files.0.contains_key(hash));
        assert_eq!(new.is_whole_and_right(), is_right && has_all);
        assert!(!has_all || new.has_a_wrong_shape() != is_right);
        if new.has_a_wrong_shape() {
            let proof = Proof::parse(&prove_a_wrong_shape(&new, &store).unwrap().to_json()).unwrap();
            assert!(!is_right && proof.root() == root && proof.shows_a_wrong_shape());
        }

        let mut seen = BTreeMap::new();
        look_for_each(&place(&old), &place(&new), &store, &mut |old, new| {
            seen.insert(old.name.to_owned(), new.map_or(Found::Absent, |new| Found::Leaf(new.to_owned())));
        })
        .unwrap();
        for name in map.keys() {
            let found = prove_a_lookup(&place(&new), name, &store).unwrap().look_up(name);
            match seen.get(name) {
                Some(seen) => assert_eq!(*seen, found),
                None => assert!(found == Found::Unknown || found == found_in(&map, name)),
            }
        }
    });
}

#[test]
fn tiles_that_name_each_other_many_times_over_are_each_read_once() {
    for bits in [Vec::from_iter((0..=255).rev()), vec![9; 2000]] {
        let mut files = ServedTiles::default();
        let mut store = PageStore::default();
        let mut root = Digest::of("missing");
        for &bit in &bits {
            root = files.add(&json!([bit, root, root]), &mut |_, _| true);
        }
        let (read, asked) = files.read(root, None, &mut store);
        assert!(asked.len() <= 257 && read.has_a_wrong_shape());
        let proof = Proof::parse(&prove_a_wrong_shape(&read, &store).unwrap().to_json()).unwrap();
        assert!(proof.root() == root && proof.shows_a_wrong_shape());
    }
}

#[test]
fn a_tile_may_be_spelled_in_any_way_and_is_nothing_else() {
    let hash = "ab".repeat(32);
    let leaf = r#"{"name":"é","version":1,"x":["]"]}"#;
    let expected = hash_of(&serde_json::from_str(&format!(r#"[0,"{hash}",{leaf}]"#)).unwrap());
    let cause =
        |text: &str| Tile::verify(text.as_bytes(), expected, &Limits::DEFAULT).err().map(|it| it.cause);
    let odd_hash = format!("\\u0041B{}", &hash[2..]);
    assert_eq!(
        cause(&format!(r#" [ -0, "{odd_hash}", {{"x": ["]"], "version": 1, "name": "\u00e9"}} ] "#)),
        None
    );
    assert_eq!(cause(&format!(r#"[1,"{hash}",{leaf}]"#)), Some(Cause::HashMismatch));
    let malformed = [
        format!(r#""{expected}""#),
        format!(r#"[256,"{hash}",{leaf}]"#),
        format!(r#"[00,"{hash}",{leaf}]"#),
        format!(r#"[0,"{hash}"]"#),
        format!(r#"[0,"{hash}",{leaf},{leaf}]"#),
        format!(r#"[0,"0x{}",{leaf}]"#, &hash[2..]),
        format!(r#"[0,"{hash}",{leaf}]]"#),
        r#"{"a.json":{"version":1}}"#.into(),
    ];
    malformed.iter().for_each(|text| assert_eq!(cause(text), Some(Cause::Malformed), "{text}"));
    let nested = |levels| "[0,".repeat(levels) + leaf + &format!(",{leaf}]").repeat(levels);
    assert_eq!(cause(&nested(256)), Some(Cause::HashMismatch));
    assert_eq!([cause(&nested(257)), cause(&nested(100_000))], [Some(Cause::TooLarge); 2]);
    assert_eq!(cause(&format!(r#"{{"name":"{}","version":1}}"#, "a".repeat(70_000))), Some(Cause::TooLarge));
}
