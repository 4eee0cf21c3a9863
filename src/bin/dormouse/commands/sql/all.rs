//! `dormouse sql --all`.

use std::io::{self, IsTerminal};

use dormouse::fleet::{Cell, QueryOptions, Rows};
use dormouse::{Client, DatabaseName, Error, ErrorCode, Result};
use futures::StreamExt;
use serde_json::json;

use crate::args::Sql;
use crate::output::progress::Progress;
use crate::output::rows::{Format, json_fields, print_csv};
use crate::output::{self, count, one_line};
use crate::{Failure, cures};

pub async fn run(client: &Client, command: Sql, format: Format) -> Result<(), Failure> {
    // With no target, the SQL is the first argument.
    let sql = match (command.target.filter(|sql| sql != "-"), command.sql) {
        (Some(sql), None) => sql,
        (None, None) if !io::stdin().is_terminal() => super::sqlite::read_stdin()?,
        _ => {
            let message =
                "--all takes one argument, the SQL in quotes; select databases with --prefix or --label";
            return Err(Failure::WrongCall(Error::invalid(message)));
        }
    };
    let tenants = super::super::selected(client, &command.select).await?;
    let total = tenants.len();
    let mut options = QueryOptions::default();
    options.write = command.write;
    options.concurrency = command.concurrency.map(Into::into);
    let mut answers = client.sql_all(tenants, &sql, &options).await.map_err(Failure::WrongCall)?.enumerate();

    let progress = Progress::default();
    let mut printer = Printer { format, columns: None, table: Vec::new() };
    let mut failures = 0;
    let print_all = async {
        while let Some((index, (target, rows))) = answers.next().await {
            progress.set(format!("Queried {} of {}", index + 1, count(total, "database", "databases")));
            if let Err(error) = rows.and_then(|rows| printer.add(&target.db, rows)) {
                failures += 1;
                Progress::clear();
                output::note(format_args!(
                    "{}: {}",
                    target.db,
                    one_line(&cures::with_flags(error.message()))
                ));
            }
        }
    };
    progress.during(print_all).await;
    printer.flush()?;
    if failures > 0 {
        let message = format!("it failed in {failures} of {}", count(total, "database", "databases"));
        return Err(Error::new(ErrorCode::Sql, message).into());
    }
    Ok(())
}

/// JSON and CSV are printed as they come. A table has to wait for its widths.
struct Printer {
    format: Format,
    /// Those of the table or the CSV so far.
    columns: Option<Vec<String>>,
    table: Vec<Vec<Cell>>,
}

impl Printer {
    fn add(&mut self, db: &DatabaseName, mut rows: Rows) -> Result<()> {
        if self.format == Format::Json {
            Progress::clear();
            return output::print(format_args!(r#"{{"database":{},{}}}"#, json!(db), json_fields(&rows)));
        }
        if rows.columns.is_empty() {
            rows.columns = vec!["affected".to_owned()];
            rows.rows = vec![vec![Cell::Integer(rows.affected.cast_signed())]];
        }
        rows.columns.insert(0, "database".to_owned());
        rows.rows.iter_mut().for_each(|row| row.insert(0, Cell::Text(db.to_string())));
        let is_first = self.columns.is_none();
        if self.columns.as_ref().is_some_and(|columns| *columns != rows.columns) {
            if self.format == Format::Csv {
                return Err(Error::invalid(
                    "its columns are not those of the databases before it; name them in the query",
                ));
            }
            self.flush()?;
            output::print("")?;
        }
        let columns = self.columns.insert(rows.columns);
        if self.format == Format::Csv {
            Progress::clear();
            return print_csv(is_first.then_some(columns), &rows.rows);
        }
        self.table.extend(rows.rows);
        Ok(())
    }

    fn flush(&mut self) -> Result<()> {
        let mut rows = Rows::default();
        rows.columns = self.columns.take().filter(|_| self.format == Format::Table).unwrap_or_default();
        rows.rows = std::mem::take(&mut self.table);
        Progress::clear();
        Format::Table.print(&rows)
    }
}
