//! The operations on branches, for code that should not care where its controller runs.

use async_trait::async_trait;

use crate::{At, BranchInfo, BranchList, BranchUpdate, DivergeStats, GcReport, NewBranch, Page, Result};

/// Making, listing, resetting and deleting branches. See [`Controller`](crate::Controller) for each operation.
///
/// A method that a later release adds will have a default, so a host may implement it too.
#[async_trait]
pub trait BranchControl: Send + Sync {
    /// Makes a branch of `from`.
    async fn create_branch(&self, db: &str, branch: NewBranch, from: &str, at: At) -> Result<BranchInfo>;

    /// One branch.
    async fn branch(&self, db: &str, branch: &str) -> Result<BranchInfo>;

    /// A page of branches.
    async fn list_branches(&self, db: &str, page: &Page) -> Result<BranchList>;

    /// How far a branch has moved from its parent.
    async fn divergence(&self, db: &str, branch: &str) -> Result<DivergeStats>;

    /// Changes a branch's settings.
    async fn update_branch(&self, db: &str, branch: &str, update: BranchUpdate) -> Result<BranchInfo>;

    /// Moves a branch to its parent's head, or with `at` to a state in its own history.
    async fn reset_branch(&self, db: &str, branch: &str, at: Option<At>) -> Result<BranchInfo>;

    /// Deletes a branch, and with `cascade` its children.
    async fn delete_branch(&self, db: &str, branch: &str, cascade: bool) -> Result<()>;

    /// Frees what no branch of the database can read.
    async fn gc(&self, db: &str) -> Result<GcReport>;
}

/// Implements the trait by a type's own methods of the same names, which need no import.
macro_rules! delegate_to_inherent_methods {
    ($type:ty) => {
        #[async_trait]
        impl BranchControl for $type {
            async fn create_branch(
                &self,
                db: &str,
                branch: NewBranch,
                from: &str,
                at: At,
            ) -> Result<BranchInfo> {
                Self::create_branch(self, db, branch, from, at).await
            }

            async fn branch(&self, db: &str, branch: &str) -> Result<BranchInfo> {
                Self::branch(self, db, branch).await
            }

            async fn list_branches(&self, db: &str, page: &Page) -> Result<BranchList> {
                Self::list_branches(self, db, page).await
            }

            async fn divergence(&self, db: &str, branch: &str) -> Result<DivergeStats> {
                Self::divergence(self, db, branch).await
            }

            async fn update_branch(
                &self,
                db: &str,
                branch: &str,
                update: BranchUpdate,
            ) -> Result<BranchInfo> {
                Self::update_branch(self, db, branch, update).await
            }

            async fn reset_branch(&self, db: &str, branch: &str, at: Option<At>) -> Result<BranchInfo> {
                Self::reset_branch(self, db, branch, at).await
            }

            async fn delete_branch(&self, db: &str, branch: &str, cascade: bool) -> Result<()> {
                Self::delete_branch(self, db, branch, cascade).await
            }

            async fn gc(&self, db: &str) -> Result<GcReport> {
                Self::gc(self, db).await
            }
        }
    };
}

delegate_to_inherent_methods!(crate::Controller);
#[cfg(feature = "client")]
delegate_to_inherent_methods!(crate::Client);
