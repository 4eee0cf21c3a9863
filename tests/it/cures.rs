//! The command line adds commands and flags to the library's errors, which have none.

use dormouse::ErrorCode;

use crate::server::{CommandOutput, Server, Setup};

#[tokio::test]
async fn the_command_line_names_the_command_or_flag_that_cures_an_error() {
    let server = Server::with_shop(&[]).await;
    for command in [
        "branch create shop/parent",
        "branch create shop/child --from parent",
        "branch create shop/kept protected=true",
        "branch create shop/closed access=blocked",
    ] {
        server.cli(&command.split(' ').collect::<Vec<_>>()).await.ok();
    }
    for (command, cure) in [
        ("create shop", "--if-not-exists"),
        ("status blog", "`dormouse create blog`"),
        ("create copy --template blog", "`dormouse create blog`"),
        ("status shop/missing", "`dormouse branch list shop`"),
        ("branch create shop/new --from missing", "`dormouse branch list shop`"),
        ("branch delete shop/parent", "--cascade"),
        ("branch delete shop/main", "`dormouse delete shop`"),
        ("branch delete shop/kept", "`dormouse set shop/kept protected=false`"),
        ("branch reset shop/main", "--at"),
        ("sql shop/closed VACUUM", "`dormouse set shop/closed access=read-write`"),
        ("token revoke shop 123", "`dormouse token list shop`"),
    ] {
        server.cli(&command.split(' ').collect::<Vec<_>>()).await.fails(1, &[cure]);
    }
}

#[tokio::test]
async fn a_command_with_no_token_is_told_where_to_give_one() {
    let server = Setup::new().with_admin_token().start().await;
    CommandOutput::of(server.command(&["list"]).env_remove("DORMOUSE_TOKEN"), b"")
        .await
        .fails(1, &["DORMOUSE_TOKEN"]);
}

#[tokio::test]
async fn text_that_a_statement_quotes_is_left_as_it_is() {
    let server = Server::with_shop(&[]).await;
    server.cli(&["sql", "shop", "SELECT * FROM \"`role`\""]).await.fails(1, &["no such table: `role`"]);
}

#[tokio::test]
async fn a_program_is_told_of_no_command_and_no_flag() {
    let server = Server::with_shop(&[]).await;
    let client = &server.client;
    let taken = client.create_database("shop").await.unwrap_err();
    assert_eq!(taken.message(), "\"shop\" already exists; choose another name, or use `if_not_exists`");
    let missing = client.status("blog", "main").await.unwrap_err();
    assert_eq!(missing.code(), ErrorCode::NotFound);
    assert_eq!(
        missing.message(),
        "there is no database \"blog\"; create it first, or undelete it if it was deleted"
    );
}
