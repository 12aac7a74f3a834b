//! Builds the shell commands that the pages and the feed suggest. They work as pasted, on the node's machine and as its
//! user.

use tuf_auditor_core::audit::Incident;

use crate::{command::shell_word, node::Repository};

pub fn acknowledge(repository: &Repository, incident: &Incident) -> String {
    format!("tuf-auditor incidents ack {} {}", incident.id, state_flag(repository))
}

pub fn verify_the_evidence(repository: &Repository, incident: &Incident) -> String {
    let id = &incident.id;
    let state = state_flag(repository);
    let root = repository.settings.root.as_ref().and_then(|root| root.canonicalize().ok());
    let root = root.map_or("root.json".into(), |root| shell_word(&root.to_string_lossy()));
    format!(
        "tuf-auditor incidents export {id} {state} > evidence-{id}.json\n\
         tuf-auditor evidence verify evidence-{id}.json --root {root}"
    )
}

fn state_flag(repository: &Repository) -> String {
    format!("--state {}", shell_word(&repository.state.to_string_lossy()))
}
