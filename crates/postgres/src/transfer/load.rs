//! Running a dump's statements as the owner.

use dormouse_core::postgres::OWNER;
use dormouse_core::{Error, Result};

use super::databases::Databases;
use super::locale::SortOrder;
use super::notes::Notes;
use super::roles::{self, Roles};
use super::workarounds::{self, Workaround};
use super::{OPTIONS_SETTING, tokens};
use crate::client::quoting::{identifier, literal};
use crate::client::script::Statement;
use crate::options::extension_advice;
use crate::server::Server;
use crate::{Connection, Rows, Script};

/// The warnings for a `REVOKE` and a `GRANT` that did nothing.
const NOT_REVOKED: &str = "01006";
const NOT_GRANTED: &str = "01007";

/// The statements that have a workaround for some error. In a transaction, each gets a savepoint.
const HAS_WORKAROUNDS: [&str; 9] =
    ["ALTER", "COMMENT", "CREATE", "DO", "DROP", "GRANT", "REFRESH", "REVOKE", "SET"];

pub(super) struct Loader<'a> {
    server: &'a Server,
    admin: Connection,
    /// None while the dump is in `template1`.
    session: Option<Connection>,
    databases: Databases,
    roles: Roles,
    notes: Notes,
    /// Nothing has been made in this database yet.
    is_cleaning: bool,
}

impl<'a> Loader<'a> {
    /// `server` has only the template's database.
    pub async fn new(server: &'a Server, order: Option<SortOrder>) -> Result<Self> {
        let mut admin = server.admin().await?;
        let databases = Databases::new(&mut admin, server.major, order).await?;
        let roles = Roles::new(&mut admin).await?;
        let session = Some(connect(server, &databases.first).await?);
        Ok(Self { server, admin, session, databases, roles, notes: Notes::default(), is_cleaning: true })
    }

    pub async fn run(&mut self, mut script: Script<'_>) -> Result<()> {
        while let Some(statement) = script.statement().await? {
            let ran = match statement.sql.strip_prefix(b"\\") {
                Some(command) => self.command(command).await,
                None => self.statement(&statement, &mut script).await,
            };
            ran.map_err(|error| self.explain(error, &script).context(statement.excerpt()))?;
        }
        if self.in_transaction() {
            return Err(Error::invalid("it ends inside a transaction; it may be cut short"));
        }
        if script.source_version().is_some_and(|source| source < 16 && self.server.major >= 16) {
            self.roles.note_narrower_createrole(&mut self.admin, &mut self.notes).await?;
        }
        if script.source_version().is_some() && self.databases.has_only_the_first() {
            let text = "the dump has none of its database's grants or settings, such as search_path; to keep those, use";
            self.notes.add(text, "pg_dump -C");
        }
        if script.is_inside_dump() {
            return Err(Error::invalid(
                "it lacks the comment that ends a dump, so it is cut short; copy it again",
            ));
        }
        Ok(())
    }

    /// Gives the name of the branch's own database, which will be renamed to `wanted`, and the notes.
    pub async fn finish(self, wanted: &str) -> Result<(String, Notes)> {
        let Self { server, mut admin, session, databases, roles, mut notes, .. } = self;
        drop(session);
        let mut owner = connect(server, "template1").await?;
        // An export says which roles the owner is a member of.
        roles.finish(&mut admin, &mut owner, !databases.is_export, &mut notes).await?;
        Ok((databases.finish(server, wanted, &mut notes).await?, notes))
    }

    fn in_transaction(&self) -> bool {
        self.session.as_ref().is_some_and(Connection::in_transaction)
    }

    fn explain(&self, error: Error, script: &Script<'_>) -> Error {
        let here = self.server.major;
        let source = script.source_version().unwrap_or_default();
        let cure = match extension_advice(error.message().as_bytes()) {
            Some(advice) => advice.to_owned(),
            None if source > here => {
                format!(
                    "the dump is of PostgreSQL {source} and this is {here}, so try `engine_version` {source}"
                )
            }
            None if error.message().starts_with("permission denied for") && self.roles.has_undefined() => {
                format!("the dump does not say what its roles may do, so {}", roles::DEFINE_ROLES)
            }
            None if error.message().contains("partition") && self.databases.sorts_by_default() => {
                "the dump names no locale, so if its bounds are text, give its own with `locale`".to_owned()
            }
            None => return error,
        };
        match error.sql_code() {
            Some(code) => Error::sql(code, format!("{}; {cure}", error.message())),
            None => error,
        }
    }

