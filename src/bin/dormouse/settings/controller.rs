//! What the binary makes of the library's table of settings: flags, and calls of the builder's setters.

use std::time::Duration;

use dormouse::ControllerBuilder;
use dormouse_control::{ReconcilerOptions, SupervisorOptions};
use dormouse_store::Options as StoreOptions;
use dormouse_writer::{Timing, WriterOptions};

use super::setting::{Setting, Tag, field_type, initial_value, setting};
use super::values;

macro_rules! controller_settings {
    ($(
        #[doc = $help:literal] $(#[doc = $more:literal])*
        $key:ident: $type:ty $(= $default:expr)?, $value_name:ident($parser:ident) $(, $tag:ident)*
        $(=> $($options:ident.$field:ident),+)?;
    )*) => {
        pub struct ControllerSettings {
            $(pub $key: field_type!($type $(, $default)?),)*
        }

        impl Default for ControllerSettings {
            fn default() -> Self {
                Self { $($key: initial_value!($($default)?),)* }
            }
        }

        impl ControllerSettings {
            pub fn apply_to(&self, mut builder: ControllerBuilder) -> ControllerBuilder {
                $(if let Some(value) = Option::<$type>::from(self.$key) {
                    builder = builder.$key(value);
                })*
                builder
            }
        }

        pub fn rows() -> Vec<Setting> {
            vec![$(setting!($help, $key: $type $(= $default)?, $value_name($parser), [$($tag),*] in controller.$key)),*]
        }
    };
}

include!("../../../builder/settings/table.rs");
