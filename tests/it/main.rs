//! The integration tests of the library and the binary.

#[cfg(feature = "cli")]
mod access;
#[cfg(feature = "cli")]
mod api;
#[cfg(feature = "bench")]
mod bench;
#[cfg(feature = "cli")]
mod cli;
#[cfg(feature = "cli")]
mod cli_transfer;
#[cfg(all(feature = "cli", target_os = "linux"))]
mod conformance;
#[cfg(feature = "cli")]
mod creating;
mod cures;
#[cfg(feature = "cli")]
mod fleet;
#[cfg(feature = "cli")]
mod format;
#[cfg(all(feature = "cli", feature = "kubernetes", target_os = "linux"))]
mod kubernetes;
mod layout;
#[cfg(feature = "sqlite")]
mod library;
#[cfg(feature = "cli")]
mod load;
#[cfg(feature = "cli")]
mod names;
#[cfg(all(feature = "cli", target_os = "linux"))]
mod neighbours;
#[cfg(feature = "cli")]
mod observing;
#[cfg(feature = "cli")]
mod postgres;
#[cfg(feature = "cli")]
mod readme;
#[cfg(all(feature = "cli", target_os = "linux"))]
mod replicas;
#[cfg(all(feature = "cli", target_os = "linux"))]
mod scaling;
#[cfg(feature = "cli")]
mod serve;
#[cfg(feature = "cli")]
mod server;
#[cfg(feature = "cli")]
mod settings;
#[cfg(all(feature = "cli", target_os = "linux"))]
mod soak;
#[cfg(all(feature = "sqlite", target_os = "linux"))]
mod spawner;
#[cfg(all(feature = "cli", target_os = "linux"))]
mod tls;
#[cfg(all(feature = "cli", target_os = "linux"))]
mod workers;
