//! Listings and deltas: one leaf per line, cut into blocks as the bytes arrive.

use bytes::Bytes;

use super::{BLOCK_LEAVES, Block, OwnedLeaf, usual::Usual};
use crate::{
    digest::Digest,
    fault::{Cause, Checked, Fault, malformed},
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
        let mut block = Block::with_room(self.text.len());
        let mut start = 0;
        let mut scratch = String::new();
        // The short cut does not check nesting. A leaf with hashes is two levels deep, so the limit must allow that
        // much.
        let may_take_the_short_cut = self.max_depth >= 2;
        for &(end, number) in &self.ends {
            let line = &self.text[start..end];
            match Usual::parse(line.strip_suffix(b"\r").unwrap_or(line)) {
                Some(leaf) if may_take_the_short_cut => block.push_usual(&leaf, &mut scratch),
                _ => {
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
    const ONE_PER_LINE: &str = "each line must be one leaf, as a JSON object";
    let parsed = Canonical::parse(line, max_depth);
    match (line.trim_ascii_start().first(), parsed) {
        (_, Err(problem)) if problem.cause != Cause::Malformed => Err(problem),
        (Some(b'{'), Ok(leaf)) => OwnedLeaf::parse(leaf.json()),
        (Some(b'{' | b'<'), Err(problem)) => Err(problem.with_advice(ONE_PER_LINE)),
        (Some(b'['), _) => Err(malformed(format!("a JSON array; {ONE_PER_LINE}, which jq -c '.[]' gives"))),
        _ => Err(malformed(format!(
            "not a leaf; {ONE_PER_LINE}, without a header or quoting (psql needs -At)"
        ))),
    }
}

pub struct Listing<C> {
    chunks: C,
    chunk: Bytes,
    limits: Limits,
    lines_read: u64,
    /// The size of the last block's text. The next will be about as long, so this much memory is reserved for it.
    last_size: usize,
}

impl<C: Iterator<Item = Result<Bytes, Fault>>> Listing<C> {
    pub fn new(chunks: C, limits: &Limits) -> Self {
        Self { chunks, chunk: Bytes::new(), limits: *limits, lines_read: 0, last_size: 0 }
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
            text: Vec::with_capacity(self.last_size + self.last_size / 8),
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
        self.last_size = lines.text.len();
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
}
