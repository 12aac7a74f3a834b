//! The connections that a process keeps to other servers, within one limit.
//!
//! An HTTP client does not say how many connections it has. So the pool keeps one client for each server, and counts
//! for it: a request takes a connection, and leaves it idle when it ends. The pool closes a server's idle connections
//! by dropping its client.
//!
//! Each source of files has a first request, which does not queue behind the further requests of other sources. All
//! further requests share half of the limit, so a few slow sources cannot take the connections that the others need. A
//! quarter of the limit is kept for the first requests of urgent sources, however many others are slow.

use std::{
    any::Any,
    collections::HashMap,
    sync::{
        Arc, Weak,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use anyhow::{Context, Result};
use parking_lot::Mutex;
use tokio::{
    sync::{OwnedSemaphorePermit, Semaphore},
    time::timeout,
};

/// How often a request looks whether idle connections that could not be closed are gone.
const TIME_BETWEEN_LOOKS: Duration = Duration::from_millis(100);

pub struct Pool {
    most_connections: usize,
    /// Has a permit for each request that may be under way.
    requests: Arc<Semaphore>,
    /// Has a permit for each request that may be under way beside the first of its source.
    further_requests: Arc<Semaphore>,
    /// Has a permit for each request that may be under way beside the first requests of urgent sources.
    unreserved_requests: Arc<Semaphore>,
    /// The sum over all servers, also over those that have left `servers` and whose clients are still in use.
    idle_connections: Arc<AtomicUsize>,
    servers: Mutex<HashMap<String, Arc<PooledServer>>>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Priority {
    /// For requests that a signature or a client waits for.
    Urgent,
    Background,
}

/// The right of one source of files to a request that does not count among the further ones.
#[derive(Clone)]
pub struct FirstRequest {
    permit: Arc<Semaphore>,
    pub(super) priority: Priority,
}

impl FirstRequest {
    pub fn new(priority: Priority) -> Self {
        Self { permit: Arc::new(Semaphore::new(1)), priority }
    }
}

/// A request's place among those of its source.
struct Turn {
    /// Of the source's first request, or of the further requests.
    _permit: OwnedSemaphorePermit,
    unreserved: Option<OwnedSemaphorePermit>,
}

struct PooledServer {
    key: String,
    client: Box<dyn Any + Send + Sync>,
    idle_connections: AtomicUsize,
    idle_in_the_pool: Arc<AtomicUsize>,
}

/// The client for one request. The server's idle connections stay open for as long as this value lives.
pub struct PooledClient<C> {
    pub client: C,
    _server: Arc<PooledServer>,
}

/// Counts as an open connection until it is dropped, which must be when the whole answer has been read.
pub struct BusyConnection {
    pool: Arc<Pool>,
    server: Weak<PooledServer>,
    _turn: Turn,
    _request: OwnedSemaphorePermit,
}

impl Pool {
    pub fn new(most_connections: usize) -> Arc<Self> {
        let most_connections = most_connections.clamp(2, Semaphore::MAX_PERMITS);
        Arc::new(Self {
            most_connections,
            requests: Arc::new(Semaphore::new(most_connections)),
            further_requests: Arc::new(Semaphore::new(most_connections / 2)),
            unreserved_requests: Arc::new(Semaphore::new(most_connections - most_connections / 4)),
            idle_connections: Arc::default(),
            servers: Mutex::default(),
        })
    }

    /// Waits until a request to the server named by `key` fits within the limit. `new_client` is called if the pool
    /// has no client for that server. It fails if the pool stays full for as long as `patience`.
    pub async fn connection<C: Clone + Send + Sync + 'static>(
        self: &Arc<Self>,
        first_request: &FirstRequest,
        key: &str,
        patience: Duration,
        new_client: impl FnOnce() -> Result<C>,
    ) -> Result<(PooledClient<C>, BusyConnection)> {
        let mut turn = self.wait_for_a_turn(first_request, key).await?;
        let request = async {
            if first_request.priority == Priority::Background && turn.unreserved.is_none() {
                turn.unreserved = Some(self.unreserved_requests.clone().acquire_owned().await?);
            }
            self.requests.clone().acquire_owned().await
        };
        let request = timeout(patience, request).await;
        let request = request.ok().context("all connections are in use; raise the limit on open files")??;
        let server = self.server(key, new_client)?;
        if !server.take_an_idle_connection() {
            self.make_room_for(0);
        }
        let client = server.client.downcast_ref::<C>().context("two kinds of client share a key")?.clone();
        let connection = BusyConnection {
            pool: self.clone(),
            server: Arc::downgrade(&server),
            _turn: turn,
            _request: request,
        };
        Ok((PooledClient { client, _server: server }, connection))
    }

    async fn wait_for_a_turn(&self, first_request: &FirstRequest, key: &str) -> Result<Turn> {
        let further_request = async {
            let permit = self.further_requests.clone().acquire_owned().await?;
            let unreserved = self.unreserved_requests.clone().acquire_owned().await?;
            while !self.has_an_idle_connection_to(key) && !self.make_room_for(1) {
                tokio::time::sleep(TIME_BETWEEN_LOOKS).await;
            }
            Ok(Turn { _permit: permit, unreserved: Some(unreserved) })
        };
        tokio::select! {
            biased;
            permit = first_request.permit.clone().acquire_owned() => Ok(Turn { _permit: permit?, unreserved: None }),
            turn = further_request => turn,
        }
    }

    fn has_an_idle_connection_to(&self, key: &str) -> bool {
        self.servers.lock().get(key).is_some_and(|server| server.idle_connections.load(Relaxed) > 0)
    }

    fn server<C: Send + Sync + 'static>(
        &self,
        key: &str,
        new_client: impl FnOnce() -> Result<C>,
    ) -> Result<Arc<PooledServer>> {
        if let Some(server) = self.servers.lock().get(key) {
            return Ok(server.clone());
        }
        // Making a client may read files, so the lock is not held meanwhile.
        let server = Arc::new(PooledServer {
            key: key.to_owned(),
            client: Box::new(new_client()?),
            idle_connections: AtomicUsize::new(0),
            idle_in_the_pool: self.idle_connections.clone(),
        });
        Ok(self.servers.lock().entry(key.to_owned()).or_insert(server).clone())
    }

    fn open_connections(&self) -> usize {
        self.most_connections - self.requests.available_permits() + self.idle_connections.load(Relaxed)
    }

    /// Drops the clients with the most idle connections until `more` connections fit. Says whether they do.
    fn make_room_for(&self, more: usize) -> bool {
        let idle_connections = |server: &PooledServer| server.idle_connections.load(Relaxed);
        while self.open_connections() + more > self.most_connections {
            let mut servers = self.servers.lock();
            let idlest = servers.values().max_by_key(|server| idle_connections(server));
            let Some(key) = idlest.filter(|it| idle_connections(it) > 0).map(|it| it.key.clone()) else {
                return false;
            };
            servers.remove(&key);
        }
        true
    }
}

impl PooledServer {
    fn take_an_idle_connection(&self) -> bool {
        let has_one =
            self.idle_connections.fetch_update(Relaxed, Relaxed, |idle| idle.checked_sub(1)).is_ok();
        self.idle_in_the_pool.fetch_sub(has_one.into(), Relaxed);
        has_one
    }
}

impl Drop for PooledServer {
    fn drop(&mut self) {
        self.idle_in_the_pool.fetch_sub(*self.idle_connections.get_mut(), Relaxed);
    }
}

impl BusyConnection {
    /// If this is dropped before the server has answered, later requests get new connections. A firewall can make
    /// connections silent without closing them, and an HTTP/2 one would then be used for ever.
    pub async fn wait_for<T>(&self, answer: impl Future<Output = T>) -> T {
        let mut silence = Silence(Some(self));
        let answer = answer.await;
        silence.0 = None;
        answer
    }
}

impl Drop for BusyConnection {
    fn drop(&mut self) {
        if let Some(server) = self.server.upgrade() {
            server.idle_in_the_pool.fetch_add(1, Relaxed);
            server.idle_connections.fetch_add(1, Relaxed);
        }
    }
}

struct Silence<'a>(Option<&'a BusyConnection>);

