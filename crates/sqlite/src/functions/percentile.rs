//! `median`, `percentile`, `percentile_cont` and `percentile_disc`, as in SQLite's percentile extension.
//!
//! That needs a compiler flag, which would not reach the builds of those who embed Dormouse.

use std::sync::Arc;

use rusqlite::Connection;
use rusqlite::functions::{Aggregate, Context, WindowAggregate};
use rusqlite::types::ValueRef;

use super::counted::Counted;
use super::{PURE, begin_long_step, refusal};
use crate::connection::guard::Guard;

/// To sort more values than this is a long step.
const LONG_SORT: usize = 16 << 10;

struct Percentile {
    name: &'static str,
    /// What its second argument is for the largest value. A median has no such argument.
    whole: Option<f64>,
    guard: Arc<Guard>,
}

struct Group {
    fraction: f64,
    values: Vec<f64>,
    memory: Counted,
}

pub(super) fn install(db: &Connection, guard: &Arc<Guard>) -> rusqlite::Result<()> {
    for (name, whole) in [
        ("median", None),
        ("percentile", Some(100.0)),
        ("percentile_cont", Some(1.0)),
        ("percentile_disc", Some(1.0)),
    ] {
        let arguments = if whole.is_some() { 2 } else { 1 };
        db.create_window_function(name, arguments, PURE, Percentile { name, whole, guard: guard.clone() })?;
    }
    Ok(())
}

impl Percentile {
    fn fraction(&self, context: &Context<'_>) -> rusqlite::Result<f64> {
        let Some(whole) = self.whole else { return Ok(0.5) };
        let given = context.get::<f64>(1).ok().filter(|given| (0.0..=whole).contains(given));
        given.map(|given| given / whole).ok_or_else(|| {
            refusal(format!("{}: the second argument must be a number from 0 to {whole}", self.name))
        })
    }

    fn input(&self, context: &Context<'_>) -> rusqlite::Result<Option<f64>> {
        match context.get_raw(0) {
            ValueRef::Null => Ok(None),
            ValueRef::Integer(integer) => Ok(Some(integer as f64)),
            ValueRef::Real(real) if real.is_finite() => Ok(Some(real)),
            _ => Err(refusal(format!(
                "{}: each value must be a finite number or NULL; CAST text to REAL",
                self.name
            ))),
        }
    }
}

impl Aggregate<Group, Option<f64>> for Percentile {
    fn init(&self, context: &mut Context<'_>) -> rusqlite::Result<Group> {
        Ok(Group { fraction: self.fraction(context)?, values: Vec::new(), memory: Counted::new(&self.guard) })
    }

    fn step(&self, context: &mut Context<'_>, group: &mut Group) -> rusqlite::Result<()> {
        if self.fraction(context)? != group.fraction {
            return Err(refusal(format!("{}: the second argument must be the same for all rows", self.name)));
        }
        let Some(value) = self.input(context)? else { return Ok(()) };
        if group.values.len() == group.values.capacity() {
            let more = group.values.len().max(64);
            // A sort borrows up to as much again.
            group.memory.grow(2 * more * size_of::<f64>())?;
            group.values.reserve_exact(more);
        }
        group.values.push(value);
        Ok(())
    }

    fn finalize(&self, _: &mut Context<'_>, mut group: Option<Group>) -> rusqlite::Result<Option<f64>> {
        self.value(group.as_mut())
    }
}

impl WindowAggregate<Group, Option<f64>> for Percentile {
    fn value(&self, group: Option<&mut Group>) -> rusqlite::Result<Option<f64>> {
        let Some(Group { fraction, values, .. }) = group.filter(|group| !group.values.is_empty()) else {
            return Ok(None);
        };
        if values.len() > LONG_SORT {
            begin_long_step(&self.guard)?;
        }
        // This sort is quick on a window's values, which are in order but for the newest.
        values.sort_by(f64::total_cmp);
        let position = *fraction * (values.len() - 1) as f64;
        let (below, above) = (values[position.floor() as usize], values[position.ceil() as usize]);
        let is_discrete = self.name == "percentile_disc";
        Ok(Some(if is_discrete { below } else { below + (above - below) * position.fract() }))
    }

    fn inverse(&self, context: &mut Context<'_>, group: &mut Group) -> rusqlite::Result<()> {
        let leaving = self.input(context)?;
        if let Some(index) = group.values.iter().position(|value| Some(*value) == leaving) {
            group.values.remove(index);
        }
        Ok(())
    }
}
