//! The controller's operations, over HTTP.
//!
//! | module | job |
//! |---|---|
//! | `port` | sending a request to one port, and wording its failures |
//! | `events`, `sql`, `transfer` | the event stream, SQL over Hrana, and import and export |
//! | `tokens` | making, listing and revoking tokens |
//! | `jobs` | what `fleet` needs of the control API |
//! | `remote_waker` | a gateway's calls to controllers |

mod events;
#[cfg(feature = "fleet")]
mod jobs;
mod port;
#[cfg(feature = "server")]
pub(crate) mod remote_waker;
mod sql;
mod tokens;
mod transfer;

use std::sync::Arc;
use std::time::Duration;

use port::{Port, Role};
use reqwest::header::HeaderValue;
use reqwest::{Method, StatusCode};
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
#[cfg(feature = "fleet")]
pub(crate) use sql::Batch;
pub use sql::SqlSession;
use tokio::sync::OnceCell;

use crate::messages::{BranchUrl, InstanceList};
use crate::parse::root_url;
use crate::update::format_millis;
use crate::{
    At, BranchInfo, BranchList, BranchRef, BranchUpdate, CheckReport, ClusterInfo, DatabaseInfo,
    DatabaseList, DatabaseName, DeletedList, DivergeStats, DrainStatus, Error, GcReport, InstanceInfo,
    InstanceStatus, NewBranch, NewDatabase, Page, Result, Selection, ServerInfo, Started, Undeleted, Usage,
};

/// A server's controller, over its control API. Clones are cheap, and share their connections.
///
/// Each operation is [`Controller`](crate::Controller)'s of the same name, with the same errors. Besides
/// those, a server that cannot be reached is [`Unavailable`](crate::ErrorCode::Unavailable), and a change
/// whose answer was lost is [`OutcomeUnknown`](crate::ErrorCode::OutcomeUnknown). Nothing is retried.
///
/// ```no_run
/// # tokio_test::block_on(async {
/// let client = dormouse::Client::new("http://127.0.0.1:7070")?;
/// client.create_branch("shop", "pr-7", "main", dormouse::At::Head).await?;
/// println!("{}", client.url("shop", "pr-7").await?);
/// # Ok::<(), dormouse::Error>(())
/// # }).unwrap();
/// ```
#[derive(Clone, Debug)]
pub struct Client {
    control: Port,
    data: Arc<OnceCell<Port>>,
}

impl Client {
    /// A client of the control API at `url`, or at `HOST:PORT`. Nothing is sent yet.
    ///
    /// It uses the proxy that the environment names, except for loopback.
    pub fn new(url: &str) -> Result<Self> {
        let scheme = if url.contains(":/") { "" } else { "http://" };
        let root = root_url("the server's URL", &format!("{scheme}{}", url.trim()))?;
        Ok(Self { control: Port::new(Role::Control, root, None)?, data: Arc::default() })
    }

    /// Sends this bearer token, to the control API and to the data port that it names.
    pub fn with_token(mut self, token: &str) -> Result<Self> {
        let mut authorization = HeaderValue::try_from(format!("Bearer {}", token.trim()))
            .map_err(|_| Error::invalid("the token has a control character in it; copy it again"))?;
        authorization.set_sensitive(true);
        self.control.authorization = Some(authorization);
        Ok(Self { data: Arc::default(), ..self })
    }

    /// The server's id and release, and where its data port is.
    pub async fn server(&self) -> Result<ServerInfo> {
        self.get("v1/server").await
    }

    /// Which replica answered, and which is the reconciler.
    pub async fn cluster(&self) -> Result<ClusterInfo> {
        self.get("v1/cluster").await
    }

    /// Creates a database with the branch `main`. Nothing runs.
    pub async fn create_database(&self, new: impl Into<NewDatabase>) -> Result<DatabaseInfo> {
        let NewDatabase {
            name,
            engine,
            engine_version,
            locale,
            template,
            at,
            schema_only,
            settings,
            if_not_exists,
        } = new.into();
        let mut body = Value::from(settings.to_fields());
        body["name"] = name.into();
        body["engine"] = engine.into();
        body["engine_version"] = engine_version.into();
        body["locale"] = locale.into();
        body["template"] = template.into();
        body["at"] = at_to_json(at);
        body["schema_only"] = schema_only.into();
        body["if_not_exists"] = if_not_exists.into();
        self.post("v1/db", body).await
    }

    /// A page of databases.
    pub async fn list_databases(&self, page: &Page) -> Result<DatabaseList> {
        self.list("v1/db", page).await
    }

    /// One database. This wakes nothing.
    pub async fn database(&self, db: &str) -> Result<DatabaseInfo> {
        self.get(&database_path(db)?).await
    }

    /// All the databases that `selection` has, by name.
    pub async fn select(&self, selection: &Selection) -> Result<Vec<DatabaseInfo>> {
        selection.collect(|page| async move { self.list_databases(&page).await }).await
    }

