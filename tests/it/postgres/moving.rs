//! One application, `fixture.sql`, moves in and out by every format, and is the same afterwards.

use super::bare_server::BareServer;
use super::*;

const FIXTURE: &str = include_str!("fixture.sql");

/// What any role may ask of the catalog, and `pg_dump` of one database does not show.
const CATALOG: [&str; 4] = [
    "SELECT string_agg(concat_ws(' ', rolname, rolcanlogin, rolinherit, rolcreatedb, rolbypassrls, rolconnlimit, \
         rolvaliduntil, rolconfig, shobj_description(oid, 'pg_authid')), ', ' ORDER BY rolname) FROM pg_roles \
     WHERE rolname !~ '^(pg_|dormouse|owner|postgres)'",
    "SELECT string_agg(concat_ws(' ', roleid::regrole, member::regrole, admin_option), ', ' \
         ORDER BY roleid::regrole::text, member::regrole::text) FROM pg_auth_members \
     WHERE member::regrole::text !~ '^(pg_|dormouse|owner|postgres)'",
    "SELECT datdba::regrole, datlocprovider, shobj_description(oid, 'pg_database'), ARRAY(SELECT unnest(datacl)::text ORDER BY 1) \
     FROM pg_database WHERE datname = current_database()",
    "SELECT (SELECT string_agg(evtname, '') FROM pg_event_trigger), (SELECT bool_and(puballtables) FROM pg_publication)",
];

/// Each role runs these, and gets a result or an error.
const QUERIES: [&str; 10] = [
    "SELECT current_setting('search_path'), current_setting('work_mem'), current_setting('app.tenant', true)",
    "SELECT string_agg(name, ' ' ORDER BY name), min(at) FROM t",
    "SELECT string_agg(name, ' ' ORDER BY name) FROM s.mine",
    "SELECT count(*) FROM s.names WHERE name BETWEEN 'a' AND 'f'",
    "SELECT count(*), md5(string_agg(body, '' ORDER BY id)), (TABLE s.total) FROM s.cache",
    "SELECT s.cached()",
    "SELECT lo_get(4242)",
    "SELECT last_value, (SELECT last_value FROM s.cache_id_seq) FROM s.invoice",
    "SELECT count(*) FROM s.theirs",
    "SELECT has_database_privilege(current_database(), 'TEMPORARY')",
];

/// Where the application is.
#[derive(Clone, Copy)]
enum Location<'a> {
    BareServer(&'a BareServer),
    Dormouse(&'a Server, &'a str),
}

impl Location<'_> {
    async fn url(self, role: &str) -> String {
        match self {
            Self::BareServer(bare) => bare.url(role, "shop"),
            Self::Dormouse(server, db) => {
                let url = server.client.role_url(db, "main", role).await.unwrap();
                if password(&url).is_empty() { with_password(&url, "secret") } else { url }
            }
        }
    }

    /// The schema of its own database, with owners and grants.
    async fn schema(self) -> Vec<String> {
        let url = self.url(if matches!(self, Self::BareServer(_)) { "postgres" } else { "owner" }).await;
        // Only a superuser could own the last two on the server that they came from.
        let differs = ["--", "\\", "ALTER EVENT TRIGGER on_ddl OWNER", "ALTER PUBLICATION everything OWNER"];
        let dump = run("pg_dump", &["--schema-only", &url]).await;
        dump.lines()
            .filter(|line| !differs.iter().any(|start| line.starts_with(start)))
            .map(str::to_owned)
            .collect()
    }

    async fn answers(self, role: &str, queries: &[&str]) -> Vec<String> {
        let client = connect(&self.url(role).await).await;
        let mut answers = Vec::new();
        for sql in queries {
            let answer = match client.simple_query(sql).await {
                Ok(_) => value(&client, sql).await,
                refused => sqlstate(refused),
            };
            answers.push(format!("{role}: {sql}: {answer}"));
        }
        answers
    }

    async fn everything(self) -> Vec<String> {
        let mut all = self.schema().await;
        all.extend(self.answers("migrator", &CATALOG).await);
        for role in ["migrator", "app_rw", "auditor", "Odd \"one"] {
            all.extend(self.answers(role, &QUERIES).await);
        }
        let second = with_database(&self.url("app_rw").await, "second db");
        all.push(query_once(&second, "SELECT sum(n), current_setting('work_mem') FROM queue").await);
        all
    }
}

