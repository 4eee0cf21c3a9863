//! The databases that a dump makes, and which of them becomes the branch's own.

use std::collections::BTreeMap;

use dormouse_core::postgres::OWNER;
use dormouse_core::{Error, Result};

use super::locale::{self, Locale, SortOrder};
use super::notes::Notes;
use super::tokens::{self, Token};
use crate::Connection;
use crate::client::quoting::{identifier, literal};
use crate::server::{Server, setup};
use crate::storage::FIRST_DATABASE;

/// Names that no dump has, for the database that takes what comes before a `\connect`.
const UNNAMED: &str = "dormouse_imported";
const UNNAMED_WITH_LOCALE: &str = "dormouse_imported_with_locale";

const HAS_OBJECTS: &str = "SELECT WHERE EXISTS (SELECT FROM pg_depend WHERE objid >= 16384) \
    OR EXISTS (SELECT FROM pg_namespace WHERE oid >= 16384) OR EXISTS (SELECT FROM pg_largeobject_metadata)";

pub(super) struct Databases {
    major: u32,
    /// What the user asked for. It beats what the dump names.
    chosen: Option<SortOrder>,
    /// The database that takes what comes before a `\connect`.
    pub first: String,
    /// The dump is an export, whose first database is its own even if that is empty.
    pub is_export: bool,
    /// The databases that the dump has made, in order.
    made: Vec<String>,
    /// The databases that sort bytewise because nothing named an order.
    by_default: Vec<String>,
    /// The encoding in the first `SET client_encoding`. In a plain dump it is the database's own.
    encoding: Option<String>,
}

impl Databases {
    /// `admin` is connected to a server that has only the template's database.
    pub async fn new(admin: &mut Connection, major: u32, chosen: Option<SortOrder>) -> Result<Self> {
        admin.query(&format!("ALTER DATABASE {FIRST_DATABASE} RENAME TO {UNNAMED}")).await?;
        let first = UNNAMED.to_owned();
        let by_default = vec![UNNAMED.to_owned()];
        let mut this = Self {
            major,
            chosen: chosen.clone(),
            first,
            is_export: false,
            made: Vec::new(),
            by_default,
            encoding: None,
        };
        if let Some(order) = chosen {
            this.replace_first(admin, &Locale::utf8(order)).await?;
        }
        Ok(this)
    }

    /// Gives the first database the locale of an export, whose `options` are those of `CREATE DATABASE`.
    pub async fn take_options(
        &mut self,
        admin: &mut Connection,
        options: &str,
        notes: &mut Notes,
    ) -> Result<()> {
        let locale = self.locale(&pairs(&tokens::split(options.as_bytes())), notes);
        self.is_export = true;
        self.by_default.clear();
        if self.chosen.is_none() && locale != Locale::utf8(SortOrder::DEFAULT) {
            self.replace_first(admin, &locale).await?;
        }
        Ok(())
    }

    /// Notes a `SET client_encoding`, and says whether the first database was replaced for it.
    pub async fn take_encoding(&mut self, admin: &mut Connection, encoding: String) -> Result<bool> {
        // Such bytes may be anything, and any other encoding can be converted.
        let must_keep = encoding == "SQL_ASCII" && self.encoding.is_none() && self.first == UNNAMED;
        if must_keep {
            self.replace_first(admin, &Locale { encoding: encoding.clone(), order: SortOrder::DEFAULT })
                .await?;
        }
        self.encoding.get_or_insert(encoding);
        Ok(must_keep)
    }

    async fn replace_first(&mut self, admin: &mut Connection, locale: &Locale) -> Result<()> {
        locale.order.check(admin).await?;
        admin
            .query(&format!("CREATE DATABASE {UNNAMED_WITH_LOCALE} OWNER {OWNER} {}", locale.options()))
            .await?;
        UNNAMED_WITH_LOCALE.clone_into(&mut self.first);
        Ok(())
    }

    /// Whether the dump has described no database, but only what is in one.
    pub fn has_only_the_first(&self) -> bool {
        self.made.is_empty() && !self.is_export
    }

    /// Whether nothing has named an order for the database that the dump began in.
    pub fn sorts_by_default(&self) -> bool {
        self.made.is_empty() && self.by_default.contains(&self.first)
    }

    /// Gives the first database the name by which a script speaks of it, unless it has one. It may be in use.
    pub async fn name_first(&mut self, admin: &mut Connection, name: &str) -> Result<()> {
        if !self.first.starts_with(UNNAMED) {
            return Ok(());
        }
        let old = literal(&self.first);
        let new = literal(name);
        admin.query(&format!("UPDATE pg_database SET datname = {new} WHERE datname = {old}")).await?;
        if self.by_default.contains(&self.first) {
            self.by_default.push(name.to_owned());
        }
        name.clone_into(&mut self.first);
        Ok(())
    }

    /// A `CREATE DATABASE` as an owner can run it here.
    pub async fn rewrite_create(
        &mut self,
        admin: &mut Connection,
        sql: &[u8],
        notes: &mut Notes,
    ) -> Result<Vec<u8>> {
        let tokens = tokens::split(sql);
        let [_, _, name, remaining @ ..] = &tokens[..] else { return Ok(sql.to_vec()) };
        self.made.push(name.value.clone());
        let options = pairs(remaining);
        if options.get("template").is_some_and(|name| name != "template0" && name != "template1") {
            return Ok(sql.to_vec());
        }
        let locale = self.locale(&options, notes);
        locale.order.check(admin).await?;
        if self.chosen.is_none() && !options.keys().any(|key| key.contains("locale") || key == "lc_collate") {
            self.by_default.push(name.value.clone());
        }
        let is_replaced =
            |key: &Token| key.is_any(&locale::OPTIONS) || key.is_any(&["tablespace", "template"]);
        let replaced = option_tokens(remaining).filter(|(key, _)| is_replaced(key));
        let kept = tokens::without(sql, replaced.map(|(key, value)| key.span.start..value.span.end));
        Ok([kept, format!("\n{}", locale.options()).into()].concat())
    }

