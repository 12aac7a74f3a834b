//! Reads what other processes have written, and notices when the database has gone back.

use anyhow::{Result, bail};

use super::{SharedHistory, StampState};
use crate::store::{
    Head,
    backend::Backend,
    coordination::News,
    postgres::{
        Refused, Unavailable, Witness, keys,
        pool::Session,
        rows::{self, UnsentRows},
        schema,
    },
};

impl SharedHistory {
    pub(super) fn read_the_news(&self) -> Result<News> {
        let mut unsent = self.unsent();
        let mut session = self.database.pool.session()?;
        let sql = "SELECT mark, stamp FROM tuf_auditor_repositories WHERE name = $1";
        let revision = match session.first_row(sql, &[&self.name])? {
            Some(row) => Some((row.try_get(0)?, row.try_get(1)?)),
            None => None,
        };
        let standing = self.standing();
        if revision == standing.revision() && !standing.has_gone_back {
            return Ok(News::Nothing);
        }
        drop(standing);
        self.read_the_row(session, &mut unsent, false)?.ok_or_else(|| self.damage("it is gone"))
    }

    /// Reads the row and the head from the database, even if they seem unchanged. None if there never was a history.
    pub(super) fn read_everything(&self, unsent: &mut UnsentRows) -> Result<Option<Head>> {
        match self.read_the_row(self.database.pool.session()?, unsent, true)? {
            Some(News::Head(head)) => Ok(Some(*head)),
            _ => Ok(None),
        }
    }

    fn read_the_row(
        &self,
        mut session: Session,
        unsent: &mut UnsentRows,
        wants_the_head: bool,
    ) -> Result<Option<News>> {
        let before = self.standing().clone();
        session.begin_a_snapshot()?;
        let sql = "SELECT mark, stamp, bytes, terms FROM tuf_auditor_repositories WHERE name = $1";
        let row = session.first_row(sql, &[&self.name])?;
        let mark: Option<i64> = row.as_ref().map(|row| row.try_get(0)).transpose()?;
        let is_the_same_commit = mark == before.commit.as_ref().map(|commit| commit.mark);
        if let Some(commit) = &before.commit
            && !is_the_same_commit
            && !commit.is_in(|key| rows::record(&mut session, &self.name, key))?
        {
            drop(session);
            bail!(self.stop_for_the_loss_of(commit, unsent)?);
        }
        let (Some(row), Some(mark)) = (row, mark) else { return Ok(None) };
        let stamp = row.try_get(1)?;
        let bytes = row.try_get::<_, i64>(2)?.cast_unsigned();
        let objection = self.objection_to_these(&mut session, row.try_get(3)?)?;
        if before.claim == StampState::Held && (stamp != before.stamp || objection.is_some()) {
            self.resign(unsent, StampState::Lost);
        }

        let news = if is_the_same_commit && !wants_the_head {
            self.records.read_the_notes(&mut session, &self.name)?;
            News::Notes
        } else {
            self.standing().is_behind = !is_the_same_commit;
            let head = self.take_the_head(session, mark);
            self.standing().is_behind &= head.as_ref().is_err_and(|error| !error.is::<Unavailable>());
            News::Head(Box::new(head?))
        };
        let mut standing = self.standing();
        standing.stamp = stamp;
        standing.bytes = bytes;
        standing.objection = objection;
        standing.has_gone_back = false;
        Ok(Some(news))
    }

    /// Reads the database's head, and makes it the one that is shown. The records and snapshots that clients need are
    /// copied first, since the database may be down when they ask.
    fn take_the_head(&self, mut session: Session, mark: i64) -> Result<Head> {
        schema::check_the_format(&mut session, self.database.address())?;
        let (head, _) = self.read_the_head(&mut session)?;
        let kept = self.records.read_for(&mut session, &self.name, &head)?;
        let snapshots = head.serving.releases().flat_map(|release| &release.snapshot);
        let ids = snapshots.flat_map(|snapshot| snapshot.file.blob.ids());
        self.pages.fetch_the_missing(&mut session, &self.name, ids.collect())?;
        drop(session);

        let commit = Witness { generation: head.generation, mark, keys: head.keys.clone() };
        let is_known = self.standing().commit.as_ref().is_some_and(|known| known.mark == mark);
        // A command without a state directory serves nothing, and may lack the right to write.
        if !is_known && self.database.state().is_some() {
            self.database.pool.wait_for_the_replica()?;
            self.witness(&commit)?;
        }
        self.records.replace(kept);
        let mut standing = self.standing();
        standing.commit = Some(commit);
        standing.next_page = head.next_page;
        Ok(head)
    }

    fn objection_to_these(
        &self,
        session: &mut Session,
        stored_terms: Option<&str>,
    ) -> Result<Option<String>> {
        let Some(terms) = self.standing().terms.clone() else { return Ok(None) };
        match stored_terms.and_then(|stored| terms.difference_from(stored)) {
            Some(difference) => Ok(Some(format!("{difference}; reload or restart this node with theirs"))),
            None => keys::objection_to(session, self.database.address(), &terms.key),
        }
    }

    /// Gives up the claim, and bars the history's keys because the database has lost `commit`. This process goes on
    /// showing the head that it showed last.
    fn stop_for_the_loss_of(&self, commit: &Witness, unsent: &mut UnsentRows) -> Result<Refused> {
        self.resign(unsent, StampState::None);
        let why = keys::bar(self.database.pool.session()?, self.database.address(), &self.name, commit)?;
        let mut standing = self.standing();
        standing.objection = Some(why.clone());
        standing.has_gone_back = true;
        Ok(Refused(why))
    }
}
