//! The seed of the random tests that do not use proptest.

/// The seed in `PROPTEST_RNG_SEED`, or 0. `.cargo/config.toml` sets that variable, and proptest reads it too.
#[expect(clippy::disallowed_methods, reason = "only tests call this")]
pub fn first_seed() -> u64 {
    std::env::var("PROPTEST_RNG_SEED").map_or(0, |seed| seed.parse().unwrap())
}
