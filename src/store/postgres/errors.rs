//! What can go wrong with a database, in words for its operator.

use tokio_postgres::error::{DbError, SqlState};

use super::DatabaseAddress;

/// The database gave no answer, or refused the request.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{0}")]
pub struct Unavailable(pub(super) String);

/// This node must not audit one repository. The node's other repositories are not affected.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Refused(pub(super) String);

/// This node must not audit one repository, because other nodes audit it under another key or policy.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct OtherTerms(pub(super) String);

pub(super) fn explain(address: &DatabaseAddress, error: tokio_postgres::Error) -> Unavailable {
    Unavailable(format!("cannot use {address}: {}", describe(error)))
}

/// Whether the server has turned down a connection with TLS, or one without.
pub(super) fn is_about_encryption(error: &tokio_postgres::Error) -> bool {
    error.code() == Some(&SqlState::INVALID_AUTHORIZATION_SPECIFICATION)
        || error.to_string().contains("TLS handshake")
}

/// Puts the driver's error into words: its cause, and what to do about it.
pub(super) fn describe(error: tokio_postgres::Error) -> String {
    let (cause, advice) = match error.as_db_error() {
        Some(refusal) => (refusal.message().to_owned(), advice_on(refusal)),
        None => {
            let cause = format!("{:#}", anyhow::Error::new(error));
            let advice = advice_on_the_connection(&cause);
            (cause, advice)
        }
    };
    format!("{}; {advice}", cause.replace(char::is_control, " "))
}

fn advice_on(refusal: &DbError) -> &'static str {
    match *refusal.code() {
        SqlState::INVALID_PASSWORD => "check the user's name and the password",
        SqlState::INVALID_AUTHORIZATION_SPECIFICATION => "check the user's name, sslmode and pg_hba.conf",
        SqlState::INVALID_CATALOG_NAME => "create it, or check its name in the URL",
        SqlState::INSUFFICIENT_PRIVILEGE | SqlState::INVALID_SCHEMA_NAME => {
            "the user lacks rights: make it the database's owner, or grant it USAGE and CREATE on the schema, and \
             SELECT, INSERT, UPDATE and DELETE on the tuf_auditor tables"
        }
        SqlState::TOO_MANY_CONNECTIONS => "raise max_connections; a node needs up to 9",
        SqlState::LOCK_NOT_AVAILABLE => {
            "another transaction is stuck; check that any synchronous replica is running"
        }
        SqlState::UNDEFINED_TABLE => "the auditor's tables are gone; see docs/cluster.md",
        _ => "see the server's log",
    }
}

/// Chooses advice by the text of the error, since the driver has no codes for these failures.
fn advice_on_the_connection(cause: &str) -> &'static str {
    if cause.contains("password missing") {
        "give one with --database-password-file, PGPASSWORD or .pgpass"
    } else if cause.contains("TLS handshake") {
        "check sslmode and sslrootcert, which needs a version 3 certificate with the host as a subjectAltName"
    } else if cause.contains("does not allow writes") {
        "it is a replica, so name the primary"
    } else {
        "check that it is running and can be reached"
    }
}