    fn locale(&self, options: &BTreeMap<String, String>, notes: &mut Notes) -> Locale {
        let named = Locale::of(options, self.chosen.as_ref().unwrap_or(&SortOrder::DEFAULT), self.major);
        if let Some(order) = self.chosen.clone() {
            if order != named.order {
                notes.add(
                    &format!("text sorts {order}, as `locale` says, and not as in the dump"),
                    &named.order.to_string(),
                );
            }
            return Locale { order, ..named };
        }
        let is_of_libc = options.get("locale_provider").is_none_or(|provider| provider == "libc");
        let libc = options.get("lc_collate").or(options.get("locale")).filter(|_| is_of_libc);
        if let (Some(libc), SortOrder::Icu { .. }) = (libc, &named.order) {
            let text = format!(
                "text sorts {}, which may place punctuation otherwise than the dump's locale",
                named.order
            );
            notes.add(&text, libc);
        }
        named
    }

    /// Makes a database that the dump connects to without making it, as `pg_dumpall` does with `postgres`.
    pub async fn ensure(&mut self, admin: &mut Connection, name: &str) -> Result<()> {
        if admin.exists(&format!("SELECT FROM pg_database WHERE datname = {}", literal(name))).await? {
            return Ok(());
        }
        let locale = Locale::utf8(self.chosen.clone().unwrap_or(SortOrder::DEFAULT));
        admin
            .query(&format!("CREATE DATABASE {} OWNER {OWNER} {}", identifier(name), locale.options()))
            .await?;
        self.made.push(name.to_owned());
        if self.chosen.is_none() {
            self.by_default.push(name.to_owned());
        }
        Ok(())
    }

    /// Drops the databases that only the import needed, and gives the name of the branch's own, which will be renamed
    /// to `wanted`.
    ///
    /// Of several that the dump made, that is the one of that name, or else the largest.
    pub async fn finish(self, server: &Server, wanted: &str, notes: &mut Notes) -> Result<String> {
        let present = setup::databases(server).await?;
        let mut kept: Vec<_> = self.made.iter().filter(|name| present.contains(name)).cloned().collect();
        let has_objects =
            async |name: &str| setup::connect_as_admin(server, name).await?.exists(HAS_OBJECTS).await;
        if self.is_export || kept.is_empty() || has_objects(&self.first).await? {
            kept.insert(0, self.first.clone());
        } else if let Some(at) = kept.iter().position(|name| name == wanted) {
            kept[..=at].rotate_right(1);
        } else {
            let by_size = "SELECT datname FROM pg_database ORDER BY datname = 'postgres', pg_database_size(oid) DESC, oid";
            let order = server.admin().await?.column(by_size).await?;
            kept.sort_by_key(|name| order.iter().position(|other| other == name));
        }
        if kept[1..].iter().any(|name| name == "postgres")
            && !self.is_export
            && !has_objects("postgres").await?
        {
            kept.retain(|name| name != "postgres");
        }

        let own = &kept[0];
        let mut admin = server.admin().await?;
        for name in &kept[1..] {
            if name == wanted {
                let message = format!(
                    "it has a further database that is called {wanted:?}; give the import another name"
                );
                return Err(Error::invalid(message));
            }
            let own = if own.starts_with(UNNAMED) { "its first database" } else { own };
            notes.add(&format!("{own} is now {wanted}, and these are further databases inside it"), name);
        }
        for name in kept.iter().filter(|name| self.by_default.contains(name)) {
            let text = "the dump names no locale and no `locale` was given, so text sorts bytewise in";
            notes.add(text, if name == own { wanted } else { name });
        }
        if let Some(encoding) =
            self.encoding.as_deref().filter(|it| *own == self.first && !["UTF8", "SQL_ASCII"].contains(it))
        {
            notes.add("the database is in UTF8, and its text was converted from", encoding);
        }
        for name in present
            .iter()
            .filter(|name| !kept.contains(name) && !["template0", "template1"].contains(&name.as_str()))
        {
            admin.query(&format!("DROP DATABASE {} (FORCE)", identifier(name))).await?;
        }
        admin.query(&self.copy_locale_to_templates(own)).await?;
        Ok(own.clone())
    }

    /// So that a database which a test runner makes sorts as the branch's own does.
    /// No index of a template depends on this.
    fn copy_locale_to_templates(&self, own: &str) -> String {
        let of_icu = match self.major {
            15 => "daticulocale",
            16 => "daticulocale, daticurules",
            _ => "datlocale, daticurules",
        };
        let columns = format!("datlocprovider, datctype, datcollversion, {of_icu}");
        let own = literal(own);
        format!(
            "UPDATE pg_database t SET ({columns}) = (SELECT {columns} FROM pg_database WHERE datname = {own}) \
             WHERE datname IN ('template0', 'template1') AND encoding = (SELECT encoding FROM pg_database WHERE datname = {own})"
        )
    }
}

/// Each option of a `CREATE DATABASE`, with its value.
fn option_tokens(tokens: &[Token]) -> impl Iterator<Item = (&Token, &Token)> {
    let mut tokens = tokens.iter().filter(|token| !token.is_any(&["with", "connection"]));
    std::iter::from_fn(move || tokens.next().zip(tokens.next()))
}

fn pairs(tokens: &[Token]) -> BTreeMap<String, String> {
    option_tokens(tokens).map(|(key, value)| (key.value.clone(), value.value.clone())).collect()
}
