//! When an idle branch is stopped.

use std::time::Duration;

use dormouse_core::BranchRef;
use dormouse_store::{BranchExt, StoreExt};
use dormouse_writer::{Report, until_idle_timeout, watch};
use tokio::time::{Instant, sleep, timeout};

use super::Runner;
use super::tasks::Lane;
use crate::instance::context::Context;
use crate::instance::machine::Event;

/// How often a branch in the warm pool looks whether it still is, at least and at most.
const MIN_RECHECK: Duration = Duration::from_secs(1);
const MAX_RECHECK: Duration = Duration::from_secs(60);
/// How long the store has to say what the size of a database's pool is.
const RECORD_TIMEOUT: Duration = Duration::from_secs(1);

impl Runner {
    pub(super) fn set_idle_timer(&mut self) {
        let context = self.context.clone();
        let target = self.target.clone();
        let reports = self.writer().reports();
        let since = self.quiet.expect("the writer was seen to be quiet").since;
        let view = self.view.clone();
        let timed_out = async move {
            let options = &context.options;
            loop {
                until_idle_timeout(reports.clone(), since, options.idle_timeout, options.store.env()).await;
                if !Box::pin(is_pooled(&context, &target, &reports, since)).await {
                    return;
                }
                view.send_modify(|view| view.is_pooled = true);
                sleep(options.idle_timeout.clamp(MIN_RECHECK, MAX_RECHECK)).await;
            }
        };
        self.tasks.after(Lane::Timer, timed_out, Event::IdleTimeout);
    }
}

/// Whether it is among the `warm_pool_size` most recently used of its database's branches that are awake here.
async fn is_pooled(
    context: &Context,
    target: &BranchRef,
    reports: &watch::Receiver<Report>,
    since: Instant,
) -> bool {
    let own_size = |reports: &watch::Receiver<Report>| reports.borrow().state.settings.tuning.warm_pool_size;
    let main = BranchRef::main(target.db.clone());
    let size = match context.instances.view(&main).and_then(|view| view.writer) {
        _ if *target == main => own_size(reports),
        Some(writer) => own_size(&writer.reports()),
        // If the store cannot say, it sleeps as it would have.
        None => match timeout(RECORD_TIMEOUT, context.options.store.records().branch(&main)).await {
            Ok(Ok(Some(main))) => main.record().settings.tuning.warm_pool_size,
            _ => None,
        },
    };
    let size = size.map_or(context.options.warm_pool_size, |size| size as usize);
    let is_more_recent = |other: &BranchRef| {
        let view = context.instances.view(other).filter(|view| other != target && view.is_serving());
        view.is_some_and(|view| view.idle_since.is_none_or(|theirs| (theirs, other) > (since, target)))
    };
    size > 0 && context.instances.branches_of(&target.db).into_iter().filter(is_more_recent).count() < size
}
