//! What needs only the store and the engines, so that a gateway can do it with no controller.

use std::sync::Arc;
use std::time::Duration;

use dormouse_core::boxed;
use dormouse_core::streams::StreamWaker;
use dormouse_link::Secret;
use dormouse_store::{
    BranchExt, Error as StoreError, Found, Initial, Passwords, Settings, SettingsExt, Store, StoreExt,
};
use dormouse_writer::{Capabilities, Engines, Profiles, Timing};
use futures::StreamExt;

use crate::engine::{Export, Import};
use crate::{At, BranchRef, BranchUpdate, DatabaseInfo, Error, ErrorCode, NewDatabase, Result};

/// How long a replica or a gateway may rely on a database's list of tokens, once it has read it.
pub(crate) const TOKEN_CACHE_TTL: Duration = Duration::from_secs(2);

#[derive(Clone)]
pub(crate) struct Storage {
    pub store: Store,
    pub engines: Engines,
    pub default_engine: Option<String>,
    pub profiles: Profiles,
    pub timing: Timing,
    /// The way to running writers, in a process that has one.
    pub writers: Option<Arc<dyn StreamWaker>>,
}

/// What an export has.
#[derive(Clone, Copy, PartialEq, Eq)]
#[cfg_attr(not(feature = "server"), expect(dead_code, reason = "only routes ask for the others"))]
pub(crate) enum Exported {
    /// In the engine's own format, and perhaps with the hashes of the branch's passwords.
    All { with_passwords: bool },
    /// As SQL.
    Schema,
    /// A SQLite database as SQL.
    Sql,
}

impl Storage {
    #[boxed]
    pub async fn create_database(&self, new: NewDatabase) -> Result<DatabaseInfo> {
        if let Some(template) = &new.template {
            return self.copy(&new, &template.parse()?).await;
        }
        refuse_options_of_a_copy(&new)?;
        if new.locale.is_some() {
            let mut nothing = Import::new("nothing", futures::stream::empty().boxed());
            nothing.size = Some(0);
            return self.import(new, nothing).await;
        }
        let main = BranchRef::main(new.name.parse()?);
        let kind = self.engine_for(&new)?;
        self.engines.get(kind)?.check().await?;
        self.require_limits(kind, &new.settings)?;
        let version = self.engines.get(kind)?.choose_version(new.engine_version).await?;
        let settings = self.initial_settings(&new.settings, &main, version);
        let initial = Initial { spelling: Some(&new.name), settings: &settings };
        let made = self.store.catalog().create_database(&main.db, kind, initial).await;
        self.creation_result(&new, made.map(|_| DatabaseInfo::new(main.db.clone(), kind, version))).await
    }

    async fn copy(&self, new: &NewDatabase, template: &BranchRef) -> Result<DatabaseInfo> {
        let main = BranchRef::main(new.name.parse()?);
        let template = self.store.find(template).await?;
        let engine = &template.record().engine;
        let version = template.record().settings.engine_version;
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
        let (template, hold) = match new.at == At::Head && !new.schema_only {
            true => self.hold_unlogged(template.clone()).await?,
            false => (template.clone(), None),
        };
        let (snapshot, timeline) = self.store.catalog().read_with_timeline(template.clone(), new.at).await?;
        drop(hold);
        let source = &template.record().settings;
        let is_as_recorded = new.at == At::Head && timeline == template.record().timeline;
        let change = self.settings_change(&new.settings, &main);
        let settings = |settings: &mut Settings| {
            settings.tuning = source.tuning.limits();
            settings.engine_version = version;
            settings.migrated = source.migrated.clone().filter(|_| is_as_recorded);
            change(settings)
        };
        let initial = Initial { spelling: Some(&new.name), settings: &settings };
        let (catalog, runner, ttl) =
            (self.store.catalog(), self.engines.get(engine)?, self.timing.lease_ttl());
        let made = if new.schema_only {
            let fill = async |mut blocks| {
                let schema = runner.export_schema(snapshot, source).await?;
                let mut file = Import::new(format!("the schema of {}", template.target()), schema.bytes);
                (file.database, file.version) = (main.db.to_string(), version);
                runner.import(file, &mut blocks).await.map(|()| blocks)
            };
            catalog.import(&main.db, engine, initial, ttl, fill).await.map(drop)
        } else {
            catalog.copy(&snapshot, runner.size(&snapshot).await?, &main.db, engine, initial, ttl).await
        };
        self.creation_result(new, made.map(|()| DatabaseInfo::new(main.db.clone(), engine, version))).await
    }

