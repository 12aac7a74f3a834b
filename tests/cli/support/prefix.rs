//! The prefix tree as the manual specifies it. It shares no code with the auditor.

use std::collections::BTreeMap;

use serde_json::{Value, json};

use super::repository::{digest, sha256};

/// By their paths.
pub type Tiles = BTreeMap<String, String>;

fn bytes(hex: &str) -> Vec<u8> {
    const_hex::decode(hex).unwrap()
}

fn key(leaf: &Value) -> Vec<u8> {
    bytes(&sha256(leaf["name"].as_str().unwrap()))
}

fn bit_of(key: &[u8], bit: usize) -> usize {
    usize::from(key[bit / 8] >> (7 - bit % 8) & 1)
}

pub fn hash(node: &Value) -> String {
    match node {
        Value::String(hash) => hash.clone(),
        Value::Array(items) => {
            let bit = items[0].as_u64().unwrap() as u8;
            let varint = if bit < 128 { vec![bit] } else { vec![bit, 1] };
            sha256([vec![1], varint, bytes(&hash(&items[1])), bytes(&hash(&items[2]))].concat())
        }
        leaf => sha256([vec![0, 32], key(leaf), vec![32], bytes(&digest(leaf))].concat()),
    }
}

pub fn tree(leaves: &[Value]) -> Value {
    fn arrange(leaves: Vec<(Vec<u8>, &Value)>, from: usize) -> Value {
        let differs =
            |&bit: &usize| leaves.iter().any(|(key, _)| bit_of(key, bit) != bit_of(&leaves[0].0, bit));
        let Some(bit) = (from..256).take_while(|_| leaves.len() > 1).find(differs) else {
            return leaves[0].1.clone();
        };
        let (left, right) = leaves.into_iter().partition(|(key, _)| bit_of(key, bit) == 0);
        Value::Array(vec![json!(bit), arrange(left, bit), arrange(right, bit)])
    }
    arrange(leaves.iter().map(|leaf| (key(leaf), leaf)).collect(), 0)
}

pub fn path(hash: &str) -> String {
    format!("tiles/{}/{}.json", &hash[..2], &hash[2..])
}

/// The `merkle_root`, and the tiles as a writer cuts them.
pub fn cut(tree: &Value) -> (String, Tiles) {
    let mut tiles = Tiles::new();
    (format!("mpt:{}", add(tree, &mut tiles)), tiles)
}

fn add(top: &Value, tiles: &mut Tiles) -> String {
    fn size(node: &Value) -> usize {
        if node.is_array() { size(&node[1]) + size(&node[2]) } else { 1 }
    }
    fn part(top: &Value, node: &Value, tiles: &mut Tiles) -> Value {
        let band = |node: &Value| node[0].as_u64().unwrap() / 6;
        match size(node) > 64 && band(node) == band(top) {
            true => json!([node[0], part(top, &node[1], tiles), part(top, &node[2], tiles)]),
            false => json!(add(node, tiles)),
        }
    }
    let tile = if size(top) <= 64 { top.clone() } else { part(top, top, tiles) };
    tiles.insert(path(&hash(&tile)), tile.to_string());
    hash(&tile)
}

/// The leaf of `name` below `node`. `read` is asked for each tile on the way.
pub fn look_up(node: &Value, name: &str, read: &mut dyn FnMut(&str) -> String) -> Option<Value> {
    match node {
        Value::String(root) => {
            let wanted = root.trim_start_matches("mpt:");
            let tile = serde_json::from_str(&read(&path(wanted))).unwrap();
            assert_eq!(hash(&tile), wanted);
            look_up(&tile, name, read)
        }
        Value::Array(items) => look_up(
            &items[1 + bit_of(&bytes(&sha256(name)), items[0].as_u64().unwrap() as usize)],
            name,
            read,
        ),
        leaf => (leaf["name"] == name).then(|| leaf.clone()),
    }
}

/// An inner node with the same hash, whose children are links.
pub fn pruned(node: &Value) -> Value {
    json!([node[0], hash(&node[1]), hash(&node[2])])
}
