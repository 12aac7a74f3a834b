//! Writes the releases of a package registry: irregular names, each with a length and a SHA-256.

use std::{
    fs::{self, File},
    io::{BufWriter, Write},
    path::{Path, PathBuf},
};

use anyhow::{Context, Result};
use rayon::prelude::*;
use serde_json::json;
use sha2::{Digest, Sha256};

use crate::input::{Site, parent};

/// A file name, padded with zeros, so that these sort in tree order.
pub type Name = [u8; 32];

const ENDING: &str = ".json";

/// It holds 68 bytes a leaf in memory.
pub struct Registry {
    pub site: Site,
    random: fastrand::Rng,
    roles: Vec<(Name, u32)>,
    hashes: Vec<[u8; 32]>,
}

/// One to three words of three to eight letters, which compress worse than real ones.
pub fn new_name(random: &mut fastrand::Rng) -> Name {
    let word =
        |random: &mut fastrand::Rng| String::from_iter((0..random.usize(3..=8)).map(|_| random.lowercase()));
    let words = Vec::from_iter((0..random.usize(1..=3)).map(|_| word(random)));
    let text = words.join(if random.bool() { "-" } else { "_" }) + ENDING;
    let mut name = Name::default();
    name[..text.len()].copy_from_slice(text.as_bytes());
    name
}

pub fn line((file, version): &(Name, u32)) -> String {
    let file = String::from_utf8_lossy(file);
    let name = file.trim_end_matches('\0').trim_end_matches(ENDING);
    let hash = Sha256::digest(format!("{name} {version}"));
    let hex = const_hex::encode(hash);
    let length = 300 + u32::from(u16::from_le_bytes([hash[0], hash[1]]));
    format!(r#"{{"hashes":{{"sha256":"{hex}"}},"length":{length},"name":"{name}","version":{version}}}"#)
}

/// With their versions, in the order of their names.
pub fn new_roles(count: usize, random: &mut fastrand::Rng) -> Vec<(Name, u32)> {
    let mut roles = Vec::with_capacity(count + count / 50);
    while roles.len() < count {
        roles.resize_with(count, || (new_name(random), random.u32(1..60)));
        roles.par_sort();
        roles.dedup_by_key(|(name, _)| *name);
    }
    roles
}

pub fn write_lines(roles: &[(Name, u32)], path: &Path) -> Result<()> {
    let mut listing = BufWriter::new(File::create(path)?);
    for roles in roles.chunks(100_000) {
        listing.write_all(roles.par_iter().map(|role| line(role) + "\n").collect::<String>().as_bytes())?;
    }
    Ok(listing.flush()?)
}

fn hash(role: &(Name, u32)) -> [u8; 32] {
    Sha256::digest(line(role)).into()
}

fn root_of(nodes: &[[u8; 32]]) -> [u8; 32] {
    if let [node] = nodes {
        return *node;
    }
    let (left, right) = nodes.split_at(nodes.len().next_power_of_two() / 2);
    let (left, right) = match nodes.len() {
        ..4096 => (root_of(left), root_of(right)),
        _ => rayon::join(|| root_of(left), || root_of(right)),
    };
    parent(&left, &right)
}

impl Registry {
    /// With the listing of its first release, which is not published yet.
    pub fn new(folder: PathBuf, leaves: usize) -> Result<Self> {
        let mut random = fastrand::Rng::with_seed(16);
        let roles = new_roles(leaves, &mut random);
        let hashes = roles.par_iter().map(hash).collect();
        let mut registry = Self { site: Site::new(folder)?, random, roles, hashes };
        registry.write_the_listing()?;
        registry.name_the_root();
        Ok(registry)
    }

    fn next_file(&self, kind: &str) -> PathBuf {
        self.site.folder.join(format!("{}.{kind}.jsonl", self.site.repository.timestamp_version + 1))
    }

    fn name_the_root(&mut self) {
        self.site.repository.timestamp =
            json!({"meta": {}, "merkle_root": const_hex::encode(root_of(&self.hashes))});
    }

    /// Of the next release.
    pub fn write_the_listing(&self) -> Result<PathBuf> {
        write_lines(&self.roles, &self.next_file("leaves"))?;
        Ok(self.next_file("leaves"))
    }

    /// Changes leaves at random places, and writes the delta. Gives its path.
    pub fn prepare(&mut self, raised: usize, inserted: usize) -> Result<PathBuf> {
        let mut names =
            Vec::from_iter((0..raised).map(|_| self.roles[self.random.usize(..self.roles.len())].0));
        while names.len() < raised + inserted {
            names.extend(Some(new_name(&mut self.random)).filter(|name| self.place_of(name).is_err()));
        }
        names.sort_unstable();
        names.dedup();
        let from = self.site.repository.timestamp["merkle_root"].as_str().context("no release yet")?;
        let mut delta = format!("{}\n", json!({"from": from}));
        for name in names {
            let place = self.place_of(&name).unwrap_or_else(|gap| {
                self.roles.insert(gap, (name, 0));
                self.hashes.insert(gap, [0; 32]);
                gap
            });
            self.roles[place].1 += 1;
            self.hashes[place] = hash(&self.roles[place]);
            delta += &(line(&self.roles[place]) + "\n");
        }
        fs::write(self.next_file("leaves-delta"), delta)?;
        self.name_the_root();
        Ok(self.next_file("leaves-delta"))
    }

    fn place_of(&self, name: &Name) -> Result<usize, usize> {
        self.roles.binary_search_by(|(other, _)| other.cmp(name))
    }
}
