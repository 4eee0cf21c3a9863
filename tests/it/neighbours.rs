//! What one client can do to a real server: each load gets a clear error or a wait, and the server serves on.

use std::time::Duration;

use dormouse::{At, BranchUpdate};
use dormouse_testkit::eventually;
use futures::future::join_all;
use serde_json::{Value, json};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::server::{DEADLINE, Server, Setup};

const BUDGET_MIB: u64 = 256;

async fn start(setup: Setup) -> Server {
    let server = setup.flags(&["--memory-budget", &format!("{BUDGET_MIB}MiB")]).start().await;
    for db in ["quiet", "noisy"] {
        server.client.create_database(db).await.unwrap();
        server.sql(&format!("{db}/main"), "CREATE TABLE t (v)").await;
    }
    server
}

async fn branches(server: &Server, count: usize) -> Vec<String> {
    for branch in 0..count {
        server.client.create_branch("noisy", format!("b{branch}").as_str(), "main", At::Head).await.unwrap();
    }
    (0..count).map(|branch| format!("noisy/b{branch}")).collect()
}

fn memory_mib(pid: u32, field: &str) -> u64 {
    let status = std::fs::read_to_string(format!("/proc/{pid}/status")).unwrap();
    let line = status.lines().find_map(|line| line.strip_prefix(field)).unwrap();
    line.split_whitespace().next().unwrap().parse::<u64>().unwrap() >> 10
}

async fn used(server: &Server, resource: &str) -> u64 {
    let page = server
        .http
        .get(format!("{}/metrics", server.control_url))
        .send()
        .await
        .unwrap()
        .text()
        .await
        .unwrap();
    let name = format!("dormouse_budget_used_bytes{{resource=\"{resource}\"}} ");
    page.lines().find_map(|line| line.strip_prefix(&name)).unwrap().parse().unwrap()
}

/// The neighbour is served, the server never took much more than its budget, and all of that has been given back.
async fn assert_unharmed(server: &Server) {
    server.sql("quiet/main", "INSERT INTO t VALUES (1)").await;
    // The rest of a debug build is its code.
    let peak = memory_mib(server.pid(), "VmHWM:") - memory_mib(server.pid(), "RssFile:");
    assert!(peak <= BUDGET_MIB * 5 / 4, "{peak} MiB");
    let is_free = async || used(server, "memory").await < 4 << 20 && used(server, "temp").await == 0;
    eventually("the budgets are free", is_free).await;
}

fn insert(megabytes: u32) -> String {
    format!(
        "INSERT INTO t SELECT zeroblob(1000000) FROM json_each('[{}0]')",
        "0,".repeat(megabytes as usize - 1)
    )
}

/// The size of the answer to `sql`, or its error's code.
async fn answer_bytes(server: &Server, target: &str, sql: &str) -> Result<usize, String> {
    let body = json!({"requests": [{"type": "execute", "stmt": {"sql": sql}}, {"type": "close"}]});
    let request = server.http.post(format!("{}/db/{target}/v2/pipeline", server.sql_url)).json(&body);
    let answer = request.send().await.unwrap().bytes().await.unwrap();
    if answer.len() > 4096 {
        return Ok(answer.len());
    }
    let answer: Value = serde_json::from_slice(&answer).unwrap();
    Err(answer["results"][0]["error"]["code"].as_str().unwrap().to_owned())
}

#[tokio::test]
async fn a_statement_that_needs_more_memory_than_its_branch_may_have_is_too_large() {
    let server = start(Setup::new()).await;
    let wide: Vec<_> = (0..200).map(|column| format!("zeroblob(30000000+{column})")).collect();
    let deep = format!("SELECT 1 WHERE 1 IN ({}1)", "1+1,".repeat(1_000_000));
    for sql in [format!("SELECT {}", wide.join(", ")), deep] {
        let error = server.stream("noisy/main").execute(&sql).await.unwrap_err();
        assert_eq!(error["code"], "too_large", "{error}");
        assert!(error["message"].as_str().unwrap().contains("memory_budget"), "{error}");
    }
    assert_unharmed(&server).await;
}

