//! Polls a repository, once or on a schedule.

mod agenda;
mod auditor;
mod report;
mod round;
mod schedule;
mod swaps;

pub use auditor::Auditor;
pub use round::{Chores, Gather, Memory, RootFile, Round, Subject};
pub use schedule::keep_polling;
