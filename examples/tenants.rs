//! An axum service with a database for each tenant. A tenant's first request wakes its database, and
//! idleness puts it back to sleep.
//!
//! `cargo run --example tenants` starts the service, uses it as two tenants, and ends.

use std::time::Duration;

use axum::extract::{Path, State};
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use axum::routing::{get, put};
use axum::{Json, Router};
use dormouse::{Controller, LifecycleState, NewDatabase};
use serde::{Deserialize, Serialize};

#[derive(Debug, Serialize, Deserialize)]
struct Note {
    id: i64,
    text: String,
}

async fn sign_up(State(controller): State<Controller>, Path(tenant): Path<String>) -> Result<(), Failure> {
    controller.create_database(NewDatabase::new(&tenant).if_not_exists()).await?;
    let db = controller.start(&tenant, "main").await?;
    db.sqlite()
        .execute("CREATE TABLE IF NOT EXISTS notes (id INTEGER PRIMARY KEY, text TEXT NOT NULL)", ())
        .await?;
    Ok(())
}

async fn add_note(
    State(controller): State<Controller>,
    Path(tenant): Path<String>,
    text: String,
) -> Result<Json<Note>, Failure> {
    // Start for each request: it is cheap while the database is awake, and dropping the handle lets it sleep.
    let db = controller.start(&tenant, "main").await?;
    Ok(Json(db.sqlite().query_one("INSERT INTO notes (text) VALUES (?) RETURNING *", [text]).await?))
}

async fn notes(
    State(controller): State<Controller>,
    Path(tenant): Path<String>,
) -> Result<Json<Vec<Note>>, Failure> {
    let db = controller.start(&tenant, "main").await?;
    Ok(Json(db.sqlite().query("SELECT * FROM notes", ()).await?))
}

struct Failure(dormouse::Error);

impl From<dormouse::Error> for Failure {
    fn from(error: dormouse::Error) -> Self {
        Self(error)
    }
}

impl IntoResponse for Failure {
    fn into_response(self) -> Response {
        let status =
            StatusCode::from_u16(self.0.code().http_status()).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR);
        (status, self.0.to_string()).into_response()
    }
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let folder = tempfile::tempdir()?;
    let controller =
        Controller::builder(folder.path()).idle_timeout(Duration::from_millis(300)).build().await?;
    let app = Router::new()
        .route("/{tenant}", put(sign_up))
        .route("/{tenant}/notes", get(notes).post(add_note))
        .with_state(controller.clone());
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await?;
    let url = format!("http://{}", listener.local_addr()?);
    tokio::spawn(dormouse::HttpPort::new(app).serve(listener, std::future::pending()));

    let http = reqwest::Client::builder().no_proxy().build()?;
    let mut events = controller.events();
    for (tenant, text) in [("acme", "order more anvils"), ("globex", "feed the volcano")] {
        http.put(format!("{url}/{tenant}")).send().await?.error_for_status()?;
        http.post(format!("{url}/{tenant}/notes")).body(text).send().await?.error_for_status()?;
    }
    while !controller.instances().is_empty() {
        let event = events.recv().await?;
        if event.state == LifecycleState::Cold {
            println!("{} is asleep", event.target);
        }
    }

    let notes: Vec<Note> = http.get(format!("{url}/acme/notes")).send().await?.json().await?;
    println!("acme woke with {notes:?}");
    assert_eq!(notes.iter().map(|note| note.text.as_str()).collect::<Vec<_>>(), ["order more anvils"]);
    assert_eq!(http.get(format!("{url}/nobody/notes")).send().await?.status(), StatusCode::NOT_FOUND);
    Ok(controller.shutdown().await?)
}
