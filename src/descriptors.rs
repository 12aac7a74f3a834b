//! Shares the limit on open files among the histories, the connections to other servers and the node's clients.
//!
//! sled refuses all writes once it could not open a file, so the histories' share is set aside first.

use std::sync::{Arc, LazyLock};

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tuf_auditor_client::fetch::Pool;

/// For the standard streams, the runtime, the two sockets that the node listens on, and the database's connections.
const FOR_THE_PROCESS: usize = 32;
/// sled's file, the file of pages, and one that a commit or an export has open for a moment.
const FOR_A_HISTORY_ON_DISK: usize = 3;
/// A client's connection, and a file that it may be reading from a repository in a directory.
const FOR_A_CLIENT: usize = 2;
/// A node that cannot be asked how it is would be of no use.
const FEWEST_CLIENTS: usize = 8;
/// Each connection also takes memory, and the limit on open files may be a million.
const MOST_CONNECTIONS: usize = 1024;

static POOL: LazyLock<Arc<Pool>> = LazyLock::new(|| Pool::new(connections_within(limit())));

/// All connections to repositories, auditors, webhooks and buckets come from here.
pub fn pool() -> &'static Arc<Pool> {
    &POOL
}

/// The usual soft limit is only 1,024, and a process may raise it as far as the hard one.
pub fn raise_the_limit() {
    let limit = getrlimit(Resource::Nofile);
    _ = setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit });
}

fn limit() -> usize {
    getrlimit(Resource::Nofile).current.and_then(|limit| limit.try_into().ok()).unwrap_or(usize::MAX)
}

fn connections_within(limit: usize) -> usize {
    (limit / 4).min(MOST_CONNECTIONS)
}

fn clients_within(limit: usize, histories_on_disk: usize) -> usize {
    let taken = FOR_THE_PROCESS + connections_within(limit) + FOR_A_HISTORY_ON_DISK * histories_on_disk;
    (limit.saturating_sub(taken) / FOR_A_CLIENT).min(limit / 4)
}

/// How many of the `wanted` clients can be served at once. It warns if that is not all.
pub fn room_for_clients(wanted: usize, histories_on_disk: usize) -> usize {
    let room = clients_within(limit(), histories_on_disk);
    if room >= wanted {
        return wanted;
    }
    let for_the_rest = FOR_THE_PROCESS + MOST_CONNECTIONS + FOR_A_HISTORY_ON_DISK * histories_on_disk;
    let enough = (FOR_A_CLIENT * wanted + for_the_rest).max(4 * wanted);
    let served = room.max(FEWEST_CLIENTS).min(wanted);
    if room < FEWEST_CLIENTS {
        tracing::error!(
            "{histories_on_disk} histories may use up all open files, which stops signing; raise the limit on open \
             files to {enough}"
        );
    } else {
        tracing::warn!(
            "serving at most {served} clients at once; for max_connections, raise the limit on open files to {enough}"
        );
    }
    served
}
