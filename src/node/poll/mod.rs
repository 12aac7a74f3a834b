//! Polls a repository, once or on a schedule. Nothing else has the signer.

mod agenda;
mod auditor;
mod clock;
mod commit;
mod for_clients;
mod gather;
mod later_log;
mod report;
mod schedule;
mod serving;
mod swaps;
mod takeover;
mod upgrade;

pub use auditor::Auditor;
pub use schedule::keep_polling;
