//! The routes that wake, stop, size and look at running branches.

use axum::extract::State;

use super::Api;
use super::fields::{Fields, Target};
use super::reply::{self, Reply, accepted, deleted, ok};
use crate::messages::{BranchUrl, InstanceList};
use crate::{Error, ErrorCode, InstanceInfo, Page, Result, Started};

pub(super) async fn list_instances(State(api): State<Api>, fields: Fields) -> Reply {
    let page = fields.page()?;
    let sort = fields.text("sort")?;
    let name = |instance: &InstanceInfo| format!("{}/{}", instance.db, instance.branch);
    let (mut instances, has_pages) = match (sort.as_deref(), &page.after) {
        (Some("load"), None) => (api.0.controller.busiest().await, false),
        (Some("load"), Some(_)) => {
            return Err(Error::invalid("a list by load has one page; leave `after` out").into());
        }
        (Some("name") | None, _) => (api.0.controller.instances(), true),
        (Some(_), _) => return Err(Error::invalid(r#""sort" must be "name" or "load""#).into()),
    };
    let [prefix, after] = [page.prefix, page.after].map(|name| name.unwrap_or_default().to_ascii_lowercase());
    instances.retain(|instance| name(instance).starts_with(&prefix) && name(instance) > after);
    if has_pages {
        instances.sort_by_cached_key(name);
    }
    let limit = page.limit.unwrap_or(Page::MAX_LIMIT);
    let next = (has_pages && instances.len() > limit).then(|| name(&instances[limit - 1]));
    instances.truncate(limit);
    ok(InstanceList { instances, next })
}

fn require_manual_control(api: &Api) -> Result<()> {
    let message = "manual_control is off on this server; a query wakes a branch, idleness stops it, and the autoscaler sizes it";
    if api.0.manual_control { Ok(()) } else { Err(Error::new(ErrorCode::Forbidden, message)) }
}

pub(super) async fn start(State(api): State<Api>, target: Target, fields: Fields) -> Reply {
    require_manual_control(&api)?;
    let handle = api.controller()?.start(target.db(), target.branch()).await?;
    let host = fields.host.as_ref();
    ok(Started {
        // A branch that takes SQL has a URL that needs no store request.
        url: if handle.takes_sql() {
            api.sql_url(host, &target.0)
        } else {
            api.url(&fields, &target.0, None).await?
        },
        db: target.0.db,
        branch: target.0.branch,
        epoch: handle.epoch(),
        endpoint: handle.endpoint().map(str::to_owned),
        coalesced: handle.coalesced(),
        timing: handle.timing(),
    })
}

pub(super) async fn stop(State(api): State<Api>, target: Target, fields: Fields) -> Reply {
    require_manual_control(&api)?;
    if fields.flag("force")? {
        return ok(api.controller()?.force_stop(target.db(), target.branch()).await?);
    }
    ok(api.controller()?.stop(target.db(), target.branch()).await?)
}

pub(super) async fn scale(State(api): State<Api>, target: Target, fields: Fields) -> Reply {
    require_manual_control(&api)?;
    let missing = || Error::invalid(r#""profile" is missing; send one such as {"profile": "medium"}"#);
    let profile = fields.text("profile")?.ok_or_else(missing)?;
    accepted(api.controller()?.scale(target.db(), target.branch(), reply::excerpt(&profile)).await?)
}

pub(super) async fn prewarm(State(api): State<Api>, target: Target, fields: Fields) -> Reply {
    let duration = fields.duration("for")?.unwrap_or(dormouse_store::DEFAULT_PREWARM_FOR);
    ok(api.controller()?.prewarm(target.db(), target.branch(), duration).await?)
}

pub(super) async fn drain(State(api): State<Api>, _: Fields) -> Reply {
    accepted(api.controller()?.drain().await?)
}

pub(super) async fn drain_status(State(api): State<Api>, _: Fields) -> Reply {
    ok(api.0.controller.drain_status())
}

pub(super) async fn cancel_drain(State(api): State<Api>, _: Fields) -> Reply {
    api.controller()?.cancel_drain();
    deleted(Ok(()), false)
}

/// This answers during a shutdown too, so that an operator can watch it.
pub(super) async fn status(State(api): State<Api>, target: Target, _: Fields) -> Reply {
    ok(api.0.controller.status(target.db(), target.branch()).await?)
}

pub(super) async fn url(State(api): State<Api>, target: Target, fields: Fields) -> Reply {
    ok(BranchUrl { url: api.url(&fields, &target.0, fields.text("role")?.as_deref()).await? })
}

pub(super) async fn rotate_password(State(api): State<Api>, target: Target, fields: Fields) -> Reply {
    let branch = api.controller()?.storage().store.find(&target.0).await.map_err(Error::from)?;
    #[cfg(feature = "postgres")]
    if super::postgres::is_postgres(&branch) {
        return ok(BranchUrl {
            url: api.rotate_password(&fields, branch, fields.text("role")?.as_deref()).await?,
        });
    }
    let _ = fields;
    Err(super::has_no_roles(branch.target()).into())
}
