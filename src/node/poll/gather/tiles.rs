//! Downloads the tiles of a prefix tree that the last passed one lacks.

use std::{cell::RefCell, mem::take};

use anyhow::{Context, Result};
use tuf_auditor_core::{
    audit::{FallenLeaf, Rebuilt, Violation},
    digest::Digest,
    fault::{Cause, Checked, Fault, Unverifiable, separate},
    limits::Limits,
    merkle::{Leaf, snapshot_blocks},
    prefix::{self, Arrival, Found, Place, Read, Reading, Tile, Wanted},
    tuf::FileName,
    workers::Workers,
};

use super::{
    examine::{Examination, Material, TilesRead},
    merkle_files::MOST_FALLS_SOUGHT,
};
use crate::{
    mirrors::go_on_if,
    node::upstream::Upstream,
    store::{DraftTiles, Tree},
};

/// Tiles go to the checking threads in batches of this size, since waking a thread costs more than checking one tile.
const BYTES_PER_JOB: usize = 1 << 20;

impl Material<'_> {
    pub(super) fn has_all_tiles(&self) -> Result<Checked<()>> {
        if let Some(Tree::Prefix(_)) = self.tree {
            return Ok(Ok(()));
        }
        let problem = self.tiles_read.as_ref().and_then(|tiles| tiles.problem.clone());
        Ok(Err(problem.context("the tiles were neither read nor missed")?))
    }
}

