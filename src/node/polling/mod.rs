//! Polls a repository, once or on a schedule.

mod auditor;
mod catch_up;
mod poll;
mod report;
mod schedule;
mod sightings;

pub use auditor::Auditor;
pub use poll::{Authentic, Poll};
pub use schedule::keep_polling;
