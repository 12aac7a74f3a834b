//! The real binary against repositories on loopback.

mod audit;
mod catch_up;
mod client;
mod config;
mod crash;
mod deep;
mod delegations;
mod epochs;
mod evidence;
mod format_1;
mod gate;
mod keys;
mod model;
mod network;
mod node;
mod publish;
mod quorum;
mod replays;
mod required;
mod serving;
mod split_view;
mod state;
mod support;
mod swaps;
mod two_roots;
mod walk;
