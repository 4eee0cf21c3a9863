//! What to say about a key that was probably mistyped.

/// How much of an unknown key is quoted.
const MAX_SHOWN_CHARS: usize = 64;

/// The known key that is most like `given`, and their likeness from 0 to 1.
pub fn nearest<'a>(given: &str, known: impl IntoIterator<Item = &'a str>) -> Option<(&'a str, f64)> {
    let given = shown(given).to_lowercase().replace('-', "_");
    let likeness = |key| (strsim::jaro_winkler(&given, key) + strsim::sorensen_dice(&given, key)) / 2.0;
    known.into_iter().map(|key| (key, likeness(key))).max_by(|a, b| a.1.total_cmp(&b.1))
}

/// The line that refuses `given` as a `kind` of key, such as a setting.
pub fn unknown<'a>(kind: &str, given: &str, known: impl IntoIterator<Item = &'a str>) -> String {
    let cure = match nearest(given, known) {
        Some((key, _)) => format!("the nearest is {key:?}"),
        None => "none is taken here".to_owned(),
    };
    format!("{:?} is not a known {kind}; {cure}", shown(given))
}

fn shown(given: &str) -> String {
    given.chars().take(MAX_SHOWN_CHARS).collect()
}

/// True or false, in any of their usual spellings.
pub fn boolean(text: &str) -> crate::Result<bool> {
    match text.to_ascii_lowercase().as_str() {
        "true" | "yes" | "on" | "1" => Ok(true),
        "false" | "no" | "off" | "0" => Ok(false),
        _ => Err(crate::Error::invalid(format!("{text:?} is neither true nor false; write one of those"))),
    }
}