    async fn command(&mut self, command: &[u8]) -> Result<()> {
        let command = String::from_utf8_lossy(command);
        let (name, argument) = command.trim().split_once(char::is_whitespace).unwrap_or((command.trim(), ""));
        match (name, database_in(argument.trim())) {
            ("encoding" | "restrict" | "unrestrict", _) => Ok(()),
            ("c" | "connect", Some(database)) => self.connect(&database).await,
            _ => Err(Error::invalid(format!("psql's command \\{name:.20} is not run; remove it"))),
        }
    }

    async fn connect(&mut self, database: &str) -> Result<()> {
        if self.in_transaction() {
            return Err(Error::invalid("it connects anew inside a transaction; add a COMMIT"));
        }
        self.is_cleaning = true;
        self.session = None;
        if database != "template1" {
            self.databases.ensure(&mut self.admin, database).await?;
            self.session = Some(connect(self.server, database).await?);
        }
        Ok(())
    }

    async fn statement(&mut self, statement: &Statement, script: &mut Script<'_>) -> Result<()> {
        let words: Vec<_> = statement.words.iter().map(String::as_str).collect();
        let Some(sql) = self.rewrite(&words, statement).await? else { return Ok(()) };
        if self.session.is_none() && !words.contains(&"DATABASE") {
            return self.leave_out_of_template(&words, statement, script).await;
        }
        if self.session.is_none() {
            // `pg_dumpall --clean` drops and makes the next database from there.
            self.session = Some(connect(self.server, &self.databases.first).await?);
        }
        self.run_with_workarounds(&words, &sql, statement, script).await?;

        self.is_cleaning &= !matches!(words[..], ["CREATE", ..]) || matches!(words[..], [_, "DATABASE", ..]);
        if matches!(words[..], ["CREATE", "ROLE" | "USER" | "GROUP", ..] | ["DO", ..]) {
            self.session().query(&Roles::join_all()).await?;
        }
        if !self.in_transaction() {
            for sql in std::mem::take(&mut self.roles.for_admin) {
                self.admin.query(&sql).await?;
            }
        }
        Ok(())
    }

    fn session(&mut self) -> &mut Connection {
        self.session.as_mut().expect("only `template1` has none, and nothing runs there")
    }

    async fn current_role(&mut self) -> Result<String> {
        Ok(self.session().column("SELECT current_user").await?.concat())
    }

    async fn leave_out_of_template(
        &mut self,
        words: &[&str],
        statement: &Statement,
        script: &mut Script<'_>,
    ) -> Result<()> {
        while words.first() == Some(&"COPY") && script.copied_rows().await?.is_some() {}
        if !matches!(words, ["SET" | "SELECT", ..]) {
            self.notes.add("left out, since it is for template1", &statement.excerpt());
        }
        Ok(())
    }

    /// The statement as an owner can run it here. None leaves it out.
    async fn rewrite(&mut self, words: &[&str], statement: &Statement) -> Result<Option<Vec<u8>>> {
        let Self { admin, databases, roles, notes, .. } = self;
        let sql = &statement.sql[..];
        let is_about_template = words.windows(2).any(|pair| pair == ["DATABASE", "TEMPLATE1"]);
        Ok(match words {
            _ if is_about_template => None,
            ["UPDATE", "PG_CATALOG", "PG_DATABASE", ..] | ["SET", "DEFAULT_TABLESPACE", ..] => None,
            ["DROP", "ROLE", ..] | ["SELECT", "PG_CATALOG", "LO_UNLINK", ..] if self.is_cleaning => None,
            ["CREATE", "POLICY", ..] if words.contains(&"RESTRICTIVE") => {
                roles.remember_restriction(statement);
                Some(sql.to_vec())
            }
            ["SET", "CLIENT_ENCODING", ..] if self.is_cleaning => {
                let encoding = tokens::split(sql).pop().map(|it| it.value.to_ascii_uppercase());
                if databases.take_encoding(admin, encoding.unwrap_or_default()).await? {
                    self.session = Some(connect(self.server, &databases.first).await?);
                }
                Some(sql.to_vec())
            }
            ["CREATE" | "ALTER" | "DROP", "TABLESPACE", ..]
            | [_, "ON", "TABLESPACE", ..]
            | [_, _, "ON", "TABLESPACE", ..] => {
                notes.add("left out, since all tables are in one tablespace here", &statement.excerpt());
                None
            }
            ["CREATE" | "ALTER" | "DROP", "SUBSCRIPTION", ..] | ["COMMENT", "ON", "SUBSCRIPTION", ..] => {
                notes.add("left out, since there are no subscriptions here", &statement.excerpt());
                None
            }
            ["CREATE", "DATABASE", ..] => Some(databases.rewrite_create(admin, sql, notes).await?),
            ["CREATE" | "ALTER", "USER", "MAPPING", "FOR" | "IF", ..] => Some(sql.to_vec()),
            ["CREATE" | "ALTER", "ROLE" | "USER" | "GROUP", ..] => roles.rewrite_definition(sql, notes),
            ["GRANT", ..] if !words.contains(&"ON") => {
                roles.rewrite_membership(sql, self.server.major, notes)
            }
            ["RESET", "SESSION", "AUTHORIZATION"] | ["SET", "SESSION", "AUTHORIZATION", "DEFAULT"] => {
                Some(b"SET ROLE NONE".into())
            }
            ["SET", "SESSION", "AUTHORIZATION", ..] => {
                let role = tokens::split(sql).pop().map(|role| identifier(&role.value));
                Some(format!("SET ROLE {}", role.unwrap_or_default()).into())
            }
            ["SET", "DORMOUSE", ..] if self.is_cleaning && !databases.is_export => {
                match &tokens::split(sql)[..] {
                    [_, name, options] if name.is(OPTIONS_SETTING) => {
                        databases.take_options(admin, &options.value, notes).await?;
                        self.session = Some(connect(self.server, &databases.first).await?);
                        None
                    }
                    _ => Some(sql.to_vec()),
                }
            }
            _ => Some(sql.to_vec()),
        })
    }

