//! Making, listing and deleting databases, and moving them in and out.

use dormouse_store::Error as StoreError;

use super::Controller;
use crate::engine::{Export, Import};
use crate::{
    At, BranchRef, CheckReport, DatabaseInfo, DatabaseList, DatabaseName, Error, NewDatabase, Page, Result,
};

impl Controller {
    /// Creates a database with the branch `main`. It is durable on return, and nothing runs.
    pub async fn create_database(&self, new: impl Into<NewDatabase>) -> Result<DatabaseInfo> {
        let (new, store) = (new.into(), &self.0.store);
        let db: DatabaseName = new.name.parse()?;
        let Some(template) = &new.template else {
            let engine = self.engine_for(&new)?;
            return self
                .created(&new, db.clone(), engine, store.create_database(&db, engine).await.map(drop))
                .await;
        };
        let template = store.find(&template.parse()?).await?;
        let engine = &template.record().engine;
        self.require(engine, "a template", |can| can.branch)?;
        if let Some(other) = new.engine.as_ref().filter(|asked| *asked != engine) {
            return Err(Error::invalid(format!(
                "{} has the engine {engine:?}, not {other:?}; leave the engine out",
                template.target()
            )));
        }
        self.created(&new, db.clone(), engine, store.copy(&template, &db, self.0.timing.lease_ttl()).await)
            .await
    }

    /// Creates a database from a file, in bounded memory. For SQLite that is a database file or a SQL dump.
    ///
    /// If this fails, or the future is dropped, there is no database.
    pub async fn import(&self, new: impl Into<NewDatabase>, file: Import) -> Result<DatabaseInfo> {
        let new = new.into();
        let (db, kind): (DatabaseName, _) = (new.name.parse()?, self.engine_for(&new)?);
        if new.template.is_some() {
            return Err(Error::invalid(
                "a database starts from a file or from a template, not both; leave one out",
            ));
        }
        let engine = self.0.host.engines.get(kind)?;
        let fill = async |mut blocks| engine.import(file, &mut blocks).await.map(|()| blocks);
        self.created(
            &new,
            db.clone(),
            kind,
            self.0.store.import(&db, kind, self.0.timing.lease_ttl(), fill).await,
        )
        .await
    }

    /// A file with every commit that was acknowledged before the call, and no part of a later one.
    ///
    /// This wakes nothing, and the branch may take writes meanwhile.
    pub async fn export(&self, db: &str, branch: &str) -> Result<Export> {
        let branch = self.0.store.find(&BranchRef::new(db, branch)?).await?;
        self.require(&branch.record().engine, "exported", |can| can.export)?;
        let engine = self.0.host.engines.get(&branch.record().engine)?;
        engine.export(self.0.store.read(branch, At::Head).await?).await
    }

    /// A page of databases. This wakes nothing.
    pub async fn list_databases(&self, page: &Page) -> Result<DatabaseList> {
        let listing = self.0.store.list_databases(page).await?;
        let databases = listing.items.into_iter().map(|(name, record)| match record {
            Ok(record) => DatabaseInfo { name, engine: record.engine, error: None },
            Err(error) => DatabaseInfo { name, engine: String::new(), error: Some(error.into()) },
        });
        Ok(DatabaseList { databases: databases.collect(), next: listing.next })
    }

    /// Deletes a database and all its branches, unless one is protected. Their writers are fenced, and the
    /// name is free on return. GC takes the data later.
    ///
    /// If the future is dropped, the database is either untouched, or hidden and then removed by a sweep.
    pub async fn delete_database(&self, db: &str) -> Result<()> {
        Ok(self.0.store.delete_database(&db.parse()?, &*self.0.host).await?)
    }

    /// Reads and verifies every object that a database needs.
    pub async fn check(&self, db: &str) -> Result<CheckReport> {
        Ok(self.0.store.check(&db.parse()?).await?)
    }

    fn engine_for<'a>(&'a self, new: &'a NewDatabase) -> Result<&'a str> {
        let kind = new.engine.as_ref().or(self.0.default_engine.as_ref()).map_or("sqlite", String::as_str);
        self.0.host.engines.get(kind).map(|_| kind)
    }

    async fn created(
        &self,
        new: &NewDatabase,
        name: DatabaseName,
        engine: &str,
        made: Result<(), StoreError>,
    ) -> Result<DatabaseInfo> {
        let engine = match made {
            Ok(()) => engine.to_owned(),
            Err(StoreError::AlreadyExists(_)) if new.if_not_exists => {
                match self.0.store.find(&BranchRef::main(name.clone())).await {
                    Err(StoreError::NoDatabase(_)) => {
                        let message = format!("\"{name}\" is being imported or deleted; try again shortly");
                        return Err(Error::new(crate::ErrorCode::Unavailable, message));
                    }
                    found => found?.record().engine.clone(),
                }
            }
            Err(error) => return Err(error.into()),
        };
        Ok(DatabaseInfo { name, engine, error: None })
    }
}
