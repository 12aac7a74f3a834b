//! Where the database is, and how to log in. Nothing here shows the password.

use std::{
    convert::Infallible,
    fmt,
    net::IpAddr,
    path::{Path, PathBuf},
    str::FromStr,
    time::Duration,
};

use anyhow::{Context, Result, bail, ensure};
use serde::Deserialize;
use tokio_postgres::{Config, config::TargetSessionAttrs};

use super::{encryption::Encryption, options::UrlParameters, password};

/// Where Debian and Red Hat put the server's socket.
const USUAL_SOCKET: &str = "/var/run/postgresql";
/// The default time to connect where there are several hosts. It is short, so that a dead host does not keep a node
/// from the next.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);
const CONNECT_TIMEOUT_OF_THE_ONLY_HOST: Duration = Duration::from_secs(15);

/// The options that the driver reads as libpq does, as pairs of the name in the URL and the driver's name.
const OF_THE_DRIVER: [(&str, &str); 13] = [
    ("user", "user"),
    ("dbname", "dbname"),
    ("options", "options"),
    ("fallback_application_name", "application_name"),
    ("application_name", "application_name"),
    ("sslnegotiation", "sslnegotiation"),
    ("channel_binding", "channel_binding"),
    ("tcp_user_timeout", "tcp_user_timeout"),
    ("keepalives", "keepalives"),
    ("keepalives_idle", "keepalives_idle"),
    ("keepalives_interval", "keepalives_interval"),
    ("keepalives_count", "keepalives_retries"),
    ("keepalives_retries", "keepalives_retries"),
];

/// A connection string that has not been checked. The parsers of flags and of TOML would quote a value that they
/// refuse, password and all, so this takes any text and [`DatabaseAddress::new`] does the checking.
#[derive(Clone, Deserialize)]
#[serde(from = "String")]
pub struct DatabaseUrl {
    text: String,
    /// The folder that relative paths in the connection string start from.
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

#[derive(Clone, PartialEq)]
pub struct DatabaseAddress {
    options: UrlParameters,
    folder: PathBuf,
    password_file: Option<PathBuf>,
    pub(super) servers: Vec<Server>,
    /// How long connecting and logging in may take, for each IP address of each server.
    pub(super) connect_timeout: Duration,
}

#[derive(Clone, PartialEq)]
pub(super) struct Server {
    /// A name, an address, or the folder of a socket.
    pub host: String,
    /// libpq's `hostaddr`: the address to connect to, instead of looking up `host`.
    pub address: Option<IpAddr>,
    pub port: u16,
}

impl Server {
    pub fn is_a_socket(&self) -> bool {
        self.host.starts_with('/') && self.address.is_none()
    }
}

impl DatabaseAddress {
    /// Checks the URL and reads the files that it names, but does not connect.
    pub fn new(url: &DatabaseUrl, password_file: Option<&Path>) -> Result<Self> {
        password_file.map(password::read_alone).transpose()?;
        Self::parse(url, password_file).context("the database's URL cannot be used")
    }

    fn parse(url: &DatabaseUrl, password_file: Option<&Path>) -> Result<Self> {
        let options = UrlParameters::parse(&url.text, |name| std::env::var(name).ok())?;
        ensure!(
            matches!(options.get("target_session_attrs"), None | Some("any" | "read-write" | "primary")),
            "the auditor needs the primary, so target_session_attrs must be any, read-write or primary"
        );
        ensure!(
            options.get("gssencmode") != Some("require"),
            "gssencmode=require is not supported; use sslmode"
        );
        let servers = servers_in(&options)?;
        let seconds = options.get("connect_timeout").map(|seconds| seconds.trim().parse::<i32>()).transpose();
        let connect_timeout = match seconds.ok().context("connect_timeout must be a number of seconds")? {
            Some(seconds @ 1..) => Duration::from_secs(seconds.unsigned_abs().into()),
            _ if servers.len() > 1 => CONNECT_TIMEOUT,
            _ => CONNECT_TIMEOUT_OF_THE_ONLY_HOST,
        };
        let folder = url.folder.clone();
        let password_file = password_file.map(Path::to_owned);
        let address = Self { options, folder, password_file, servers, connect_timeout };
        address.shared_config()?;
        address.encryption().map(|_| address)
    }

    fn shared_config(&self) -> Result<Config> {
        let mut text = "application_name=tuf-auditor".to_owned();
        for (name, name_in_the_driver) in OF_THE_DRIVER {
            if let Some(value) = self.options.get(name) {
                text +=
                    &format!(" {name_in_the_driver}='{}'", value.replace('\\', r"\\").replace('\'', r"\'"));
            }
        }
        let mut config = Config::from_str(&text)?;
        // A replica may be behind, and with several hosts this finds the primary.
        config.target_session_attrs(TargetSessionAttrs::ReadWrite);
        Ok(config)
    }

