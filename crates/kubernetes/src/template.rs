//! From the operator's template to each Pod.

use std::time::Duration;

use dormouse_core::{Error, Result};
use dormouse_workers::variables::{ADDRESS_VARIABLE, HOLDER_VARIABLE, PORT, PROFILE_VARIABLE};
use dormouse_writer::Profile;
use k8s_openapi::api::core::v1::{
    Capabilities, Container, ContainerPort, EmptyDirVolumeSource, EnvFromSource, EnvVar, EnvVarSource,
    ObjectFieldSelector, Pod, PodSpec, PodTemplateSpec, SeccompProfile, SecretEnvSource, Volume, VolumeMount,
};
use k8s_openapi::apimachinery::pkg::api::resource::Quantity;
use kube::api::ObjectMeta;
use serde_json::Value;

use crate::labels::{self, Role};
use crate::options::{Options, SCRATCH};

/// The worker's container, which is the Pod's first.
pub const CONTAINER: &str = "writer";
const DISK: &str = "ephemeral-storage";
/// What a Pod gets after `drain_deadline`, to stop its engine, flush and release.
const TIME_TO_RELEASE: Duration = Duration::from_secs(25);

/// All that this installation's Pods have in common.
pub struct Template {
    metadata: ObjectMeta,
    spec: PodSpec,
}

impl Template {
    pub fn new(
        options: &Options,
        installation: &str,
        replica: &str,
        drain_deadline: Duration,
    ) -> Result<Self> {
        let given = options.template.as_deref().map(parse).transpose();
        let given = given.map_err(|error| error.context("pod_template"))?.unwrap_or_default();
        let ObjectMeta { labels, annotations, .. } = given.metadata.unwrap_or_default();
        let mut spec = given.spec.unwrap_or_default();
        let mut metadata = ObjectMeta { labels, annotations, ..ObjectMeta::default() };
        let ours = [
            ("app.kubernetes.io/name", "dormouse"),
            ("app.kubernetes.io/component", CONTAINER),
            (labels::INSTALLATION, installation),
        ];
        metadata.labels.get_or_insert_default().extend(ours.map(|(key, value)| (key.into(), value.into())));
        metadata.annotations.get_or_insert_default().insert(labels::CREATOR.into(), replica.into());

        if spec.containers.is_empty() {
            spec.containers.push(Container::default());
        }
        let place = spec.containers.iter().position(|container| container.name == CONTAINER).unwrap_or(0);
        spec.containers.swap(0, place);
        fill_in(&mut spec, options)?;
        // A Pod's uid is its worker's holder id, so it must never run a second process.
        spec.restart_policy = Some("Never".into());
        spec.containers[0].restart_policy = None;
        spec.termination_grace_period_seconds
            .get_or_insert((drain_deadline + TIME_TO_RELEASE).as_secs().cast_signed());
        confine(&mut spec);
        Ok(Self { metadata, spec })
    }

    pub fn pod(&self, name: &str, role: Role<'_>, profile: &Profile) -> Pod {
        let mut metadata = self.metadata.clone();
        let mut spec = self.spec.clone();
        let of_role = role.metadata();
        metadata.name = Some(name.to_owned());
        let profile_label = (labels::PROFILE.to_owned(), labels::value(&profile.name));
        metadata
            .labels
            .get_or_insert_default()
            .extend(of_role.labels.into_iter().flatten().chain([profile_label]));
        metadata.annotations.get_or_insert_default().extend(of_role.annotations.into_iter().flatten());

        let writer = &mut spec.containers[0];
        writer.env.get_or_insert_default().push(variable(PROFILE_VARIABLE, &profile.name));
        let size = [("cpu", format!("{}m", profile.cpu_millis)), ("memory", profile.memory.to_string())];
        let resources = writer.resources.get_or_insert_default();
        for amounts in [&mut resources.requests, &mut resources.limits] {
            amounts
                .get_or_insert_default()
                .extend(size.clone().map(|(kind, amount)| (kind.into(), Quantity(amount))));
        }
        // A Pod that uses more disk than it asked for is the first to be evicted. A limit alone stands for a request too.
        if resources.limits.as_ref().is_none_or(|limits| !limits.contains_key(DISK)) {
            let disk = Quantity(profile.memory.saturating_mul(2).to_string());
            resources.requests.get_or_insert_default().entry(DISK.into()).or_insert(disk);
        }
        Pod { metadata, spec: Some(spec), status: None }
    }
}

