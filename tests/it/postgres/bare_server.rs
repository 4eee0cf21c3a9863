//! A PostgreSQL server with no Dormouse, for applications to come from and go to.

use std::os::unix::fs::PermissionsExt;
use std::process::Stdio;

use tempfile::TempDir;
use tokio::process::Child;

use super::*;

const NOBODY: u32 = 65_534;

pub struct BareServer {
    bin: PathBuf,
    port: u16,
    _server: Child,
    _folder: TempDir,
}

impl BareServer {
    /// `version` is the variable that has the folder of its programs.
    pub async fn start(version: &str) -> Self {
        let bin = PathBuf::from(variable(version));
        let folder = tempfile::tempdir_in("/tmp").unwrap();
        std::fs::set_permissions(folder.path(), PermissionsExt::from_mode(0o777)).unwrap();
        let as_its_user = |name: &str| {
            let mut command = Command::new(bin.join(name));
            if rustix::process::geteuid().is_root() {
                command.uid(NOBODY).gid(NOBODY);
            }
            command.env_clear().env("PGDATA", folder.path().join("data")).current_dir("/").kill_on_drop(true);
            command
        };
        let options =
            "--no-sync --auth=trust --username=postgres --encoding=UTF8 --locale=C --lc-ctype=C.UTF-8";
        CommandOutput::of(as_its_user("initdb").args(options.split(' ')), b"").await.ok();
        let port = free_address().port();
        let mut server = as_its_user("postgres");
        server.args(["-F", "-h", "127.0.0.1", "-k", "", "-p", &port.to_string()]).stderr(Stdio::null());
        let this = Self { port, _server: server.spawn().unwrap(), bin, _folder: folder };
        eventually("it takes connections", async || {
            try_connect(&this.url("postgres", "postgres")).await.is_ok()
        })
        .await;
        this
    }

    pub fn url(&self, role: &str, database: &str) -> String {
        let mut url = url::Url::parse(&format!("postgres://127.0.0.1:{}/{database}", self.port)).unwrap();
        url.set_username(role).unwrap();
        url.into()
    }

    /// One of its own programs, as the superuser.
    pub async fn run(&self, name: &str, args: &[&str], input: &[u8]) -> String {
        let mut command = Command::new(self.bin.join(name));
        command.env_clear().envs([
            ("PGHOST", "127.0.0.1"),
            ("PGUSER", "postgres"),
            ("PGCLIENTENCODING", "UTF8"),
        ]);
        CommandOutput::of(command.env("PGPORT", self.port.to_string()).args(args), input).await.ok()
    }

    /// Stops at the first error.
    pub async fn load(&self, database: &str, script: &str) {
        self.run("psql", &["-Xq", "-v", "ON_ERROR_STOP=1", database], script.as_bytes()).await;
    }
}
