//! The auditor at work: fetch, judge, commit, publish, and when to do it again.

mod clock;
mod cluster;
mod commit;
mod deep;
mod destination;
mod export;
mod gather;
mod lineup;
mod mending;
mod messages;
mod polling;
mod repository;
mod serving;
mod settings;
mod setup;
mod takeover;
mod targets;
mod upgrade;
mod upstream;

pub use cluster::{Membership, Roster, SingleAudit};
use deep::MapAudit;
pub use deep::{CachedRoles, ParsedRoles};
pub use destination::Destination;
pub use export::{
    DEFAULT_LOG_PAGE, check_the_export, export_in_full_once, export_once, keep_exporting,
    keep_exporting_in_full,
};
pub use lineup::{Lineup, Opened};
pub use mending::{keep_mending, mend};
pub use messages::{Channel, Sender, Webhook, keep_sending, send_once};
pub use polling::{Auditor, keep_polling};
pub use repository::Repository;
pub use settings::Settings;
pub use setup::{check, check_beside, open};
