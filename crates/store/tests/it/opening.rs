use std::sync::Arc;

use dormouse_store::{Backend, Error, Options, Store};
use dormouse_testkit::{Bucket, Fault, Verb};
use futures::{StreamExt, TryStreamExt};
use object_store::local::LocalFileSystem;
use object_store::memory::InMemory;
use object_store::{ObjectStore, ObjectStoreExt};

async fn open_with(
    bucket: &Bucket,
    rule: impl FnMut(&dormouse_testkit::Request) -> Option<Fault> + Send + 'static,
) -> Result<Store, Error> {
    let (backend, _, faults, _) = bucket.connect();
    faults.inject(rule);
    Store::open(backend, Options::default()).await
}

#[tokio::test(start_paused = true)]
async fn a_store_that_ignores_either_condition_is_refused_with_the_cause() {
    for (ignored, fault) in [(2, "create-if-absent replaced"), (4, "replace-if-unchanged replaced")] {
        let mut puts = 0;
        let ignore = move |request: &dormouse_testkit::Request| {
            puts += u32::from(request.verb == Verb::Put);
            (request.verb == Verb::Put && puts == ignored).then_some(Fault::IgnoreCondition)
        };
        let message = open_with(&Bucket::memory(), ignore).await.unwrap_err().to_string();
        assert!(message.contains("conditional writes") && message.contains(fault), "{message}");
    }
}

#[tokio::test]
async fn a_store_with_no_compare_and_swap_is_refused_with_the_cause() {
    let folder = tempfile::tempdir().unwrap();
    let plain = Arc::new(LocalFileSystem::new_with_prefix(folder.path()).unwrap());
    let error = Store::open(plain.into(), Options::default()).await.unwrap_err();
    assert!(matches!(error, Error::NoConditionalWrites(_)), "{error}");
}

