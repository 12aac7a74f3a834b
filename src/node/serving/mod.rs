//! Collects what only clients need: other auditors' signatures, and the earlier roots.

mod earlier_roots;
mod inquiry;
mod peers;

pub use earlier_roots::RootKeeper;
pub use inquiry::Inquiry;

/// Asks a node for what it has signed last, which its clients may not get yet. Exports and older nodes ignore it.
pub const LAST_SIGNED_QUERY: &str = "last-signed";
