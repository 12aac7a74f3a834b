//! The path of a request below `metadata/`, made safe to add to the repository's base URL or directory.

use percent_encoding::percent_decode_str;

use crate::tuf::FileName;

/// The folder below `metadata/` that a node has targets in.
pub const TARGETS: &str = "targets";

pub struct Address(FileName);

impl Address {
    /// None for a path that some server would resolve to a place outside its base. `path` is still encoded, since
    /// `%2F` is part of a role's name and `/` ends a folder.
    pub fn parse(path: &str) -> Option<Self> {
        let decode = |segment| percent_decode_str(segment).decode_utf8().ok().map(String::from);
        let mut folders = path.split('/').map(decode).collect::<Option<Vec<_>>>()?;
        let name = folders.pop().filter(|name| !name.is_empty())?;
        // A target's path may begin with a slash, or have two in a row.
        if folders.iter().any(String::is_empty) && folders[0] != TARGETS {
            return None;
        }
        let address = Self(FileName { folders, ..FileName::changing(name) });
        let is_only_dots = |part: &str| part.trim_end_matches(['.', ' ']).is_empty() && part.contains('.');
        if address.parts().any(is_only_dots) { None } else { Some(address) }
    }

    pub fn file(&self) -> &FileName {
        &self.0
    }

    pub fn is_a_target(&self) -> bool {
        self.0.folders.first().is_some_and(|folder| folder == TARGETS)
    }

    /// The same file, below the base of the targets.
    pub fn below_the_targets(&self) -> FileName {
        FileName { folders: self.0.folders.iter().skip(1).cloned().collect(), ..self.0.clone() }
    }

    /// Decoded. Some clients leave the slashes in a role's name as they are.
    pub fn joined(&self) -> String {
        self.0.folders.iter().map(|folder| format!("{folder}/")).chain([self.0.name.clone()]).collect()
    }

    /// As a server sees it that decodes `%2F` first, and merges slashes.
    pub fn parts(&self) -> impl Iterator<Item = &str> {
        let segments = self.0.folders.iter().chain([&self.0.name]);
        segments.flat_map(|segment| segment.split(['/', '\\'])).filter(|part| !part.is_empty())
    }

    /// The file directly below the base that a lenient server could take it for.
    pub fn lenient_name(&self) -> Option<String> {
        match self.parts().collect::<Vec<_>>()[..] {
            [name] => Some(name.split(';').next()?.trim_end_matches(['.', ' ']).to_lowercase()),
            _ => None,
        }
    }
}
