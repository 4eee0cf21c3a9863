//! A real API server and etcd for one test, with the shipped manifests applied.

use std::fs;
use std::net::Ipv4Addr;
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::sync::atomic::{AtomicU16, Ordering};

use dormouse_testkit::eventually;
use k8s_openapi::api::core::v1::Pod;
use kube::config::Kubeconfig;
use kube::{Api, Client};
use serde_json::json;
use tempfile::TempDir;
use tokio::process::{Child, Command};

use crate::server::CommandOutput;

pub const NAMESPACE: &str = "dormouse";
const ADMIN_TOKEN: &str = "admin-token";

/// A loopback address that no other cluster or Pod has.
pub fn new_address() -> Ipv4Addr {
    static NEXT: AtomicU16 = AtomicU16::new(1);
    let [high, low] = NEXT.fetch_add(1, Ordering::Relaxed).to_be_bytes();
    // Even, where a server's fixed address is odd.
    Ipv4Addr::new(127, 2 + 2 * (std::process::id() % 126) as u8, high, low)
}

pub struct Cluster {
    api_server: Child,
    _etcd: Child,
    address: Ipv4Addr,
    folder: TempDir,
}

fn program(name: &str, folder: &Path) -> Command {
    let bin = std::env::var("DORMOUSE_TEST_KUBERNETES").expect("run `.ci/run kubernetes`");
    let mut command = Command::new(Path::new(&bin).join(name));
    command.current_dir(folder).env_clear().env("HOME", folder).kill_on_drop(true);
    command
}

fn serve(name: &str, folder: &Path, args: &str) -> Child {
    let log = fs::File::create(folder.join(format!("{name}.log"))).unwrap();
    program(name, folder).args(args.split_whitespace()).stdout(Stdio::null()).stderr(log).spawn().unwrap()
}

fn api_server(folder: &Path, address: Ipv4Addr) -> Child {
    let args = format!(
        "--etcd-servers=http://{address}:2379 --bind-address={address} --advertise-address={address} --secure-port=6443 \
         --endpoint-reconciler-type=none --cert-dir=certs --token-auth-file=tokens.csv --authorization-mode=RBAC \
         --anonymous-auth=false --service-account-issuer=https://{address}:6443 --service-account-key-file=accounts.key \
         --service-account-signing-key-file=accounts.key --service-cluster-ip-range=10.0.0.0/24"
    );
    serve("kube-apiserver", folder, &args)
}

impl Cluster {
    pub async fn start() -> Self {
        let folder = TempDir::new().unwrap();
        let address = new_address();
        let mut key = Command::new("openssl");
        CommandOutput::of(key.args(["genrsa", "-out", "accounts.key", "2048"]).current_dir(&folder), b"")
            .await
            .ok();
        fs::write(folder.path().join("tokens.csv"), format!("{ADMIN_TOKEN},admin,1,system:masters\n"))
            .unwrap();
        let clients = format!("http://{address}:2379");
        let peers = format!("http://{address}:2380");
        let args = format!(
            "--data-dir=etcd --unsafe-no-fsync --listen-client-urls={clients} --advertise-client-urls={clients} \
             --listen-peer-urls={peers} --initial-advertise-peer-urls={peers} --initial-cluster=default={peers}"
        );
        let _etcd = serve("etcd", folder.path(), &args);
        let mut this = Self { api_server: api_server(folder.path(), address), _etcd, address, folder };
        this.kubeconfig("admin", &this.url(), ADMIN_TOKEN);
        this.until_ready().await;

        let manifests = concat!(env!("CARGO_MANIFEST_DIR"), "/deploy/kubernetes");
        // The namespace also warns of a Deployment whose Pods it would refuse.
        this.kubectl(&["apply", "--kustomize", manifests, "--validate=strict", "--warnings-as-errors"])
            .await
            .ok();
        // A controller manager would make this one.
        this.kubectl(&["create", "serviceaccount", "default"]).await.ok();
        this.secret("dormouse-store", &[("AWS_SECRET_ACCESS_KEY".into(), "the-stores-secret".into())]).await;
        this
    }

    pub fn url(&self) -> String {
        format!("https://{}:6443", self.address)
    }

    pub fn certificate(&self) -> PathBuf {
        self.folder.path().join("certs/apiserver.crt")
    }

    fn kubeconfig(&self, name: &str, server: &str, token: &str) -> PathBuf {
        let config = json!({
            "apiVersion": "v1", "kind": "Config", "current-context": "it",
            "clusters": [{"name": "it", "cluster": {"server": server, "certificate-authority": self.certificate()}}],
            "users": [{"name": "it", "user": {"token": token}}],
            "contexts": [{"name": "it", "context": {"cluster": "it", "user": "it", "namespace": NAMESPACE}}],
        });
        let path = self.folder.path().join(format!("{name}.json"));
        fs::write(&path, config.to_string()).unwrap();
        path
    }

    /// A kubeconfig with only the rights of this service account, for the API server at `url`.
    pub async fn access(&self, account: &str, url: &str) -> String {
        let token = self.kubectl(&["create", "token", account]).await.ok();
        self.kubeconfig(&new_address().to_string(), url, token.trim()).display().to_string()
    }

    pub async fn kubectl(&self, args: &[&str]) -> CommandOutput {
        CommandOutput::of(
            program("kubectl", self.folder.path()).arg("--kubeconfig=admin.json").args(args),
            b"",
        )
        .await
    }

    pub async fn secret(&self, name: &str, values: &[(String, String)]) {
        self.kubectl(&["delete", "secret", name, "--ignore-not-found"]).await.ok();
        let values =
            Vec::from_iter(values.iter().map(|(key, value)| format!("--from-literal={key}={value}")));
        let args = ["create", "secret", "generic", name].into_iter().chain(values.iter().map(String::as_str));
        self.kubectl(&Vec::from_iter(args)).await.ok();
    }

    pub fn admin(&self) -> Client {
        let config = Kubeconfig::read_from(self.folder.path().join("admin.json")).unwrap();
        let mut config = kube::Config::try_from(config).unwrap();
        config.proxy_url = None;
        Client::try_from(config).unwrap()
    }

    pub fn pods(&self) -> Api<Pod> {
        Api::namespaced(self.admin(), NAMESPACE)
    }

    pub async fn kill_api_server(&mut self) {
        self.api_server.kill().await.unwrap();
    }

    pub async fn restart_api_server(&mut self) {
        self.api_server = api_server(self.folder.path(), self.address);
        self.until_ready().await;
    }

    async fn until_ready(&mut self) {
        eventually("the API server is ready", async || {
            let log = || fs::read_to_string(self.folder.path().join("kube-apiserver.log")).unwrap();
            assert!(self.api_server.try_wait().unwrap().is_none(), "{}", log());
            // Each look is a process, which would take the CPU that the server needs.
            tokio::time::sleep(std::time::Duration::from_millis(300)).await;
            self.certificate().exists() && self.kubectl(&["get", "--raw=/readyz"]).await.code == Some(0)
        })
        .await;
    }
}
