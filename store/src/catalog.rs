//! Making, finding and listing databases.
//!
//! A database is two records. Its `main` branch is written first, and that write is what creates it.
//! Its database record follows, and anyone who finds that step undone does it.

use dormouse_wire::{BranchRef, DatabaseName, Error as Refusal};
use futures::{StreamExt, TryStreamExt, stream};
use object_store::path::Path;

use crate::document::{self, Document, RACES, Stored, Swap};
use crate::objects::FAN_OUT;
use crate::steward::Unattended;
use crate::{
    BranchRecord, DatabaseRecord, Error, Initial, Purpose, Result, Settings, Store, TimelineId, keys,
};

/// A branch that exists, as of one read of its record.
#[derive(Clone, Debug, serde::Serialize, serde::Deserialize)]
#[serde(into = "crate::recall::Carried", try_from = "crate::recall::Carried")]
pub struct Branch {
    target: BranchRef,
    pub(crate) stored: Stored<BranchRecord>,
    /// It was not read for the present call, and neither was its database's record.
    pub(crate) is_recalled: bool,
}

impl Branch {
    /// None if `stored` is absent or a tombstone.
    pub(crate) fn of(target: &BranchRef, stored: Stored<BranchRecord>) -> Option<Self> {
        stored.value.is_some().then(|| Self { target: target.clone(), stored, is_recalled: false })
    }

    /// Its name.
    pub fn target(&self) -> &BranchRef {
        &self.target
    }

    /// Its record.
    #[doc(hidden)]
    pub fn record(&self) -> &BranchRecord {
        self.stored.value.as_ref().expect("a branch has a live record")
    }
}

/// What a name stands for.
#[derive(Clone, Debug)]
pub enum Found {
    /// A branch that can be used.
    Ready(Branch),
    /// A database that an import is still filling.
    Creating(Branch),
    /// A branch that is being deleted.
    Deleting(Branch),
}

/// Which part of a list to give.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Page {
    /// Only names that start with this.
    pub prefix: Option<String>,
    /// Only names after this one.
    pub after: Option<String>,
    /// How many at most: 1 to [`Page::MAX_LIMIT`], which is also the default.
    pub limit: Option<usize>,
}

impl Page {
    /// Sets [`prefix`](Self::prefix).
    #[must_use]
    pub fn prefix(self, prefix: impl Into<String>) -> Self {
        Self { prefix: Some(prefix.into()), ..self }
    }

    /// Sets [`after`](Self::after).
    #[must_use]
    pub fn after(self, next: impl Into<String>) -> Self {
        Self { after: Some(next.into()), ..self }
    }

    /// Sets [`limit`](Self::limit).
    #[must_use]
    pub fn limit(self, limit: usize) -> Self {
        Self { limit: Some(limit), ..self }
    }

    /// The most that one page holds.
    pub const MAX_LIMIT: usize = 1000;
}

/// One page of a list, in order of name.
#[derive(Clone, Debug)]
pub struct Listing<T> {
    /// What is on it.
    pub items: Vec<T>,
    /// The next page's [`after`](Page::after), unless this is the last.
    pub next: Option<String>,
}

impl Store {
    /// Creates a database with an empty `main`. Nothing runs, and no lease is taken.
    pub async fn create_database(&self, db: &DatabaseName, engine: &str) -> Result<Branch> {
        self.create_database_with(db, engine, Initial::default()).await
    }

    /// The same, with its creator's spelling and settings.
    #[doc(hidden)]
    pub async fn create_database_with(
        &self,
        db: &DatabaseName,
        engine: &str,
        initial: Initial<'_>,
    ) -> Result<Branch> {
        let target = BranchRef::main(db.clone());
        let settings = initial.settings_of(&target, None)?;
        let mut may_have_landed = false;
        for _ in 0..RACES {
            let vacant = self.vacancy(db).await?;
            if may_have_landed {
                return Err(Error::overtaken_create(db));
            }
            let record = self.new_main(engine, &vacant, initial.spelling_of(&target), &settings);
            let swap = self.swap(&vacant, Some(record.clone()));
            let stored = self.with_warming_hints(&target, &settings, swap).await?.latest();
            may_have_landed = stored.revision > record.timeline.born;
            if let Some(main) = Branch::of(&target, stored).filter(|main| main.record().id == record.id) {
                if self.announce(db).await? {
                    self.remember(main.clone());
                }
                return Ok(main);
            }
        }
        Err(Error::Contended(keys::branch(&target).to_string()))
    }

    /// The record of a new database's `main`, to replace `old`.
    pub(crate) fn new_main(
        &self,
        engine: &str,
        old: &Stored<BranchRecord>,
        spelling: String,
        settings: &Settings,
    ) -> BranchRecord {
        let env = self.env();
        let empty = BranchRecord::new(env.id(), env.id(), engine, self.new_timeline(old), env.now());
        BranchRecord { spelling: Some(spelling), settings: settings.clone(), ..empty }
    }

