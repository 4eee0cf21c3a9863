//! What a Pod's status means for its worker.

use std::net::IpAddr;

use k8s_openapi::api::core::v1::{ContainerStatus, Pod, PodStatus};

use crate::template::CONTAINER;

/// Reasons for a wait that only an operator can end.
const STUCK_REASONS: [&str; 7] = [
    "ErrImagePull",
    "ImagePullBackOff",
    "ErrImageNeverPull",
    "InvalidImageName",
    "CreateContainerConfigError",
    "CreateContainerError",
    "RunContainerError",
];
/// The kubelet's message when it has only put a pull off.
const PULL_THROTTLED: &str = "pull QPS exceeded";
/// A container "ends" so when the kubelet has only lost track of it.
const STATUS_UNKNOWN: &str = "ContainerStatusUnknown";
const MAX_REASON_CHARS: usize = 600;

/// Each text is Kubernetes's own reason and message, but for the endpoint of one that runs.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum State {
    Starting(String),
    Unschedulable(String),
    Stuck(String),
    Running(String),
    Ended {
        reason: String,
        /// Its node saw the process end. The control plane also fails Pods on nodes that it cannot reach.
        is_certain: bool,
    },
}

impl State {
    pub fn of(pod: &Pod) -> Self {
        let Some(status) = &pod.status else { return Self::Starting("Pending".into()) };
        let writer = status.container_statuses.iter().flatten().find(|it| it.name == CONTAINER);
        Self::ended(status, writer).unwrap_or_else(|| Self::unfinished(status, writer))
    }

    fn ended(status: &PodStatus, writer: Option<&ContainerStatus>) -> Option<Self> {
        let exit = writer.and_then(|writer| writer.state.as_ref()?.terminated.as_ref());
        let phase = status.phase.as_deref().filter(|phase| ["Succeeded", "Failed"].contains(phase));
        let disruption = status
            .conditions
            .iter()
            .flatten()
            .find(|it| it.type_ == "DisruptionTarget" && it.status == "True");
        let of_pod = one_line(&status.reason, &status.message)
            .or_else(|| one_line(&disruption?.reason, &disruption?.message));
        let of_writer = exit.map(|exit| {
            let reason =
                format!("{}, exit code {}", exit.reason.as_deref().unwrap_or("Error"), exit.exit_code);
            one_line(&Some(reason), &exit.message).unwrap_or_default()
        });
        let fallback = phase.map(str::to_owned).or(of_writer.clone())?;
        Some(Self::Ended {
            reason: of_pod.or(of_writer).unwrap_or(fallback),
            is_certain: exit.is_some_and(|exit| exit.reason.as_deref() != Some(STATUS_UNKNOWN)),
        })
    }

    fn unfinished(status: &PodStatus, writer: Option<&ContainerStatus>) -> Self {
        let ip = status.pod_ip.as_deref().and_then(|ip| ip.parse::<IpAddr>().ok());
        if let Some(ip) = ip.filter(|_| writer.is_some_and(|writer| writer.ready)) {
            return Self::Running(dormouse_workers::variables::endpoint(ip));
        }
        let containers = status.init_container_statuses.iter().chain(&status.container_statuses).flatten();
        let waits: Vec<_> = containers.filter_map(|it| it.state.as_ref()?.waiting.as_ref()).collect();
        let stuck =
            waits.iter().find(|wait| STUCK_REASONS.contains(&wait.reason.as_deref().unwrap_or_default()));
        let stuck = stuck.filter(|wait| !wait.message.as_deref().is_some_and(may_be_throttled));
        let unscheduled =
            status.conditions.iter().flatten().find(|it| it.type_ == "PodScheduled" && it.status == "False");
        // It has a node, and waits for the Pods that it preempts there.
        let unscheduled =
            unscheduled.filter(|_| status.nominated_node_name.as_deref().is_none_or(str::is_empty));
        match (stuck, unscheduled) {
            (Some(wait), _) => Self::Stuck(one_line(&wait.reason, &wait.message).unwrap_or_default()),
            (None, Some(it)) => {
                Self::Unschedulable(one_line(&it.reason, &it.message).unwrap_or("Unschedulable".into()))
            }
            (None, None) => {
                let wait = waits.first().and_then(|wait| one_line(&wait.reason, &wait.message));
                Self::Starting(wait.or(status.phase.clone()).unwrap_or("Pending".into()))
            }
        }
    }
}

