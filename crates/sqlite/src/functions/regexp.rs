//! `X REGEXP PATTERN`, with an engine that never backtracks.

use std::sync::Arc;

use regex_automata::meta::{Config, Regex};
use rusqlite::Connection;

use super::counted::Counted;
use super::{PURE, begin_long_step, bytes_of, refusal};
use crate::connection::guard::Guard;

const MAX_PATTERN_BYTES: usize = 4096;
/// The size of a compiled pattern. A search may cache a quarter of that again, in each direction.
const MAX_COMPILED_BYTES: usize = 4 << 20;
const CACHE_BYTES: usize = 1 << 20;
/// At worst a search takes time in proportion to the compiled size times the text's, and it cannot be interrupted.
const MAX_COST: u64 = 1 << 36;
const LONG_COST: u64 = 1 << 24;

struct Pattern {
    regex: Regex,
    _memory: Counted,
}

pub(super) fn install(db: &Connection, guard: Arc<Guard>) -> rusqlite::Result<()> {
    db.create_scalar_function("regexp", 2, PURE, move |context| {
        let Some((pattern, text)) = bytes_of(context.get_raw(0)).zip(bytes_of(context.get_raw(1))) else {
            return Ok(None);
        };
        let pattern = match context.get_aux::<Pattern>(0)? {
            Some(compiled) => compiled,
            None => context.set_aux(0, compile(&pattern, &guard)?)?,
        };
        let cost = pattern.regex.memory_usage() as u64 * text.len() as u64;
        if cost > MAX_COST {
            return Err(refusal(
                "regexp: the text is too long for this pattern; simplify it, or search a substr()",
            ));
        }
        if cost > LONG_COST {
            begin_long_step(&guard)?;
        }
        Ok(Some(pattern.regex.is_match(&*text)))
    })
}

fn compile(pattern: &[u8], guard: &Arc<Guard>) -> rusqlite::Result<Pattern> {
    begin_long_step(guard)?;
    let pattern = str::from_utf8(pattern).ok().filter(|pattern| pattern.len() <= MAX_PATTERN_BYTES);
    let pattern = pattern.ok_or_else(|| {
        refusal(format!("regexp: a pattern must be text of at most {MAX_PATTERN_BYTES} bytes"))
    })?;
    let config = Config::new().nfa_size_limit(Some(MAX_COMPILED_BYTES)).hybrid_cache_capacity(CACHE_BYTES);
    let regex =
        Regex::builder().configure(config).build(pattern).map_err(|error| match error.syntax_error() {
            // Its last line has the cause, and those before draw the pattern.
            Some(cause) => {
                let cause = cause.to_string();
                let cause = cause.lines().last().unwrap_or_default().trim_start_matches("error: ");
                refusal(format!("regexp: the pattern is not valid: {cause}"))
            }
            None => refusal("regexp: the pattern is too large; repeat less, or use [a-z0-9_] for \\w"),
        })?;
    let mut memory = Counted::new(guard);
    memory.grow(regex.memory_usage() + 2 * CACHE_BYTES)?;
    Ok(Pattern { regex, _memory: memory })
}