    /// A timeline for the record that will replace `old`.
    pub(crate) fn new_timeline(&self, old: &Stored<BranchRecord>) -> TimelineId {
        TimelineId { born: old.revision + 1, id: self.env().id() }
    }

    /// The version of `main` that a new database may replace. It finishes what a crash left half done.
    pub(crate) async fn vacancy(&self, db: &DatabaseName) -> Result<Stored<BranchRecord>> {
        let target = BranchRef::main(db.clone());
        for _ in 0..RACES {
            let (database, main) = self.load_both(&target).await?;
            match (&database.value, &main.value) {
                (Some(record), _) if record.deleting => {
                    self.finish_deleting_database(db, record.id, &Unattended).await?
                }
                (Some(_), _) => return Err(Error::AlreadyExists(db.to_string())),
                (None, Some(record)) if record.importing => {
                    let abandoned =
                        record.lease.as_ref().is_none_or(|lease| self.lease_free_in(lease).is_zero());
                    return if abandoned { Ok(main) } else { Err(Error::AlreadyExists(db.to_string())) };
                }
                (None, Some(_)) if self.announce(db).await? => {
                    return Err(Error::AlreadyExists(db.to_string()));
                }
                (None, Some(_)) => {}
                (None, None) => return self.refuse_if_lost(&target, main.revision).await.map(|()| main),
            }
        }
        Err(Error::Contended(keys::database(db).to_string()))
    }

    /// Writes the database record for the `main` that exists, and says whether there is one.
    pub(crate) async fn announce(&self, db: &DatabaseName) -> Result<bool> {
        for _ in 0..RACES {
            // In this order: a delete of the `main` that we see would change the database record first,
            // and so make our swap fail.
            let database = self.load::<DatabaseRecord>(keys::database(db)).await?;
            let main = self.load::<BranchRecord>(keys::branch(&BranchRef::main(db.clone()))).await?;
            let Some(main) = main.value.filter(|main| !main.importing) else { return Ok(false) };
            match &database.value {
                Some(record) if record.id == main.database => return Ok(true),
                Some(record) if record.deleting => {
                    self.finish_deleting_database(db, record.id, &Unattended).await?
                }
                Some(_) => {}
                None if main.fresh => {
                    let record = DatabaseRecord {
                        id: main.database,
                        engine: main.engine,
                        engine_version: main.settings.engine_version,
                        deleting: false,
                        unknown: Default::default(),
                    };
                    if let Swap::Won(_) = self.swap(&database, Some(record)).await? {
                        return Ok(true);
                    }
                }
                // A `main` that has been used had a database record, unless that has just been written.
                None if self.load::<DatabaseRecord>(keys::database(db)).await?.revision
                    == database.revision =>
                {
                    return Err(Error::missing(database.key));
                }
                None => {}
            }
        }
        Err(Error::Contended(keys::database(db).to_string()))
    }

    /// The id of a database that is not being deleted.
    pub(crate) async fn live_database(&self, db: &DatabaseName) -> Result<crate::Id> {
        let mut database = self.load::<DatabaseRecord>(keys::database(db)).await?;
        if database.value.is_none() && self.announce(db).await? {
            database = self.load(keys::database(db)).await?;
        }
        let live = database.value.filter(|database| !database.deleting);
        live.map(|database| database.id).ok_or_else(|| Error::NoDatabase(db.clone()))
    }

    /// Both records, read side by side, so that either may be the newer.
    pub(crate) async fn load_both(
        &self,
        target: &BranchRef,
    ) -> Result<(Stored<DatabaseRecord>, Stored<BranchRecord>)> {
        tokio::try_join!(self.load(keys::database(&target.db)), self.load(keys::branch(target)))
    }

    /// Reads a branch that can be used, in one round trip. This wakes nothing.
    pub async fn find(&self, target: &BranchRef) -> Result<Branch> {
        match self.look(target).await? {
            Found::Ready(branch) => Ok(branch),
            Found::Deleting(branch) if branch.record().deleting => Err(Error::NoBranch(target.clone())),
            Found::Creating(_) | Found::Deleting(_) => Err(Error::NoDatabase(target.db.clone())),
        }
    }

