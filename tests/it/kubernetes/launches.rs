//! What a Pod is made of, and what a wake says when there can be none.

use dormouse::LifecycleState::Cold;

use super::*;

#[tokio::test]
#[ignore = "needs Kubernetes"]
async fn a_pod_is_sized_labelled_confined_and_removed_and_no_other_is_touched_on_kubernetes() {
    let fixture = Fixture::start().await;
    let neighbour = fixture.setup().await.start().await;
    neighbour.client.create_database("shop").await.unwrap();
    neighbour.sql(SHOP, "SELECT 1").await;
    let theirs = fixture.writer_of("shop").await;
    drop(neighbour);
    // It has finished, and its own installation is not there to remove it.
    fixture.kubelet.run_out_of_memory(&theirs);

    let flags = ["--spare-workers", "1", "--statement-timeout", "7s", "--token", "the-admin-token"];
    let server = fixture.setup().await.flags(&flags).start().await;
    let client = server.client.clone().with_token("the-admin-token").unwrap();
    let spare = fixture.running("dormouse/role=spare", 1).await.remove(0);
    let ours = format!("{WRITERS},dormouse/installation={}", spare.labels()["dormouse/installation"]);
    client.create_database("shop").await.unwrap();
    eventually("a wake takes the spare", async || {
        client.stop("shop", "main").await.unwrap();
        client.start("shop", "main").await.unwrap();
        fixture.running(&ours, 1).await[0].uid() == spare.uid()
    })
    .await;
    fixture.running("dormouse/role=spare", 1).await;

    client.stop("shop", "main").await.unwrap();
    client.scale("shop", "main", "large").await.unwrap();
    let started = client.start("shop", "main").await.unwrap();
    let pod = fixture.running(&ours, 1).await.remove(0);
    assert_eq!(client.status("shop", "main").await.unwrap().lease.map(|lease| lease.holder), pod.uid());
    let pod = serde_json::to_value(pod).unwrap();
    let size = json!({"cpu": "4", "memory": "4294967296"});
    let labels = &pod["metadata"]["labels"];
    let spec = &pod["spec"];
    let names = ["database", "branch", "generation", "profile"]
        .map(|it| labels[format!("dormouse/{it}")].as_str().unwrap());
    assert_eq!(names, ["shop", "main", &started.epoch.to_string(), "large"]);
    let requests = json!({"cpu": "4", "memory": "4294967296", "ephemeral-storage": "8589934592"});
    assert_eq!(spec["containers"][0]["resources"], json!({"requests": requests, "limits": size}));
    assert_eq!(
        (&spec["securityContext"]["runAsNonRoot"], &spec["automountServiceAccountToken"]),
        (&true.into(), &false.into())
    );
    let text = pod.to_string();
    assert!(text.contains(r#"{"name":"DORMOUSE_STATEMENT_TIMEOUT","value":"7s"}"#), "{text}");
    assert!(
        ["the-admin-token", "the-stores-secret", "serviceAccountToken"].iter().all(|it| !text.contains(it)),
        "{text}"
    );

    // Another replica removes what this one leaves: its spare exits, and its writer sleeps.
    client
        .update_branch(
            "shop",
            "main",
            dormouse::BranchUpdate::default().idle_timeout(Some(std::time::Duration::from_secs(1))),
        )
        .await
        .unwrap();
    let setup = server.setup.clone().flags(&["--spare-workers", "0"]);
    drop(server);
    let _next = setup.start().await;
    fixture.running(&ours.replace(&format!("{WRITERS},"), ""), 0).await;
    assert_eq!(Vec::from_iter(fixture.pods("").await.iter().map(Pod::uid)), [theirs.uid()]);
}

#[tokio::test]
#[ignore = "needs Kubernetes"]
async fn a_pod_that_cannot_run_fails_the_wake_with_its_reason_and_is_removed_on_kubernetes() {
    let fixture = Fixture::start().await;
    let fails = async |flags: &[&str], words: &str| {
        let server = fixture.setup().await.flags(flags).start().await;
        server.client.create_database("shop").await.unwrap();
        let refusal = server.client.start("shop", "main").await.unwrap_err();
        assert!(refusal.retryable() && refusal.message().contains(words), "{refusal}");
        let status = server.client.status("shop", "main").await.unwrap();
        assert_eq!((status.state, status.last_error.as_deref()), (Cold, Some(refusal.message())));
        fixture.running("dormouse/role!=placeholder", 0).await;
        server
    };
    fails(&["--pod-image", "missing"], "ErrImagePull: manifest unknown").await;
    fails(&["--pod-secret", "absent"], "CreateContainerConfigError: secret not found").await;
    fixture.cluster.secret("wrong", &[("DORMOUSE_LEASE_TTL".into(), "10".into())]).await;
    fails(&["--pod-secret", "wrong"], "Error, exit code 2: error: DORMOUSE_LEASE_TTL").await;
    let huge = ["--profiles", "huge.memory=1TiB,huge.cpus=8", "--default-profile", "huge"];
    let server = fails(&huge, "Unschedulable: 0/1 nodes are available: 1 Insufficient memory.").await;

    // One like it stays, for a node autoscaler to see.
    let waiting = fixture.pods("dormouse/role=placeholder,dormouse/profile=huge").await;
    assert_eq!((waiting.len(), &waiting[0].metadata.deletion_timestamp), (1, &None));

    // A candidate that has no room leaves the writer as it is.
    server.client.scale("shop", "main", "small").await.unwrap();
    server.sql(SHOP, "CREATE TABLE t (v)").await;
    server.client.scale("shop", "main", "huge").await.unwrap();
    let status = server.status_when("shop", "status says why", |it| it.last_error.is_some()).await;
    assert!(status.last_error.unwrap().contains("Insufficient memory"));
    server.sql(SHOP, "INSERT INTO t VALUES (1)").await;
    assert_eq!(epoch(&server, "shop").await, 1);

    let setup = fixture.setup().await;
    let powerless = fixture.cluster.access("default", &fixture.cluster.url()).await;
    setup
        .clone()
        .env("KUBECONFIG", &powerless)
        .refused()
        .await
        .fails(2, &["cannot list", "create, list, watch"]);
    let elsewhere = setup.clone().flags(&["--pod-namespace", "kube-system"]);
    elsewhere.refused().await.fails(2, &["in the namespace \"kube-system\""]);
    std::fs::write(setup.path("pod.yaml"), "spec: {hostPID: true, containers: [{name: a, image: b}]}")
        .unwrap();
    setup.refused().await.fails(2, &["violates PodSecurity \"restricted", "pod_template"]);
}

#[tokio::test]
#[ignore = "needs Kubernetes"]
async fn a_postgres_connection_lives_through_a_change_of_pod_on_kubernetes() {
    let fixture = Fixture::start().await;
    let bin = std::env::var("DORMOUSE_TEST_POSTGRES").expect("run `.ci/run kubernetes`");
    let server = fixture.setup().await.flags(&["--postgres-bin", &bin]).start().await;
    server.cli(&["create", "app", "--engine", "postgres"]).await.ok();
    let client = crate::postgres::connect(&server.client.url("app", "main").await.unwrap()).await;
    client.batch_execute("CREATE TABLE t AS SELECT 'kept'::text AS v").await.unwrap();
    server.cli(&["scale", "app", "medium", "--wait"]).await.ok();
    let row =
        client.query_one("SELECT v || ' ' || current_setting('shared_buffers') FROM t", &[]).await.unwrap();
    assert_eq!(row.get::<_, &str>(0), "kept 256MB");
    assert_eq!(fixture.writer_of("app").await.labels()["dormouse/profile"], "medium");
}

#[tokio::test]
async fn a_setup_that_could_make_no_pod_is_refused_with_its_cure() {
    // So that it finds no cluster of the user's, nor the one that the tests may run in.
    let setup = Setup::new()
        .flags(&["--launcher", "kubernetes"])
        .env("KUBECONFIG", "absent")
        .env("KUBERNETES_SERVICE_PORT", "none");
    setup.refused().await.fails(2, &["Pods cannot reach store", "bucket"]);
    let setup = setup.flags(&["--pod-template", "pod.yaml"]);
    setup.refused().await.fails(2, &["cannot read pod.yaml"]);
    for (template, words) in [
        ("spec: {}", "set pod_image"),
        ("\u{feff}spec:\r\n  nodeSelectors: {}\r\n", "no field .spec.nodeSelectors"),
        ("spec: {containers: [{name: a, image: b}]}", "set KUBECONFIG"),
    ] {
        std::fs::write(setup.path("pod.yaml"), template).unwrap();
        setup.refused().await.fails(2, &[words]);
    }
    setup.store("memory://").refused().await.fails(2, &["cannot share memory://"]);
}
