//! Stands in for a scheduler and a node. It runs each Pod's arguments with the `dormouse` binary, as a local process
//! with a loopback address of its own, and reports its status. It confines nothing, and runs no probes.
//!
//! The image `missing` cannot be pulled, and no node has room for more than 64 GiB.

use std::collections::BTreeMap;
use std::fs;
use std::net::Ipv4Addr;
use std::pin::pin;
use std::process::Stdio;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use futures::StreamExt;
use k8s_openapi::api::core::v1::{ConfigMap, Container, Pod, Secret};
use kube::api::{DeleteParams, Patch};
use kube::runtime::watcher::{Event, watcher};
use kube::{Api, Client, ResourceExt};
use rustix::process::{Pid, kill_process};
use serde_json::{Value, json};
use tempfile::TempDir;
use tokio::process::Command;
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;

use super::cluster::{Cluster, NAMESPACE, new_address};
use crate::server::Signal;

const RETRY: Duration = Duration::from_millis(100);

#[derive(Clone, Default)]
pub struct Process {
    /// None once it has exited.
    pub pid: Option<u32>,
    pub exit_code: Option<i32>,
    /// Its node is cut off from the API server, so it is neither stopped nor reported on.
    is_lost: bool,
    reason: Option<&'static str>,
}

struct Node {
    client: Client,
    pods: Api<Pod>,
    /// Stands in for the token that a controller's Pod has mounted.
    kubeconfig: String,
    /// By uid.
    processes: Mutex<BTreeMap<String, Process>>,
    /// Stands in for the Service `dormouse-control`.
    controller: Mutex<Option<Ipv4Addr>>,
}

/// Dropping it kills its processes.
pub struct Kubelet {
    node: Arc<Node>,
    _task: AbortOnDropHandle<()>,
}

impl Kubelet {
    pub async fn start(cluster: &Cluster) -> Self {
        let kubeconfig = cluster.access("dormouse-controller", &cluster.url()).await;
        let node = Arc::new(Node {
            client: cluster.admin(),
            pods: cluster.pods(),
            kubeconfig,
            processes: Mutex::default(),
            controller: Mutex::default(),
        });
        Self { _task: AbortOnDropHandle::new(tokio::spawn(node.clone().watch())), node }
    }

    pub fn process(&self, pod: &Pod) -> Process {
        self.node.change(pod, |_| {})
    }

    pub fn signal(&self, pod: &Pod, signal: Signal) {
        send(self.process(pod).pid.expect("it runs"), signal);
    }

    /// Kills it, as the kernel does one that is over its limit.
    pub fn run_out_of_memory(&self, pod: &Pod) {
        self.node.change(pod, |process| process.reason = Some("OOMKilled"));
        self.signal(pod, Signal::KILL);
    }

    pub fn lose(&self, pod: &Pod) {
        self.node.change(pod, |process| process.is_lost = true);
    }
}

fn send(pid: u32, signal: Signal) {
    kill_process(Pid::from_raw(pid.cast_signed()).unwrap(), signal).unwrap();
}

/// Repeats a request for as long as the API server is away. None if its object is not there, or has changed.
async fn retry<T, F: Future<Output = kube::Result<T>>>(request: impl Fn() -> F) -> Option<T> {
    loop {
        match request().await {
            Ok(answer) => return Some(answer),
            Err(kube::Error::Api(status))
                if [404, 409].contains(&status.code) || status.message.contains("uid") =>
            {
                return None;
            }
            Err(kube::Error::Api(status)) if status.code == 422 => panic!("{status:?}"),
            Err(_) => tokio::time::sleep(RETRY).await,
        }
    }
}

fn writer_status(pod: &Pod, phase: &str, state: Value) -> Value {
    let Container { name, image, .. } = &pod.spec.as_ref().unwrap().containers[0];
    let ready = state.get("running").is_some();
    let container = json!({"name": name, "image": image, "imageID": "", "restartCount": 0, "ready": ready, "state": state});
    json!({"phase": phase, "containerStatuses": [container]})
}

