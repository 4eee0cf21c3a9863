//! `dormouse token`.

use std::time::Duration;

use clap::Subcommand;
use dormouse::{DatabaseName, NewToken, Result, TokenInfo};
use dormouse_wire::parse_duration;
use serde_json::json;

use crate::args::{Part, database, part};
use crate::commands::Commands;
use crate::{output, table};

#[derive(Subcommand)]
pub enum Command {
    /// Make a token, and print it. It cannot be shown again
    #[command(after_help = "Example:\n  dormouse token create shop/main --read-only\n  \
                            dormouse token create shop --manage-prefix pr- --ttl 30d")]
    Create {
        /// DB for all its branches, or DB/BRANCH for one
        #[arg(value_parser = part)]
        target: Part,
        /// It may not write
        #[arg(long)]
        read_only: bool,
        /// It may create, use, reset and delete only the branches whose names start with this
        #[arg(long, value_name = "PREFIX")]
        manage_prefix: Option<String>,
        /// It logs in to PostgreSQL only as this role, and cannot export
        #[arg(long, value_name = "NAME")]
        role: Option<String>,
        /// It runs out after this long
        #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
        ttl: Option<Duration>,
    },
    /// List a database's tokens that are still good
    #[command(after_help = "Example:\n  dormouse token list shop")]
    List {
        /// The database
        #[arg(value_parser = database)]
        db: DatabaseName,
    },
    /// Revoke a token. On return no server takes it
    #[command(after_help = "Example:\n  dormouse token revoke shop 5f0c9a1e7b3d2468")]
    Revoke {
        /// The database
        #[arg(value_parser = database)]
        db: DatabaseName,
        /// The token's id
        id: String,
    },
}

pub async fn run(commands: &Commands<'_>, command: Command) -> Result<()> {
    let client = commands.client;
    match command {
        Command::Create { target: Part { db, branch }, read_only, manage_prefix, role, ttl } => {
            let mut new = NewToken::default();
            (new.branch, new.manage_prefix) = (branch.map(|name| name.to_string()), manage_prefix);
            (new.read_only, new.ttl) = (read_only, ttl);
            new.role = role;
            let made = client.create_token(db.as_str(), new).await?;
            if !commands.json {
                let TokenInfo { id, scope, .. } = &made.info;
                output::note(format_args!(
                    "In {db} it may {scope}. To end it: dormouse token revoke {db} {id}"
                ));
            }
            commands.show(&made, &made.token)
        }
        Command::List { db } => {
            let tokens = client.list_tokens(db.as_str()).await?;
            let row = |token: &TokenInfo| {
                let expires = token.expires_at.map_or("never".to_owned(), |time| time.to_string());
                vec![token.id.clone(), token.scope.to_string(), token.created_at.to_string(), expires]
            };
            let text = table::with_headings(&["ID", "MAY", "CREATED", "EXPIRES"], tokens.iter().map(row));
            commands.show(&json!({"tokens": tokens}), text)
        }
        Command::Revoke { db, id } => {
            client.revoke_token(db.as_str(), &id).await?;
            commands.show(&json!({"revoked": true}), format!("Revoked {id}"))
        }
    }
}
