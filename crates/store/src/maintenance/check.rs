//! Verifying every object that a database needs, or a whole store.

use std::collections::{BTreeSet, HashSet};

use dormouse_core::{BranchRef, DatabaseName, boxed};
use futures::{StreamExt, stream};
use object_store::path::Path;
use serde::{Deserialize, Serialize};

use crate::cluster::Installation;
use crate::io::paths;
use crate::maintenance::Maintenance;
use crate::record::{
    Branch, BranchExt, BranchRecord, DatabaseRecord, Extent, ExtentObjects, Kept, LayerRef, MAX_RACES,
    envelope,
};
use crate::timeline::{Claimant, History, Log, PinName, layer};
use crate::{Error, Result};

/// What a check found.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct CheckReport {
    /// How many databases were checked.
    #[serde(default)]
    pub databases: usize,
    /// How many branches were checked.
    pub branches: usize,
    /// How many bytes of layers, hot sets and log entries were read and found sound.
    pub bytes: u64,
    /// A line for each fault, with the branch and the object's name. None if all is well.
    pub problems: Vec<String>,
}

impl CheckReport {
    fn add(&mut self, more: Self) {
        self.databases += more.databases;
        self.branches += more.branches;
        self.bytes = self.bytes.saturating_add(more.bytes);
        self.problems.extend(more.problems);
    }
}

/// How many databases of a store are checked at once.
const DATABASES_AT_ONCE: usize = 16;

impl Maintenance {
    /// As [`check`](Self::check), for every database of the store, and for those that are deleted
    /// and kept. `on_progress` hears how many have been checked, and of how many.
    #[boxed]
    pub async fn check_all(&self, on_progress: &(dyn Fn(usize, usize) + Sync)) -> Result<CheckReport> {
        // A database whose record is lost shows by what else it has.
        let mut names = BTreeSet::new();
        for (folder, depth) in [("records/databases", 2), ("records/branches", 2), ("data", 1)] {
            let listed = self.objects.list(&folder.into()).await?;
            let name = |key: &Path| key.as_ref().split('/').nth(depth)?.parse::<DatabaseName>().ok();
            let used = listed.iter().filter(|object| depth == 1 || !envelope::is_bare_tombstone(object));
            names.extend(used.filter_map(|object| name(&object.location)));
        }
        let installation = self.records.load::<Installation>(paths::installation()).await?;
        if installation.value.is_none() && names.is_empty() {
            return Err(Error::not_a_store());
        }
        let total = names.len();
        let check = |db: DatabaseName| async move {
            match self.check(&db).await {
                Err(Error::NoDatabase(_)) => self.check_names(self.records.branch_names(&db).await?).await,
                checked => checked,
            }
        };
        let mut all = CheckReport::default();
        all.problems
            .extend(installation.value.is_none().then(|| Error::missing(installation.key).to_string()));
        let mut reports = stream::iter(names).map(check).buffered(DATABASES_AT_ONCE).enumerate();
        while let Some((index, report)) = reports.next().await {
            all.add(report?);
            on_progress(index + 1, total);
        }
        match self.catalog.tokens(None).await {
            Err(error) if error.retryable() => return Err(error),
            checked => all.problems.extend(checked.err().map(|error| error.to_string())),
        }
        Ok(all)
    }

    /// Reads every record, pin, layer, hot set and log entry that the database needs, from the store and not from a
    /// cache. It writes nothing, and may run while the database is in use.
    #[boxed]
    pub async fn check(&self, db: &DatabaseName) -> Result<CheckReport> {
        let (database, targets) = tokio::join!(
            self.records.load::<DatabaseRecord>(paths::database(db)),
            self.records.branch_names(db)
        );
        let mut report = CheckReport { databases: 1, ..CheckReport::default() };
        let mut targets: BTreeSet<BranchRef> = targets?.into_iter().collect();
        match database {
            Ok(stored) if stored.value.as_ref().is_some_and(|database| !database.deleting) => {}
            Ok(stored) if stored.revision > 0 || targets.is_empty() => {
                return Err(Error::NoDatabase(db.clone()));
            }
            Ok(_) if self.awaits_its_record(db).await? => {}
            Ok(stored) => report.problems.push(Error::missing(stored.key).to_string()),
            Err(error) if error.retryable() => return Err(error),
            Err(error) => report.problems.push(error.to_string()),
        }
        match self.catalog.lists_tokens(db).await {
            Err(error) if error.retryable() => return Err(error),
            checked => report.problems.extend(checked.err().map(|error| error.to_string())),
        }
        // A record that is gone shows by the data that it left.
        let data = self.objects.list(&paths::data(db)).await?;
        let homes = data.iter().filter_map(|object| paths::parse_data(&object.location));
        let must_exist: BTreeSet<_> =
            homes.map(|(home, _)| BranchRef { db: db.clone(), branch: home.branch }).collect();
        targets.extend(must_exist.into_iter().chain([BranchRef::main(db.clone())]));

        report.add(self.check_names(targets).await?);
        Ok(report)
    }

