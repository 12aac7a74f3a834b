//! Refuses role names whose files could not all be written and served.

use std::collections::BTreeMap;

use percent_encoding::percent_decode_str;
use tuf_auditor_core::{
    fault::{Checked, Quoted, Unverifiable, malformed},
    merkle::name_order,
    tuf::{FileName, Naming},
};

/// The longest file name, in bytes, that most file systems allow.
const LONGEST_FILE_NAME: usize = 255;
/// The repository's own files, and those of `publish`. The first five may have a version in front.
const RESERVED: [&str; 7] = [
    "root.json",
    "timestamp.json",
    "snapshot.json",
    "leaves.jsonl",
    "leaves-delta.jsonl",
    ".published",
    ".merkle-file",
];

fn refusal(name: &str, why: impl std::fmt::Display) -> Unverifiable {
    malformed(format!("role {}: {why}", Quoted(name)))
}

/// Checks the names in two passes. `check` sees every name in order, and notes the other names whose files would
/// collide with its own. If it has noted any, `check_again` must see every name once more. Only the noted names are
/// kept in memory.
#[derive(Default)]
pub(super) struct NameCheck {
    previous: Option<String>,
    /// Names that no role may have, each with the role that rules it out.
    forbidden: BTreeMap<String, String>,
}

impl NameCheck {
    pub fn check(&mut self, name: &str) -> Checked<()> {
        if let Some(previous) = self.previous.as_ref().filter(|previous| name_order(previous, name).is_ge()) {
            let advice = "sort the leaves by the bytes of name + \".json\", each name once";
            return Err(refusal(name, format!("it follows {}; {advice}", Quoted(previous))));
        }
        if (Naming { consistent: true }).merkle_file(u64::from(u32::MAX), name).on_disk().len()
            > LONGEST_FILE_NAME
        {
            return Err(refusal(name, "the name is too long for a file; shorten it"));
        }
        if let Some(folder) = folders_of(name).next().filter(|folder| is_reserved(folder)) {
            return Err(refusal(
                name,
                format!("its folder would collide with the file {}; rename it", Quoted(folder)),
            ));
        }
        self.forbidden.extend(rivals_of(name).into_iter().map(|rival| (rival, name.to_owned())));
        name.clone_into(self.previous.get_or_insert_default());
        Ok(())
    }

    pub fn needs_a_second_look(&self) -> bool {
        !self.forbidden.is_empty()
    }

    pub fn check_again(&self, name: &str) -> Checked<()> {
        match self.forbidden.get(name) {
            Some(other) => Err(refusal(
                name,
                format!("its files would collide with those of role {}; rename one", Quoted(other)),
            )),
            None => Ok(()),
        }
    }
}

/// The folders that the nested copy of this role's Merkle file needs, outermost first: `a` and `a/b` for `a/b/c`.
fn folders_of(name: &str) -> impl Iterator<Item = &str> {
    name.match_indices('/').map(|(end, _)| &name[..end])
}

fn is_reserved(folder: &str) -> bool {
    let without_a_version = match folder.split_once('.') {
        Some((version, rest)) if version.parse::<u64>().is_ok() => rest,
        _ => folder,
    };
    RESERVED.contains(&without_a_version)
}

/// The names of other roles that would need a path which this role needs. Every role has the files `NAME.json` and
/// `NAME-snapshot.json`.
fn rivals_of(name: &str) -> Vec<String> {
    // A short cut for names without `%` or `.json/`, which is nearly every name among what may be millions.
    if !name.contains('%') && !name.contains(".json/") {
        return Vec::from_iter(name.strip_suffix("-snapshot").map(str::to_owned));
    }
    let own_merkle_file = format!("{name}-snapshot");
    let folders = folders_of(name).filter_map(|folder| folder.strip_suffix(".json"));
    let mut stems = Vec::from_iter(folders.chain([name]).map(str::to_owned));
    stems.extend(
        stems.clone().iter().chain([&own_merkle_file]).filter_map(|stem| name_that_is_written_as(stem)),
    );
    let owners = stems.iter().flat_map(|stem| [Some(&**stem), stem.strip_suffix("-snapshot")]).flatten();
    owners.filter(|&owner| owner != name).map(str::to_owned).collect()
}

/// The other role name, if any, that is written on disk as `stem`. A name with a slash is percent-encoded and one
/// without is written as it is, so `a/b` and `a%2Fb` would share a file.
fn name_that_is_written_as(stem: &str) -> Option<String> {
    let decoded = percent_decode_str(stem).decode_utf8().ok()?;
    (decoded != stem && FileName::changing(&*decoded).on_disk() == stem).then(|| decoded.into_owned())
}
