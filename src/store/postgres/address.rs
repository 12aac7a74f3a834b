//! Where the database is, and how to log in. Nothing here shows the password.

use std::{
    convert::Infallible,
    fmt,
    path::{Path, PathBuf},
    str::FromStr,
    time::Duration,
};

use anyhow::{Context, Result, anyhow, bail, ensure};
use percent_encoding::percent_decode_str;
use serde::Deserialize;
use tokio_postgres::{
    Config,
    config::{Host, SslMode, TargetSessionAttrs},
};

use crate::local;
use crate::tls::{self, Roots, Trust};

const FORM: &str = "postgres://USER@HOST:PORT/NAME";
/// For each host, so that a dead one does not keep a node from the next.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);

/// Any text. The parsers of flags and of TOML quote what they refuse, so [`Address::new`] does the checking.
#[derive(Clone, Deserialize)]
#[serde(from = "String")]
pub struct DatabaseUrl {
    text: String,
    /// What a relative `sslrootcert` starts from.
    folder: PathBuf,
}

impl DatabaseUrl {
    pub fn relative_to(self, folder: &Path) -> Self {
        Self { folder: folder.to_owned(), ..self }
    }
}

impl From<String> for DatabaseUrl {
    fn from(text: String) -> Self {
        Self { text, folder: PathBuf::new() }
    }
}

impl FromStr for DatabaseUrl {
    type Err = Infallible;

    fn from_str(text: &str) -> Result<Self, Infallible> {
        Ok(text.to_owned().into())
    }
}

impl fmt::Debug for DatabaseUrl {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("DatabaseUrl")
    }
}

#[derive(Clone)]
pub struct Address {
    config: Config,
    pub(super) tls: rustls::ClientConfig,
    password_file: Option<PathBuf>,
}

impl Address {
    /// Reads the files that it names, and connects to nothing.
    pub fn new(url: &DatabaseUrl, password_file: Option<&Path>) -> Result<Self> {
        let (mut config, tls) = parse(url).context("the database's URL cannot be used")?;
        match (password_file, std::env::var_os("PGPASSWORD")) {
            (Some(file), _) => _ = config.password(read_password(file)?),
            (None, Some(password)) if config.get_password().is_none() => {
                config.password(password.as_encoded_bytes());
            }
            _ => {}
        }
        // A replica may be behind, and with several hosts this finds the primary.
        config.target_session_attrs(TargetSessionAttrs::ReadWrite);
        if config.get_connect_timeout().is_none() {
            config.connect_timeout(CONNECT_TIMEOUT);
        }
        if config.get_application_name().is_none() {
            config.application_name("tuf-auditor");
        }
        Ok(Self { config, tls, password_file: password_file.map(Path::to_owned) })
    }

    /// Reads the password's file again, so that a new password needs no restart.
    pub(super) fn config(&self) -> Config {
        let mut config = self.config.clone();
        if let Some(Ok(password)) = self.password_file.as_deref().map(read_password) {
            config.password(password);
        }
        config
    }
}

impl fmt::Display for Address {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let ports = self.config.get_ports();
        let hosts = self.config.get_hosts().iter().enumerate().map(|(index, host)| {
            let port = ports.get(index).or(ports.first()).unwrap_or(&5432);
            match host {
                Host::Tcp(name) if name.contains(':') => format!("[{name}]:{port}"),
                Host::Tcp(name) => format!("{name}:{port}"),
                Host::Unix(folder) => format!("{}:{port}", folder.display()),
            }
        });
        let name = self.config.get_dbname().map(|name| format!("/{name}")).unwrap_or_default();
        write!(formatter, "the database at {}", (Vec::from_iter(hosts).join(",") + &name).escape_debug())
    }
}

fn read_password(file: &Path) -> Result<String> {
    let password = local::read_text(file)?.trim_end_matches(['\r', '\n']).to_owned();
    ensure!(
        !password.is_empty() && !password.contains(['\r', '\n']),
        "{} must hold the database's password, and no other line",
        file.display()
    );
    Ok(password)
}

