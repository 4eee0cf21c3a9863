//! Making a database that starts with blocks in it.
//!
//! Its `main` is written first, marked as importing and with its lease taken, so that the name is
//! reserved and GC leaves the upload alone. Users see no database until the mark is cleared.

use std::time::Duration;

use bytes::Bytes;
use dormouse_wire::{BranchRef, DatabaseName, Error as Refusal, Lsn};

use crate::document::{Change, RACES, Stored};
use crate::keys::{self, LayerName};
use crate::layer::{Builder, Version, Versions};
use crate::{
    At, Branch, BranchRecord, Claim, Error, Initial, Manifest, Passwords, Point, Purpose, Result, Store,
    Tenure,
};

/// What is imported is the database's first commit.
const IMPORTED: Lsn = Lsn::ZERO.next();

/// Takes a new database's blocks, and uploads them as they come.
pub struct Importer {
    builder: Builder,
    last_key: Option<u64>,
    notes: Vec<String>,
    /// Those that the database starts with.
    #[doc(hidden)]
    pub passwords: Passwords,
}

impl Importer {
    /// Tells the user of something that the import chose, or could not keep.
    pub fn note(&mut self, text: impl Into<String>) {
        self.notes.push(text.into());
    }

    /// Adds a block. Keys must rise from one call to the next.
    pub async fn put(&mut self, key: u64, value: Bytes) -> Result<()> {
        if self.last_key.replace(key) >= Some(key) {
            return Err(Refusal::invalid(format!(
                "block {key} is out of order; import blocks by rising key"
            ))
            .into());
        }
        crate::changes::check_block(&value)?;
        self.builder.push(&Version { key, lsn: IMPORTED, value: Some(value) }).await
    }
}

#[doc(hidden)]
impl Store {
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
        let mut tenure = self.reserve(db, engine, initial, &Claim::new(Purpose::Import, lease_ttl)).await?;
        let (home, name) = (tenure.record().home(&tenure.target().branch), LayerName(tenure.epoch(), 1));
        let (mut notes, mut passwords) = Default::default();
        let upload = async {
            let builder = Builder::new(self, db, &home, name);
            let empty =
                Importer { builder, last_key: None, notes: Vec::new(), passwords: Passwords::default() };
            let importer = fill(empty).await?;
            notes = importer.notes;
            passwords = importer.passwords;
            let point = Point { lsn: IMPORTED, time: self.env().now() };
            Ok(Manifest::starting(point, vec![importer.builder.finish(IMPORTED, point, Vec::new()).await?]))
        };
        let uploaded = tenure.keep_alive(upload).await;
        let end = |stored: &Stored<BranchRecord>| {
            if uploaded.is_ok()
                && stored.value.as_ref().is_some_and(|new| new.timeline == home.timeline && !new.importing)
            {
                return Ok(Change::Keep);
            }
            let mut record = tenure.ours(stored)?.clone();
            record.settings.passwords.clone_from(&passwords);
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
        let ended = self.update(tenure.stored().clone(), end).await;
        uploaded?;
        ended?;
        self.announce(db).await.map(|_| notes)
    }

    /// Creates a database that starts as a copy of `template`'s head, with its limits, and shares nothing with it.
    ///
    /// `on_pinned` is called once the state to copy is fixed.
    pub async fn copy(
        &self,
        template: &Branch,
        db: &DatabaseName,
        initial: Initial<'_>,
        lease_ttl: Duration,
        on_pinned: impl FnOnce(),
    ) -> Result<()> {
        let settings =
            initial.settings_of(&BranchRef::main(db.clone()), Some(&template.record().settings))?;
        let inherit = |new: &mut crate::Settings| {
            new.clone_from(&settings);
            Ok(())
        };
        let initial = Initial { settings: &inherit, ..initial };
        let snapshot = self.read(template.clone(), At::Head).await?;
        on_pinned();
        let fill = async |mut importer: Importer| {
            let (mut versions, mut last_key) =
                (Versions::of(&snapshot.view.layers, snapshot.lsn).await?, None);
            while let Some(Version { key, value, .. }) = versions.next().await? {
                if let Some(value) = value.filter(|_| last_key != Some(key)) {
                    importer.put(key, value).await?;
                }
                last_key = Some(key);
            }
            Ok(importer)
        };
        self.import(db, &template.record().engine, initial, lease_ttl, fill).await.map(drop)
    }

    async fn reserve(
        &self,
        db: &DatabaseName,
        engine: &str,
        initial: Initial<'_>,
        claim: &Claim,
    ) -> Result<Tenure> {
        let target = BranchRef::main(db.clone());
        let settings = initial.settings_of(&target, None)?;
        for _ in 0..RACES {
            let vacant = self.vacancy(db).await?;
            self.hint(&target, self.soon()).await?;
            let main = self.new_main(engine, &vacant, initial.spelling_of(&target), &settings);
            let create =
                self.create_leased(&target, &vacant, BranchRecord { importing: true, ..main }, claim);
            if let Some(tenure) = self.with_warming_hints(&target, &settings, create).await? {
                return Ok(tenure);
            }
        }
        Err(Error::Contended(keys::branch(&target).to_string()))
    }
}
