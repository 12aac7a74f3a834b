//! Compares two snapshots that have one version. The judge and `evidence verify` both ask here.

use super::{Comparison, Policy, Violation};
use crate::{fault::Checked, merkle::OwnedLeaf, tuf::Snapshot};

/// The first role that is lower in `second` than in `first`, or gone. An unreadable entry does not end the comparison:
/// clients skip the entries that they do not need, so it must not hide a fall in the rest.
pub fn fall_between(first: &Snapshot, second: &Snapshot) -> Checked<Option<Violation>> {
    let mut comparison = Comparison::new(0, Policy::default());
    let mut later = second.entries()?.peekable();
    for (file, entry) in first.entries()? {
        while later.next_if(|(other, _)| *other < file).is_some() {}
        let Ok(old) = OwnedLeaf::from_entry(&file, entry) else { continue };
        let new = later.next_if(|(other, _)| *other == file);
        let new = new.and_then(|(_, entry)| OwnedLeaf::from_entry(&file, entry).ok());
        comparison.compare(Some(old.view()), new.as_ref().map(OwnedLeaf::view));
        if let Some(fall) = comparison.to_prove.pop() {
            return Ok(Some(fall));
        }
    }
    Ok(None)
}