impl Examination<'_> {
    /// Reads the prefix tree, and compares it with the last passed tree. If a signed snapshot differs from the tree, or
    /// a tile is missing, the snapshot's entries are compared instead, since they can still prove a violation.
    pub fn rebuild_from_tiles(&self, root: Digest, material: &mut Material) -> Result<Rebuilt, Fault> {
        let (read, problem) = match separate(self.read_the_best_cut(root, material))? {
            Ok(TilesRead { read, problem }) => (read, problem),
            Err(problem) => (Read::nothing_of(root), Some(problem)),
        };
        material.tiles_read = Some(TilesRead { read: read.clone(), problem: problem.clone() });
        if read.has_a_wrong_shape() {
            let disorder = Some(Violation::WrongShape);
            return Ok(Rebuilt {
                count: read.top.leaves(),
                root: Some(root),
                disorder,
                changes: self.no_changes(),
            });
        }
        if let Some(snapshot) = material.parsed_signed_snapshot() {
            let of_the_snapshot = prefix::root_of(snapshot_blocks(snapshot)?)?;
            if of_the_snapshot != Some(root) || !read.is_whole_and_right() {
                let tree = self.leaves_from_snapshot(material)?;
                return Ok(Rebuilt { root: of_the_snapshot, ..self.compare_sorted(tree, material)? });
            }
        }
        if !read.is_whole_and_right() {
            return Err(problem.context("a tile is missing for no reason")?.into());
        }
        Ok(self.compare(Tree::Prefix(read.top), None, material)?)
    }

    /// Reads the tiles. A tile's hash does not say where the tile is cut, so anyone can make a valid copy that links to
    /// a file which was never written. A missing tile therefore casts doubt on the copies of the tiles above it, and
    /// the tree is read again if some mirror has one of those cut differently.
    fn read_the_best_cut(&self, root: Digest, material: &mut Material) -> Result<TilesRead, Fault> {
        let mut tiles = self.read_tiles(root, material)?;
        for _ in self.upstream.mirrors.sources.locations() {
            let lacks_a_tile = tiles.problem.as_ref().is_some_and(|it| it.cause != Cause::Unreachable);
            if !lacks_a_tile
                || tiles.read.has_a_wrong_shape()
                || !self.finds_another_cut(&tiles.read.way_to_a_missing_tile(&material.tiles)?)
            {
                break;
            }
            material.draft.clear()?;
            material.tiles.forget();
            tiles = self.read_tiles(root, material)?;
        }
        Ok(tiles)
    }

    /// `way` lists the tiles from the top down to a missing one. Says whether some mirror has a copy of one of them
    /// that links to none of the later ones. If so, the mirrors without such a copy are asked last from now on.
    fn finds_another_cut(&self, way: &[Digest]) -> bool {
        let Upstream { mirrors, settings, .. } = self.upstream;
        (1..way.len()).rev().any(|depth| {
            let (above, below) = way.split_at(depth);
            let parent = above[depth - 1];
            let is_cut_otherwise = |bytes: &[u8]| {
                Tile::verify(bytes, parent, &settings.limits).is_ok_and(|tile| !tile.links_to_any_of(below))
            };
            // Ask caches to revalidate the tile, since they may hold the very copy that is in doubt.
            let file = FileName { changes: true, ..FileName::tile(parent) };
            mirrors.prefer_those_with(&file, settings.limits.tile, is_cut_otherwise)
        })
    }

    fn read_tiles(&self, root: Digest, material: &mut Material) -> Result<TilesRead, Fault> {
        let limits = &self.upstream.settings.limits;
        let old = self.old.as_ref().and_then(Tree::tiles);
        self.upstream.start_progress(format!("leaves of timestamp {}", self.timestamp.version()), None);
        let download = RefCell::new(TileDownload {
            upstream: self.upstream,
            reading: Reading::new(root, old, limits),
            pages: DraftTiles { draft: &mut material.draft, tiles: &material.tiles },
            unchecked: Vec::new(),
            unchecked_bytes: 0,
            checking: Workers::default(),
            doubtful: Vec::new(),
            problem: None,
            outages: 0,
        });
        while self.fetch_what_is_wanted(&download)? {}
        let TileDownload { mut reading, mut pages, problem, .. } = download.into_inner();
        while let Some(wanted) = reading.next_wanted() {
            reading.receive(wanted, None, &mut pages)?;
        }
        Ok(TilesRead { read: reading.finish()?, problem })
    }

    /// Downloads and checks the tiles that the reading wants now. Returns false if it wanted none.
    fn fetch_what_is_wanted(&self, download: &RefCell<TileDownload>) -> Result<bool, Fault> {
        let Upstream { mirrors, settings, .. } = self.upstream;
        let bounds = (settings.limits.tile, settings.concurrency);
        let file_of = |it: &Wanted| FileName::tile(it.hash);
        let mut has_asked = false;
        let mut outcome = Ok(());
        let wanted = std::iter::from_fn(|| download.borrow_mut().next_wanted()).inspect(|_| has_asked = true);
        mirrors.get_many(
            wanted,
            file_of,
            bounds,
            |_, bytes| Ok(bytes),
            |wanted, bytes| {
                outcome = download.borrow_mut().take_bytes(wanted, bytes);
                go_on_if(outcome.is_ok())
            },
        );
        outcome?;
        download.borrow_mut().finish_checking()?;

        // Download the tiles that failed their check again, and this time check them within the request. A bad copy
        // then counts against its mirror, and the next mirror is asked.
        let doubtful = take(&mut download.borrow_mut().doubtful);
        let mut outcome = Ok(());
        let check = |wanted: &Wanted, bytes: Vec<u8>| Arrival::verify(&bytes, wanted.hash, &settings.limits);
        mirrors.get_many(doubtful.into_iter(), file_of, bounds, check, |wanted, arrival| {
            outcome = download.borrow_mut().receive(wanted, arrival);
            go_on_if(outcome.is_ok())
        });
        outcome.map(|()| has_asked)
    }

    /// Looks up the roles of the last passed tree in the tiles that were read, and returns those that fell or are gone.
    pub fn search_tiles_for_falls(&self, material: &Material) -> Result<Vec<FallenLeaf>> {
        let (Some(old), Some(TilesRead { read, .. })) = (&self.old, &material.tiles_read) else {
            return Ok(Vec::new());
        };
        let new = Place::top(read.top.clone());
        let tiles = &material.tiles;
        let mut fallen = Vec::new();
        let mut note = |old: Leaf, new: Option<Leaf>| {
            if new.is_none_or(|new| new.version < old.version) && fallen.len() < MOST_FALLS_SOUGHT {
                fallen.push((old.to_owned(), new.map(Leaf::to_owned)));
            }
        };
        match old {
            Tree::Prefix(old) => prefix::look_for_each(&Place::top(old.clone()), &new, tiles, &mut note)?,
            Tree::Sorted(_) if read.top.leaves() == 0 => {}
            Tree::Sorted(_) => {
                for block in old.blocks(self.store) {
                    for leaf in block?.leaves() {
                        match new.look_up(leaf.name, tiles)? {
                            Found::Leaf(found) => note(leaf, Some(found.view())),
                            Found::Absent => note(leaf, None),
                            Found::Unknown => {}
                        }
                    }
                }
            }
        }
        Ok(fallen)
    }
}

