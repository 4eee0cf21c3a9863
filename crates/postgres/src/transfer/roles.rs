//! A dump's statements about roles.
//!
//! To give objects to a role, the owner must be a member of it. For the length of an import it is a member of all,
//! through a group that is then dropped.

use dormouse_core::postgres::{ADMIN, OWNER, READER};
use dormouse_core::{Error, Result};

use super::notes::Notes;
use super::tokens::{self, Token};
use crate::Connection;
use crate::client::quoting::{block, identifier, literal};
use crate::client::script::Statement;
use crate::server::setup::FORBIDDEN_ROLES;

const GROUP: &str = "dormouse_importer";

/// What a superuser is called unless its server was told otherwise.
const USUAL_SUPERUSER: &str = "postgres";

pub(super) const DEFINE_ROLES: &str =
    "put the roles first, as in `(pg_dumpall --roles-only; pg_dump -C DB) > all.sql`, and import that";

/// Only a superuser may name these, even to turn them off.
const RESTRICTED: [&str; 6] =
    ["superuser", "nosuperuser", "replication", "noreplication", "bypassrls", "nobypassrls"];

#[derive(Default)]
pub(super) struct Roles {
    /// What the superuser must run, once the dump's transaction has ended and it can see the roles.
    pub for_admin: Vec<String>,
    /// The members of the owner, which must wait until that is no longer a member of them.
    members_of_owner: Vec<String>,
    superusers: Vec<String>,
    /// The roles that the dump names and does not define.
    undefined: Vec<String>,
    restrictions: Vec<RestrictivePolicy>,
}

struct RestrictivePolicy {
    /// The start of its statement, for an error.
    policy: String,
    /// The roles that it applies to.
    roles: Vec<String>,
}

impl Roles {
    pub async fn new(admin: &mut Connection) -> Result<Self> {
        admin.query(&format!("CREATE ROLE {GROUP} ROLE {OWNER}")).await?;
        Ok(Self::default())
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
        let has = |attribute| restricted.iter().any(|word| word.is(attribute));
        let name = identifier(&role.value);
        if has("superuser") {
            self.stand_in_for_superuser(&role.value, notes);
        } else if has("replication") {
            notes.add(
                "there are no replication connections here, so these roles lose REPLICATION",
                &role.value,
            );
        }
        if has("bypassrls") {
            self.for_admin.push(format!("ALTER ROLE {name} BYPASSRLS"));
        }
        Some(tokens::without(sql, restricted.iter().map(|word| word.span.clone())))
    }

    fn stand_in_for_superuser(&mut self, role: &str, notes: &mut Notes) {
        notes.add(
            "no role is a superuser here, so these only have every table's rows and every owner's rights",
            role,
        );
        let name = identifier(role);
        self.for_admin.push(format!(
            "ALTER ROLE {name} BYPASSRLS; GRANT pg_read_all_data, pg_write_all_data TO {name}"
        ));
        self.superusers.push(role.to_owned());
    }

