//! How a database sorts text.
//!
//! A locale of libc's becomes ICU's for the same language. A host has only the former that were generated on it,
//! and a server does not open a database whose locale its host lacks.

use std::collections::BTreeMap;
use std::fmt;

use dormouse_core::{Error, Result};

use crate::Connection;
use crate::client::quoting::literal;

/// The options of `CREATE DATABASE` that a locale stands for.
pub(super) const OPTIONS: [&str; 9] = [
    "builtin_locale",
    "collation_version",
    "encoding",
    "icu_locale",
    "icu_rules",
    "lc_collate",
    "lc_ctype",
    "locale",
    "locale_provider",
];

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Locale {
    pub encoding: String,
    pub order: SortOrder,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum SortOrder {
    /// With false, `lower` and `upper` know only ASCII.
    Bytewise {
        knows_unicode: bool,
    },
    Builtin(String),
    Icu {
        locale: String,
        rules: Option<String>,
    },
}

impl SortOrder {
    pub const DEFAULT: Self = Self::Bytewise { knows_unicode: true };

    /// From a name as ICU or libc writes it, such as `en-US` or `en_US.UTF-8`.
    pub fn named(name: &str) -> Self {
        let language = name.trim().split(['.', '@']).next().unwrap_or_default();
        if ["c", "posix"].contains(&language.to_ascii_lowercase().as_str()) {
            return Self::DEFAULT;
        }
        Self::Icu { locale: language.replace('_', "-"), rules: None }
    }

    /// Refuses a language that ICU would silently take for no language at all.
    pub async fn check(&self, admin: &mut Connection) -> Result<()> {
        let Self::Icu { locale, .. } = self else { return Ok(()) };
        let language = locale.split(['-', '_', '@']).next().unwrap_or_default().to_ascii_lowercase();
        let known = admin.column("SELECT collname FROM pg_collation WHERE collprovider = 'i'").await?;
        let cure = match known.contains(&format!("{language}-x-icu")) {
            true => return Ok(()),
            false if known.len() < 2 => {
                "this PostgreSQL was built without ICU; install one that has it, or sort bytewise with `locale` C"
            }
            false => "ICU does not know it; choose one with `locale`, such as en-US, or C to sort bytewise",
        };
        Err(Error::invalid(format!("cannot use the locale {locale:?}: {cure}")))
    }
}

impl fmt::Display for SortOrder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Bytewise { .. } | Self::Builtin(_) => write!(f, "bytewise"),
            Self::Icu { locale, .. } => write!(f, "by ICU's {locale}"),
        }
    }
}

impl Locale {
    pub fn utf8(order: SortOrder) -> Self {
        Self { encoding: "UTF8".to_owned(), order }
    }

    /// The one that these options of `CREATE DATABASE` name. Its order is `default` if they name none.
    pub fn of(options: &BTreeMap<String, String>, default: &SortOrder, major: u32) -> Self {
        let get = |name: &str| options.get(name).or(options.get("locale"));
        let provider = options.get("locale_provider").map(|name| name.to_ascii_lowercase());
        let order = match (provider.as_deref(), get("icu_locale"), get("builtin_locale"), get("lc_collate")) {
            (Some("icu"), Some(locale), ..) => {
                // A name of ICU's own may have keywords after an `@`.
                let locale = locale.split('.').next().unwrap_or_default().to_owned();
                SortOrder::Icu { locale, rules: options.get("icu_rules").cloned() }
            }
            (Some("builtin"), _, Some(locale), _) if major >= 17 => SortOrder::Builtin(locale.clone()),
            (Some("builtin"), _, locale, _) => {
                SortOrder::Bytewise { knows_unicode: locale.is_some_and(|it| it != "C") }
            }
            (.., Some(name)) => match SortOrder::named(name) {
                SortOrder::Bytewise { .. } => SortOrder::Bytewise {
                    knows_unicode: !get("lc_ctype").is_some_and(|it| it == "C" || it == "POSIX"),
                },
                order => order,
            },
            _ => default.clone(),
        };
        Self { encoding: options.get("encoding").cloned().unwrap_or("UTF8".to_owned()), order }
    }

    /// As options of `CREATE DATABASE`.
    pub fn options(&self) -> String {
        let is_unicode = ["utf8", "utf-8", "unicode"].contains(&self.encoding.to_ascii_lowercase().as_str());
        let knows_unicode = is_unicode && self.order != SortOrder::Bytewise { knows_unicode: false };
        let ctype = if knows_unicode { "C.UTF-8" } else { "C" };
        let provider = match &self.order {
            SortOrder::Bytewise { .. } => String::new(),
            SortOrder::Builtin(locale) => {
                format!("LOCALE_PROVIDER builtin BUILTIN_LOCALE {}", literal(locale))
            }
            SortOrder::Icu { locale, rules } => {
                let rules = rules.as_ref().map(|rules| format!(" ICU_RULES {}", literal(rules)));
                format!("LOCALE_PROVIDER icu ICU_LOCALE {}{}", literal(locale), rules.unwrap_or_default())
            }
        };
        format!(
            "TEMPLATE template0 ENCODING {} LC_COLLATE 'C' LC_CTYPE '{ctype}' {provider}",
            literal(&self.encoding)
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_way_that_a_dump_names_its_locale_is_read() {
        for (written, expected) in [
            ("locale_provider=libc locale=en_US.UTF-8", "'C.UTF-8' LOCALE_PROVIDER icu ICU_LOCALE 'en-US'"),
            ("encoding=LATIN9 lc_collate=de_DE@euro", "'C' LOCALE_PROVIDER icu ICU_LOCALE 'de-DE'"),
            (
                "locale_provider=icu locale=C icu_locale=de@collation=phonebook",
                "ICU_LOCALE 'de@collation=phonebook'",
            ),
            ("lc_collate=C lc_ctype=en_US.UTF-8", "LC_CTYPE 'C.UTF-8' "),
            ("locale=C", "LC_CTYPE 'C' "),
            ("locale_provider=builtin locale=C builtin_locale=C.UTF-8", "BUILTIN_LOCALE 'C.UTF-8'"),
            ("encoding=UTF8", "ICU_LOCALE 'sv'"),
        ] {
            let pairs = written.split(' ').filter_map(|pair| pair.split_once('='));
            let options = pairs.map(|(name, value)| (name.to_owned(), value.to_owned())).collect();
            let made = Locale::of(&options, &SortOrder::named("sv"), 18).options();
            assert!(made.ends_with(expected), "{written}: {made}");
        }
    }
}
