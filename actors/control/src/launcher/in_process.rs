//! The launcher that runs writers as tasks of this process.

use std::collections::BTreeMap;
use std::sync::Arc;

use async_trait::async_trait;
use dormouse_core::sql::SqlEndpoint;
use dormouse_core::{BranchRef, Error, ErrorCode, Result, Timestamp};
use dormouse_link::ControlRequest;
use dormouse_store::{Store, StoreExt};
use dormouse_writer::{
    ActivityExt, Drain, Hold, Phase, Profile, Progress, Ready, Report, RunningEngine, Writer, WriterOptions,
    WriterOptionsExt, watch,
};
use parking_lot::Mutex;
use tokio::time::timeout;

use super::writer_handle::{Observed, WriterControl, WriterHandle, WriterInfo};
use super::{CLEAN_STOP_TIME, Candidate, LaunchError, Launcher};
use crate::status::LeaseInfo;

/// Runs writers as tasks of this process, so they end with it. Dropping it stops them cleanly, in the background.
pub struct InProcessLauncher {
    options: WriterOptions,
    writers: Mutex<BTreeMap<BranchRef, Launched>>,
}

struct Launched {
    writer: Writer,
    /// None until it is ready.
    handle: Option<Arc<dyn WriterHandle>>,
}

impl InProcessLauncher {
    /// A launcher whose writers have these options.
    pub fn new(options: WriterOptions) -> Self {
        Self { options, writers: Mutex::default() }
    }

    async fn start(
        &self,
        options: WriterOptions,
        target: &BranchRef,
        progress: Progress,
    ) -> Result<Arc<dyn WriterHandle>, LaunchError> {
        let (writer, ready) = Writer::spawn(options, target.clone(), progress);
        // Listed before the wait, so that a reclaim finds the writer if this future is dropped.
        self.writers.lock().insert(target.clone(), Launched { writer: writer.clone(), handle: None });
        let ready = match ready.await {
            Ok(ready) => ready,
            Err(error) => {
                self.writers.lock().remove(target);
                return Err(error.into());
            }
        };
        let info = WriterInfo {
            target: target.clone(),
            timeline: ready.timeline,
            epoch: ready.epoch,
            endpoint: self.options.endpoint.clone(),
            process_start: ready.process_start,
            cache_warm: ready.cache_warm,
        };
        let sql = ready.engine.clone().sql();
        let handle: Arc<dyn WriterHandle> = Arc::new(LocalWriter {
            writer: writer.clone(),
            ready,
            info,
            sql,
            store: self.options.store.clone(),
        });
        self.writers.lock().insert(target.clone(), Launched { writer, handle: Some(handle.clone()) });
        Ok(handle)
    }
}

#[async_trait]
impl Launcher for InProcessLauncher {
    async fn launch(
        &self,
        target: &BranchRef,
        progress: Progress,
    ) -> Result<Arc<dyn WriterHandle>, LaunchError> {
        self.start(self.options.clone(), target, progress).await
    }

    async fn promote(
        &self,
        target: &BranchRef,
        _: Candidate,
        progress: Progress,
    ) -> Result<Arc<dyn WriterHandle>, LaunchError> {
        self.start(self.options.for_successor(), target, progress).await
    }

    async fn prepare(&self, target: &BranchRef, _: &Profile) -> Result<Candidate> {
        self.options.warm_candidate(target).await.map(Candidate::new)
    }

    async fn list(&self) -> Result<Vec<Arc<dyn WriterHandle>>> {
        let writers = self.writers.lock();
        let ready = writers.values().filter_map(|launched| launched.handle.clone());
        Ok(ready
            .filter(|handle| matches!(handle.reports().borrow().phase, Phase::Open | Phase::Frozen))
            .collect())
    }

    async fn reclaim(&self, target: &BranchRef) {
        let Some(writer) = self.writers.lock().get(target).map(|launched| launched.writer.clone()) else {
            return;
        };
        // Asked first, so that a warm which gives way after it has the lease leaves a clean record.
        writer.activity().drain(Drain::Force);
        if timeout(CLEAN_STOP_TIME, writer.ended()).await.is_err() {
            let message = format!("the writer of {target} was ended by its supervisor; try again");
            writer.kill(Error::new(ErrorCode::Crashed, message));
        }
        // On its way out it gives its lease back.
        writer.ended().await;
        self.writers.lock().remove(target);
    }
}

impl Drop for InProcessLauncher {
    fn drop(&mut self) {
        for launched in self.writers.get_mut().values() {
            launched.writer.activity().drain(Drain::Force);
        }
    }
}

struct LocalWriter {
    writer: Writer,
    ready: Ready,
    info: WriterInfo,
    sql: Option<Arc<dyn SqlEndpoint>>,
    store: Store,
}

impl WriterHandle for LocalWriter {
    fn info(&self) -> &WriterInfo {
        &self.info
    }
}

#[async_trait]
impl WriterControl for LocalWriter {
    fn observe(&self) -> Observed {
        let store = &self.store;
        let lease =
            |left| LeaseInfo::new(store.leases().holder(), self.info.epoch, left, self.info.endpoint.clone());
        let Report { holds, work, .. } = *self.reports().borrow();
        Observed {
            holds,
            work,
            head_lsn: self.ready.blocks.durable_lsn(),
            lease: self.ready.lease_left(store.env()).map(lease),
            cache_warm_pct: self.ready.cache_warm_pct(),
        }
    }

    fn size_and_last_use(&self) -> Option<(Option<u64>, Option<Timestamp>)> {
        Some(self.ready.size_and_last_use())
    }

    fn reports(&self) -> watch::Receiver<Report> {
        self.writer.activity().reports()
    }

    fn hold(&self) -> Option<Hold> {
        self.writer.activity().hold()
    }

    fn drain(&self, drain: Drain) {
        self.writer.activity().drain(drain);
    }

    fn resume(&self) {
        self.writer.activity().resume();
    }

    fn kill(&self, cause: Error) {
        self.writer.kill(cause);
    }

    fn engine(&self) -> Option<Arc<dyn RunningEngine>> {
        Some(self.ready.engine.clone())
    }

    fn sql(&self) -> Option<Arc<dyn SqlEndpoint>> {
        self.sql.clone()
    }

    async fn perform(&self, request: ControlRequest) -> Result<()> {
        request.run(&self.writer).await
    }

    fn withdraw(&self, number: u64) {
        self.writer.activity().intend(number, None);
    }
}