/// An older kubelet's back-off gives no cause. If that was a real failure, `ErrImagePull` came first.
fn may_be_throttled(message: &str) -> bool {
    let image = message.strip_prefix("Back-off pulling image ");
    message.contains(PULL_THROTTLED) || image.is_some_and(|image| !image.contains(' '))
}

/// A reason and its message. The message may be the end of the container's log, whose last lines say most.
fn one_line(reason: &Option<String>, message: &Option<String>) -> Option<String> {
    let message = message.as_deref().map(|text| {
        let line = Vec::from_iter(text.split_whitespace()).join(" ");
        line.chars().skip(line.chars().count().saturating_sub(MAX_REASON_CHARS)).collect()
    });
    reason
        .clone()
        .into_iter()
        .chain(message)
        .filter(|it| !it.is_empty())
        .reduce(|reason, message| format!("{reason}: {message}"))
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    #[test]
    fn only_an_exit_that_its_node_saw_is_certain() {
        let writer = |ready: bool, state: Value| json!([{"name": "writer", "ready": ready, "state": state}]);
        let exit = |reason: &str| writer(false, json!({"terminated": {"reason": reason, "exitCode": 137}}));
        let wait = |reason: &str| writer(false, json!({"waiting": {"reason": reason, "message": "a\n b"}}));
        let ended = |reason: &str, is_certain| State::Ended { reason: reason.into(), is_certain };
        let running = writer(true, json!({"running": {}}));
        let lost = json!([{"type": "DisruptionTarget", "status": "True", "reason": "DeletionByPodGC"}]);
        let back_off = |rest: &str| {
            let message = format!("Back-off pulling image {rest}");
            writer(false, json!({"waiting": {"reason": "ImagePullBackOff", "message": message}}))
        };
        let unplaced =
            json!([{"type": "PodScheduled", "status": "False", "reason": "Unschedulable", "message": "0/3"}]);
        for (status, expected) in [
            (json!({"phase": "Pending"}), State::Starting("Pending".into())),
            (json!({"conditions": unplaced}), State::Unschedulable("Unschedulable: 0/3".into())),
            (json!({"conditions": unplaced, "nominatedNodeName": "n"}), State::Starting("Pending".into())),
            (
                json!({"containerStatuses": writer(false, json!({"waiting": {"reason": "ErrImagePull", "message": PULL_THROTTLED}}))}),
                State::Starting("ErrImagePull: pull QPS exceeded".into()),
            ),
            (
                json!({"containerStatuses": back_off("\"a\"")}),
                State::Starting("ImagePullBackOff: Back-off pulling image \"a\"".into()),
            ),
            (
                json!({"containerStatuses": back_off("\"a\": not found")}),
                State::Stuck("ImagePullBackOff: Back-off pulling image \"a\": not found".into()),
            ),
            (
                json!({"containerStatuses": wait("ContainerCreating")}),
                State::Starting("ContainerCreating: a b".into()),
            ),
            (
                json!({"initContainerStatuses": wait("ErrImagePull")}),
                State::Stuck("ErrImagePull: a b".into()),
            ),
            (
                json!({"podIP": "fd00::1", "containerStatuses": running}),
                State::Running("http://[fd00::1]:7073".into()),
            ),
            (
                json!({"phase": "Running", "containerStatuses": exit("OOMKilled")}),
                ended("OOMKilled, exit code 137", true),
            ),
            (
                json!({"phase": "Failed", "reason": "Evicted", "containerStatuses": exit(STATUS_UNKNOWN)}),
                ended("Evicted", false),
            ),
            (
                json!({"phase": "Failed", "conditions": lost, "containerStatuses": running}),
                ended("DeletionByPodGC", false),
            ),
        ] {
            assert_eq!(State::of(&serde_json::from_value(json!({"status": status})).unwrap()), expected);
        }
    }
}
