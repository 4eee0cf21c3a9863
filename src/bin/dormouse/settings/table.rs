//! Every setting. A row gives its TOML key, its flag, its variable, its help and its default.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;

use dormouse::{GatewayLimits, Profile, Result, postgres, sqlite};
use dormouse_wire::parse_duration;
use dormouse_wire::spelling::boolean;

use super::profiles;
use super::values::{
    address, controllers, count, count_or_zero, endpoint, is_json, launcher, limit, list, pairs, path,
    public_url, size, timeout, token,
};

pub const DEFAULT_STORE: &str = "./dormouse-data";

/// It has no `Debug`, because it has the token.
pub struct Settings {
    pub store: String,
    pub listen: SocketAddr,
    pub sql_listen: SocketAddr,
    pub public_sql_url: Option<String>,
    /// None for the default, which gives way to a free port.
    pub pg_listen: Option<SocketAddr>,
    pub public_pg_addr: Option<String>,
    pub tls_cert: Option<PathBuf>,
    pub tls_key: Option<PathBuf>,
    pub pg_tls_cert: Option<PathBuf>,
    pub pg_tls_key: Option<PathBuf>,
    pub postgres: postgres::Options,
    pub token: Option<String>,
    pub logs_json: bool,
    pub manual_control: bool,
    pub no_gateway: bool,
    pub control: Vec<String>,
    pub launcher: Launcher,
    pub spare_workers: usize,
    pub pod_image: Option<String>,
    pub pod_template: Option<PathBuf>,
    pub pod_secret: Option<String>,
    pub pod_namespace: Option<String>,
    pub advertise_url: Option<String>,
    pub peer_listen: Option<SocketAddr>,
    pub single_replica: bool,
    pub reconciler_lease_ttl: Duration,
    pub orphan_grace: Duration,
    pub cache_dir: Option<PathBuf>,
    pub cache_size: u64,
    pub memory_cache_size: u64,
    pub idle_timeout: Duration,
    pub warm_deadline: Duration,
    pub drain_deadline: Duration,
    pub lease_ttl: Duration,
    pub heartbeat_interval: Option<Duration>,
    pub max_concurrent_warms: Option<usize>,
    pub max_instances: Option<usize>,
    pub warm_pool_size: usize,
    pub profiles: Vec<Profile>,
    pub default_profile: String,
    pub freeze_deadline: Duration,
    pub scale_cooldown: Duration,
    pub scale_down_delay: Duration,
    pub history_retention: Duration,
    pub reconcile_interval: Duration,
    pub sqlite: sqlite::Limits,
    pub gateway: GatewayLimits,
    /// What was given, by key, to hand on to workers.
    pub given: Vec<(&'static str, String)>,
}

/// Where writers run.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Launcher {
    InProcess,
    Process,
    #[cfg(feature = "kubernetes")]
    Kubernetes,
}

impl Default for Settings {
    fn default() -> Self {
        let unset = SocketAddr::from((Ipv4Addr::LOCALHOST, 0));
        let mut settings = Self {
            store: String::new(),
            listen: unset,
            sql_listen: unset,
            public_sql_url: None,
            pg_listen: None,
            public_pg_addr: None,
            tls_cert: None,
            tls_key: None,
            pg_tls_cert: None,
            pg_tls_key: None,
            postgres: postgres::Options::default(),
            token: None,
            logs_json: false,
            manual_control: false,
            no_gateway: false,
            control: Vec::new(),
            launcher: Launcher::InProcess,
            spare_workers: 0,
            pod_image: None,
            pod_template: None,
            pod_secret: None,
            pod_namespace: None,
            advertise_url: None,
            peer_listen: None,
            single_replica: false,
            reconciler_lease_ttl: Duration::ZERO,
            orphan_grace: Duration::ZERO,
            cache_dir: None,
            cache_size: 0,
            memory_cache_size: 0,
            idle_timeout: Duration::ZERO,
            warm_deadline: Duration::ZERO,
            drain_deadline: Duration::ZERO,
            lease_ttl: Duration::ZERO,
            heartbeat_interval: None,
            max_concurrent_warms: None,
            max_instances: None,
            warm_pool_size: 0,
            profiles: Vec::new(),
            default_profile: String::new(),
            freeze_deadline: Duration::ZERO,
            scale_cooldown: Duration::ZERO,
            scale_down_delay: Duration::ZERO,
            history_retention: Duration::ZERO,
            reconcile_interval: Duration::ZERO,
            sqlite: sqlite::Limits::default(),
            gateway: GatewayLimits::default(),
            given: Vec::new(),
        };
        for setting in TABLE {
            if let Some(default) = setting.default {
                (setting.set)(&mut settings, default).expect("every default is valid");
            }
        }
        settings
    }
}

