//! A connection string as libpq reads it: a URL or `key=value` pairs, and then the `PG*` variables.

use std::collections::BTreeMap;

use anyhow::{Context, Result, bail, ensure};
use percent_encoding::percent_decode_str;

const FORM: &str = "postgres://USER@HOST:PORT/NAME";

/// The options that are accepted, each with the name of its environment variable, or "" if it has none.
const KNOWN: [(&str, &str); 28] = [
    ("host", "PGHOST"),
    ("hostaddr", "PGHOSTADDR"),
    ("port", "PGPORT"),
    ("dbname", "PGDATABASE"),
    ("user", "PGUSER"),
    ("password", "PGPASSWORD"),
    ("passfile", "PGPASSFILE"),
    ("options", "PGOPTIONS"),
    ("application_name", "PGAPPNAME"),
    ("fallback_application_name", ""),
    ("connect_timeout", "PGCONNECT_TIMEOUT"),
    ("target_session_attrs", "PGTARGETSESSIONATTRS"),
    ("load_balance_hosts", ""),
    ("sslmode", "PGSSLMODE"),
    ("sslrootcert", "PGSSLROOTCERT"),
    ("sslcert", "PGSSLCERT"),
    ("sslkey", "PGSSLKEY"),
    ("sslnegotiation", "PGSSLNEGOTIATION"),
    ("channel_binding", "PGCHANNELBINDING"),
    ("gssencmode", "PGGSSENCMODE"),
    ("client_encoding", ""),
    ("sslcompression", ""),
    ("tcp_user_timeout", ""),
    ("keepalives", ""),
    ("keepalives_idle", ""),
    ("keepalives_interval", ""),
    ("keepalives_count", ""),
    ("keepalives_retries", ""),
];

/// Options of libpq that the auditor refuses by name. An error never shows a name that is in neither list, since it may
/// be a part of a password.
const UNSUPPORTED: [&str; 16] = [
    "service",
    "replication",
    "requirepeer",
    "require_auth",
    "requiressl",
    "sslcrl",
    "sslcrldir",
    "sslpassword",
    "sslsni",
    "sslcertmode",
    "ssl_min_protocol_version",
    "ssl_max_protocol_version",
    "krbsrvname",
    "gsslib",
    "gssdelegation",
    "sslkeylogfile",
];

#[derive(Clone, Default, PartialEq)]
pub(super) struct UrlParameters(BTreeMap<&'static str, String>);

impl UrlParameters {
    pub fn parse(text: &str, variable: impl Fn(&str) -> Option<String>) -> Result<Self> {
        let text = text.trim();
        let mut options = Self::default();
        match text.strip_prefix("postgres://").or(text.strip_prefix("postgresql://")) {
            Some(rest) => options.read_a_url(rest)?,
            None => options.read_pairs(text)?,
        }
        for (name, variable_name) in KNOWN {
            if let Some(value) = Some(variable_name).filter(|it| !it.is_empty()).and_then(&variable) {
                options.0.entry(name).or_insert(value);
            }
        }
        Ok(options)
    }

    /// An empty value counts as none.
    pub fn get(&self, name: &str) -> Option<&str> {
        self.0.get(name).map(String::as_str).filter(|value| !value.is_empty())
    }

    pub fn list(&self, name: &str) -> Vec<&str> {
        self.get(name).map(|values| values.split(',').collect()).unwrap_or_default()
    }

    fn set(&mut self, name: &str, value: String) -> Result<()> {
        ensure!(!UNSUPPORTED.contains(&name), "{name} is not supported; remove it");
        let known = KNOWN.iter().find(|(known, _)| *known == name);
        let (name, _) =
            known.context("it has an option that libpq does not know; check the names and the quotes")?;
        self.0.insert(name, value);
        Ok(())
    }

    fn read_a_url(&mut self, rest: &str) -> Result<()> {
        let (login, rest) = rest.rsplit_once('@').unwrap_or(("", rest));
        // With one of these characters unescaped, a part of the password could be taken for a host, and shown.
        ensure!(
            !login.contains(['@', '/', '?']),
            "write @ as %40, / as %2F and ? as %3F in a user's name or a password, or use --database-password-file"
        );
        let (user, password) = login.split_once(':').unwrap_or((login, ""));
        let (rest, query) = rest.split_once('?').unwrap_or((rest, ""));
        let (servers, name) = rest.split_once('/').unwrap_or((rest, ""));
        let (hosts, ports): (Vec<_>, Vec<_>) = servers.split(',').map(host_and_port).unzip();
        let hosts = hosts.join(",");
        let ports = ports.join(",");
        let parts =
            [("user", user), ("password", password), ("host", &hosts), ("port", &ports), ("dbname", name)];
        for (name, value) in parts.into_iter().filter(|(_, value)| !value.is_empty()) {
            self.set(name, decoded(value)?)?;
        }
        for parameter in query.split('&').filter(|parameter| !parameter.is_empty()) {
            match parameter.split_once('=').context("each parameter must have the form NAME=VALUE")? {
                ("ssl", "true") => self.set("sslmode", "require".into())?,
                (name, value) => self.set(&decoded(name)?, decoded(value)?)?,
            }
        }
        Ok(())
    }

    fn read_pairs(&mut self, mut rest: &str) -> Result<()> {
        loop {
            let pair = rest.split_once('=').filter(|(name, _)| !name.contains(':'));
            let (name, after) =
                pair.with_context(|| format!("it must have the form {FORM}, or host=HOST dbname=NAME"))?;
            let (value, after) = value_at_the_start_of(after.trim_start())?;
            self.set(name.trim(), value)?;
            rest = after.trim_start();
            if rest.is_empty() {
                return Ok(());
            }
        }
    }
}

fn host_and_port(server: &str) -> (&str, &str) {
    match server.strip_prefix('[').and_then(|rest| rest.split_once(']')) {
        Some((address, port)) => (address, port.strip_prefix(':').unwrap_or(port)),
        None => server.split_once(':').unwrap_or((server, "")),
    }
}

fn decoded(text: &str) -> Result<String> {
    Ok(percent_decode_str(text).decode_utf8().ok().context("it is not UTF-8 after decoding")?.into_owned())
}

/// Reads one value of a `key=value` string, which may be in quotes. Gives the value and the text that follows it.
fn value_at_the_start_of(text: &str) -> Result<(String, &str)> {
    let is_quoted = text.starts_with('\'');
    let mut value = String::new();
    let mut characters = text[usize::from(is_quoted)..].chars();
    loop {
        match characters.next() {
            Some('\\') => value.extend(characters.next()),
            Some('\'') if is_quoted => break,
            Some(space) if space.is_whitespace() && !is_quoted => break,
            Some(other) => value.push(other),
            None if is_quoted => bail!("a quote is not closed"),
            None => break,
        }
    }
    Ok((value, characters.as_str()))
}
