//! Clients for S3, R2, GCS and Azure.

use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use object_store::aws::{AmazonS3Builder, AmazonS3ConfigKey};
use object_store::azure::{AzureConfigKey, MicrosoftAzureBuilder};
use object_store::gcp::GoogleCloudStorageBuilder;
use object_store::path::Path;
use object_store::prefix::PrefixStore;
use object_store::{BackoffConfig, ClientOptions, ObjectStore, RetryConfig};

use crate::{Error, Result};

type Variables = Vec<(String, String)>;

/// What Azure's own command line and platforms set, and the client does not know by these names.
const AZURE_SPELLINGS: [(&str, AzureConfigKey); 3] = [
    ("AZURE_STORAGE_ACCOUNT", AzureConfigKey::AccountName),
    ("AZURE_STORAGE_KEY", AzureConfigKey::AccessKey),
    ("IDENTITY_ENDPOINT", AzureConfigKey::MsiEndpoint),
];

/// The store at `scheme://rest`, where `rest` is a bucket and an optional prefix.
pub(super) fn open(scheme: &str, rest: &str, variables: Variables) -> Result<Arc<dyn ObjectStore>> {
    let (bucket, prefix) = rest.split_once('/').unwrap_or((rest, ""));
    let plain = |c: char| c.is_ascii_alphanumeric() || "-._".contains(c);
    // The URL is not echoed: what spoils it may be a password.
    if bucket.is_empty() || !bucket.chars().all(plain) || prefix.contains(['?', '#']) {
        return Err(Error::BadUrl(format!(
            "the store's URL must be {scheme}://BUCKET or {scheme}://BUCKET/PREFIX; credentials and the server's \
             address go in the cloud's usual environment variables"
        )));
    }
    let prefix = Path::parse(prefix).map_err(|_| {
        Error::BadUrl(format!("{prefix:?} is not a valid prefix; leave out \"//\", \".\" and \"..\""))
    })?;
    let bad_settings = |error: object_store::Error| {
        Error::BadUrl(format!(
            "cannot set up {scheme}://{bucket}: {error}; check that cloud's environment variables"
        ))
    };
    let store: Arc<dyn ObjectStore> = match scheme {
        "gs" => {
            let base = GoogleCloudStorageBuilder::new().with_client_options(client()).with_retry(retry());
            let builder =
                settings(&variables, "GOOGLE_").fold(base, |b, (key, value)| b.with_config(key, value));
            Arc::new(builder.with_bucket_name(bucket).build().map_err(bad_settings)?)
        }
        "az" => {
            let base = MicrosoftAzureBuilder::new().with_client_options(client()).with_retry(retry());
            let others =
                AZURE_SPELLINGS.iter().filter_map(|(name, key)| Some((*key, variable(&variables, &[name])?)));
            let builder = others
                .chain(settings(&variables, "AZURE_"))
                .fold(base, |b, (key, value)| b.with_config(key, value));
            Arc::new(builder.with_container_name(bucket).build().map_err(bad_settings)?)
        }
        _ if bucket.ends_with("--x-s3")
            || variable(&variables, &["AWS_S3_EXPRESS"]).is_some_and(|on| on != "false") =>
        {
            let message = "an S3 Express directory bucket does not list its keys in order; use a general purpose bucket";
            return Err(Error::BadUrl(message.into()));
        }
        _ => {
            Arc::new(s3(scheme == "r2", &variables)?.with_bucket_name(bucket).build().map_err(bad_settings)?)
        }
    };
    Ok(if prefix.as_ref().is_empty() { store } else { Arc::new(PrefixStore::new(store, prefix)) })
}

