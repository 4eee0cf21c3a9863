//! The PostgreSQL engine, through the real binary. `.ci/run postgres` installs what these need, and runs them.

mod access;
mod bare_server;
mod branches;
mod clients;
mod collations;
mod dumps;
mod durability;
mod fill;
mod format;
mod handoffs;
mod limits;
mod loads;
mod moving;
mod roles;
mod sleep;
mod tenants;
mod unlogged;

use std::path::{Path, PathBuf};

use dormouse::{Api, ControllerBuilder, NewDatabase};
use dormouse_testkit::eventually;
use tokio::process::Command;
use tokio_postgres::{Client, NoTls, SimpleQueryMessage};

use crate::server::{CommandOutput, Server, Setup};

fn variable(name: &str) -> String {
    std::env::var(name).unwrap_or_else(|_| panic!("{name} is not set; run `.ci/run postgres`"))
}

pub fn setup(flags: &[&str]) -> Setup {
    Setup::new().flags(&["--postgres-bin", &variable("DORMOUSE_TEST_POSTGRES")]).flags(flags)
}

/// A server with the empty database `app`, and that one's URL.
async fn with_app(setup: Setup) -> (Server, String) {
    let server = setup.start().await;
    let url = create(&server, "app").await;
    (server, url)
}

/// The same, as a host would embed it.
async fn embedded(builder: ControllerBuilder) -> (Api, String) {
    embedded_with("DORMOUSE_TEST_POSTGRES", builder).await
}

/// `version` is the variable that has the folder of its programs.
async fn embedded_with(version: &str, builder: ControllerBuilder) -> (Api, String) {
    let (api, admin) = host(builder.postgres(options_for(version))).await;
    (api, create_with(&admin, "app").await)
}

fn options_for(version: &str) -> dormouse::postgres::Options {
    let mut options = dormouse::postgres::Options::default();
    options.bin = vec![variable(version).into()];
    options
}

/// An embedded host with both its ports, and a client of its control API.
async fn host(builder: ControllerBuilder) -> (Api, dormouse::Client) {
    let controller = builder.build().await.unwrap();
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let control = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let admin = dormouse::Client::new(&format!("http://{}", control.local_addr().unwrap())).unwrap();
    let address = listener.local_addr().unwrap();
    let api = Api::builder(&controller).sql_address(address).pg_address(address).build().unwrap();
    let port = api.postgres_port().clone();
    tokio::spawn(axum::serve(control, api.control_router()).into_future());
    tokio::spawn(async move { port.serve(listener).await });
    (api, admin)
}

async fn create(server: &Server, db: &str) -> String {
    create_with(&server.client, db).await
}

async fn create_with(client: &dormouse::Client, db: &str) -> String {
    let mut new = NewDatabase::new(db);
    new.engine = Some("postgres".into());
    client.create_database(new).await.unwrap();
    client.url(db, "main").await.unwrap()
}

/// One of PostgreSQL's own programs.
fn program(name: &str, args: &[&str]) -> Command {
    let mut command = Command::new(Path::new(&variable("DORMOUSE_TEST_POSTGRES")).join(name));
    command.args(args).env_clear().kill_on_drop(true);
    command
}

async fn run(name: &str, args: &[&str]) -> String {
    CommandOutput::of(&mut program(name, args), b"").await.ok()
}

async fn try_connect(url: &str) -> Result<Client, tokio_postgres::Error> {
    let (client, connection) = tokio_postgres::connect(url, NoTls).await?;
    tokio::spawn(connection);
    Ok(client)
}

pub async fn connect(url: &str) -> Client {
    try_connect(url).await.unwrap()
}

/// The last row that `sql` gives, with bars between its values.
async fn value(client: &Client, sql: &str) -> String {
    let messages = client.simple_query(sql).await.unwrap_or_else(|error| panic!("{sql}: {error:?}"));
    let row = |message: &SimpleQueryMessage| match message {
        SimpleQueryMessage::Row(row) => {
            Some(Vec::from_iter((0..row.len()).map(|at| row.get(at).unwrap_or(""))).join("|"))
        }
        _ => None,
    };
    messages.iter().rev().find_map(row).unwrap_or_default()
}

/// The same, on a connection of its own.
async fn query_once(url: &str, sql: &str) -> String {
    value(&connect(url).await, sql).await
}

/// The SQLSTATE of what must have failed.
#[track_caller]
fn sqlstate<T>(result: Result<T, tokio_postgres::Error>) -> String {
    let error = result.err().expect("it fails");
    error.code().unwrap_or_else(|| panic!("{error:?}")).code().to_owned()
}

/// The message of what must have failed.
#[track_caller]
fn error_message<T>(result: Result<T, tokio_postgres::Error>) -> String {
    let error = result.err().expect("it fails");
    error.as_db_error().unwrap_or_else(|| panic!("{error:?}")).message().to_owned()
}

fn with_password(url: &str, password: &str) -> String {
    let mut url = url::Url::parse(url).unwrap();
    url.set_password(Some(password).filter(|password| !password.is_empty())).unwrap();
    url.into()
}

fn password(url: &str) -> String {
    url::Url::parse(url).unwrap().password().unwrap_or_default().to_owned()
}

/// The URL of another database on the same server, or inside the same branch.
fn with_database(url: &str, database: &str) -> String {
    let mut url = url::Url::parse(url).unwrap();
    url.set_path(database);
    url.into()
}

/// A server that has the newest version, which new databases get, and the oldest.
fn with_both_versions() -> Setup {
    let both = ["DORMOUSE_TEST_POSTGRES", "DORMOUSE_TEST_OLD_POSTGRES"].map(variable).join(",");
    Setup::new().flags(&["--postgres-bin", &both])
}

/// Makes `db` from a script, and gives what the command line said.
async fn import(server: &Server, db: &str, flags: &[&str], script: impl AsRef<[u8]>) -> CommandOutput {
    let args = [&["create", db, "--engine", "postgres", "--from", "-"], flags].concat();
    CommandOutput::of(&mut server.command(&args), script.as_ref()).await
}

/// The processes whose working folder is one of this setup's data directories.
fn backends(setup: &Setup) -> Vec<PathBuf> {
    let processes = std::fs::read_dir("/proc").unwrap().flatten().map(|entry| entry.path());
    let is_ours =
        |place: PathBuf| place.starts_with(setup.path("")) && place.to_string_lossy().contains("/postgres/");
    processes.filter(|process| process.join("cwd").read_link().is_ok_and(is_ours)).collect()
}

async fn no_backend_is_left(setup: &Setup) {
    eventually("every postgres has ended", async || backends(setup).is_empty()).await;
}

/// Checks every table and index of the branch, as only a superuser can: over the server's own socket.
async fn amcheck(url: &str) {
    let client = connect(url).await;
    let folder = Path::new("/proc").join(value(&client, "SELECT pg_backend_pid()").await).join("cwd");
    let args =
        ["-h", folder.to_str().unwrap(), "-U", "dormouse", "--install-missing", "--heapallindexed", "app"];
    assert_eq!(run("pg_amcheck", &args).await, "");
}

/// One that was free a moment ago, for a program that cannot say which it chose.
fn free_address() -> std::net::SocketAddr {
    std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap()
}
