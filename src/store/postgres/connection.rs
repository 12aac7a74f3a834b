//! Finds the server that takes writes, and logs in.

use std::{
    future::poll_fn,
    net::IpAddr,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use anyhow::{Result, anyhow};
use deadpool::managed::{Manager, Metrics, RecycleError, RecycleResult};
use parking_lot::Mutex;
use tokio::{net::lookup_host, task::JoinHandle, time::timeout};
use tokio_postgres::{AsyncMessage, Client, Config, config::SslMode, error::Severity};
use tokio_postgres_rustls::MakeRustlsConnect;

use super::{
    DatabaseAddress,
    address::Server,
    encryption::Encryption,
    errors::{Unavailable, describe, is_about_encryption},
};

pub(super) struct DatabaseConnection {
    pub client: Client,
    /// The last warning that the server sent. It is stored here before the answer to the statement that caused it
    /// arrives.
    warning: Arc<Mutex<Option<String>>>,
    reader: JoinHandle<()>,
}

impl DatabaseConnection {
    async fn open(config: &Config, encryption: &Encryption) -> Result<Self, tokio_postgres::Error> {
        let (client, mut messages) =
            config.connect(MakeRustlsConnect::new(encryption.config.clone())).await?;
        let warning = Arc::new(Mutex::new(None));
        let last = warning.clone();
        let reader = tokio::spawn(async move {
            while let Some(Ok(message)) = poll_fn(|context| messages.poll_message(context)).await {
                if let AsyncMessage::Notice(notice) = message
                    && notice.parsed_severity() == Some(Severity::Warning)
                {
                    *last.lock() = Some(notice.message().to_owned());
                }
            }
        });
        Ok(Self { client, warning, reader })
    }

    pub fn take_the_warning(&self) -> Option<String> {
        self.warning.lock().take()
    }
}

/// Aborts the reader task, which would otherwise go on waiting for the answer to a request that was given up.
impl Drop for DatabaseConnection {
    fn drop(&mut self) {
        self.reader.abort();
    }
}

pub(super) struct Connector {
    address: Arc<DatabaseAddress>,
    /// The index of the server that answered last. It is tried first, so that a server which hangs is not waited for
    /// again and again.
    first: AtomicUsize,
}

impl Connector {
    pub fn new(address: Arc<DatabaseAddress>) -> Self {
        Self { address, first: 0.into() }
    }

    /// How long the search for a server may take: enough to wait out two IP addresses of each server.
    pub fn longest_search(address: &DatabaseAddress) -> Duration {
        address.connect_timeout * 2 * address.servers.len() as u32
    }

    async fn addresses_of(&self, server: &Server) -> Result<Vec<Option<IpAddr>>> {
        if server.is_a_socket() || server.address.is_some() {
            return Ok(vec![server.address]);
        }
        let found = timeout(self.address.connect_timeout, lookup_host((&*server.host, server.port))).await;
        let found = found
            .unwrap_or_else(|late| Err(late.into()))
            .map_err(|error| anyhow!("{error}; check its name"))?;
        Ok(found.map(|address| Some(address.ip())).collect())
    }

    async fn log_in(&self, server: &Server, address: Option<IpAddr>) -> Result<DatabaseConnection> {
        let mut config = self.address.config_for(server)?;
        let encryption = self.address.encryption()?;
        if let Some(address) = address {
            config.hostaddr(address);
        }
        let mut causes = Vec::new();
        for &mode in if server.is_a_socket() { &[SslMode::Disable] } else { encryption.modes } {
            let error = match DatabaseConnection::open(config.ssl_mode(mode), &encryption).await {
                Ok(connection) => return Ok(connection),
                Err(error) => error,
            };
            let may_take_another_mode = is_about_encryption(&error);
            causes.push(describe(error));
            if !may_take_another_mode {
                break;
            }
        }
        causes.dedup();
        Err(anyhow!(causes.join("; and then ")))
    }

    async fn try_each_address(&self, server: &Server) -> Result<DatabaseConnection> {
        let mut causes = Vec::new();
        let patience = self.address.connect_timeout;
        for address in self.addresses_of(server).await? {
            match timeout(patience, self.log_in(server, address)).await {
                Ok(Ok(connection)) => return Ok(connection),
                Ok(Err(error)) => causes.push(format!("{error:#}")),
                Err(_) => causes.push(format!(
                    "no answer in {} (connect_timeout); check that it is running and can be reached",
                    humantime::format_duration(patience)
                )),
            }
        }
        causes.dedup();
        Err(anyhow!(causes.join("; at its next address, ")))
    }
}

impl Manager for Connector {
    type Type = DatabaseConnection;
    type Error = Unavailable;

    async fn create(&self) -> Result<DatabaseConnection, Unavailable> {
        let servers = &self.address.servers;
        let mut causes = Vec::new();
        for (place, server) in
            servers.iter().enumerate().cycle().skip(self.first.load(Relaxed)).take(servers.len())
        {
            match self.try_each_address(server).await {
                Ok(connection) => {
                    self.first.store(place, Relaxed);
                    return Ok(connection);
                }
                Err(error) if servers.len() > 1 => causes.push(format!("{server}: {error:#}")),
                Err(error) => causes.push(format!("{error:#}")),
            }
        }
        Err(Unavailable(format!("cannot use {}: {}", self.address, causes.join(". "))))
    }

    async fn recycle(&self, connection: &mut DatabaseConnection, _: &Metrics) -> RecycleResult<Unavailable> {
        if connection.client.is_closed() { Err(RecycleError::message("it is closed")) } else { Ok(()) }
    }
}
