//! Runs a function once for every sequence of choices that it can make.

use std::cell::RefCell;

/// Each choice so far, and how many options it had.
#[derive(Default)]
pub struct Choices {
    made: RefCell<Vec<(usize, usize)>>,
    position: RefCell<usize>,
    /// How many choices this run shares with the one before.
    repeated: Option<usize>,
}

impl Choices {
    pub fn for_all(mut run: impl FnMut(&Self)) {
        let mut choices = Self::default();
        loop {
            run(&choices);
            let made = choices.made.get_mut();
            while made.pop_if(|(chosen, options)| *chosen + 1 == *options).is_some() {}
            let Some((chosen, _)) = made.last_mut() else { return };
            *chosen += 1;
            choices.repeated = Some(made.len() - 1);
            *choices.position.get_mut() = 0;
        }
    }

    /// A number below `options`.
    pub fn number(&self, options: usize) -> usize {
        let position = self.position.replace_with(|position| *position + 1);
        let mut made = self.made.borrow_mut();
        if position == made.len() {
            made.push((0, options));
        }
        made[position].0
    }

    /// Whether the run before has already been where this one is now.
    pub fn is_repeating(&self) -> bool {
        self.repeated.is_some_and(|repeated| *self.position.borrow() <= repeated)
    }

    pub fn yes(&self) -> bool {
        self.number(2) == 0
    }

    pub fn one_or_none<T: Copy>(&self, options: &[T]) -> Option<T> {
        options.get(self.number(options.len() + 1)).copied()
    }
}

#[test]
fn every_sequence_is_tried_once() {
    let mut seen = Vec::new();
    Choices::for_all(|choices| seen.push(if choices.yes() { choices.one_or_none(&[1, 2]) } else { Some(3) }));
    assert_eq!(seen, [Some(1), Some(2), None, Some(3)]);
}
