//! What a repeatable test or a simulation replaces. The types are the inner crates', and may change in any release.

use std::sync::Arc;

use dormouse_core::Env;
use dormouse_link::Network;
use dormouse_store::LayerSizes;

use super::ControllerBuilder;

impl ControllerBuilder {
    /// Makes and takes the calls between processes through `network`, and not TCP.
    pub fn network(self, network: Arc<dyn Network>) -> Self {
        Self { network, ..self }
    }

    /// Takes clocks and random numbers from `env`.
    pub fn env(mut self, env: Env) -> Self {
        self.store.env = env;
        self
    }

    /// Cuts layers up in another way, for a test whose databases are small.
    pub fn layer_sizes(mut self, sizes: LayerSizes) -> Self {
        self.store.layer_sizes = sizes;
        self
    }
}
