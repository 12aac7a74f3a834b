//! Leaves as the publisher reads them: from a snapshot, or one per line.

use std::{
    fs::File,
    io::{self, Read, Seek},
    path::{Path, PathBuf},
    sync::mpsc::sync_channel,
};

use anyhow::{Context, Result};
use tuf_auditor_client::local;
use tuf_auditor_core::{
    digest::Digest,
    fault::{Checked, Fault, separate},
    limits::Limits,
    merkle::{Block, Input, Lines, Listing, outline, snapshot_blocks},
    prefix::{SortedLeaves, Sorter},
    tuf::Snapshot,
    workers::Workers,
};

use super::scratch::Scratch;

const STANDARD_INPUT: &str = "-";
const BATCHES_AHEAD: usize = 8;

pub enum GivenLeaves {
    Snapshot(Snapshot),
    /// A file, a pipe, or `-`.
    Listing(PathBuf),
    /// A listing that can be read again, and its name for messages.
    Copied(File, String),
}

type Blocks<'a> = Box<dyn Iterator<Item = Result<Block, Fault>> + 'a>;

impl GivenLeaves {
    pub fn copied(&self) -> Result<Self> {
        let mut copy =
            tempfile::tempfile().context("cannot make a temporary file; set TMPDIR to a writable place")?;
        io::copy(&mut self.open()?, &mut copy).with_context(|| format!("cannot copy {}", self.name()))?;
        Ok(Self::Copied(copy, self.name()))
    }

    pub fn name(&self) -> String {
        match self {
            Self::Snapshot(snapshot) => format!("snapshot {}", snapshot.header.version),
            Self::Listing(path) if path == Path::new(STANDARD_INPUT) => "the standard input".into(),
            Self::Listing(path) => path.display().to_string(),
            Self::Copied(_, name) => name.clone(),
        }
    }

    fn open(&self) -> Result<Box<dyn Read + '_>> {
        let unreadable = || format!("cannot read {}", self.name());
        Ok(match self {
            Self::Snapshot(_) => Box::new(io::empty()),
            Self::Listing(path) if path == Path::new(STANDARD_INPUT) => Box::new(io::stdin().lock()),
            Self::Listing(path) => Box::new(File::open(path).with_context(unreadable)?),
            Self::Copied(file, _) => {
                let mut file = file;
                file.rewind().with_context(unreadable)?;
                Box::new(file)
            }
        })
    }

    /// The root of the sorted tree that these leaves make. None if they are damaged, or there are none.
    pub fn root(&self) -> Result<Option<Digest>> {
        let outline =
            outline(self.blocks()?.map(|block| block.map(Input::Leaves)), &Limits::DEFAULT, |_| Ok(()));
        Ok(separate(outline)?.ok().and_then(|outline| outline.root()))
    }

    /// Streams the leaves in blocks. The lines of a listing are parsed on all cores.
    pub fn blocks(&self) -> Result<Blocks<'_>> {
        if let Self::Snapshot(snapshot) = self {
            return Ok(Box::new(snapshot_blocks(snapshot)?.map(|block| Ok(block?))));
        }
        let chunks = local::chunks(local::as_text(self.open()?))
            .map(|chunk| Ok(chunk.with_context(|| format!("cannot read {}", self.name()))?));
        let mut listing = Listing::new(chunks, &Limits::DEFAULT).fuse();
        let mut workers = Workers::default();
        let mut next_block = move || -> Result<Option<Block>, Fault> {
            while !workers.is_full()
                && let Some(lines) = listing.next().transpose()?
            {
                workers.start(lines.size(), move || Lines::parse(&lines));
            }
            Ok(workers.next_result()?.transpose()?)
        };
        Ok(Box::new(std::iter::from_fn(move || next_block().transpose()).map(|block| match block {
            Err(Fault::Repository(problem)) => Err(problem.at(self.name()).into()),
            other => other,
        })))
    }

    /// Sorts the leaves into the order of a prefix tree, with a scratch file in `folder` if need be. Every leaf has
    /// been read, and has passed `check`, before this returns.
    pub fn by_key(
        &self,
        folder: &Path,
        check: &mut dyn FnMut(&Block) -> Checked<()>,
    ) -> Result<impl Iterator<Item = Result<SortedLeaves>> + use<>> {
        let mut sorter = Sorter::new(Scratch::new(folder));
        for block in self.blocks()? {
            let block = block?;
            check(&block).with_context(|| self.name())?;
            sorter.push(block)?;
        }
        // The merge has a thread of its own, which ends when the receiver does.
        let mut batches = sorter.finish()?;
        let (sender, receiver) = sync_channel(BATCHES_AHEAD);
        let merge = move || {
            let sent = batches.try_for_each(|batch| sender.send(batch.map(Some)).map_err(drop));
            _ = sent.map(|()| sender.send(Ok(None)));
        };
        std::thread::Builder::new().spawn(merge).context("cannot start a thread")?;
        // The merge sends `None` when it is done. A channel that closes without that is an error, so that a merge which
        // died cannot pass for a shorter list of leaves.
        let next = move || receiver.recv().context("the merge of the leaves stopped").flatten().transpose();
        Ok(std::iter::from_fn(next).fuse())
    }

    /// The leaves in the order of a prefix tree, so that they can be compared with one.
    pub fn blocks_by_key(&self, folder: &Path) -> Result<impl Iterator<Item = Result<Block>>> {
        Ok(self.by_key(folder, &mut |_| Ok(()))?.map(|batch| Ok(batch?.leaves)))
    }
}
