//! The rows of a statement, as a table, JSON or CSV.

use base64::Engine as _;
use dormouse::Result;
use dormouse::fleet::{Cell, Rows};
use serde_json::json;

use super::{print, table};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Format {
    Table,
    Json,
    Csv,
}

impl Format {
    /// A statement that gives no rows prints only as JSON.
    pub fn print(self, rows: &Rows) -> Result<()> {
        match self {
            Self::Json => print(format_args!("{{{}}}", json_fields(rows))),
            _ if rows.columns.is_empty() => Ok(()),
            Self::Table => {
                let lines = rows.rows.iter().map(|row| row.iter().map(as_text).collect());
                print(table::align([rows.columns.clone()].into_iter().chain(lines)))
            }
            Self::Csv => print_csv(Some(&rows.columns), &rows.rows),
        }
    }
}

/// What is between the braces of a statement's JSON.
pub fn json_fields(rows: &Rows) -> String {
    let line = |row: &Vec<Cell>| format!("[{}]", Vec::from_iter(row.iter().map(as_json)).join(","));
    let lines = Vec::from_iter(rows.rows.iter().map(line)).join(",");
    format!(r#""columns":{},"rows":[{lines}],"affected":{}"#, json!(rows.columns), rows.affected)
}

pub fn print_csv(headings: Option<&[String]>, rows: &[Vec<Cell>]) -> Result<()> {
    let field = |cell: &Cell| match cell {
        Cell::Null => String::new(),
        Cell::Text(text) => inert(text),
        other => as_text(other),
    };
    let headings = headings.map(|names| Vec::from_iter(names.iter().map(|name| inert(name))));
    let mut writer = csv::Writer::from_writer(Vec::new());
    for record in headings.into_iter().chain(rows.iter().map(|row| row.iter().map(field).collect())) {
        writer.write_record(record).expect("each row has a value for each column");
    }
    let text = writer.into_inner().expect("it writes to memory");
    text.strip_suffix(b"\n").map_or(Ok(()), |text| print(String::from_utf8_lossy(text)))
}

/// Text that a spreadsheet will not take for a formula.
fn inert(text: &str) -> String {
    let is_active = text.starts_with(['\t', '\r']) || text.trim_start().starts_with(['=', '+', '-', '@']);
    if is_active { format!("'{text}") } else { text.to_owned() }
}

fn as_text(cell: &Cell) -> String {
    match cell {
        Cell::Null => "NULL".to_owned(),
        Cell::Boolean(boolean) => if *boolean { "t" } else { "f" }.to_owned(),
        Cell::Integer(number) => number.to_string(),
        Cell::Real(number) => format!("{number:?}"),
        Cell::Float(text) | Cell::Decimal(text) | Cell::Text(text) => text.clone(),
        Cell::Blob(bytes) => {
            format!("x'{}'", String::from_iter(bytes.iter().map(|byte| format!("{byte:02x}"))))
        }
    }
}

fn as_json(cell: &Cell) -> String {
    match cell {
        Cell::Null => "null".to_owned(),
        Cell::Boolean(boolean) => boolean.to_string(),
        Cell::Integer(number) => number.to_string(),
        // JSON has no infinity, but a number that overflows is read as one.
        Cell::Real(number) if number.is_infinite() => format!("{}e999", number.signum()),
        Cell::Real(number) => json!(number).to_string(),
        Cell::Float(text) if text.parse::<f64>().is_ok_and(f64::is_finite) => text.clone(),
        Cell::Float(text) | Cell::Decimal(text) | Cell::Text(text) => json!(text).to_string(),
        Cell::Blob(bytes) => {
            json!({"base64": base64::engine::general_purpose::STANDARD.encode(bytes)}).to_string()
        }
    }
}
