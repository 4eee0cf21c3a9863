//! A name stands for one thing, and works wherever a name goes.

use std::collections::BTreeSet;
use std::fs;

use serde_json::{Value, json};

use crate::server::{Server, Setup};

#[tokio::test]
async fn a_create_under_another_spelling_is_refused_and_names_the_clash() {
    let server = Server::with_shop(&[]).await;
    fs::write(server.setup.path("seed.sql"), "CREATE TABLE t (v);").unwrap();
    let sources: [&[&str]; 3] = [&[], &["--from", "seed.sql"], &["--template", "shop"]];
    for (index, source) in sources.into_iter().enumerate() {
        let create =
            async |name: &str, flags: &[&str]| server.cli(&[&["create", name], source, flags].concat()).await;
        let name = format!("cus_AbC{index}");
        let folded = format!("cus_abc{index}");
        assert_eq!(create(&name, &["--if-not-exists"]).await.ok(), format!("Created {folded}\n"));
        assert_eq!(create(&name, &["--if-not-exists"]).await.ok(), format!("{folded} exists\n"));
        // A reset keeps the spelling.
        server.cli(&["branch", "reset", &folded, "--at", "head"]).await.ok();
        for other in [&format!("cus_aBc{index}"), &folded] {
            create(other, &["--if-not-exists"]).await.fails(1, &[other, &name, "case"]);
            create(other, &[]).await.fails(1, &[other, &name, "case"]);
        }
        server.cli(&["sql", &name.to_uppercase(), "SELECT 1"]).await.ok();
        server.cli(&["delete", &folded]).await.ok();
        create(&folded, &[]).await.ok();
    }
    let (status, body) = server.call("POST", "/v1/db", r#"{"name": "Shop", "if_not_exists": true}"#).await;
    assert_eq!((status, &body["error"]["code"]), (409, &json!("already_exists")));
}

#[tokio::test]
async fn a_branch_under_another_spelling_is_refused_and_names_the_clash() {
    let server = Server::with_shop(&[]).await;
    let create =
        async |name: &str| server.cli(&["branch", "create", name, "--if-not-exists", "--json"]).await;
    assert_eq!(create("shop/Fix-A").await.json()["created"], true);
    assert_eq!(create("SHOP/Fix-A").await.json()["created"], false);
    assert_eq!(create("shop/main").await.json()["created"], false);
    create("shop/fix-a").await.fails(1, &["\"fix-a\"", "\"Fix-A\""]);
    create("shop/Main").await.fails(1, &["\"Main\"", "\"main\""]);
    server.cli(&["branch", "create", "shop/FIX-A"]).await.fails(1, &["\"Fix-A\""]);
}

#[tokio::test]
async fn a_name_with_no_spelling_on_record_accepts_any() {
    let server = crate::format::open(Setup::new(), "1/link").await;
    for (db, branch) in [("SHOP", "shop/CHILD"), ("Shop", "shop/Main")] {
        assert_eq!(server.cli(&["create", db, "--if-not-exists"]).await.ok(), "shop exists\n");
        let branch = server.cli(&["branch", "create", branch, "--if-not-exists", "--json"]).await.json();
        assert_eq!(branch["created"], false);
    }
}

/// Calls a route of the control API with a body that it should take.
async fn call(server: &Server, method: &str, path: &str, name: &str) -> Value {
    let body = match (method, path.rsplit('/').next().unwrap()) {
        ("post", "scale") => json!({"profile": "small"}),
        ("post", "reset") => json!({"at": "head"}),
        ("post", "branches") => json!({"name": "child", "from": name}),
        ("delete", "{branch}") => json!({"cascade": true}),
        _ => json!({}),
    };
    let filled = path.replace("{db}", name).replace("{branch}", name).replace("{id}", "0123456789abcdef");
    let (status, answer) = server.call(&method.to_uppercase(), &filled, &body.to_string()).await;
    let has_no_such_token = path.ends_with("{id}") && answer["error"]["code"] == "not_found";
    let message = answer["error"]["message"].as_str().unwrap_or_default();
    let has_no_password =
        path.ends_with("password") && message.starts_with(&format!("{name} is no PostgreSQL"));
    let is_not_deleted = path.ends_with("undelete") && message == format!("{name}/{name} is not deleted");
    assert!(
        status < 300 || has_no_such_token || has_no_password || is_not_deleted,
        "{method} {filled}: {status} {answer}"
    );
    answer
}

#[tokio::test]
async fn each_word_of_a_route_works_as_a_name_on_every_route() {
    let server = Setup::new().store("memory://").start().await;
    let (_, document) = server.call("GET", "/openapi.json", "").await;
    let paths = document["paths"].as_object().unwrap();
    let mut routes: Vec<(&str, &str)> = paths
        .iter()
        .filter(|(path, _)| path.contains("{db}"))
        .flat_map(|(path, methods)| {
            methods.as_object().unwrap().keys().map(|method| (method.as_str(), path.as_str()))
        })
        .collect();
    // Deletes come last, and that of the database last of all.
    routes.sort_by_key(|(method, path)| (*method == "delete", std::cmp::Reverse(path.len())));

    let others = ["v2", "v3", "pipeline", "cursor", "import", "export", "wake", "help", "0", "a_", "a-"];
    let words: BTreeSet<&str> = paths.keys().flat_map(|path| path.split('/')).chain(others).collect();
    let names: Vec<_> =
        words.into_iter().filter(|word| word.parse::<dormouse::BranchName>().is_ok()).collect();
    assert!(names.contains(&"tokens") && routes.len() > 15);

    let try_name = async |name: &str| {
        server.client.create_database(name).await.unwrap();
        server.cli(&["branch", "create", &format!("{name}/{name}")]).await.ok();
        server.cli(&["sql", &format!("{name}/{name}"), "CREATE TABLE t (v)"]).await.ok();
        server.cli(&["export", &format!("{name}/{name}"), &format!("{name}.db")]).await.ok();
        for (method, path) in &routes {
            let answer = call(&server, method, path, name).await;
            if path.ends_with("/start") {
                assert_eq!([&answer["db"], &answer["branch"]], [name; 2]);
            }
        }
        server.cli(&["create", name, "--from", &format!("{name}.db")]).await.ok();
        assert_eq!(server.sql(&format!("{name}/main"), "SELECT count(*) FROM t").await, [["0"]]);
    };
    futures::future::join_all(names.into_iter().map(try_name)).await;
}
