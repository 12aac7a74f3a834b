//! The seed of the random tests that do not use proptest.

/// `.cargo/config.toml` sets it, for proptest too.
#[expect(clippy::disallowed_methods, reason = "only tests call this")]
pub fn first_seed() -> u64 {
    std::env::var("PROPTEST_RNG_SEED").map_or(0, |seed| seed.parse().unwrap())
}
