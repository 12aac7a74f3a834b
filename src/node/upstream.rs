//! What it takes to download and check a repository's files.

use std::borrow::Cow;

use indicatif::ProgressBar;
use tuf_auditor_core::tuf::{Root, Verified};

use super::Settings;
use crate::mirrors::Mirrors;

/// The means to download a repository's files. It holds neither key nor history, so code that is given only an
/// `Upstream` can neither sign nor commit.
#[derive(Clone, Copy)]
pub struct Upstream<'a> {
    pub mirrors: &'a Mirrors,
    pub root: &'a Verified<Root>,
    pub settings: &'a Settings,
    pub progress: &'a ProgressBar,
}

impl Upstream<'_> {
    pub fn start_progress(&self, what: impl Into<Cow<'static, str>>, total: Option<usize>) {
        start_progress(self.progress, what, total);
    }
}

pub fn start_progress(progress: &ProgressBar, what: impl Into<Cow<'static, str>>, total: Option<usize>) {
    progress.reset();
    progress.set_message(what);
    match total {
        Some(total) => progress.set_length(total as u64),
        None => progress.unset_length(),
    }
}
