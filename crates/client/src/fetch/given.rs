//! TUF files that the user hands over.

use std::path::Path;

use anyhow::{Context, Result, anyhow};
use tuf_auditor_core::{
    limits::Limits,
    tuf::{Map, Root, Verified},
};

use super::Location;
use crate::local;

/// Reads a root that the user obtained out of band.
pub fn read_root(path: &Path, limits: &Limits) -> Result<(Verified<Root>, String)> {
    let text = local::read_text(path)?;
    Ok((trust_root(&text, &path.display().to_string(), limits)?, text))
}

pub fn trust_root(text: &str, address: &str, limits: &Limits) -> Result<Verified<Root>> {
    Root::trust(text.as_bytes(), limits.json_depth).map_err(|problem| {
        let advice = match problem.is_unsupported {
            true => "docs/wire-format.md lists what is read",
            false => "give an unchanged root.json from the repository's owner",
        };
        anyhow!("{address}: {problem}; {advice}")
    })
}

pub fn read_map(path: &Path) -> Result<Map> {
    let map = Map::parse(local::read_text(path)?.as_bytes()).and_then(|map| {
        map.repositories.keys().try_for_each(|name| Location::of_mapped(&map, name, "metadata").map(drop))?;
        Ok(map)
    });
    map.with_context(|| format!("{} is not a usable TAP 4 map", path.display()))
}
