//! Accepts connections, and bounds how many there are and how long each lasts.

use std::{
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use axum::Router;
use hyper::service::{Service, service_fn};
use hyper_util::{
    rt::{TokioIo, TokioTimer},
    service::TowerToHyperService,
};
use tokio::{
    net::TcpStream,
    sync::{Semaphore, watch},
    time::timeout,
};

use super::Port;

/// For a request's headers, and for the next request on an idle connection.
const HEADER_TIMEOUT: Duration = Duration::from_secs(10);
/// A connection is asked to close after this long. It is dropped when it then takes as long again for less than
/// `PROGRESS`.
const LIFETIME: Duration = Duration::from_secs(60);
const PROGRESS: usize = 1 << 20;
const LARGEST_REQUEST: usize = 16 * 1024;

/// Comes with every request.
pub struct Connection {
    pub number: u64,
    sent: AtomicUsize,
}

impl Connection {
    pub fn note_sent(&self, bytes: usize) {
        self.sent.fetch_add(bytes, Relaxed);
    }
}

/// Ends once the value is true, and never if its sender is gone.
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
    mut closing: watch::Receiver<bool>,
) -> std::io::Result<impl Future<Output = ()> + use<>> {
    listener.set_nonblocking(true)?;
    let listener = tokio::net::TcpListener::from_std(listener)?;
    let places = Arc::new(Semaphore::new(port.max_connections));
    let for_connections = closing.clone();
    let accept = async move {
        for number in 0..u64::MAX {
            let Ok(place) = places.clone().acquire_owned().await else { break };
            match listener.accept().await {
                Ok((stream, _)) => {
                    let (router, mut closing) = (router.clone(), for_connections.clone());
                    tokio::spawn(async move {
                        converse(stream, number, router, &mut closing).await;
                        drop(place);
                    });
                }
                // Usually the process is out of file descriptors, and a retry at once would spin.
                Err(_) => tokio::time::sleep(Duration::from_millis(100)).await,
            }
        }
    };
    Ok(async move { tokio::select!(() = accept => (), () = until_set(&mut closing) => ()) })
}

async fn converse(stream: TcpStream, number: u64, router: Router, closing: &mut watch::Receiver<bool>) {
    _ = stream.set_nodelay(true);
    let (router, state) = (TowerToHyperService::new(router), Arc::new(Connection { number, sent: 0.into() }));
    let service = service_fn(|mut request: hyper::Request<_>| {
        request.extensions_mut().insert(state.clone());
        router.call(request)
    });
    let connection = hyper::server::conn::http1::Builder::new()
        .timer(TokioTimer::new())
        .header_read_timeout(HEADER_TIMEOUT)
        .max_buf_size(LARGEST_REQUEST)
        .serve_connection(TokioIo::new(stream), service);
    tokio::pin!(connection);
    let has_ended = tokio::select! {
        biased;
        ended = timeout(LIFETIME, connection.as_mut()) => ended.is_ok(),
        () = until_set(closing) => false,
    };
    if !has_ended {
        connection.as_mut().graceful_shutdown();
        finish_while_it_moves(connection, &state, LIFETIME).await;
    }
}

/// False if it was dropped, for sending less than `PROGRESS` in one `period`.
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
        let (state, mut step) = (Connection { number: 0, sent: PROGRESS.into() }, 0);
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
