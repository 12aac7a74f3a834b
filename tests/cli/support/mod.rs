mod database;
pub mod prefix;
pub mod program;
pub mod repository;
pub mod server;

pub use program::*;
pub use repository::*;
pub use serde_json::{Value, json};
pub use server::*;

/// Of the random tests. `.cargo/config.toml` sets it, for proptest too.
pub fn first_seed() -> u64 {
    std::env::var("PROPTEST_RNG_SEED").map_or(0, |seed| seed.parse().unwrap())
}
