//! The `tuf-auditor` program. It has no API: the library is the crate `tuf-auditor-client`.

#![warn(missing_docs)]

mod blobs;
mod cache;
mod check;
mod cli;
mod command;
mod descriptors;
mod durable;
#[cfg(any(test, fuzzing))]
#[doc(hidden)]
pub mod fuzzing;
mod keys;
mod mirrors;
mod node;
mod publisher;
mod runtime;

mod server;
mod signer;
mod store;

#[doc(hidden)]
pub use cli::main;
