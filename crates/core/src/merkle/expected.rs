//! Recognises the Merkle file that a rebuilt tree predicts, without hashing and in one pass.
//!
//! It knows only the usual layout. Whatever it does not recognise goes to [`MerkleFile::verify`].

use super::{MerkleFile, OwnedLeaf, PathStep, Side};
use crate::tuf::Canonical;

struct MerkleFileScanner<'a>(&'a [u8]);

impl MerkleFileScanner<'_> {
    #[inline]
    fn skip_space(&mut self) {
        while let [b' ' | b'\n' | b'\r' | b'\t', rest @ ..] = self.0 {
            self.0 = rest;
        }
    }

    #[inline]
    fn exactly<const N: usize>(&mut self, text: &[u8; N]) -> Option<()> {
        let (start, rest) = self.0.split_first_chunk()?;
        (start == text).then(|| self.0 = rest)
    }

    #[inline]
    fn token<const N: usize>(&mut self, text: &[u8; N]) -> Option<()> {
        self.skip_space();
        self.exactly(text)
    }

    fn index(&mut self) -> Option<usize> {
        self.token(b"\"")?;
        let (index, rest) = match *self.0 {
            [ones @ b'0'..=b'9', b'"', ref rest @ ..] => (ones - b'0', rest),
            [tens @ b'1'..=b'9', ones @ b'0'..=b'9', b'"', ref rest @ ..] => {
                ((tens - b'0') * 10 + (ones - b'0'), rest)
            }
            _ => return None,
        };
        self.0 = rest;
        self.token(b":").map(|()| index.into())
    }

    /// Matches an object that has each step's index as a key exactly once, in any order. `value` matches that step's
    /// value.
    fn steps(&mut self, path: &[PathStep], value: impl Fn(&mut Self, &PathStep) -> Option<()>) -> Option<()> {
        self.token(b":")?;
        self.token(b"{")?;
        let mut seen = [false; 100];
        for count in 0..path.len() {
            if count > 0 {
                self.token(b",")?;
            }
            let index = self.index().filter(|&index| !std::mem::replace(&mut seen[index], true))?;
            value(self, path.get(index)?)?;
        }
        self.token(b"}")
    }

    /// Parses the leaf, which is guessed to end at the last comma before `merkle_path`. A wrong guess is harmless: the
    /// text is then not one JSON value, and fails to parse.
    fn leaf(&mut self, max_depth: usize) -> Option<OwnedLeaf> {
        let next_field =
            memchr::memchr_iter(b'm', self.0).find(|&at| self.0[at..].starts_with(b"merkle_path\""))?;
        let text = self.0.split_off(..memchr::memrchr(b',', &self.0[..next_field])?)?;
        OwnedLeaf::parse(Canonical::parse(text, max_depth).ok()?.json()).ok()
    }

    fn file(&mut self, expected: &MerkleFile, max_depth: usize) -> Option<()> {
        self.token(b"{")?;
        self.token(b"\"leaf_contents\"")?;
        self.token(b":")?;
        self.leaf(max_depth.checked_sub(1)?).filter(|leaf| *leaf == expected.leaf)?;
        self.token(b",")?;
        self.token(b"\"merkle_path\"")?;
        self.steps(&expected.path, |cursor, step| {
            cursor.token(b"\"")?;
            cursor.exactly(
                const_hex::Buffer::<32>::new().format(&step.sibling.0).as_bytes().as_array::<64>()?,
            )?;
            cursor.exactly(b"\"")
        })?;
        self.token(b",")?;
        self.token(b"\"path_directions\"")?;
        self.steps(&expected.path, |cursor, step| match step.side {
            Side::Left => cursor.token(b"-1"),
            Side::Right => cursor.token(b"1"),
        })?;
        self.token(b"}")?;
        self.skip_space();
        self.0.is_empty().then_some(())
    }
}

impl MerkleFile {
    /// A quick check that `bytes` are this file in the usual layout. True means that parsing them would give this file.
    /// False means nothing, and the caller must then parse them.
    pub fn is_plainly_written_in(&self, bytes: &[u8], max_depth: usize) -> bool {
        MerkleFileScanner(bytes).file(self, max_depth).is_some()
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::digest::Digest;

    fn file(name: &str, steps: u8) -> MerkleFile {
        let step = |index: u8| PathStep {
            side: [Side::Left, Side::Right][usize::from(index % 3 % 2)],
            sibling: Digest::of([index % 5]),
        };
        MerkleFile { leaf: OwnedLeaf::new(name, 3), path: (0..steps).map(step).collect() }
    }

    /// The file in two layouts: compact with the indexes in numeric order, and indented with the indexes sorted as
    /// text.
    fn layouts(file: &MerkleFile) -> [String; 2] {
        [
            file.to_json(),
            format!("{:#}\n", serde_json::from_str::<serde_json::Value>(&file.to_json()).unwrap()),
        ]
    }

    #[test]
    fn the_usual_layouts_are_recognised_and_no_other_file() {
        for steps in [0, 1, 12] {
            for text in layouts(&file("a\"é", steps)) {
                let recognised = |file: MerkleFile, depth| file.is_plainly_written_in(text.as_bytes(), depth);
                assert!(recognised(file("a\"é", steps), 2));
                assert!(!recognised(file("a\"é", steps), 1));
                assert!(!recognised(file("b", steps), 2) && !recognised(file("a\"é", steps + 1), 2));
            }
        }
        let repeated = file("a", 12).to_json().replace("\"5\":\"", "\"0\":\"");
        assert!(!file("a", 12).is_plainly_written_in(repeated.as_bytes(), 2));
    }

    proptest! {
        #![proptest_config(ProptestConfig::with_cases(5000))]
        #[test]
        fn whatever_is_recognised_parses_to_the_same(
            steps in 0..13u8, layout in 0..2usize, at: prop::sample::Index, cut in 0..3usize,
            insert in "[ \n\u{c},:\"{}015aA-]{0,2}",
        ) {
            let expected = file("a b", steps);
            let mut text = layouts(&expected)[layout].clone();
            let at = at.index(text.len());
            text.replace_range(at..text.len().min(at + cut), &insert);
            if expected.is_plainly_written_in(text.as_bytes(), 128) {
                prop_assert_eq!(MerkleFile::parse(text.as_bytes(), 128), Ok(expected));
            }
        }
    }
}
