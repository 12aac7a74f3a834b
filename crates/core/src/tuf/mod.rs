//! TUF metadata as real tools write it. No I/O. Section numbers are those of the TUF specification 1.0.

mod canonical;
mod delegation;
mod envelope;
mod file_name;
mod json;
mod key;
mod map;
mod meta;
mod ml_dsa;
mod roles;
mod root;
mod rsa_key;
mod scope;
mod search;
mod shape;
mod signers;
mod targets;

pub use canonical::{Canonical, push_string};
pub use delegation::{Bins, Delegate, Delegation, Delegations};
pub use envelope::{Envelope, Signature};
pub use file_name::{FileName, Naming, TILES, percent_encode, target_parts};
pub use json::{Json, Object, escape_controls};
pub use key::{Fingerprint, KeySet, PublicKey, pem_contents};
pub use map::{Decision, Map};
pub use meta::{Content, MetaFile};
pub use ml_dsa::MlDsaKey;
pub use roles::{Header, Snapshot, Timestamp};
pub use root::{Root, Verified};
pub use rsa_key::{Padding, RsaHash, RsaKey};
pub use scope::{Scope, wildcard};
pub use search::{Found, RoleLoader, Votes, find_target, poll_delegates};
pub use shape::{MerkleRoot, Shape, ShapeKind};
pub use signers::{Signers, repository_threshold};
pub use targets::Targets;
