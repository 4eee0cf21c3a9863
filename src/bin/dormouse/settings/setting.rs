//! One row of either table, as the flags, the variables and the file use it.

use std::sync::LazyLock;

use dormouse::Result;

use super::{Settings, controller, table};

pub struct Setting {
    pub key: &'static str,
    /// What its value is called in the help.
    pub value_name: &'static str,
    /// As a user would write it.
    pub default: Option<String>,
    pub help: &'static str,
    pub tags: &'static [Tag],
    /// Parses a value, and stores it.
    pub set: fn(&mut Settings, &str) -> Result<()>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Tag {
    /// `dormouse gateway` uses it too. That passes over the others, so that it can share a file with `serve`.
    Gateway,
    /// Only `dormouse gateway` uses it.
    GatewayOnly,
    /// It is about this host, and means nothing in a Pod.
    HostOnly,
    /// A file may have it as an array.
    List,
}

/// In `--help`, the controller's settings keep their order and stand among the binary's. Each pair is the
/// controller's setting that starts a run, and the binary's setting that the run follows.
const HELP_ORDER: [(&str, &str); 4] = [
    ("spare_workers", "launcher"),
    ("single_replica", "peer_listen"),
    ("cache_size", "cache_dir"),
    ("freeze_deadline", "default_profile"),
];

static ALL: LazyLock<Vec<Setting>> = LazyLock::new(|| {
    let mut all = table::rows();
    let mut index = all.len();
    for setting in controller::rows() {
        if let Some((_, follows)) = HELP_ORDER.iter().find(|(first, _)| *first == setting.key) {
            index = 1 + all.iter().position(|other| other.key == *follows).expect("it is in the table");
        }
        all.insert(index, setting);
        index += 1;
    }
    all
});

impl Setting {
    /// The rows of both tables, in the order of `--help`.
    pub fn all() -> impl Iterator<Item = &'static Self> {
        ALL.iter()
    }

    pub fn keys<'a>() -> impl Iterator<Item = &'a str> {
        Self::all().map(|setting| setting.key)
    }

    pub fn has(&self, tag: Tag) -> bool {
        self.tags.contains(&tag)
    }

    pub fn flag(&self) -> String {
        self.key.replace('_', "-")
    }

    pub fn variable(&self) -> String {
        format!("DORMOUSE_{}", self.key.to_uppercase())
    }
}

/// The [`Setting`] of one row. After `in` comes its field of [`Settings`].
macro_rules! setting {
    (
        $help:literal, $key:ident: $type:ty $(= $default:expr)?, $value_name:ident($parser:ident),
        [$($tag:ident),*] in $($field:ident).+
    ) => {
        Setting {
            key: stringify!($key),
            value_name: stringify!($value_name),
            default: initial_value!($(Some(<$type as values::Show>::show(&$default)))?),
            help: $help.trim_ascii(),
            tags: &[$(Tag::$tag),*],
            set: |settings, text| {
                let value: $type = values::$parser(text)?;
                settings.$($field).+ = value.into();
                Ok(())
            },
        }
    };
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

pub(super) use field_type;
pub(super) use initial_value;
pub(super) use setting;
