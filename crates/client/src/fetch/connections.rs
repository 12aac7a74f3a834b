//! The connections that an HTTP client keeps open.

use std::{path::Path, sync::Arc};

use parking_lot::{Mutex, MutexGuard};
use reqwest::{Client, redirect};
use rustls::ClientConfig;

use crate::tls::{self, CertificateCheck, Roots};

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
            tls: tls::client(CertificateCheck::IssuerAndName(roots), &["h2", "http/1.1"])?,
            pool: Mutex::default(),
        })
    }

    /// The same settings, and no connection in common.
    pub fn another(&self) -> Self {
        Self { tls: self.tls.clone(), pool: Mutex::default() }
    }

    pub fn for_a_request(self: &Arc<Self>) -> reqwest::Result<InUse> {
        Ok(InUse { connections: self.clone(), client: self.client()? })
    }

    fn client(&self) -> reqwest::Result<Arc<Client>> {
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
        self.pool.lock()
    }
}

/// The pool that a request went through.
#[derive(Clone)]
pub(super) struct InUse {
    connections: Arc<Connections>,
    pub client: Arc<Client>,
}

impl InUse {
    /// If this is dropped before the server has answered, later requests get new connections. A firewall can make
    /// connections silent without closing them, and an HTTP/2 one would then be used for ever.
    pub async fn wait_for<T>(&self, answer: impl Future<Output = T>) -> T {
        let mut silence = Silence(Some(self));
        let answer = answer.await;
        silence.0 = None;
        answer
    }
}

struct Silence<'a>(Option<&'a InUse>);

impl Drop for Silence<'_> {
    fn drop(&mut self) {
        if let Some(used) = self.0 {
            used.connections.pool().take_if(|client| Arc::ptr_eq(client, &used.client));
        }
    }
}
