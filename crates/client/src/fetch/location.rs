//! Where a repository's files are.

use std::{
    fmt,
    path::{Component, Path, PathBuf},
    str::FromStr,
};

use tuf_auditor_core::{
    fault::{Checked, malformed},
    tuf::{FileName, Map, percent_encode},
};
use url::Url;

use crate::local;

#[derive(Clone, Debug, PartialEq, serde::Deserialize)]
#[serde(try_from = "String")]
pub enum Location {
    /// Ends with a slash, and has no credentials, query or fragment.
    Http(Url),
    Directory(PathBuf),
}

impl FromStr for Location {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let text = text.trim();
        if text.is_empty() {
            return Err("expected a URL or a directory".into());
        }
        if !text.contains("://") {
            // This may be a URL with a secret but no scheme. Refuse it, since messages show a directory's name in full.
            if local::without_secrets(text) != text && !Path::new(text).is_dir() {
                return Err("a URL starts with https:// or http://, and its secret belongs in basic_auth_file or token_file".into());
            }
            return Ok(Self::Directory(text.into()));
        }
        let mut url = Url::parse(text).map_err(|error| format!("not a URL: {error}"))?;
        if !url.username().is_empty()
            || url.password().is_some()
            || url.query().is_some()
            || url.fragment().is_some()
        {
            return Err(
                "a base URL cannot hold credentials, a query or a fragment; use basic_auth_file or token_file for a secret"
                    .into(),
            );
        }
        match url.scheme() {
            "file" => url
                .to_file_path()
                .map(Self::Directory)
                .map_err(|()| "write it as file:///absolute/path".into()),
            "http" | "https" => {
                url.set_path(&format!("{}/", url.path().trim_end_matches('/')));
                Ok(Self::Http(url))
            }
            other => Err(format!("the scheme {other} is not supported; use https, http or a directory")),
        }
    }
}

impl TryFrom<String> for Location {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

impl fmt::Display for Location {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Http(url) => url.fmt(formatter),
            Self::Directory(path) => write!(formatter, "{}", path.join("").display()),
        }
    }
}

impl Location {
    pub fn relative_to(self, folder: &Path) -> Self {
        match self {
            Self::Directory(path) => Self::Directory(folder.join(path)),
            http => http,
        }
    }

    /// The `folder` on each mirror of a repository in a TAP 4 map.
    pub fn of_mapped(map: &Map, name: &str, folder: &str) -> Checked<Vec<Self>> {
        let mirror = |url: &String| {
            url.parse()
                .map(|base: Self| base.below(folder))
                .map_err(|why| malformed(why).at(format!("repository {name}")))
        };
        map.repositories.get(name).into_iter().flatten().map(mirror).collect()
    }

    pub fn below(&self, folder: &str) -> Self {
        match self {
            Self::Directory(path) => Self::Directory(path.join(folder)),
            Self::Http(base) => {
                let mut url = base.clone();
                url.set_path(&format!("{}{folder}/", base.path()));
                Self::Http(url)
            }
        }
    }

    /// The file's URL or path. The name is encoded, so it is safe to show.
    pub fn address(&self, file: &FileName) -> String {
        format!("{self}{}", file.url_path())
    }
}

/// The paths at which the file may be, since tools write an awkward name as it is, percent-encoded, or as nested
/// folders. A path that would lead out of `base` is left out.
pub fn paths_on_disk(base: &Path, file: &FileName) -> Vec<PathBuf> {
    let folders = PathBuf::from_iter(&file.folders);
    let mut paths =
        Vec::from([&*file.on_disk(), &percent_encode(&file.name), &file.name].map(|name| folders.join(name)));
    paths.dedup();
    paths.retain(|path| path.components().all(|part| matches!(part, Component::Normal(_))));
    paths.iter().map(|path| base.join(path)).collect()
}

/// Finds the metadata folder of a tuf-on-ci git checkout. `base` may be that folder, or the top of the checkout.
pub fn checkout_in(base: &Path) -> Option<PathBuf> {
    [base.to_owned(), base.join("metadata")].into_iter().find(|folder| folder.join("root_history").is_dir())
}

/// The paths at which the file may be in a tuf-on-ci checkout. A checkout has every root in `root_history/`, but only
/// the newest version of any other role, without a version in its name.
pub fn paths_in_a_checkout(checkout: &Path, file: &FileName) -> Vec<PathBuf> {
    let named = |name: &str| FileName { name: name.to_owned(), ..file.clone() };
    match file.name.split_once('.') {
        Some((version, "root.json")) if version.parse::<u64>().is_ok() => {
            paths_on_disk(&checkout.join("root_history"), file)
        }
        Some((version, rest)) if version.parse::<u64>().is_ok() && !file.changes => {
            paths_on_disk(checkout, &named(rest))
        }
        _ => paths_on_disk(checkout, file),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_role_name_stays_below_the_base() {
        let address =
            |base: &str| base.parse::<Location>().unwrap().address(&FileName::changing("../a?b#é.json"));
        assert_eq!(address("http://h/m"), "http://h/m/..%2Fa%3Fb%23%C3%A9.json");
        assert_eq!(address("http://h/m/"), address("http://h/m"));
        let paths = |name| paths_on_disk(Path::new("/m"), &FileName::changing(name));
        assert_eq!(paths("../a"), [Path::new("/m/..%2Fa")]);
        assert_eq!(paths("/etc/a"), [Path::new("/m/%2Fetc%2Fa")]);
        assert_eq!(paths("a/b"), [Path::new("/m/a%2Fb"), Path::new("/m/a/b")]);
    }

    #[test]
    fn secrets_in_a_url_are_refused() {
        for url in [
            "https://user:secret@h/m",
            "https://h/m?token=secret",
            "ftp://h/m",
            "user:se/cret@h/m",
            "h/m?token=secret",
        ] {
            assert!(url.parse::<Location>().is_err(), "{url}");
        }
    }
}
