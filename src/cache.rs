//! The one kind of cache in memory.

use std::hash::Hash;

use quick_cache::{
    DefaultHashBuilder, OptionsBuilder, Weighter,
    unsync::{Cache, DefaultLifecycle},
};

/// The share that is for values that were asked for again. By default it is nearly all, and a value that was read
/// ahead would be gone before its first use. A value that is larger than this share is not kept.
const SHARE_OF_FAVOURITES: f64 = 0.5;

/// Each value is kept beside its size, which is in the unit of the cache's capacity.
pub type SizedCache<K, V> = Cache<K, (V, u64), BySize>;

pub struct BySize;

impl<K, V> Weighter<K, (V, u64)> for BySize {
    fn weight(&self, _: &K, (_, size): &(V, u64)) -> u64 {
        // The cache would never evict what weighs nothing.
        (*size).max(1)
    }
}

pub fn sized_cache<K: Eq + Hash, V>(capacity: u64) -> SizedCache<K, V> {
    let options = OptionsBuilder::new().weight_capacity(capacity).hot_allocation(SHARE_OF_FAVOURITES).build();
    let options = options.expect("the capacity is set, and the share is between 0 and 1");
    Cache::with_options(options, BySize, DefaultHashBuilder::default(), DefaultLifecycle::default())
}
