//! What needs only the store and the engines, so that a gateway can do it with no controller.

use std::sync::Arc;
use std::time::Duration;

use dormouse_link::Secret;
use dormouse_store::{Error as StoreError, Found, Initial, Passwords, Settings, Store};
use dormouse_wire::streams::StreamWaker;
use dormouse_writer::{Capabilities, Engines, Profiles, Timing};
use futures::StreamExt;

use crate::engine::{Export, Import};
use crate::{At, BranchRef, BranchUpdate, DatabaseInfo, Error, ErrorCode, NewDatabase, Result};

/// How long a replica or a gateway may go by one reading of a database's tokens.
pub(crate) const TOKENS_ARE_GOOD_FOR: Duration = Duration::from_secs(2);

#[derive(Clone)]
pub(crate) struct Catalog {
    pub store: Store,
    pub engines: Engines,
    pub default_engine: Option<String>,
    pub profiles: Profiles,
    pub timing: Timing,
    /// The way to running writers, in a process that has one.
    pub writers: Option<Arc<dyn StreamWaker>>,
}

impl Catalog {
    pub async fn create_database(&self, new: NewDatabase) -> Result<DatabaseInfo> {
        if let Some(template) = &new.template {
            return self.copy(&new, &template.parse()?).await;
        }
        if new.locale.is_some() {
            let mut nothing = Import::new("nothing", futures::stream::empty().boxed());
            nothing.size = Some(0);
            return self.import(new, nothing).await;
        }
        let (main, kind) = (BranchRef::main(new.name.parse()?), self.engine_for(&new)?);
        self.engines.get(kind)?.check().await?;
        self.require_limits(kind, &new.settings)?;
        let version = self.engines.get(kind)?.choose_version(new.engine_version).await?;
        let settings = self.applying_with_version(&new.settings, &main, version);
        let initial = Initial { spelling: Some(&new.name), settings: &settings };
        let made = self.store.create_database_with(&main.db, kind, initial).await;
        self.created(&new, made.map(|_| DatabaseInfo::new(main.db.clone(), kind, version))).await
    }

    async fn copy(&self, new: &NewDatabase, template: &BranchRef) -> Result<DatabaseInfo> {
        let (main, template) = (BranchRef::main(new.name.parse()?), self.store.find(template).await?);
        let (engine, version) = (&template.record().engine, template.record().settings.engine_version);
        self.require(engine, "a template", |can| can.branch)?;
        self.require_limits(engine, &new.settings)?;
        if let Some(other) = new.engine.as_ref().filter(|asked| *asked != engine) {
            return Err(Error::invalid(format!(
                "{} has the engine {engine:?}, not {other:?}; leave the engine out",
                template.target()
            )));
        }
        if new.locale.is_some() || new.engine_version.is_some_and(|asked| Some(asked) != version) {
            let message =
                "a copy has its template's version and locale; for others, export it and import that";
            return Err(Error::invalid(message));
        }
        let settings = self.applying(&new.settings, &main);
        let initial = Initial { spelling: Some(&new.name), settings: &settings };
        let (template, hold) = self.hold_unlogged(template.clone()).await?;
        let made =
            self.store.copy(&template, &main.db, initial, self.timing.lease_ttl(), || drop(hold)).await;
        self.created(new, made.map(|()| DatabaseInfo::new(main.db.clone(), engine, version))).await
    }

    pub async fn import(&self, new: NewDatabase, mut file: Import) -> Result<DatabaseInfo> {
        let main = BranchRef::main(new.name.parse()?);
        let kind = self.engine_for(&new)?;
        if new.template.is_some() {
            return Err(Error::invalid(
                "a database starts from a file or from a template, not both; leave one out",
            ));
        }
        self.require_limits(kind, &new.settings)?;
        if new.locale.is_some() {
            self.require(kind, "given a locale", |can| can.locale)?;
        }
        let engine = self.engines.get(kind)?;
        let version = engine.choose_version(new.engine_version).await?;
        file.database = main.db.to_string();
        file.version = version;
        file.locale.clone_from(&new.locale);
        let settings = self.applying_with_version(&new.settings, &main, version);
        let initial = Initial { spelling: Some(&new.name), settings: &settings };
        let fill = async |mut blocks| engine.import(file, &mut blocks).await.map(|()| blocks);
        let made = self.store.import(&main.db, kind, initial, self.timing.lease_ttl(), fill).await;
        let info = |notes| DatabaseInfo { notes, ..DatabaseInfo::new(main.db.clone(), kind, version) };
        self.created(&new, made.map(info)).await
    }

