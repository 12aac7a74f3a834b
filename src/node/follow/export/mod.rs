//! Copies what the node has signed to a directory or a bucket, under the paths of the HTTP API.
//!
//! The auditor's statements and a full export's files are two jobs, so that no upload holds up a signature or its
//! withdrawal.

mod changing_files;
mod full;
mod log;
mod statements;

use std::time::Duration;

pub(super) use full::FullExporter;
pub use log::DEFAULT_LOG_PAGE;
pub(super) use statements::StatementExporter;

/// Someone may empty the bucket, or a deposed leader's upload may put back a signature that was withdrawn.
const TIME_BETWEEN_SURVEYS: Duration = Duration::from_secs(60);