    async fn run_with_workarounds(
        &mut self,
        words: &[&str],
        sql: &[u8],
        statement: &Statement,
        script: &mut Script<'_>,
    ) -> Result<()> {
        let has_workarounds = words.first().is_some_and(|first| HAS_WORKAROUNDS.contains(first));
        let mut undo = Vec::new();
        let mut tried = Vec::new();
        let rows = loop {
            let error = match self.attempt(sql, has_workarounds, script).await {
                Ok(rows) => break rows,
                Err(error) if !has_workarounds || tried.contains(&error) => return Err(error),
                Err(error) => error,
            };
            match workarounds::find(words, &error, self.is_cleaning) {
                Some(Workaround::Skip) => break Rows::default(),
                Some(Workaround::SkipWithNote(text)) => {
                    self.notes.add(text, &statement.excerpt());
                    break Rows::default();
                }
                Some(workaround) => {
                    undo.extend(self.apply(workaround, words, sql).await.map_err(|_| error.clone())?)
                }
                None => return Err(error),
            }
            tried.push(error);
        };
        for sql in undo {
            self.session().query(&sql).await?;
        }
        for warning in rows.warnings {
            match warning.sql_code() {
                Some(NOT_REVOKED) => {
                    return Err(warning.context("only a superuser could take this right away"));
                }
                Some(NOT_GRANTED) => self.notes.add(
                    "left out, since an owner cannot grant on objects of an extension or of the system",
                    &statement.excerpt(),
                ),
                _ => {}
            }
        }
        Ok(())
    }

    /// With `may_fail`, an error leaves an open transaction as it was.
    async fn attempt(&mut self, sql: &[u8], may_fail: bool, script: &mut Script<'_>) -> Result<Rows> {
        let session = self.session();
        // That statement is refused under a savepoint.
        if !may_fail || !session.in_transaction() || sql.to_ascii_uppercase().starts_with(b"SET TRANSACTION ")
        {
            return session.run(sql, Some(script)).await;
        }
        session.query("SAVEPOINT dormouse").await?;
        let ran = session.run(sql, Some(script)).await;
        let end = if ran.is_ok() { "RELEASE dormouse" } else { "ROLLBACK TO dormouse; RELEASE dormouse" };
        session.query(end).await.and(ran)
    }

