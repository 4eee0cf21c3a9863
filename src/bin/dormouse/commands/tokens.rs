//! `dormouse token`.

use dormouse::{NewPrefixToken, NewToken, Result, TokenInfo};
use serde_json::json;

use super::Context;
use crate::args::{DatabaseOrBranch, Token};
use crate::output::{self, table};

pub(super) async fn run(context: &Context<'_>, command: Token) -> Result<()> {
    let client = context.client;
    match command {
        Token::Create {
            target: Some(DatabaseOrBranch { db, branch }),
            read_only,
            manage_prefix,
            max_ttl,
            role,
            ttl,
            ..
        } => {
            let mut new = NewToken::default();
            new.branch = branch.map(|name| name.to_string());
            new.manage_prefix = manage_prefix;
            new.max_ttl = max_ttl;
            new.read_only = read_only;
            new.ttl = ttl;
            new.role = role;
            let made = client.create_token(db.as_str(), new).await?;
            let TokenInfo { id, scope, .. } = &made.info;
            show_made(
                context,
                &made,
                format!("In {db} it may {scope}. To end it: dormouse token revoke {db} {id}"),
            )
        }
        Token::Create { target: None, prefix, template, ttl, .. } => {
            let mut new = NewPrefixToken::new(prefix.unwrap_or_default());
            new.template = template.map(|template| template.to_string());
            new.ttl = ttl;
            let made = client.create_prefix_token(new).await?;
            let TokenInfo { id, scope, .. } = &made.info;
            show_made(context, &made, format!("It may {scope}. To end it: dormouse token revoke {id}"))
        }
        Token::List { db } => {
            let tokens = match db {
                Some(db) => client.list_tokens(db.as_str()).await?,
                None => client.list_prefix_tokens().await?,
            };
            let row = |token: &TokenInfo| {
                let expires = token.expires_at.map_or("never".to_owned(), |time| time.to_string());
                vec![token.id.clone(), token.scope.to_string(), token.created_at.to_string(), expires]
            };
            let text = table::with_headings(&["ID", "MAY", "CREATED", "EXPIRES"], tokens.iter().map(row));
            context.show(&json!({"tokens": tokens}), text)
        }
        Token::Revoke { db, id } => {
            match db {
                Some(db) => client.revoke_token(db.as_str(), &id).await?,
                None => client.revoke_prefix_token(&id).await?,
            }
            context.show(&json!({"revoked": true}), format!("Revoked {id}"))
        }
    }
}

fn show_made(context: &Context<'_>, made: &dormouse::Token, note: String) -> Result<()> {
    if !context.json {
        output::note(note);
    }
    context.show(made, &made.token)
}
