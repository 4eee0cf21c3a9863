//! Tenants that wake, write and sleep for a long time. `.ci/soak` runs it; `docs/reference/performance.md` has the method.

use std::cell::{Cell, RefCell};
use std::time::Duration;

use dormouse::NewToken;
use futures::{StreamExt, stream};
use tokio::time::{Instant, sleep_until};

use crate::observing::scrape;
use crate::server::{Setup, http_with_token};

const TENANTS: usize = 2000;
/// Each tenant comes this often, and sleeps for most of that.
const ROUND: Duration = Duration::from_secs(30);
const SAMPLE_EVERY: Duration = Duration::from_secs(5);
/// The last third may be this far above the second. The first is left to the caches, which fill.
const GROWTH: f64 = 1.1;

/// Its anonymous memory in MiB, its open files, and its threads.
fn footprint(pid: u32) -> [f64; 3] {
    let status = std::fs::read_to_string(format!("/proc/{pid}/status")).unwrap();
    let field = |name| {
        status
            .lines()
            .find_map(|line| line.strip_prefix(name)?.split_whitespace().next()?.parse::<f64>().ok())
    };
    let files = std::fs::read_dir(format!("/proc/{pid}/fd")).unwrap().count();
    [field("RssAnon:").unwrap() / 1024.0, files as f64, field("Threads:").unwrap()]
}

fn median(samples: &[[f64; 3]], figure: usize) -> f64 {
    let mut values: Vec<_> = samples.iter().map(|sample| sample[figure]).collect();
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

#[tokio::test]
#[ignore = "takes half an hour"]
async fn soak() {
    let variable =
        |name: &str| std::env::var(name).unwrap_or_else(|_| panic!("{name} is not set; run `.ci/soak`"));
    let rounds = variable("DORMOUSE_TEST_SOAK_MINUTES").parse::<u32>().unwrap() * 60 / ROUND.as_secs() as u32;
    let caches = ["--memory-cache-size", "32MiB", "--cache-size", "64MiB", "--history-retention", "2m"];
    let setup = Setup::new().with_admin_token().flags(&caches).flags(&["--idle-timeout", "3s"]);
    let server = setup.running(variable("DORMOUSE_TEST_SOAK_BINARY")).start().await;
    let http = http_with_token("");
    let server = &server;
    let send = async |tenant: usize, token: &str, sql: String| {
        let requests = serde_json::json!([{"type": "execute", "stmt": {"sql": sql}}, {"type": "close"}]);
        let request =
            http.post(format!("{}/db/t-{tenant}/main/v2/pipeline", server.sql_url)).bearer_auth(token);
        let (status, body) =
            crate::server::answer(request.json(&serde_json::json!({"requests": requests}))).await;
        assert_eq!((status, &body["results"][0]["type"]), (200, &"ok".into()), "t-{tenant}: {body}");
        body["results"][0]["response"]["result"]["rows"][0][0]["value"].clone()
    };
    let create = async |tenant| {
        server.client.create_database(format!("t-{tenant}")).await.unwrap();
        let token =
            server.client.create_token(&format!("t-{tenant}"), NewToken::default()).await.unwrap().token;
        send(tenant, &token, "CREATE TABLE t (id INTEGER PRIMARY KEY, v)".into()).await;
        token
    };
    let tokens: Vec<_> = stream::iter(0..TENANTS).map(create).buffered(8).collect().await;

    let began = Instant::now();
    let samples = RefCell::new(Vec::new());
    let is_over = Cell::new(false);
    let visit = async |tenant: usize| {
        for round in 0..rounds {
            sleep_until(began + ROUND * round + ROUND * tenant as u32 / TENANTS as u32).await;
            // The id shows that every earlier write is still there.
            let id = send(
                tenant,
                &tokens[tenant],
                "INSERT INTO t (v) VALUES (randomblob(200)) RETURNING id".into(),
            )
            .await;
            assert_eq!(id, (round + 1).to_string(), "t-{tenant}");
        }
    };
    let tenants = async {
        stream::iter(0..TENANTS).for_each_concurrent(None, visit).await;
        is_over.set(true);
    };
    let watch = async {
        while !is_over.get() {
            let sample @ [memory, files, threads] = footprint(server.pid());
            if samples.borrow().len() % 12 == 0 {
                println!("{:.0?}: {memory:.0} MiB, {files} files, {threads} threads", began.elapsed());
            }
            samples.borrow_mut().push(sample);
            tokio::time::sleep(SAMPLE_EVERY).await;
        }
    };
    tokio::join!(tenants, watch);

    let samples = samples.into_inner();
    let metrics = scrape(server).await;
    println!(
        "{:?}: {} wakes, {} commits",
        began.elapsed(),
        metrics["wake_seconds_count"],
        metrics["commit_seconds_count"]
    );
    let figures = ["MiB", "files", "threads"].into_iter().enumerate();
    for (figure, name) in figures.clone() {
        let medians = Vec::from_iter(
            samples.chunks(samples.len().div_ceil(6)).map(|part| median(part, figure).round()),
        );
        println!("{name}, the median of each sixth: {medians:?}");
    }
    let mut failures =
        metrics.iter().filter(|(name, _)| ["error", "fail", "fencings"].iter().any(|it| name.contains(it)));
    assert_eq!(failures.find(|(_, count)| **count > 0.0), None);
    assert!(!server.log().contains("WARN") && !server.log().contains("ERROR"), "{}", server.log());
    assert!(
        metrics["wake_seconds_count"] > 0.95 * f64::from(rounds) * TENANTS as f64,
        "the tenants did not sleep"
    );
    let (middle, last) = samples[samples.len() / 3..].split_at(samples.len() / 3);
    for (figure, name) in figures {
        // A handful of files or threads come and go with single requests.
        assert!(median(last, figure) <= median(middle, figure) * GROWTH + 4.0, "its {name} grow");
    }
}
