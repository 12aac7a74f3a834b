//! Errors, grouped by whose fault they are. Proven misbehaviour is `audit::Violation`, not an error.

use std::fmt;

use crate::names::named_enum;

named_enum! {
    /// Why outside input could not be verified.
    Cause {
        Unreachable = "unreachable",
        MissingFile = "missing_file",
        BadSignature = "bad_signature",
        Malformed = "malformed",
        Expired = "expired",
        Stale = "stale",
        RootMismatch = "root_mismatch",
        HashMismatch = "hash_mismatch",
        TooLarge = "too_large",
        HistoryGap = "history_gap",
        Policy = "policy",
    }
}

impl Cause {
    pub fn because(self, message: impl Into<String>) -> Unverifiable {
        Unverifiable { cause: self, message: message.into(), is_unsupported: false, is_forbidden: false }
    }
}

/// Outside input that proves nothing. Anyone on the network can cause one.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
#[error("{message}")]
pub struct Unverifiable {
    pub cause: Cause,
    pub message: String,
    /// Whether the problem is a format that this program does not read. The usual advice for its cause would then
    /// mislead.
    pub is_unsupported: bool,
    /// Whether the server answered 403. A bucket also does that for a file that is not there.
    pub is_forbidden: bool,
}

impl Unverifiable {
    /// Names the file, URL or field that the message is about.
    pub fn at(self, place: impl fmt::Display) -> Self {
        Self { message: format!("{place}: {}", self.message), ..self }
    }

    pub fn with_advice(self, advice: impl fmt::Display) -> Self {
        Self { message: format!("{}; {advice}", self.message), ..self }
    }
}

pub type Checked<T> = Result<T, Unverifiable>;

pub fn malformed(message: impl Into<String>) -> Unverifiable {
    Cause::Malformed.because(message)
}

/// What can end a step that reads from a repository and also uses this machine.
#[derive(Debug, thiserror::Error)]
pub enum Fault {
    #[error(transparent)]
    Repository(#[from] Unverifiable),
    #[error(transparent)]
    Local(#[from] anyhow::Error),
}

/// Splits a result, so that `?` passes on only the local error.
pub fn separate<T>(result: Result<T, Fault>) -> anyhow::Result<Checked<T>> {
    match result {
        Ok(value) => Ok(Ok(value)),
        Err(Fault::Repository(problem)) => Ok(Err(problem)),
        Err(Fault::Local(error)) => Err(error),
    }
}

/// Shows outside text in quotes, cut short, with control and direction characters escaped.
pub struct Quoted<'a>(pub &'a str);

impl fmt::Display for Quoted<'_> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0.char_indices().nth(200) {
            Some((end, _)) => write!(formatter, "{:?}…", &self.0[..end]),
            None => write!(formatter, "{:?}", self.0),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quoted_text_cannot_steer_a_terminal() {
        assert_eq!(Quoted("a\x1b[2J\n\u{202e}é").to_string(), r#""a\u{1b}[2J\n\u{202e}é""#);
        assert_eq!(Quoted(&"é".repeat(999)).to_string().chars().count(), 203);
    }
}
