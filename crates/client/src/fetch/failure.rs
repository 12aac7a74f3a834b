//! Why an attempt failed, and whether another could succeed.

use std::{
    error::Error,
    time::{Duration, SystemTime},
};

use reqwest::{Response, header::RETRY_AFTER};
use rustls::CertificateError;
use tuf_auditor_core::fault::{Cause, Quoted, Unverifiable};

use crate::tls;

const LONGEST_RETRY_AFTER: Duration = Duration::from_secs(3600);

#[derive(Debug)]
pub struct Failure {
    pub problem: Unverifiable,
    pub(super) retry: Retry,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Retry {
    Never,
    Soon,
    /// The attempt already cost a whole timeout.
    Stalled,
    /// The server has too much to do, or limits its clients. This holds the pause that it asked for, or zero.
    Busy(Duration),
}

impl Failure {
    /// How long the server wants to be left alone. None if another attempt would fail in the same way.
    pub fn pause(&self) -> Option<Duration> {
        match self.retry {
            Retry::Never => None,
            Retry::Soon | Retry::Stalled => Some(Duration::ZERO),
            Retry::Busy(asked) => Some(asked),
        }
    }

    pub fn at(self, place: impl std::fmt::Display) -> Self {
        Self { problem: self.problem.at(place), ..self }
    }

    pub(super) fn unreachable(message: impl Into<String>, retry: Retry) -> Self {
        Self { problem: Cause::Unreachable.because(message), retry }
    }

    pub(super) fn transport(error: reqwest::Error) -> Self {
        if let Some(problem) = tls::certificate_error(&error) {
            return Self::unreachable(explain(problem), Retry::Never);
        }
        let error = error.without_url();
        let cause = std::iter::successors(Some(&error as &dyn Error), |&error| error.source()).last();
        Self::unreachable(
            cause.map_or_else(String::new, |cause| cause.to_string().escape_debug().to_string()),
            Retry::Soon,
        )
    }

    /// Classifies a response that does not deliver the file, by its status and its `Retry-After`.
    pub(super) fn of_status(response: &Response) -> Self {
        let status = response.status();
        let (cause, retry) = match (status.as_u16(), retry_after(response)) {
            (403 | 429 | 503, Some(delay)) => {
                (Cause::Unreachable, Retry::Busy(delay.min(LONGEST_RETRY_AFTER)))
            }
            // Object stores answer 403 for a file that is not there.
            (403 | 404, _) => (Cause::MissingFile, Retry::Never),
            (429 | 503, None) => (Cause::Unreachable, Retry::Busy(Duration::ZERO)),
            (408 | 500.., _) => (Cause::Unreachable, Retry::Soon),
            _ => (Cause::Unreachable, Retry::Never),
        };
        let advice = if status.as_u16() == 401 {
            "; check the login, as in token_file or basic_auth_file"
        } else {
            ""
        };
        let problem = cause.because(format!("HTTP {status}{advice}"));
        Self { problem: Unverifiable { is_forbidden: status.as_u16() == 403, ..problem }, retry }
    }

    pub(super) fn stalled(timeout: Duration) -> Self {
        Self::unreachable(
            format!("no data for {} (timeout)", humantime::format_duration(timeout)),
            Retry::Stalled,
        )
    }
}

impl From<Unverifiable> for Failure {
    fn from(problem: Unverifiable) -> Self {
        Self { problem, retry: Retry::Never }
    }
}

fn explain(problem: &CertificateError) -> String {
    match problem {
        // rustls reports `Other` for a server certificate that calls itself an authority, as self-signed ones often do.
        CertificateError::UnknownIssuer | CertificateError::Other(_) => format!(
            "the server's certificate is not trusted ({problem:?}); put its authority's certificate in ca_file, or \
             its own if it is self-signed"
        ),
        CertificateError::NotValidForName | CertificateError::NotValidForNameContext { .. } => format!(
            "the server's certificate is refused: {}; it needs the URL's host as a subjectAltName",
            Quoted(&problem.to_string())
        ),
        _ => format!("the server's certificate is refused: {}", Quoted(&problem.to_string())),
    }
}

/// The pause that the `Retry-After` header asks for, if there is one. It is zero for a date that has passed, and for a
/// value that cannot be read.
fn retry_after(response: &Response) -> Option<Duration> {
    let value = response.headers().get(RETRY_AFTER)?.to_str().unwrap_or_default();
    let seconds = value.trim().parse().map(Duration::from_secs).ok();
    let until_a_date = || httpdate::parse_http_date(value).ok()?.duration_since(SystemTime::now()).ok();
    Some(seconds.or_else(until_a_date).unwrap_or_default())
}
