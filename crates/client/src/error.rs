//! The one error type of the public API.

use std::fmt;

use tuf_auditor_core::fault::{Cause, Fault, Unverifiable};

/// Why something could not be done. The text names the file or URL, the cause and, where there is one, the remedy.
/// Text from the network is already escaped for a terminal.
#[derive(Debug)]
pub struct Error {
    kind: ErrorKind,
    message: String,
}

/// Whose fault an [`Error`] is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// No mirror of the repository answered.
    Unreachable,
    /// A file is missing, malformed, badly signed, expired or a rollback, or too few auditors vouch for it.
    Unverifiable,
    /// An option, a file or a directory of this machine is wrong.
    Local,
}

impl Error {
    /// Whose fault it is.
    #[must_use]
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    pub(crate) fn at(self, place: impl fmt::Display) -> Self {
        Self { message: format!("{place}: {}", self.message), ..self }
    }

    pub(crate) fn new(fault: impl Into<Fault>) -> Self {
        match fault.into() {
            Fault::Repository(Unverifiable { cause: Cause::Unreachable, message, .. }) => {
                Self { kind: ErrorKind::Unreachable, message }
            }
            Fault::Repository(Unverifiable { message, .. }) => {
                Self { kind: ErrorKind::Unverifiable, message }
            }
            Fault::Local(error) => Self { kind: ErrorKind::Local, message: format!("{error:#}") },
        }
    }
}

impl fmt::Display for Error {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.message.fmt(formatter)
    }
}

impl std::error::Error for Error {}
