//! Downloads a kept target again, for its damaged pages.

use std::ops::ControlFlow;

use anyhow::Result;
use tuf_auditor_core::{
    fault::Checked,
    serving::{Blob, PageRef},
    tuf::{Content, FileName},
};

use super::download::{Request, Sink, download};
use crate::{
    mirrors::Mirrors,
    store::{Store, TARGET_PAGE},
};

struct Mending<'a> {
    store: &'a Store,
    pages: &'a Blob,
    length: usize,
    /// By their places. They are written only once the whole target is verified.
    damaged: Vec<(usize, Vec<u8>)>,
}

pub(in crate::node) fn mend_a_target(
    server: &Mirrors,
    store: &Store,
    file: FileName,
    content: &Content,
    pages: &Blob,
) -> Result<()> {
    let is_damaged = |page: PageRef| store.is_suspect(&Blob(vec![page]));
    let damaged = pages.parts().iter().enumerate().filter(|(_, page)| is_damaged(**page));
    let mut mending =
        Mending { store, pages, length: 0, damaged: damaged.map(|(place, _)| (place, Vec::new())).collect() };
    download(server, 1, vec![Request { number: 0, file, content }], &mut mending)
}

impl Sink for Mending<'_> {
    fn start(&mut self) {
        self.length = 0;
        self.damaged.iter_mut().for_each(|(_, bytes)| bytes.clear());
    }

    fn write(&mut self, chunk: &[u8]) -> Result<()> {
        let within = |offset: usize| offset.saturating_sub(self.length).min(chunk.len());
        for (place, bytes) in &mut self.damaged {
            bytes.extend(&chunk[within(*place * TARGET_PAGE)..within((*place + 1) * TARGET_PAGE)]);
        }
        self.length += chunk.len();
        Ok(())
    }

    fn end(&mut self, _: usize, outcome: Checked<()>) -> Result<ControlFlow<()>> {
        outcome?;
        for (place, bytes) in &self.damaged {
            self.store.mend_a_page(self.pages.parts()[*place], bytes)?;
        }
        Ok(ControlFlow::Continue(()))
    }
}
