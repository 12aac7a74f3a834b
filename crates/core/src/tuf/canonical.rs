//! JSON text to TUF's canonical form (OLPC), in one pass and without building a tree.
//!
//! Metadata is read from the canonical form alone, so what was verified is what is used.

use serde::Serialize;

use super::json::{Json, quote_or_backslash, take_value, unescaped};
use crate::{
    digest::Digest,
    fault::{Cause, Checked, Quoted, Unverifiable, malformed},
    limits::DEEPEST_JSON,
};

#[derive(Clone, Debug, PartialEq)]
pub struct Canonical(String);

impl Canonical {
    pub fn parse(input: &[u8], max_depth: usize) -> Checked<Self> {
        let text = str::from_utf8(input)
            .map_err(|error| malformed(format!("not UTF-8 at byte {}", error.valid_up_to())))?;
        let mut parser = CanonicalParser {
            text,
            at: 0,
            out: String::with_capacity(text.len()),
            members: Vec::new(),
            max_depth,
        };
        match parser.peek() {
            None => return Err(malformed("empty, where JSON was expected")),
            Some(b'<') => return Err(malformed("HTML or XML, where JSON was expected; check the URL")),
            Some(_) => parser.value(0)?,
        }
        match parser.peek() {
            None => Ok(Self(parser.out)),
            Some(_) => Err(parser.error("text after the end of the JSON value")),
        }
    }

    pub fn of(value: &impl Serialize) -> Checked<Self> {
        let text = serde_json::to_vec(value).map_err(|error| malformed(error.to_string()))?;
        Self::parse(&text, DEEPEST_JSON)
    }

    pub fn json(&self) -> Json<'_> {
        Json::from_canonical(&self.0)
    }

    /// The value that begins at this byte.
    pub(crate) fn value_at(&self, offset: usize) -> Option<Json<'_>> {
        take_value(&mut self.0.get(offset..)?)
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }

    pub fn digest(&self) -> Digest {
        Digest::of(&self.0)
    }
}

/// Appends `text` as a canonical string.
#[inline]
pub fn push_string(out: &mut String, text: &str) {
    out.push('"');
    if text.bytes().any(|byte| byte == b'"' || byte == b'\\') {
        text.chars().for_each(|character| push_character(out, character));
    } else {
        out.push_str(text);
    }
    out.push('"');
}

fn push_character(out: &mut String, character: char) {
    if matches!(character, '"' | '\\') {
        out.push('\\');
    }
    out.push(character);
}

/// Where one `"key":value` stands in the output.
struct MemberSpan {
    start: usize,
    key_end: usize,
    end: usize,
}

struct CanonicalParser<'a> {
    text: &'a str,
    at: usize,
    out: String,
    /// The members of every object that is still open.
    members: Vec<MemberSpan>,
    max_depth: usize,
}

