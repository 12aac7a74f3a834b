//! A leaf: a snapshot entry plus its name.

use std::cmp::Ordering;

use super::Usual;
use crate::{
    digest::Digest,
    fault::{Checked, Quoted, malformed},
    limits::{DEEPEST_JSON, Limits},
    tuf::{Canonical, Content, Json, MetaFile, Object, push_string},
};

/// The most bytes that one byte can take once it is escaped in JSON, as in `\u0001`.
const LONGEST_ESCAPE: u64 = 6;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Leaf<'a> {
    pub name: &'a str,
    pub version: u64,
    /// The whole canonical leaf if it has further fields. Empty if name and version say it all.
    pub detail: &'a str,
}

impl<'a> Leaf<'a> {
    #[inline]
    pub(super) fn to_usual(self) -> Option<Usual<'a>> {
        Usual::from_detail(self.name, self.version, self.detail)
    }

    #[inline]
    pub fn write_canonical(self, out: &mut String) {
        if !self.detail.is_empty() {
            return out.push_str(self.detail);
        }
        out.push_str("{\"name\":");
        push_string(out, self.name);
        out.push_str(",\"version\":");
        out.push_str(itoa::Buffer::new().format(self.version));
        out.push('}');
    }

    fn canonical(self) -> String {
        let mut canonical = String::with_capacity(self.name.len() + self.detail.len() + 48);
        self.write_canonical(&mut canonical);
        canonical
    }

    pub fn hash(self) -> Digest {
        Digest::of(self.canonical())
    }

    pub fn to_json(self) -> String {
        crate::tuf::escape_controls(&self.canonical())
    }

    #[inline]
    pub fn write_json(self, out: &mut String) {
        let start = out.len();
        self.write_canonical(out);
        // Looks for a control character. Unlike `any`, a fold has no early exit, so the compiler can vectorise it.
        if out.as_bytes()[start..].iter().fold(false, |found, &byte| found | (byte < b' ')) {
            out.replace_range(start.., &self.to_json());
        }
    }

    pub fn meta(self) -> Checked<MetaFile> {
        if self.detail.is_empty() {
            return Ok(MetaFile { version: self.version, content: Content::default() });
        }
        MetaFile::parse(Canonical::parse(self.to_json().as_bytes(), DEEPEST_JSON)?.json())
    }

    /// Checks that clients and auditors could use this leaf once it is published: it must be within the size limit, and
    /// its length and hashes must parse.
    pub fn check(self, limits: &Limits) -> Checked<()> {
        if self.to_usual().is_some() && self.detail.len() as u64 * LONGEST_ESCAPE <= limits.leaf.most {
            return Ok(());
        }
        let checked = limits.leaf.check(self.to_json().len() as u64, "bytes").and_then(|()| self.meta());
        checked.map(drop).map_err(|problem| problem.at(format!("role {}", Quoted(self.name))))
    }

    pub fn to_owned(self) -> OwnedLeaf {
        OwnedLeaf { name: self.name.to_owned(), version: self.version, detail: self.detail.to_owned() }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct OwnedLeaf {
    pub name: String,
    pub version: u64,
    detail: String,
}

impl OwnedLeaf {
    pub fn new(name: &str, version: u64) -> Self {
        Self { name: name.to_owned(), version, detail: String::new() }
    }

    /// Reads `{"name": "a", "version": 3}`, or the TAP's `{"a.json": {"version": 3}}`.
    pub fn parse(leaf: Json) -> Checked<Self> {
        let fields = leaf.object()?;
        if let (None, [(file, entry)]) = (fields.get("name"), fields.as_slice())
            && entry.as_str().starts_with('{')
            && file != "hashes"
        {
            return Self::from_entry(file, *entry);
        }
        let plain = Self::from_fields(&fields.required("name", Json::string)?, &fields)?;
        let has_detail = fields.as_slice().len() > 2;
        Ok(Self { detail: if has_detail { leaf.as_str().to_owned() } else { String::new() }, ..plain })
    }

    fn from_fields(name: &str, fields: &Object) -> Checked<Self> {
        fields.refuse_other_spellings(&["name", "version"])?;
        Ok(Self::new(name, fields.required("version", Json::unsigned)?))
    }

    pub fn from_entry(file: &str, entry: Json) -> Checked<Self> {
        let name =
            file.strip_suffix(".json").ok_or_else(|| malformed("a role's file name must end in .json"));
        name.and_then(|name| Self::with_name(name, entry)).map_err(|problem| problem.at(Quoted(file)))
    }

    fn with_name(name: &str, entry: Json) -> Checked<Self> {
        // Most snapshot entries have only a version. Canonical JSON has just one way to write that, so it needs no
        // parser.
        if let Some(version) =
            entry.as_str().strip_prefix("{\"version\":").and_then(|rest| rest.strip_suffix('}')?.parse().ok())
        {
            return Ok(Self::new(name, version));
        }
        let fields = entry.object()?;
        let mut leaf = Self::from_fields(name, &fields)?;
        let others = fields.as_slice().iter().filter(|(key, _)| key != "name");
        let mut members: Vec<_> = others.map(|(key, value)| (&**key, value.as_str())).collect();
        if members.len() == 1 {
            return Ok(leaf);
        }
        let mut quoted_name = String::new();
        push_string(&mut quoted_name, name);
        members.insert(members.partition_point(|&(key, _)| key < "name"), ("name", &quoted_name));
        leaf.detail.reserve(entry.as_str().len() + quoted_name.len() + "\"name\":,".len());
        for (index, (key, value)) in members.into_iter().enumerate() {
            leaf.detail.push(if index == 0 { '{' } else { ',' });
            push_string(&mut leaf.detail, key);
            leaf.detail.push(':');
            leaf.detail.push_str(value);
        }
        leaf.detail.push('}');
        Ok(leaf)
    }

    pub fn view(&self) -> Leaf<'_> {
        Leaf { name: &self.name, version: self.version, detail: &self.detail }
    }
}

