//! A Merkle file: one leaf and its path to the root.

use std::fmt::Write;

use super::{Block, OwnedLeaf, PathStep, Side, tree::all_paths};
use crate::{
    digest::Digest,
    fault::{Cause, Checked, Quoted, malformed},
    tuf::{Canonical, Json},
};

#[derive(Clone, Debug, PartialEq)]
pub struct MerkleFile {
    pub leaf: OwnedLeaf,
    /// The steps from the leaf up to the root.
    pub path: Vec<PathStep>,
}

impl MerkleFile {
    /// The file of each leaf in a block whose root has the path `above`.
    pub fn all_in(block: &Block, above: &[PathStep]) -> Vec<Self> {
        let paths = all_paths(&block.hashes(), above);
        block.leaves().zip(paths).map(|(leaf, path)| Self { leaf: leaf.to_owned(), path }).collect()
    }

    pub fn parse(bytes: &[u8], max_depth: usize) -> Checked<Self> {
        let document = Canonical::parse(bytes, max_depth)?;
        let file = document.json().object()?;
        let path_field = match (file.get("merkle_path"), file.get("Merkle_path")) {
            (Some(_), Some(_)) => return Err(malformed("both merkle_path and Merkle_path are given")),
            (None, Some(_)) => "Merkle_path",
            _ => "merkle_path",
        };
        let siblings = file.required(path_field, |path| by_index(path, Json::digest))?;
        let sides = file.required("path_directions", |directions| by_index(directions, side))?;
        if siblings.len() != sides.len() {
            return Err(malformed("merkle_path and path_directions differ in length"));
        }
        let path =
            sides.into_iter().zip(siblings).map(|(side, sibling)| PathStep { side, sibling }).collect();
        Ok(Self { leaf: file.required("leaf_contents", OwnedLeaf::parse)?, path })
    }

    /// Reads the file of `role` in the tree with this `root`.
    pub fn verify(bytes: &[u8], role: &str, root: Digest, max_depth: usize) -> Checked<Self> {
        let file = Self::parse(bytes, max_depth)?;
        if file.leaf.name != role {
            return Err(malformed(format!(
                "holds the leaf of {}, not of {}",
                Quoted(&file.leaf.name),
                Quoted(role)
            )));
        }
        if file.root() != root {
            return Err(Cause::RootMismatch.because("its path does not lead to the timestamp's merkle_root"));
        }
        Ok(file)
    }

    pub fn root(&self) -> Digest {
        self.path.iter().fold(self.leaf.view().hash(), |node, step| step.climb(node))
    }

    /// The turns from the root down to the leaf. Leaves of one tree sort by it from left to right.
    pub fn position(&self) -> Vec<Side> {
        self.path.iter().rev().map(|step| step.side).collect()
    }

    pub fn to_json(&self) -> String {
        let mut siblings = String::new();
        let mut sides = String::new();
        for (index, step) in self.path.iter().enumerate() {
            let comma = if index == 0 { "" } else { "," };
            _ = write!(siblings, r#"{comma}"{index}":"{}""#, step.sibling);
            _ = write!(sides, r#"{comma}"{index}":{}"#, if step.side == Side::Left { -1 } else { 1 });
        }
        let leaf = self.leaf.view().to_json();
        format!(r#"{{"leaf_contents":{leaf},"merkle_path":{{{siblings}}},"path_directions":{{{sides}}}}}"#)
    }
}

fn side(direction: Json) -> Checked<Side> {
    match direction.as_str() {
        "-1" => Ok(Side::Left),
        "1" => Ok(Side::Right),
        _ => Err(malformed("expected -1 or 1")),
    }
}

/// The values of `{"0": …, "1": …}` in numeric order, where "10" follows "9".
fn by_index<'a, T>(object: Json<'a>, read: impl Fn(Json<'a>) -> Checked<T>) -> Checked<Vec<T>> {
    let mut steps = Vec::with_capacity(32);
    for (index, value) in object.members()? {
        steps.push((index.parse::<usize>().ok(), read(value)?));
    }
    steps.sort_unstable_by_key(|&(index, _)| index);
    if steps.iter().enumerate().any(|(expected, (index, _))| *index != Some(expected)) {
        return Err(malformed("the indexes must count from 0 without a gap"));
    }
    Ok(steps.into_iter().map(|(_, value)| value).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_long_path_is_read_in_numeric_order_and_checked() {
        let step = |index: u8| PathStep {
            side: [Side::Left, Side::Right][usize::from(index % 2)],
            sibling: Digest::of([index]),
        };
        let file = MerkleFile { leaf: OwnedLeaf::new("a\n", 3), path: (0..12).map(step).collect() };
        let verify = |text: &str, role| {
            MerkleFile::verify(text.as_bytes(), role, file.root(), 128).map_err(|e| e.cause)
        };
        let text = file.to_json();
        assert_eq!(verify(&text, "a\n"), Ok(file.clone()));
        assert_eq!(verify(&text, "b"), Err(Cause::Malformed));
        assert_eq!(verify(&text.replace("\"11\"", "\"12\""), "a\n"), Err(Cause::Malformed));
        assert_eq!(verify(&text.replace(":3}", ":2}"), "a\n"), Err(Cause::RootMismatch));
    }
}