impl CanonicalParser<'_> {
    #[cold]
    fn error(&self, what: &str) -> Unverifiable {
        if self.at >= self.text.len() {
            return malformed("the JSON ends early; the file is cut short");
        }
        let before = &self.text.as_bytes()[..self.at];
        let line = memchr::memchr_iter(b'\n', before).count() + 1;
        let column = self.at - memchr::memrchr(b'\n', before).map_or(0, |newline| newline + 1) + 1;
        malformed(format!("{what} at line {line}, column {column}"))
    }

    fn rest(&self) -> &[u8] {
        &self.text.as_bytes()[self.at..]
    }

    /// Skips white space and shows the next byte.
    #[inline]
    fn peek(&mut self) -> Option<u8> {
        self.at += self.rest().iter().take_while(|byte| matches!(byte, b' ' | b'\n' | b'\r' | b'\t')).count();
        self.rest().first().copied()
    }

    #[inline]
    fn copy(&mut self, length: usize) {
        self.out.push_str(&self.text[self.at..self.at + length]);
        self.at += length;
    }

    #[inline]
    fn take(&mut self, byte: u8) -> bool {
        let found = self.peek() == Some(byte);
        if found {
            self.out.push(char::from(byte));
            self.at += 1;
        }
        found
    }

    #[inline]
    fn expect(&mut self, byte: u8) -> Checked<()> {
        if self.take(byte) { Ok(()) } else { Err(self.error(&format!("expected `{}`", char::from(byte)))) }
    }

    fn value(&mut self, depth: usize) -> Checked<()> {
        match self.peek() {
            Some(b'{' | b'[') if depth >= self.max_depth => Err(Cause::TooLarge.because(format!(
                "JSON nested more than {} deep; raise max_json_depth if the repository needs that",
                self.max_depth
            ))),
            Some(b'{') => self.object(depth + 1),
            Some(b'[') => self.array(depth + 1),
            Some(b'"') => self.string(),
            Some(b'-' | b'0'..=b'9') => self.integer(),
            _ => {
                let word = ["true", "false", "null"]
                    .into_iter()
                    .find(|word| self.rest().starts_with(word.as_bytes()));
                word.map(|word| self.copy(word.len())).ok_or_else(|| self.error("expected a JSON value"))
            }
        }
    }

    fn integer(&mut self) -> Checked<()> {
        let sign = usize::from(self.rest().starts_with(b"-"));
        let digits = self.rest()[sign..].iter().take_while(|byte| byte.is_ascii_digit()).count();
        if matches!(self.rest().get(sign + digits), Some(b'.' | b'e' | b'E')) {
            return Err(
                self.error("canonical JSON has only integers, but there is a fraction or an exponent")
            );
        }
        match &self.rest()[..sign + digits] {
            b"-0" => {
                self.at += 1;
                self.copy(1);
            }
            b"-" | [b'0', _, ..] | [b'-', b'0', ..] => return Err(self.error("invalid number")),
            _ => self.copy(sign + digits),
        }
        Ok(())
    }

    fn string(&mut self) -> Checked<()> {
        self.expect(b'"')?;
        loop {
            let plain = &self.rest()[..quote_or_backslash(self.rest()).unwrap_or(self.rest().len())];
            // Looks for a control character. Unlike `any`, a fold has no early exit, so the compiler can vectorise it.
            if plain.iter().fold(false, |found, &byte| found | (byte < 0x20)) {
                return Err(self.error("a raw control character or line break in the string"));
            }
            self.copy(plain.len());
            if !self.rest().starts_with(b"\\") {
                return self.expect(b'"');
            }
            let (character, length) = escape(self.rest()).ok_or_else(|| self.error("invalid escape"))?;
            push_character(&mut self.out, character);
            self.at += length;
        }
    }

    fn array(&mut self, depth: usize) -> Checked<()> {
        self.expect(b'[')?;
        if self.take(b']') {
            return Ok(());
        }
        loop {
            self.value(depth)?;
            if !self.take(b',') {
                return self.expect(b']');
            }
        }
    }

    fn object(&mut self, depth: usize) -> Checked<()> {
        self.expect(b'{')?;
        if self.take(b'}') {
            return Ok(());
        }
        let first = self.members.len();
        loop {
            let start = self.out.len();
            self.string()?;
            let key_end = self.out.len();
            self.expect(b':')?;
            self.value(depth)?;
            self.members.push(MemberSpan { start, key_end, end: self.out.len() });
            if !self.take(b',') {
                break;
            }
        }
        self.sort_members(first)?;
        self.members.truncate(first);
        self.expect(b'}')
    }

    fn sort_members(&mut self, first: usize) -> Checked<()> {
        let members = &mut self.members[first..];
        let key = |member: &MemberSpan| unescaped(&self.out[member.start + 1..member.key_end - 1]);
        if members.is_sorted_by(|left, right| key(left) < key(right)) {
            return Ok(());
        }
        let start = members[0].start;
        members.sort_unstable_by(|left, right| key(left).cmp(&key(right)));
        if let Some(pair) = members.windows(2).find(|pair| key(&pair[0]) == key(&pair[1])) {
            return Err(malformed(format!("the key {} appears twice in one object", Quoted(&key(&pair[0])))));
        }
        let unsorted = self.out.split_off(start);
        for member in members {
            self.out.push_str(&unsorted[member.start - start..member.end - start]);
            self.out.push(',');
        }
        self.out.pop();
        Ok(())
    }
}

