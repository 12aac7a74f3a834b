//! Takes whole histories into the database, in one transaction.

use anyhow::{Result, ensure};

use super::{Database, Witness, bigint, keys, pool::Session, random, rows::UnsentRows};
use crate::store::{
    Head,
    backend::{HEAD, Import, Part},
    encoding::encode,
};

pub(in crate::store) struct DatabaseImport<'a> {
    database: &'a Database,
    session: Session<'a>,
    name: String,
    batch: UnsentRows,
}

impl<'a> DatabaseImport<'a> {
    pub fn new(database: &'a Database) -> Result<Self> {
        let mut session = database.pool.session()?;
        session.begin()?;
        Ok(Self { database, session, name: String::new(), batch: UnsentRows::default() })
    }

    pub fn with_pauses(mut self) -> Result<Self> {
        self.session.allow_pauses().map(|()| self)
    }

    fn send(&mut self) -> Result<()> {
        std::mem::take(&mut self.batch).send(&mut self.session, &self.name)
    }
}

impl Import for DatabaseImport<'_> {
    fn begin(&mut self, name: &str) -> Result<()> {
        let sql = "INSERT INTO tuf_auditor_repositories (name) VALUES ($1) ON CONFLICT DO NOTHING";
        ensure!(
            self.session.execute(sql, &[&name])? == 1,
            "{name} already exists in {}, and a history is never overwritten; restore into an empty database",
            self.database.address()
        );
        self.name = name.to_owned();
        Ok(())
    }

    fn put(&mut self, part: Part) -> Result<()> {
        self.batch.add(part);
        if self.batch.is_full() { self.send() } else { Ok(()) }
    }

    /// Writes the head as a new commit, with the next generation and a new mark, so that no node can take it for a
    /// commit that it has seen.
    fn end(&mut self, head: Head) -> Result<()> {
        let head = Head { generation: head.generation.saturating_add(1), ..head };
        let commit = Witness { generation: head.generation, mark: random()?, keys: head.keys.clone() };
        let (key, value) = commit.record()?;
        self.batch.add(Part::Record { key: &key, value: &value });
        self.batch.add(Part::Record { key: HEAD, value: &encode(head.generation, &head)? });
        self.send()?;
        self.session.execute(
            "UPDATE tuf_auditor_repositories SET generation = $2, next_page = $3, mark = $4 WHERE name = $1",
            &[&self.name, &bigint(head.generation), &bigint(head.next_page), &commit.mark],
        )?;
        keys::register(&mut self.session, &self.name, &head.keys)
    }

    fn finish(self: Box<Self>) -> Result<()> {
        self.session.commit()
    }
}