    /// The deleted databases and branches that can be undeleted.
    pub async fn list_deleted(&self, page: &Page) -> Result<DeletedList> {
        self.list("v1/deleted", page).await
    }

    /// Brings a deleted branch back, or with `main` a whole database: the latest of that name, or the one that has `id`.
    pub async fn undelete(&self, db: &str, branch: &str, id: Option<&str>) -> Result<Undeleted> {
        self.post(&format!("{}/undelete", branch_path(db, branch)?), json!({"id": id})).await
    }

    /// Deletes a database and all its branches, unless one is protected.
    pub async fn delete_database(&self, db: &str) -> Result<()> {
        self.delete(&database_path(db)?).await
    }

    /// Has the server read and verify every object that a database needs.
    pub async fn check(&self, db: &str) -> Result<CheckReport> {
        self.post(&format!("{}/check", database_path(db)?), json!({})).await
    }

    /// Wakes a branch if it is Cold. Unlike a handle, this holds it awake only for `idle_timeout`.
    pub async fn start(&self, db: &str, branch: &str) -> Result<Started> {
        self.post(&instance_path(db, branch, "start")?, json!({})).await
    }

    /// Stops a branch, and returns its status: Cold, or Active if a start cancelled the stop.
    pub async fn stop(&self, db: &str, branch: &str) -> Result<InstanceStatus> {
        self.post(&instance_path(db, branch, "stop")?, json!({})).await
    }

    /// As [`stop`](Self::stop), but it does not wait for holds, and no start cancels it.
    pub async fn force_stop(&self, db: &str, branch: &str) -> Result<InstanceStatus> {
        self.post(&instance_path(db, branch, "stop")?, json!({"force": true})).await
    }

    /// What a branch is doing. Asking never wakes it.
    pub async fn status(&self, db: &str, branch: &str) -> Result<InstanceStatus> {
        self.get(&instance_path(db, branch, "status")?).await
    }

    /// Records a branch's profile. A running branch is then handed over to a new writer of that size.
    pub async fn scale(&self, db: &str, branch: &str, profile: &str) -> Result<InstanceStatus> {
        self.post(&instance_path(db, branch, "scale")?, json!({"profile": profile})).await
    }

    /// Wakes a branch ahead of a burst, and keeps it from sleeping for `duration`.
    pub async fn prewarm(&self, db: &str, branch: &str, duration: Duration) -> Result<InstanceStatus> {
        self.post(&instance_path(db, branch, "prewarm")?, json!({"for": format_millis(duration)})).await
    }

    /// Starts to move or stop the server's writers.
    pub async fn drain(&self) -> Result<DrainStatus> {
        self.post("v1/drain", json!({})).await
    }

    /// How far that has got.
    pub async fn drain_status(&self) -> Result<DrainStatus> {
        self.get("v1/drain").await
    }

    /// Ends the drain.
    pub async fn cancel_drain(&self) -> Result<()> {
        self.delete("v1/drain").await
    }

    /// Where a SQL client reaches a branch. This wakes nothing.
    pub async fn url(&self, db: &str, branch: &str) -> Result<String> {
        Ok(self.get::<BranchUrl>(&instance_path(db, branch, "url")?).await?.url)
    }

    /// The same for a role of a PostgreSQL branch, which gets a password if it has none. The URL leaves out one
    /// that was set in SQL.
    pub async fn role_url(&self, db: &str, branch: &str, role: &str) -> Result<String> {
        let request = self.control.request(Method::GET, &instance_path(db, branch, "url")?);
        Ok(self.control.json::<BranchUrl>(request.query(&[("role", role)])).await?.url)
    }

    /// Gives a role of a PostgreSQL branch a new password, ends the connections that have the old one, and gives the
    /// new URL.
    pub async fn rotate_password(&self, db: &str, branch: &str, role: &str) -> Result<String> {
        let path = instance_path(db, branch, "rotate-password")?;
        Ok(self.post::<BranchUrl>(&path, json!({"role": role})).await?.url)
    }

    /// All the branches that are not Cold on the server, by name, and why each is awake.
    pub async fn instances(&self) -> Result<Vec<InstanceInfo>> {
        let mut page = Page::default();
        let mut all = Vec::new();
        loop {
            let InstanceList { instances, next } = self.list("v1/instances", &page).await?;
            all.extend(instances);
            if next.is_none() {
                all.sort_by(|a, b| (&a.db, &a.branch).cmp(&(&b.db, &b.branch)));
                return Ok(all);
            }
            page.after = next;
        }
    }

    /// Up to 1,000 of them with their loads, the busiest first.
    pub async fn busiest(&self) -> Result<Vec<InstanceInfo>> {
        Ok(self.get::<InstanceList>("v1/instances?sort=load").await?.instances)
    }

