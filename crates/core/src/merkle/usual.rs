//! The leaf that nearly every repository writes: a name and a version, and perhaps a length and SHA-2 hashes.
//!
//! This is a short cut. Whatever it does not recognise goes to the general parser, and is stored as text.

#[derive(Clone, Copy, Default)]
pub(crate) struct Usual<'a> {
    /// The role's name, which has no character that JSON would escape.
    pub name: &'a str,
    pub version: u64,
    pub length: Option<u64>,
    pub sha256: Option<[u8; 32]>,
    pub sha512: Option<[u8; 64]>,
}

impl<'a> Usual<'a> {
    #[inline]
    pub fn parse(text: &'a [u8]) -> Option<Self> {
        let (leaf, length) = Self::parse_the_start(text)?;
        (length == text.len()).then_some(leaf)
    }

    /// Parses a leaf at the start of `text`, and also returns how many bytes it took. The fields may stand in any
    /// order, and one space may follow each colon and comma.
    #[inline]
    pub fn parse_the_start(text: &'a [u8]) -> Option<(Self, usize)> {
        let mut cursor = LeafScanner(text);
        let mut leaf = Self::default();
        let mut name = None;
        let mut version = None;
        cursor.members(|cursor| {
            if cursor.take(b"\"name\":") {
                set(&mut name, cursor.string())
            } else if cursor.take(b"\"version\":") {
                set(&mut version, cursor.number())
            } else if cursor.take(b"\"length\":") {
                set(&mut leaf.length, cursor.number())
            } else if cursor.take(b"\"hashes\":") && !leaf.has_hashes() {
                cursor.members(|cursor| leaf.take_hash(cursor))
            } else {
                None
            }
        })?;
        Some((Self { name: name?, version: version?, ..leaf }, text.len() - cursor.0.len()))
    }

    /// Recognises a usual leaf from the fields of a `Leaf`. Returns None if the leaf has unusual fields, and also if it
    /// has only a name and a version, since its `detail` is then empty.
    #[inline]
    pub fn from_detail(name: &'a str, version: u64, detail: &str) -> Option<Self> {
        let mut cursor = LeafScanner(detail.as_bytes().strip_prefix(b"{")?);
        let mut usual = Self { name, version, ..Self::default() };
        if cursor.take(b"\"hashes\":") {
            cursor.members(|cursor| usual.take_hash(cursor))?;
            cursor.exactly(b",")?;
        }
        if cursor.take(b"\"length\":") {
            usual.length = Some(cursor.number()?);
            cursor.exactly(b",")?;
        }
        // Only the name and the version should be left. The text is canonical and has both, so comparing lengths is
        // enough: an escape or any other field would make the rest longer.
        let digits = version.checked_ilog10().unwrap_or(0) as usize + 1;
        (cursor.0.len() == r#""name":"","version":}"#.len() + name.len() + digits).then_some(usual)
    }

    #[inline]
    fn take_hash(&mut self, cursor: &mut LeafScanner) -> Option<()> {
        if cursor.take(b"\"sha256\":") {
            set(&mut self.sha256, cursor.hex())
        } else if cursor.take(b"\"sha512\":") {
            set(&mut self.sha512, cursor.hex())
        } else {
            None
        }
    }

    fn has_hashes(&self) -> bool {
        self.sha256.is_some() || self.sha512.is_some()
    }

    /// Appends the leaf's canonical JSON, or nothing if the leaf has only a name and a version.
    #[inline]
    pub(super) fn write_detail(&self, out: &mut String) {
        if !self.has_hashes() && self.length.is_none() {
            return;
        }
        out.push('{');
        if self.has_hashes() {
            out.push_str("\"hashes\":{");
            if let Some(hash) = &self.sha256 {
                out.push_str("\"sha256\":\"");
                out.push_str(const_hex::Buffer::<32>::new().format(hash));
                out.push_str(if self.sha512.is_some() { "\"," } else { "\"" });
            }
            if let Some(hash) = &self.sha512 {
                out.push_str("\"sha512\":\"");
                out.push_str(const_hex::Buffer::<64>::new().format(hash));
                out.push('"');
            }
            out.push_str("},");
        }
        if let Some(length) = self.length {
            out.push_str("\"length\":");
            out.push_str(itoa::Buffer::new().format(length));
            out.push(',');
        }
        out.push_str("\"name\":\"");
        out.push_str(self.name);
        out.push_str("\",\"version\":");
        out.push_str(itoa::Buffer::new().format(self.version));
        out.push('}');
    }
}

/// Fills `field` with `value`. Returns None if there is no value or the field was filled before, since a field may
/// stand only once.
#[inline]
fn set<T>(field: &mut Option<T>, value: Option<T>) -> Option<()> {
    field.replace(value?).is_none().then_some(())
}

struct LeafScanner<'a>(&'a [u8]);

