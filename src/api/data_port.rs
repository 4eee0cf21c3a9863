//! The routes of the data port, put together the same way with a controller and without one.

use axum::Router;
use dormouse_gateway::{Gateway, Guard};

use crate::Result;

/// Who else may reach the data port. The control API never has these.
#[derive(Default)]
pub(super) struct Reach {
    pub allowed_origins: Vec<String>,
    pub sql_domain: Option<String>,
}

impl Reach {
    pub fn widen(&self, guard: Guard) -> Result<Guard> {
        let guard =
            self.allowed_origins.iter().try_fold(guard, |guard, origin| guard.allow_origin(origin))?;
        self.sql_domain.iter().try_fold(guard, |guard, domain| guard.with_domain(domain))
    }
}

/// The gateway's routes, with more that need a token, and more that check their own secret or need none.
pub(super) fn router(gateway: &Gateway, guard: &Guard, guarded: Router, open: Router) -> Router {
    let guarded = guard.clone().with_gateway(gateway.clone()).protect(gateway.router().merge(guarded));
    guard.surround(guarded.merge(gateway.open_router(guard)).merge(open))
}
