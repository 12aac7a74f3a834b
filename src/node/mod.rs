//! The auditor at work: fetch, judge, commit, publish, and when to do it again.

mod auditor;
mod catch_up;
mod commit;
mod deep;
mod examine;
mod export;
mod map;
mod merkle_files;
mod poll;
mod proof;
mod report;
mod repository;
mod schedule;
mod settings;
mod setup;
mod sightings;
mod tree_sources;
mod walk;

pub use auditor::Auditor;
pub use export::{DEFAULT_LOG_PAGE, Destination, Exporter};
pub use map::MapAudit;
pub use repository::Repository;
pub use schedule::keep_polling;
pub use settings::{LeafMode, Settings};
pub use setup::{check, open};