impl Drop for Silence<'_> {
    fn drop(&mut self) {
        let Some(connection) = self.0 else { return };
        let Some(silent) = connection.server.upgrade() else { return };
        let mut servers = connection.pool.servers.lock();
        if servers.get(&silent.key).is_some_and(|present| Arc::ptr_eq(present, &silent)) {
            servers.remove(&silent.key);
        }
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    /// None if the request would have to wait. The client is a token, whose count shows whether the pool still has it.
    fn request(
        pool: &Arc<Pool>,
        source: &FirstRequest,
        key: &str,
        client: &Arc<()>,
    ) -> Option<BusyConnection> {
        let connection = pool.connection(source, key, Duration::from_secs(60), || Ok(client.clone()));
        connection.now_or_never().map(|taken| taken.unwrap().1)
    }

    fn all_that_fit(pool: &Arc<Pool>, key: &str, client: &Arc<()>) -> Vec<BusyConnection> {
        let source = FirstRequest::new(Priority::Urgent);
        std::iter::from_fn(|| request(pool, &source, key, client)).take(100).collect()
    }

    #[tokio::test]
    async fn a_slow_source_leaves_a_connection_for_each_of_the_others() {
        let pool = Pool::new(8);
        let client = Arc::new(());
        let of_the_slow = all_that_fit(&pool, "server", &client);
        let of_the_others = [(); 4].map(|()| all_that_fit(&pool, "server", &client));
        assert_eq!(of_the_slow.len(), 5);
        assert_eq!(of_the_others.each_ref().map(Vec::len), [1, 1, 1, 0]);
    }

    #[tokio::test]
    async fn work_in_the_background_leaves_a_quarter_for_urgent_sources() {
        let pool = Pool::new(8);
        let client = Arc::new(());
        let first_requests_of = |priority| {
            let first = || request(&pool, &FirstRequest::new(priority), "server", &client);
            Vec::from_iter(std::iter::from_fn(first).take(100))
        };
        let in_the_background = first_requests_of(Priority::Background);
        assert_eq!(in_the_background.len(), 6);
        assert_eq!(all_that_fit(&pool, "server", &client).len(), 1);
        assert_eq!(first_requests_of(Priority::Urgent).len(), 2);
    }

    #[tokio::test]
    async fn idle_connections_are_closed_only_when_their_room_is_needed() {
        let pool = Pool::new(8);
        let first_client = Arc::new(());
        let second_client = Arc::new(());
        drop(all_that_fit(&pool, "first", &first_client));
        let source = FirstRequest::new(Priority::Urgent);
        let _beside_the_idle = [(); 3].map(|()| request(&pool, &source, "second", &second_client).unwrap());
        assert_eq!(Arc::strong_count(&first_client), 2);
        let _in_their_place = request(&pool, &source, "second", &second_client).unwrap();
        assert_eq!(Arc::strong_count(&first_client), 1);
        assert_eq!(pool.open_connections(), 4);
    }
}
