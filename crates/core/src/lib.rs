//! Every decision of `tuf-auditor`, without a socket, a disk or a clock. Time comes in as an argument.
//!
//! | Question | Module |
//! |---|---|
//! | Is this timestamp signed? | `audit`, whose judge rules, and `round`, which is one poll |
//! | What does a stock client of a node get? | `serving` |
//! | Which release do other auditors vouch for? | `quorum` |
//! | What does the built-in client accept? | `client` |
//! | What did a release change? | `changes` |
//! | What is a person told? | `messages` |
//! | What does this file say, and who signed it? | `tuf`, and the two trees: `merkle` and `prefix` |
//!
//! Nothing here is a promise to other programs. They use `tuf-auditor-client`.

#[doc(hidden)]
pub mod audit;
#[doc(hidden)]
pub mod changes;
#[doc(hidden)]
pub mod client;
#[doc(hidden)]
pub mod digest;
#[doc(hidden)]
pub mod fault;
#[doc(hidden)]
pub mod limits;
#[doc(hidden)]
pub mod merkle;
#[doc(hidden)]
pub mod messages;
#[doc(hidden)]
pub mod names;
#[doc(hidden)]
pub mod prefix;
#[doc(hidden)]
pub mod quorum;
#[doc(hidden)]
pub mod remote;
#[doc(hidden)]
pub mod round;
#[cfg(test)]
mod seed;
#[doc(hidden)]
pub mod serving;
#[doc(hidden)]
pub mod time;
#[doc(hidden)]
pub mod tuf;
#[doc(hidden)]
pub mod workers;