impl Node {
    fn change(&self, pod: &Pod, change: impl FnOnce(&mut Process)) -> Process {
        let mut processes = self.processes.lock().unwrap();
        let process = processes.entry(pod.uid().unwrap()).or_default();
        change(process);
        process.clone()
    }

    async fn watch(self: Arc<Self>) {
        let mut deletes = BTreeMap::new();
        let mut pod_tasks = JoinSet::new();
        let mut events = pin!(watcher(self.pods.clone(), Default::default()));
        while let Some(event) = events.next().await {
            let (pod, is_gone) = match event {
                Ok(Event::Apply(pod) | Event::InitApply(pod)) => (pod, false),
                Ok(Event::Delete(pod)) => (pod, true),
                Ok(_) => continue,
                Err(_) => {
                    tokio::time::sleep(RETRY).await;
                    continue;
                }
            };
            let is_deleted = is_gone || pod.metadata.deletion_timestamp.is_some();
            let deleted = deletes.entry(pod.uid().unwrap()).or_insert_with(|| {
                let deleted = CancellationToken::new();
                pod_tasks.spawn(self.clone().run_pod(pod, deleted.clone()));
                deleted
            });
            if is_deleted {
                deleted.cancel();
            }
        }
    }

    async fn report(&self, pod: &Pod, status: Value) {
        let patch = Patch::Merge(json!({"metadata": {"uid": pod.uid()}, "status": status}));
        let params = Default::default();
        let name = pod.name_any();
        retry(|| self.pods.patch_status(&name, &params, &patch)).await;
    }

    async fn run_pod(self: Arc<Self>, pod: Pod, deleted: CancellationToken) {
        let name = pod.name_any();
        let container = &pod.spec.as_ref().unwrap().containers[0];
        let params = Default::default();
        let memory = container.resources.as_ref().and_then(|it| it.requests.as_ref()?.get("memory"));
        if memory.is_some_and(|memory| memory.0.parse::<u64>().is_ok_and(|bytes| bytes > 64 << 30)) {
            let message = "0/1 nodes are available: 1 Insufficient memory.";
            let condition = json!({"type": "PodScheduled", "status": "False", "reason": "Unschedulable", "message": message});
            return self.report(&pod, json!({"conditions": [condition]})).await;
        }
        let binding = json!({"apiVersion": "v1", "kind": "Binding", "metadata": {"name": name}, "target": {"name": "node"}});
        if retry(|| self.pods.create_subresource::<_, Value>("binding", &name, &params, &binding))
            .await
            .is_none()
        {
            return;
        }
        let address = new_address();
        let scratch = TempDir::new().unwrap();
        let waits = |reason, message| {
            writer_status(&pod, "Pending", json!({"waiting": {"reason": reason, "message": message}}))
        };
        match self.variables(&pod, address).await {
            _ if container.image.as_deref() == Some("missing") => {
                self.report(&pod, waits("ErrImagePull", "manifest unknown")).await
            }
            None => self.report(&pod, waits("CreateContainerConfigError", "secret not found")).await,
            Some(variables) => {
                // What a network and a file system of its own would do.
                let local = |text: &String| {
                    let controller =
                        self.controller.lock().unwrap().unwrap_or(Ipv4Addr::LOCALHOST).to_string();
                    let text = text
                        .replace("0.0.0.0", &address.to_string())
                        .replace("//dormouse-control", &format!("//{controller}"));
                    text.replace("/scratch", scratch.path().to_str().unwrap())
                };
                let binary = std::env::var("DORMOUSE_TEST_POD_BINARY")
                    .unwrap_or(env!("CARGO_BIN_EXE_dormouse").into());
                let mut command = Command::new(binary);
                command.args(container.args.iter().flatten().map(local)).current_dir(&scratch).env_clear();
                command.envs(variables.iter().map(|(name, value)| (name, local(value))));
                if pod.spec.as_ref().unwrap().service_account_name.as_deref() == Some("dormouse-controller") {
                    command.env("KUBECONFIG", &self.kubeconfig);
                    *self.controller.lock().unwrap() = Some(address);
                }
                self.run(&pod, command, address, &scratch, &deleted).await;
            }
        }
        deleted.cancelled().await;
        let preconditions = Some(kube::api::Preconditions { uid: pod.uid(), resource_version: None });
        let at_once = DeleteParams { preconditions, ..DeleteParams::default() }.grace_period(0);
        retry(|| self.pods.delete(&name, &at_once)).await;
    }

