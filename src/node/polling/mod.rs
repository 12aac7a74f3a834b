//! Polls a repository, once or on a schedule.

mod agenda;
mod auditor;
mod for_clients;
mod report;

mod schedule;
mod swaps;

pub use auditor::Auditor;
pub use schedule::keep_polling;
