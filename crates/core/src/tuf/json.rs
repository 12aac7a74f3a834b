//! Reads values straight from canonical JSON text.

use std::{borrow::Cow, fmt::Write};

use crate::{
    digest::Digest,
    fault::{Checked, Quoted, malformed},
};

/// One value in canonical form.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Json<'a>(&'a str);

impl<'a> Json<'a> {
    pub(super) fn from_canonical(text: &'a str) -> Self {
        Self(text)
    }

    pub fn as_str(self) -> &'a str {
        self.0
    }

    pub fn to_standard(self) -> String {
        escape_controls(self.0)
    }

    fn between(self, open: char, close: char, what: &str) -> Checked<&'a str> {
        let inner = self.0.strip_prefix(open).and_then(|rest| rest.strip_suffix(close));
        inner.ok_or_else(|| malformed(format!("expected {what}")))
    }

    pub fn string(self) -> Checked<Cow<'a, str>> {
        self.between('"', '"', "a string").map(unescaped)
    }

    pub fn owned_string(self) -> Checked<String> {
        self.string().map(Cow::into_owned)
    }

    pub fn strings(self) -> Checked<Vec<String>> {
        self.items()?.map(Self::owned_string).collect()
    }

    pub fn unsigned(self) -> Checked<u64> {
        self.0.parse().map_err(|_| malformed("expected an integer from 0 to 2^64 - 1"))
    }

    pub fn positive(self) -> Checked<u64> {
        self.unsigned()
            .ok()
            .filter(|&number| number > 0)
            .ok_or_else(|| malformed("expected an integer from 1 to 2^64 - 1"))
    }

    pub fn boolean(self) -> Checked<bool> {
        self.0.parse().map_err(|_| malformed("expected true or false"))
    }

    pub fn digest(self) -> Checked<Digest> {
        self.string()?.parse().map_err(malformed)
    }

    pub fn items(self) -> Checked<impl Iterator<Item = Self> + use<'a>> {
        let mut rest = self.between('[', ']', "a list")?;
        Ok(std::iter::from_fn(move || take_value(&mut rest)))
    }

    /// The members of an object, in ascending order of key.
    pub fn members(self) -> Checked<impl Iterator<Item = (Cow<'a, str>, Self)> + use<'a>> {
        let mut rest = self.between('{', '}', "an object")?;
        Ok(std::iter::from_fn(move || Some((take_value(&mut rest)?.string().ok()?, take_value(&mut rest)?))))
    }

    pub fn object(self) -> Checked<Object<'a>> {
        Ok(Object(self.members()?.collect()))
    }
}

/// An object with a handful of known fields.
pub struct Object<'a>(Vec<(Cow<'a, str>, Json<'a>)>);

impl<'a> Object<'a> {
    /// The object's members, in ascending order of key.
    pub fn as_slice(&self) -> &[(Cow<'a, str>, Json<'a>)] {
        &self.0
    }

    pub fn get(&self, name: &str) -> Option<Json<'a>> {
        self.0.iter().find(|(key, _)| key == name).map(|&(_, value)| value)
    }

    pub fn optional<T>(&self, name: &str, read: impl FnOnce(Json<'a>) -> Checked<T>) -> Checked<Option<T>> {
        self.get(name).map(|value| read(value).map_err(|problem| problem.at(name))).transpose()
    }

    pub fn required<T>(&self, name: &str, read: impl FnOnce(Json<'a>) -> Checked<T>) -> Checked<T> {
        self.optional(name, read)?.ok_or_else(|| malformed(format!("the field \"{name}\" is missing")))
    }

    /// Fails if a field differs from one of `names` only in case. Go's JSON reader ignores the case of field names, so
    /// a second spelling could show clients in Go another value than the one that was audited.
    pub fn refuse_other_spellings(&self, names: &[&str]) -> Checked<()> {
        let fold = |character: char| match character {
            'ſ' => 's',
            '\u{212a}' => 'k',
            other => other.to_ascii_lowercase(),
        };
        let mimics =
            |key: &str| names.iter().any(|&name| key != name && key.chars().map(fold).eq(name.chars()));
        match self.0.iter().find(|(key, _)| mimics(key)) {
            Some((key, _)) => {
                Err(malformed(format!("the field {} differs from a TUF field only in case", Quoted(key))))
            }
            None => Ok(()),
        }
    }
}

/// Turns canonical JSON into standard JSON. Canonical text keeps control characters raw, which other parsers refuse.
pub fn escape_controls(canonical: &str) -> String {
    let mut out = String::with_capacity(canonical.len());
    for character in canonical.chars() {
        match character {
            '\n' => out.push_str("\\n"),
            '\0'..' ' => _ = write!(out, "\\u{:04x}", u32::from(character)),
            _ => out.push(character),
        }
    }
    out
}

/// The text that the inside of a canonical string stands for.
#[inline]
pub(super) fn unescaped(inner: &str) -> Cow<'_, str> {
    if !inner.bytes().fold(false, |found, byte| found | (byte == b'\\')) {
        return Cow::Borrowed(inner);
    }
    let mut characters = inner.chars();
    std::iter::from_fn(|| {
        characters.next().and_then(|next| if next == '\\' { characters.next() } else { Some(next) })
    })
    .collect()
}

/// The position of the first quote or backslash. The first eight bytes are searched one by one, because most strings
/// are short names, for which a vector search costs more than it saves.
#[inline]
pub(super) fn quote_or_backslash(text: &[u8]) -> Option<usize> {
    let near = text.iter().take(8).position(|&byte| byte == b'"' || byte == b'\\');
    near.or_else(|| Some(8 + memchr::memchr2(b'"', b'\\', text.get(8..)?)?))
}

/// Cuts the first value, and the `,` or `:` after it, off `rest`.
pub(super) fn take_value<'a>(rest: &mut &'a str) -> Option<Json<'a>> {
    let bytes = rest.as_bytes();
    let mut end = 0;
    let mut depth = 0usize;
    while let Some(byte) = bytes.get(end) {
        match byte {
            b',' | b':' if depth == 0 => break,
            b'{' | b'[' => depth += 1,
            b'}' | b']' if depth == 0 => break,
            b'}' | b']' => depth -= 1,
            b'"' => loop {
                end += 1 + quote_or_backslash(bytes.get(end + 1..)?)?;
                if bytes[end] == b'"' {
                    break;
                }
                end += 1;
            },
            _ => {}
        }
        end += 1;
    }
    let value = rest.get(..end).filter(|value| !value.is_empty())?;
    *rest = rest.get(end + 1..).unwrap_or("");
    Some(Json(value))
}
