//! The passwords of a branch's roles. They are in its record, so a gateway checks one without a wake, a reset
//! leaves them as they are, and no branch or copy inherits them.

use std::collections::BTreeMap;
use std::fmt;

use dormouse_core::postgres::OWNER;
use dormouse_core::{Id, Timestamp};
use serde::{Deserialize, Serialize};

/// What a role's hash starts with once its password has been removed. The rest tells one removal from another.
const REMOVED: &str = "removed ";

/// The passwords of one branch.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Passwords {
    roles: BTreeMap<String, Entry>,
    rotations: u64,
}

#[derive(Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
struct Entry {
    /// The role's id in the database, once a writer has seen it there.
    #[serde(skip_serializing_if = "Option::is_none")]
    role_id: Option<u32>,
    /// What the database had when a writer last looked.
    #[serde(skip_serializing_if = "Option::is_none")]
    hash: Option<String>,
    /// It takes the place of `hash`, until the database has another.
    #[serde(skip_serializing_if = "Option::is_none")]
    generated: Option<Id>,
    /// The branch's count of rotations, just after the last of this role's.
    rotated: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    valid_until: Option<Timestamp>,
}

/// What opens a role.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Password<'a> {
    /// The one that derives from the branch's id. It is the owner's until that gets another.
    Original,
    /// One that derives from the branch's id and this.
    Generated(Id),
    /// One that was set in SQL, of which only this hash is known.
    Chosen(&'a str),
}

/// A role, as its database has it.
#[derive(Clone)]
pub struct Role {
    /// It survives a rename.
    pub id: u32,
    /// Its name.
    pub name: String,
    /// That of its password.
    pub hash: Option<String>,
    /// When its password runs out.
    pub valid_until: Option<Timestamp>,
}

impl Passwords {
    /// The password of `role`, if it has one.
    pub fn of(&self, role: &str) -> Option<Password<'_>> {
        let entry = self.roles.get(role);
        match (entry.and_then(|it| it.generated), entry.and_then(|it| it.hash.as_deref())) {
            (Some(id), _) => Some(Password::Generated(id)),
            (None, Some(hash)) => (!hash.starts_with(REMOVED)).then_some(Password::Chosen(hash)),
            (None, None) => (role == OWNER).then_some(Password::Original),
        }
    }

    /// Whether the role's `VALID UNTIL` has passed.
    pub fn has_expired(&self, role: &str, now: Timestamp) -> bool {
        self.roles.get(role).and_then(|entry| entry.valid_until).is_some_and(|end| end <= now)
    }

    pub(crate) fn has_entry_for_owner(&self) -> bool {
        self.roles.contains_key(OWNER)
    }

    /// How many roles have something on record.
    pub fn count(&self) -> usize {
        self.roles.len()
    }

    /// Gives `role` a generated password, in place of any that it has.
    pub fn rotate(&mut self, role: &str, id: Id) {
        let entry = self.roles.entry(role.to_owned()).or_default();
        // The same change is made again if the answer to its write is lost.
        if entry.generated != Some(id) {
            self.rotations += 1;
            entry.generated = Some(id);
            entry.rotated = self.rotations;
        }
    }

    /// How many rotations there have been.
    pub fn rotations(&self) -> u64 {
        self.rotations
    }

    /// Whether the password of `role` has been rotated since there were `rotations`.
    pub fn is_rotated_since(&self, role: &str, rotations: u64) -> bool {
        self.roles.get(role).is_some_and(|entry| entry.rotated > rotations)
    }

    /// Whether a role has a generated password, and no writer has found its id. Until one has, a drop of that
    /// role would leave its password to the next of the same name.
    pub fn has_unmatched(&self) -> bool {
        self.roles.values().any(|entry| entry.generated.is_some() && entry.role_id.is_none())
    }

    /// The hash that the database should have for each role that has one.
    pub fn hashes(&self) -> impl Iterator<Item = (&str, &str)> {
        self.roles.iter().filter_map(|(name, entry)| Some((name.as_str(), entry.hash.as_deref()?)))
    }

    /// Forgets the roles' ids, which mean nothing in another history.
    pub fn forget_ids(&mut self) {
        for entry in self.roles.values_mut() {
            entry.role_id = None;
        }
    }

    /// Takes over what has changed in the database, which has exactly these `roles`.
    pub fn follow(&mut self, roles: &[Role]) {
        let mut by_id = BTreeMap::new();
        for (_, entry) in self.roles.extract_if(.., |_, entry| entry.role_id.is_some()) {
            by_id.insert(entry.role_id, entry);
        }
        for role in roles {
            let by_name = self.roles.remove(&role.name);
            let mut entry = by_id.remove(&Some(role.id)).or(by_name).unwrap_or_default();
            if entry.hash != role.hash {
                entry.hash.clone_from(&role.hash);
                entry.generated = None;
            }
            entry.valid_until = role.valid_until;
            if entry.hash.is_some() || entry.generated.is_some() || entry.valid_until.is_some() {
                self.roles.insert(role.name.clone(), Entry { role_id: Some(role.id), ..entry });
            }
        }
    }
}

impl fmt::Debug for Entry {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Entry").field("role_id", &self.role_id).finish_non_exhaustive()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn role(id: u32, name: &str, hash: Option<&str>) -> Role {
        Role { id, name: name.into(), hash: hash.map(str::to_owned), valid_until: None }
    }

    #[test]
    fn a_rotation_stands_through_a_rename_until_the_database_has_another_hash() {
        let mut passwords = Passwords::default();
        passwords.follow(&[role(1, "app", Some("leaked"))]);
        passwords.rotate("app", Id::from_bits(7));
        passwords.rotate("app", Id::from_bits(7));
        assert!(passwords.is_rotated_since("app", 0) && !passwords.is_rotated_since("app", 1));
        passwords.follow(&[role(1, "web", Some("leaked"))]);
        assert!(
            passwords.of("app").is_none()
                && passwords.of("web") == Some(Password::Generated(Id::from_bits(7)))
        );
        passwords.follow(&[role(1, "web", Some("new"))]);
        assert!(passwords.of("web") == Some(Password::Chosen("new")));
    }

    #[test]
    fn a_role_that_is_made_again_has_no_password_and_neither_has_an_owner_that_removed_its_own() {
        let mut passwords = Passwords::default();
        passwords.rotate("app", Id::from_bits(7));
        assert!(passwords.has_unmatched());
        passwords.follow(&[role(1, OWNER, None), role(2, "app", None)]);
        assert!(!passwords.has_unmatched() && passwords.of(OWNER) == Some(Password::Original));
        passwords.follow(&[role(1, OWNER, Some("removed 1")), role(3, "app", None)]);
        assert!(passwords.of("app").is_none() && passwords.of(OWNER).is_none());
    }
}