/// The state of one download of a tree. The poll's thread downloads and stores the tiles, and workers verify them.
struct TileDownload<'d, 'a> {
    upstream: Upstream<'d>,
    reading: Reading,
    pages: DraftTiles<'d, 'a>,
    unchecked: Vec<(Wanted, Vec<u8>)>,
    unchecked_bytes: usize,
    checking: Workers<Vec<(Wanted, Option<Arrival>)>>,
    /// The tiles whose first copy failed its check, and which must be downloaded again.
    doubtful: Vec<Wanted>,
    problem: Option<Unverifiable>,
    outages: usize,
}

impl TileDownload<'_, '_> {
    /// The next tile to download. None once more requests have met an outage than run at a time, since the remaining
    /// ones would only wait for the same dead server.
    fn next_wanted(&mut self) -> Option<Wanted> {
        if self.outages > self.upstream.settings.concurrency { None } else { self.reading.next_wanted() }
    }

    fn take_bytes(&mut self, wanted: Wanted, bytes: Checked<Vec<u8>>) -> Result<(), Fault> {
        let bytes = match bytes {
            Ok(bytes) => bytes,
            Err(problem) => return self.receive(wanted, Err(problem)),
        };
        self.unchecked_bytes += bytes.len();
        self.unchecked.push((wanted, bytes));
        if self.unchecked_bytes >= BYTES_PER_JOB {
            let tiles = take(&mut self.unchecked);
            let limits = self.upstream.settings.limits;
            self.checking.start(take(&mut self.unchecked_bytes), move || check_each(tiles, &limits));
        }
        while self.checking.is_full()
            && let Some(checked) = self.checking.next_result()?
        {
            self.take_checked(checked)?;
        }
        Ok(())
    }

    fn finish_checking(&mut self) -> Result<(), Fault> {
        self.unchecked_bytes = 0;
        let last = check_each(take(&mut self.unchecked), &self.upstream.settings.limits);
        while let Some(checked) = self.checking.next_result()? {
            self.take_checked(checked)?;
        }
        self.take_checked(last)
    }

    fn take_checked(&mut self, checked: Vec<(Wanted, Option<Arrival>)>) -> Result<(), Fault> {
        for (wanted, arrival) in checked {
            match arrival {
                Some(arrival) => self.receive(wanted, Ok(arrival))?,
                None => self.doubtful.push(wanted),
            }
        }
        self.upstream.progress.set_position(self.reading.leaves_read());
        Ok(())
    }

    fn receive(&mut self, wanted: Wanted, arrival: Checked<Arrival>) -> Result<(), Fault> {
        if let Err(problem) = &arrival {
            self.outages += usize::from(problem.cause == Cause::Unreachable);
            // The first outage replaces any other problem, because a catch-up skips a release whose tiles are gone, but
            // must wait for one whose tiles could not be reached.
            if self.problem.is_none() || (problem.cause == Cause::Unreachable && self.outages == 1) {
                self.problem = Some(problem.clone());
            }
        }
        self.reading.receive(wanted, arrival.ok(), &mut self.pages)
    }
}

fn check_each(tiles: Vec<(Wanted, Vec<u8>)>, limits: &Limits) -> Vec<(Wanted, Option<Arrival>)> {
    let check = |(wanted, bytes): (Wanted, Vec<u8>)| {
        let arrival = Arrival::verify(&bytes, wanted.hash, limits).ok();
        (wanted, arrival)
    };
    tiles.into_iter().map(check).collect()
}
