//! The settings that only the binary has, one row each. The controller's are in `src/builder/settings/table.rs`.
//!
//! ```text
//! /// The help text
//! key: Type = default, VALUE_NAME(parser), Tag;
//! ```
//!
//! A row gives a field of [`Settings`], a TOML key, a flag and a variable. With no default, the field is an `Option`.
//! The parsers are in [`values`], and the tags are those of [`Tag`].

use std::collections::BTreeMap;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;

use dormouse::{GatewayLimits, Profile, Tuning, sqlite};
use dormouse_writer::Profiles;

use super::controller::ControllerSettings;
use super::setting::{Setting, Tag, field_type, initial_value, setting};
use super::values::{self, Launcher, LogFormat, MemorySize};

pub const DEFAULT_STORE: &str = "./dormouse-data";

fn loopback(port: u16) -> SocketAddr {
    (Ipv4Addr::LOCALHOST, port).into()
}

macro_rules! server_settings {
    ($(
        #[doc = $help:literal]
        $key:ident: $type:ty $(= $default:expr)?, $value_name:ident($parser:ident) $(, $tag:ident)*;
    )*) => {
        /// It has no `Debug`, because it has the token.
        pub struct Settings {
            $(pub $key: field_type!($type $(, $default)?),)*
            pub controller: ControllerSettings,
            /// The text of each setting that was given, by key, to hand on to workers.
            pub given: BTreeMap<&'static str, String>,
        }

        impl Default for Settings {
            fn default() -> Self {
                Self {
                    $($key: initial_value!($($default)?),)*
                    controller: ControllerSettings::default(),
                    given: BTreeMap::new(),
                }
            }
        }

        pub fn rows() -> Vec<Setting> {
            vec![$(setting!($help, $key: $type $(= $default)?, $value_name($parser), [$($tag),*] in $key)),*]
        }
    };
}

server_settings! {
    /// A folder, or a file://, memory://, s3://, r2://, gs:// or az:// URL
    store: String = DEFAULT_STORE.to_owned(), URL(text), Gateway;

    /// Where the control API listens
    listen: SocketAddr = loopback(7070), ADDR(address), HostOnly;

    /// Where SQL, import and export are served
    sql_listen: SocketAddr = loopback(7071), ADDR(address), Gateway, HostOnly;

    /// Where clients reach the SQL port, if that is not its address
    public_sql_url: String, URL(public_url), Gateway, HostOnly;

    /// The web origins whose pages may use the SQL port, with commas between them
    allowed_origins: Vec<String>, ORIGINS(names), Gateway, HostOnly, List;

    /// Serve each branch at DB.DOMAIN and BRANCH.DB.DOMAIN too
    sql_domain: String, DOMAIN(text), Gateway, HostOnly;

    /// Where PostgreSQL's clients are served [default: 127.0.0.1:7072, or a free port if that is taken]
    pg_listen: SocketAddr, ADDR(address), Gateway, HostOnly;

    /// The HOST:PORT at which clients reach that port, if that is not its address
    public_pg_addr: String, ADDR(text), HostOnly;

    /// The certificate chain of all three ports, in PEM. The HTTP ports then take only TLS
    tls_cert: PathBuf, FILE(path), Gateway, HostOnly;

    /// Its private key, in PEM
    tls_key: PathBuf, FILE(path), Gateway, HostOnly;

    /// A certificate chain for the PostgreSQL port alone, in PEM
    pg_tls_cert: PathBuf, FILE(path), Gateway, HostOnly;

    /// Its private key, in PEM
    pg_tls_key: PathBuf, FILE(path), Gateway, HostOnly;

    /// PostgreSQL's bin folders, with commas between them; new databases get the first [default: what is installed]
    postgres_bin: Vec<PathBuf>, DIRS(paths), Gateway, List;

    /// Who runs PostgreSQL when Dormouse is root [default: postgres, or else nobody]
    postgres_user: String, NAME(text), Gateway;

    /// The extensions that an owner may create, beyond vector, pg_stat_statements and the trusted ones
    postgres_extensions: Vec<String>, NAMES(names), Gateway, List;

    /// Settings for every PostgreSQL server, as shared_buffers=128MB,work_mem=8MB
    postgres_settings: BTreeMap<String, String>, PAIRS(pairs), Gateway, List;

    /// The admin token. With one, both HTTP ports ask for it or for a scoped token
    token: String, TOKEN(token), Gateway;

    /// How logs are written to stderr: text or json
    log_format: LogFormat = LogFormat::Text, FORMAT(log_format), Gateway;

    /// Whether the API may start, stop and scale branches
    manual_control: bool = true, BOOL(boolean);

    /// Serve no SQL port, and leave that to `dormouse gateway`
    no_gateway: bool = false, BOOL(boolean);

    /// The control APIs to ask for wakes, with commas between them
    control: Vec<String>, URL(controllers), GatewayOnly, List;

    /// Where writers run: in-process, process for workers that outlive the server, or kubernetes
    launcher: Launcher = Launcher::InProcess, KIND(launcher), HostOnly;

    /// The image of writers' Pods
    pod_image: String, IMAGE(text), HostOnly;

    /// A Pod in YAML that they are made from
    pod_template: PathBuf, FILE(path), HostOnly;

    /// The Secret whose keys become their variables, such as the store's credentials
    pod_secret: String, NAME(text), HostOnly;

    /// Their namespace [default: the server's own]
    pod_namespace: String, NAME(text), HostOnly;

    /// Where other replicas and gateways reach this host's writers [default: a free port at sql_listen's address]
    advertise_url: String, URL(endpoint), HostOnly;

    /// Where to listen for them, if not as advertise_url says
    peer_listen: SocketAddr, ADDR(address), HostOnly;

    /// Where to cache on disk [default: dormouse, in the user's cache folder]
    cache_dir: PathBuf, DIR(path), Gateway, HostOnly;

    /// Sizes beside small, medium and large, or changes to those, as huge.memory=16GiB,huge.cpus=8
    profiles: Vec<Profile>, PAIRS(profiles);

    /// The size of a branch that has not been scaled
    default_profile: String = Profiles::default().of(&Tuning::default()).name.clone(), NAME(text);

    /// How long one SQLite statement may run. PostgreSQL has only the limit that its branch sets
    statement_timeout: Duration = sqlite::Limits::default().statement_timeout, DURATION(timeout);

    /// How long a transaction may pause between requests
    transaction_timeout: Duration = GatewayLimits::default().transaction_timeout, DURATION(timeout), Gateway;

    /// How long a statement waits for the write lock
    lock_wait: Duration = sqlite::Limits::default().lock_wait, DURATION(timeout);

    /// The largest SQL request
    max_request_bytes: MemorySize = MemorySize(GatewayLimits::default().max_request_bytes), SIZE(memory_limit), Gateway;

    /// The most rows that answer one request
    max_result_bytes: MemorySize = MemorySize(sqlite::Limits::default().max_result_bytes), SIZE(memory_limit);

    /// The largest file to import
    max_import_bytes: u64 = sqlite::Limits::default().max_import_bytes, SIZE(limit), Gateway;

    /// How many client streams are kept
    max_streams: usize = GatewayLimits::default().max_streams, COUNT(count), Gateway;
}