#[tokio::test]
async fn many_results_with_no_rows_are_bounded_too() {
    let server = start(Setup::new()).await;
    let columns: Vec<_> = (0..300).map(|column| format!("column_number_{column} TEXT")).collect();
    server.sql("noisy/main", &format!("CREATE TABLE wide ({})", columns.join(", "))).await;
    let execute = |sql: &str| json!({"type": "execute", "stmt": {"sql": sql}});
    let long_text =
        json!({"type": "store_sql", "sql_id": 1, "sql": format!("SELECT 1 -- {}", "x".repeat(8_000_000))});
    for (request, count, words) in [
        (execute("SELECT * FROM wide"), 10_000, "send fewer statements"),
        (json!({"type": "describe", "sql": "SELECT * FROM wide"}), 10_000, "descriptions are over"),
        (execute("SELECT json_extract('{}', printf('%.10000000c', 'x'))"), 40, "xxx…"),
        (json!({"type": "execute", "stmt": {"sql_id": 1}}), 15, "memory_budget"),
    ] {
        let requests =
            [vec![long_text.clone()], vec![request; count], vec![json!({"type": "close"})]].concat();
        let request = server.http.post(format!("{}/db/noisy/main/v2/pipeline", server.sql_url));
        let answer = request.json(&json!({"requests": requests})).send().await.unwrap().text().await.unwrap();
        assert!(answer.contains(words) && answer.len() < 64 << 20, "{words}: {} bytes", answer.len());
    }
    assert_unharmed(&server).await;
}

#[tokio::test]
async fn temporary_tables_cannot_use_up_the_open_files() {
    let server = start(Setup::new().with_file_limit(128)).await;
    let fill = insert(4).replace("INSERT INTO t", "CREATE TEMP TABLE big AS");
    let mut streams = Vec::new();
    for _ in 0..16 {
        let mut stream = server.stream("noisy/main");
        stream.execute(&fill).await.unwrap();
        streams.push(stream);
    }
    let error = server.stream("noisy/main").execute(&fill).await.unwrap_err();
    assert!(
        error["code"] == "overloaded" && error["message"].as_str().unwrap().contains("open files"),
        "{error}"
    );
    server.stream("quiet/main").execute(&fill).await.unwrap();
}

#[tokio::test]
async fn workers_share_one_budget_for_temporary_space() {
    let flags = ["--launcher", "process", "--spare-workers", "0", "--temp-budget", "100MB"];
    let server = start(Setup::new().flags(&flags)).await;
    let fill = insert(60).replace("INSERT INTO t", "CREATE TEMP TABLE big AS");
    let mut first = server.stream("noisy/main");
    first.execute(&fill).await.unwrap();
    let error = server.stream("quiet/main").execute(&fill).await.unwrap_err();
    assert!(
        error["code"] == "overloaded" && error["message"].as_str().unwrap().contains("temp_budget"),
        "{error}"
    );
    server.client.force_stop("noisy", "main").await.unwrap();
    server.stream("quiet/main").execute(&fill).await.unwrap();
}

#[tokio::test]
async fn dumps_of_one_huge_statement_stay_within_the_budget() {
    let server = start(Setup::new()).await;
    let dump = format!("CREATE TABLE t (v); INSERT INTO t VALUES ('{}');", "x".repeat(60_000_000));
    let import = async |number| {
        let request = server.http.post(format!("{}/db/import{number}/import", server.sql_url));
        request.body(dump.clone()).send().await.unwrap().text().await.unwrap()
    };
    for answer in join_all((0..4).map(import)).await {
        assert!(answer.contains("line 1") && answer.contains("memory_budget"), "{answer}");
    }
    assert_unharmed(&server).await;
}

#[tokio::test]
async fn large_inserts_on_many_branches_all_commit() {
    let server = start(Setup::new()).await;
    let branches = branches(&server, 6).await;
    let insert = insert(60);
    join_all(branches.iter().map(|target| server.sql(target, &insert))).await;
    for target in &branches {
        assert_eq!(server.sql(target, "SELECT sum(length(v)) FROM t").await, [["60000000"]]);
    }
    assert_unharmed(&server).await;
}