    /// What a branch has used since it was made.
    pub async fn usage(&self, db: &str, branch: &str) -> Result<Usage> {
        self.get(&instance_path(db, branch, "usage")?).await
    }

    /// Makes a branch of `from`. It copies no data.
    pub async fn create_branch(
        &self,
        db: &str,
        branch: impl Into<NewBranch>,
        from: &str,
        at: At,
    ) -> Result<BranchInfo> {
        let new = branch.into();
        let mut body = Value::from(new.all_settings()?.to_fields());
        body["name"] = new.name.into();
        body["from"] = from.into();
        body["at"] = at_to_json(at);
        body["if_not_exists"] = new.if_not_exists.into();
        self.post(&format!("{}/branches", database_path(db)?), body).await
    }

    /// One branch.
    pub async fn branch(&self, db: &str, branch: &str) -> Result<BranchInfo> {
        self.get(&branch_path(db, branch)?).await
    }

    /// A page of a database's branches.
    pub async fn list_branches(&self, db: &str, page: &Page) -> Result<BranchList> {
        self.list(&format!("{}/branches", database_path(db)?), page).await
    }

    /// How far a branch has moved from its parent.
    pub async fn divergence(&self, db: &str, branch: &str) -> Result<DivergeStats> {
        Ok(self.branch(db, branch).await?.divergence)
    }

    /// Changes a branch's settings.
    pub async fn update_branch(&self, db: &str, branch: &str, update: BranchUpdate) -> Result<BranchInfo> {
        let body = update.to_fields();
        self.control.json(self.control.request(Method::PATCH, &branch_path(db, branch)?).json(&body)).await
    }

    /// Moves a branch to its parent's head, or with `at` back to a state in its own history.
    pub async fn reset_branch(&self, db: &str, branch: &str, at: Option<At>) -> Result<BranchInfo> {
        self.post(&format!("{}/reset", branch_path(db, branch)?), json!({"at": at.map(at_to_json)})).await
    }

    /// Deletes a branch. One that has children is refused, unless `cascade` takes them too.
    pub async fn delete_branch(&self, db: &str, branch: &str, cascade: bool) -> Result<()> {
        self.delete(&format!("{}?cascade={cascade}", branch_path(db, branch)?)).await
    }

    /// As [`gc`](Self::gc), but of the deleted branches it removes only those of this name, and those made from them.
    pub async fn purge_branch(&self, db: &str, branch: &str) -> Result<GcReport> {
        self.post(&format!("{}/gc", database_path(db)?), json!({"branch": branch})).await
    }

    /// Frees now what no live branch and no retained history of the database can read. What has been deleted under this
    /// name can then no longer be undeleted.
    pub async fn gc(&self, db: &str) -> Result<GcReport> {
        self.post(&format!("{}/gc", database_path(db)?), json!({})).await
    }

    async fn get<T: DeserializeOwned>(&self, path: &str) -> Result<T> {
        self.control.json(self.control.request(Method::GET, path)).await
    }

    async fn list<T: DeserializeOwned>(&self, path: &str, page: &Page) -> Result<T> {
        let request = self.control.request(Method::GET, path);
        let request = request.query(&[("prefix", &page.prefix), ("after", &page.after)]);
        self.control.json(request.query(&[("limit", page.limit)])).await
    }

    async fn post<T: DeserializeOwned>(&self, path: &str, body: Value) -> Result<T> {
        self.control.json(self.control.request(Method::POST, path).json(&body)).await
    }

    async fn delete(&self, path: &str) -> Result<()> {
        let answer = self.control.send(self.control.request(Method::DELETE, path)).await?;
        if answer.response.status() == StatusCode::NO_CONTENT { Ok(()) } else { Err(answer.unexpected()) }
    }

    /// The data port. The control API is asked for it once, and tells a scoped token only for a branch of its own.
    async fn data(&self, target: &BranchRef) -> Result<&Port> {
        let find = async || {
            let server: ServerInfo = self.get(&format!("v1/server?target={target}")).await?;
            let root = root_url("the server's sql_url", &server.sql_url)?;
            Port::new(Role::Data, root, self.control.authorization.clone())
        };
        self.data.get_or_try_init(find).await
    }
}

fn database_path(db: &str) -> Result<String> {
    Ok(format!("v1/db/{}", db.parse::<DatabaseName>()?))
}

fn branch_path(db: &str, branch: &str) -> Result<String> {
    let BranchRef { db, branch } = BranchRef::new(db, branch)?;
    Ok(format!("v1/db/{db}/branches/{branch}"))
}

fn instance_path(db: &str, branch: &str, action: &str) -> Result<String> {
    Ok(format!("v1/db/{}/{action}", BranchRef::new(db, branch)?))
}

fn at_to_json(at: At) -> Value {
    match at {
        At::Lsn(lsn) => lsn.get().into(),
        At::Time(time) => time.to_string().into(),
        _ => "head".into(),
    }
}
