//! A new prefix tree on its way into the directory. Its tiles are set aside until the release has been judged.

use std::{cell::RefCell, collections::HashMap, path::Path, sync::Arc};

use anyhow::{Context, Result, bail, ensure};
use indicatif::ProgressBar;

use tuf_auditor_core::{
    audit::Comparison,
    digest::Digest,
    fault::Quoted,
    limits::Limits,
    merkle::{Block, Leaf},
    prefix::{self, Key, Link, Place, SortedLeaves, Spill, Tile, Tiles},
    tuf::FileName,
};

use super::{
    Directory,
    earlier::{EarlierLeaves, Past},
    leaves::GivenLeaves,
    published_tiles::PublishedTiles,
    scratch::{Extent, Scratch},
    tile_files::put_tiles,
    vetting::NewTree,
};
use crate::cache::{SizedCache, sized_cache};

const MOST_PARSED_TILES: u64 = 2048;

pub(super) struct PrefixTree<'a> {
    pub root: Digest,
    /// How many leaves were given. For changes to an earlier tree, that is not the size of the tree.
    pub leaves: u64,
    tiles: AllTiles<'a>,
    folder: &'a Path,
}

struct NewTile {
    text: Extent,
    links: Box<[Digest]>,
}

/// The new tiles together with the published ones. A lookup tries the new tiles first.
struct AllTiles<'a> {
    published: PublishedTiles<'a>,
    /// The tiles that this run has made. Some are not in the final tree, because a later batch of leaves replaced them.
    new: HashMap<Digest, NewTile>,
    texts: Scratch,
    parsed: RefCell<SizedCache<Digest, Arc<Tile>>>,
}

impl AllTiles<'_> {
    fn new_tile(&self, hash: Digest) -> Result<Option<Arc<Tile>>> {
        let Some(new) = self.new.get(&hash) else {
            return Ok(None);
        };
        let mut parsed = self.parsed.borrow_mut();
        if let Some((tile, _)) = parsed.get(&hash) {
            return Ok(Some(tile.clone()));
        }

        let tile = Arc::new(Tile::verify(&self.texts.get(&new.text)?, hash, &Limits::DEFAULT)?);
        parsed.insert(hash, (tile.clone(), 1));
        Ok(Some(tile))
    }

    /// Inserts the leaves into the tree with this `root`, or into an empty tree, and returns the new root.
    fn insert(&mut self, root: Option<Digest>, leaves: &SortedLeaves) -> Result<Digest> {
        let tree = prefix::insert(root.map(top).as_ref(), leaves, &*self)?;
        for tile in prefix::cut(&tree) {
            let text = self.texts.put(tile.text.into_bytes())?;
            self.new.insert(tile.hash, NewTile { text, links: tile.links.into() });
        }
        Ok(tree.hash())
    }

    /// Adds the new tiles from `hash` down that are not published yet to `list`, each after the tiles that it links to.
    fn list_the_unpublished(&self, hash: Digest, list: &mut Vec<(Digest, Extent)>) {
        if let Some(tile) = self.new.get(&hash).filter(|_| !self.published.has(hash)) {
            tile.links.iter().for_each(|&link| self.list_the_unpublished(link, list));
            list.push((hash, tile.text));
        }
    }
}

impl Tiles for AllTiles<'_> {
    fn open(&self, link: &Link) -> Result<Option<Arc<Tile>>> {
        match self.new_tile(link.hash)? {
            None => self.published.open(link),
            new => Ok(new),
        }
    }
}

fn top(root: Digest) -> Place {
    Place::top(Link::to(root))
}

