//! The auditor at work. `poll` fetches, judges, signs and commits, and all that comes after a poll is in `follow`.
//!
//! Imports point down this list: `once` and `lineup`, `setup`, `cluster`, `poll` and `follow`, `site` and `review`,
//! `repository`, `job`, `settings`, `admission`. `poll` and `follow` do not know each other.

mod admission;
mod channel;
mod cluster;
mod destination;
mod follow;
mod job;
mod lineup;
mod once;
mod poll;
mod repository;
mod review;
mod settings;
mod setup;
mod site;
mod upstream;

pub use channel::{Channel, Webhook};
pub use cluster::{Membership, Roster, SingleAudit};
pub use destination::Destination;
pub use follow::{CachedRoles, DEFAULT_LOG_PAGE, ParsedRoles, Runner};
pub use job::Job;
pub use lineup::{Lineup, Opened};
pub use once::{audit_once, compare_across_the_map};
pub use poll::{Auditor, keep_polling};
pub use repository::Repository;
pub use settings::Settings;
pub use setup::{check, check_beside, open};
