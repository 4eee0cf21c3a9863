//! The engines that a host can run.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;

use dormouse_core::{Error, ErrorCode, Result};

use super::traits::Engine;

/// The engines that a host can run, by kind.
#[derive(Clone, Default)]
pub struct Engines(Arc<BTreeMap<String, Arc<dyn Engine>>>);

impl Engines {
    /// Adds an engine, in place of any of the same kind.
    #[must_use]
    pub fn with(mut self, engine: Arc<dyn Engine>) -> Self {
        Arc::make_mut(&mut self.0).insert(engine.kind().to_owned(), engine);
        self
    }

    /// The engine of this kind.
    pub fn get(&self, kind: &str) -> Result<&Arc<dyn Engine>> {
        self.0.get(kind).ok_or_else(|| {
            let known = self.0.keys().map(|kind| format!("{kind:?}")).collect::<Vec<_>>();
            let cure = if known.is_empty() {
                "add one to the controller".to_owned()
            } else {
                format!("it has {}", known.join(" and "))
            };
            Error::new(ErrorCode::Unsupported, format!("this host has no engine {kind:?}; {cure}"))
        })
    }
}

impl fmt::Debug for Engines {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_set().entries(self.0.keys()).finish()
    }
}