    /// As [`find`](Self::find), but it also shows a branch that is being made or deleted.
    #[doc(hidden)]
    pub async fn look(&self, target: &BranchRef) -> Result<Found> {
        let mut before = None;
        for _ in 0..RACES {
            let (database, stored) = self.load_both(target).await?;
            // Records that disagree may have been read on either side of a change, unless they stay so.
            let revisions = (database.revision, stored.revision);
            let steady = before.replace(revisions) == Some(revisions);
            let is_main = target.branch.is_main();
            match (database.value, Branch::of(target, stored)) {
                (_, Some(branch)) if branch.record().importing => return Ok(Found::Creating(branch)),
                (Some(database), Some(branch)) if database.id == branch.record().database => {
                    let deleting = database.deleting || branch.record().deleting;
                    return Ok(if deleting { Found::Deleting(branch) } else { Found::Ready(branch) });
                }
                (None, Some(_)) if is_main => drop(self.announce(&target.db).await?),
                (None, Some(_)) if steady && revisions.0 == 0 => {
                    return Err(Error::missing(keys::database(&target.db)));
                }
                (Some(database), None) if is_main && !database.deleting => {
                    if steady {
                        return Err(Error::missing(keys::branch(target)));
                    }
                }
                (_, Some(_)) if !steady => {}
                (database, _) => {
                    self.refuse_if_lost(target, revisions.1).await?;
                    return Err(match database {
                        Some(database) if !database.deleting => Error::NoBranch(target.clone()),
                        _ => Error::NoDatabase(target.db.clone()),
                    });
                }
            }
        }
        Err(Error::Contended(keys::branch(target).to_string()))
    }

    /// Fails if a name has data but no record. Records come first and are never deleted, so that is damage,
    /// and a new branch of that name would have GC take the data.
    pub(crate) async fn refuse_if_lost(&self, target: &BranchRef, revision: u64) -> Result<()> {
        let is_ours = |object: &object_store::ObjectMeta| Some(keys::parse_data(&object.location).is_some());
        if revision > 0
            || self.objects().list_while(&keys::branch_data(target), None, 1, is_ours).await?.is_empty()
        {
            return Ok(());
        }
        // It may have been made since the caller looked.
        let stored = self.load::<BranchRecord>(keys::branch(target)).await?;
        if stored.revision == 0 { Err(Error::missing(stored.key)) } else { Ok(()) }
    }

    /// The lease of the engine that serves the branch, if one does as far as the record shows.
    #[doc(hidden)]
    pub fn live_writer<'a>(&self, branch: &'a Branch) -> Option<&'a crate::Lease> {
        let serving = branch.record().lease.as_ref().filter(|lease| lease.purpose == Purpose::Serve);
        serving.filter(|lease| !self.lease_free_in(lease).is_zero())
    }

    /// A page of databases. One whose record cannot be read is given with the error, and hides no other.
    #[doc(hidden)]
    pub async fn list_databases(
        &self,
        page: &Page,
    ) -> Result<Listing<(DatabaseName, Result<DatabaseRecord>)>> {
        let Listing { items, next } = self.list_records::<DatabaseRecord>(&keys::databases(), page).await?;
        let items = items.into_iter().filter_map(|(name, stored)| {
            let record = stored.map(|stored| stored.value.filter(|record| !record.deleting)).transpose()?;
            Some((name.parse().ok()?, record))
        });
        Ok(Listing { items: items.collect(), next })
    }

    /// A page of the records in `folder` that are not tombstones, by name.
    pub(crate) async fn list_records<T: Document>(
        &self,
        folder: &Path,
        page: &Page,
    ) -> Result<Listing<(String, Result<Stored<T>>)>> {
        let limit = page.limit.unwrap_or(Page::MAX_LIMIT);
        if !(1..=Page::MAX_LIMIT).contains(&limit) {
            return Err(Refusal::invalid(format!(
                "limit is {limit}; use 1 to {}, and `after` for more",
                Page::MAX_LIMIT
            ))
            .into());
        }
        let [prefix, after] =
            [&page.prefix, &page.after].map(|text| text.as_deref().unwrap_or_default().to_ascii_lowercase());
        // A listing starts after its offset, and a name may equal the prefix.
        let start = after.as_str().max(just_before(&prefix).as_str()).to_owned();
        let offset = Some(start).filter(|start| !start.is_empty()).map(|start| folder.clone().join(start));
        let wanted = |object: &object_store::ObjectMeta| {
            let name = object.location.filename().unwrap_or_default();
            let matches = name.starts_with(&prefix);
            (matches || name < prefix.as_str())
                .then(|| matches && name > after.as_str() && !document::is_tombstone(object))
        };
        let mut objects = self.objects().list_while(folder, offset.as_ref(), limit + 1, wanted).await?;
        let name_of = |key: &Path| key.filename().unwrap_or_default().to_owned();
        let next = (objects.len() > limit).then(|| name_of(&objects[limit - 1].location));
        objects.truncate(limit);

        let read = |key: Path| async move {
            match self.load(key.clone()).await {
                Err(error) if error.retryable() => Err(error),
                stored => Ok((name_of(&key), stored)),
            }
        };
        let keys: Vec<Path> = objects.into_iter().map(|object| object.location).collect();
        Ok(Listing { items: stream::iter(keys).map(read).buffered(4 * FAN_OUT).try_collect().await?, next })
    }
}

/// Text that sorts before every name that starts with `prefix`, and after nearly all others.
fn just_before(prefix: &str) -> String {
    let mut text = prefix.to_owned();
    match text.pop() {
        Some(last @ ('1'..='9' | 'b'..='z')) => text + &format!("{}zzzz", char::from(last as u8 - 1)),
        _ => text,
    }
}