#[track_caller]
fn assert_same(found: &[String], expected: &[String], what: &str) {
    let difference = found.iter().zip(expected).find(|(found, expected)| found != expected);
    assert_eq!((difference, found.len()), (None, expected.len()), "{what}");
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_cluster_moves_in_to_a_newer_version_awake_and_cold_and_out_again_on_postgres() {
    let (source, server) = tokio::join!(BareServer::start("DORMOUSE_TEST_OLD_POSTGRES"), async {
        with_both_versions().start().await
    });
    source.load("postgres", FIXTURE).await;
    let expected = Location::BareServer(&source).everything().await;
    for line in ["app_rw: SELECT string_agg(name, ' ' ORDER BY name) FROM s.mine: adam Bob", "28|9MB"] {
        assert!(expected.iter().any(|it| it == line), "{expected:#?}");
    }

    let dump = source.run("pg_dumpall", &[], b"").await;
    let output = import(&server, "old", &["--pg-version", "15"], dump).await;
    assert!(output.code == Some(0) && output.stderr.contains("no role is a superuser here"), "{output:?}");
    assert_same(&Location::Dormouse(&server, "old").everything().await, &expected, "pg_dumpall");
    import(&server, "cleaned", &[], source.run("pg_dumpall", &["--clean"], b"").await).await.ok();
    assert_same(&Location::Dormouse(&server, "cleaned").everything().await, &expected, "pg_dumpall --clean");

    // Each is made from the one before.
    for (from, file, to, flags, is_cold) in [
        ("old", "awake.sql", "awake", &[][..], false),
        ("awake", "cold.sql.gz", "cold", &[], true),
        ("cold", "back.sql.zst", "back", &["--pg-version", "15"], false),
    ] {
        if is_cold {
            server.client.stop(from, "main").await.unwrap();
        }
        server.cli(&["export", from, file]).await.ok();
        server.cli(&[&["create", to, "--engine", "postgres", "--from", file], flags].concat()).await.ok();
        assert_same(&Location::Dormouse(&server, to).everything().await, &expected, file);
        assert_eq!(password(&server.client.role_url(to, "main", "app_rw").await.unwrap()), "");
    }

    let target = BareServer::start("DORMOUSE_TEST_POSTGRES").await;
    // A superuser must own those on a stock server.
    target.load("postgres", "CREATE ROLE owner SUPERUSER").await;
    let export = server.cli(&["export", "cold", "-"]).await.ok();
    let create = export.lines().nth(1).unwrap().split_once("first: ").unwrap().1;
    target.load("postgres", &create.replace(" name ", " shop ")).await;
    target.load("shop", &export).await;
    assert_same(&Location::BareServer(&target).everything().await, &expected, "psql");
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn one_database_moves_in_by_each_format_of_pg_dump_on_postgres() {
    let (source, server) =
        tokio::join!(BareServer::start("DORMOUSE_TEST_POSTGRES"), async { setup(&[]).start().await });
    source.load("postgres", FIXTURE).await;
    let location = Location::BareServer(&source);
    let path = |name: &str| server.setup.path(name).to_str().unwrap().to_owned();
    let schema = location.schema().await;
    let answers = location.answers("app_rw", &QUERIES[1..]).await;
    for (db, options) in [
        ("custom", &["-Fc"][..]),
        ("directory", &["-Fd", "-j2"]),
        ("tar", &["-Ft"]),
        ("compressed", &["-C", "-Z5"]),
        ("cleaning", &["-C", "--clean", "--inserts"]),
        (
            "authorizing",
            &[
                "-C",
                "--use-set-session-authorization",
                "--quote-all-identifiers",
                "--exclude-table-data=s.theirs",
            ],
        ),
    ] {
        source.run("pg_dump", &[options, &["-f", &path(db), "shop"]].concat(), b"").await;
        let output = server.cli(&["create", db, "--engine", "postgres", "--from", db]).await;
        assert!(
            output.code == Some(0) && output.stderr.contains("does not define these roles"),
            "{output:?}"
        );
        // What the note says that no such dump has.
        let owner = server.client.url(db, "main").await.unwrap();
        query_once(&owner, "GRANT tenants TO app_rw; ALTER ROLE app_rw SET app.tenant = 'a'").await;
        let location = Location::Dormouse(&server, db);
        assert_same(&location.schema().await, &schema, db);
        assert_same(&location.answers("app_rw", &QUERIES[1..]).await, &answers, db);
    }
    for file in ["custom", "directory", "tar"] {
        server.cli(&["create", "lite", "--from", file]).await.fails(1, &["choose the engine postgres"]);
    }
    let cleaning = source.run("pg_dump", &["--clean", "shop"], b"").await;
    let output = import(&server, "plain", &["--locale", "en-US"], &cleaning).await;
    assert!(output.code == Some(0) && output.stderr.contains("such as search_path"), "{output:?}");
    server.cli(&["sql", "plain", "ALTER DATABASE plain SET timezone = 'Asia/Tokyo'"]).await.ok();
    assert_same(&Location::Dormouse(&server, "plain").schema().await, &schema, "--clean");
    // In bytewise order its partitions' bounds are the wrong way round.
    import(&server, "bytewise", &[], &cleaning).await.fails(1, &["line", "partition", "--locale"]);
}
