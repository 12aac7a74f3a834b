//! A prefix tree as pages: one for each tile, as the repository has cut it.

use std::{cell::RefCell, collections::HashSet, sync::Arc};

use anyhow::Result;
use tuf_auditor_core::{
    prefix::{Link, Pages, Tile, Tiles, for_each_tile_not_in},
    serving::PageRef,
};

use super::{Draft, Head, Store, pages::StoredPage};
use crate::cache::{SizedCache, sized_cache};

/// How many bytes of pages a [`StoredTiles`] caches. That is room for the old and the new tiles of a release with some
/// hundred changes.
const MOST_BYTES_KEPT: u64 = 6 << 20;

/// Reads tiles from the store, and caches them by page id. It must not outlive a draft whose pages it has read, since
/// the ids of a dropped draft are used again.
pub struct StoredTiles<'a> {
    store: &'a Store,
    kept: RefCell<SizedCache<u64, Arc<Tile>>>,
}

impl Store {
    pub fn tiles(&self) -> StoredTiles<'_> {
        StoredTiles { store: self, kept: RefCell::new(sized_cache(MOST_BYTES_KEPT)) }
    }

    /// The pages of the `trees` that none of the `others` has.
    pub(super) fn pages_of_tiles(&self, trees: &[&Link], others: &[&Link]) -> Result<HashSet<u64>> {
        let tiles = self.tiles();
        let mut pages = HashSet::new();
        let mut others = others.to_vec();
        for &top in trees {
            if others.contains(&top) {
                continue;
            }
            for_each_tile_not_in(top, &others, &tiles, &mut |link| {
                pages.extend(link.page().map(|it| it.id))
            })?;
            others.push(top);
        }
        Ok(pages)
    }
}

impl Head {
    /// Every prefix tree that the head refers to, the newest first.
    pub(super) fn prefix_trees(&self) -> Vec<&Link> {
        let of_releases = self.serving.candidates().iter().rev().chain(self.serving.releases());
        let last_passed = self.leaves.as_ref().and_then(|leaves| leaves.tiles());
        let mut trees = Vec::new();
        for top in last_passed.into_iter().chain(of_releases.filter_map(|release| release.tiles.as_ref())) {
            if !trees.contains(&top) {
                trees.push(top);
            }
        }
        trees
    }
}

impl StoredTiles<'_> {
    /// Empties the cache. Call it after clearing a draft, whose page ids will be used again.
    pub fn forget(&mut self) {
        *self = self.store.tiles();
    }
}

impl Tiles for StoredTiles<'_> {
    fn open(&self, link: &Link) -> Result<Option<Arc<Tile>>> {
        let Some(page) = link.page() else { return Ok(None) };
        let mut kept = self.kept.borrow_mut();
        if let Some((tile, _)) = kept.get(&page.id) {
            return Ok(Some(tile.clone()));
        }
        let bytes = self.store.stored_page(page)?;
        let tile = Tile::from_page(&bytes).map(Arc::new);
        let tile =
            tile.ok_or_else(|| self.store.damage(format!("the tile of page {} is unreadable", page.id)))?;
        kept.insert(page.id, (tile.clone(), bytes.len() as u64));
        Ok(Some(tile))
    }
}

pub struct DraftTiles<'d, 'a> {
    pub draft: &'d mut Draft<'a>,
    pub tiles: &'d StoredTiles<'a>,
}

impl Tiles for DraftTiles<'_, '_> {
    fn open(&self, link: &Link) -> Result<Option<Arc<Tile>>> {
        self.tiles.open(link)
    }
}

impl Pages for DraftTiles<'_, '_> {
    fn put(&mut self, page: Vec<u8>) -> Result<PageRef> {
        self.draft.put_page(&StoredPage::new(page))
    }
}