    /// None if they name a Secret that is not there.
    async fn variables(&self, pod: &Pod, address: Ipv4Addr) -> Option<BTreeMap<String, String>> {
        let container = &pod.spec.as_ref().unwrap().containers[0];
        let mut variables = BTreeMap::new();
        let secrets = Api::<Secret>::namespaced(self.client.clone(), NAMESPACE);
        let maps = Api::<ConfigMap>::namespaced(self.client.clone(), NAMESPACE);
        for source in container.env_from.iter().flatten() {
            if let Some(secret) = &source.secret_ref {
                let values = retry(|| secrets.get(&secret.name)).await?.data.into_iter().flatten();
                variables.extend(values.map(|(name, value)| (name, String::from_utf8(value.0).unwrap())));
            }
            if let Some(map) = &source.config_map_ref {
                variables.extend(retry(|| maps.get(&map.name)).await?.data.into_iter().flatten());
            }
        }
        for variable in container.env.iter().flatten() {
            let value = match variable
                .value_from
                .as_ref()
                .map(|it| it.field_ref.as_ref().unwrap().field_path.as_str())
            {
                Some("metadata.uid") => pod.uid().unwrap(),
                Some("status.podIP") => address.to_string(),
                Some(other) => panic!("the stand-in has no field {other}"),
                None => {
                    let expand = |text: String, (name, value): (&String, &String)| {
                        text.replace(&format!("$({name})"), value)
                    };
                    let parts = variable.value.as_deref().unwrap_or_default().split("$$");
                    Vec::from_iter(parts.map(|part| variables.iter().fold(part.to_owned(), expand))).join("$")
                }
            };
            variables.insert(variable.name.clone(), value);
        }
        Some(variables)
    }

    async fn run(
        &self,
        pod: &Pod,
        mut command: Command,
        address: Ipv4Addr,
        scratch: &TempDir,
        deleted: &CancellationToken,
    ) {
        let log = scratch.path().join("log");
        command
            .stdin(Stdio::null())
            .stdout(Stdio::null())
            .stderr(fs::File::create(&log).unwrap())
            .kill_on_drop(true);
        let mut child = command.spawn().unwrap();
        let pid = child.id().unwrap();
        self.change(pod, |process| process.pid = Some(pid));
        let mut running = writer_status(pod, "Running", json!({"running": {}}));
        running["podIP"] = address.to_string().into();
        self.report(pod, running).await;

        let stop = async {
            deleted.cancelled().await;
            if !self.change(pod, |_| {}).is_lost {
                send(pid, Signal::TERM);
                let grace = pod.spec.as_ref().unwrap().termination_grace_period_seconds.unwrap();
                tokio::time::sleep(Duration::from_secs(grace.unsigned_abs())).await;
                send(pid, Signal::KILL);
            }
            std::future::pending().await
        };
        let code = tokio::select! { exit = child.wait() => exit.unwrap().code().unwrap_or(137), never = stop => never };
        let process = self.change(pod, |process| {
            process.pid = None;
            process.exit_code = Some(code);
        });
        let said = fs::read_to_string(log).unwrap();
        for line in said.lines() {
            eprintln!("{}: {line}", pod.name_any());
        }
        let (phase, reason, message) =
            if code == 0 { ("Succeeded", "Completed", "") } else { ("Failed", "Error", &*said) };
        if !process.is_lost {
            let exit =
                json!({"exitCode": code, "reason": process.reason.unwrap_or(reason), "message": message});
            self.report(pod, writer_status(pod, phase, json!({"terminated": exit}))).await;
        }
    }
}
