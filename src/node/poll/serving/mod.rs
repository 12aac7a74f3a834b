//! Collects what only clients need: other auditors' signatures, and the earlier roots.

mod earlier_roots;
mod inquiry;
mod peers;

pub use earlier_roots::RootKeeper;
pub use inquiry::Inquiry;
