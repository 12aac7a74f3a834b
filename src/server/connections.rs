//! Accepts connections, and bounds how many there are and how long each lasts.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use axum::Router;
use futures_util::TryFutureExt;
use hyper::{
    header::{CONNECTION, HeaderValue},
    service::{Service, service_fn},
};
use hyper_util::{
    rt::{TokioIo, TokioTimer},
    service::TowerToHyperService,
};

use tokio::{
    net::TcpStream,
    sync::watch,
    time::{sleep, timeout},
};

use super::Port;

/// A connection must send its first request within this time. When the port is full, older connections are closed to
/// make room.
const GRACE: Duration = Duration::from_secs(10);
/// Once a connection is this old, its next answer is its last. A connection that is being closed is dropped if it sends
/// fewer than `PROGRESS` bytes in a further period of this length.
const LIFETIME: Duration = Duration::from_secs(60);
const PROGRESS: usize = 1 << 20;
const LARGEST_REQUEST: usize = 16 * 1024;

/// The connection on which a request came. Every request has it as an extension.
pub struct Connection {
    pub number: u64,
    sent: AtomicUsize,
}

impl Connection {
    pub fn note_sent(&self, bytes: usize) {
        self.sent.fetch_add(bytes, Relaxed);
    }
}

/// Waits until the flag is true. If its sender is gone before that, this waits for ever.
async fn until_set(flag: &mut watch::Receiver<bool>) {
    if flag.wait_for(|&is_set| is_set).await.is_err() {
        std::future::pending::<()>().await;
    }
}

/// Once `closing` is true, the port closes, and so does each connection after its present answer.
pub fn serve(
    listener: std::net::TcpListener,
    router: Router,
    port: &Port,
    most_clients: watch::Receiver<usize>,
    mut closing: watch::Receiver<bool>,
) -> std::io::Result<impl Future<Output = ()> + use<>> {
    listener.set_nonblocking(true)?;
    let listener = tokio::net::TcpListener::from_std(listener)?;
    let clients = watch::Sender::new(0);
    let is_full = watch::Sender::new(false);
    let idle_timeout = port.idle_timeout;
    let for_connections = closing.clone();
    let accept = async move {
        let mut complained_at = None;
        for number in 0..u64::MAX {
            let has_room = |clients: &usize| clients < &*most_clients.borrow();
            if !has_room(&clients.borrow()) {
                is_full.send_replace(true);
                _ = clients.subscribe().wait_for(has_room).await;
            }
            is_full.send_if_modified(std::mem::take);
            match listener.accept().await {
                Ok((stream, _)) => {
                    let router = router.clone();
                    let endings = Endings {
                        idle_timeout,
                        closing: for_connections.clone(),
                        is_full: is_full.subscribe(),
                    };
                    let place = ClientsPlace::take(&clients);
                    tokio::spawn(async move {
                        converse(stream, number, router, endings).await;
                        drop(place);
                    });
                }
                // Usually the process is out of file descriptors, and a retry at once would spin.
                Err(error) => {
                    if complained_at.is_none_or(|time: Instant| time.elapsed() >= LIFETIME) {
                        tracing::warn!("cannot accept a client: {error}");
                        complained_at = Some(Instant::now());
                    }
                    sleep(Duration::from_millis(100)).await;
                }
            }
        }
    };
    Ok(async move { tokio::select!(() = accept => (), () = until_set(&mut closing) => ()) })
}

/// Counts as one client until it is dropped.
struct ClientsPlace(watch::Sender<usize>);

impl ClientsPlace {
    fn take(clients: &watch::Sender<usize>) -> Self {
        clients.send_modify(|count| *count += 1);
        Self(clients.clone())
    }
}

impl Drop for ClientsPlace {
    fn drop(&mut self) {
        self.0.send_modify(|count| *count -= 1);
    }
}

/// What can end a connection before the client does.
struct Endings {
    idle_timeout: Duration,
    closing: watch::Receiver<bool>,
    is_full: watch::Receiver<bool>,
}

async fn converse(stream: TcpStream, number: u64, router: Router, mut endings: Endings) {
    _ = stream.set_nodelay(true);
    let router = TowerToHyperService::new(router);
    let state = Arc::new(Connection { number, sent: 0.into() });
    let opened = Instant::now();
    let has_asked = AtomicBool::new(false);
    let service = service_fn(|mut request: hyper::Request<_>| {
        has_asked.store(true, Relaxed);
        request.extensions_mut().insert(state.clone());
        router.call(request).map_ok(move |mut response| {
            if opened.elapsed() >= LIFETIME {
                response.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
            }
            response
        })
    });
    let connection = hyper::server::conn::http1::Builder::new()
        .timer(TokioTimer::new())
        .header_read_timeout(endings.idle_timeout)
        .max_buf_size(LARGEST_REQUEST)
        .serve_connection(TokioIo::new(stream), service);
    tokio::pin!(connection);
    let loses_its_place = async {
        sleep(GRACE).await;
        if has_asked.load(Relaxed) {
            until_set(&mut endings.is_full).await;
        }
    };
    tokio::select! {
        biased;
        _ = connection.as_mut() => return,
        () = sleep(LIFETIME + endings.idle_timeout) => {}
        () = loses_its_place => if !has_asked.load(Relaxed) { return },
        () = until_set(&mut endings.closing) => {}
    }
    connection.as_mut().graceful_shutdown();
    finish_while_it_moves(connection, &state, LIFETIME).await;
}

/// Runs `exchange` to its end, unless it sends fewer than `PROGRESS` bytes in some `period`. Returns false if it was
/// dropped for that.
async fn finish_while_it_moves(exchange: impl Future, state: &Connection, period: Duration) -> bool {
    tokio::pin!(exchange);
    state.sent.store(0, Relaxed);
    while timeout(period, exchange.as_mut()).await.is_err() {
        if state.sent.swap(0, Relaxed) < PROGRESS {
            return false;
        }
    }
    true
}

#[cfg(test)]
mod tests {
    use std::{future::poll_fn, task::Poll};

    use super::*;

    /// Only the end of a period wakes the download, so no clock decides the result.
    async fn finishes(bytes_per_step: impl Fn(usize) -> usize) -> bool {
        let state = Connection { number: 0, sent: PROGRESS.into() };
        let mut step = 0;
        let download = poll_fn(|_| {
            step += 1;
            state.note_sent(bytes_per_step(step));
            if step == 20 { Poll::Ready(()) } else { Poll::Pending }
        });
        finish_while_it_moves(download, &state, Duration::from_millis(1)).await
    }

    #[tokio::test]
    async fn a_long_download_lasts_only_while_it_moves() {
        assert!(finishes(|_| PROGRESS).await);
        assert!(!finishes(|_| 1).await);
        assert!(!finishes(|step| if step < 10 { PROGRESS } else { 0 }).await);
    }
}
