//! A dump's statements about roles.
//!
//! To give objects to a role, the owner must be a member of it. For the length of an import it is a member of all,
//! through a group that is then dropped.

use dormouse_wire::Result;
use dormouse_wire::postgres::{ADMIN, OWNER, READER};

use super::notes::Notes;
use super::tokens::{self, Token};
use crate::Connection;
use crate::setup::FORBIDDEN_ROLES;
use crate::sql::{block, identifier, literal};

const GROUP: &str = "dormouse_importer";

/// Only a superuser may name these, even to turn them off.
const RESTRICTED: [&str; 6] =
    ["superuser", "nosuperuser", "replication", "noreplication", "bypassrls", "nobypassrls"];

#[derive(Default)]
pub(super) struct Roles {
    /// What the superuser must run, once the dump's transaction has ended and it can see the roles.
    pub for_admin: Vec<String>,
    /// The members of the owner, which must wait until that is no longer a member of them.
    members_of_owner: Vec<String>,
}

impl Roles {
    pub async fn new(admin: &mut Connection) -> Result<Self> {
        admin.query(&format!("CREATE ROLE {GROUP} ROLE {OWNER}")).await.map(|_| Self::default())
    }

    /// A `CREATE ROLE` or an `ALTER ROLE` as an owner can run it. None leaves it out.
    pub fn rewrite_definition(&mut self, sql: &[u8], notes: &mut Notes) -> Option<Vec<u8>> {
        let tokens = tokens::split(sql);
        let [verb, _, role, options @ ..] = &tokens[..] else { return Some(sql.to_vec()) };
        if [ADMIN, READER].contains(&role.value.as_str()) {
            notes.add(
                "these roles are Dormouse's own, so what the dump says of them is left out",
                &role.value,
            );
            return None;
        }
        if verb.is("alter")
            && options.first().is_some_and(|word| word.is_any(&["in", "rename", "reset", "set"]))
        {
            return Some(sql.to_vec());
        }
        if role.value == OWNER {
            notes.add("this role exists here, and keeps its own password and attributes", OWNER);
            return None;
        }
        // A list of roles follows each of these.
        let attributes = options.iter().take_while(|word| !word.is_any(&["admin", "in", "role", "user"]));
        let restricted: Vec<_> = attributes.filter(|word| word.is_any(&RESTRICTED)).collect();
        let (has, name) =
            (|attribute| restricted.iter().any(|word| word.is(attribute)), identifier(&role.value));
        if has("superuser") {
            notes.add("no role is a superuser here, so these only read and write every table", &role.value);
            self.for_admin.push(format!("GRANT pg_read_all_data, pg_write_all_data TO {name}"));
        } else if has("replication") {
            notes.add(
                "there are no replication connections here, so these roles lose REPLICATION",
                &role.value,
            );
        }
        if has("superuser") || has("bypassrls") {
            self.for_admin.push(format!("ALTER ROLE {name} BYPASSRLS"));
        }
        Some(tokens::without(sql, restricted.iter().map(|word| word.place.clone())))
    }

    /// A `GRANT` of a role as an owner can run it. None leaves it out.
    pub fn rewrite_membership(&mut self, sql: &[u8], major: u32, notes: &mut Notes) -> Option<Vec<u8>> {
        let tokens = tokens::split(sql);
        let mut cut = Vec::new();
        if let [.., granted, by, grantor] = &tokens[..]
            && granted.is("granted")
            && by.is("by")
        {
            cut.push(granted.place.start..grantor.place.end);
        }
        let [_, role, to, member, options @ ..] = &tokens[..] else { return Some(sql.to_vec()) };
        let is_refused =
            |role: &Token| [ADMIN, READER].iter().chain(&FORBIDDEN_ROLES).any(|it| role.value == *it);
        if to.is("to") && (is_refused(role) || is_refused(member)) {
            let text = "these memberships reach the server's files, programs or own roles, and are left out";
            notes.add(text, &format!("{} in {}", member.value, role.value));
            return None;
        }
        if to.is("to") && role.value == OWNER && !options.iter().any(|word| word.is("false")) {
            self.members_of_owner.push(member.value.clone());
            return None;
        }
        // From 16 on, `pg_dumpall` spells out this default, which 15 cannot parse.
        if major < 16
            && let Some(at) = options.windows(2).position(|pair| pair[0].is("inherit") && pair[1].is("true"))
        {
            let before = &tokens[3 + at];
            let start = if before.is("with") { before.place.start } else { before.place.end };
            cut.push(start..options[at + 1].place.end);
        }
        Some(tokens::without(sql, cut))
    }

    /// Takes the owner out of the group for one statement.
    pub async fn suspend(&mut self, admin: &mut Connection) -> Result<()> {
        self.for_admin.push(format!("GRANT {GROUP} TO {OWNER}"));
        admin.query(&format!("REVOKE {GROUP} FROM {OWNER}")).await.map(drop)
    }

    /// What makes the group a member of each new role.
    pub fn join_all() -> String {
        as_owner(&format!(
            "FOR role_name IN SELECT rolname FROM pg_catalog.pg_roles WHERE oid >= 16384 AND rolname <> '{READER}' \
                 AND NOT pg_catalog.pg_has_role('{GROUP}', oid, 'USAGE') AND NOT pg_catalog.pg_has_role(oid, '{GROUP}', 'MEMBER') \
             LOOP EXECUTE pg_catalog.format('GRANT %I TO {GROUP}', role_name); END LOOP;"
        ))
    }

    /// What makes a role that the dump names and does not define.
    pub fn create(name: &str) -> String {
        as_owner(&format!("CREATE ROLE {} LOGIN;", identifier(name)))
    }

    /// Ends the owner's memberships. With `keep_owners` it keeps those in roles that own something.
    pub async fn finish(
        self,
        admin: &mut Connection,
        owner: &mut Connection,
        keep_owners: bool,
        notes: &mut Notes,
    ) -> Result<()> {
        admin.query(&format!("DROP ROLE {GROUP}")).await?;
        for member in &self.members_of_owner {
            admin.query(&format!("GRANT {OWNER} TO {}", identifier(member))).await?;
        }
        let owners = format!(
            "SELECT rolname FROM pg_roles WHERE oid IN (SELECT refobjid FROM pg_shdepend WHERE deptype = 'o') \
             AND NOT pg_has_role({0}, oid, 'USAGE') AND NOT pg_has_role(oid, {0}, 'MEMBER') ORDER BY rolname",
            literal(OWNER)
        );
        for role in admin.column(&owners).await?.iter().filter(|_| keep_owners) {
            owner.query(&format!("GRANT {} TO {OWNER}", identifier(role))).await?;
            notes.add("these roles own what they owned, and the role owner is a member of each", role);
        }
        Ok(())
    }
}

/// Runs PL/pgSQL statements as the owner, whatever role the dump has set.
pub(super) fn as_owner(statements: &str) -> String {
    block(&format!(
        "DECLARE role_name pg_catalog.name; before pg_catalog.text := pg_catalog.current_setting('role'); \
         BEGIN SET LOCAL ROLE NONE; {statements} PERFORM pg_catalog.set_config('role', before, true); END"
    ))
}
