//! Lets the `audit` command run beside nodes. It takes its repositories from the nodes, which take them back when it
//! ends.

use std::{sync::Arc, time::Instant};

use anyhow::Result;

use super::{LeaseHolder, Membership, time_between_renewals};
use crate::{
    node::{Repository, repository::NodeRole},
    store::{Database, Leases, Offer},
};

pub struct SingleAudit {
    leases: Leases,
    renewed_at: Instant,
}

impl SingleAudit {
    pub fn join(database: &Arc<Database>, repositories: &[Arc<Repository>]) -> Result<Membership> {
        let audit = Self { leases: Leases::new(database)?, renewed_at: Instant::now() };
        audit.renew()?;
        for repository in repositories {
            audit.leases.seize(repository.name())?;
            repository.set_role(NodeRole::Leader);
        }
        Membership::start(audit, &tokio::sync::watch::channel(repositories.to_vec()).1)
    }

    /// Renews the lease with an empty offer, so that no node hands further repositories to the audit.
    fn renew(&self) -> Result<()> {
        self.leases.renew(Some(&Offer::default())).map(drop)
    }
}

impl LeaseHolder for SingleAudit {
    fn tick(&mut self) {
        // A failed renewal is not logged, since the audit reports a failed database at its own next use of it.
        if self.renewed_at.elapsed() >= time_between_renewals(&self.leases) && self.renew().is_ok() {
            self.renewed_at = Instant::now();
        }
    }

    fn leave(&self) -> Result<()> {
        self.leases.leave()
    }
}
