//! An incident in plain words, for people who have not read the rules.

use super::{Incident, ViolationKind, finding::SNAPSHOT};

impl Incident {
    pub fn story(&self) -> String {
        let more = match self.finding_count {
            0 | 1 => String::new(),
            count => format!(", among {count} such faults"),
        };
        let (version, message) = (self.timestamp_version, &self.message);
        if !self.is_about_a_timestamp() {
            return format!("In this repository, {message}. Clients may now trust different keys.");
        }
        let consequence = match self.kind {
            ViolationKind::Rollback => "Clients that ask no auditor may install old software.",
            ViolationKind::RoleRemoved => "It could come back at a lower version.",
            ViolationKind::Equivocation if self.role.as_deref() == Some(SNAPSHOT) => {
                "Clients that go straight to the repository may install old software."
            }
            ViolationKind::Equivocation | ViolationKind::InconsistentTree => {
                "Clients may be shown different repositories."
            }
        };
        format!("In timestamp {version}, {message}{more}. {consequence}")
    }

    pub fn what_to_do(&self) -> String {
        let remedy = match self.kind {
            ViolationKind::Equivocation if !self.is_about_a_timestamp() => {
                "publish a next root that both roots accept"
            }
            ViolationKind::Rollback => "publish versions at least as high as before",
            ViolationKind::RoleRemoved => "list the role again",
            ViolationKind::Equivocation | ViolationKind::InconsistentTree => {
                "publish a clean release with a higher version"
            }
        };
        format!(
            "Send the evidence to the repository's operators. They should {remedy}, and rotate their keys if they did \
             not sign this. Then run: tuf-auditor incidents ack {}",
            self.id
        )
    }
}
