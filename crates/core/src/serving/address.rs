//! The path of a request below `metadata/`, made safe to add to the repository's base URL or directory.

use percent_encoding::percent_decode_str;

use crate::tuf::FileName;

/// The folder below `metadata/` in which a node serves targets.
pub const TARGETS: &str = "targets";

pub struct Address(FileName);

impl Address {
    /// Parses a request's path. Returns None for one that some server would resolve to a place outside its base. `path`
    /// must still be percent-encoded, since `%2F` is part of a role's name while `/` ends a folder.
    pub fn parse(path: &str) -> Option<Self> {
        let decode = |segment| percent_decode_str(segment).decode_utf8().ok().map(String::from);
        let mut folders = path.split('/').map(decode).collect::<Option<Vec<_>>>()?;
        let name = folders.pop().filter(|name| !name.is_empty())?;
        // Empty parts are allowed only below `targets/`, since a target's path may begin with a slash or have two in a
        // row.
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

    /// The whole decoded path as one text. Some clients do not encode the slashes in a role's name, and this gives the
    /// same text for both spellings.
    pub fn joined(&self) -> String {
        self.0.folders.iter().map(|folder| format!("{folder}/")).chain([self.0.name.clone()]).collect()
    }

    /// The parts of the path as a server would see them that decodes `%2F` before it splits, takes a backslash for a
    /// slash, and merges repeated slashes.
    pub fn parts(&self) -> impl Iterator<Item = &str> {
        let segments = self.0.folders.iter().chain([&self.0.name]);
        segments.flat_map(|segment| segment.split(['/', '\\'])).filter(|part| !part.is_empty())
    }

    /// The name of the file directly below the base that a lenient server could take this path for. Such a server
    /// ignores case, trailing dots and spaces, and anything after a semicolon.
    pub fn lenient_name(&self) -> Option<String> {
        match self.parts().collect::<Vec<_>>()[..] {
            [name] => Some(name.split(';').next()?.trim_end_matches(['.', ' ']).to_lowercase()),
            _ => None,
        }
    }
}
