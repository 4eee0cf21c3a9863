//! Refuses a sound database that needs what stock SQLite lacks, and says how to do without that.

use std::fs::File;

use dormouse_core::sql::text::Words;
use dormouse_core::{Error, Result};
use rusqlite::Connection;
use rusqlite::config::DbConfig;

use super::context::{ImportContext, Opened};
use super::dump::{identifier, literal};
use crate::connection::authorizer::Mode;

/// How many objects an error names.
const NAMED_OBJECTS: usize = 5;
pub(super) const NAME_IS_NOT_UTF8: &str = "a name in its schema is not UTF-8, so no client could use it; convert a \
                                           SQL dump of it, as with `iconv -f latin1 -t utf-8`, and import that";

/// Something that a `CREATE` statement needs.
pub(super) enum Feature {
    VectorIndex,
    /// With these words as they are spelled.
    RandomRowid(String),
    Module(String),
}

impl Feature {
    /// What `sql` needs, if `db` lacks that.
    pub fn missing(db: &Connection, sql: &[u8]) -> Option<Self> {
        let mut words = Words::new(sql);
        if !words.accept(&["create"]) {
            return None;
        }
        if words.accept(&["virtual"]) {
            if !words.seek("using") {
                return None;
            }
            let module = words.name()?;
            let is_known = db
                .prepare("SELECT 1 FROM pragma_module_list WHERE name = ?")
                .and_then(|mut it| it.exists([&module]));
            return (is_known == Ok(false)).then_some(Self::Module(module));
        }
        if words.accept(&["table"]) {
            let text = String::from_utf8_lossy(sql);
            let options = text.rsplit_once(')')?.1;
            let mut words = Words::new(options);
            let is_random = words.seek("random") && words.accept(&["rowid"]);
            return is_random.then(|| Self::RandomRowid(options.trim().to_owned()));
        }
        words.accept(&["unique"]);
        let is_vector = words.accept(&["index"]) && words.seek("libsql_vector_idx") && words.accept(&["("]);
        is_vector.then_some(Self::VectorIndex)
    }

    /// What it is, after the word "is" or "needs".
    pub fn describe(&self) -> String {
        match self {
            Self::VectorIndex => "libSQL's vector index".to_owned(),
            Self::RandomRowid(_) => "libSQL's RANDOM ROWID".to_owned(),
            Self::Module(module) => format!("the module {module:?}"),
        }
    }

    /// SQL with which stock SQLite rids the object `name` of it. No ordinary table loses a row.
    fn cure(&self, name: &str) -> String {
        let row = format!("WHERE name = {}", literal(name));
        match self {
            Self::VectorIndex => format!("DROP INDEX {};", identifier(name)),
            Self::RandomRowid(words) => {
                format!("UPDATE sqlite_schema SET sql = replace(sql, {}, '') {row};", literal(words))
            }
            Self::Module(_) => format!("DELETE FROM sqlite_schema {row};"),
        }
    }
}

pub(super) fn check(file: &File, import: &ImportContext) -> Result<()> {
    let Opened { db, guard, .. } = &import.open(file)?;
    import.arm(guard, Mode::Pragma, 0);
    // One that cannot be read is damaged, which the check of its pages goes on to say.
    let Ok(schema) = read_schema(db) else { return guard.check_fault() };
    let mut needs = Vec::new();
    let mut cures = Vec::new();
    for (name, sql) in &schema {
        let Ok(name) = str::from_utf8(name) else { return Err(Error::invalid(NAME_IS_NOT_UTF8)) };
        if str::from_utf8(sql).is_err() && has_column_that_is_not_utf8(db, name) {
            return Err(Error::invalid(NAME_IS_NOT_UTF8).context(format_args!("{name:?}")));
        }
        if let Some(feature) = Feature::missing(db, sql)
            && needs.len() < NAMED_OBJECTS
        {
            needs.push(format!("{name:?} needs {}", feature.describe()));
            cures.push(feature.cure(name));
        }
    }
    if needs.is_empty() {
        return Ok(());
    }
    let needs = needs.join(", and ");
    let cures = cures.join(" ").replace(char::is_control, " ");
    Err(Error::invalid(format!(
        "{needs}, which Dormouse lacks; to import the rest, run this with sqlite3 on a copy of the database: \
         PRAGMA writable_schema = ON; {cures}"
    )))
}

/// The name and the SQL of each object, even of those that SQLite cannot parse.
fn read_schema(db: &Connection) -> rusqlite::Result<Vec<(Vec<u8>, Vec<u8>)>> {
    db.set_db_config(DbConfig::SQLITE_DBCONFIG_DEFENSIVE, false)?;
    db.execute_batch("PRAGMA writable_schema = ON")?;
    let mut objects = db.prepare("SELECT name, sql FROM sqlite_schema WHERE sql IS NOT NULL")?;
    let bytes =
        |row: &rusqlite::Row<'_>, index| Ok::<_, rusqlite::Error>(row.get_ref(index)?.as_bytes()?.to_vec());
    objects.query_map([], |row| Ok((bytes(row, 0)?, bytes(row, 1)?)))?.collect()
}

fn has_column_that_is_not_utf8(db: &Connection, table: &str) -> bool {
    let has_one = db.prepare("SELECT name || type FROM pragma_table_xinfo(?)").and_then(|mut columns| {
        let mut is_text = columns.query_map([table], |row| Ok(row.get_ref(0)?.as_str().is_ok()))?;
        Ok(is_text.any(|is_text| is_text == Ok(false)))
    });
    has_one.unwrap_or(false)
}
