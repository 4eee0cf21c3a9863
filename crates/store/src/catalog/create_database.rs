//! Making a database.
//!
//! A database is two records. Its `main` branch is written first, and that write is what creates it.
//! Its database record follows, and anyone who finds that step undone does it.

use dormouse_core::{BranchRef, DatabaseName, boxed};

use crate::catalog::{Catalog, Initial, NoHooks};
use crate::io::{TimelineId, paths};
use crate::record::{Branch, BranchExt, BranchRecord, DatabaseRecord, MAX_RACES, Settings, Stored, Swap};
use crate::{Error, Result};

impl Catalog {
    /// Creates a database with an empty `main`. Nothing runs, and no lease is taken.
    #[boxed]
    pub async fn create_database<'a>(
        &self,
        db: &'a DatabaseName,
        engine: &str,
        initial: Initial<'a>,
    ) -> Result<Branch> {
        let target = BranchRef::main(db.clone());
        let settings = initial.settings_of(&target, None)?;
        let mut may_have_landed = false;
        for _ in 0..MAX_RACES {
            let vacant = self.vacant_main(db).await?;
            if may_have_landed {
                return Err(Error::overtaken_create(db));
            }
            let record = self.new_main(engine, &vacant, initial.spelling_of(&target), &settings);
            let swap = self.records.swap(&vacant, Some(record.clone()));
            let stored = self.schedule.with_prewarm_timers(&target, &settings, swap).await?.latest();
            may_have_landed = stored.revision > record.timeline.born;
            if let Some(main) = Branch::of(&target, stored).filter(|main| main.record().id == record.id) {
                if self.ensure_database_record(db).await? {
                    self.records.cache(main.clone());
                }
                return Ok(main);
            }
        }
        Err(Error::Contended(paths::branch(&target).to_string()))
    }

    /// The record of a new database's `main`, to replace `old`.
    pub(crate) fn new_main(
        &self,
        engine: &str,
        old: &Stored<BranchRecord>,
        spelling: String,
        settings: &Settings,
    ) -> BranchRecord {
        let env = &self.env;
        let empty = BranchRecord::new(env.id(), env.id(), engine, self.new_timeline(old), env.now());
        BranchRecord { spelling: Some(spelling), settings: settings.clone(), ..empty }
    }

    /// A timeline for the record that will replace `old`.
    pub(crate) fn new_timeline(&self, old: &Stored<BranchRecord>) -> TimelineId {
        TimelineId { born: old.revision + 1, id: self.env.id() }
    }

    /// The version of `main` that a new database may replace. It finishes what a crash left half done.
    #[boxed]
    pub(crate) async fn vacant_main(&self, db: &DatabaseName) -> Result<Stored<BranchRecord>> {
        let target = BranchRef::main(db.clone());
        for _ in 0..MAX_RACES {
            let (database, main) = self.load_both(&target).await?;
            match (&database.value, &main.value) {
                (Some(record), _) if record.deleting => {
                    self.finish_deleting_database(db, record, &NoHooks).await?
                }
                (Some(_), _) => return Err(Error::AlreadyExists(db.to_string())),
                (None, Some(record)) if record.importing => {
                    let abandoned = self.leases.free_in(record.lease.as_ref()).await?.is_zero();
                    return if abandoned { Ok(main) } else { Err(Error::AlreadyExists(db.to_string())) };
                }
                (None, Some(_)) if self.ensure_database_record(db).await? => {
                    return Err(Error::AlreadyExists(db.to_string()));
                }
                (None, Some(_)) => {}
                (None, None) => {
                    return self.records.refuse_if_lost(&target, main.revision).await.map(|()| main);
                }
            }
        }
        Err(Error::Contended(paths::database(db).to_string()))
    }

    /// Writes the database record for the `main` that exists, and says whether there is one.
    #[boxed]
    pub(crate) async fn ensure_database_record(&self, db: &DatabaseName) -> Result<bool> {
        for _ in 0..MAX_RACES {
            // In this order: a delete of the `main` that we see would change the database record first,
            // and so make our swap fail.
            let database = self.records.load::<DatabaseRecord>(paths::database(db)).await?;
            let main = self.records.load::<BranchRecord>(paths::branch(&BranchRef::main(db.clone()))).await?;
            let Some(main) = main.value.filter(|main| !main.importing) else { return Ok(false) };
            match &database.value {
                Some(record) if record.id == main.database => return Ok(true),
                Some(record) if record.deleting => {
                    self.finish_deleting_database(db, record, &NoHooks).await?
                }
                Some(_) => {}
                None if main.fresh => {
                    let record = DatabaseRecord {
                        id: main.database,
                        engine: main.engine,
                        engine_version: main.settings.engine_version,
                        deleting: false,
                        deletion: None,
                        unknown: Default::default(),
                    };
                    if let Swap::Won(_) = self.records.swap(&database, Some(record)).await? {
                        return Ok(true);
                    }
                }
                // A `main` that has been used had a database record, unless that has just been written.
                None if self.records.load::<DatabaseRecord>(paths::database(db)).await?.revision
                    == database.revision =>
                {
                    return Err(Error::missing(database.key));
                }
                None => {}
            }
        }
        Err(Error::Contended(paths::database(db).to_string()))
    }
}
