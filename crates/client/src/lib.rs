//! A [TUF](https://theupdateframework.io) client that can ask third-party auditors.
//!
//! A TUF client notices a rollback only against versions that it has seen, and a fresh container has seen none. With
//! [`Options::with_auditors`], this one takes the newest release that a quorum of auditors has signed, and they
//! remember for everyone. It reads plain repositories, snapshot Merkle trees (TAP 16), and TAPs 3, 4 and 15.
//!
//! ```no_run
//! use tuf_auditor_client::{Auditors, Client, Lookup, Options};
//!
//! #[tokio::main]
//! async fn main() -> Result<(), Box<dyn std::error::Error>> {
//!     let options = Options::new("trusted")
//!         .with_trusted_root(std::fs::read("root.json")?)
//!         .with_metadata_url("https://example.org/metadata")
//!         .with_targets_url("https://example.org/targets")
//!         .with_auditors(Auditors::from_file("auditors.toml")?);
//!     let client = Client::open(options).await?;
//!     client.refresh().await?;
//!     match client.lookup("app/app.tgz").await? {
//!         Lookup::Found(target) => println!("{}", client.download(&target, "downloads").await?.display()),
//!         Lookup::Absent => println!("there is no such package"),
//!     }
//!     Ok(())
//! }
//! ```
//!
//! `examples/install.rs` does the same for several targets at once. To keep your own TUF client and only add the
//! auditors, call [`Auditors::verify_metadata`] with what it has accepted.
//!
//! The crate needs Tokio and a Unix system. It logs through `tracing`. What this documentation does not show is for
//! the `tuf-auditor` program, and may change in any release.

#![warn(missing_docs)]

mod auditors;
mod client;
mod error;
#[doc(hidden)]
pub mod fetch;
mod folder;
#[doc(hidden)]
pub mod local;
mod options;
mod repository;
mod target;
#[doc(hidden)]
pub mod tls;

pub use auditors::{Answer, Auditors, Metadata, Outcome, Reply};
#[doc(hidden)]
pub use auditors::{Hearing, verify_log};
pub use client::Client;
pub use error::{Error, ErrorKind};
#[doc(hidden)]
pub use folder::init;
pub use options::Options;
pub use target::{Lookup, Target};