impl<'a> PrefixTree<'a> {
    /// Builds the tree that results from inserting the leaves into the tree `base`, or into an empty tree if that is
    /// None.
    pub fn build(
        base: Option<Digest>,
        leaves: &GivenLeaves,
        past: &'a Past<'a>,
        progress: &ProgressBar,
    ) -> Result<Self> {
        let folder = &*past.directory.path;
        let mut count = 0;
        progress.set_message("reading leaves");
        let batches = leaves.by_key(folder, &mut |block: &Block| {
            count += block.len() as u64;
            progress.set_position(count);
            Limits::DEFAULT.leaves.check(count, "leaves")?;
            block.leaves().try_for_each(|leaf| leaf.check(&Limits::DEFAULT))
        })?;
        start(progress, "hashing leaves", count);
        let published = PublishedTiles::of(past);
        let texts = Scratch::new(folder);
        let mut tiles = AllTiles {
            published,
            new: HashMap::new(),
            texts,
            parsed: RefCell::new(sized_cache(MOST_PARSED_TILES)),
        };
        let mut root = base;
        let mut last_key = None;
        for batch in batches {
            let batch = batch?;
            refuse_repeats(&batch, &mut last_key).with_context(|| leaves.name())?;
            if let (Some(_), Some(root)) = (base, root) {
                tiles.published.read_ahead(root, &batch.keys, |hash| tiles.new_tile(hash))?;
            }
            root = Some(tiles.insert(root, &batch)?);
            progress.inc(batch.keys.len() as u64);
        }
        let root =
            root.with_context(|| format!("{} is empty, and a tree needs at least one leaf", leaves.name()))?;
        Ok(Self { root, leaves: count, tiles, folder })
    }

    /// Refuses changes that lower a role's version, or that change a role without raising it. The judge is not enough
    /// here: it allows a fall after a key rotation, and only warns of a rewritten role.
    pub fn check_that_it_only_raises(&self, base: Digest) -> Result<()> {
        let mut refusal = None;
        prefix::look_for_each(&top(base), &top(self.root), &self.tiles, &mut |old, new: Option<Leaf>| {
            let role = Quoted(old.name);
            match new {
                _ if refusal.is_some() => {}
                Some(new) if new.version < old.version => {
                    refusal = Some(format!(
                        "refusing to publish a rollback: role {role} fell from version {} to {}; a recovery after a \
                         key rotation takes --leaves-from",
                        old.version, new.version
                    ));
                }
                Some(new) if new.version == old.version && new != old => {
                    refusal = Some(format!(
                        "role {role} has changed, but is still version {}; raise it",
                        old.version
                    ));
                }
                _ => {}
            }
        })?;
        refusal.map_or(Ok(()), |refusal| bail!(refusal))
    }

    pub fn write(
        self,
        directory: &Directory,
        progress: &ProgressBar,
        wrote: &mut dyn FnMut(&str),
    ) -> Result<()> {
        let mut list = Vec::new();
        self.tiles.list_the_unpublished(self.root, &mut list);
        let AllTiles { texts, new, published, .. } = self.tiles;
        drop((new, published));
        start(progress, "writing tiles", list.len() as u64);
        let read = move |(hash, text): &(Digest, Extent)| {
            progress.inc(1);
            Ok((*hash, texts.get(text)?))
        };
        put_tiles(&directory.storage, list.iter().map(read))?;
        list.iter().for_each(|&(hash, _)| wrote(&FileName::tile(hash).url_path()));
        Ok(())
    }
}

impl NewTree for PrefixTree<'_> {
    fn compare(&mut self, old: &EarlierLeaves, mut comparison: Comparison, _: &Past) -> Result<Comparison> {
        let compare = |old: Option<Leaf>, new: Option<Leaf>| comparison.compare(old, new);
        match *old {
            // The tree is unchanged. Reading its top tile marks it as published. If that tile is missing, the whole
            // tree is written again.
            EarlierLeaves::Tiles(old) if old == self.root => _ = self.tiles.published.read(&[old])?,
            EarlierLeaves::Tiles(old) => prefix::compare(&top(old), &top(self.root), &self.tiles, compare)?,
            EarlierLeaves::Listed(ref old, _) => {
                let new = top(self.root).blocks(&self.tiles);
                prefix::compare_in_key_order(old.blocks_by_key(self.folder)?, new, compare)?;
            }
        }
        Ok(comparison)
    }
}

fn start(progress: &ProgressBar, what: &'static str, total: u64) {
    progress.reset();
    progress.set_length(total);
    progress.set_message(what);
}

fn refuse_repeats(batch: &SortedLeaves, last_key: &mut Option<Key>) -> Result<()> {
    for (&key, leaf) in batch.keys.iter().zip(batch.leaves.leaves()) {
        ensure!(
            last_key.replace(key) != Some(key),
            "role {} is given twice; give each once",
            Quoted(leaf.name)
        );
    }
    Ok(())
}