#[tokio::test]
async fn large_reads_wait_for_each_other() {
    let server = start(Setup::new()).await;
    let reads =
        (0..24).map(|_| answer_bytes(&server, "noisy/main", "SELECT zeroblob(9000000), zeroblob(9000001)"));
    for read in join_all(reads).await {
        assert!(read.unwrap() > 24_000_000);
    }
    assert_unharmed(&server).await;
}

#[tokio::test]
async fn large_requests_wait_for_each_other() {
    let server = start(Setup::new()).await;
    let sql = format!("SELECT length('{}')", "x".repeat(10_000_000));
    for rows in join_all((0..24).map(|_| server.sql("noisy/main", &sql))).await {
        assert_eq!(rows, [["10000000"]]);
    }
    // These look like many statements, which take more memory than their size.
    let sql = format!("SELECT length('{}')", "{".repeat(2_000_000));
    for rows in join_all((0..6).map(|_| server.sql("noisy/main", &sql))).await {
        assert_eq!(rows, [["2000000"]]);
    }
    assert_unharmed(&server).await;
}

#[tokio::test]
async fn memory_goes_back_after_rewrites() {
    let server = start(Setup::new()).await;
    let before = memory_mib(server.pid(), "RssAnon:");
    server.sql("noisy/main", &insert(30)).await;
    for round in 0..10 {
        server.sql("noisy/main", &format!("UPDATE t SET v = zeroblob(1000001 + {round})")).await;
    }
    server.client.stop("noisy", "main").await.unwrap();
    assert_unharmed(&server).await;
    let only_the_cache_is_left =
        async || memory_mib(server.pid(), "RssAnon:") <= before + BUDGET_MIB / 4 + 32;
    eventually("memory has gone back", only_the_cache_is_left).await;
}

#[tokio::test]
async fn endless_queries_keep_no_short_statement_waiting_even_on_their_own_branch() {
    const ENDLESS: &str =
        "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n) SELECT count(*) FROM n";
    let server = start(Setup::new().flags(&["--statement-timeout", "1h", "--lock-wait", "1h"])).await;
    let branches = branches(&server, 8).await;
    let endless = join_all(branches.iter().cycle().take(256).map(|target| server.sql(target, ENDLESS)));
    let short = async {
        // Each of the 64 seats that a database may have keeps a thread.
        let threads = || std::fs::read_dir(format!("/proc/{}/task", server.pid())).unwrap().count();
        eventually("the queries run", async || threads() > 64).await;
        for target in ["quiet/main", "noisy/main", "noisy/b0"] {
            server.sql(target, "INSERT INTO t VALUES (1)").await;
            assert_eq!(server.sql(target, "SELECT count(*) FROM t").await, [["1"]]);
        }
    };
    tokio::select! {
        _ = endless => unreachable!(),
        () = short => {}
    }
    assert_unharmed(&server).await;
}

#[tokio::test]
async fn temporary_space_follows_max_size_and_has_a_bound_in_all() {
    let server = start(Setup::new().flags(&["--temp-budget", "160MB"])).await;
    let fill = |megabytes| insert(megabytes).replace("INSERT INTO t", "CREATE TEMP TABLE big AS");
    server
        .client
        .update_branch("noisy", "main", BranchUpdate::default().max_size(Some(10_000_000)))
        .await
        .unwrap();
    let mut first = server.stream("noisy/main");
    first.execute(&fill(60)).await.unwrap();
    for (target, megabytes, code, cure) in
        [("noisy/main", 60, "overloaded", "max_size"), ("quiet/main", 100, "overloaded", "temp_budget")]
    {
        let error = server.stream(target).execute(&fill(megabytes)).await.unwrap_err();
        assert!(error["code"] == code && error["message"].as_str().unwrap().contains(cure), "{error}");
    }
    assert_eq!(first.execute("SELECT count(*) FROM big").await.unwrap(), [["60"]]);
    server.client.force_stop("noisy", "main").await.unwrap();

    let error = server.stream("noisy/main").execute(&fill(110)).await.unwrap_err();
    assert!(
        error["code"] == "too_large" && error["message"].as_str().unwrap().contains("max_size"),
        "{error}"
    );
    let error = server.stream("noisy/main").execute(&insert(200)).await.unwrap_err();
    assert!(error["message"].as_str().unwrap().contains("would outgrow its max_size of 10 MB"), "{error}");
    assert_unharmed(&server).await;
}

