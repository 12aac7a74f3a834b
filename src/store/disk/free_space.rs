//! The unused runs of a file.

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::Range,
};

#[derive(Default)]
pub(super) struct FreeSpace {
    /// Everything from here on is free.
    end: u64,
    /// The length of each gap before `end`, by its start. No two gaps touch.
    by_start: BTreeMap<u64, u64>,
    /// The same gaps as pairs of length and start, for finding the smallest that is long enough.
    by_length: BTreeSet<(u64, u64)>,
}

impl FreeSpace {
    /// The free space that is left around the `used` runs. None if two of those overlap.
    pub fn around(mut used: Vec<Range<u64>>) -> Option<Self> {
        used.sort_unstable_by_key(|run| run.start);
        let mut free = Self::default();
        for run in used {
            free.add_gap(free.end, run.start.checked_sub(free.end)?);
            free.end = run.end;
        }
        Some(free)
    }

    pub fn end(&self) -> u64 {
        self.end
    }

    pub fn gaps_of_at_least(&self, length: u64) -> impl Iterator<Item = Range<u64>> {
        self.by_length.range((length, 0)..).map(|&(length, start)| start..start + length)
    }

    /// Allocates `length` bytes from the smallest gap that is long enough, or else at the end, and gives their start.
    pub fn take(&mut self, length: u64) -> u64 {
        let Some(&(gap, start)) = self.by_length.range((length, 0)..).next() else {
            self.end += length;
            return self.end - length;
        };
        self.remove_gap(start, gap);
        self.add_gap(start + length, gap - length);
        start
    }

    /// Frees the run and joins it with any free neighbours. Gives the whole free run that results.
    pub fn give_back(&mut self, mut run: Range<u64>) -> Range<u64> {
        if let Some((&start, &length)) = self.by_start.range(..run.start).next_back()
            && start + length == run.start
        {
            self.remove_gap(start, length);
            run.start = start;
        }
        if let Some(&length) = self.by_start.get(&run.end) {
            self.remove_gap(run.end, length);
            run.end += length;
        }
        if run.end == self.end {
            self.end = run.start;
        } else {
            self.add_gap(run.start, run.end - run.start);
        }
        run
    }

    fn add_gap(&mut self, start: u64, length: u64) {
        if length > 0 {
            self.by_start.insert(start, length);
            self.by_length.insert((length, start));
        }
    }

    fn remove_gap(&mut self, start: u64, length: u64) {
        self.by_start.remove(&start);
        self.by_length.remove(&(length, start));
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn nothing_is_given_out_twice_and_nothing_is_lost(
            steps in prop::collection::vec((1..9u64, prop::option::of(any::<prop::sample::Index>())), 1..80),
        ) {
            let mut free = FreeSpace::default();
            let mut used = Vec::new();
            for (length, freed) in steps {
                let has_a_gap = free.by_start.values().any(|&gap| gap >= length);
                let end = free.end;
                let start = free.take(length);
                prop_assert_eq!(free.end == end, has_a_gap);
                used.push(start..start + length);
                if let Some(freed) = freed {
                    free.give_back(used.swap_remove(freed.index(used.len())));
                }
                let rebuilt = FreeSpace::around(used.clone()).unwrap();
                prop_assert_eq!((&free.by_start, &free.by_length, free.end), (&rebuilt.by_start, &rebuilt.by_length, rebuilt.end));
            }
        }
    }
}