fn parse(text: &str) -> Result<PodTemplateSpec> {
    let refuse = |cause: &dyn std::fmt::Display| {
        let cause = cause.to_string();
        Error::invalid(format!(
            "{}; write a Pod, with `metadata` and `spec`",
            cause.lines().next().unwrap_or_default()
        ))
    };
    let mut written: Value = serde_saphyr::from_str(text).map_err(|cause| refuse(&cause))?;
    let fields = written.as_object_mut().ok_or_else(|| refuse(&"it is not a map"))?;
    fields.remove("apiVersion");
    if let Some(kind) = fields.remove("kind").filter(|kind| kind != "Pod") {
        return Err(refuse(&format!("its kind is {kind}")));
    }
    let parsed: PodTemplateSpec =
        serde_path_to_error::deserialize(&written).map_err(|cause| refuse(&cause))?;
    match lost_field(&written, &serde_json::to_value(&parsed).unwrap_or_default()) {
        Some(path) => Err(Error::invalid(format!("a Pod has no field {path}; see `kubectl explain pod`"))),
        None => Ok(parsed),
    }
}

/// The path of a field that the parser passed over, as it does with any that is misspelled.
fn lost_field(written: &Value, kept: &Value) -> Option<String> {
    match written {
        Value::Object(fields) => {
            fields.iter().filter(|(_, value)| !value.is_null()).find_map(|(key, value)| {
                let rest = kept.get(key).map_or(Some(String::new()), |kept| lost_field(value, kept))?;
                Some(format!(".{key}{rest}"))
            })
        }
        Value::Array(items) => items
            .iter()
            .enumerate()
            .find_map(|(at, item)| Some(format!("[{at}]{}", lost_field(item, &kept[at])?))),
        _ => None,
    }
}

/// Makes the first container a worker.
fn fill_in(spec: &mut PodSpec, options: &Options) -> Result<()> {
    let writer = &mut spec.containers[0];
    writer.name = CONTAINER.into();
    writer.image = options.image.clone().or(writer.image.take());
    if writer.image.is_none() {
        return Err(Error::invalid(
            "writers' Pods have no image; set pod_image, or name one in pod_template",
        ));
    }
    writer.args.get_or_insert_with(|| vec!["worker".into()]);
    writer.termination_message_policy.get_or_insert_with(|| "FallbackToLogsOnError".into());
    let port = ContainerPort { name: Some("link".into()), container_port: PORT.into(), ..Default::default() };
    writer.ports.get_or_insert_default().push(port);

    let env = writer.env.get_or_insert_default();
    let wanted = options.variables.iter().map(|(name, value)| variable(name, value));
    for wanted in wanted.chain([variable("TMPDIR", SCRATCH)]) {
        if env.iter().all(|given| given.name != wanted.name) {
            env.push(wanted);
        }
    }
    env.extend([(HOLDER_VARIABLE, "metadata.uid"), (ADDRESS_VARIABLE, "status.podIP")].map(
        |(name, path)| {
            let field_ref = Some(ObjectFieldSelector { field_path: path.into(), api_version: None });
            EnvVar {
                name: name.into(),
                value: None,
                value_from: Some(EnvVarSource { field_ref, ..Default::default() }),
            }
        },
    ));
    if let Some(name) = options.secret.clone() {
        let secret_ref = Some(SecretEnvSource { name, optional: None });
        writer.env_from.get_or_insert_default().push(EnvFromSource { secret_ref, ..Default::default() });
    }

    let mounts = writer.volume_mounts.get_or_insert_default();
    // A container's own /dev/shm has 64 MB, which a parallel query in PostgreSQL can outgrow.
    for (name, path, medium) in
        [("dormouse-scratch", SCRATCH, None), ("dormouse-shm", "/dev/shm", Some("Memory".into()))]
    {
        if mounts.iter().all(|mount| mount.mount_path != path) {
            let name = name.to_owned();
            let empty_dir = Some(EmptyDirVolumeSource { medium, size_limit: None });
            mounts.push(VolumeMount { name: name.clone(), mount_path: path.into(), ..Default::default() });
            spec.volumes.get_or_insert_default().push(Volume { name, empty_dir, ..Default::default() });
        }
    }
    Ok(())
}

/// Kubernetes would expand `$(NAME)` in a value.
fn variable(name: &str, value: &str) -> EnvVar {
    EnvVar { name: name.into(), value: Some(value.replace('$', "$$")), value_from: None }
}

