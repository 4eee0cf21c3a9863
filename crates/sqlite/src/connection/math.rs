//! SQLite's math functions. Stock builds have them, and the bundled one does not; a compiler flag would not
//! reach the builds of those who embed Dormouse.

use rusqlite::Connection;
use rusqlite::functions::{Context, FunctionFlags};
use rusqlite::types::{Value, ValueRef};

type Unary = (&'static str, fn(f64) -> f64);
type Binary = (&'static str, fn(f64, f64) -> f64);

/// These give an integer back as it is.
const ROUNDING: [Unary; 4] =
    [("ceil", f64::ceil), ("ceiling", f64::ceil), ("floor", f64::floor), ("trunc", f64::trunc)];

const UNARY: [Unary; 20] = [
    ("acos", f64::acos),
    ("acosh", f64::acosh),
    ("asin", f64::asin),
    ("asinh", f64::asinh),
    ("atan", f64::atan),
    ("atanh", f64::atanh),
    ("cos", f64::cos),
    ("cosh", f64::cosh),
    ("degrees", f64::to_degrees),
    ("exp", f64::exp),
    ("ln", |x| positive(x).ln()),
    ("log", |x| positive(x).log10()),
    ("log10", |x| positive(x).log10()),
    ("log2", |x| positive(x).log2()),
    ("radians", f64::to_radians),
    ("sin", f64::sin),
    ("sinh", f64::sinh),
    ("sqrt", f64::sqrt),
    ("tan", f64::tan),
    ("tanh", f64::tanh),
];

const BINARY: [Binary; 5] = [
    ("atan2", f64::atan2),
    ("log", |base, x| if base == 1.0 { f64::NAN } else { positive(x).ln() / positive(base).ln() }),
    ("mod", |x, y| x % y),
    ("pow", f64::powf),
    ("power", f64::powf),
];

/// SQLite stores NaN as NULL, which is its answer outside a function's domain.
fn positive(x: f64) -> f64 {
    if x > 0.0 { x } else { f64::NAN }
}

pub(crate) fn install(db: &Connection) -> rusqlite::Result<()> {
    let flags =
        FunctionFlags::SQLITE_UTF8 | FunctionFlags::SQLITE_DETERMINISTIC | FunctionFlags::SQLITE_INNOCUOUS;
    for (name, round) in ROUNDING {
        db.create_scalar_function(name, 1, flags, move |context| {
            Ok(match number(context, 0) {
                Value::Real(real) => Value::Real(round(real)),
                other => other,
            })
        })?;
    }
    for (name, function) in UNARY {
        db.create_scalar_function(name, 1, flags, move |context| Ok(real(context, 0).map(function)))?;
    }
    for (name, function) in BINARY {
        db.create_scalar_function(name, 2, flags, move |context| {
            Ok(real(context, 0).zip(real(context, 1)).map(|(x, y)| function(x, y)))
        })?;
    }
    db.create_scalar_function("pi", 0, flags, |_| Ok(std::f64::consts::PI))
}

/// An argument that is a number, or text that spells one. Anything else is NULL.
fn number(context: &Context<'_>, index: usize) -> Value {
    match context.get_raw(index) {
        ValueRef::Integer(integer) => Value::Integer(integer),
        ValueRef::Real(real) => Value::Real(real),
        // Rust also reads "inf" and "nan", which have no digit.
        ValueRef::Text(text) if text.iter().any(u8::is_ascii_digit) => {
            let text = std::str::from_utf8(text.trim_ascii()).unwrap_or_default();
            text.parse().map(Value::Integer).or_else(|_| text.parse().map(Value::Real)).unwrap_or(Value::Null)
        }
        ValueRef::Null | ValueRef::Text(_) | ValueRef::Blob(_) => Value::Null,
    }
}

fn real(context: &Context<'_>, index: usize) -> Option<f64> {
    match number(context, index) {
        Value::Integer(integer) => Some(integer as f64),
        Value::Real(real) => Some(real),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn answers_are_those_of_stock_sqlite() {
        let db = rusqlite::Connection::open_in_memory().unwrap();
        super::install(&db).unwrap();
        for (call, expected) in [
            ("floor(1.5)", "1.0"),
            ("ceil(9007199254740993)", "9007199254740993"),
            ("trunc(' -2.5 ')", "-2.0"),
            ("sqrt('16')", "4.0"),
            ("sqrt(-1)", "NULL"),
            ("sqrt('inf')", "NULL"),
            ("sqrt(x'34')", "NULL"),
            ("ln(0)", "NULL"),
            ("log(100)", "2.0"),
            ("log(2, 8)", "3.0"),
            ("log(0.5, 8)", "-3.0"),
            ("log(1, 8)", "NULL"),
            ("mod(7.5, 2)", "1.5"),
            ("mod(1, 0)", "NULL"),
            ("pow(2, NULL)", "NULL"),
            ("degrees(pi())", "180.0"),
        ] {
            let answer: String =
                db.query_one(&format!("SELECT quote({call})"), [], |row| row.get(0)).unwrap();
            assert_eq!(answer, expected, "{call}");
        }
    }
}
