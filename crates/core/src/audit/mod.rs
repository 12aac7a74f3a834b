//! The audit's decisions. No I/O: time, history and metadata all arrive as arguments.

mod advice;
mod attestation;
mod awaited;
mod clients;
mod compare;
mod epoch;
mod evidence;
mod finding;
mod floor;
mod forecast;
mod history;
mod judge;
mod keys;
mod kind;
mod policy;
mod report;
mod snapshot;
mod story;
mod stranding;
mod swap;

pub use attestation::{Attestation, Checkpoint, Countersignature, Statement};
pub use awaited::{Awaited, Newer};
pub use clients::{Document, Objections};
pub use compare::Comparison;
pub use epoch::{Epoch, EpochEntry, LastPass};
pub use evidence::{Disproof, Evidence, Exhibit, ViolationProof};
pub use finding::{Finding, Findings, Verdict, Violation};
pub use floor::Floor;
pub use forecast::{Forecast, Outlook, Precedent};
pub use history::{History, Judgement, Passed, Sighting};
pub use judge::{
    Authentic, Case, Cleared, Conviction, FallenLeaf, Judge, LastSigned, NamedSnapshot, Need, PeerOffers,
    PeersRelease, Rebuilt, Revision, Rival, Ruling, SecondSnapshot, Sight, Signable, Standing, Swap,
    TimestampSource, Trust, VersionSearch,
};
pub use keys::{CoAuditors, key_fingerprint, named_keys, parse_key};
pub use kind::{Kind, ViolationKind, WarningKind};
pub use policy::{LeafMode, Policy};
pub use report::{Incident, Report};
pub use snapshot::SignedSnapshot;
pub use story::IncidentState;
pub use stranding::{Contents, Validity, strands};
