//! A server's roles and their passwords.

use bytes::Bytes;
use dormouse_core::postgres::{OWNER, READER};
use dormouse_core::{Result, Timestamp};
use dormouse_store::{Passwords, Role};
use dormouse_writer::Snapshot;
use serde_json::json;

use crate::Connection;
use crate::client::quoting::literal;
use crate::storage::{Head, LOGINS};

pub(crate) struct Roles {
    pub all: Vec<Role>,
    /// The names of those that may log in, as the block [`LOGINS`] has them.
    pub logins: Bytes,
}

impl Roles {
    pub async fn read(admin: &mut Connection) -> Result<Self> {
        let sql = format!(
            "SELECT oid, rolname, rolpassword, rolcanlogin, CASE WHEN rolvaliduntil < 'infinity' THEN \
             (extract(epoch FROM greatest(rolvaliduntil, 'epoch')) * 1000)::int8 END \
             FROM pg_authid WHERE oid >= 16384 AND rolname <> '{READER}' ORDER BY rolname"
        );
        let mut all = Vec::new();
        let mut logins = Vec::new();
        for row in admin.query(&sql).await?.rows {
            let Ok([Some(id), Some(name), hash, Some(can_log_in), valid_until]) = <[_; 5]>::try_from(row)
            else {
                unreachable!("the query gives these columns");
            };
            if can_log_in == "t" {
                logins.push(name.clone());
            }
            let valid_until = valid_until.and_then(|time| time.parse().ok()).map(Timestamp::from_millis);
            all.push(Role { id: id.parse().expect("an OID has 32 bits"), name, hash, valid_until });
        }
        Ok(Self { all, logins: json!(logins).to_string().into() })
    }
}

/// The block [`LOGINS`] of a new database.
pub(crate) fn first_logins() -> Bytes {
    json!([OWNER]).to_string().into()
}

/// The roles that may log in. None for a database of format 1, which does not say.
pub(crate) async fn stored_logins(snapshot: &Snapshot) -> Result<Option<Vec<String>>> {
    let block = match Head::read(snapshot).await? {
        Some(_) => snapshot.read(LOGINS).await?,
        None => Some(first_logins()),
    };
    Ok(block.and_then(|block| serde_json::from_slice(&block).ok()))
}

/// Replaces every hash with the branch's own. Its data may have come from another branch, or from its own past.
pub(crate) async fn replace_hashes(admin: &mut Connection, passwords: &Passwords) -> Result<()> {
    let hashes: serde_json::Map<_, _> =
        passwords.hashes().map(|(role, hash)| (role.to_owned(), hash.into())).collect();
    let wanted = format!("{}::jsonb ->> rolname", literal(&json!(hashes).to_string()));
    let sql =
        format!("UPDATE pg_authid SET rolpassword = {wanted} WHERE rolpassword IS DISTINCT FROM {wanted}");
    admin.query(&sql).await.map(drop)
}
