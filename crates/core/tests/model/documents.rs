//! The metadata of the small world, as plain values.

use std::fmt;

/// A set of keys, one bit each. The low byte is the timestamp role's, and the high byte the snapshot role's.
#[derive(Clone, Copy, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Keys(pub u16);

impl Keys {
    pub const NONE: Self = Self(0);
    pub const OF_TIMESTAMPS: Self = Self(0x00ff);
    pub const OF_SNAPSHOTS: Self = Self(0xff00);

    pub fn numbers(self) -> impl DoubleEndedIterator<Item = u8> {
        (0..16).filter(move |number| self.0 >> number & 1 == 1)
    }

    pub fn count(self) -> u32 {
        self.0.count_ones()
    }

    pub fn among(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }

    pub fn with(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }

    pub fn without(self, other: Self) -> Self {
        Self(self.0 & !other.0)
    }

    /// The empty one too.
    pub fn subsets(self) -> impl Iterator<Item = Self> {
        std::iter::successors(Some(self), move |last| last.0.checked_sub(1).map(|bits| Self(bits & self.0)))
    }
}

impl fmt::Debug for Keys {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let letters =
            String::from_iter(self.numbers().map(|number| b"abcdefghstuvwxyz"[number as usize] as char));
        write!(formatter, "[{letters}]")
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Role {
    pub keys: Keys,
    pub threshold: u32,
}

impl Role {
    pub fn accepts(self, signers: Keys) -> bool {
        signers.among(self.keys).count() >= self.threshold
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Root {
    pub version: u8,
    pub timestamp: Role,
    pub snapshot: Role,
    /// How often the targets key has been replaced.
    pub targets_key: u8,
    /// How many auditors must sign a timestamp too: the node, and then another.
    pub auditors: u8,
    pub is_expired: bool,
}

/// A file of the role whose version moves, which is the top-level one for a node's clients. No hash binds it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct RoleFile {
    pub version: u8,
    pub targets_key: u8,
    /// The place of the release that wrote it.
    pub release: u8,
}

/// Two roles: one whose version moves, and one that can go.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Leaves {
    pub app: u8,
    pub has_lib: bool,
}

impl Leaves {
    pub fn is_below(self, other: Self) -> bool {
        self.app < other.app || (other.has_lib && !self.has_lib)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Snapshot {
    pub version: u8,
    pub leaves: Leaves,
    pub signers: Keys,
    /// The place of the release that wrote it, which makes it unique as an expiry date would. None if forged.
    pub release: Option<u8>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Names {
    NoSnapshot,
    ByHash(Snapshot),
    ByVersion(u8),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Timestamp {
    pub version: u8,
    pub snapshot: Names,
    /// What lookups find in it.
    pub tree: Option<Leaves>,
    pub tree_kind: TreeKind,
    pub signers: Keys,
    /// As in [`Snapshot`].
    pub release: Option<u8>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum TreeKind {
    /// Also where there is none.
    Sorted,
    Prefix,
    /// A thief's prefix tree that has all of history's leaves, but not where lookups end.
    WrongPrefix,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Shape {
    Plain,
    /// As Sigstore's: the snapshot is named by version alone.
    PlainByVersion,
    TreeAndSnapshot,
    TreeAndSnapshotByVersion,
    TreeAlone,
    PrefixAndSnapshot,
    PrefixAndSnapshotByVersion,
    PrefixAlone,
}

impl Shape {
    /// But for the prefix trees, which have worlds of their own.
    pub const PLAIN_OR_SORTED: &[Self] = &[
        Self::Plain,
        Self::PlainByVersion,
        Self::TreeAndSnapshot,
        Self::TreeAndSnapshotByVersion,
        Self::TreeAlone,
    ];

    pub fn has_a_tree(self) -> bool {
        !matches!(self, Self::Plain | Self::PlainByVersion)
    }

    pub fn is_a_tree_alone(self) -> bool {
        matches!(self, Self::TreeAlone | Self::PrefixAlone)
    }

    pub fn tree_kind(self) -> TreeKind {
        match self {
            Self::PrefixAndSnapshot | Self::PrefixAndSnapshotByVersion | Self::PrefixAlone => {
                TreeKind::Prefix
            }
            _ => TreeKind::Sorted,
        }
    }

    pub fn name(self, snapshot: Snapshot) -> Names {
        match self {
            Self::Plain | Self::TreeAndSnapshot | Self::PrefixAndSnapshot => Names::ByHash(snapshot),
            Self::PlainByVersion | Self::TreeAndSnapshotByVersion | Self::PrefixAndSnapshotByVersion => {
                Names::ByVersion(snapshot.version)
            }
            Self::TreeAlone | Self::PrefixAlone => Names::NoSnapshot,
        }
    }
}
