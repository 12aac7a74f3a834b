//! A new sorted tree on its way into the directory. It streams, and holds only a hash per block.

use std::{
    fs,
    io::{BufWriter, Write},
    path::Path,
};

use anyhow::{Context, Result};
use indicatif::ProgressBar;
use tempfile::NamedTempFile;
use tuf_auditor_client::local;
use tuf_auditor_core::{
    audit::Comparison,
    digest::Digest,
    fault::Fault,
    limits::Limits,
    merkle::{Hashed, Input, Leaf, Levels, MerkleFile, merge, outline},
    prefix::compare_in_key_order,
};

use super::{
    Directory,
    earlier::{EarlierLeaves, Past},
    leaves::GivenLeaves,
    names::NameCheck,
    published_tiles::PublishedTiles,
    vetting::NewTree,
};
use crate::durable::sync_file_system;

pub struct NewSortedTree {
    pub root: Digest,
    pub leaves: usize,
    block_roots: Vec<Digest>,
    listing: NamedTempFile,
    delta: Option<NamedTempFile>,
}

fn write_line(out: &mut impl Write, leaf: Leaf) -> Result<(), Fault> {
    Ok(writeln!(out, "{}", leaf.to_json()).context("cannot write in the metadata directory")?)
}

impl NewSortedTree {
    pub fn read(leaves: &GivenLeaves, folder: &Path, progress: &ProgressBar) -> Result<Self> {
        let listing = local::scratch_file(folder, local::PUBLIC)?;
        let mut out = BufWriter::new(listing.as_file());
        let mut names = NameCheck::default();
        progress.set_message("hashing leaves");
        let outline = outline(
            leaves.blocks()?.map(|block| block.map(Input::Leaves)),
            &Limits::DEFAULT,
            |Hashed { block, .. }| {
                progress.inc(block.len() as u64);
                for leaf in block.leaves() {
                    names.check(leaf.name)?;
                    write_line(&mut out, leaf)?;
                }
                Ok(())
            },
        )?;
        out.into_inner().map_err(|error| error.into_error()).with_context(|| local::cannot_write(folder))?;
        let root = outline.root().context("a tree needs at least one leaf")?;
        let staged =
            Self { root, leaves: outline.leaves, block_roots: outline.block_roots, listing, delta: None };
        if names.needs_a_second_look() {
            for block in staged.staged_leaves().blocks()? {
                block?.leaves().try_for_each(|leaf| names.check_again(leaf.name))?;
            }
        }
        Ok(staged)
    }

    fn staged_leaves(&self) -> GivenLeaves {
        GivenLeaves::Listing(self.listing.path().to_owned())
    }

    /// Compares the new leaves with `old`, and writes those that differ as a delta. `from` is the root of `old`, if
    /// that is a tree. This may be called for several earlier releases, and keeps the delta from the first tree.
    fn compare_and_write_the_delta(
        &mut self,
        old: &GivenLeaves,
        from: Option<Digest>,
        mut comparison: Comparison,
        folder: &Path,
    ) -> Result<Comparison> {
        let delta = local::scratch_file(folder, local::PUBLIC)?;
        let mut out = BufWriter::new(delta.as_file());
        writeln!(out, "{}", serde_json::json!({"from": from}))?;
        merge(old.blocks()?, self.staged_leaves().blocks()?, |old, new| {
            comparison.compare(old, new);
            new.filter(|&new| Some(new) != old).map_or(Ok(()), |new| write_line(&mut out, new))
        })?;
        out.into_inner().map_err(|error| error.into_error()).with_context(|| local::cannot_write(folder))?;
        if from.is_some() {
            self.delta.get_or_insert(delta);
        }
        Ok(comparison)
    }

    pub fn write_merkle_files(
        &self,
        directory: &Directory,
        tree_version: u64,
        progress: &ProgressBar,
        wrote: &mut dyn FnMut(&str),
    ) -> Result<()> {
        progress.reset();
        progress.set_length(self.leaves as u64);
        progress.set_message("writing Merkle files");
        let top = Levels::new(&self.block_roots);
        let naming = directory.root.naming;
        let scratch = directory.path.join(".merkle-file");
        let mut replaces = None;
        for (index, block) in self.staged_leaves().blocks()?.enumerate() {
            let block = block?;
            for file in MerkleFile::all_in(&block, &top.path(index)) {
                let text = file.to_json();
                let name = naming.merkle_file(tree_version, &file.leaf.name);
                let flat = directory.file(&name);
                let nested = name.nested_on_disk().map(|name| directory.path.join(name));
                // Nobody reads a new numbered file until its timestamp exists, so it is written in place. A file that
                // replaces another may have readers, so it is renamed into place. The first file decides for all.
                let may_be_read = *replaces.get_or_insert_with(|| !naming.consistent || flat.exists());
                let write = |path: &Path| match may_be_read {
                    true => fs::write(&scratch, &text).and_then(|()| fs::rename(&scratch, path)),
                    false => fs::write(path, &text),
                };
                write(&flat).with_context(|| local::cannot_write(&flat))?;
                if let Some(path) = nested {
                    fs::create_dir_all(local::folder_of(&path))
                        .and_then(|()| write(&path))
                        .with_context(|| local::cannot_write(&path))?;
                    wrote(&path.strip_prefix(&directory.path)?.to_string_lossy());
                }
            }
            progress.inc(block.len() as u64);
        }
        sync_file_system(&directory.path).with_context(|| local::cannot_write(&directory.path))
    }

    pub fn install_listing(
        self,
        directory: &Directory,
        tree_version: u64,
        wrote: &mut dyn FnMut(&str),
    ) -> Result<()> {
        let naming = directory.root.naming;
        let delta_path = directory.file(&naming.delta(tree_version));
        match self.delta {
            Some(delta) => {
                local::install(delta, &delta_path)?;
                wrote(&naming.delta(tree_version).name);
            }
            None => _ = local::if_present(fs::remove_file(&delta_path), &delta_path)?,
        }
        local::install(self.listing, &directory.file(&naming.listing(tree_version)))?;
        wrote(&naming.listing(tree_version).name);
        Ok(())
    }
}

impl NewTree for NewSortedTree {
    fn compare(
        &mut self,
        old: &EarlierLeaves,
        mut comparison: Comparison,
        past: &Past,
    ) -> Result<Comparison> {
        let folder = &past.directory.path;
        match old {
            EarlierLeaves::Listed(old, root) => {
                self.compare_and_write_the_delta(old, *root, comparison, folder)
            }
            EarlierLeaves::Tiles(root) => {
                let old = PublishedTiles::of(past);
                let new = self.staged_leaves();
                compare_in_key_order(old.blocks(*root), new.blocks_by_key(folder)?, |old, new| {
                    comparison.compare(old, new)
                })?;
                Ok(comparison)
            }
        }
    }
}
