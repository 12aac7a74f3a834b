//! The client's side: asking auditors, auditing their logs, and the TUF client workflow.

mod asking;
mod auditor;
mod auditors;
mod download;
mod log;
mod outcome;

mod roles;
mod snapshot;
mod timestamp;
mod trust_store;
mod updater;

pub use asking::Question;
pub use auditors::{Auditors, Error};
pub use download::{Download, MappedClient, download};
pub use log::verify_log;
pub use outcome::{Answer, Outcome, Reply};
pub use trust_store::TrustStore;
pub use updater::{Options, Updater};
