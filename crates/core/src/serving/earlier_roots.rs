//! The roots before the one that seeded the history, for clients that start from an older one.
//!
//! Whoever says "not found" ends a client's chain of roots, so the node answers for each of them itself. Any bytes are
//! safe to serve: the client verifies them, and either fails or goes on to the roots that the node has verified. So
//! the only aim here is to keep the honest copies.

use anyhow::Result;

use crate::{
    limits::Limits,
    tuf::{Envelope, Json, Root, Verified},
};

/// How well a copy of a root is tied to the root after it, from worst to best.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum RootSuccession {
    /// Nothing ties the copy to the next root. It may still be honest, but in a dialect that this program does not
    /// read.
    Unknown,
    /// The copy accepts the next root's signatures. That proves little, since anyone can write such a root.
    Claimed,
    /// The copy accepts the next root, and the next root's keys have signed the copy too.
    Proved,
}

struct RootCopy {
    text: String,
    link: RootSuccession,
    root: Option<Verified<Root>>,
}

/// Where the copies come from.
pub trait EarlierRoots {
    fn stored(&self, version: u64) -> Result<Option<String>>;

    /// What each mirror, and then each other auditor, serves under that name.
    fn download(&self, version: u64) -> Vec<Vec<u8>>;

    fn store(&self, version: u64, text: &str) -> Result<()>;
}

#[derive(Clone, Copy, PartialEq)]
pub enum Chain {
    /// Every link is proved, back to the first root.
    Complete,
    /// This reading stored a new copy of some root, which the next reading may replace again.
    Changed,
    Unchanged,
}

/// Downloads every earlier root again and keeps the best copy of each, unless the stored chain is complete. Even a
/// proved copy is read again, since it may have been stripped of the signatures that the root before it needs.
pub fn complete_the_chain(
    seed: &Verified<Root>,
    roots: &impl EarlierRoots,
    limits: &Limits,
) -> Result<Chain> {
    if walk_back(seed, roots, limits, |_| Vec::new())? == Chain::Complete {
        return Ok(Chain::Complete);
    }
    walk_back(seed, roots, limits, |version| roots.download(version))
}

fn walk_back(
    seed: &Verified<Root>,
    roots: &impl EarlierRoots,
    limits: &Limits,
    download: impl Fn(u64) -> Vec<Vec<u8>>,
) -> Result<Chain> {
    let mut later = Some(seed.clone());
    let mut proved_down_to = seed.version();
    let mut has_changed = false;
    for version in (1..seed.version()).rev().take(limits.new_roots.most as usize) {
        let stored = roots.stored(version)?;
        let downloads = download(version).into_iter().filter_map(|bytes| String::from_utf8(bytes).ok());
        // Among equally good copies `max_by_key` takes the last, so the order is reversed to prefer the first mirror's.
        let copies = stored.clone().into_iter().chain(downloads.rev());
        let copies =
            copies.filter_map(|text| RootCopy::new(text, version, later.as_ref(), limits.json_depth));
        let Some(best) = copies.max_by_key(|copy| copy.link) else { break };
        if stored.as_ref() != Some(&best.text) {
            roots.store(version, &best.text)?;
            has_changed = true;
        }
        if best.link == RootSuccession::Proved && proved_down_to == version + 1 {
            proved_down_to = version;
        }
        later = best.root;
    }
    Ok(match proved_down_to {
        1 => Chain::Complete,
        _ if has_changed => Chain::Changed,
        _ => Chain::Unchanged,
    })
}

impl RootCopy {
    /// Rates a copy against `later`, the root after it. Returns None if the text does not even claim to be the root
    /// with this version.
    fn new(text: String, version: u64, later: Option<&Verified<Root>>, depth: usize) -> Option<Self> {
        let envelope = Envelope::parse(text.as_bytes(), depth).ok()?;
        let signed = envelope.signed().object().ok()?;
        let is_a_root = signed.required("_type", Json::string).ok()?.eq_ignore_ascii_case("root");
        if !is_a_root || signed.required("version", Json::unsigned) != Ok(version) {
            return None;
        }
        let root = Root::trust(text.as_bytes(), depth).ok();
        let link = match root.as_ref().zip(later) {
            Some((_, later)) if later.previous(text.as_bytes(), depth).is_ok() => RootSuccession::Proved,
            Some((root, later)) if root.next(later.envelope.to_json().as_bytes(), depth).is_ok() => {
                RootSuccession::Claimed
            }
            _ => RootSuccession::Unknown,
        };
        Some(Self { text, link, root })
    }
}
