//! Collects from other auditors what a release lacks before clients can get it.

mod inquiry;
mod peers;

pub use inquiry::Inquiry;

/// Asks a node for what it has signed last, which its clients may not get yet. Exports and older nodes ignore it.
pub const LAST_SIGNED_QUERY: &str = "last-signed";
