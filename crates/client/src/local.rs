//! Files on this machine: reading text that people saved, and writing so that a crash leaves no half-written file.

use std::{
    fs::{self, File, Permissions},
    io::{Read, Write},
    os::unix::fs::PermissionsExt,
    path::Path,
};

use anyhow::{Context, Result, anyhow, bail};
use bytes::Bytes;
use encoding_rs::{Encoding, UTF_8};
use serde::de::DeserializeOwned;
use tempfile::NamedTempFile;

pub const PUBLIC: u32 = 0o666;
pub const PRIVATE: u32 = 0o600;

/// Reads UTF-8, or UTF-16 with a byte-order mark, as Windows shells and editors write it.
pub fn read_text(path: &Path) -> Result<String> {
    let bytes = fs::read(path).with_context(|| format!("cannot read {}", path.display()))?;
    decode(&bytes).with_context(|| path.display().to_string())
}

/// Like [`read_text`], for a file that is too large to hold.
pub fn as_text(bytes: impl Read) -> impl Read {
    encoding_rs_io::DecodeReaderBytesBuilder::new().utf8_passthru(true).strip_bom(true).build(bytes)
}

/// Reads PEM, and removes the indents and blank lines that pasting adds, since strict parsers refuse them.
pub fn read_pem(path: &Path) -> Result<String> {
    Ok(read_text(path)?
        .split(['\r', '\n'])
        .map(str::trim)
        .filter(|line| !line.is_empty())
        .flat_map(|line| [line, "\n"])
        .collect())
}

/// Decodes bytes as [`read_text`] decodes a file: as UTF-8, or as UTF-16 with a byte-order mark.
pub fn decode(bytes: &[u8]) -> Result<String> {
    let (encoding, mark) = Encoding::for_bom(bytes).unwrap_or((UTF_8, 0));
    let (text, damaged) = encoding.decode_without_bom_handling(&bytes[mark..]);
    if text.contains('\0') {
        bail!("holds NUL bytes, like a binary file or UTF-16 without a byte-order mark; save it as UTF-8");
    }
    if damaged {
        let line = text.lines().position(|line| line.contains('\u{fffd}')).unwrap_or(0) + 1;
        bail!("line {line} is not valid {}; save the file as UTF-8", encoding.name());
    }
    Ok(text.trim_start_matches('\u{feff}').to_owned())
}

pub fn parse_toml<T: DeserializeOwned>(text: &str) -> Result<T> {
    toml::from_str(text).map_err(|error| anyhow!(without_secrets(error.to_string().trim_end())))
}

/// Hides the secrets in an error message. Errors of TOML and clap quote the line or the argument at fault, and a URL in
/// that may hold a password or a token.
pub fn without_secrets(message: &str) -> String {
    Vec::from_iter(message.lines().map(line_without_secrets)).join("\n")
}

fn line_without_secrets(line: &str) -> String {
    // A TOML error quotes a line as `NUMBER | LINE`. Any part of these settings' values may be secret, so hide it all.
    if let Some((setting, _)) = line.split_once('=').filter(|(start, _)| start.contains(" | "))
        && ["signer", "notify_command", "database"].iter().any(|name| setting.trim_end().ends_with(name))
    {
        return format!("{setting}= …");
    }
    let line = without_a_scheme(line);
    let Some((before, rest)) = line.split_once("://") else { return line };
    // All of a webhook's URL is its secret.
    if before.ends_with("postgres") || before.ends_with("postgresql") || before.contains("notify") {
        return format!("{before}://…");
    }
    // A password may hold any character, so everything up to the last `@` is hidden.
    let (user, place) = match rest.rsplit_once('@') {
        Some((user, _)) if user.contains(['?', '#']) => {
            return format!("{before}://…{}", after_the_url(rest));
        }
        Some((_, place)) => ("…@", place),
        None => ("", rest),
    };
    match place.split_once(['?', '#']) {
        Some((path, query)) => format!("{before}://{user}{path}?…{}", after_the_url(query)),
        None => format!("{before}://{user}{place}"),
    }
}

/// Hides the secrets in a URL that lacks its scheme, and the password in libpq's `key=value` form.
fn without_a_scheme(line: &str) -> String {
    if let Some((before, rest)) = line.split_once("password=").or(line.split_once("password =")) {
        return format!("{before}password=…{}", after_the_url(rest));
    }
    let mut start = 0;
    for word in line.split_inclusive([' ', '"', '\'']).take_while(|word| !word.contains("://")) {
        let rest = &line[start..];
        let has_a_login = word.split_once(':').is_some_and(|(user, after)| {
            !user.contains('/')
                && after.starts_with(|it: char| !it.is_whitespace())
                && rest[user.len()..].contains('@')
        });
        if has_a_login || word.split_once('?').is_some_and(|(_, query)| query.contains('=')) {
            return format!("{}…{}", &line[..start], after_the_url(rest));
        }
        start += word.len();
    }
    line.to_owned()
}