pub struct Setting {
    pub key: &'static str,
    /// What its value is called in the help.
    pub kind: &'static str,
    pub default: Option<&'static str>,
    pub help: &'static str,
    pub set: fn(&mut Settings, &str) -> Result<()>,
}

impl Setting {
    pub fn keys() -> impl Iterator<Item = &'static str> {
        TABLE.iter().map(|setting| setting.key)
    }

    pub fn flag(&self) -> String {
        self.key.replace('_', "-")
    }

    pub fn variable(&self) -> String {
        format!("DORMOUSE_{}", self.key.to_uppercase())
    }
}

macro_rules! table {
    ($(#[doc = $help:literal] $key:ident: $kind:ident $(= $default:expr)?, |$settings:pat_param, $text:ident| $set:expr;)*) => {
        &[$(Setting {
            key: stringify!($key),
            kind: stringify!($kind),
            default: table!(@default $($default)?),
            help: $help.trim_ascii(),
            set: |$settings, $text| {
                $set;
                Ok(())
            },
        }),*]
    };
    (@default) => { None };
    (@default $default:expr) => { Some($default) };
}

pub const TABLE: &[Setting] = table! {
    /// A folder, or a file://, memory://, s3://, r2://, gs:// or az:// URL
    store: URL = DEFAULT_STORE, |s, text| s.store = text.to_owned();
    /// Where the control API listens
    listen: ADDR = "127.0.0.1:7070", |s, text| s.listen = address(text)?;
    /// Where SQL, import and export are served
    sql_listen: ADDR = "127.0.0.1:7071", |s, text| s.sql_listen = address(text)?;
    /// Where clients reach the SQL port, if that is not its address
    public_sql_url: URL, |s, text| s.public_sql_url = Some(public_url(text)?);
    /// Where PostgreSQL's clients are served [default: 127.0.0.1:7072, or a free port if that is taken]
    pg_listen: ADDR, |s, text| s.pg_listen = Some(address(text)?);
    /// The HOST:PORT at which clients reach that port, if that is not its address
    public_pg_addr: ADDR, |s, text| s.public_pg_addr = Some(text.to_owned());
    /// The certificate chain of all three ports, in PEM. The HTTP ports then take only TLS
    tls_cert: FILE, |s, text| s.tls_cert = Some(path(text)?);
    /// Its private key, in PEM
    tls_key: FILE, |s, text| s.tls_key = Some(path(text)?);
    /// A certificate chain for the PostgreSQL port alone, in PEM
    pg_tls_cert: FILE, |s, text| s.pg_tls_cert = Some(path(text)?);
    /// Its private key, in PEM
    pg_tls_key: FILE, |s, text| s.pg_tls_key = Some(path(text)?);
    /// PostgreSQL's bin folders, with commas between them; new databases get the first [default: what is installed]
    postgres_bin: DIRS, |s, text| s.postgres.bin = list(text).map(path).collect::<Result<_>>()?;
    /// Who runs PostgreSQL when Dormouse is root [default: postgres, or else nobody]
    postgres_user: NAME, |s, text| s.postgres.user = Some(text.to_owned());
    /// The extensions that an owner may create, beyond vector, pg_stat_statements and the trusted ones
    postgres_extensions: NAMES, |s, text| s.postgres.extensions = list(text).map(str::to_owned).collect();
    /// Settings for every PostgreSQL server, as shared_buffers=128MB,work_mem=8MB
    postgres_settings: PAIRS, |s, text| s.postgres.settings = pairs(text)?;
    /// The admin token. With one, both HTTP ports ask for it or for a scoped token
    token: TOKEN, |s, text| s.token = Some(token(text)?);
    /// How logs are written to stderr: text or json
    log_format: FORMAT = "text", |s, text| s.logs_json = is_json(text)?;
    /// Whether the API may start, stop and scale branches
    manual_control: BOOL = "true", |s, text| s.manual_control = boolean(text)?;
    /// Serve no SQL port, and leave that to `dormouse gateway`
    no_gateway: BOOL = "false", |s, text| s.no_gateway = boolean(text)?;
    /// The control APIs to ask for wakes, with commas between them
    control: URL, |s, text| s.control = controllers(text)?;
    /// Where writers run: in-process, process for workers that outlive the server, or kubernetes
    launcher: KIND = "in-process", |s, text| s.launcher = launcher(text)?;
    /// How many worker processes or Pods wait, started, for a wake
    spare_workers: COUNT = "2", |s, text| s.spare_workers = count_or_zero(text)?;
    /// The image of writers' Pods
    pod_image: IMAGE, |s, text| s.pod_image = Some(text.to_owned());
    /// A Pod in YAML that they are made from
    pod_template: FILE, |s, text| s.pod_template = Some(path(text)?);
    /// The Secret whose keys become their variables, such as the store's credentials
    pod_secret: NAME, |s, text| s.pod_secret = Some(text.to_owned());
    /// Their namespace [default: the server's own]
    pod_namespace: NAME, |s, text| s.pod_namespace = Some(text.to_owned());
    /// Where other replicas and gateways reach this host's writers [default: a free port at sql_listen's address]
    advertise_url: URL, |s, text| s.advertise_url = Some(endpoint(text)?);
    /// Where to listen for them, if not as advertise_url says
    peer_listen: ADDR, |s, text| s.peer_listen = Some(address(text)?);
    /// Act as the reconciler without taking its lease
    single_replica: BOOL = "false", |s, text| s.single_replica = boolean(text)?;
    /// Where to cache on disk [default: dormouse, in the user's cache folder]
    cache_dir: DIR, |s, text| s.cache_dir = Some(path(text)?);
    /// How much to cache on disk
    cache_size: SIZE = "1GiB", |s, text| s.cache_size = size(text)?;
    /// How much to cache in memory
    memory_cache_size: SIZE = "256MiB", |s, text| s.memory_cache_size = size(text)?;
    /// How long a branch with no work stays awake
    idle_timeout: DURATION = "30s", |s, text| s.idle_timeout = parse_duration(text)?;
    /// How long a wake may take
    warm_deadline: DURATION = "10s", |s, text| s.warm_deadline = timeout(text)?;
    /// How long a stop waits for open transactions
    drain_deadline: DURATION = "5s", |s, text| s.drain_deadline = parse_duration(text)?;
    /// How long a writer's lease lasts if it is not renewed
    lease_ttl: DURATION = "10s", |s, text| s.lease_ttl = timeout(text)?;
    /// How often a lease is renewed [default: a quarter of lease_ttl]
    heartbeat_interval: DURATION, |s, text| s.heartbeat_interval = Some(timeout(text)?);
    /// How many branches may wake at once [default: 64 for each CPU, or 8 with workers]
    max_concurrent_warms: COUNT, |s, text| s.max_concurrent_warms = Some(count(text)?);
    /// How many branches may be awake on this host [default: no limit]
    max_instances: COUNT, |s, text| s.max_instances = Some(count(text)?);
    /// How many of each database's most recently used branches outlive idle_timeout
    warm_pool_size: COUNT = "0", |s, text| s.warm_pool_size = count_or_zero(text)?;
    /// Sizes beside small, medium and large, or changes to those, as huge.memory=16GiB,huge.cpus=8
    profiles: PAIRS, |s, text| s.profiles = profiles::parse(text)?;
    /// The size of a branch that has not been scaled
    default_profile: NAME = "small", |s, text| s.default_profile = text.to_owned();
    /// How long a handoff may keep new requests waiting before it backs out
    freeze_deadline: DURATION = "2s", |s, text| s.freeze_deadline = timeout(text)?;
    /// How long the autoscaler leaves a branch be after a handoff
    scale_cooldown: DURATION = "30s", |s, text| s.scale_cooldown = parse_duration(text)?;
    /// How long a smaller profile must have been enough before the autoscaler chooses it
    scale_down_delay: DURATION = "300s", |s, text| s.scale_down_delay = parse_duration(text)?;
    /// How far back a branch can be made or reset
    history_retention: DURATION = "24h", |s, text| s.history_retention = parse_duration(text)?;
    /// How often the reconciler repairs, and sweeps for garbage and expired branches
    reconcile_interval: DURATION = "60s", |s, text| s.reconcile_interval = timeout(text)?;
    /// How long the reconciler's lease lasts if it is not renewed
    reconciler_lease_ttl: DURATION = "30s", |s, text| s.reconciler_lease_ttl = timeout(text)?;
    /// How long something must look orphaned before it is removed
    orphan_grace: DURATION = "300s", |s, text| s.orphan_grace = parse_duration(text)?;
    /// How long one SQLite statement may run. PostgreSQL has only the limit that its branch sets
    statement_timeout: DURATION = "30s", |s, text| s.sqlite.statement_timeout = timeout(text)?;
    /// How long a transaction may pause between requests
    transaction_timeout: DURATION = "15s", |s, text| s.gateway.transaction_timeout = timeout(text)?;
    /// How long a statement waits for the write lock
    lock_wait: DURATION = "60s", |s, text| s.sqlite.lock_wait = timeout(text)?;
    /// The largest SQL request
    max_request_bytes: SIZE = "32MiB", |s, text| s.gateway.max_request_bytes = limit(text)?;
    /// The most rows that answer one request
    max_result_bytes: SIZE = "64MiB", |s, text| s.sqlite.max_result_bytes = limit(text)?;
    /// The largest file to import
    max_import_bytes: SIZE = "64GiB", |s, text| (s.sqlite.max_import_bytes, s.postgres.max_import_bytes) = (limit(text)?, limit(text)?);
    /// How many client streams are kept
    max_streams: COUNT = "32768", |s, text| s.gateway.max_streams = count(text)?;
};

/// What `dormouse gateway` uses. It passes over the rest, so that it can share a file with `serve`.
pub const GATEWAY_KEYS: &[&str] = &[
    "store",
    "control",
    "sql_listen",
    "public_sql_url",
    "pg_listen",
    "tls_cert",
    "tls_key",
    "log_format",
    "pg_tls_cert",
    "pg_tls_key",
    "postgres_bin",
    "postgres_user",
    "postgres_extensions",
    "postgres_settings",
    "token",
    "cache_dir",
    "cache_size",
    "memory_cache_size",
    "drain_deadline",
    "lease_ttl",
    "transaction_timeout",
    "max_request_bytes",
    "max_import_bytes",
    "max_streams",
];

/// What is about this host, and means nothing in a Pod.
#[cfg(feature = "kubernetes")]
pub const HOST_KEYS: &[&str] = &[
    "listen",
    "sql_listen",
    "public_sql_url",
    "pg_listen",
    "public_pg_addr",
    "tls_cert",
    "tls_key",
    "pg_tls_cert",
    "pg_tls_key",
    "launcher",
    "pod_image",
    "pod_template",
    "pod_secret",
    "pod_namespace",
    "advertise_url",
    "peer_listen",
    "cache_dir",
];

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_default_limits_are_the_librarys() {
        let settings = Settings::default();
        assert_eq!(settings.sqlite, sqlite::Limits::default());
        assert_eq!(settings.gateway, GatewayLimits::default());
    }
}
