//! Gets co-auditors' signatures from the peers. A peer is trusted for nothing.

use std::time::Duration;

use futures_util::{StreamExt, stream::FuturesUnordered};
use tuf_auditor_client::fetch::{Endpoint, Exchanged, Network};
use tuf_auditor_core::{
    limits::Limit,
    tuf::{Fingerprint, PublicKey, Signature, Timestamp},
};

/// The next poll asks again, and must not wait long for a peer that hangs.
const REPLY_TIME: Duration = Duration::from_secs(3);
const LARGEST_REPLY: Limit = Limit::new(1 << 20, "the size of a peer's reply");

/// Asks all peers for their counter-signatures of `timestamp`. Returns each of the `wanted` keys for which a valid
/// signature came, with that signature.
pub async fn ask_peers(
    network: &Network,
    peers: &[Endpoint],
    timestamp: &Timestamp,
    mut wanted: Vec<&PublicKey>,
) -> Vec<(Fingerprint, String)> {
    let route = &format!("signatures/{}", timestamp.digest());
    let message = timestamp.envelope.message();
    let ask =
        |peer| tokio::time::timeout(REPLY_TIME, network.exchange(peer, route, LARGEST_REPLY, Duration::ZERO));
    let mut replies = FuturesUnordered::from_iter(peers.iter().map(ask));
    let mut found = Vec::new();
    while !wanted.is_empty()
        && let Some(reply) = replies.next().await
    {
        if let Ok(Ok(Exchanged::Found(body))) = reply
            && let Ok(Signature { sig, .. }) = serde_json::from_slice(&body)
            && let Some(place) = wanted.iter().position(|key| key.verifies(message, &sig))
        {
            found.push((wanted.remove(place).fingerprint(), sig));
        }
    }
    found
}
