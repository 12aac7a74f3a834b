//! One change of the kept contents: some targets come and others go, in a single commit.

use std::{collections::HashSet, sync::Arc};

use anyhow::Result;
use tuf_auditor_core::digest::Digest;

use crate::store::{Claim, KeptContents, KeptFile, LooseOwner, StagedFile, Staging, Writer};

pub(super) struct ContentsChange {
    /// The targets that are stored and stay.
    contents: Arc<KeptContents>,
    /// The pages of the targets that go. None while none does, since an empty target has no page.
    dropped: Option<Vec<u64>>,
    staging: Staging,
    /// The length so far of the target that is coming.
    length: u64,
    /// The targets that have come, each with its key and its length.
    added: Vec<(Digest, u64, StagedFile)>,
}

impl ContentsChange {
    pub fn begin(writer: Writer) -> Result<Self> {
        let contents = writer.store().kept_contents(&writer.store().head())?;
        let staging = writer.into_staging(LooseOwner::Targets)?;
        Ok(Self { contents, dropped: None, staging, length: 0, added: Vec::new() })
    }

    pub fn staying(&self) -> &KeptContents {
        &self.contents
    }

    pub fn keep_only(&mut self, keys: &HashSet<Digest>) {
        if self.contents.keys().any(|key| !keys.contains(key)) {
            let dropped = Arc::make_mut(&mut self.contents).extract_if(.., |key, _| !keys.contains(key));
            let pages = dropped.flat_map(|(_, file)| file.pages.0).map(|page| page.id);
            self.dropped.get_or_insert_default().extend(pages);
        }
    }

    pub fn start_a_target(&mut self) {
        self.length = 0;
        self.staging.start_a_file();
    }

    pub fn append(&mut self, bytes: &[u8]) -> Result<()> {
        self.length += bytes.len() as u64;
        self.staging.append(bytes)
    }

    pub fn end_the_target(&mut self, key: Digest) -> Result<()> {
        self.added.push((key, self.length, self.staging.end_the_file()?));
        Ok(())
    }

    /// Gives the contents as they are from then on.
    pub fn commit(mut self, claim: &Claim) -> Result<Arc<KeptContents>> {
        let mut pages = self.staging.finish()?;
        let has_changed = !self.added.is_empty() || self.dropped.is_some();
        for (key, length, file) in self.added {
            Arc::make_mut(&mut self.contents).insert(key, KeptFile { length, pages: pages.take(file) });
        }
        let unused = Vec::from_iter(pages.unused().chain(self.dropped.unwrap_or_default()));
        if !has_changed && unused.is_empty() {
            return Ok(self.contents);
        }
        let store = claim.store();
        let lines = Vec::from_iter(self.contents.iter());
        let index = store.prepare_lines(&lines, |(key, _)| &key.0, store.head().kept_contents.as_ref())?;

        let writer = claim.writer()?;
        let mut draft = writer.draft();
        let index = draft.put(&index)?;
        writer.commit(|transaction| {
            transaction.keep(draft);
            transaction.replace_the_kept_contents(index, self.contents.clone(), unused);
            Ok(())
        })?;
        Ok(self.contents)
    }
}
