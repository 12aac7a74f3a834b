//! All that follows the polls. Each job has a [`Follower`](step::Follower), which does one step at a time, and a
//! [`Runner`], which decides when.

mod deep;
mod export;
mod map;
mod mending;
mod messages;
mod runner;
mod step;
mod targets;

pub use deep::{CachedRoles, ParsedRoles};
pub use export::DEFAULT_LOG_PAGE;
pub use runner::Runner;