/// The character that the escape at the start of `text` stands for, and the escape's length.
fn escape(text: &[u8]) -> Option<(char, usize)> {
    let unit = |at: usize| {
        let digits = text.get(at..at + 6)?.strip_prefix(b"\\u")?;
        digits
            .iter()
            .try_fold(0, |unit: u16, &digit| Some(unit << 4 | char::from(digit).to_digit(16)? as u16))
    };
    let character = match *text.get(1)? {
        byte @ (b'"' | b'\\' | b'/') => char::from(byte),
        b'b' => '\x08',
        b'f' => '\x0c',
        b'n' => '\n',
        b'r' => '\r',
        b't' => '\t',
        _ => {
            let character = char::decode_utf16([unit(0)?].into_iter().chain(unit(6))).next()?.ok()?;
            return Some((character, 6 * character.len_utf16()));
        }
    };
    Some((character, 2))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use serde_json::Value;

    use super::*;

    fn canonical(text: &str) -> Checked<String> {
        Canonical::parse(text.as_bytes(), 128).map(|canonical| canonical.0)
    }

    #[test]
    fn only_quote_and_backslash_are_escaped() {
        let text = r#"{ "b": "x\n\u00e9\ud83c\udf7a\/\"\\", "a": [-0, 18446744073709551616, null] }"#;
        assert_eq!(
            canonical(text).unwrap(),
            "{\"a\":[0,18446744073709551616,null],\"b\":\"x\né🍺/\\\"\\\\\"}"
        );
    }

    #[test]
    fn keys_sort_by_code_point_not_by_escape_or_utf16() {
        let text = r##"{"🍺":1,"\uff61":2,"#":3,"\"":4}"##;
        assert_eq!(canonical(text).unwrap(), "{\"\\\"\":4,\"#\":3,\"\u{ff61}\":2,\"🍺\":1}");
    }

    #[test]
    fn ambiguous_or_broken_text_is_malformed() {
        let cases = [
            r#"{"a":1,"\u0061":2}"#,
            "1.0",
            "1e3",
            "01",
            "-",
            "-01",
            r#""\ud800""#,
            r#""\u+123""#,
            "\"a\nb\"",
            "[1,]",
            r#"{"a":1,}"#,
            "{} {}",
            "",
            "<html>",
            r#"{"a"#,
            "tru",
            "\"\\",
        ];
        for text in cases {
            assert_eq!(canonical(text).unwrap_err().cause, Cause::Malformed, "{text}");
        }
    }

    #[test]
    fn nesting_is_limited() {
        let nested = |depth| canonical(&("[".repeat(depth) + &"]".repeat(depth)));
        assert!(nested(128).is_ok());
        assert_eq!(nested(129).unwrap_err().cause, Cause::TooLarge);
    }

    fn values() -> impl Strategy<Value = Value> {
        let text = || "[a-c\"\\\\\n\u{1}é🍺,:\\]}]{0,4}";
        let scalar =
            prop_oneof![any::<i64>().prop_map(Value::from), text().prop_map(Value::from), Just(Value::Null)];
        scalar.prop_recursive(4, 40, 6, move |inner| {
            prop_oneof![
                prop::collection::vec(inner.clone(), 0..5).prop_map(Value::from),
                prop::collection::vec((text(), inner), 0..5).prop_map(Value::from_iter),
            ]
        })
    }

    fn rebuild(json: Json) -> Value {
        match (json.items(), json.members()) {
            (Ok(items), _) => items.map(rebuild).collect(),
            (_, Ok(members)) => members.map(|(key, value)| (key, rebuild(value))).collect(),
            _ => json.string().map_or_else(|_| serde_json::from_str(json.as_str()).unwrap(), Value::from),
        }
    }

    proptest! {
        #[test]
        fn agrees_with_serde_json(value in values()) {
            let parsed = Canonical::parse(format!("{value:#}").as_bytes(), 128).unwrap();
            prop_assert_eq!(&rebuild(parsed.json()), &value);
            prop_assert_eq!(serde_json::from_str::<Value>(&parsed.json().to_standard()).unwrap(), value);
        }
    }
}