    /// Checks the branches that have these names, and the deleted ones that are kept under them.
    async fn check_names(&self, targets: impl IntoIterator<Item = BranchRef>) -> Result<CheckReport> {
        let mut report = CheckReport::default();
        let mut sound = HashSet::new();
        for target in targets {
            let problems = self.check_branch(&target, &mut sound, &mut report).await?;
            report.problems.extend(problems.iter().map(|problem| format!("{target}: {problem}")));
        }
        Ok(report)
    }

    /// Whether a database whose record was not found is only new: that record is written after its `main`.
    async fn awaits_its_record(&self, db: &DatabaseName) -> Result<bool> {
        match self.records.load::<BranchRecord>(paths::branch(&BranchRef::main(db.clone()))).await {
            Ok(main) if main.revision > 0 && main.value.as_ref().is_none_or(|main| main.importing) => {
                Err(Error::NoDatabase(db.clone()))
            }
            Ok(main) if main.value.as_ref().is_some_and(|main| main.fresh) => Ok(true),
            Err(error) if error.retryable() => Err(error),
            _ => Ok(self.records.load::<DatabaseRecord>(paths::database(db)).await?.revision > 0),
        }
    }

    async fn check_branch(
        &self,
        target: &BranchRef,
        sound: &mut HashSet<Extent>,
        report: &mut CheckReport,
    ) -> Result<Vec<Error>> {
        let mut problems = Vec::new();
        let mut checked = None;
        let mut is_live = false;
        for _ in 0..MAX_RACES {
            let (stored, kept) = match self.records.load_with_kept(target).await {
                Ok((stored, _)) if stored.revision == 0 => return Ok(vec![Error::missing(stored.key)]),
                Ok(found) => found,
                Err(error) if error.retryable() => return Err(error),
                Err(error) => return Ok(vec![error]),
            };
            let live = Branch::of(target, stored).filter(|branch| !branch.record().deleting);
            is_live = live.is_some();
            let whole = kept.iter().filter(|kept| !kept.entry.is_filling);
            let branches = Vec::from_iter(live.into_iter().chain(whole.map(Kept::as_branch)));
            // What is missing may have been collected, unless the records are as they were.
            let needs = |record: &BranchRecord| (record.timeline, record.manifest.clone(), record.kept_from);
            let now = Some(Vec::from_iter(branches.iter().map(|branch| needs(branch.record()))));
            if std::mem::replace(&mut checked, now.clone()) != now {
                problems.clear();
                for branch in &branches {
                    problems.extend(self.check_timelines(branch, sound, &mut report.bytes).await?);
                }
                if !problems.is_empty() {
                    continue;
                }
            }
            break;
        }
        report.branches += usize::from(is_live);
        Ok(problems)
    }

    async fn check_timelines(
        &self,
        branch: &Branch,
        sound: &mut HashSet<Extent>,
        bytes: &mut u64,
    ) -> Result<Vec<Error>> {
        let target = branch.target();
        let record = branch.record();
        let mut problems = Vec::new();
        let mut note = |result: Result<()>| match result {
            Err(error) if error.retryable() => Err(error),
            result => {
                problems.extend(result.err());
                Ok(())
            }
        };
        let tail = Log::new(&self.timelines, target, record).read_tail(record).await;
        note(tail.map(|tail| *bytes += tail.stored_bytes))?;

        if let Some(hot) = record.manifest.hot.as_ref().filter(|hot| !sound.contains(&hot.extent())) {
            note(self.timelines.read_hot_set(&target.db, hot).await.map(|_| {
                *bytes += hot.size;
                sound.insert(hot.extent());
            }))?;
        }

        let home = record.home(&target.branch);
        if let Some(source) =
            record.source.clone().filter(|_| record.extents().any(|extent| extent.home != home))
        {
            let pin = PinName { under: source, claimant: Claimant::Timeline(home) };
            note(
                self.timelines
                    .get_pin(&target.db, &pin)
                    .await
                    .and_then(|found| found.map(drop).ok_or_else(|| Error::missing(pin.key(&target.db)))),
            )?;
        }

        let mut layers = record.manifest.layers.clone();
        let mut timeline = record.timeline;
        let mut source = record.source.clone();
        loop {
            match self.timelines.former(branch, timeline, source.as_ref()).await {
                Ok(Some(former)) => {
                    let History { layers: kept, .. } = former.history;
                    layers.extend(kept);
                    timeline = former.history.timeline;
                    source = former.history.source;
                }
                end => break note(end.map(drop))?,
            }
        }
        for layer in layers {
            if !sound.contains(&layer.extent) {
                note(self.check_layer(&target.db, &layer).await.map(|()| {
                    *bytes = bytes.saturating_add(layer.size);
                    sound.insert(layer.extent);
                }))?;
            }
        }
        Ok(problems)
    }

    pub(crate) async fn check_layer(&self, db: &DatabaseName, layer: &LayerRef) -> Result<()> {
        match &layer.extent.objects {
            ExtentObjects::Layer(name) => layer::verify(&self.timelines, db, layer, *name).await,
            ExtentObjects::Entries(positions) => {
                Log { timelines: self.timelines.clone(), db: db.clone(), home: layer.extent.home.clone() }
                    .read_range(positions.clone(), layer.id)
                    .await
                    .map(drop)
            }
        }
    }
}