/// The Pod is never root and has no token. The remainder of the `restricted` level holds unless the template says otherwise.
fn confine(spec: &mut PodSpec) {
    spec.automount_service_account_token = Some(false);
    // A Service named `dormouse` would set variables that look like settings.
    spec.enable_service_links.get_or_insert(false);
    let pod = spec.security_context.get_or_insert_default();
    pod.run_as_non_root = Some(true);
    pod.seccomp_profile
        .get_or_insert(SeccompProfile { type_: "RuntimeDefault".into(), localhost_profile: None });
    let writer = spec.containers[0].security_context.get_or_insert_default();
    writer.run_as_non_root = Some(true);
    writer.allow_privilege_escalation.get_or_insert(false);
    writer.read_only_root_filesystem.get_or_insert(true);
    writer.capabilities.get_or_insert(Capabilities { drop: Some(vec!["ALL".into()]), add: None });
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn pod(template: &str) -> Result<Value> {
        let mut options =
            Options { template: Some(template.into()), secret: Some("keys".into()), ..Options::default() };
        options.variables.extend([("A".into(), "ours".into()), ("B".into(), "$(A)".into())]);
        let template = Template::new(&options, "id", "replica", Duration::from_secs(5))?;
        let role = Role::Candidate(&"shop_/pr-".parse().unwrap());
        Ok(serde_json::to_value(template.pod("name", role, &Profile::new("big", 1 << 30, 1500))).unwrap())
    }

    #[test]
    fn a_template_is_kept_but_for_what_safety_and_the_profile_need() {
        let pod = pod("
apiVersion: v1
kind: Pod
metadata: {name: ignored, labels: {team: data, dormouse/installation: other}}
spec:
  restartPolicy: Always
  automountServiceAccountToken: true
  nodeSelector: {disk: fast}
  containers:
  - {name: logs, image: shipper}
  - name: writer
    image: mine
    restartPolicy: Always
    env: [{name: A, value: theirs}]
    securityContext: {runAsNonRoot: false}
    resources: {limits: {cpu: '9', ephemeral-storage: 1Gi}}
")
        .unwrap();
        for (path, expected) in [
            ("/metadata/name", json!("name")),
            ("/metadata/labels/team", json!("data")),
            ("/metadata/labels/dormouse~1installation", json!("id")),
            ("/metadata/labels/dormouse~1database", json!("shop")),
            ("/metadata/annotations/dormouse~1target", json!("shop_/pr-")),
            ("/spec/restartPolicy", json!("Never")),
            ("/spec/automountServiceAccountToken", json!(false)),
            ("/spec/terminationGracePeriodSeconds", json!(30)),
            ("/spec/nodeSelector/disk", json!("fast")),
            ("/spec/containers/0/image", json!("mine")),
            ("/spec/containers/0/env/0/value", json!("theirs")),
            ("/spec/containers/0/env/1/value", json!("$$(A)")),
            ("/spec/containers/0/envFrom/0/secretRef/name", json!("keys")),
            ("/spec/containers/0/securityContext/runAsNonRoot", json!(true)),
            ("/spec/containers/0/resources/requests", json!({"cpu": "1500m", "memory": "1073741824"})),
            (
                "/spec/containers/0/resources/limits",
                json!({"cpu": "1500m", "memory": "1073741824", "ephemeral-storage": "1Gi"}),
            ),
            ("/spec/containers/0/volumeMounts/1/mountPath", json!("/dev/shm")),
            ("/spec/volumes/1/emptyDir/medium", json!("Memory")),
            ("/spec/containers/1", json!({"name": "logs", "image": "shipper"})),
        ] {
            assert_eq!(pod.pointer(path), Some(&expected), "{path}");
        }
        assert_eq!(pod.pointer("/spec/containers/0/restartPolicy"), None);
    }

    #[test]
    fn a_pod_asks_for_disk_unless_its_template_does() {
        for (resources, disk) in [("{}", "2147483648"), ("{requests: {ephemeral-storage: 9Gi}}", "9Gi")] {
            let pod = pod(&format!("spec: {{containers: [{{name: a, image: b, resources: {resources}}}]}}"))
                .unwrap();
            assert_eq!(pod["spec"]["containers"][0]["resources"]["requests"][DISK], disk);
        }
    }

    #[test]
    fn a_wrong_template_is_refused_with_its_cure() {
        for (template, words) in [
            ("spec: {}", "set pod_image"),
            ("kind: Deployment", "its kind is \"Deployment\""),
            ("- a list", "not a map"),
            ("spec: [", "write a Pod"),
            ("spec: {containers: 3}", "spec.containers: invalid type"),
            (
                "spec: {containers: [{name: a, image: b, resource: {}}]}",
                "no field .spec.containers[0].resource",
            ),
        ] {
            let refusal = pod(template).unwrap_err();
            assert!(
                refusal.message().contains(words) && !refusal.message().contains('\n'),
                "{template}: {refusal}"
            );
        }
    }

    #[test]
    fn a_quantity_may_be_a_bare_number_as_kubectl_allows() {
        let pod = pod(
            "spec: {containers: [{name: a, image: b}, {name: c, resources: {limits: {cpu: 0.5, memory: 1000}}}]}",
        );
        assert_eq!(
            pod.unwrap()["spec"]["containers"][1]["resources"]["limits"],
            json!({"cpu": "0.5", "memory": "1000"})
        );
    }
}
