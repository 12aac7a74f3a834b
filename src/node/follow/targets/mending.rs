//! Downloads a kept target again, for its damaged pages.

use anyhow::Result;
use tuf_auditor_core::{
    serving::Blob,
    tuf::{Content, FileName},
};

use super::download::{DownloadPiece, Downloads, TargetRequest};
use crate::{
    mirrors::Mirrors,
    store::{Store, TARGET_PAGE},
};

/// The pages are written only once the whole target is verified.
pub(in crate::node::follow) fn mend_a_target(
    server: &Mirrors,
    store: &Store,
    file: FileName,
    content: &Content,
    pages: &Blob,
) -> Result<()> {
    let places =
        (0..pages.parts().len()).filter(|&place| store.is_suspect(&Blob(vec![pages.parts()[place]])));
    let mut damaged = Vec::from_iter(places.map(|place| (place, Vec::<u8>::new())));
    let mut received = 0;
    let request = TargetRequest { number: 0, file, content: content.clone() };
    let mut downloads = Downloads::start(server, 1, [request].into(), None)?;
    for piece in &mut downloads {
        match piece {
            DownloadPiece::Start => {
                received = 0;
                damaged.iter_mut().for_each(|(_, bytes)| bytes.clear());
            }
            DownloadPiece::Bytes(chunk) => {
                let within = |offset: usize| offset.saturating_sub(received).min(chunk.len());
                for (place, bytes) in &mut damaged {
                    bytes.extend(&chunk[within(*place * TARGET_PAGE)..within((*place + 1) * TARGET_PAGE)]);
                }
                received += chunk.len();
            }
            DownloadPiece::End { outcome, .. } => outcome?,
        }
    }
    downloads.finish()?;
    damaged.iter().try_for_each(|(place, bytes)| store.mend_a_page(pages.parts()[*place], bytes))
}
