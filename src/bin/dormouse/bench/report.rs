//! What was measured, and whether it meets its target.

use dormouse_delayed_store::Latency;
use serde::{Deserialize, Serialize};

use super::load::{Latencies, ms};
use super::options::Options;
use super::parts::Part;
use super::usage;
use crate::output::{self, table};

/// A bound on a row's value, by itself or against its baseline.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Target {
    AtMost(f64),
    AtLeast(f64),
    TimesAtMost(f64),
    TimesAtLeast(f64),
    /// The baseline is at least this many times the value.
    TimesFaster(f64),
    /// The value is no more than this above the baseline.
    AddsAtMost(f64),
}

#[derive(Serialize, Deserialize)]
struct Baseline {
    what: String,
    value: f64,
}

#[derive(Serialize, Deserialize)]
pub struct Row {
    part: String,
    work: String,
    value: f64,
    unit: String,
    baseline: Option<Baseline>,
    target: Option<Target>,
    met: Option<bool>,
    detail: Option<String>,
}

impl Row {
    /// Sets the baseline, which is in the row's unit.
    pub fn baseline(&mut self, what: impl Into<String>, value: f64) -> &mut Self {
        self.baseline = Some(Baseline { what: what.into(), value });
        self
    }

    /// Judges the row. Its baseline must be set first.
    pub fn target(&mut self, target: Target) -> &mut Self {
        let value = self.value;
        let baseline = self.baseline.as_ref().map_or(f64::NAN, |baseline| baseline.value);
        self.target = Some(target);
        self.met = Some(match target {
            Target::AtMost(limit) => value <= limit,
            Target::AtLeast(limit) => value >= limit,
            Target::TimesAtMost(limit) => value <= limit * baseline,
            Target::TimesAtLeast(limit) => value >= limit * baseline,
            Target::TimesFaster(limit) => value * limit <= baseline,
            Target::AddsAtMost(limit) => value - baseline <= limit,
        });
        self
    }

    pub fn detail(&mut self, detail: impl Into<String>) -> &mut Self {
        self.detail = Some(detail.into());
        self
    }

    fn cells(&self) -> Vec<String> {
        let amount = |value: f64| format!("{} {}", number(value), self.unit).trim_end().to_owned();
        let baseline = self.baseline.as_ref();
        let result = baseline.map(|Baseline { value: baseline, .. }| match self.target {
            Some(Target::TimesFaster(_)) => format!("{} x faster", number(baseline / self.value)),
            Some(Target::AddsAtMost(_)) if self.value < *baseline => {
                format!("- {}", amount(baseline - self.value))
            }
            Some(Target::AddsAtMost(_)) => format!("+ {}", amount(self.value - baseline)),
            _ => format!("{} x", number(self.value / baseline)),
        });
        let target = self.target.map(|target| match target {
            Target::AtMost(limit) => format!("<= {}", amount(limit)),
            Target::AtLeast(limit) => format!(">= {}", amount(limit)),
            Target::TimesAtMost(limit) => format!("<= {limit} x"),
            Target::TimesAtLeast(limit) | Target::TimesFaster(limit) => format!(">= {limit} x"),
            Target::AddsAtMost(limit) => format!("<= + {}", amount(limit)),
        });
        let cells = [
            Some(self.part.clone()),
            Some(self.work.clone()),
            Some(amount(self.value)),
            baseline.map(|baseline| format!("{}: {}", baseline.what, amount(baseline.value))),
            result,
            target,
            self.met.map(|met| if met { "met" } else { "MISSED" }.to_owned()),
            self.detail.clone(),
        ];
        cells.map(Option::unwrap_or_default).into()
    }
}

/// Three digits or more, with commas between thousands.
pub fn number(value: f64) -> String {
    let size = value.abs();
    if size >= 100.0 || size.fract() == 0.0 {
        let mut digits = format!("{size:.0}");
        for comma in (1..digits.len()).rev().skip(2).step_by(3) {
            digits.insert(comma, ',');
        }
        return format!("{}{digits}", if value < 0.0 { "-" } else { "" });
    }
    let decimals = if size >= 10.0 { 1 } else { 2 + usize::from(size < 0.1) };
    format!("{value:.decimals$}")
}

