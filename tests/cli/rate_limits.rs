//! Servers that refuse to answer so much.

use crate::support::*;

#[test]
fn a_403_with_retry_after_is_not_the_end_of_the_roots() {
    for value in ["600", "0", "Mon, 01 Jan 2001 00:00:00 GMT"] {
        let (_, watch) = signed(PLAIN);
        let header = format!("Retry-After: {value}\r\n");
        watch.server.answer("2.root.json", move |stream| final_reply(stream, 403, &header, b""));
        watch.refuses("unreachable");
        watch.server.fail("2.root.json", 403);
        watch.signs();
    }
}
