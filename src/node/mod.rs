//! The auditor at work: fetch, judge, commit, publish, and when to do it again.

mod channel;
mod cluster;
mod destination;
mod follow;
mod lineup;
mod poll;
mod repository;
mod review;
mod settings;
mod setup;
mod site;
mod upstream;

pub use channel::{Channel, Sender, Webhook};
pub use cluster::{Membership, Roster, SingleAudit};
pub use destination::Destination;
use follow::deep::MapAudit;
pub use follow::deep::{CachedRoles, ParsedRoles};
pub use follow::export::{
    DEFAULT_LOG_PAGE, check_the_export, export_in_full_once, export_once, keep_exporting,
    keep_exporting_in_full,
};
pub use follow::mending::{keep_mending, mend};
pub use follow::messages::{keep_sending, send_once};
pub use lineup::{Lineup, Opened};
pub use poll::{Auditor, keep_polling};
pub use repository::Repository;
pub use settings::Settings;
pub use setup::{check, check_beside, open};