    /// A `GRANT` of a role as an owner can run it. None leaves it out.
    pub fn rewrite_membership(&mut self, sql: &[u8], major: u32, notes: &mut Notes) -> Option<Vec<u8>> {
        let tokens = tokens::split(sql);
        let mut cut = Vec::new();
        if let [.., granted, by, grantor] = &tokens[..]
            && granted.is("granted")
            && by.is("by")
        {
            cut.push(granted.span.start..grantor.span.end);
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
        // The owner administers every role already, and may not grant itself that again.
        if to.is("to") && member.value == OWNER && options.iter().any(|word| word.is("admin")) {
            let inherits = !options.windows(2).any(|pair| pair[0].is("inherit") && pair[1].is("false"));
            return inherits.then(|| format!("GRANT {} TO {OWNER}", identifier(&role.value)).into());
        }
        // From 16 on, `pg_dumpall` spells out this default, which 15 cannot parse.
        if major < 16
            && let Some(at) = options.windows(2).position(|pair| pair[0].is("inherit") && pair[1].is("true"))
        {
            let before = &tokens[3 + at];
            let start = if before.is("with") { before.span.start } else { before.span.end };
            cut.push(start..options[at + 1].span.end);
        }
        Some(tokens::without(sql, cut))
    }

    /// Takes the owner out of the group for one statement.
    pub async fn suspend(&mut self, admin: &mut Connection) -> Result<()> {
        self.for_admin.push(format!("GRANT {GROUP} TO {OWNER}"));
        admin.query(&format!("REVOKE {GROUP} FROM {OWNER}")).await.map(drop)
    }

    /// The SQL that makes the group a member of each new role.
    pub fn join_all() -> String {
        as_owner(&format!(
            "FOR role_name IN SELECT rolname FROM pg_catalog.pg_roles WHERE oid >= 16384 AND rolname <> '{READER}' \
                 AND NOT pg_catalog.pg_has_role('{GROUP}', oid, 'USAGE') AND NOT pg_catalog.pg_has_role(oid, '{GROUP}', 'MEMBER') \
             LOOP EXECUTE pg_catalog.format('GRANT %I TO {GROUP}', role_name); END LOOP;"
        ))
    }

    /// Gives the SQL that makes a role that the dump names and does not define.
    pub fn create_undefined(&mut self, name: &str, notes: &mut Notes) -> String {
        let text = "the dump does not define these roles, so each can log in with the URL for its `role`, but has lost any \
                    membership or attribute, and what that let it, its views and its functions see; pg_dumpall has those";
        notes.add(text, name);
        self.undefined.push(name.to_owned());
        if name == USUAL_SUPERUSER {
            self.stand_in_for_superuser(name, notes);
        }
        format!("{}; {}", as_owner(&format!("CREATE ROLE {} LOGIN;", identifier(name))), Self::join_all())
    }

    pub fn has_undefined(&self) -> bool {
        !self.undefined.is_empty()
    }

    pub fn remember_restriction(&mut self, policy: &Statement) {
        let roles = tokens::split(&policy.sql).into_iter().skip_while(|word| !word.is("to"));
        let roles = roles.take_while(|word| !word.is_any(&["using", "with"])).map(|role| role.value);
        self.restrictions.push(RestrictivePolicy { policy: policy.excerpt(), roles: roles.collect() });
    }

    /// A lost membership only ever hides rows, unless it is in a role that a policy restricts.
    fn refuse_lost_restrictions(&self, owners: &[String]) -> Result<()> {
        for RestrictivePolicy { policy, roles } in &self.restrictions {
            let group = self.undefined.iter().find(|role| roles.contains(role));
            let member = self.undefined.iter().find(|role| !roles.contains(role) && !owners.contains(role));
            if let Some((group, member)) = group.zip(member) {
                return Err(Error::invalid(format!(
                    "{policy} restricts the members of {group:?}, and the dump does not say whether {member:?} is one; {DEFINE_ROLES}"
                )));
            }
        }
        Ok(())
    }

    /// For a dump of a version before 16, in a later one.
    pub async fn note_narrower_createrole(&self, admin: &mut Connection, notes: &mut Notes) -> Result<()> {
        let sql = format!(
            "SELECT rolname FROM pg_roles WHERE rolcreaterole AND oid >= 16384 AND rolname <> '{OWNER}'"
        );
        for role in admin.column(&sql).await?.iter().filter(|role| !self.superusers.contains(role)) {
            notes.add("in this version, these manage only the roles that they make or are granted WITH ADMIN OPTION", role);
        }
        Ok(())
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
        const OWNERS: &str =
            "SELECT DISTINCT pg_get_userbyid(refobjid) FROM pg_shdepend WHERE deptype = 'o' ORDER BY 1";
        let owners = admin.column(OWNERS).await?;
        self.refuse_lost_restrictions(&owners)?;
        for member in &self.members_of_owner {
            join_owner(admin, member).await?;
        }
        let mut members = self.superusers;
        if keep_owners {
            members.push(OWNER.to_owned());
        }
        for role in &owners {
            for member in &members {
                // No two roles may be members of each other.
                let one = literal(member);
                let other = literal(role);
                let is_free = format!(
                    "SELECT WHERE NOT pg_has_role({one}, {other}, 'USAGE') AND NOT pg_has_role({other}, {one}, 'MEMBER')"
                );
                if role != OWNER && admin.exists(&is_free).await? {
                    owner.query(&format!("GRANT {} TO {}", identifier(role), identifier(member))).await?;
                }
            }
            if keep_owners && role != OWNER {
                notes.add("these roles own what they owned, and the role owner is a member of each", role);
            }
        }
        Ok(())
    }
}

/// From 16 on the owner is a member of each role that it has made, so it must first give up `member` and that
/// one's members. What it has granted of those stays, as the superuser's.
async fn join_owner(admin: &mut Connection, member: &str) -> Result<()> {
    let below = format!(
        "SELECT oid FROM pg_roles WHERE NOT rolsuper AND pg_has_role(oid, {}, 'MEMBER') AND rolname <> '{OWNER}'",
        literal(member)
    );
    let given = format!(
        "UPDATE pg_auth_members SET grantor = 10 WHERE grantor = '{OWNER}'::regrole AND roleid IN ({below}) AND member <> grantor"
    );
    admin.query(&given).await?;
    let held = format!(
        "SELECT DISTINCT roleid::regrole FROM pg_auth_members WHERE member = '{OWNER}'::regrole AND roleid IN ({below})"
    );
    for role in admin.column(&held).await? {
        admin.query(&format!("REVOKE {role} FROM {OWNER} CASCADE")).await?;
    }
    admin.query(&format!("GRANT {OWNER} TO {}", identifier(member))).await.map(drop)
}

/// Runs PL/pgSQL statements as the owner, whatever role the dump has set.
pub(super) fn as_owner(statements: &str) -> String {
    block(&format!(
        "DECLARE role_name pg_catalog.name; before pg_catalog.text := pg_catalog.current_setting('role'); \
         BEGIN SET LOCAL ROLE NONE; {statements} PERFORM pg_catalog.set_config('role', before, true); END"
    ))
}
