//! What a host's own tests need: a store that fails on cue, a clock that follows tokio's, and a check of a launcher.
//!
//! With a [`TestClock`] and `#[tokio::test(start_paused = true)]`, leases, idle timeouts, `ttl`, history and pre-warms all
//! follow tokio's time, so a test of hours takes milliseconds.
//!
//! ```
//! use std::time::Duration;
//!
//! use dormouse::testing::{Fault, FaultyStore, TestClock, Verb};
//! use dormouse::{Controller, LifecycleState};
//!
//! # #[tokio::main(flavor = "current_thread", start_paused = true)]
//! # async fn main() -> dormouse::Result<()> {
//! let store = FaultyStore::memory();
//! let controller = Controller::builder_with_store(store.objects()).clock(TestClock::new()).build().await?;
//! controller.create_database("shop").await?;
//!
//! store.once(Verb::Put, "/log/", Fault::LoseReply); // The commit lands, and its reply does not.
//! controller.start("shop", "main").await?.sqlite().execute("CREATE TABLE orders (item TEXT)", ()).await?;
//!
//! tokio::time::sleep(Duration::from_secs(3600)).await;
//! assert_eq!(controller.status("shop", "main").await?.state, LifecycleState::Cold);
//! # controller.shutdown().await
//! # }
//! ```

mod conformance;

pub use conformance::check_launcher;
pub use dormouse_core::TestClock;
pub use dormouse_delayed_store::{Fault, FaultyStore, Gate, Request, Verb};

use crate::actors::store::{Backend, Options, Store};

/// As [`Store::open`], on a test's clock. It is for a test that spawns the [actors](crate::actors) itself.
pub async fn open_store(backend: Backend, options: Options, clock: TestClock) -> crate::Result<Store> {
    let env = dormouse_core::Env::for_test(clock);
    Ok(dormouse_store::Config { options, env, ..Default::default() }.open(backend).await?)
}
