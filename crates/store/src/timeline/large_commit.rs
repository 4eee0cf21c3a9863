//! A commit that is too large for the log. It is written as a layer, and is durable once the record lists that.

use std::time::Duration;

use bytes::Bytes;
use dormouse_core::{Error as Refusal, boxed};

use crate::Result;
use crate::record::Point;
use crate::timeline::job::Made;
use crate::timeline::layer::{Layer, Version};
use crate::timeline::{Built, Job, check_block};

/// Takes one commit's blocks, and uploads them as they come. Dropping it leaves only garbage.
pub struct LargeCommit {
    job: Job,
    /// The commit that it follows.
    after: Point,
    last_key: Option<u64>,
}

impl LargeCommit {
    pub(super) fn new(job: Job, after: Point) -> Self {
        Self { job, after, last_key: None }
    }

    /// About the most memory that it takes: the part that it gathers, and the copies that sending one needs.
    pub fn memory_bytes(&self) -> u64 {
        3 * self.job.timelines.layer_sizes.part() as u64
    }

    /// Has each upload tried again until it has failed for `patience`. Without this, a few failures end the commit.
    pub fn retry_for(&mut self, patience: Duration) {
        self.job.builder.patience = patience;
    }

    /// Writes a block, or with none removes it. Keys must rise from one call to the next.
    pub async fn set(&mut self, key: u64, value: Option<Bytes>) -> Result<()> {
        match self.last_key.replace(key) {
            None => {
                let Job { timelines, builder, timer, .. } = &self.job;
                timelines.objects.retry_for(builder.patience, || timer.set()).await?;
            }
            Some(last) if last < key => {}
            Some(_) => {
                return Err(Refusal::invalid(format!(
                    "block {key} is out of order; give blocks by rising key"
                ))
                .into());
            }
        }
        value.as_deref().map_or(Ok(()), check_block)?;
        self.job.builder.push(&Version { key, lsn: self.after.lsn.next(), value }).await
    }

    /// Uploads the rest. The result is for [`Timeline::apply_large`](crate::Timeline::apply_large).
    #[boxed]
    pub async fn finish(self) -> Result<Built> {
        let Job { timelines, holder, spec, builder, horizon, timer } = self.job;
        let point = Point { lsn: self.after.lsn.next(), time: timelines.env.now().max(self.after.time) };
        let renewal = timelines.objects.retry_for(builder.patience, || timer.renew());
        let (reference, ()) = tokio::try_join!(builder.finish(point.lsn, point, vec![point]), renewal)?;
        match Layer::open(&timelines, &holder.target.db, &reference).await {
            Ok(layer) => Ok(Built { spec, made: Made::Layer(layer, horizon.oldest) }),
            Err(error) => Err(holder.explain(error).await),
        }
    }
}
