//! The files that may hold the database's password.

use std::{os::unix::fs::PermissionsExt, path::Path};

use anyhow::{Result, ensure};
use tuf_auditor_client::local;

pub(super) fn read_alone(file: &Path) -> Result<String> {
    let password = local::read_text(file)?.trim_end_matches(['\r', '\n']).to_owned();
    ensure!(
        !password.is_empty() && !password.contains(['\r', '\n']),
        "{} must hold the database's password, and no other line",
        file.display()
    );
    Ok(password)
}

/// Finds the password in a `.pgpass` file. `login` is the host, the port, the database and the user.
pub(super) fn look_up(file: &Path, login: [&str; 4]) -> Option<String> {
    if file.metadata().ok()?.permissions().mode() & 0o077 != 0 {
        tracing::warn!(
            "{0} is ignored, as other users have access to it; run `chmod 600 {0}`",
            file.display()
        );
        return None;
    }
    let text = local::read_text(file).ok()?;
    text.lines().filter(|line| !line.starts_with('#')).map(fields_of).find_map(|fields| {
        let matches = fields.iter().zip(login).all(|(field, wanted)| field == "*" || field == wanted);
        fields.get(login.len()).filter(|_| matches).cloned()
    })
}

fn fields_of(line: &str) -> Vec<String> {
    let mut fields = Vec::new();
    let mut field = String::new();
    let mut characters = line.chars();
    while let Some(character) = characters.next() {
        match character {
            '\\' => field.push(characters.next().unwrap_or('\\')),
            ':' => fields.push(std::mem::take(&mut field)),
            other => field.push(other),
        }
    }
    fields.push(field);
    fields
}
