//! A record's value: the generation that wrote it, then JSON.

use anyhow::Result;
use serde::{Serialize, de::DeserializeOwned};

pub(super) fn encode(generation: u64, value: &impl Serialize) -> Result<Vec<u8>> {
    let mut bytes = generation.to_be_bytes().to_vec();
    serde_json::to_writer(&mut bytes, value)?;
    Ok(bytes)
}

/// Decodes a record's value. None if a generation after `published` wrote it. The error says how the record is damaged.
pub(super) fn decode<T: DeserializeOwned>(bytes: &[u8], published: u64) -> Result<Option<T>, &'static str> {
    let (generation, json) = bytes.split_first_chunk().ok_or("a record is cut short")?;
    if u64::from_be_bytes(*generation) > published {
        return Ok(None);
    }
    serde_json::from_slice(json).map(Some).map_err(|_| "a record is unreadable")
}
