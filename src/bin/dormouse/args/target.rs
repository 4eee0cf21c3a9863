//! What a command is about.

use dormouse::BranchRef;

use super::{Branch, Command, Remote, Token};

impl Command {
    /// The branch that it names, or the `main` of the database that it names.
    pub fn target(&self) -> Option<BranchRef> {
        let command = match self {
            Self::Remote(command) => command,
            Self::Check { db, .. } => return db.clone().map(BranchRef::main),
            _ => return None,
        };
        match command {
            Remote::Sql(sql) => sql.target.as_ref().filter(|_| !sql.all)?.parse().ok(),
            Remote::Undelete { target, .. }
            | Remote::Start { target }
            | Remote::Stop { target, .. }
            | Remote::Status { target }
            | Remote::Url { target, .. }
            | Remote::RotatePassword { target, .. }
            | Remote::Export { target, .. }
            | Remote::Set { target, .. }
            | Remote::Scale { target, .. }
            | Remote::Branch(Branch::Delete { target, .. } | Branch::Reset { target, .. }) => {
                Some(target.clone())
            }
            Remote::Delete { db, .. } | Remote::Gc { db } | Remote::Branch(Branch::List { db, .. }) => {
                Some(BranchRef::main(db.clone()))
            }
            Remote::Token(Token::List { db } | Token::Revoke { db, .. }) => db.clone().map(BranchRef::main),
            Remote::Usage { target } => Some(BranchRef::main(target.db.clone())),
            Remote::Token(Token::Create { target, .. }) => Some(BranchRef::main(target.as_ref()?.db.clone())),
            Remote::Migrate(migrate) => migrate.targets.first().cloned(),
            Remote::Branch(Branch::Create { target, .. }) => Some(BranchRef::main(target.folded.db.clone())),
            Remote::Create { template, .. } => template.clone(),
            Remote::Prewarm { targets, .. } => targets.first().cloned(),
            Remote::List(_)
            | Remote::Diff { .. }
            | Remote::Instances { .. }
            | Remote::Events
            | Remote::Drain { .. } => None,
        }
    }
}
