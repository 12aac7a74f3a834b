//! Which targets a delegation is for: patterns, hash prefixes or a TAP 15 bin.

use glob::Pattern;

use super::{Json, Object};
use crate::{
    digest::Digest,
    fault::{Checked, Quoted, malformed},
};

/// Matching recurses once per `*`.
pub(super) const LONGEST_PATTERN: usize = 4096;

pub(super) fn refuse_long(text: &str, longest: usize) -> Checked<()> {
    if text.len() > longest {
        return Err(malformed(format!("{} is longer than {longest} bytes", Quoted(text))));
    }
    Ok(())
}

/// The target paths that a delegation covers.
#[derive(Clone, Debug)]
pub enum Scope {
    /// Each pattern, split at `/`.
    Paths(Vec<Vec<Pattern>>),
    HashPrefixes(Vec<String>),
    Bin {
        bit_length: u32,
        number: u64,
    },
}

impl Scope {
    pub(super) fn parse(entry: &Object) -> Checked<Self> {
        let list =
            |name| entry.get(name).filter(|list| list.as_str() != "null").map(Json::strings).transpose();
        match (list("paths")?, list("path_hash_prefixes")?) {
            (Some(paths), Some(prefixes)) if !paths.is_empty() && !prefixes.is_empty() => {
                Err(malformed("a delegation has both paths and path_hash_prefixes"))
            }
            (_, Some(prefixes)) if !prefixes.is_empty() => Ok(Self::HashPrefixes(prefixes)),
            (paths, _) => paths
                .iter()
                .flatten()
                .map(|path| path.split('/').map(wildcard).collect())
                .collect::<Checked<_>>()
                .map(Self::Paths),
        }
    }

    pub fn covers(&self, path: &str) -> bool {
        match self {
            Self::Paths(patterns) => patterns.iter().any(|parts| {
                parts.len() == path.split('/').count()
                    && parts.iter().zip(path.split('/')).all(|(pattern, part)| pattern.matches(part))
            }),
            Self::HashPrefixes(prefixes) => {
                let hash = Digest::of(path).to_string();
                prefixes.iter().any(|prefix| hash.starts_with(prefix))
            }
            Self::Bin { bit_length, number } => bin_number(path, *bit_length) == *number,
        }
    }
}

/// A shell pattern as `fnmatch` reads it: `**` is `*`, and an unclosed `[` is itself.
pub fn wildcard(pattern: &str) -> Checked<Pattern> {
    refuse_long(pattern, LONGEST_PATTERN)?;
    let mut characters: Vec<char> = pattern.chars().collect();
    characters.dedup_by(|a, b| (*a, *b) == ('*', '*'));
    let pattern = String::from_iter(characters);
    Ok(Pattern::new(&pattern).or_else(|_| Pattern::new(&pattern.replace('[', "[[]"))).unwrap_or_default())
}

pub(super) fn bin_number(path: &str, bit_length: u32) -> u64 {
    let [a, b, c, d, ..] = Digest::of(path).0;
    u64::from(u32::from_be_bytes([a, b, c, d])) >> (32 - bit_length)
}
