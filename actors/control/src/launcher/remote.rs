//! A writer in another process, as a supervisor sees it.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use dormouse_core::sql::SqlEndpoint;
use dormouse_core::streams::StreamEndpoint;
use dormouse_core::{Error, Result};
use dormouse_link::{ControlRequest, Remote};
use dormouse_writer::{Drain, Hold, Report, RunningEngine, watch};

use super::writer_handle::{Observed, WriterControl, WriterHandle, WriterInfo};
use crate::status::LeaseInfo;

/// The handle that a [`Launcher`](crate::Launcher) gives for a writer that it reaches over a link.
#[derive(Debug)]
pub struct RemoteWriter {
    remote: Arc<Remote>,
    info: WriterInfo,
    has_sql: bool,
}

impl RemoteWriter {
    /// A writer that was running already.
    pub fn found(remote: Arc<Remote>) -> Arc<dyn WriterHandle> {
        Self::launched(remote, Duration::ZERO, Duration::ZERO)
    }

    /// A writer whose start took these times. See [`WriterInfo`].
    pub fn launched(
        remote: Arc<Remote>,
        process_start: Duration,
        cache_warm: Duration,
    ) -> Arc<dyn WriterHandle> {
        let status = remote.status();
        let info = WriterInfo {
            target: remote.target().clone(),
            timeline: status.timeline,
            epoch: status.epoch,
            endpoint: Some(remote.endpoint().to_owned()),
            process_start,
            cache_warm,
        };
        Arc::new(Self { remote, info, has_sql: status.has_sql })
    }
}

pub(crate) fn observe_remote(remote: &Remote) -> Observed {
    let status = remote.status();
    let lease = |left| LeaseInfo::new(&status.holder, status.epoch, left, Some(remote.endpoint().to_owned()));
    Observed {
        holds: status.holds.max(remote.claims().borrow().holds),
        work: status.work,
        head_lsn: status.head_lsn,
        lease: status.lease_left.map(lease),
        cache_warm_pct: status.cache_warm_pct,
    }
}

impl WriterHandle for RemoteWriter {
    fn info(&self) -> &WriterInfo {
        &self.info
    }
}

#[async_trait]
impl WriterControl for RemoteWriter {
    fn observe(&self) -> Observed {
        observe_remote(&self.remote)
    }

    async fn refresh(&self) {
        self.remote.refresh().await;
    }

    fn reports(&self) -> watch::Receiver<Report> {
        self.remote.reports()
    }

    fn local_holds(&self) -> watch::Receiver<Report> {
        self.remote.claims()
    }

    fn hold(&self) -> Option<Hold> {
        self.remote.hold()
    }

    fn drain(&self, drain: Drain) {
        self.remote.drain(drain);
    }

    fn resume(&self) {
        self.remote.resume();
    }

    fn kill(&self, cause: Error) {
        self.remote.kill(cause);
    }

    fn leave(&self) {
        self.remote.leave();
    }

    fn engine(&self) -> Option<Arc<dyn RunningEngine>> {
        None
    }

    async fn call(&self, message: Vec<u8>) -> Result<Vec<u8>> {
        self.remote.call(message).await
    }

    fn sql(&self) -> Option<Arc<dyn SqlEndpoint>> {
        self.has_sql.then(|| self.remote.clone() as _)
    }

    fn streams(&self) -> Option<Arc<dyn StreamEndpoint>> {
        Some(self.remote.clone())
    }

    async fn perform(&self, request: ControlRequest) -> Result<()> {
        self.remote.perform(request).await
    }

    fn withdraw(&self, number: u64) {
        self.remote.withdraw(number);
    }

    async fn busy_time(&self) -> Option<Duration> {
        self.remote.busy_time().await
    }
}