#[tokio::test(start_paused = true)]
async fn a_sound_store_passes_whichever_write_of_the_proof_goes_wrong() {
    for fault in [Fault::Fail, Fault::LoseReply, Fault::Repeat, Fault::Conflict] {
        for spoiled in 1..=5 {
            let bucket = Bucket::memory();
            let mut puts = 0;
            let fault = fault.clone();
            let spoil = move |request: &dormouse_testkit::Request| {
                puts += u32::from(request.verb == Verb::Put);
                (request.verb == Verb::Put && puts == spoiled).then(|| fault.clone())
            };
            open_with(&bucket, spoil).await.unwrap();
            assert_eq!(bucket.list("records").await.len(), 1, "only the installation record stays");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn one_conflict_after_failed_tries_is_not_blamed_on_conditional_writes() {
    let mut faults = vec![Fault::Conflict, Fault::Fail, Fault::Fail, Fault::Fail];
    let spoil = move |request: &dormouse_testkit::Request| faults.pop_if(|_| request.verb == Verb::Put);
    open_with(&Bucket::memory(), spoil).await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn an_outage_is_not_blamed_on_conditional_writes() {
    let error = open_with(&Bucket::memory(), |_| Some(Fault::Fail)).await.unwrap_err();
    assert!(matches!(error, Error::Unavailable { .. }), "{error}");
}

#[test]
fn a_bad_url_is_refused_with_the_cure() {
    let mut cases = vec![
        ("", "use a folder's path"),
        ("ftp://host/x", "s3://"),
        ("https://bucket.example/x", "AWS_ENDPOINT_URL"),
        ("s3:/bucket", "\"s3://bucket\""),
        ("s3//bucket", "\"s3://bucket\""),
        ("file://relative/path", "file:///an/absolute/path"),
        ("/dev/null/store", "choose a folder"),
    ];
    if cfg!(feature = "cloud") {
        cases.extend([
            ("s3://", "s3://BUCKET"),
            ("s3://key:secret@bucket", "environment"),
            ("s3://b/a//c", "prefix"),
            ("s3://b--usw2-az1--x-s3", "general purpose"),
            ("r2://b", "R2_ACCOUNT_ID"),
        ]);
    }
    for (url, cure) in cases {
        let message = Backend::from_url_with(url, []).unwrap_err().to_string();
        assert!(message.contains(cure) && !message.contains("secret"), "{url}: {message}");
    }
}

#[cfg(feature = "cloud")]
#[test]
fn each_cloud_is_set_up_from_its_usual_variables() {
    let set_up = |url, variables: &[(&str, &str)]| {
        Backend::from_url_with(url, variables.iter().map(|(k, v)| (k.to_string(), v.to_string())))
    };
    let aws = [
        ("AWS_ENDPOINT_URL", "http://127.0.0.1:1"),
        ("AWS_ACCESS_KEY_ID", "a"),
        ("AWS_SECRET_ACCESS_KEY", "b"),
        ("AWS_ALLOW_HTTP", "true"),
    ];
    let google = r#"{"gcs_base_url":"http://127.0.0.1:1","disable_oauth":true,"client_email":"","private_key":"","private_key_id":""}"#;
    let azure = [
        ("AZURE_STORAGE_ACCOUNT_NAME", "acct"),
        ("AZURE_STORAGE_ACCOUNT_KEY", "a2V5"),
        ("AZURE_STORAGE_ENDPOINT", "http://127.0.0.1:1"),
    ];
    for (url, variables, client) in [
        ("s3://bucket/a/b/", &aws[..], "AmazonS3(bucket)"),
        ("r2://bucket", &aws, "AmazonS3(bucket)"),
        ("gs://bucket", &[("GOOGLE_SERVICE_ACCOUNT_KEY", google)], "GoogleCloudStorage(bucket)"),
        ("az://bucket", &azure, "MicrosoftAzure"),
        (
            "az://bucket",
            &[("AZURE_STORAGE_ACCOUNT", "acct"), ("AZURE_STORAGE_KEY", "a2V5"), azure[2]],
            "MicrosoftAzure",
        ),
    ] {
        let objects = set_up(url, variables).unwrap().objects().clone();
        assert!(
            format!("{objects} {objects:?}").contains(client.split('(').next().unwrap()),
            "{url}: {objects}"
        );
    }
    assert!(set_up("s3://bucket", &aws[..3]).unwrap_err().to_string().contains("AWS_ALLOW_HTTP"));
}

#[tokio::test]
async fn a_store_that_was_copied_between_a_folder_and_a_bucket_is_refused_and_left_as_it_is() {
    let folder = tempfile::tempdir().unwrap();
    let bucket = Arc::new(InMemory::new());
    let open_folder = || Backend::from_url(folder.path().to_str().unwrap());
    Store::open(open_folder().unwrap(), Options::default()).await.unwrap();
    // As a tool that copies files sees it.
    let files = LocalFileSystem::new_with_prefix(folder.path()).unwrap();
    let copied = copy_all(&files, &*bucket).await;
    let message = Store::open(bucket.clone().into(), Options::default()).await.unwrap_err().to_string();
    assert!(
        message.contains("copy of a folder store") && message.contains("back the original up"),
        "{message}"
    );
    assert_eq!(bucket.list(None).count().await, copied);
    Store::open(open_folder().unwrap(), Options::default()).await.unwrap();

    let folder = tempfile::tempdir().unwrap();
    let bucket = Arc::new(InMemory::new());
    Store::open(bucket.clone().into(), Options::default()).await.unwrap();
    copy_all(&*bucket, &LocalFileSystem::new_with_prefix(folder.path()).unwrap()).await;
    let message = Backend::from_url(folder.path().to_str().unwrap()).unwrap_err().to_string();
    assert!(message.contains("copy of a bucket") && message.contains("back the original up"), "{message}");
    assert_eq!(std::fs::read_dir(folder.path()).unwrap().count(), 1);
}

/// Says how many objects it copied.
async fn copy_all(from: &dyn ObjectStore, to: &dyn ObjectStore) -> usize {
    let objects: Vec<_> = from.list(None).try_collect().await.unwrap();
    for object in &objects {
        let bytes = from.get(&object.location).await.unwrap().bytes().await.unwrap();
        to.put(&object.location, bytes.into()).await.unwrap();
    }
    objects.len()
}