/// Tree order: by the bytes of `name + ".json"`.
#[inline]
pub fn name_order(left: &str, right: &str) -> Ordering {
    let left = left.as_bytes();
    let right = right.as_bytes();
    let shared = left.len().min(right.len());
    left[..shared].cmp(&right[..shared]).then_with(|| {
        if left.len() == right.len() {
            return Ordering::Equal;
        }
        left[shared..].iter().chain(b".json").cmp(right[shared..].iter().chain(b".json"))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn leaf(text: &str) -> OwnedLeaf {
        OwnedLeaf::parse(Canonical::parse(text.as_bytes(), 128).unwrap().json()).unwrap()
    }

    #[test]
    fn order_includes_the_ending() {
        let mut names = ["a", "a.json", "a.b", "a-b", "a0"];
        names.sort_by(|a, b| name_order(a, b));
        assert_eq!(names, ["a-b", "a.b", "a", "a.json", "a0"]);
    }

    #[test]
    fn both_spellings_keep_unknown_fields_and_hash_alike() {
        let flat = leaf(r#"{"x": "\n", "version": 3, "name": "a", "length": 7}"#);
        assert_eq!(flat, leaf(r#"{"a.json": {"version": 3, "length": 7, "x": "\n"}}"#));
        assert_eq!(
            flat.view().hash(),
            Digest::of("{\"length\":7,\"name\":\"a\",\"version\":3,\"x\":\"\n\"}")
        );
        assert_eq!(flat.view().meta().unwrap().content.length, Some(7));
    }

    #[test]
    fn an_entry_cannot_rename_itself() {
        assert_eq!(leaf(r#"{"a.json": {"version": 3, "name": "b"}}"#), OwnedLeaf::new("a", 3));
    }
}
