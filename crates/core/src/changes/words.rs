//! A change as people read it. Names are escaped, so the text is safe in a terminal, a page and a feed.

use super::{Change, RoleChange, TargetChange, targets::Aspect};
use crate::{fault::Quoted, names::counted};

impl Change {
    pub fn heading(&self) -> String {
        format!("{}timestamp {}", if self.root_only { "after " } else { "" }, self.timestamp_version)
    }

    pub fn summary(&self) -> String {
        let mut parts = Vec::new();
        if self.first_of_epoch {
            parts.push(format!("the first audit of epoch {}", self.epoch));
        }
        if !self.root_changes.is_empty() {
            parts.push(format!("new root {}", self.root_version));
        }
        if self.roles.role_count > 0 {
            parts.push(format!("{} changed", counted(self.roles.role_count, "role", "roles")));
        }
        if let Some(count @ 1..) = self.targets.as_ref().map(|targets| targets.delegation_change_count) {
            parts.push(counted(count, "change to delegations", "changes to delegations"));
        }
        if let Some(targets) = self.targets.as_ref().filter(|targets| targets.target_count > 0) {
            parts.push(format!("{} changed", counted(targets.target_count, "target", "targets")));
            if targets.watched_count > 0 {
                parts.push(format!("{} watched", targets.watched_count));
            }
        }
        if self.unresolved {
            parts.push("the watch is unresolved".into());
        }
        if parts.is_empty() { "a refresh".into() } else { parts.join(", ") }
    }

    /// The change as lines of text. It lists at most `most` changes of each kind, and then says how many more there
    /// are.
    pub fn lines(&self, most: usize) -> Vec<String> {
        let mut lines = Vec::new();
        let mut list = |all: &mut dyn Iterator<Item = String>, total: u64, [one, many]: [&str; 2]| {
            let before = lines.len();
            lines.extend(all.take(most));
            if let more @ 1.. = total.saturating_sub((lines.len() - before) as u64) {
                lines.push(format!("and {}", counted(more, one, many)));
            }
        };
        let root_count = self.root_changes.len() as u64;
        list(
            &mut self.root_changes.iter().cloned(),
            root_count,
            ["more change to root", "more changes to root"],
        );
        if let Some(targets) = &self.targets {
            list(
                &mut targets.targets.iter().map(TargetChange::line),
                targets.target_count,
                ["more target", "more targets"],
            );
            list(
                &mut targets.delegation_changes.iter().cloned(),
                targets.delegation_change_count,
                ["more change to delegations", "more changes to delegations"],
            );
        }
        list(&mut self.roles.roles.iter().map(role_line), self.roles.role_count, ["more role", "more roles"]);
        if self.unresolved {
            lines.push("it could not be told whether a watched target was different in this release".into());
        }
        if let Some(first) = self.covers_from.filter(|_| !lines.is_empty()) {
            lines.push(format!("this covers several releases, from timestamp {first} on"));
        }
        lines
    }
}

impl TargetChange {
    pub fn line(&self) -> String {
        let watched = if self.watched { "watched " } else { "" };
        let describe = |aspect: &Aspect| match (aspect, &self.role) {
            (Aspect::Role, Some(role)) => format!("role, which is now {}", Quoted(role)),
            _ => aspect.to_string(),
        };
        let details = match Vec::from_iter(self.differs.iter().map(describe)) {
            aspects if aspects.is_empty() => String::new(),
            aspects => format!(" ({})", aspects.join(", ")),
        };
        format!("{watched}target {} is {}{details}", Quoted(&self.path), self.change)
    }
}

fn role_line(RoleChange { name, previous, found }: &RoleChange) -> String {
    let name = Quoted(name);
    match (previous, found) {
        (Some(previous), Some(found)) if previous == found => {
            format!("role {name} is listed differently at version {found}")
        }
        (Some(previous), Some(found)) => format!("role {name} goes from version {previous} to {found}"),
        (None, Some(found)) => format!("role {name} is new, at version {found}"),
        (_, None) => format!("role {name} is no longer listed"),
    }
}
