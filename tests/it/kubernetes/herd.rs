//! Many wakes at once, and what each asks of the API server.

use std::time::Instant;

use futures::future::join_all;

use super::*;

/// Wakes and stops herds of these sizes. Each wake must cost one create and one delete, and nothing else.
async fn herds(sizes: &[usize]) {
    let fixture = Fixture::start().await;
    let proxy = Proxy::start(&fixture.cluster).await;
    let server = fixture
        .setup_through(&proxy.url)
        .await
        .flags(&["--idle-timeout", "10m", "--lease-ttl", "60s"])
        .start()
        .await;
    println!(
        "| at once | time, ms | creates | deletes | patches | lists | watches | requests for each wake |"
    );
    for size in sizes {
        let names = Vec::from_iter((0..*size).map(|number| format!("db{size}-{number}")));
        for name in &names {
            server.client.create_database(name).await.unwrap();
        }
        proxy.controls().counts.clear();
        let began = Instant::now();
        join_all(names.iter().map(async |name| server.client.start(name, "main").await.unwrap())).await;
        let took = began.elapsed().as_millis();
        fixture.running("", *size).await;
        join_all(names.iter().map(async |name| server.client.stop(name, "main").await.unwrap())).await;
        fixture.running("", 0).await;

        let counts = ["create", "delete", "patch", "list", "watch"].map(|verb| proxy.count(verb));
        let each = counts.iter().sum::<usize>() as f64 / *size as f64;
        println!("| {size} | {took} | {} | {each:.2} |", counts.map(|it| it.to_string()).join(" | "));
        assert_eq!(counts[..4], [*size, *size, 0, 0]);
    }
}

#[tokio::test]
#[ignore = "needs Kubernetes"]
async fn a_wake_costs_two_requests_however_many_there_are_on_kubernetes() {
    herds(&[1, 20]).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "a benchmark"]
async fn kubernetes_bench() {
    herds(&[1, 20, 200]).await;
}
