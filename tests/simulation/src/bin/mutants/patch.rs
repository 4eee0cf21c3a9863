//! Reading `mutants.txt`, and making its edits.

use std::collections::BTreeMap;
use std::path::Path;

/// The variable that says which mutant is switched on.
pub const SWITCH: &str = "DORMOUSE_MUTANT";
/// Every crate that is edited depends on the one that gets the switch.
const SWITCH_FILE: &str = "crates/core/src/lib.rs";

#[derive(Default)]
pub struct Mutant {
    pub name: String,
    pub breaks: String,
    /// Why it can do no harm, if that is so.
    pub harmless: String,
    edits: Vec<Edit>,
}

#[derive(Default)]
struct Edit {
    file: String,
    find: String,
    replace: String,
}

pub fn parse(text: &str) -> Result<Vec<Mutant>, String> {
    let mut mutants: Vec<Mutant> = Vec::new();
    for line in text.lines().filter(|line| !line.is_empty() && !line.starts_with('#')) {
        let read = line.split_once(' ').and_then(|(sign, rest)| {
            if sign == "==" {
                let (name, breaks) = rest.split_once(": ")?;
                mutants.push(Mutant { name: name.into(), breaks: breaks.into(), ..Mutant::default() });
                return Some(());
            }
            let mutant = mutants.last_mut()?;
            match sign {
                "!" => mutant.harmless += &format!("{rest} "),
                "@" => mutant.edits.push(Edit { file: rest.into(), ..Edit::default() }),
                "-" => mutant.edits.last_mut()?.find += rest,
                "+" => mutant.edits.last_mut()?.replace += &format!("{rest} "),
                _ => return None,
            }
            Some(())
        });
        read.ok_or_else(|| format!("mutants.txt has the line {line:?}; see its first lines for the format"))?;
    }
    Ok(mutants)
}

/// The files under `root` that the mutants change, as they are with all of them applied.
pub fn apply(root: &Path, mutants: &[Mutant]) -> Result<BTreeMap<String, String>, String> {
    let read =
        |file: &str| std::fs::read_to_string(root.join(file)).map_err(|error| format!("{file}: {error}"));
    let switch = format!(
        "#[allow(missing_docs)] pub static MUTANT: std::sync::LazyLock<String> = \
         std::sync::LazyLock::new(|| std::env::var({SWITCH:?}).unwrap_or_default());\n"
    );
    let mut files = BTreeMap::from([(SWITCH_FILE.to_owned(), read(SWITCH_FILE)? + &switch)]);
    let mut stale = Vec::new();
    for Mutant { name, edits, .. } in mutants {
        for Edit { file, find, replace } in edits {
            let mut text = files.remove(file).map_or_else(|| read(file), Ok)?;
            match &occurrences(&text, find)[..] {
                [found] => {
                    let switched = replace.replace("BROKEN", &format!("dormouse_core::MUTANT.eq({name:?})"));
                    text.replace_range(found.clone(), &switched.replace("SAME", &text[found.clone()]));
                }
                all => stale.push(format!("{name}: {file} has `{find}` {} times, not once", all.len())),
            }
            files.insert(file.clone(), text);
        }
    }
    if stale.is_empty() {
        return Ok(files);
    }
    Err(format!("{}\nupdate tests/simulation/mutants.txt to match the code", stale.join("\n")))
}

/// Where `text` has `find`, whatever white space either has.
fn occurrences(text: &str, find: &str) -> Vec<std::ops::Range<usize>> {
    let solid = |text: &str| -> (Vec<usize>, Vec<u8>) {
        text.bytes().enumerate().filter(|(_, byte)| !byte.is_ascii_whitespace()).unzip()
    };
    let (offsets, text) = solid(text);
    let (_, find) = solid(find);
    let starts = text.windows(find.len().max(1)).enumerate().filter(|(_, window)| *window == find);
    starts.map(|(start, _)| offsets[start]..offsets[start + find.len() - 1] + 1).collect()
}