    #[boxed]
    pub async fn import(&self, new: NewDatabase, mut file: Import) -> Result<DatabaseInfo> {
        let main = BranchRef::main(new.name.parse()?);
        let kind = self.engine_for(&new)?;
        if new.template.is_some() {
            return Err(Error::invalid(
                "a database starts from a file or from a template, not both; leave one out",
            ));
        }
        refuse_options_of_a_copy(&new)?;
        self.require_limits(kind, &new.settings)?;
        if new.locale.is_some() {
            self.require(kind, "given a locale", |can| can.locale)?;
        }
        let engine = self.engines.get(kind)?;
        let version = engine.choose_version(new.engine_version).await?;
        file.database = main.db.to_string();
        file.version = version;
        file.locale.clone_from(&new.locale);
        let settings = self.initial_settings(&new.settings, &main, version);
        let initial = Initial { spelling: Some(&new.name), settings: &settings };
        let fill = async |mut blocks| engine.import(file, &mut blocks).await.map(|()| blocks);
        let made = self.store.catalog().import(&main.db, kind, initial, self.timing.lease_ttl(), fill).await;
        let info = |notes| DatabaseInfo { notes, ..DatabaseInfo::new(main.db.clone(), kind, version) };
        self.creation_result(&new, made.map(info)).await
    }

    fn initial_settings<'a>(
        &'a self,
        update: &'a BranchUpdate,
        target: &'a BranchRef,
        version: Option<u32>,
    ) -> impl Fn(&mut Settings) -> Result<()> + Sync + 'a {
        let apply = self.settings_change(update, target);
        move |settings| {
            settings.engine_version = version;
            apply(settings)
        }
    }

    /// `update`, as the store takes a change to the settings of `target`.
    pub fn settings_change<'a>(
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

    #[boxed]
    pub async fn export(&self, target: &BranchRef, at: At, content: Exported) -> Result<Export> {
        let branch = self.store.find(target).await?;
        self.require(&branch.record().engine, "exported", |can| can.export)?;
        let engine = self.engines.get(&branch.record().engine)?;
        let mut settings = branch.record().settings.clone();
        let kind = branch.record().engine.clone();
        if content != (Exported::All { with_passwords: true }) {
            *settings.passwords_mut() = Passwords::default();
        }
        let (branch, hold) = if at == At::Head { self.hold_unlogged(branch).await? } else { (branch, None) };
        let snapshot = self.store.catalog().read(branch, at).await?;
        drop(hold);
        match content {
            Exported::Schema => engine.export_schema(snapshot, &settings).await,
            #[cfg(feature = "sqlite")]
            Exported::Sql if kind == "sqlite" => dormouse_sqlite::dump_snapshot(snapshot).await,
            Exported::Sql => {
                Err(Error::invalid(format!("{target} is a {kind} database, and has no dump; export it")))
            }
            Exported::All { .. } => engine.export_with(snapshot, &settings).await,
        }
    }

    pub async fn secret(&self) -> Result<Secret> {
        Ok(Secret::new(&self.store.cluster().identity().await?.key))
    }

    /// Refuses `action` unless the engine `kind` is known, and `is_able` accepts its capabilities.
    pub fn require(&self, kind: &str, action: &str, is_able: fn(Capabilities) -> bool) -> Result<()> {
        if is_able(self.engines.get(kind)?.capabilities()) {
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

    /// Turns a name that is taken into a success, if `new` asks for that.
    async fn creation_result(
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
        let found = self.store.catalog().lookup(main).await;
        if let Ok(Found::Ready(existing) | Found::Creating(existing)) = &found {
            existing.check_database_spelling(&new.name)?;
        }
        match found {
            _ if !new.if_not_exists => Err(taken.into()),
            Ok(Found::Ready(existing)) => {
                let engine = &existing.record().engine;
                let version = existing.record().settings.engine_version;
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

pub(crate) fn refuse_options_of_a_copy(new: &NewDatabase) -> Result<()> {
    if new.schema_only || new.at != At::Head {
        return Err(Error::invalid("`schema_only` and `at` are for a copy; give a `template` too"));
    }
    Ok(())
}