/// A count, for the name of a row.
pub fn count(count: usize) -> String {
    number(count as f64)
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Plot {
    Cold,
    Warm,
    Herd,
    Saturation,
}

/// Milliseconds against a percentile, the size of a herd, or how many of it wake at once.
#[derive(Serialize, Deserialize)]
pub struct Curve {
    pub plot: Plot,
    pub name: String,
    pub points: Vec<(f64, f64)>,
}

/// What one part measured.
#[derive(Default, Serialize, Deserialize)]
pub struct Measurements {
    rows: Vec<Row>,
    curves: Vec<Curve>,
}

impl Measurements {
    pub fn row(&mut self, work: impl Into<String>, value: f64, unit: &str) -> &mut Row {
        self.rows.push_mut(Row {
            part: String::new(),
            work: work.into(),
            value,
            unit: unit.to_owned(),
            baseline: None,
            target: None,
            met: None,
            detail: None,
        })
    }

    pub fn curve(&mut self, plot: Plot, name: impl Into<String>, points: Vec<(f64, f64)>) {
        self.curves.push(Curve { plot, name: name.into(), points });
    }

    pub fn distribution(&mut self, plot: Plot, name: impl Into<String>, times: &Latencies) {
        self.curve(plot, name, times.distribution());
    }
}

#[derive(Serialize)]
pub struct Report {
    version: &'static str,
    store: String,
    cpus: usize,
    quick: bool,
    delay_ms: f64,
    tail_ms: Option<f64>,
    bytes_per_second: Option<u64>,
    rows: Vec<Row>,
    pub curves: Vec<Curve>,
    /// The parts that could not be measured, and why.
    pub failures: Vec<String>,
}

impl Report {
    pub fn new(options: &Options, latency: Latency) -> Self {
        Self {
            version: env!("CARGO_PKG_VERSION"),
            store: options.store.clone(),
            cpus: usage::cpus(),
            quick: options.quick,
            delay_ms: ms(latency.round_trip),
            tail_ms: latency.tail.map(ms),
            bytes_per_second: latency.bytes_per_second,
            rows: Vec::new(),
            curves: Vec::new(),
            failures: Vec::new(),
        }
    }

    pub fn add(&mut self, part: Part, measurements: Measurements) {
        self.rows.extend(measurements.rows.into_iter().map(|row| Row { part: part.to_string(), ..row }));
        self.curves.extend(measurements.curves);
    }

    pub fn missed(&self) -> usize {
        self.rows.iter().filter(|row| row.met == Some(false)).count()
    }

    pub fn table(&self) -> String {
        let tail = self.tail_ms.map(|tail| format!(" (p99 {tail} ms)")).unwrap_or_default();
        let rate =
            self.bytes_per_second.map(|rate| format!(", at {}/s", output::size(rate))).unwrap_or_default();
        let headings = ["part", "work", "measured", "baseline", "result", "target"];
        let targets = self.rows.iter().filter(|row| row.met.is_some()).count();
        format!(
            "{} on {}, with {} ms{tail} added to each request{rate}\n\n{}\n\nMet {} of {}.{}",
            self.store,
            output::count(self.cpus, "CPU", "CPUs"),
            self.delay_ms,
            table::with_headings(&headings, self.rows.iter().map(Row::cells)),
            targets - self.missed(),
            output::count(targets, "target", "targets"),
            if self.quick { " They are set for a full run, and this was a quick one." } else { "" },
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_kind_of_target_is_met_on_one_side_only() {
        for (target, met, missed) in [
            (Target::AtMost(5.0), 5.0, 5.1),
            (Target::AtLeast(5.0), 5.0, 4.9),
            (Target::TimesAtMost(1.5), 30.0, 30.1),
            (Target::TimesAtLeast(1.5), 30.0, 29.9),
            (Target::TimesFaster(4.0), 5.0, 5.1),
            (Target::AddsAtMost(5.0), 25.0, 25.1),
        ] {
            let judge =
                |value| Measurements::default().row("", value, "ms").baseline("", 20.0).target(target).met;
            assert_eq!([met, missed, f64::NAN].map(judge), [true, false, false].map(Some), "{target:?}");
        }
    }

    #[test]
    fn numbers_have_three_digits_and_commas() {
        let written = [0.0, 0.0314, 1.046, 20.14, 64.0, 999.7, 100_000.0, -1_234_567.0].map(number);
        assert_eq!(written, ["0", "0.031", "1.05", "20.1", "64", "1,000", "100,000", "-1,234,567"]);
    }
}
