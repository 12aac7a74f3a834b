//! The client's side: asking auditors, auditing their logs, and the TUF client workflow.

mod auditors;
mod demands;
mod download;
mod log;
mod quorum;
mod remote;
mod roles;
mod snapshot;
mod timestamp;
mod trust_store;
mod updater;

pub use auditors::{Auditors, Error};
pub use demands::Demands;
pub use download::{Download, MappedClient, download};
pub use log::verify_log;
pub use quorum::{Answer, Outcome, Reply};
pub use trust_store::TrustStore;
pub use updater::{Options, Updater};
