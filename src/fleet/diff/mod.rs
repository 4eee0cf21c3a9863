//! The difference of two schemas. `sqlite` and `postgres.sql` each read one, as named objects with their definitions.

mod sqlite;

use std::collections::{BTreeMap, BTreeSet};

use dormouse_core::MIGRATION_TABLES;
use serde::Serialize;

use super::session::{Session, Statement};
use super::tenant::Dialect;
use crate::{BranchRef, Client, Error, ErrorCode, Result};

/// An object that one of two schemas lacks, or that they define differently.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Difference {
    /// Its kind and its name, such as `column orders.item`.
    pub object: String,
    /// Its definition in the first schema, if that has it.
    pub before: Option<String>,
    /// The same in the second.
    pub after: Option<String>,
}

/// One part of a schema.
struct Object {
    /// The table that it belongs to, or else its own name. Differences are sorted by this.
    group: String,
    /// Its kind and its name.
    name: String,
    definition: String,
    /// What is compared. It is the same however the definition was spelled.
    meaning: String,
}

impl Client {
    /// What differs between the schemas of two branches of one engine, table by table. The tables in which migrations are
    /// recorded do not count.
    ///
    /// A token that may branch from one of them, and may not read it, reads a scratch branch of it.
    pub async fn diff(&self, before: &BranchRef, after: &BranchRef) -> Result<Vec<Difference>> {
        // Each is waited for, so that a failure of one leaves no scratch branch of the other.
        let (first, second) = tokio::join!(self.schema(before), self.schema(after));
        let ((first_dialect, first), (second_dialect, second)) = (first?, second?);
        if first_dialect != second_dialect {
            return Err(Error::invalid(format!(
                "{before} and {after} have different engines; give two of one engine"
            )));
        }
        Ok(compare(&first, &second))
    }

    async fn schema(&self, target: &BranchRef) -> Result<(Dialect, Vec<Object>)> {
        match self.read_schema(target.clone()).await {
            Err(refusal) if refusal.code() == ErrorCode::Forbidden => {
                match self.with_scratch(target, true, |scratch| self.read_schema(scratch)).await {
                    Err(error) if error.code() == ErrorCode::Forbidden => Err(refusal),
                    read => read?,
                }
            }
            read => read,
        }
    }

    async fn read_schema(&self, target: BranchRef) -> Result<(Dialect, Vec<Object>)> {
        let url = self.url(target.db.as_str(), target.branch.as_str()).await?;
        let mut session = Session::open(self, &target, &url).await?;
        let mut objects = match session.dialect() {
            Dialect::Sqlite => sqlite::objects(&session.query(&sqlite::query()).await?),
            Dialect::Postgres => read_postgres(&mut session).await?,
        };
        let is_history = |group: &str| {
            let name = group.rsplit('.').next().unwrap_or_default();
            MIGRATION_TABLES.contains(&name.trim_end_matches("_id_seq"))
        };
        objects.retain(|object| !is_history(&object.group));
        Ok((session.dialect(), objects))
    }
}

async fn read_postgres(session: &mut Session) -> Result<Vec<Object>> {
    // With no schema on the path, every name is written in full, whatever each database's own path is.
    let statements = ["SET search_path = ''", include_str!("postgres.sql")].map(Statement::own);
    let rows =
        session.run(&Vec::from_iter(&statements)).await.map_err(|halt| halt.error)?.pop().unwrap_or_default();
    let object = |row: &Vec<super::Cell>| {
        let [group, name, definition] = [0, 1, 2].map(|at| row[at].as_text().unwrap_or_default().to_owned());
        // A list of strings is cast as a whole when it is written, and one by one once it has been dumped and loaded.
        let meaning =
            definition.replace("::character varying::text", "::character varying").replace("]::text[]", "]");
        Object { group, name, meaning, definition }
    };
    Ok(rows.rows.iter().map(object).collect())
}

/// In each schema, a table's columns are in their own order.
fn compare(before: &[Object], after: &[Object]) -> Vec<Difference> {
    fn by_name(objects: &[Object]) -> BTreeMap<(&str, bool, &str), &Object> {
        objects
            .iter()
            .map(|it| ((it.group.as_str(), !it.name.starts_with("table "), it.name.as_str()), it))
            .collect()
    }
    let (old, new) = (by_name(before), by_name(after));
    let mut differences = BTreeMap::new();
    for key in BTreeSet::from_iter(old.keys().chain(new.keys())) {
        let (old, new) = (old.get(key), new.get(key));
        if old.map(|it| &it.meaning) != new.map(|it| &it.meaning) {
            let [before, after] = [old, new].map(|object| object.map(|it| it.definition.clone()));
            differences.insert(*key, Difference { object: key.2.to_owned(), before, after });
        }
    }
    // `SELECT *` and an `INSERT` with no list depend on this.
    let order = |objects: &'_ [Object]| {
        let mut orders: BTreeMap<String, Vec<String>> = BTreeMap::new();
        for Object { group, name, .. } in objects {
            let key = (group.as_str(), true, name.as_str());
            if let Some(column) = name.strip_prefix(&format!("column {group}."))
                && old.contains_key(&key)
                && new.contains_key(&key)
            {
                orders.entry(group.clone()).or_default().push(column.to_owned());
            }
        }
        orders
    };
    let (old_orders, new_orders) = (order(before), order(after));
    for ((table, old), new) in old_orders.iter().zip(new_orders.values()).filter(|((_, old), new)| old != new)
    {
        let object = format!("order of the columns of {table}");
        let difference = Difference { object, before: Some(old.join(", ")), after: Some(new.join(", ")) };
        differences.insert((table, true, "order"), difference);
    }
    differences.into_values().collect()
}