    fn applying_with_version<'a>(
        &'a self,
        update: &'a BranchUpdate,
        target: &'a BranchRef,
        version: Option<u32>,
    ) -> impl Fn(&mut Settings) -> Result<()> + Sync + 'a {
        let apply = self.applying(update, target);
        move |settings| {
            settings.engine_version = version;
            apply(settings)
        }
    }

    /// `update`, as the store takes a change to the settings of `target`.
    pub fn applying<'a>(
        &'a self,
        update: &'a BranchUpdate,
        target: &'a BranchRef,
    ) -> impl Fn(&mut Settings) -> Result<()> + Sync + 'a {
        let now = self.store.env().now();
        move |settings| update.apply(target, settings, &self.profiles, now)
    }

    /// Refuses an `update` with a limit that the engine `kind` would not keep.
    pub fn require_limits(&self, kind: &str, update: &BranchUpdate) -> Result<()> {
        if update.sets_a_limit() {
            self.require(kind, "limited or made read-only", |can| can.limits)?;
        }
        Ok(())
    }

    /// It has the hashes of the branch's passwords only `with_passwords`.
    pub async fn export(&self, target: &BranchRef, with_passwords: bool) -> Result<Export> {
        let branch = self.store.find(target).await?;
        self.require(&branch.record().engine, "exported", |can| can.export)?;
        let (engine, mut settings) =
            (self.engines.get(&branch.record().engine)?, branch.record().settings.clone());
        if !with_passwords {
            settings.passwords = Passwords::default();
        }
        let (branch, hold) = self.hold_unlogged(branch).await?;
        let snapshot = self.store.read(branch, At::Head).await?;
        drop(hold);
        engine.export_with(snapshot, &settings).await
    }

    pub async fn secret(&self) -> Result<Secret> {
        Ok(Secret::new(&self.store.identity().await?.key))
    }

    /// Refuses `action` unless the engine `kind` is known and is `able` to do it.
    pub fn require(&self, kind: &str, action: &str, able: fn(Capabilities) -> bool) -> Result<()> {
        if able(self.engines.get(kind)?.capabilities()) {
            return Ok(());
        }
        Err(Error::new(
            ErrorCode::Unsupported,
            format!("databases of the engine {kind:?} cannot be {action}"),
        ))
    }

    fn engine_for<'a>(&'a self, new: &'a NewDatabase) -> Result<&'a str> {
        let kind = new.engine.as_ref().or(self.default_engine.as_ref()).map_or("sqlite", String::as_str);
        self.engines.get(kind).map(|_| kind)
    }

    async fn created(
        &self,
        new: &NewDatabase,
        made: Result<DatabaseInfo, StoreError>,
    ) -> Result<DatabaseInfo> {
        let taken = match made {
            Ok(info) => return Ok(DatabaseInfo { created: new.if_not_exists.then_some(true), ..info }),
            Err(taken @ StoreError::AlreadyExists(_)) => taken,
            Err(error) => return Err(error.into()),
        };
        let main = &BranchRef::main(new.name.parse()?);
        let found = self.store.look(main).await;
        if let Ok(Found::Ready(existing) | Found::Creating(existing)) = &found {
            existing.check_database_spelling(&new.name)?;
        }
        match found {
            _ if !new.if_not_exists => Err(taken.into()),
            Ok(Found::Ready(existing)) => {
                let (engine, version) =
                    (&existing.record().engine, existing.record().settings.engine_version);
                Ok(DatabaseInfo {
                    created: Some(false),
                    ..DatabaseInfo::new(main.db.clone(), engine, version)
                })
            }
            Ok(Found::Creating(_) | Found::Deleting(_)) | Err(StoreError::NoDatabase(_)) => {
                let message = format!("\"{}\" is being imported or deleted; try again shortly", main.db);
                Err(Error::new(ErrorCode::Unavailable, message))
            }
            Err(error) => Err(error.into()),
        }
    }
}
