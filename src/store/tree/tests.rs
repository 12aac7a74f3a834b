#![expect(clippy::disallowed_methods, reason = "there is no poller here")]

use std::collections::{BTreeMap, BTreeSet};

use proptest::prelude::*;
use tuf_auditor_core::{
    limits::Limits,
    merkle::{Input, OwnedLeaf, name_order},
    tuf::Canonical,
};

use super::{
    pager::{HEAVIEST_PAGE, LIGHTEST_PAGE, weight},
    *,
};
use crate::store::{FORMAT, Index, Leaves, Tree, backend::Part, tests::empty_store};

/// A name's version, and how many bytes its further field has.
type Model = BTreeMap<String, (u64, usize)>;

fn sorted(store: &Store) -> Option<Arc<SortedTree>> {
    let Tree::Sorted(tree) = store.tree().unwrap()? else { panic!("a prefix tree") };
    Some(tree)
}

fn leaves(model: &Model) -> Vec<OwnedLeaf> {
    let leaf = |(name, &(version, padding)): (&String, &(u64, usize))| {
        if padding == 0 {
            return OwnedLeaf::new(name, version);
        }
        let leaf = serde_json::json!({"name": name, "version": version, "x": "x".repeat(padding)});
        OwnedLeaf::parse(Canonical::of(&leaf).unwrap().json()).unwrap()
    };
    let mut leaves = Vec::from_iter(model.iter().map(leaf));
    leaves.sort_by(|a, b| name_order(&a.name, &b.name));
    leaves
}

fn blocks(leaves: Vec<OwnedLeaf>) -> impl Iterator<Item = Result<Block, tuf_auditor_core::fault::Fault>> {
    Block::gather(leaves.into_iter().map(Ok))
}

struct History {
    store: Arc<Store>,
    model: Model,
    _folder: tempfile::TempDir,
}

enum Via {
    Delta,
    Listing,
}

impl History {
    fn new(model: Model) -> Self {
        let (store, _folder) = empty_store();
        let mut history = Self { store, model: Model::new(), _folder };
        history.release(model, Via::Listing);
        history
    }

    /// Commits the tree, checks it against the model, and says how many of its pages are new.
    fn release(&mut self, model: Model, via: Via) -> usize {
        let store = &self.store;
        let claim = store.claim().unwrap();
        let writer = claim.writer().unwrap();
        let mut draft = writer.draft();
        let old = sorted(store);
        let mut changes = model.clone();
        changes.retain(|name, leaf| self.model.get(name) != Some(leaf));
        let tree = match via {
            Via::Delta => {
                draft.apply_delta(blocks(leaves(&changes)), old.as_ref().unwrap(), &Limits::DEFAULT)
            }
            Via::Listing => draft.build(
                blocks(leaves(&model)).map(|it| it.map(Input::Leaves)),
                old.as_deref(),
                &Limits::DEFAULT,
            ),
        };
        let tree = Arc::new(tree.unwrap());
        let mut found = BTreeSet::new();
        if let Some(old) = &old {
            let note = |old: Option<Leaf>, new: Option<Leaf>| {
                found.extend(old.or(new).filter(|_| old != new).map(|it| it.name.to_owned()))
            };
            old.compare(store, &tree, note).unwrap();
            let gone = self.model.keys().filter(|name| !model.contains_key(*name));
            assert_eq!(found, changes.keys().chain(gone).cloned().collect());
        }
        let index = draft.put_sorted_index(&tree).unwrap();
        let reread = SortedTree::from_index(&store.blob(&index).unwrap()).unwrap();
        let stored = Leaves {
            format: FORMAT,
            index: Index::Sorted(index.clone()),
            snapshot: None,
            earlier_snapshot: None,
        };
        let commit = store.commit(|transaction| {
            transaction.keep(draft);
            transaction.replace_leaves(&Tree::Sorted(tree.clone()), stored)
        });
        commit.unwrap();
        self.model = model;
        self.check(&reread, &index);
        old.map_or(tree.pages.len(), |old| tree.pages_not_in(&old).len())
    }

