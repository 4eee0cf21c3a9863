//! Moving one database's layers to another store, and verifying them there.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::sync::atomic::{AtomicU64, Ordering};

use dormouse_core::{DatabaseName, Id};
use futures::future::try_join_all;
use futures::{StreamExt, stream};
use object_store::path::Path;
use tokio::sync::Semaphore;

use crate::io::{DataObject, FAN_OUT, Home, paths};
use crate::record::{BranchRecord, Extent, HotRef, LayerRef, MAX_RACES, Stored, Swap};
use crate::store::{Store, StoreExt};
use crate::{Error, Result};

/// Most objects have 8 MiB at most, so this bounds memory.
const OBJECTS_AT_ONCE: usize = 32;

/// What all the copying of one run shares.
pub(super) struct Transfer<'a> {
    pub from: &'a Store,
    pub to: &'a Store,
    permits: Semaphore,
    bytes: AtomicU64,
    objects: AtomicU64,
}

impl<'a> Transfer<'a> {
    pub fn new(from: &'a Store, to: &'a Store) -> Self {
        Self { from, to, permits: Semaphore::new(OBJECTS_AT_ONCE), bytes: 0.into(), objects: 0.into() }
    }

    /// How many bytes it has copied.
    pub fn bytes(&self) -> u64 {
        self.bytes.load(Ordering::Relaxed)
    }

    /// How many objects.
    pub fn objects(&self) -> u64 {
        self.objects.load(Ordering::Relaxed)
    }

    async fn copy_object(&self, from: &Path, to: &Path) -> Result<()> {
        let _permit = self.permits.acquire().await;
        let (bytes, _) = self.from.catalog().objects.get(from).await?.ok_or_else(|| Error::missing(from))?;
        let size = bytes.len() as u64;
        self.to.catalog().objects.put_unique(to, bytes).await?;
        self.bytes.fetch_add(size, Ordering::Relaxed);
        self.objects.fetch_add(1, Ordering::Relaxed);
        Ok(())
    }

    /// Makes sure that a name's record in the target has reached `revision`. GC takes an object of a timeline that was born
    /// later than its record for a sign of damage.
    pub async fn raise_revision(&self, key: Path, revision: u64) -> Result<Stored<BranchRecord>> {
        let records = self.to.records();
        let mut stored = records.load::<BranchRecord>(key).await?;
        for _ in 0..MAX_RACES {
            if stored.revision >= revision {
                return Ok(stored);
            }
            let mut raised = stored.next(stored.value.clone());
            raised.revision = revision;
            stored = records.swap_to(&stored, raised).await.map(Swap::latest)?;
        }
        Err(Error::Contended(stored.key.to_string()))
    }
}

/// Where one database's objects go.
pub(super) struct Copier<'a> {
    transfer: &'a Transfer<'a>,
    from_db: DatabaseName,
    to_db: DatabaseName,
    /// How much later each timeline is born in the target.
    shift: u64,
    /// The source's objects, as of the last [`refresh`](Self::refresh).
    sources: BTreeMap<Home, Vec<(DataObject, Path)>>,
    present: BTreeSet<Path>,
    /// The layers that are known to be whole in the target, under their names in the source.
    pub sound: HashSet<(Extent, Id)>,
}

impl<'a> Copier<'a> {
    pub fn new(transfer: &'a Transfer<'a>, from_db: &DatabaseName, to_db: &DatabaseName, shift: u64) -> Self {
        let (from_db, to_db) = (from_db.clone(), to_db.clone());
        Self {
            transfer,
            from_db,
            to_db,
            shift,
            sources: BTreeMap::new(),
            present: BTreeSet::new(),
            sound: HashSet::new(),
        }
    }

    /// Lists both sides. It must follow the captures that are to be copied.
    pub async fn refresh(&mut self) -> Result<()> {
        let (from, to) = (paths::data(&self.from_db), paths::data(&self.to_db));
        let Transfer { from: source, to: target, .. } = self.transfer;
        let (sources, present) =
            tokio::try_join!(source.catalog().objects.list(&from), target.catalog().objects.list(&to))?;
        self.present = present.into_iter().map(|object| object.location).collect();
        self.sources.clear();
        for object in sources {
            if let Some((home, kind)) = paths::parse_data(&object.location) {
                self.sources.entry(home).or_default().push((kind, object.location));
            }
        }
        Ok(())
    }

    /// Copies those of `layers` that the target lacks, and gives the error of each that did not arrive whole.
    pub async fn copy_layers(&mut self, layers: Vec<LayerRef>) -> HashMap<(Extent, Id), Error> {
        let mut seen = HashSet::new();
        let key = |layer: &LayerRef| (layer.extent.clone(), layer.id);
        let wanted =
            layers.into_iter().filter(|layer| !self.sound.contains(&key(layer)) && seen.insert(key(layer)));
        let wanted = Vec::from_iter(wanted);
        let this = &*self;
        let copy = |layer: LayerRef| async move { (key(&layer), this.copy_layer(&layer).await) };
        let copied: Vec<_> = stream::iter(wanted).map(copy).buffered(FAN_OUT / 4).collect().await;
        let mut failures = HashMap::new();
        for (key, result) in copied {
            match result {
                Ok(()) => drop(self.sound.insert(key)),
                Err(error) => drop(failures.insert(key, error)),
            }
        }
        failures
    }

    async fn copy_layer(&self, layer: &LayerRef) -> Result<()> {
        let Transfer { from, to, .. } = self.transfer;
        let mut moved = layer.clone();
        moved.extent.home.timeline.born += self.shift;
        self.copy_extent(&layer.extent, false).await?;
        match to.maintenance().check_layer(&self.to_db, &moved).await {
            // What is there may be from a run that met a damaged source. It is replaced only with what is sound.
            Err(error) if !error.retryable() => {
                from.maintenance().check_layer(&self.from_db, layer).await?;
                self.copy_extent(&layer.extent, true).await?;
                to.maintenance().check_layer(&self.to_db, &moved).await
            }
            checked => checked,
        }
    }

    /// Says whether the hot set has arrived whole. A branch can do without it.
    pub async fn copy_hot_set(&self, hot: &HotRef) -> Result<bool> {
        let mut moved = hot.clone();
        moved.home.timeline.born += self.shift;
        let copy = async {
            self.copy_extent(&hot.extent(), false).await?;
            self.transfer.to.timelines().read_hot_set(&self.to_db, &moved).await
        };
        match copy.await {
            Err(error) if error.retryable() => Err(error),
            copied => Ok(copied.is_ok()),
        }
    }

    async fn copy_extent(&self, extent: &Extent, replaces: bool) -> Result<()> {
        let home = &extent.home;
        let mut moved = home.clone();
        moved.timeline.born += self.shift;
        let objects =
            self.sources.get(home).into_iter().flatten().filter(|(kind, _)| extent.contains(home, *kind));
        let copies = objects.filter_map(|(_, from)| {
            let to = moved.same_object(&self.to_db, from);
            (replaces || !self.present.contains(&to))
                .then_some(async move { self.transfer.copy_object(from, &to).await })
        });
        try_join_all(Vec::from_iter(copies)).await.map(drop)
    }
}
