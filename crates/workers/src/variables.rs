//! What a worker is told by its environment, if its launcher calls it over the network.

use std::net::{IpAddr, SocketAddr};

use dormouse_core::{Error, Result};

/// The variable that tells a worker its holder id, and that it is to wait for a launcher to claim it.
pub const HOLDER_VARIABLE: &str = "DORMOUSE_WORKER_ID";
/// The variable that tells a worker in a Pod its own IP address.
pub const ADDRESS_VARIABLE: &str = "DORMOUSE_WORKER_IP";
/// The variable that tells any other worker where it is called.
pub const URL_VARIABLE: &str = "DORMOUSE_WORKER_URL";
/// The variable that tells a worker the profile that it was sized for.
pub const PROFILE_VARIABLE: &str = "DORMOUSE_WORKER_PROFILE";
/// Where a worker in a Pod listens.
pub const PORT: u16 = 7073;

/// The endpoint of the worker in the Pod with this address.
pub fn endpoint(ip: IpAddr) -> String {
    format!("http://{}", SocketAddr::new(ip, PORT))
}

/// What the variables say.
#[derive(Debug)]
#[non_exhaustive]
pub struct Environment {
    /// The id that the worker's lease is to carry.
    pub holder: String,
    /// Where the worker is to listen.
    pub endpoint: String,
    /// The name of the profile that it was sized for.
    pub profile: String,
}

impl Environment {
    /// None for a worker that is its launcher's child.
    pub fn of_this_process() -> Result<Option<Self>> {
        let Ok(holder) = std::env::var(HOLDER_VARIABLE) else { return Ok(None) };
        let ip = std::env::var(ADDRESS_VARIABLE).ok().and_then(|ip| ip.parse().ok());
        let url = std::env::var(URL_VARIABLE).ok().or(ip.map(endpoint));
        let (Some(endpoint), Ok(profile)) = (url, std::env::var(PROFILE_VARIABLE)) else {
            let message = format!(
                "{HOLDER_VARIABLE} is for workers that a controller starts, and needs {URL_VARIABLE} and \
                 {PROFILE_VARIABLE}; pass on all of a worker's variables, or unset it"
            );
            return Err(Error::invalid(message));
        };
        Ok(Some(Self { holder, endpoint, profile }))
    }
}
