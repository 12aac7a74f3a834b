//! An incident in plain words, for people who have not read the rules.

use super::{Incident, Report, Verdict, ViolationKind, finding::SNAPSHOT};

#[derive(Clone, Copy, PartialEq)]
pub enum IncidentState {
    Live,
    Mended,
    Unknown,
}

impl Incident {
    pub fn story(&self) -> String {
        let more = match self.finding_count {
            0 | 1 => String::new(),
            count => format!(", among {count} such faults"),
        };
        let version = self.timestamp_version;
        let message = &self.message;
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

    /// Whether the incident's fault still shows, judging by `report`, which is the repository's latest.
    pub fn state(&self, report: &Report) -> IncidentState {
        let has_a_later_root = Some(report.root_version) > self.found;
        match report.verdict {
            _ if !self.is_about_a_timestamp() && has_a_later_root => IncidentState::Mended,
            _ if !self.is_about_a_timestamp() => IncidentState::Live,
            Verdict::Ok => IncidentState::Mended,
            Verdict::Unverifiable => IncidentState::Unknown,
            // The current timestamp is signed, so the report's violation is in some other timestamp, such as an older
            // one.
            Verdict::Violation if report.countersignature.is_some() => IncidentState::Mended,
            Verdict::Violation => IncidentState::Live,
        }
    }

    /// A sentence that says what the repository's operators should do.
    pub fn demand(&self) -> String {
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
        format!("They should {remedy}, and rotate their keys if they did not sign this.")
    }

    pub fn what_to_do(&self, state: IncidentState) -> String {
        let demand = self.demand();
        match state {
            IncidentState::Live => {
                format!("It is not mended. Send the evidence to the repository's operators. {demand}")
            }
            IncidentState::Unknown => format!(
                "The repository cannot be verified now, so it is not known whether this is mended. Send the evidence to \
                 its operators. {demand}"
            ),
            IncidentState::Mended => {
                "It is mended, and the repository's current release is signed. Ask its operators \
                 how it happened, since a stolen key would still be stolen. Then acknowledge the incident."
                    .into()
            }
        }
    }
}
