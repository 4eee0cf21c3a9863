//! What the jobs of [`fleet`](crate::fleet) need of the control API.

use reqwest::Method;
use serde_json::json;

use super::{Client, at_to_json, branch_path};
use crate::messages::VisitBegun;
use crate::{At, BranchInfo, BranchRef, MigrationMark, Result};

impl Client {
    /// Makes a branch of a state of `parent`, under a free name, to look at or to try something on. Delete it afterwards.
    /// Nothing of it is then kept. Otherwise it expires within an hour.
    pub async fn create_scratch(&self, parent: &BranchRef, at: At, read_only: bool) -> Result<BranchRef> {
        let path = format!("{}/scratch", branch_path(parent.db.as_str(), parent.branch.as_str())?);
        let made: BranchInfo =
            self.post(&path, json!({"at": at_to_json(at), "read_only": read_only})).await?;
        Ok(parent.sibling(made.name))
    }

    /// Runs `work` on such a branch, and deletes that.
    pub(crate) async fn with_scratch<T, F: Future<Output = T>>(
        &self,
        parent: &BranchRef,
        read_only: bool,
        work: impl FnOnce(BranchRef) -> F,
    ) -> Result<T> {
        let scratch = self.create_scratch(parent, At::Head, read_only).await?;
        let outcome = work(scratch.clone()).await;
        // If this fails, it expires.
        let _ = self.delete_branch(scratch.db.as_str(), scratch.branch.as_str(), true).await;
        Ok(outcome)
    }

    /// Wakes the branch, behind every client that waits for a wake.
    pub(crate) async fn begin_visit(&self, target: &BranchRef) -> Result<VisitBegun> {
        self.post(&format!("v1/db/{target}/begin-visit"), json!({})).await
    }

    /// Lets the branch sleep again if the visit woke it, and notes how far it has been migrated.
    pub(crate) async fn end_visit(
        &self,
        target: &BranchRef,
        visit: &VisitBegun,
        mark: Option<MigrationMark>,
    ) -> Result<()> {
        let mut body = match mark {
            Some(MigrationMark { count, last, digest, .. }) => {
                json!({"timeline": visit.timeline, "count": count, "last": last, "digest": digest})
            }
            None if visit.was_cold => json!({}),
            None => return Ok(()),
        };
        body["sleep"] = visit.was_cold.into();
        let request = self.control.request(Method::POST, &format!("v1/db/{target}/end-visit"));
        self.control.send(request.json(&body)).await.map(drop)
    }
}