    /// Builds the TLS settings. Each call reads the files again, so that a new certificate needs no restart.
    pub(super) fn encryption(&self) -> Result<Encryption> {
        Encryption::new(&self.options, &self.folder)
    }

    /// Builds the driver's settings for one server. Each call reads the password's file again, so that a new password
    /// needs no restart.
    pub(super) fn config_for(&self, server: &Server) -> Result<Config> {
        let mut config = self.shared_config()?;
        let user = self
            .options
            .get("user")
            .map_or_else(|| whoami::username().map_err(anyhow::Error::msg), |it| Ok(it.into()))?;
        config.user(&user).host(&server.host).port(server.port);
        let password = match (&self.password_file, self.options.get("password")) {
            (Some(file), _) => Some(password::read_alone(file)?),
            (None, Some(password)) => Some(password.to_owned()),
            (None, None) => self.password_in_pgpass(server, &user),
        };
        if let Some(password) = password {
            config.password(password);
        }
        Ok(config)
    }

    fn password_in_pgpass(&self, server: &Server, user: &str) -> Option<String> {
        let given = self.options.get("passfile").map(|file| self.folder.join(file));
        let file = given.or_else(|| Some(std::env::home_dir()?.join(".pgpass")))?;
        let host = if server.host == USUAL_SOCKET { "localhost" } else { &server.host };
        password::look_up(
            &file,
            [host, &server.port.to_string(), self.options.get("dbname").unwrap_or(user), user],
        )
    }
}

fn servers_in(options: &UrlParameters) -> Result<Vec<Server>> {
    let [hosts, addresses, ports] = ["host", "hostaddr", "port"].map(|name| options.list(name));
    let count = hosts.len().max(addresses.len()).max(1);
    ensure!(
        [hosts.len(), addresses.len()].iter().all(|&length| length == 0 || length == count)
            && (ports.len() <= 1 || ports.len() == count),
        "host, hostaddr and port must have as many values each"
    );
    let server = |place: usize| {
        let [host, address, port] =
            [hosts.get(place), addresses.get(place), ports.get(place).or(ports.first())]
                .map(|it| it.filter(|it| !it.is_empty()));
        let Ok(port @ 1..) = port.map_or(Ok(5432), |port| port.trim().parse()) else {
            bail!("a port must be a number from 1 to 65535");
        };
        Ok(Server {
            host: host.or(address).map_or(USUAL_SOCKET, |host| host).to_owned(),
            address: address.map(|it| it.parse()).transpose().context("hostaddr must be an IP address")?,
            port,
        })
    };
    (0..count).map(server).collect()
}

impl fmt::Display for Server {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let host = self.host.escape_debug();
        let port = self.port;
        if self.host.contains(':') {
            write!(formatter, "[{host}]:{port}")
        } else {
            write!(formatter, "{host}:{port}")
        }
    }
}

impl fmt::Display for DatabaseAddress {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let servers = Vec::from_iter(self.servers.iter().map(Server::to_string)).join(",");
        let name =
            self.options.get("dbname").map(|name| format!("/{}", name.escape_debug())).unwrap_or_default();
        write!(formatter, "the database at {servers}{name}")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn neither_an_address_nor_its_error_shows_the_password() {
        let show = |url: &str| match DatabaseAddress::new(&url.parse().unwrap(), None) {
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
            ("host=a password=x hunter2=y", "does not know"),
            ("host=a password='hunter2", "quote"),
            ("postgres://me:x@hunter2@a", "%40"),
            ("postgres://a/tuf?password=x@hunter2", "%40"),
            ("postgres://me:hunter2/tuf", "port"),
            ("postgres://me:hunter2@a,b?port=1,2,3", "as many"),
            ("postgres://me:hunter2@a?sslmode=on", "verify-full"),
            ("postgres://me:hunter2@a?sslmode=verify-ca", "needs sslrootcert"),
            ("postgres://me:hunter2@a?sslmode=require&sslrootcert=system", "needs sslmode=verify-full"),
            ("postgres://me:hunter2@a?sslrootcert=/absent.pem", "/absent.pem"),
            ("postgres://me:hunter2@a?sslcrl=crl.pem", "sslcrl"),
        ] {
            let error = show(url).unwrap_err();
            assert!(error.contains(cause) && !error.contains("hunter2"), "{url}: {error}");
        }
    }
}
