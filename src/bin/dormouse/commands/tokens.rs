//! `dormouse token`.

use dormouse::{NewToken, Result, TokenInfo};
use serde_json::json;

use super::Context;
use crate::args::{DatabaseOrBranch, Token};
use crate::output::{self, table};

pub(super) async fn run(context: &Context<'_>, command: Token) -> Result<()> {
    let client = context.client;
    match command {
        Token::Create { target: DatabaseOrBranch { db, branch }, read_only, manage_prefix, role, ttl } => {
            let mut new = NewToken::default();
            new.branch = branch.map(|name| name.to_string());
            new.manage_prefix = manage_prefix;
            new.read_only = read_only;
            new.ttl = ttl;
            new.role = role;
            let made = client.create_token(db.as_str(), new).await?;
            if !context.json {
                let TokenInfo { id, scope, .. } = &made.info;
                output::note(format_args!(
                    "In {db} it may {scope}. To end it: dormouse token revoke {db} {id}"
                ));
            }
            context.show(&made, &made.token)
        }
        Token::List { db } => {
            let tokens = client.list_tokens(db.as_str()).await?;
            let row = |token: &TokenInfo| {
                let expires = token.expires_at.map_or("never".to_owned(), |time| time.to_string());
                vec![token.id.clone(), token.scope.to_string(), token.created_at.to_string(), expires]
            };
            let text = table::with_headings(&["ID", "MAY", "CREATED", "EXPIRES"], tokens.iter().map(row));
            context.show(&json!({"tokens": tokens}), text)
        }
        Token::Revoke { db, id } => {
            client.revoke_token(db.as_str(), &id).await?;
            context.show(&json!({"revoked": true}), format!("Revoked {id}"))
        }
    }
}