#[tokio::test]
async fn silent_connections_on_every_port_are_shed_and_cost_no_lease_or_health_check() {
    let setup = Setup::new().with_file_limit(192).with_admin_token().flags(&["--lease-ttl", "2s"]);
    let server = start(setup).await;
    let mut transaction = server.stream("quiet/main");
    transaction.execute("BEGIN IMMEDIATE").await.unwrap();

    let log = server.log();
    let pg = log.lines().find_map(|line| line.trim().strip_prefix("PostgreSQL")).unwrap().trim();
    let status = server.client.status("quiet", "main").await.unwrap();
    let link = status.lease.unwrap().endpoint.unwrap();
    let mut silent = Vec::new();
    for address in [&server.control_url, &server.sql_url, pg, &link].iter().cycle().take(400) {
        silent.push(TcpStream::connect(address.trim_start_matches("http://")).await.unwrap());
    }
    let health = crate::server::http().get(format!("{}/healthz", server.control_url)).send().await.unwrap();
    assert_eq!(health.status(), 200);
    for socket in &mut silent[..4] {
        let closed = tokio::time::timeout(DEADLINE, socket.read_to_end(&mut Vec::new())).await.map(drop);
        closed.unwrap();
    }
    transaction.execute("INSERT INTO t VALUES (1)").await.unwrap();
    transaction.execute("COMMIT").await.unwrap();
    assert!(!server.log().contains("Too many open files"), "{}", server.log());
    assert_unharmed(&server).await;
}

#[tokio::test]
async fn an_import_that_is_declared_too_large_is_refused_before_its_first_byte() {
    let server = start(Setup::new().flags(&["--temp-budget", "1GB"])).await;
    for (gigabytes, cure) in [(100, "max_import_bytes"), (10, "temp_budget")] {
        let mut socket = TcpStream::connect(server.sql_url.trim_start_matches("http://")).await.unwrap();
        let head = format!(
            "POST /db/huge/import HTTP/1.1\r\nHost: localhost\r\nContent-Length: {gigabytes}000000000\r\n\r\n"
        );
        socket.write_all(head.as_bytes()).await.unwrap();
        let mut answer = Vec::new();
        while !answer.ends_with(b"}}") {
            answer.push(
                tokio::time::timeout(Duration::from_secs(20), socket.read_u8()).await.unwrap().unwrap(),
            );
        }
        let answer = String::from_utf8(answer).unwrap();
        assert!(answer.starts_with("HTTP/1.1 413") && answer.contains(cure), "{answer}");
    }
    server.client.create_database("huge").await.unwrap();
}

#[tokio::test]
async fn a_small_worker_takes_a_large_insert_in_half_of_its_memory_and_its_server_counts_its_results() {
    let server = start(Setup::new().flags(&["--launcher", "process", "--spare-workers", "0"])).await;
    server.sql("noisy/main", &insert(158)).await;
    let worker =
        server.setup.workers().into_iter().find(|worker| worker.target.db.as_str() == "noisy").unwrap();
    assert!(memory_mib(worker.pid(), "VmHWM:") < 256);

    let reads =
        (0..24).map(|_| answer_bytes(&server, "noisy/main", "SELECT zeroblob(9000000), zeroblob(9000001)"));
    let reads = join_all(reads).await;
    assert!(reads.iter().all(|read| read.is_ok() || *read == Err("overloaded".into())), "{reads:?}");
    assert!(reads.iter().any(Result::is_ok));
    assert_unharmed(&server).await;
}
