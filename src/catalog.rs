//! What needs only the store and the engines, so that a gateway can do it with no controller.

use std::time::Duration;

use dormouse_link::Secret;
use dormouse_store::{Error as StoreError, Found, Initial, Settings, Store};
use dormouse_writer::{Capabilities, Engines, Profiles, Timing};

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
}

impl Catalog {
    pub async fn create_database(&self, new: NewDatabase) -> Result<DatabaseInfo> {
        let store = &self.store;
        let main = BranchRef::main(new.name.parse()?);
        let settings = self.applying(&new.settings, &main);
        let initial = Initial { spelling: Some(&new.name), settings: &settings };
        let Some(template) = &new.template else {
            let engine = self.engine_for(&new)?;
            self.engines.get(engine)?.check().await?;
            self.require_limits(engine, &new.settings)?;
            let made = store.create_database_with(&main.db, engine, initial).await.map(drop);
            return self.created(&new, &main, engine, made).await;
        };
        let template = store.find(&template.parse()?).await?;
        let engine = &template.record().engine;
        self.require(engine, "a template", |can| can.branch)?;
        self.require_limits(engine, &new.settings)?;
        if let Some(other) = new.engine.as_ref().filter(|asked| *asked != engine) {
            return Err(Error::invalid(format!(
                "{} has the engine {engine:?}, not {other:?}; leave the engine out",
                template.target()
            )));
        }
        let made = store.copy(&template, &main.db, initial, self.timing.lease_ttl()).await;
        self.created(&new, &main, engine, made).await
    }

    pub async fn import(&self, new: NewDatabase, file: Import) -> Result<DatabaseInfo> {
        let main = BranchRef::main(new.name.parse()?);
        let kind = self.engine_for(&new)?;
        if new.template.is_some() {
            return Err(Error::invalid(
                "a database starts from a file or from a template, not both; leave one out",
            ));
        }
        self.require_limits(kind, &new.settings)?;
        let settings = self.applying(&new.settings, &main);
        let initial = Initial { spelling: Some(&new.name), settings: &settings };
        let engine = self.engines.get(kind)?;
        let fill = async |mut blocks| engine.import(file, &mut blocks).await.map(|()| blocks);
        let made = self.store.import(&main.db, kind, initial, self.timing.lease_ttl(), fill).await;
        self.created(&new, &main, kind, made).await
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

    pub async fn export(&self, target: &BranchRef) -> Result<Export> {
        let branch = self.store.find(target).await?;
        self.require(&branch.record().engine, "exported", |can| can.export)?;
        let engine = self.engines.get(&branch.record().engine)?;
        engine.export(self.store.read(branch, At::Head).await?).await
    }

    pub async fn secret(&self) -> Result<Secret> {
        Ok(Secret::new(&self.store.identity().await?.key))
    }

    /// The branch's password, or none unless its engine is PostgreSQL.
    #[cfg(all(feature = "server", feature = "postgres"))]
    pub async fn password(&self, branch: &dormouse_store::Branch) -> Result<Option<String>> {
        let (record, secret) = (branch.record(), self.secret().await?);
        Ok((record.engine == crate::postgres::PostgresEngine::KIND).then(|| secret.password(record.id)))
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
        main: &BranchRef,
        engine: &str,
        made: Result<(), StoreError>,
    ) -> Result<DatabaseInfo> {
        let info = |engine: &str, created: bool| DatabaseInfo {
            name: main.db.clone(),
            engine: engine.to_owned(),
            created: new.if_not_exists.then_some(created),
            error: None,
        };
        let taken = match made {
            Ok(()) => return Ok(info(engine, true)),
            Err(taken @ StoreError::AlreadyExists(_)) => taken,
            Err(error) => return Err(error.into()),
        };
        let found = self.store.look(main).await;
        if let Ok(Found::Ready(existing) | Found::Creating(existing)) = &found {
            existing.check_database_spelling(&new.name)?;
        }
        match found {
            _ if !new.if_not_exists => Err(taken.into()),
            Ok(Found::Ready(existing)) => Ok(info(&existing.record().engine, false)),
            Ok(Found::Creating(_) | Found::Deleting(_)) | Err(StoreError::NoDatabase(_)) => {
                let message = format!("\"{}\" is being imported or deleted; try again shortly", main.db);
                Err(Error::new(ErrorCode::Unavailable, message))
            }
            Err(error) => Err(error.into()),
        }
    }
}
