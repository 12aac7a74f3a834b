//! Bounds on what a repository can make this program read.

use crate::fault::{Cause, Unverifiable};

const KIB: u64 = 1024;
const MIB: u64 = 1024 * KIB;

/// The highest `max_json_depth`, which keeps the recursive parser well inside a thread's stack.
pub const DEEPEST_JSON: usize = 512;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Limit {
    pub most: u64,
    /// The name of the setting that raises the limit. None if the limit is a length from signed metadata, which no
    /// setting raises.
    setting: Option<&'static str>,
}

impl Limit {
    pub const fn new(most: u64, setting: &'static str) -> Self {
        Self { most, setting: Some(setting) }
    }

    pub fn signed_length(most: u64) -> Self {
        Self { most, setting: None }
    }

    /// Tightens the limit to the length that signed metadata gives, if any.
    pub fn or_signed_length(self, length: Option<u64>) -> Self {
        length.filter(|&length| length <= self.most).map_or(self, Self::signed_length)
    }

    pub fn check(self, amount: u64, unit: &str) -> Result<(), Unverifiable> {
        let most = self.most;
        match self.setting {
            _ if amount <= most => Ok(()),
            Some(setting) => Err(Cause::TooLarge
                .because(format!("more than {most} {unit}; raise {setting} if the repository needs that"))),
            None => {
                Err(Cause::HashMismatch.because(format!("longer than the signed length of {most} {unit}")))
            }
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Limits {
    pub root: Limit,
    pub timestamp: Limit,
    pub leaf: Limit,
    pub tile: Limit,
    pub snapshot: Limit,
    pub role: Limit,
    pub listing: Limit,
    pub leaves: Limit,
    pub new_roots: Limit,
    pub json_depth: usize,
}

impl Limits {
    pub const DEFAULT: Self = Self {
        root: Limit::new(4 * MIB, "max_root_size"),
        timestamp: Limit::new(MIB, "max_timestamp_size"),
        leaf: Limit::new(64 * KIB, "max_leaf_size"),
        // A tile holds up to 64 leaves, and this leaves room for all of them to be of the longest kind.
        tile: Limit::new(5 * MIB, "max_tile_size"),
        snapshot: Limit::new(512 * MIB, "max_snapshot_size"),
        role: Limit::new(128 * MIB, "max_role_size"),
        listing: Limit::new(16 * 1024 * MIB, "max_listing_size"),
        leaves: Limit::new(100_000_000, "max_leaves"),
        new_roots: Limit::new(1024, "max_new_roots"),
        json_depth: 128,
    };
}