fn parse(url: &DatabaseUrl) -> Result<(Config, rustls::ClientConfig)> {
    let text = url.text.trim();
    let rest = text.strip_prefix("postgres://").or(text.strip_prefix("postgresql://"));
    let rest = rest.ok_or_else(|| anyhow!("it must have the form {FORM}"))?;
    // Otherwise a part of the password would be taken for a host, and shown.
    ensure!(
        rest.rsplit_once('@').is_none_or(|(login, _)| !login.contains(['@', '/', '?'])),
        "write @ as %40, / as %2F and ? as %3F in a user's name or a password, or use --database-password-file"
    );

    // The driver knows neither sslrootcert nor the modes that verify.
    let (base, query) = text.split_once('?').unwrap_or((text, ""));
    let (mut mode, mut root_file) = (std::env::var("PGSSLMODE").ok(), std::env::var("PGSSLROOTCERT").ok());
    let mut others = Vec::new();
    for parameter in query.split('&').filter(|parameter| !parameter.is_empty()) {
        let decoded = |value| Some(percent_decode_str(value).decode_utf8_lossy().into_owned());
        match parameter.split_once('=') {
            Some(("sslmode", value)) => mode = decoded(value),
            Some(("sslrootcert", value)) => root_file = decoded(value),
            _ => others.push(parameter),
        }
    }
    let mut config = Config::from_str(&format!("{base}?{}", others.join("&")))?;
    ensure!(!config.get_hosts().is_empty(), "it names no host; use the form {FORM}");

    let uses_the_system = root_file.as_deref() == Some("system");
    let root_file = root_file.filter(|_| !uses_the_system).map(|file| url.folder.join(file));
    let mode = mode.as_deref().unwrap_or(if uses_the_system { "verify-full" } else { "prefer" });
    config.ssl_mode(match mode {
        "disable" => SslMode::Disable,
        "allow" | "prefer" => SslMode::Prefer,
        "require" | "verify-ca" | "verify-full" => SslMode::Require,
        _ => bail!("sslmode must be disable, allow, prefer, require, verify-ca or verify-full"),
    });
    let trust = match (mode, &root_file) {
        ("verify-full", None) => Trust::IssuerAndName(Roots::of_the_system()),
        ("verify-full", Some(file)) => Trust::IssuerAndName(Roots::in_file(file, "sslrootcert")?),
        // Anyone can get a certificate from the system's authorities.
        _ if uses_the_system => bail!("sslrootcert=system needs sslmode=verify-full"),
        ("verify-ca", None) => bail!("sslmode=verify-ca needs sslrootcert=FILE"),
        ("disable", _) | (_, None) => Trust::Anyone,
        (_, Some(file)) => Trust::Issuer(Roots::in_file(file, "sslrootcert")?),
    };
    // A server insists on the name with sslnegotiation=direct.
    Ok((config, tls::client(trust, &["postgresql"])?))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn neither_an_address_nor_its_error_shows_the_password() {
        let show = |url: &str| match Address::new(&url.parse().unwrap(), None) {
            Ok(address) => Ok(address.to_string()),
            Err(error) => Err(format!("{error:#}")),
        };
        assert_eq!(
            show("postgres://me:hunter2@a,[::1]:7/tuf").unwrap(),
            "the database at a:5432,[::1]:7/tuf"
        );
        assert_eq!(show("postgresql://a?password=hunter2").unwrap(), "the database at a:5432");
        for (url, cause) in [
            ("mysql://me:hunter2@a", "must have the form"),
            ("host=a password=hunter2", "must have the form"),
            ("postgres://me:x@hunter2@a", "%40"),
            ("postgres://a/tuf?password=x@hunter2", "%40"),
            ("postgres://me:hunter2/tuf", "port"),
            ("postgres://me:hunter2@/tuf", "no host"),
            ("postgres://me:hunter2@a?sslmode=on", "verify-full"),
            ("postgres://me:hunter2@a?sslmode=verify-ca", "needs sslrootcert"),
            ("postgres://me:hunter2@a?sslmode=require&sslrootcert=system", "needs sslmode=verify-full"),
            ("postgres://me:hunter2@a?sslrootcert=/absent.pem", "/absent.pem"),
            ("postgres://me:hunter2@a?colour=red", "colour"),
        ] {
            let error = show(url).unwrap_err();
            assert!(error.contains(cause) && !error.contains("hunter2"), "{url}: {error}");
        }
    }
}
