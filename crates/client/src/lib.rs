//! A TUF client that asks auditors.

#![warn(missing_docs)]

#[doc(hidden)]
pub mod client;
#[doc(hidden)]
pub mod fetch;
#[doc(hidden)]
pub mod local;
#[doc(hidden)]
pub mod tls;

pub use client::{Answer, Auditors, Error, Outcome, Reply};
use tuf_auditor_core::{audit, digest, fault, limits, merkle, quorum, remote, tuf};
