//! Asks third-party auditors whether they vouch for a TUF timestamp.
//!
//! This crate is mainly the `tuf-auditor` program. The library is the check behind its `verify` command,
//! for TUF clients that want a quorum of auditors before they trust a timestamp. The crate `tuf-auditor-client` has
//! the same types and a whole client, without the server and the databases.
//!
//! ```no_run
//! use std::time::Duration;
//!
//! use tuf_auditor::Auditors;
//!
//! #[tokio::main]
//! async fn main() -> Result<(), Box<dyn std::error::Error>> {
//!     let auditors = Auditors::from_file("auditors.toml")?.with_max_age(Duration::from_secs(600));
//!     let outcome = auditors.verify(&std::fs::read("timestamp.json")?).await?;
//!     for reply in outcome.replies() {
//!         println!("{}: {}", reply.url, reply.answer);
//!     }
//!     if !outcome.has_quorum() {
//!         return Err("too few auditors vouch for this timestamp".into());
//!     }
//!     Ok(())
//! }
//! ```

#![warn(missing_docs)]

mod check;
mod cli;
mod command;
mod durable;
#[cfg(any(test, fuzzing))]
#[doc(hidden)]
pub mod fuzzing;
mod keys;
mod mirrors;
mod node;
mod publisher;
mod s3;
mod server;
mod signer;
mod store;

#[doc(hidden)]
pub use cli::main;
use tuf_auditor_client::{self as client, fetch, local, tls};
pub use tuf_auditor_client::{Answer, Auditors, Error, Outcome, Reply};
use tuf_auditor_core::{
    audit, changes, digest, fault, limits, merkle, messages, names, prefix, quorum, remote, round, serving,
    time, tuf, workers,
};
