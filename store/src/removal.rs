//! Deleting databases.

use dormouse_wire::{BranchRef, DatabaseName};

use crate::document::{Change, Stored};
use crate::{Branch, BranchRecord, Claim, DatabaseRecord, Id, Purpose, Result, Store, keys};

impl Store {
    /// Fences and removes the branches of a database that is marked as deleting, then the database.
    pub(crate) async fn finish_deleting_database(&self, db: &DatabaseName, id: Id) -> Result<()> {
        let target = BranchRef::main(db.clone());
        let main = Branch::of(&target, self.load(keys::branch(&target)).await?);
        if let Some(main) = main.filter(|main| main.record().database == id) {
            let claim = Claim::new(Purpose::Manage, std::time::Duration::from_secs(5));
            let (tenure, was_clean) = self.take_lease(main, &claim).await?;
            tenure.recover(was_clean).await?;
            let bury = |stored: &Stored<BranchRecord>| tenure.ours(stored).map(|_| Change::Tombstone);
            self.update(tenure.stored().clone(), bury).await?;
        }
        let bury = |stored: &Stored<DatabaseRecord>| {
            Ok(if stored.value.as_ref().is_some_and(|record| record.id == id) {
                Change::Tombstone
            } else {
                Change::Keep
            })
        };
        self.update(self.load(keys::database(db)).await?, bury).await.map(drop)
    }
}