impl<'a> LeafScanner<'a> {
    #[inline]
    fn exactly<const N: usize>(&mut self, text: &[u8; N]) -> Option<()> {
        let (start, rest) = self.0.split_first_chunk()?;
        (start == text).then(|| self.0 = rest)
    }

    /// Skips `text` and one optional space after it. Returns whether `text` was there.
    #[inline]
    fn take<const N: usize>(&mut self, text: &[u8; N]) -> bool {
        let is_there = self.exactly(text).is_some();
        if is_there {
            _ = self.exactly(b" ");
        }
        is_there
    }

    /// Reads an object that is not empty, and calls `member` to read each of its members.
    #[inline]
    fn members(&mut self, mut member: impl FnMut(&mut Self) -> Option<()>) -> Option<()> {
        self.exactly(b"{")?;
        loop {
            member(self)?;
            if !self.take(b",") {
                return self.exactly(b"}");
            }
        }
    }

    #[inline]
    fn string(&mut self) -> Option<&'a str> {
        self.exactly(b"\"")?;
        let end = self.0.iter().position(|&byte| byte == b'"' || byte == b'\\' || byte < 0x20)?;
        let text = self.0.split_off(..end)?;
        self.exactly(b"\"")?;
        str::from_utf8(text).ok()
    }

    #[inline]
    fn number(&mut self) -> Option<u64> {
        let digits = self.0.split_off(..self.0.iter().position(|byte| !byte.is_ascii_digit())?)?;
        if !matches!(digits, [b'0'] | [b'1'..=b'9', ..]) {
            return None;
        }
        digits
            .iter()
            .try_fold(0u64, |number, digit| number.checked_mul(10)?.checked_add(u64::from(digit - b'0')))
    }

    #[inline]
    fn hex<const N: usize>(&mut self) -> Option<[u8; N]> {
        self.exactly(b"\"")?;
        let hex = self.0.split_off(..2 * N)?;
        let mut bytes = [0; N];
        self.exactly(b"\"")?;
        const_hex::decode_to_slice(hex, &mut bytes).ok()?;
        // Accepts only lower-case hex. Among hex digits, only the upper-case letters lack the bit 0x20.
        (hex.iter().fold(0x20, |bit, digit| bit & digit) != 0).then_some(bytes)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::{
        merkle::{Block, Leaf, OwnedLeaf},
        tuf::Canonical,
    };

    fn by_the_short_cut(line: &str) -> Option<OwnedLeaf> {
        let mut block = Block::default();
        block.push_usual(&Usual::parse(line.as_bytes())?, &mut String::new());
        block.get(0).map(Leaf::to_owned)
    }

    fn in_general(line: &str) -> Option<OwnedLeaf> {
        OwnedLeaf::parse(Canonical::parse(line.as_bytes(), 128).ok()?.json()).ok()
    }

    fn line(members: Vec<String>, comma: &str) -> String {
        format!("{{{}}}", members.join(comma))
    }

    fn usual_members() -> impl Strategy<Value = Vec<String>> {
        let hashes = r#""hashes": ?\{("sha256": ?"[0-9a-f]{64}"|"sha512":"[0-9a-f]{128}"|"sha512":"[0-9a-f]{128}", ?"sha256":"[0-9a-f]{64}")\}"#;
        let optional = (prop::option::of(hashes), prop::option::of(r#""length": ?(0|[1-9][0-9]{0,5})"#));
        (r#""name": ?"(a|é|\x7f| ){0,3}""#, r#""version": ?(0|7|18446744073709551615)"#, optional)
            .prop_map(|(name, version, (hashes, length))| {
                Vec::from_iter([name, version].into_iter().chain(hashes).chain(length))
            })
            .prop_shuffle()
    }

    proptest! {
        #![proptest_config(ProptestConfig::with_cases(3000))]
        #[test]
        fn a_usual_line_is_recognised(members in usual_members(), comma in ", ?") {
            let line = line(members, &comma);
            prop_assert!(by_the_short_cut(&line).is_some());
            prop_assert_eq!(by_the_short_cut(&line), in_general(&line));
        }

        #[test]
        fn whatever_is_recognised_parses_to_the_same(
            mut members in usual_members(), others in usual_members(), repeats in 0..2usize,
            at: prop::sample::Index, cut in 0..3usize, insert in r#"(0|6|A|x|-|\.|"|\\|,|\{|\}| |\x01){0,2}"#,
        ) {
            members.extend(others.into_iter().take(repeats));
            let mut line = Vec::from_iter(line(members, ",").chars());
            let at = at.index(line.len() + 1);
            line.splice(at..line.len().min(at + cut), insert.chars());
            let line = String::from_iter(line);
            if let Some(leaf) = by_the_short_cut(&line) {
                prop_assert_eq!(Some(leaf), in_general(&line));
            }
        }
    }
}
