//! The jobs that follow a repository's polls: which of them it has, and where a failure of each is shown.

use tuf_auditor_core::audit::WarningKind;

use super::Settings;

/// The report shows their warnings in this order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Job {
    DeepAudit,
    CheckTargets,
    KeepTargets,
    CompareAcrossTheMap,
    Export,
    FullExport,
    /// Turns a failure that lasts into a message, also while a poll hangs.
    Review,
    /// Sends the messages through the channel of this name.
    Send(&'static str),
    Mend,
}

/// Where the failure of a job is shown, beside the log. Its cause may hold a secret, so only the log has that.
///
/// A single audit also gets the error back, and `once.rs` says which errors end it.
#[derive(Clone, Copy, PartialEq)]
pub enum Alarm {
    /// The metric `local_error` is 1, and the pages say so. It is for a job that only this machine can make fail, so a
    /// node of a cluster hands the repository over if it lasts.
    LocalError,
    /// The report has a warning. It is for a job that depends on a bucket, a webhook or a command.
    Warning(WarningKind),
}

impl Job {
    /// `is_mapped` says whether a TAP 4 map ties the repository to another.
    pub fn all_for(settings: &Settings, is_mapped: bool) -> Vec<Self> {
        let has_targets = settings.deep && settings.targets_url.is_some();
        let wanted = [
            (Self::DeepAudit, settings.deep),
            (Self::CheckTargets, has_targets && settings.check_targets),
            (Self::KeepTargets, has_targets && !settings.keep_targets.is_empty()),
            (Self::CompareAcrossTheMap, is_mapped),
            (Self::Export, settings.export.is_some()),
            (Self::FullExport, settings.export.is_some() && settings.full_export),
            (Self::Review, !settings.channels.is_empty()),
        ];
        let jobs = wanted.into_iter().filter_map(|(job, is_wanted)| is_wanted.then_some(job));
        jobs.chain(settings.channels.iter().map(|channel| Self::Send(channel.name())))
            .chain([Self::Mend])
            .collect()
    }

    /// The name stands in the log, and the job's warnings are stored under it.
    pub fn name(self) -> &'static str {
        match self {
            Self::DeepAudit => "deep",
            Self::CheckTargets => "check_targets",
            Self::KeepTargets => "keep_targets",
            Self::CompareAcrossTheMap => "map",
            Self::Export => "export",
            Self::FullExport => "full_export",
            Self::Review => "review",
            Self::Send(channel) => channel,
            Self::Mend => "mend",
        }
    }

    pub fn alarm(self) -> Alarm {
        match self {
            Self::DeepAudit
            | Self::CheckTargets
            | Self::KeepTargets
            | Self::CompareAcrossTheMap
            | Self::Review
            | Self::Mend => Alarm::LocalError,
            Self::Export | Self::FullExport => Alarm::Warning(WarningKind::FailingExport),
            Self::Send(_) => Alarm::Warning(WarningKind::UnsentMessage),
        }
    }

    /// What users lack while the job fails.
    pub fn loss(self) -> String {
        match self {
            Self::DeepAudit => "role files are not verified".into(),
            Self::CheckTargets => "targets are not checked".into(),
            Self::KeepTargets => "targets are not kept".into(),
            Self::CompareAcrossTheMap => "the repositories of the map are not compared".into(),
            Self::Export => "the export is not up to date".into(),
            Self::FullExport => "the export's metadata and targets are not up to date".into(),
            Self::Review => "no message tells of a failure that lasts".into(),
            Self::Send(channel) => format!("messages are not sent through {channel}"),
            Self::Mend => "a stored file is damaged, and clients cannot get it".into(),
        }
    }

    /// Clients wait for these after each release, so a new poll cuts the wait after a failure short.
    pub fn is_awaited_by_clients(self) -> bool {
        matches!(self, Self::DeepAudit | Self::Export | Self::FullExport)
    }
}
