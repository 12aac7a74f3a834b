//! The connections that an HTTP client keeps open.

use std::{
    path::Path,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
};

use reqwest::{Client, redirect};
use rustls::ClientConfig;

use crate::tls::{self, Roots, Trust};

pub(super) struct Connections {
    tls: ClientConfig,
    /// None until it is needed.
    pool: Mutex<Option<Arc<Client>>>,
}

impl Connections {
    pub fn new(ca_file: Option<&Path>) -> anyhow::Result<Self> {
        let roots = match ca_file {
            Some(file) => Roots::in_file(file, "ca_file")?.and_the_systems(),
            None => Roots::of_the_system(),
        };
        Ok(Self {
            tls: tls::client(Trust::IssuerAndName(roots), &["h2", "http/1.1"])?,
            pool: Mutex::default(),
        })
    }

    pub fn client(&self) -> reqwest::Result<Arc<Client>> {
        let mut pool = self.pool();
        if let Some(client) = &*pool {
            return Ok(client.clone());
        }
        let client = Client::builder()
            .user_agent(concat!("tuf-auditor/", env!("CARGO_PKG_VERSION")))
            .redirect(redirect::Policy::none())
            .retry(reqwest::retry::never())
            .http2_adaptive_window(true)
            .tls_backend_preconfigured(self.tls.clone())
            .build()?;
        Ok(pool.insert(Arc::new(client)).clone())
    }

    fn pool(&self) -> MutexGuard<'_, Option<Arc<Client>>> {
        self.pool.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
