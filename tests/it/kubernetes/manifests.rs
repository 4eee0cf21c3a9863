//! From a bucket to a first query, with every process started from the shipped manifests.

use dormouse::Client;
use k8s_openapi::api::apps::v1::Deployment;
use kube::Api;

use super::*;
use crate::server::{answer, http};

/// Does for a Deployment what its controller would, once, and gives the Pod's URL once its probes would pass.
async fn deploy(fixture: &Fixture, role: &str, port: u16) -> String {
    let deployments = Api::<Deployment>::namespaced(fixture.cluster.admin(), cluster::NAMESPACE);
    let template = deployments.get(&format!("dormouse-{role}")).await.unwrap().spec.unwrap().template;
    let mut pod = Pod { metadata: template.metadata.unwrap(), spec: template.spec, status: None };
    pod.metadata.name = Some(role.into());
    fixture.cluster.pods().create(&Default::default(), &pod).await.unwrap();
    let pod = fixture.running(&format!("app.kubernetes.io/component={role}"), 1).await.remove(0);
    let url = format!("http://{}:{port}", pod.status.unwrap().pod_ip.unwrap());
    let container = pod.spec.unwrap().containers.remove(0);
    for probe in [container.startup_probe, container.liveness_probe, container.readiness_probe] {
        let probe = format!("{url}{}", probe.unwrap().http_get.unwrap().path.unwrap());
        eventually(&probe, async || http().get(&probe).send().await.is_ok_and(|it| it.status() == 200)).await;
    }
    url
}

#[tokio::test]
#[ignore = "needs Kubernetes"]
async fn the_shipped_manifests_serve_a_bucket_at_the_restricted_level_on_kubernetes() {
    let fixture = Fixture::start().await;
    let mut store = Vec::from_iter(std::env::vars().filter(|(name, _)| name.starts_with("AWS_")));
    for name in ["AWS_ENDPOINT_URL", "AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"] {
        assert!(store.iter().any(|(given, _)| given == name), "run `.ci/run kubernetes`");
    }
    // It comes after the ConfigMap, and so overrides that.
    store
        .push(("DORMOUSE_STORE".into(), format!("{}/manifests", std::env::var("DORMOUSE_TEST_S3").unwrap())));
    fixture.cluster.secret("dormouse-store", &store).await;
    fixture.cluster.secret("dormouse-token", &[("DORMOUSE_TOKEN".into(), "the-admin-token".into())]).await;
    let control = deploy(&fixture, "controller", 7070).await;
    let data = deploy(&fixture, "gateway", 7071).await;

    let client = Client::new(&control).unwrap().with_token("the-admin-token").unwrap();
    client.create_database("shop").await.unwrap();
    assert_eq!(
        client.url("shop", "main").await.unwrap(),
        "http://dormouse-gateway.dormouse:7071/db/shop/main/"
    );
    let run = async |sql: &str| {
        let request = http().post(format!("{data}/db/shop/main/v2/pipeline")).bearer_auth("the-admin-token");
        let (status, body) =
            answer(request.json(&json!({"requests": [{"type": "execute", "stmt": {"sql": sql}}]}))).await;
        assert_eq!((status, &body["results"][0]["type"]), (200, &"ok".into()), "{body}");
        body["results"][0]["response"]["result"]["rows"][0][0]["value"].clone()
    };
    run("CREATE TABLE t AS SELECT 'kept' AS v").await;
    assert_eq!(
        fixture.writer_of("shop").await.spec.unwrap().containers[0].image.as_deref(),
        Some("example.com/dormouse:0.1.0")
    );
    client.stop("shop", "main").await.unwrap();
    fixture.running(WRITERS, 0).await;
    assert_eq!(run("SELECT v FROM t").await, "kept");

    let refused = fixture.cluster.kubectl(&["run", "root", "--image=dormouse"]).await;
    assert!(
        refused.stderr.contains("violates PodSecurity \"restricted"),
        "the level is not enforced: {refused:?}"
    );
    let account = "--as=system:serviceaccount:dormouse:dormouse-controller";
    for right in [
        "get secrets",
        "create pods --subresource=exec",
        "create deployments",
        "list pods --namespace=default",
    ] {
        let args = ["auth", "can-i", account].into_iter().chain(right.split(' '));
        assert_eq!(fixture.cluster.kubectl(&Vec::from_iter(args)).await.stdout.trim(), "no", "{right}");
    }
}
