//! Making a database that starts with blocks in it.
//!
//! Its `main` is written first, marked as importing and with its lease taken, so that the name is
//! reserved and GC leaves the upload alone. Users see no database until the mark is cleared.

use std::time::Duration;

use bytes::Bytes;
use dormouse_core::budget::{Account, Priority};
use dormouse_core::{BranchRef, DatabaseName, Env, Error as Refusal, Lsn, boxed};

use crate::catalog::{Catalog, Initial};
use crate::conflict::Purpose;
use crate::io::{LayerName, paths};
use crate::lease::{Claim, HeldLease};
use crate::record::{BranchRecord, Change, MAX_RACES, Manifest, Passwords, Point, Stored};
use crate::timeline::layer::{Builder, Version, Versions};
use crate::timeline::{Snapshot, check_block};
use crate::{Error, Result};

/// What is imported is the database's first commit.
const IMPORTED: Lsn = Lsn::ZERO.next();

/// Takes a new database's blocks, and uploads them as they come.
pub struct Importer {
    env: Env,
    target: BranchRef,
    builder: Builder,
    last_key: Option<u64>,
    notes: Vec<String>,
    passwords: Passwords,
    size_bytes: Option<u64>,
}

/// What only Dormouse's own engines do with an [`Importer`].
pub trait ImporterExt {
    /// The new database's `main`.
    fn target(&self) -> &BranchRef;

    /// The new database's part of the memory budget.
    fn memory(&self) -> Account;

    /// The same for temporary space.
    fn temp_space(&self) -> Account;

    /// The passwords that the database starts with.
    fn passwords_mut(&mut self) -> &mut Passwords;
}

impl ImporterExt for Importer {
    fn target(&self) -> &BranchRef {
        &self.target
    }

    fn memory(&self) -> Account {
        self.env.memory().account(&self.target, u64::MAX, Priority::Normal)
    }

    fn temp_space(&self) -> Account {
        self.env.temp_space().account(&self.target, u64::MAX, Priority::Normal)
    }

    fn passwords_mut(&mut self) -> &mut Passwords {
        &mut self.passwords
    }
}

impl Importer {
    /// Tells the user of something that the import chose, or could not keep.
    pub fn note(&mut self, text: impl Into<String>) {
        self.notes.push(text.into());
    }

    /// Says how large the database is, as its engine counts that, for listings.
    pub fn set_size(&mut self, bytes: u64) {
        self.size_bytes = Some(bytes);
    }

    /// Adds a block. Keys must rise from one call to the next.
    pub async fn put(&mut self, key: u64, value: Bytes) -> Result<()> {
        if self.last_key.replace(key) >= Some(key) {
            return Err(Refusal::invalid(format!(
                "block {key} is out of order; import blocks by rising key"
            ))
            .into());
        }
        check_block(&value)?;
        self.builder.push(&Version { key, lsn: IMPORTED, value: Some(value) }).await
    }
}

impl Catalog {
    /// Creates a database with the blocks that `fill` gives its [`Importer`], and gives that one's notes.
    ///
    /// If this fails, or the future is dropped, there is no database, and the name is free again: at
    /// once on this host, and within `lease_ttl` on others.
    pub async fn import<F>(
        &self,
        db: &DatabaseName,
        engine: &str,
        initial: Initial<'_>,
        lease_ttl: Duration,
        fill: impl FnOnce(Importer) -> F,
    ) -> Result<Vec<String>>
    where
        F: Future<Output = Result<Importer, Refusal>>,
    {
        let mut held = self.reserve(db, engine, initial, &Claim::new(Purpose::Import, lease_ttl)).await?;
        let home = held.record().home(&held.target().branch);
        let name = LayerName(held.epoch(), 1);
        let mut notes = Vec::new();
        let mut passwords = Passwords::default();
        let mut size_bytes = None;
        let upload = async {
            let builder = Builder::new(&self.timelines, db, &home, name);
            let empty = Importer {
                env: self.env.clone(),
                target: BranchRef::main(db.clone()),
                builder,
                last_key: None,
                notes: Vec::new(),
                passwords: Passwords::default(),
                size_bytes: None,
            };
            let importer = fill(empty).await?;
            notes = importer.notes;
            passwords = importer.passwords;
            size_bytes = importer.size_bytes;
            let point = Point { lsn: IMPORTED, time: self.env.now() };
            Ok(Manifest::starting(point, vec![importer.builder.finish(IMPORTED, point, Vec::new()).await?]))
        };
        let uploaded = held.keep_alive(upload).await;
        let end = |stored: &Stored<BranchRecord>| {
            if uploaded.is_ok()
                && stored.value.as_ref().is_some_and(|new| new.timeline == home.timeline && !new.importing)
            {
                return Ok(Change::Keep);
            }
            let mut record = held.ours(stored)?.clone();
            record.settings.passwords.clone_from(&passwords);
            record.usage.size_bytes = size_bytes;
            Ok(match uploaded.clone() {
                Ok(manifest) => Change::Set(BranchRecord {
                    manifest,
                    mark: name,
                    importing: false,
                    lease: None,
                    clean: true,
                    ..record
                }),
                Err(_) => Change::Tombstone,
            })
        };
        let ended = self.records.update(held.stored().clone(), end).await;
        uploaded?;
        ended?;
        self.ensure_database_record(db).await.map(|_| notes)
    }

    /// Creates a database that starts as a copy of `snapshot`, which is of this size, and shares nothing with it.
    pub async fn copy(
        &self,
        snapshot: &Snapshot,
        size_bytes: Option<u64>,
        db: &DatabaseName,
        engine: &str,
        initial: Initial<'_>,
        lease_ttl: Duration,
    ) -> Result<()> {
        let fill = async |mut importer: Importer| {
            let mut versions = Versions::of(&snapshot.view.layers, snapshot.lsn).await?;
            let mut last_key = None;
            importer.size_bytes = size_bytes;
            while let Some(Version { key, value, .. }) = versions.next().await? {
                if let Some(value) = value.filter(|_| last_key != Some(key)) {
                    importer.put(key, value).await?;
                }
                last_key = Some(key);
            }
            Ok(importer)
        };
        self.import(db, engine, initial, lease_ttl, fill).await.map(drop)
    }

    #[boxed]
    async fn reserve<'a>(
        &self,
        db: &'a DatabaseName,
        engine: &str,
        initial: Initial<'a>,
        claim: &Claim,
    ) -> Result<HeldLease> {
        let target = BranchRef::main(db.clone());
        let settings = initial.settings_of(&target, None)?;
        for _ in 0..MAX_RACES {
            let vacant = self.vacant_main(db).await?;
            self.schedule.add(&target, self.schedule.soon()).await?;
            let main = self.new_main(engine, &vacant, initial.spelling_of(&target), &settings);
            let create =
                self.leases.create_leased(&target, &vacant, BranchRecord { importing: true, ..main }, claim);
            if let Some(held) = self.schedule.with_prewarm_timers(&target, &settings, create).await? {
                return Ok(held);
            }
        }
        Err(Error::Contended(paths::branch(&target).to_string()))
    }
}
