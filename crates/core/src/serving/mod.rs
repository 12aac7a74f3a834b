//! What stock clients get from a node.

mod address;
mod releases;
mod role_files;
mod stored;

pub use address::Address;
pub use releases::{Release, Releases, StoredSnapshot};
pub use role_files::{RoleFile, RoleFiles, VerifiedRoles};
pub use stored::{Blob, PageRef, StoredFile};
