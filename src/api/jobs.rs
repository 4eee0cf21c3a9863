//! The routes that a client's job needs, such as a migration. Its SQL goes to the data ports.

use std::time::Duration;

use axum::extract::State;

use super::fields::{Fields, Target};
use super::reply::{Reply, created, deleted, ok};
use super::{Api, permissions};
use crate::messages::VisitBegun;
use crate::{Error, MigrationMark, Result};

/// How long a scratch branch lasts if its maker never deletes it.
const SCRATCH_TTL: Duration = Duration::from_secs(3600);
/// A mark is in the branch's record.
const MAX_MARK_BYTES: usize = 512;

pub(super) async fn create_scratch(State(api): State<Api>, target: Target, fields: Fields) -> Reply {
    let (controller, grant) = (api.controller()?, &fields.grant);
    let may_branch = grant.require(&target.0, |scope| scope.manage_prefix.is_some());
    may_branch.map_err(|error| error.context("this needs a scratch branch"))?;
    permissions::require_copy(&controller.storage().store, &target.0, grant).await?;
    let prefix = grant.scope().and_then(|scope| scope.manage_prefix.as_deref()).unwrap_or_default();
    let ttl = permissions::max_ttl(grant).map_or(SCRATCH_TTL, |most| most.min(SCRATCH_TTL));
    let (at, is_read_only) = (fields.at()?.unwrap_or_default(), fields.flag("read_only")?);
    created(controller.create_scratch(&target.0, at, prefix, ttl, is_read_only).await?)
}

pub(super) async fn begin_visit(State(api): State<Api>, target: Target, fields: Fields) -> Reply {
    let visit = api.controller()?.begin_visit(&target.0).await?;
    let url = match visit.takes_sql {
        true => api.sql_url(fields.host.as_ref(), &target.0),
        false => api.url(&fields, &target.0, None).await?,
    };
    ok(VisitBegun {
        url,
        timeline: visit.timeline.to_string(),
        head_lsn: visit.head_lsn,
        was_cold: visit.was_cold,
    })
}

pub(super) async fn end_visit(State(api): State<Api>, target: Target, fields: Fields) -> Reply {
    let parts = (fields.count("count")?, fields.text("last")?, fields.text("digest")?);
    let migrated = match fields.text("timeline")? {
        Some(timeline) => {
            let timeline =
                timeline.parse().map_err(|_| Error::invalid("give the timeline that begin-visit gave"))?;
            Some((timeline, mark(parts)?))
        }
        None => None,
    };
    deleted(api.controller()?.end_visit(&target.0, fields.flag("sleep")?, migrated).await, false)
}

fn mark(parts: (Option<u32>, Option<String>, Option<String>)) -> Result<MigrationMark> {
    match parts {
        (Some(count), Some(last), Some(digest)) if last.len() + digest.len() <= MAX_MARK_BYTES => {
            Ok(MigrationMark::new(count, last, digest))
        }
        _ => Err(Error::invalid(format!(
            "a timeline needs a count, and a last and a digest of {MAX_MARK_BYTES} bytes in all"
        ))),
    }
}
