//! Two instances of one host service, as during a deploy.

use dormouse::ErrorCode;

use super::*;

async fn instance(bucket: &Bucket) -> Node {
    Node::join(bucket, |builder| builder.advertise_url("http://127.0.0.1:0")).await
}

#[tokio::test]
async fn both_serve_every_tenant_and_the_new_one_carries_on_alone() {
    let bucket = Bucket::memory();
    let old = instance(&bucket).await;
    let new = instance(&bucket).await;
    old.seed("a", 1).await;
    new.seed("b", 1).await;
    let clients = [old.sql("a").await, new.sql("b").await, new.sql("a").await, old.sql("b").await];
    for sql in &clients {
        sql.execute(INSERT, ()).await.unwrap();
    }
    let epoch = async || new.controller.status("a", "main").await.unwrap().lease.unwrap().epoch.get();
    assert_eq!((new.count("a").await, old.count("b").await, epoch().await), (3, 3, 2));

    old.controller.shutdown().await.unwrap();
    for sql in &clients[1..3] {
        sql.execute(INSERT, ()).await.unwrap();
    }
    assert_eq!((new.count("a").await, new.count("b").await, epoch().await), (4, 4, 3));
}

#[tokio::test]
async fn a_writer_on_another_host_answers_as_one_in_process_does() {
    let bucket = Bucket::memory();
    let holder = instance(&bucket).await;
    let other = instance(&bucket).await;
    holder.seed("a", 3000).await;
    let mut answers = Vec::new();
    for node in [&holder, &other] {
        let sql = node.sql("a").await;
        let rows: Vec<(i64, Vec<u8>, f64, Option<String>)> =
            sql.query("SELECT id, v, id / 3.0, NULL FROM t", ()).await.unwrap();
        let refusal = sql.execute("INSERT INTO t (id) VALUES (1)", ()).await.unwrap_err();
        assert_ne!(refusal.code(), ErrorCode::Unavailable);
        answers.push((rows, refusal.code(), refusal.sql_code().map(str::to_owned), refusal.to_string()));
    }
    assert!(answers[0] == answers[1] && answers[0].0.len() == 3000);
}

#[tokio::test]
async fn a_hosts_own_engine_is_reached_from_both_and_across_a_stop() {
    let bucket = Bucket::memory();
    let with_counters = |builder: ControllerBuilder| {
        builder.advertise_url("http://127.0.0.1:0").default_engine(dormouse_testkit::Counters::new())
    };
    let old = Node::join(&bucket, with_counters).await;
    let new = Node::join(&bucket, with_counters).await;
    old.controller.create_database("a").await.unwrap();
    let here = old.controller.start("a", "main").await.unwrap();
    let there = new.controller.start("a", "main").await.unwrap();
    assert_eq!((here.call(&[0, 0]).await, there.call(&[0, 1]).await), (Ok(vec![1, 2]), Ok(vec![3, 1])));
    new.controller.force_stop("a", "main").await.unwrap();
    assert_eq!((there.call(&[0]).await, here.call(&[0]).await), (Ok(vec![4]), Ok(vec![5])));

    old.controller.create_database(dormouse::NewDatabase::new("sql").engine("sqlite")).await.unwrap();
    let refusal = old.controller.start("sql", "main").await.unwrap().call(b"").await.unwrap_err();
    assert_eq!(refusal.code(), ErrorCode::Unsupported);
}
