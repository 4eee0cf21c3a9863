//! What the library makes of `table.rs`: the values of the settings, and a setter for each.

use std::time::Duration;

use dormouse_control::{ReconcilerOptions, SupervisorOptions};
use dormouse_store::Options as StoreOptions;
use dormouse_writer::{Timing, WriterOptions};

use super::ControllerBuilder;
use crate::{Error, Result};

/// Shorter leases would be lost to ordinary scheduling delays.
const MIN_RECONCILER_LEASE_TTL: Duration = Duration::from_millis(100);

/// The options that settings are copied to. Each is made at its own step of a build.
#[derive(Default)]
pub(super) struct Destination<'a> {
    pub store: Option<&'a mut StoreOptions>,
    pub writers: Option<&'a mut WriterOptions>,
    pub supervisor: Option<&'a mut SupervisorOptions>,
    pub reconciler: Option<&'a mut ReconcilerOptions>,
}

/// A setting with no default may be unset.
macro_rules! field_type {
    ($type:ty) => { Option<$type> };
    ($type:ty, $default:expr) => { $type };
}

macro_rules! initial_value {
    () => {
        None
    };
    ($default:expr) => {
        $default
    };
}

macro_rules! controller_settings {
    ($(
        #[doc = $help:literal] $(#[doc = $more:literal])*
        $key:ident: $type:ty $(= $default:expr)?, $value_name:ident($parser:ident) $(, $tag:ident)*
        $(=> $($options:ident.$field:ident),+)?;
    )*) => {
        pub(super) struct Settings {
            $(pub(super) $key: field_type!($type $(, $default)?),)*
        }

        impl Default for Settings {
            fn default() -> Self {
                Self { $($key: initial_value!($($default)?),)* }
            }
        }

        impl Settings {
            pub(super) fn copy_to(&self, mut destination: Destination<'_>) {
                $($($(
                    if let Some(options) = &mut destination.$options
                        && let Some(value) = Option::<$type>::from(self.$key)
                    {
                        options.$field = value.into();
                    }
                )+)?)*
            }
        }

        impl ControllerBuilder {
            $(
                #[doc = concat!($help, ".")]
                #[doc = ""]
                $(#[doc = $more])*
                pub fn $key(mut self, $key: $type) -> Self {
                    self.settings.$key = $key.into();
                    self
                }
            )*
        }
    };
}

include!("table.rs");

impl Settings {
    /// Refuses a value that could never work. [`timing`](Self::timing) checks the writers' deadlines.
    pub(super) fn check(&self) -> Result<()> {
        for (name, is_zero, example) in [
            ("warm_deadline", self.warm_deadline.is_zero(), "10s"),
            ("reconcile_interval", self.reconcile_interval.is_zero(), "60s"),
            ("max_concurrent_warms", self.max_concurrent_warms == Some(0), "128"),
            ("max_instances", self.max_instances == Some(0), "1000"),
            ("freeze_deadline", self.freeze_deadline.is_zero(), "2s"),
        ] {
            if is_zero {
                return Err(Error::invalid(format!("{name} is zero; set it above that, such as {example}")));
            }
        }
        if self.reconciler_lease_ttl < MIN_RECONCILER_LEASE_TTL {
            return Err(Error::invalid(
                "reconciler_lease_ttl is too short to keep; use at least 100ms, such as 30s",
            ));
        }
        Ok(())
    }

    pub(super) fn timing(&self) -> Result<Timing> {
        Timing::new(self.lease_ttl, self.heartbeat_interval, self.drain_deadline)
    }
}