fn s3(r2: bool, variables: &Variables) -> Result<AmazonS3Builder> {
    let base = AmazonS3Builder::new().with_client_options(client()).with_retry(retry());
    let mut builder = settings(variables, "AWS_").fold(base, |b, (key, value)| b.with_config(key, value));
    let variable = |names: &[&str]| variable(variables, names);
    let endpoint = variable(&["AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL", "AWS_ENDPOINT"]);
    if let Some(endpoint) = endpoint {
        // It is not echoed until it is known to have no password.
        let is_plain =
            |url: &url::Url| matches!(url.scheme(), "http" | "https") && !endpoint.contains(['@', '?']);
        let url = url::Url::parse(endpoint).ok().filter(is_plain);
        let Some(url) = url else {
            return Err(Error::BadUrl(
                "write AWS_ENDPOINT_URL as https://HOST or http://HOST:PORT, with no user".into(),
            ));
        };
        if url.scheme() == "http" && variable(&["AWS_ALLOW_HTTP"]).is_none_or(|allow| allow == "false") {
            return Err(Error::BadUrl(format!(
                "AWS_ENDPOINT_URL is {endpoint}, which is not encrypted; set AWS_ALLOW_HTTP=true to allow that"
            )));
        }
    }
    // AWS's own crates could read it, but they are 29 more, and take over two minutes of CPU to build.
    if let Some(profile) = variable(&["AWS_PROFILE"]) {
        tracing::warn!(
            "AWS_PROFILE is {profile:?}, but it is ignored, since ~/.aws is not read; in its place, set the variables that \
             `aws configure export-credentials --format env` prints, and AWS_REGION"
        );
    }
    if r2 {
        if endpoint.is_none() {
            let account = variable(&["R2_ACCOUNT_ID", "CLOUDFLARE_ACCOUNT_ID"]).ok_or_else(|| {
                Error::BadUrl(
                    "an r2:// store needs its account; set R2_ACCOUNT_ID, or AWS_ENDPOINT_URL".into(),
                )
            })?;
            builder = builder.with_endpoint(format!("https://{account}.r2.cloudflarestorage.com"));
        }
        // R2 refuses a signature for one of AWS's regions, which the environment may well name.
        builder = builder.with_region("auto");
        // Without a key the client would ask AWS's instance metadata, which R2 cannot honour.
        if builder.get_config_value(&AmazonS3ConfigKey::AccessKeyId).is_none() {
            return Err(Error::BadUrl(
                "an r2:// store needs a key; set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY".into(),
            ));
        }
    }
    Ok(builder)
}

/// The first of `names` that is set.
fn variable<'a>(variables: &'a Variables, names: &[&str]) -> Option<&'a str> {
    let find = |name: &&str| variables.iter().find(|(key, value)| key == name && !value.is_empty());
    names.iter().find_map(find).map(|(_, value)| value.as_str())
}

/// The variables that start with `prefix` and that the cloud's client knows.
fn settings<'a, K: FromStr>(variables: &'a Variables, prefix: &'a str) -> impl Iterator<Item = (K, &'a str)> {
    variables
        .iter()
        .filter(move |(name, value)| name.starts_with(prefix) && !value.is_empty())
        .filter_map(|(name, value)| Some((name.to_ascii_lowercase().parse().ok()?, value.as_str())))
}

/// Each request has its own deadline, which allows for its size.
fn client() -> ClientOptions {
    ClientOptions::new().with_timeout_disabled().with_connect_timeout(Duration::from_secs(3))
}

/// The client's default is three minutes of retries, far longer than a lease.
fn retry() -> RetryConfig {
    let backoff = BackoffConfig {
        init_backoff: Duration::from_millis(20),
        max_backoff: Duration::from_millis(200),
        base: 2.0,
    };
    RetryConfig { backoff, max_retries: 1, retry_timeout: Duration::from_secs(2) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn r2_signs_for_its_own_region_whatever_the_environment_says() {
        let variables = [
            ("AWS_ENDPOINT_URL", "https://127.0.0.1:1"),
            ("AWS_REGION", "eu-west-1"),
            ("AWS_ACCESS_KEY_ID", "a"),
        ];
        let variables = Vec::from(variables.map(|(name, value)| (name.to_owned(), value.to_owned())));
        let region = |r2| s3(r2, &variables).unwrap().get_config_value(&AmazonS3ConfigKey::Region).unwrap();
        assert_eq!([region(true), region(false)], ["auto", "eu-west-1"]);
    }
}
