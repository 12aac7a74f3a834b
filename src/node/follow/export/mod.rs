//! Copies what the node has signed to a directory or a bucket, under the paths of the HTTP API.
//!
//! Each step copies the statements first, and with `full_export` then uploads files for a short while. So a long upload
//! holds up no signature.

mod full;
mod log;
mod statements;

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::Result;
use full::FullCopy;
pub use log::DEFAULT_LOG_PAGE;
use statements::Statements;

use super::step::{Done, Follower, Step, Wake};
use crate::{
    blobs::Changed,
    node::{Repository, site::Site},
    runtime::runtime,
    store::Claim,
};

/// Someone may empty the bucket, or a deposed leader's upload may put back a signature that was withdrawn.
const TIME_BETWEEN_SURVEYS: Duration = Duration::from_secs(60);

pub(super) struct Exporter {
    site: Site,
    statements: Statements,
    full: Option<FullCopy>,
    survey_is_due: Instant,
}

impl Exporter {
    pub fn new(repository: Arc<Repository>, claim: Claim) -> Result<Self> {
        Ok(Self {
            full: repository.settings.full_export.then(FullCopy::default),
            site: Site::open(repository, claim)?,
            statements: Statements::default(),
            survey_is_due: Instant::now(),
        })
    }

    /// Finds out what the export holds. Nothing is changed there before this has passed.
    async fn survey(&mut self) -> Result<()> {
        self.site.check_whose_it_is().await?;
        self.statements.survey(&self.site).await?;
        if let Some(full) = &mut self.full {
            full.survey(&self.site).await?;
        }
        self.survey_is_due = Instant::now() + TIME_BETWEEN_SURVEYS;
        Ok(())
    }

    async fn export(&mut self, step: &Step<'_>) -> Result<Done> {
        step.head.check_that_it_is_no_old_copy()?;
        if self.survey_is_due <= Instant::now() {
            self.survey().await?;
        }
        let mut copied = self.statements.copy(&self.site).await;
        // The export is not as the last survey found it.
        if copied.as_ref().is_err_and(|error| error.is::<Changed>()) {
            self.survey().await?;
            copied = self.statements.copy(&self.site).await;
        }
        let Some(incidents) = copied? else { return Ok(Done::waking(Wake::AtOnce)) };
        let mut done = Done::waking(Wake::By(self.survey_is_due));
        if let Some(full) = &mut self.full {
            let was_uploading = full.is_uploading();
            done.warnings = full.advance(&self.site, &mut self.statements, step.progress).await?;
            // Another release may have come during a pass of several steps.
            if was_uploading || full.is_uploading() {
                return Ok(Done { wake: Wake::AtOnce, ..done });
            }
        }
        incidents.map(|()| done)
    }
}

impl Follower for Exporter {
    fn step(&mut self, step: &Step) -> Result<Done> {
        // The stored checkpoint may be older than the export's, so the first copy waits for a poll.
        if !step.has_polled {
            return Ok(Done::default());
        }
        runtime()?.block_on(self.export(step))
    }
}