/// The part of a clap error that follows the quoted value and says what is wrong with it. Empty for other text.
fn after_the_url(text: &str) -> &str {
    text.rfind("' for '").map_or("", |end| &text[end..])
}

pub fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

/// A hidden file that [`install`] can move into `folder`. It is deleted when dropped.
pub fn scratch_file(folder: &Path, mode: u32) -> Result<NamedTempFile> {
    tempfile::Builder::new().permissions(Permissions::from_mode(mode)).tempfile_in(folder).with_context(
        || format!("cannot write in {}; check that it exists and is writable", folder.display()),
    )
}

/// Puts a finished file in place, atomically and durably.
pub fn install(file: NamedTempFile, path: &Path) -> Result<()> {
    file.as_file().sync_all().with_context(|| cannot_write(path))?;
    file.persist(path).map_err(|failure| failure.error).with_context(|| cannot_write(path))?;
    sync(folder_of(path))
}

/// Like [`install`], but never replaces a file.
pub fn install_new(file: NamedTempFile, path: &Path) -> Result<()> {
    file.as_file().sync_all().with_context(|| cannot_write(path))?;
    file.persist_noclobber(path).map_err(|failure| failure.error).with_context(|| cannot_write(path))?;
    sync(folder_of(path))
}

pub fn write_atomically(path: &Path, data: &[u8], mode: u32) -> Result<()> {
    let mut file = scratch_file(folder_of(path), mode)?;
    file.write_all(data).with_context(|| cannot_write(path))?;
    install(file, path)
}

/// Like [`write_atomically`], for a file with one writer. Its scratch file has a fixed name, so repeated crashes leave
/// at most one behind.
pub fn replace(path: &Path, data: &[u8]) -> Result<()> {
    let scratch = path.with_extension("new");
    let write = || {
        fs::write(&scratch, data)?;
        File::open(&scratch)?.sync_all()?;
        fs::rename(&scratch, path)
    };
    write().with_context(|| cannot_write(path))?;
    sync(folder_of(path))
}

pub fn sync(path: &Path) -> Result<()> {
    File::open(path).and_then(|file| file.sync_all()).with_context(|| cannot_write(path))
}

pub fn cannot_write(path: &Path) -> String {
    format!("cannot write {}", path.display())
}

/// A writer whose errors name the path that it writes to.
pub struct Named<'a, W>(pub W, pub &'a Path);

impl<W> Named<'_, W> {
    fn name(&self, error: &std::io::Error) -> std::io::Error {
        std::io::Error::new(error.kind(), format!("{}: {error}", cannot_write(self.1)))
    }
}

impl<W: Write> Write for Named<'_, W> {
    fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
        self.0.write(bytes).map_err(|error| self.name(&error))
    }

    fn flush(&mut self) -> std::io::Result<()> {
        self.0.flush().map_err(|error| self.name(&error))
    }
}

/// Makes other processes that lock this folder wait until the result is dropped.
pub fn lock_folder(folder: &Path) -> Result<File> {
    let lock = File::open(folder).and_then(|file| file.lock().map(|()| file));
    lock.with_context(|| format!("cannot use the directory {}", folder.display()))
}

/// A local file as a stream of chunks.
pub fn chunks(mut file: impl Read) -> impl Iterator<Item = std::io::Result<Bytes>> {
    const SIZE: usize = 64 * 1024;
    std::iter::from_fn(move || {
        let mut chunk = Vec::with_capacity(SIZE);
        let length = file.by_ref().take(SIZE as u64).read_to_end(&mut chunk);
        length.map(|length| (length > 0).then(|| chunk.into())).transpose()
    })
}

/// Turns "no such file" into `None`.
pub fn if_present<T>(result: std::io::Result<T>, path: &Path) -> Result<Option<T>> {
    match result {
        Err(error) if error.kind() == std::io::ErrorKind::NotFound => Ok(None),
        other => other.map(Some).with_context(|| format!("cannot use {}", path.display())),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn marked_encodings_give_the_same_text() {
        let utf16 =
            |unit: fn(u16) -> [u8; 2]| "\u{feff}a=é".encode_utf16().flat_map(unit).collect::<Vec<_>>();
        for bytes in [utf16(u16::to_le_bytes), utf16(u16::to_be_bytes), "\u{feff}a=é".into(), "a=é".into()]
        {
            assert_eq!(decode(&bytes).unwrap(), "a=é");
        }
    }

    #[test]
    fn unmarked_encodings_are_named() {
        assert!(decode(b"a\0=\0").unwrap_err().to_string().contains("UTF-16"));
        assert!(decode(b"a\nb=\xe9").unwrap_err().to_string().contains("line 2 is not valid UTF-8"));
    }
}