    fn check(&self, tree: &SortedTree, index: &Blob) {
        let store = &self.store;
        let expected = leaves(&self.model);
        let pages = Vec::from_iter(tree.pages_from(store, 0).map(Result::unwrap));
        assert!(pages.iter().flat_map(Block::leaves).eq(expected.iter().map(OwnedLeaf::view)));
        assert_eq!(tree.root, root_of(&Vec::from_iter(expected.iter().map(|leaf| leaf.view().hash()))));
        for (place, page) in pages.iter().enumerate() {
            let weight: usize = page.leaves().map(weight).sum();
            assert!(weight <= HEAVIEST_PAGE && (weight >= LIGHTEST_PAGE || place + 1 == pages.len()));
            assert!(tree.pages[place].first_name.start.len() <= 128);
        }
        for position in tree.starts.iter().step_by(3).flat_map(|&start| [start.saturating_sub(1), start]) {
            let file = tree.merkle_file(store, position).unwrap();
            assert_eq!((&file.leaf, Some(file.root())), (&expected[position], tree.root));
            assert_eq!(tree.search(store, &file.leaf.name).unwrap(), Ok(position));
        }
        let mut in_the_store = BTreeSet::new();
        let mut collect = |part: Part| {
            if let Part::Page { id, .. } = part {
                in_the_store.insert(id);
            }
            Ok(())
        };
        store.backend.copy(&store.head(), &mut collect).unwrap();
        assert_eq!(store.backend.page(store.head().next_page).unwrap(), None);
        assert_eq!(in_the_store, tree.pages.iter().flat_map(Page::ids).chain(index.ids()).collect());
    }
}

fn run(prefix: &str, numbers: impl Iterator<Item = usize>, version: u64, padding: usize) -> Model {
    numbers.map(|number| (format!("{prefix}{number:06}"), (version, padding))).collect()
}

#[test]
fn a_release_writes_only_the_pages_that_it_touches() {
    for padding in [0, 50] {
        let mut history = History::new(run("", (0..20_000).step_by(2), 1, padding));
        assert_eq!(sorted(&history.store).unwrap().pages[0].hashes.is_some(), padding > 0);
        for (via, number, touched) in [(Via::Delta, 1, 2), (Via::Listing, 3, 2)] {
            let mut model = history.model.clone();
            model.extend(run("", [number, 10_000].into_iter(), number as u64 + 1, padding));
            assert_eq!(history.release(model, via), touched);
        }
        assert_eq!(history.release(history.model.clone(), Via::Listing), 0);
    }
}

#[test]
fn blocks_that_shift_by_a_whole_block_keep_their_roots() {
    let mut history = History::new(run("b", 0..5000, 1, 0));
    let mut model = history.model.clone();
    model.extend(run("a", 0..BLOCK_LEAVES, 1, 0));
    history.release(model.clone(), Via::Delta);
    // One that lands behind a full last block.
    model.extend(run("c", 0..120, 1, 0));
    history.release(model.clone(), Via::Delta);
    model.extend(run("d", 0..1, 1, 0));
    history.release(model, Via::Delta);
}

#[test]
fn a_page_with_the_same_checksum_is_not_taken_for_the_same() {
    let history = History::new(run("", 0..10, 1, 0));
    let page = sorted(&history.store).unwrap().pages[0].leaves;
    let mut twin = history.store.stored_page(page).unwrap();
    // Adding a CRC's polynomial changes no checksum.
    let polynomial = (0x9a6c_9329_ac4b_c9b5_u128 << 1 | 1).to_le_bytes();
    twin.iter_mut().zip(polynomial).for_each(|(byte, change)| *byte ^= change);
    assert_eq!(crc_fast::crc64_nvme(&twin), page.checksum);
    assert!(!history.store.page_equals(page, &crate::store::pages::StoredPage::new(twin)).unwrap());
}

/// Many names in one place, long names that differ only at their ends, and long leaves.
fn hostile_run() -> impl Strategy<Value = Model> {
    let prefix = prop_oneof!["[a-c]", "[a-c]é{100}[a-b]", "b{3000}"];
    (prefix, 0..3000usize, 1..3000usize, 1..3usize, 1..4u64, prop_oneof![Just(0), Just(40), Just(30_000)])
        .prop_map(|(prefix, start, count, step, version, padding)| {
            let count = count.min(600_000 / (prefix.len() + padding));
            run(&prefix, (start..start + count * step).step_by(step), version, padding)
        })
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(24))]
    #[test]
    fn any_releases_keep_the_leaves_the_root_and_the_bounds(
        first in hostile_run(),
        releases in prop::collection::vec((hostile_run(), 0..4u8, 2..50usize), 1..6),
    ) {
        let mut history = History::new(first);
        for (changes, kind, every) in releases {
            let mut model = history.model.clone();
            let mut count = 0usize..;
            match kind {
                0 => model.retain(|_, _| count.next().unwrap().is_multiple_of(every)),
                1 => model.values_mut().take(every).for_each(|(_, padding)| *padding = 0),
                _ => {}
            }
            model.extend(changes);
            history.release(model, if kind % 2 == 0 { Via::Listing } else { Via::Delta });
        }
    }
}
