//! Reading a TOML file of settings. No error quotes a line, because it may have the token.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::Read;
use std::path::Path;

use dormouse::{Error, Result};
use dormouse_core::spelling;
use toml::de::{DeTable, DeValue};

use super::Given;
use super::setting::{Setting, Tag};

const MAX_FILE_BYTES: u64 = 1 << 20;

pub(super) fn read(path: &Path) -> Result<BTreeMap<&'static str, Given>> {
    let text =
        read_text(path).map_err(|error| error.context(format_args!("cannot read {}", path.display())))?;
    let line_at = |offset| 1 + text.bytes().take(offset).filter(|byte| *byte == b'\n').count();
    let place = |offset| format!("{}, line {}", path.display(), line_at(offset));
    let table = DeTable::parse(&text).map_err(|cause| {
        let at = cause.span().map_or(0, |span| span.start);
        let line = text.split('\n').nth(line_at(at) - 1).unwrap_or_default();
        // These come with text that was pasted from a web page, and look like what they are not.
        let cure = if line.contains(['\u{a0}', '\u{2018}', '\u{2019}', '\u{201c}', '\u{201d}']) {
            "the line has a no-break space or a curly quote, so type it again"
        } else {
            "write each setting once, as key = \"value\", with the quotes"
        };
        let error = Error::invalid(format!("this is not TOML ({}); {cure}", cause.message()));
        error.context(place(at))
    })?;
    let mut entries: Vec<_> = table.into_inner().into_iter().collect();
    entries.sort_by_key(|(key, _)| key.span().start);
    let given = entries.into_iter().map(|(key, value)| {
        let place = place(key.span().start);
        let (key, text) = entry(key.get_ref(), value.get_ref()).map_err(|error| error.context(&place))?;
        Ok((key, Given { text, origin: format!("{place}: {key}") }))
    });
    given.collect()
}

fn entry(key: &str, value: &DeValue<'_>) -> Result<(&'static str, String)> {
    let setting = Setting::all().find(|setting| setting.key == key);
    let text = match value {
        DeValue::Table(profiles) if key == "profiles" => Some(flatten(profiles)?),
        DeValue::Table(_) => {
            return Err(Error::invalid(format!("settings are top-level keys; take them out of [{key}]")));
        }
        DeValue::Array(items) if setting.is_some_and(|setting| setting.has(Tag::List)) => items
            .iter()
            .map(|item| item.get_ref().as_str())
            .collect::<Option<Vec<_>>>()
            .map(|all| all.join(",")),
        value => scalar(value),
    };
    let setting =
        setting.ok_or_else(|| Error::invalid(spelling::unknown("setting", key, Setting::keys())))?;
    let text = text.ok_or_else(|| Error::invalid(format!("{key} takes one value; write it in quotes")))?;
    Ok((setting.key, text))
}

fn scalar(value: &DeValue<'_>) -> Option<String> {
    match value {
        DeValue::String(text) => Some(text.to_string()),
        DeValue::Integer(number) => {
            i64::from_str_radix(number.as_str(), number.radix()).ok().map(|it| it.to_string())
        }
        DeValue::Float(number) => Some(number.as_str().to_owned()),
        DeValue::Boolean(is) => Some(is.to_string()),
        DeValue::Datetime(_) | DeValue::Array(_) | DeValue::Table(_) => None,
    }
}

/// `[profiles.NAME]` tables, as the flag has them.
fn flatten(profiles: &DeTable<'_>) -> Result<String> {
    let mut items = Vec::new();
    for (name, profile) in profiles {
        let name = name.get_ref();
        let wrong = || {
            Error::invalid(format!("write [profiles.{name}], and under it lines such as memory = \"1GiB\""))
        };
        let table = profile.get_ref().as_table().filter(|table| !table.is_empty()).ok_or_else(wrong)?;
        for (key, value) in table {
            items.push(format!("{name}.{}={}", key.get_ref(), scalar(value.get_ref()).ok_or_else(wrong)?));
        }
    }
    Ok(items.join(","))
}

pub fn read_text(path: &Path) -> Result<String> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes))
        .map_err(|cause| Error::invalid(format!("{cause}; check its path and permissions")))?;
    if bytes.len() as u64 > MAX_FILE_BYTES {
        return Err(Error::invalid("it is over 1 MiB, which no settings are; check the path"));
    }
    dormouse_sqlite::decode_script(&bytes)
}
