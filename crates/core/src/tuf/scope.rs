//! Which targets a delegation is for: patterns, hash prefixes or a TAP 15 bin.

use glob::Pattern;

use super::{Budget, Json, Object};
use crate::{
    digest::Digest,
    fault::{Checked, Quoted, malformed},
};

const SPECIAL: [char; 4] = ['*', '?', '[', ']'];
/// The most bytes in a pattern. Matching recurses once per `*`, so a longer pattern could overflow the stack.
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
    Paths(Vec<PathPattern>),
    HashPrefixes(Vec<String>),
    Bin { bit_length: u32, number: u64 },
}

#[derive(Clone, Debug)]
pub struct PathPattern {
    pub text: String,
    /// One pattern for each part of `text` between slashes, so that no wildcard matches a `/`.
    parts: Vec<Pattern>,
    start_length: usize,
    end_length: usize,
}

impl PathPattern {
    fn parse(text: String) -> Checked<Self> {
        let parts = text.split('/').map(wildcard).collect::<Checked<_>>()?;
        let end_length = text.rfind(SPECIAL).map_or(0, |last| text.len() - last - 1);
        Ok(Self { parts, start_length: literal_start(&text).len(), end_length, text })
    }

    /// The pattern's text before its first wildcard. Every path that the pattern matches begins with this.
    pub(super) fn start(&self) -> &str {
        &self.text[..self.start_length]
    }

    pub(super) fn matches(&self, path: &str, budget: &mut Budget) -> Checked<bool> {
        let end = &self.text[self.text.len() - self.end_length..];
        budget.spend(1 + (self.start_length + self.end_length) / 32)?;
        if !path.starts_with(self.start()) || !path.ends_with(end) {
            return Ok(false);
        }
        budget.spend((self.text.len() - self.start_length + 1).saturating_mul(path.len()))?;
        Ok(self.parts.len() == path.split('/').count()
            && self.parts.iter().zip(path.split('/')).all(|(pattern, part)| pattern.matches(part)))
    }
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
            (paths, _) => {
                paths.into_iter().flatten().map(PathPattern::parse).collect::<Checked<_>>().map(Self::Paths)
            }
        }
    }

    /// Whether the scope covers `path`. The work is charged to `budget`, which is that of the delegating role.
    pub fn covers(&self, path: &str, budget: &mut Budget) -> Checked<bool> {
        budget.allow_for(path);
        match self {
            Self::Paths(patterns) => {
                for pattern in patterns {
                    if pattern.matches(path, budget)? {
                        return Ok(true);
                    }
                }
                Ok(false)
            }
            Self::HashPrefixes(prefixes) => {
                budget.spend(prefixes.len())?;
                let hash = Digest::of(path).to_string();
                Ok(prefixes.iter().any(|prefix| hash.starts_with(prefix)))
            }
            Self::Bin { bit_length, number } => Ok(bin_number(path, *bit_length) == *number),
        }
    }

    /// Whether the scope could cover some path that begins with `start`. It may say true wrongly, but never false.
    pub fn may_cover_a_path_from(&self, start: &str) -> bool {
        let Self::Paths(patterns) = self else { return true };
        patterns.iter().any(|pattern| match pattern.start() {
            whole if whole == pattern.text => whole.starts_with(start),
            own => own.starts_with(start) || start.starts_with(own),
        })
    }

    /// A digest of the scope. Two scopes with the same identity cover the same paths.
    pub fn identity(&self) -> Digest {
        Digest::of(match self {
            Self::Paths(patterns) => {
                format!("paths {:?}", Vec::from_iter(patterns.iter().map(|it| &it.text)))
            }
            Self::HashPrefixes(prefixes) => format!("prefixes {prefixes:?}"),
            Self::Bin { bit_length, number } => format!("bin {number} of {bit_length} bits"),
        })
    }
}

/// What comes before a pattern's first wildcard.
pub fn literal_start(pattern: &str) -> &str {
    pattern.split(SPECIAL).next().unwrap_or_default()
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
