//! The calls of the API server that change something. The client itself waits out throttling.

use std::time::Duration;

use dormouse_core::{Env, Error, ErrorCode, Result};
use k8s_openapi::api::core::v1::Pod;
use kube::api::{DeleteParams, ObjectMeta, Patch, PatchParams, PostParams, Preconditions};
use kube::{Api, Client, Config};
use serde_json::json;
use tokio::time::{Instant, timeout};

/// After this long a request is sent again. Each is safe to repeat.
const ANSWER_TIME: Duration = Duration::from_secs(30);
/// How long an API server that has just started may take to read its roles.
const ROLES_TIME: Duration = Duration::from_secs(10);

/// One Pod, told apart from a later one of the same name.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PodId {
    pub name: String,
    /// Its worker's holder id too.
    pub uid: String,
}

impl PodId {
    pub fn of(pod: &Pod) -> Self {
        let ObjectMeta { name, uid, .. } = &pod.metadata;
        Self { name: name.clone().unwrap_or_default(), uid: uid.clone().unwrap_or_default() }
    }
}

#[derive(Clone)]
pub struct Requests {
    pub pods: Api<Pod>,
    env: Env,
}

/// The status of a refusal that another try would meet too.
pub fn refusal(error: &kube::Error) -> Option<u16> {
    let kube::Error::Api(status) = error else { return None };
    Some(status.code).filter(|code| (400..500).contains(code) && ![408, 429].contains(code))
}

/// In the API server's own words, or else with each cause.
pub fn describe(error: &kube::Error) -> String {
    match error {
        kube::Error::Api(status) => status.message.clone(),
        other => {
            let causes = std::iter::successors(Some(other as &dyn std::error::Error), |cause| cause.source());
            format!("the API server does not answer: {}", causes.last().unwrap_or(other))
        }
    }
}

impl Requests {
    pub async fn connect(namespace: Option<&str>, env: Env) -> Result<Self> {
        let refuse = |cause: &dyn std::fmt::Display| {
            Error::invalid(format!(
                "no Kubernetes cluster is at hand ({cause}); run in a Pod, or set KUBECONFIG"
            ))
        };
        let config = Config::infer().await.map_err(|cause| refuse(&cause))?;
        let namespace = namespace.unwrap_or(&config.default_namespace).to_owned();
        Ok(Self {
            pods: Api::namespaced(Client::try_from(config).map_err(|cause| refuse(&cause))?, &namespace),
            env,
        })
    }

    /// Tries once whether the API server would take this Pod.
    pub async fn dry_run(&self, pod: &Pod) -> kube::Result<()> {
        self.pods.create(&PostParams { dry_run: true, ..PostParams::default() }, pod).await.map(drop)
    }

    /// None if there is one of that name already. `on_failure` is told why each try failed.
    pub async fn create(&self, pod: &Pod, on_failure: impl FnMut(String)) -> Result<Option<PodId>> {
        let params = PostParams::default();
        match self.retry(|| self.pods.create(&params, pod), on_failure).await {
            Ok(made) => Ok(Some(PodId::of(&made))),
            Err(kube::Error::Api(status)) if status.reason == "AlreadyExists" => Ok(None),
            Err(error) => {
                let message = format!("Kubernetes refused a writer's Pod: {}", describe(&error));
                Err(Error::new(ErrorCode::Unavailable, message))
            }
        }
    }

    /// Adds labels and annotations.
    pub async fn add_metadata(&self, pod: &PodId, metadata: ObjectMeta) {
        let patch = Patch::Merge(json!({"metadata": ObjectMeta { uid: Some(pod.uid.clone()), ..metadata }}));
        let params = PatchParams::default();
        warn_unless_gone(
            pod,
            "label",
            self.retry(|| self.pods.patch(&pod.name, &params, &patch), drop).await,
        );
    }

    /// The Pod gets its grace period, in which its worker drains.
    pub async fn delete(&self, pod: &PodId) {
        let preconditions = Some(Preconditions { uid: Some(pod.uid.clone()), resource_version: None });
        let params = DeleteParams { preconditions, ..DeleteParams::default() };
        warn_unless_gone(pod, "delete", self.retry(|| self.pods.delete(&pod.name, &params), drop).await);
    }

    /// Repeats a request until the API server takes it or refuses it.
    async fn retry<T, F: Future<Output = kube::Result<T>>>(
        &self,
        request: impl Fn() -> F,
        mut on_failure: impl FnMut(String),
    ) -> kube::Result<T> {
        let mut attempt = 0;
        let mut denied_since = None;
        loop {
            match timeout(ANSWER_TIME, request()).await {
                // A quota's count is kept by compare-and-swap, and a create that loses at that says so.
                Ok(Err(kube::Error::Api(status)))
                    if status.is_conflict() && status.message.contains("resourcequotas") => {}
                // An API server that has just started refuses all until it has read its roles.
                Ok(Err(kube::Error::Api(status)))
                    if status.is_forbidden()
                        && status.message.contains(" cannot ")
                        && denied_since.get_or_insert_with(Instant::now).elapsed() < ROLES_TIME => {}
                Ok(Err(error)) if refusal(&error).is_none() => on_failure(describe(&error)),
                Ok(answer) => return answer,
                Err(_) => {}
            }
            self.env.back_off(attempt).await;
            attempt = attempt.saturating_add(1);
        }
    }
}

fn warn_unless_gone<T>(pod: &PodId, verb: &str, answer: kube::Result<T>) {
    if let Some(error) = answer.err().filter(|error| !matches!(refusal(error), Some(404 | 409))) {
        tracing::warn!("cannot {verb} the Pod {}: {}", pod.name, describe(&error));
    }
}