    /// Applies a workaround, and gives the SQL that undoes it once the statement has run. After a workaround that does
    /// not help, the statement meets the same error again.
    async fn apply(
        &mut self,
        workaround: Workaround<'_>,
        words: &[&str],
        sql: &[u8],
    ) -> Result<Option<String>> {
        match workaround {
            Workaround::CreateRole(name) => {
                let create = self.roles.create_undefined(name, &mut self.notes);
                self.session().query(&create).await?;
            }
            Workaround::AliasCollation(name) => {
                let order = SortOrder::named(name);
                order.check(&mut self.admin).await?;
                let definition = match &order {
                    SortOrder::Icu { locale, .. } => {
                        format!("(provider = icu, locale = {})", literal(locale))
                    }
                    _ => "FROM pg_catalog.\"C\"".to_owned(),
                };
                let database = self.session().column("SELECT pg_catalog.current_database()").await?.concat();
                let create = format!("CREATE COLLATION pg_catalog.{} {definition}", identifier(name));
                self.server.admin_in(&database).await?.query(&create).await?;
                self.notes.add(
                    &format!("these collations sort {order}, which may place punctuation otherwise"),
                    name,
                );
            }
            Workaround::NameDatabase(name) => self.databases.name_first(&mut self.admin, name).await?,
            Workaround::GrantCreate { kind, name } => {
                let role = match words {
                    [.., "OWNER", "TO", _] => tokens::split(sql).pop().map(|role| role.value),
                    _ => Some(self.current_role().await?),
                };
                let role = role.unwrap_or_default();
                let lacking = format!(
                    "SELECT wanted FROM pg_catalog.unnest('{{CREATE,{}}}'::pg_catalog.text[]) wanted \
                     WHERE NOT pg_catalog.has_{kind}_privilege({}, {}, wanted)",
                    if kind == "schema" { "USAGE" } else { "CONNECT" },
                    literal(&role),
                    literal(name)
                );
                let rights = self.session().column(&lacking).await?.join(", ");
                let object = identifier(name);
                let role = identifier(&role);
                self.session()
                    .query(&roles::as_owner(&format!("GRANT {rights} ON {kind} {object} TO {role};")))
                    .await?;
                return Ok(Some(roles::as_owner(&format!(
                    "REVOKE {rights} ON {kind} {object} FROM {role};"
                ))));
            }
            Workaround::AllowParameter(name) => {
                // One of an extension's own may reach the server's files.
                let Some((prefix, _)) = name.split_once('.') else { return Ok(None) };
                let taken = format!(
                    "SELECT FROM pg_available_extensions WHERE name = lower({0}) AND name <> 'plpgsql' \
                     UNION SELECT FROM pg_settings WHERE name = lower({1}) AND name NOT LIKE 'plpgsql.%'",
                    literal(prefix),
                    literal(name)
                );
                if !self.admin.exists(&taken).await? {
                    let role = identifier(&self.current_role().await?);
                    self.admin
                        .query(&format!("GRANT SET ON PARAMETER {} TO {OWNER}, {role}", identifier(name)))
                        .await?;
                }
            }
            Workaround::AsOwner => {
                let role = identifier(&self.current_role().await?);
                self.session().query("SET ROLE NONE").await?;
                let give = match (words, &tokens::split(sql)[..]) {
                    (["CREATE", "DATABASE", ..], [_, _, name, ..]) => {
                        format!("ALTER DATABASE {} OWNER TO {role};", identifier(&name.value))
                    }
                    _ => String::new(),
                };
                return Ok(Some(format!("{give} SET ROLE {role}")));
            }
            Workaround::ApplyPolicies => {
                // The owner's own view must not get the rows of roles that it is a member of only for the import.
                let start = tokens::split(sql).get(3).map_or(0, |name| name.span.start);
                let view = String::from_utf8_lossy(&tokens::without(&sql[start..], [])).into_owned();
                let is_its_own = format!(
                    "SELECT FROM pg_catalog.pg_class WHERE oid = {}::regclass AND relowner = '{OWNER}'::regrole",
                    literal(&view)
                );
                if self.session().exists(&is_its_own).await? {
                    self.roles.suspend(&mut self.admin).await?;
                }
                self.session().query("SET row_security = on").await?;
                self.notes.add(
                    "these materialized views have only the rows that their owners' policies allow",
                    &view,
                );
                return Ok(Some("SET row_security = off".to_owned()));
            }
            Workaround::Skip | Workaround::SkipWithNote(_) => {}
        }
        Ok(None)
    }
}

async fn connect(server: &Server, database: &str) -> Result<Connection> {
    server.connect(&[("user", OWNER), ("database", database), ("options", &server.own_session())]).await
}

/// The database in what follows `\connect`: a name, or `-reuse-previous=on "dbname='NAME'"` for an odd one.
fn database_in(argument: &str) -> Option<String> {
    let unquote = |text: &str| Some(text.strip_prefix('"')?.strip_suffix('"')?.replace("\"\"", "\""));
    let Some(connection) = argument.strip_prefix("-reuse-previous=on ") else {
        let bare = argument.trim_end_matches(';');
        return unquote(bare)
            .or((!bare.is_empty() && !bare.contains(char::is_whitespace)).then(|| bare.to_owned()));
    };
    let value = unquote(connection)?.strip_prefix("dbname=")?.to_owned();
    // Its escapes are those of such a string.
    Some(if value.starts_with('\'') {
        tokens::split(format!("E{value}").as_bytes()).pop()?.value
    } else {
        value
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_database_of_a_connect_is_read_as_pg_dump_writes_it() {
        for (argument, expected) in [
            ("Shop;", Some("Shop")),
            (r#""My Shop""#, Some("My Shop")),
            (r#"-reuse-previous=on "dbname='it\'s ""a\\b""'""#, Some(r#"it's "a\b""#)),
            ("shop someone", None),
        ] {
            assert_eq!(database_in(argument).as_deref(), expected, "{argument}");
        }
    }
}
