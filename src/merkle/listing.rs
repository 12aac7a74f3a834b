//! Listings and deltas: one leaf per line, cut into blocks as the bytes arrive.

use bytes::Bytes;

use super::{BLOCK_LEAVES, Block, Leaf, OwnedLeaf};
use crate::{
    digest::Digest,
    fault::{Checked, Fault, malformed},
    limits::Limits,
    tuf::{Canonical, Json},
};

/// The text of up to a block of leaves, not yet parsed, so that another thread can do that.
pub struct Lines {
    text: Vec<u8>,
    /// Where each line that is not blank ends in `text`, and its number in the file.
    ends: Vec<(usize, u64)>,
    max_depth: usize,
}

impl Lines {
    pub fn size(&self) -> usize {
        self.text.len()
    }

    pub fn parse(&self) -> Checked<Block> {
        let (mut block, mut start) = (Block::roomy(), 0);
        for &(end, number) in &self.ends {
            let line = &self.text[start..end];
            match bare_leaf(line) {
                Some(leaf) => block.push(leaf),
                None => {
                    let leaf = any_leaf(line, self.max_depth)
                        .map_err(|problem| problem.at(format!("line {number}")))?;
                    block.push(leaf.view());
                }
            }
            start = end;
        }
        Ok(block)
    }
}

fn any_leaf(line: &[u8], max_depth: usize) -> Checked<OwnedLeaf> {
    OwnedLeaf::parse(Canonical::parse(line, max_depth)?.json())
}

/// A short cut for the commonest line. Whatever it does not recognise goes to [`any_leaf`].
fn bare_leaf(line: &[u8]) -> Option<Leaf<'_>> {
    fn after<'a, const N: usize>(text: &'a [u8], token: &[u8; N]) -> Option<&'a [u8]> {
        text.strip_prefix(token).map(|rest| rest.strip_prefix(b" ").unwrap_or(rest))
    }
    let rest = after(line, b"{\"name\":")?.strip_prefix(b"\"")?;
    let (name, rest) =
        rest.split_at(rest.iter().position(|&byte| byte == b'"' || byte == b'\\' || byte < 0x20)?);
    let rest = after(after(rest, b"\",")?, b"\"version\":")?;
    let digits = rest.strip_suffix(b"\r").unwrap_or(rest).strip_suffix(b"}")?;
    if !matches!(digits, [b'1'..=b'9', ..]) {
        return None;
    }
    let version = digits.iter().try_fold(0u64, |number, &digit| {
        number.checked_mul(10)?.checked_add(u64::from(char::from(digit).to_digit(10)?))
    })?;
    Some(Leaf { name: str::from_utf8(name).ok()?, version, detail: "" })
}

pub struct Listing<C> {
    chunks: C,
    chunk: Bytes,
    limits: Limits,
    lines_read: u64,
}

impl<C: Iterator<Item = Result<Bytes, Fault>>> Listing<C> {
    pub fn new(chunks: C, limits: &Limits) -> Self {
        Self { chunks, chunk: Bytes::new(), limits: *limits, lines_read: 0 }
    }

    /// Reads a delta's first line, which names the root that it applies to.
    pub fn delta_base(&mut self) -> Result<Digest, Fault> {
        let header = self.take_lines(1)?.ok_or_else(|| malformed("the delta is empty"))?;
        Ok(Canonical::parse(&header.text, header.max_depth)?
            .json()
            .object()?
            .required("from", Json::digest)?)
    }

    pub fn blocks(self) -> impl Iterator<Item = Result<Block, Fault>> {
        self.map(|lines| Ok(lines?.parse()?))
    }

    fn take_lines(&mut self, count: usize) -> Result<Option<Lines>, Fault> {
        let mut lines = Lines {
            text: Vec::with_capacity(count * 48),
            ends: Vec::with_capacity(count),
            max_depth: self.limits.json_depth,
        };
        let mut start = 0;
        while lines.ends.len() < count {
            let ended_by_newline = self.append_line(&mut lines.text, start)?;
            self.lines_read += 1;
            if lines.text[start..].iter().all(|byte| matches!(byte, b' ' | b'\r' | b'\t')) {
                lines.text.truncate(start);
            } else {
                start = lines.text.len();
                lines.ends.push((start, self.lines_read));
            }
            if !ended_by_newline {
                break;
            }
        }
        Ok((!lines.ends.is_empty()).then_some(lines))
    }

    fn append_line(&mut self, text: &mut Vec<u8>, start: usize) -> Result<bool, Fault> {
        loop {
            let newline = memchr::memchr(b'\n', &self.chunk);
            let part = &self.chunk[..newline.unwrap_or(self.chunk.len())];
            if let Err(problem) = self.limits.leaf.check((text.len() - start + part.len()) as u64, "bytes") {
                return Err(problem.at(format!("line {}", self.lines_read + 1)).into());
            }
            text.extend_from_slice(part);
            if let Some(newline) = newline {
                bytes::Buf::advance(&mut self.chunk, newline + 1);
                return Ok(true);
            }
            self.chunk.clear();
            match self.chunks.next().transpose()? {
                Some(chunk) => self.chunk = chunk,
                None => return Ok(false),
            }
        }
    }
}

impl<C: Iterator<Item = Result<Bytes, Fault>>> Iterator for Listing<C> {
    type Item = Result<Lines, Fault>;

    fn next(&mut self) -> Option<Self::Item> {
        self.take_lines(BLOCK_LEAVES).transpose()
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn names(text: &str, chunk_size: usize) -> Result<Vec<String>, String> {
        let chunks = text.as_bytes().chunks(chunk_size).map(|chunk| Ok(Bytes::copy_from_slice(chunk)));
        let blocks: Result<Vec<_>, _> = Listing::new(chunks, &Limits::DEFAULT).blocks().collect();
        Ok(blocks
            .map_err(|e| e.to_string())?
            .iter()
            .flat_map(Block::leaves)
            .map(|leaf| leaf.name.to_owned())
            .collect())
    }

    #[test]
    fn line_endings_blank_lines_and_chunk_borders_do_not_matter() {
        let text = "\r\n{\"name\":\"é\",\"version\":1}\r\n\n \n{ \"version\": 2, \"name\": \"b\" }";
        for chunk_size in 1..text.len() {
            assert_eq!(names(text, chunk_size).unwrap(), ["é", "b"]);
        }
    }

    #[test]
    fn errors_give_the_line() {
        assert!(names("\n\n{\"name\":\"a\"}", 9).unwrap_err().starts_with("line 3"));
        assert!(
            names(&format!("\n{}", "x".repeat(70_000)), 999).unwrap_err().contains("line 2: more than 65536")
        );
    }

    proptest! {
        #![proptest_config(ProptestConfig::with_cases(5000))]
        #[test]
        fn the_short_cut_agrees_with_the_general_parser(
            line in r#"\{"name": ?"(a|é|\\n|\\"|\\|"|\x01|\x7f| ){0,3}", ?"version": ?(0|-1|01|7|1\.0|1844674407370955161[56]|7,"x":1)\}[\r}]?"#
        ) {
            let general = any_leaf(line.as_bytes(), 128);
            match bare_leaf(line.as_bytes()) {
                Some(leaf) => prop_assert_eq!(Ok(leaf.to_owned()), general),
                None => prop_assert!(general.is_err() || line.contains(['\\', 'x']) || general.unwrap().version == 0),
            }
        }
    }
}
