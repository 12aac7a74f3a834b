//! Writes large repositories, in constant memory.

use std::{
    fmt::Write as _,
    fs::{self, File},
    io::{BufWriter, Write},
    path::PathBuf,
};

use anyhow::{Context, Result};
use serde_json::json;
use sha2::{Digest, Sha256};

use crate::repository::{LISTING_ONLY, Repository, digest};

pub struct Site {
    pub folder: PathBuf,
    pub repository: Repository,
}

/// The roots of the complete subtrees so far, with their heights.
#[derive(Default)]
struct Stack(Vec<([u8; 32], u32)>);

pub fn parent(left: &[u8; 32], right: &[u8; 32]) -> [u8; 32] {
    let hex = |node| const_hex::Buffer::<32>::new().const_format(node);
    Sha256::new().chain_update(hex(left).as_str()).chain_update(hex(right).as_str()).finalize().into()
}

impl Stack {
    fn push(&mut self, leaf: &str) {
        let mut node = (Sha256::digest(leaf).into(), 0);
        while let Some((left, height)) = self.0.pop_if(|(_, height)| *height == node.1) {
            node = (parent(&left, &node.0), height + 1);
        }
        self.0.push(node);
    }

    fn root(&self) -> Option<String> {
        self.0
            .iter()
            .rev()
            .map(|(node, _)| *node)
            .reduce(|right, left| parent(&left, &right))
            .map(const_hex::encode)
    }
}

impl Site {
    pub fn new(folder: PathBuf) -> Result<Self> {
        let site = Self { folder, repository: Repository::with_roles(LISTING_ONLY, &[]) };
        site.flush()?;
        Ok(site)
    }

    /// Moves what the repository has written to disk, with the timestamp last.
    pub fn flush(&self) -> Result<()> {
        fs::create_dir_all(&self.folder)?;
        for (name, bytes) in std::mem::take(&mut *self.repository.files.0.lock().unwrap()) {
            fs::write(self.folder.join(".next"), bytes)?;
            fs::rename(self.folder.join(".next"), self.folder.join(name))?;
        }
        Ok(())
    }

    /// Writes the next listing from each leaf's number, version and whether it changed. The delta is optional.
    pub fn prepare(
        &mut self,
        leaves: impl Iterator<Item = (u64, u64, bool)>,
        with_delta: bool,
    ) -> Result<()> {
        let version = self.repository.timestamp_version + 1;
        let mut listing = BufWriter::new(File::create(self.folder.join(format!("{version}.leaves.jsonl")))?);
        let mut delta = format!("{}\n", json!({"from": self.repository.timestamp["merkle_root"]}));
        let mut stack = Stack::default();
        let mut line = String::new();
        for (number, version, changed) in leaves {
            line.clear();
            write!(line, r#"{{"name":"bin-{number:08x}","version":{version}}}"#)?;
            stack.push(&line);
            line.push('\n');
            listing.write_all(line.as_bytes())?;
            delta.push_str(if changed { &line } else { "" });
        }
        listing.flush()?;
        if with_delta {
            fs::write(self.folder.join(format!("{version}.leaves-delta.jsonl")), delta)?;
        }
        self.repository.timestamp = json!({"meta": {}, "merkle_root": stack.root().context("no leaves")?});
        Ok(())
    }

    /// Gives the timestamp's digest.
    pub fn publish(&mut self) -> Result<String> {
        let timestamp = self.repository.stamp();
        self.flush()?;
        Ok(digest(&timestamp))
    }
}

/// `count` leaves, of which `raised` evenly spread ones are at `version`. The first numbers stay free.
pub fn spread(count: u64, raised: u64, version: u64) -> impl Iterator<Item = (u64, u64, bool)> {
    (1..=count).map(move |number| {
        if number % (count / raised) == 0 { (number + 15, version, true) } else { (number + 15, 1, false) }
    })
}
