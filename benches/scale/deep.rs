//! The deep audit of 16,384 hash bins, listed as PyPI's design has them or succinct.

use std::{collections::BTreeSet, path::Path};

use anyhow::Result;
use serde_json::{Value, json};

use crate::{
    input::Site,
    repository::{PLAIN, envelope, metadata, sha256},
    rig::{Cost, Node, Rig, measure, median, median_of, settle, wait_until},
};

const NAME: &str = "deep";
const BITS: u32 = 14;
const TARGETS: usize = 100_000;
const FLAGS: [&str; 3] = ["--deep", "--watch=project-7/*", "--watch=project-0/1.0.0.tar.gz"];

#[derive(Clone, Copy, Debug)]
enum Bins {
    Listed,
    Succinct,
}

struct Index {
    site: Site,
    targets: usize,
}

fn bin_name(number: u16) -> String {
    format!("bin-{number:04x}")
}

impl Index {
    fn publish(rig: &Rig, bins: Bins) -> Result<Self> {
        let mut site = Site::new(rig.path(NAME))?;
        let repository = &mut site.repository;
        let numbers = 0..1u16 << BITS;
        let key = repository.delegate.clone();
        let listed = |number: u16| {
            let prefixes = Vec::from_iter((0..4).map(|last| format!("{:04x}", 4 * number + last)));
            key.signs(json!({"name": bin_name(number), "path_hash_prefixes": prefixes, "terminating": true}))
        };
        repository.body("targets")["delegations"] = match bins {
            Bins::Listed => {
                json!({"keys": key.ring(), "roles": Value::from_iter(numbers.clone().map(listed))})
            }
            Bins::Succinct => {
                json!({"keys": key.ring(), "succinct_roles": key.signs(json!({"bit_length": BITS, "name_prefix": "bin"}))})
            }
        };
        repository.shape = PLAIN;
        repository.versions.extend(numbers.map(|number| (bin_name(number), 1)));
        let mut index = Self { site, targets: 0 };
        index.add_targets(TARGETS);
        index.site.repository.prepare(&[]);
        index.site.flush()?;
        index.site.publish().map(|_| index)
    }

    /// Gives the bins that they went to.
    fn add_targets(&mut self, count: usize) -> BTreeSet<String> {
        let mut bins = BTreeSet::new();
        for number in self.targets..self.targets + count {
            let path = format!("project-{}/1.0.{}.tar.gz", number % 20_000, number / 20_000);
            let bin = bin_name(u16::from_str_radix(&sha256(&path)[..4], 16).unwrap() >> (16 - BITS));
            let entry = json!({"length": 1000 + number, "hashes": {"sha256": sha256(number.to_string())}});
            self.site.repository.body(&bin)["targets"][path] = entry;
            bins.insert(bin);
        }
        self.targets += count;
        bins
    }

    /// Writes all but the timestamp.
    fn prepare(&mut self, new_targets: usize) -> Result<()> {
        for bin in self.add_targets(new_targets) {
            let repository = &mut self.site.repository;
            let version = repository.versions[&bin] + 1;
            repository.versions.insert(bin.clone(), version);
            let signed = metadata("targets", version, repository.body(&bin).clone());
            repository.put(
                version,
                &format!("{bin}.json"),
                envelope(&signed, std::slice::from_ref(&repository.delegate)),
            );
        }
        self.site.repository.snapshot_version += 1;
        self.site.repository.write_snapshot(json!({}));
        self.site.flush().map(|()| settle())
    }

    /// From its publication until clients get it.
    fn release(&mut self, new_targets: usize, node: &Node) -> Result<Cost> {
        self.prepare(new_targets)?;
        self.site.publish()?;
        Ok(Cost { seconds: self.wait_until_served(node)?, megabytes: node.peak_megabytes()? })
    }

    fn wait_until_served(&self, node: &Node) -> Result<f64> {
        let version = self.site.repository.timestamp_version;
        wait_until(|| {
            let text = node.get("/v1/repositories/default/metadata/timestamp.json").unwrap_or_default();
            serde_json::from_str::<Value>(&text).is_ok_and(|served| served["signed"]["version"] == version)
        })
    }

    /// That of a refresh, which is published as soon as a release of 1,000 targets is signed.
    fn next_signature(&mut self, node: &Node) -> Result<Cost> {
        self.prepare(1000)?;
        node.seconds_to_sign(&self.site.publish()?)?;
        let seconds = node.seconds_to_sign(&self.site.publish()?)?;
        self.wait_until_served(node).map(|_| Cost { seconds, megabytes: 0.0 })
    }

    fn audit(&mut self, rig: &Rig, state: &Path) -> Result<Cost> {
        self.prepare(1)?;
        self.site.publish()?;
        measure(&rig.auditor("audit", (&rig.address, NAME), state, &FLAGS))
    }
}

pub fn hash_bins(rig: &Rig) -> Result<()> {
    for bins in [Bins::Succinct, Bins::Listed] {
        let mut index = Index::publish(rig, bins)?;
        let mut state = rig.state()?;
        let first = median(|| {
            state = rig.state()?;
            settle();
            measure(&rig.auditor("audit", (&rig.address, NAME), state.path(), &FLAGS))
        })?;
        println!("  {bins:?} bins: a first audit: {first}");
        let share =
            |cost: Cost| format!("{:.3} s, {:.2} of the first", cost.seconds, cost.seconds / first.seconds);
        println!(
            "    an audit of a release of one target: {}",
            share(median_of(9, || index.audit(rig, state.path()))?)
        );
        let node = rig.node(NAME, state.path(), &[&FLAGS[..], &["--interval=10ms"]].concat())?;
        for count in [1, 1000] {
            println!(
                "    in a node, until a release of {count} is served: {}",
                share(median_of(9, || index.release(count, &node))?)
            );
        }
        println!(
            "    the signature after one of 1000: {:.3} s",
            median_of(9, || index.next_signature(&node))?.seconds
        );
        println!("    the node's peak memory: {:.0} MB", node.peak_megabytes()?);
        std::fs::remove_dir_all(&index.site.folder)?;
    }
    Ok(())
}
