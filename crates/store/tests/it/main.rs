//! The store's integration tests.

/// Runs each `async fn(&Bucket)` in memory and on a folder, and under `.ci/run s3` on MinIO and Azurite.
macro_rules! on_every_store {
    ($($test:ident),* $(,)?) => {$(
        mod $test {
            use dormouse_testkit::Bucket;

            #[tokio::test]
            async fn in_memory() {
                super::$test(&Bucket::memory()).await;
            }

            #[tokio::test]
            async fn on_a_folder() {
                let folder = tempfile::tempdir().unwrap();
                super::$test(&crate::test_writer::folder_bucket(folder.path())).await;
            }

            #[cfg(feature = "cloud")]
            #[tokio::test]
            #[ignore = "needs MinIO"]
            async fn on_s3() {
                super::$test(&Bucket::of_service("DORMOUSE_TEST_S3")).await;
            }

            #[cfg(feature = "cloud")]
            #[tokio::test]
            #[ignore = "needs Azurite"]
            async fn on_azure() {
                super::$test(&Bucket::of_service("DORMOUSE_TEST_AZURE")).await;
            }
        }
    )*};
}

mod branches;
mod catalog;
mod damage;
mod deletes;
mod election;
mod fencing;
mod folder;
mod gc;
mod host_lease;
mod hot;
mod layers;
mod lost_replies;
mod opening;
mod record_cache;
mod resets;
mod slow_link;
mod test_writer;
mod upkeep;
