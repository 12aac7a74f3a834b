//! The compare-and-swap that every write begins with.
//!
//! A leader sets a random stamp and then reads the head. Each of its writes replaces the stamp, on the condition that
//! it is still its own. So whatever it commits was judged against all that was committed before.

use std::{ops::Range, time::Instant};

use anyhow::{Result, bail, ensure};

use super::{SharedHistory, StampState, TIME_BETWEEN_TIDYINGS};
use crate::store::{
    Head,
    backend::{Backend, HEAD, Part},
    commit::Commit,
    coordination::{Authority, Overtaken},
    encoding::encode,
    postgres::{Refused, Witness, bigint, pool::Session, random, rows::UnsentRows},
};

impl SharedHistory {
    pub(super) fn set_a_stamp(&self) -> Result<Head> {
        let mut unsent = self.unsent();
        let stamp = random()?;
        self.resign(&mut unsent, StampState::None);
        let mut session = self.session()?;
        session.begin()?;
        let sql = "UPDATE tuf_auditor_repositories SET stamp = $3 WHERE name = $1 AND leader = $2";
        if session.execute(sql, &[&self.name, &self.database.node, &stamp])? == 0 {
            self.resign(&mut unsent, StampState::Lost);
            bail!(Overtaken);
        }
        session.execute(
            "DELETE FROM tuf_auditor_pages
             WHERE repository = $1 AND id >= (SELECT next_page FROM tuf_auditor_repositories WHERE name = $1)",
            &[&self.name],
        )?;
        session.commit()?;

        let head = self.read_everything(&mut unsent)?.ok_or_else(|| self.damage("it is gone"))?;
        let mut standing = self.standing();
        let is_held = standing.stamp == stamp && standing.objection.is_none();
        standing.claim = if is_held { StampState::Held } else { StampState::Lost };
        standing.tidy_at = Some(Instant::now());
        Ok(head)
    }

    /// Gives up any claim, and drops the draft with the local copies of its pages, since another leader may use the
    /// same ids for other pages.
    pub(super) fn resign(&self, unsent: &mut UnsentRows, claim: StampState) {
        let mut standing = self.standing();
        standing.claim = claim;
        *unsent = UnsentRows::default();
        self.pages.forget(standing.next_page..u64::MAX);
    }

    /// The stamp that this process has set, if it holds the claim. Otherwise the error says why it may not write.
    pub(super) fn own_stamp(&self) -> Result<i64> {
        let standing = self.standing();
        match (standing.claim, &standing.objection) {
            (StampState::Held, _) => Ok(standing.stamp),
            (_, Some(objection)) => bail!(Refused(objection.clone())),
            (StampState::Lost, None) => bail!(Overtaken),
            (StampState::None, None) => bail!("an earlier write failed, so the history must be read again"),
        }
    }

    /// Runs `change` in a transaction that first replaces this process's stamp. After any failure it is unknown whether
    /// the transaction was committed, so the claim ends and must be made again.
    pub(super) fn write<T>(
        &self,
        unsent: &mut UnsentRows,
        change: impl FnOnce(&mut Session) -> Result<T>,
    ) -> Result<T> {
        let stamp = self.own_stamp()?;
        let next_stamp = random()?;
        let outcome = self.session().and_then(|mut session| {
            session.begin()?;
            let sql = "UPDATE tuf_auditor_repositories SET stamp = $3 WHERE name = $1 AND stamp = $2";
            ensure!(session.execute(sql, &[&self.name, &stamp, &next_stamp])? == 1, Overtaken);
            let result = change(&mut session)?;
            session.commit().map(|()| result)
        });
        match &outcome {
            Ok(_) => self.standing().stamp = next_stamp,
            Err(error) => {
                self.resign(unsent, if error.is::<Overtaken>() { StampState::Lost } else { StampState::None })
            }
        }
        outcome
    }

    pub(super) fn add_to_the_draft(&self, id: u64, bytes: &[u8]) -> Result<()> {
        let mut unsent = self.unsent();
        self.own_stamp()?;
        unsent.add(Part::Page { id, bytes });
        self.pages.put(id, bytes);
        if unsent.is_full() {
            let batch = std::mem::take(&mut *unsent);
            self.write(&mut unsent, |session| batch.send(session, &self.name))?;
        }
        Ok(())
    }

    pub(super) fn remove_from_the_draft(&self, ids: &Range<u64>) -> Result<()> {
        let mut unsent = self.unsent();
        self.own_stamp()?;
        self.pages.forget(ids.clone());
        if unsent.pages.extract_if(ids.clone(), |_, _| true).count() as u64 == ids.end - ids.start {
            return Ok(());
        }
        let sql = "DELETE FROM tuf_auditor_pages WHERE repository = $1 AND id >= $2 AND id < $3";
        self.write(&mut unsent, |session| {
            session.execute(sql, &[&self.name, &bigint(ids.start), &bigint(ids.end)])
        })
        .map(drop)
    }

    pub(super) fn write_a_commit(&self, authority: Authority, commit: Commit) -> Result<()> {
        let mut unsent = self.unsent();
        let head = commit.head;
        let witness = Witness { generation: head.generation, mark: random()?, keys: head.keys.clone() };
        let mut batch = match authority {
            Authority::Leader => std::mem::take(&mut *unsent),
            Authority::Anyone => UnsentRows::default(),
        };
        let housekeeping = [witness.record()?, (HEAD.to_vec(), encode(head.generation, head)?)];
        for (key, value) in commit.records.iter().chain(&housekeeping) {
            batch.add(Part::Record { key, value });
        }
        let change = |session: &mut Session| {
            self.replace_the_head(session, &commit, witness.mark)?;
            batch.send(session, &self.name)?;
            self.records.read_for(session, &self.name, head)
        };
        let kept = match authority {
            Authority::Leader => self.write(&mut unsent, change)?,
            Authority::Anyone => {
                let mut session = self.session()?;
                session.begin()?;
                let kept = change(&mut session)?;
                session.commit().map(|()| kept)?
            }
        };
        self.witness(&witness).inspect_err(|_| self.resign(&mut unsent, StampState::None))?;
        self.records.replace(kept);
        let mut standing = self.standing();
        standing.commit = Some(witness);
        standing.next_page = head.next_page;
        standing.tidy_at.get_or_insert(Instant::now() + TIME_BETWEEN_TIDYINGS);
        Ok(())
    }

    fn replace_the_head(&self, session: &mut Session, commit: &Commit, mark: i64) -> Result<()> {
        let head = commit.head;
        let last_mark = self.standing().commit.as_ref().map(|last| last.mark);
        let replaced = session.execute(
            "UPDATE tuf_auditor_repositories SET generation = $4, mark = $5, next_page = $6
             WHERE name = $1 AND generation = $2 AND mark = $3",
            &[
                &self.name,
                &bigint(commit.replaces),
                &last_mark,
                &bigint(head.generation),
                &mark,
                &bigint(head.next_page),
            ],
        )?;
        ensure!(replaced == 1, Overtaken);
        if !commit.freed.is_empty() {
            let (starts, ends): (Vec<_>, Vec<_>) =
                commit.freed.iter().map(|ids| (bigint(ids.start), bigint(ids.end))).unzip();
            session.execute(
                "UPDATE tuf_auditor_pages SET freed_at = now()
                 WHERE repository = $1
                   AND id = ANY (ARRAY(SELECT generate_series(first, after - 1)
                                       FROM unnest($2::bigint[], $3::bigint[]) AS freed (first, after)))",
                &[&self.name, &starts, &ends],
            )?;
        }
        Ok(())
    }
}
