//! How two trees differ. The work follows the tiles that they do not share.

use anyhow::{Context, Result};

use super::{Key, Place, Tiles, place::NOT_WHOLE};
use crate::{
    digest::Digest,
    merkle::{Block, Leaf, merge_by},
};

/// Visits every name whose leaf may differ between two whole and right trees.
pub fn compare(
    old: &Place,
    new: &Place,
    tiles: &impl Tiles,
    mut visit: impl FnMut(Option<Leaf>, Option<Leaf>),
) -> Result<()> {
    look_for_each(old, new, tiles, &mut |old, new| visit(Some(old), new))?;
    look_for_each(new, old, tiles, &mut |new, old| {
        if old.is_none() {
            visit(None, Some(new));
        }
    })
}

/// Does the job of [`compare`] where one side is not a prefix tree. Both sides must come in the order of their keys. It
/// visits every name, changed or not.
pub fn compare_in_key_order(
    old: impl Iterator<Item = Result<Block>>,
    new: impl Iterator<Item = Result<Block>>,
    mut visit: impl FnMut(Option<Leaf>, Option<Leaf>),
) -> Result<()> {
    let key_order = |left: &str, right: &str| Key::of(left).cmp(&Key::of(right));
    merge_by(key_order, old, new, |old, new| {
        visit(old, new);
        Ok(())
    })
}

/// Calls `visit` with each leaf of `ours`, and with what a lookup of that leaf's name finds in `theirs`. A leaf is
/// skipped if it lies below a tile that both trees share, or if the lookup in `theirs` has no definite result.
///
/// `ours` must have all its tiles and the right shape. `theirs` may lack tiles and have any shape.
pub fn look_for_each(
    ours: &Place,
    theirs: &Place,
    tiles: &impl Tiles,
    visit: &mut impl FnMut(Leaf, Option<Leaf>),
) -> Result<()> {
    if ours.link().zip(theirs.link()).is_some_and(|(ours, theirs)| ours.hash == theirs.hash) {
        return Ok(());
    }
    let Some(theirs) = theirs.open(tiles)? else { return Ok(()) };
    let ours = ours.open(tiles)?.context(NOT_WHOLE)?;
    // If their node branches at an earlier bit than ours, all of our keys agree at that bit. Their lookups then all
    // take the same turn, and any one key shows which.
    if theirs.bit() < ours.bit()
        && let Some((_, child)) = theirs.step(&ours.any_key(&Key(Digest([0; 32])), tiles)?)
    {
        return look_for_each(&ours, &child, tiles, visit);
    }
    let Some((bit, left, right)) = ours.branches() else {
        let leaf = ours.leaf().context(NOT_WHOLE)?;
        visit(leaf, theirs.leaf().filter(|found| found.name == leaf.name));
        return Ok(());
    };
    let (their_left, their_right) = match theirs.branches() {
        Some((their_bit, left, right)) if their_bit == bit => (left, right),
        _ => (theirs.clone(), theirs),
    };
    look_for_each(&left, &their_left, tiles, visit)?;
    look_for_each(&right, &their_right, tiles, visit)
}
