//! Listing databases and branches, a page at a time. None of it wakes one.

use dormouse_core::{BranchRef, DatabaseName, Error as Refusal, boxed};
use futures::{StreamExt, TryStreamExt, stream};
use object_store::path::Path;

use crate::catalog::{Catalog, Summary};
use crate::io::{FAN_OUT, paths};
use crate::record::{Branch, BranchExt, BranchRecord, Stored, envelope};
use crate::{Error, Result};

/// How many names of a page are read at once.
const READS_AT_ONCE: usize = 8 * FAN_OUT;

/// Which part of a list to give.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Page {
    /// Only names that start with this.
    pub prefix: Option<String>,
    /// Only names after this one.
    pub after: Option<String>,
    /// How many at most: 1 to [`Page::MAX_LIMIT`], which is also the default.
    pub limit: Option<usize>,
}

impl Page {
    /// Sets [`prefix`](Self::prefix).
    #[must_use]
    pub fn prefix(self, prefix: impl Into<String>) -> Self {
        Self { prefix: Some(prefix.into()), ..self }
    }

    /// Sets [`after`](Self::after).
    #[must_use]
    pub fn after(self, next: impl Into<String>) -> Self {
        Self { after: Some(next.into()), ..self }
    }

    /// Sets [`limit`](Self::limit).
    #[must_use]
    pub fn limit(self, limit: usize) -> Self {
        Self { limit: Some(limit), ..self }
    }

    /// The most that one page holds.
    pub const MAX_LIMIT: usize = 1000;

    pub(crate) fn checked_limit(&self) -> Result<usize> {
        let limit = self.limit.unwrap_or(Self::MAX_LIMIT);
        if !(1..=Self::MAX_LIMIT).contains(&limit) {
            let message = format!("limit is {limit}; use 1 to {}, and `after` for more", Self::MAX_LIMIT);
            return Err(Refusal::invalid(message).into());
        }
        Ok(limit)
    }

    /// The prefix and `after`, as names are stored. Each is empty if there is none.
    pub(crate) fn bounds(&self) -> [String; 2] {
        [&self.prefix, &self.after].map(|text| text.as_deref().unwrap_or_default().to_ascii_lowercase())
    }
}

/// One page of a list, in order of name.
#[derive(Clone, Debug)]
pub struct Listing<T> {
    /// What is on it.
    pub items: Vec<T>,
    /// The next page's [`after`](Page::after), unless this is the last.
    pub next: Option<String>,
}

impl Catalog {
    /// A page of databases, each with its `main`. One whose records cannot be read is given with the error, and hides no other.
    #[boxed]
    pub async fn list_databases(&self, page: &Page) -> Result<Listing<(DatabaseName, Result<Branch>)>> {
        let limit = page.checked_limit()?;
        let [prefix, after] = page.bounds();
        let mut names = self.list_names(&paths::databases(), &prefix, &after, limit + 1).await?;
        let next = (names.len() > limit).then(|| names[limit - 1].clone());
        names.truncate(limit);
        let find_main = |db: DatabaseName| async move {
            match self.find(&BranchRef::main(db.clone())).await {
                Err(Error::NoDatabase(_)) => Ok(None),
                Err(error) if error.retryable() => Err(error),
                main => Ok(Some((db, main))),
            }
        };
        let names = Vec::from_iter(names.iter().filter_map(|name| name.parse().ok()));
        let mains =
            stream::iter(names).map(find_main).buffered(READS_AT_ONCE).try_filter_map(async |main| Ok(main));
        Ok(Listing { items: mains.try_collect().await?, next })
    }

    /// A page of a database's branches. This wakes nothing. One that cannot be read is given with the
    /// error, and hides no other.
    #[boxed]
    pub async fn list_branches(
        &self,
        db: &DatabaseName,
        page: &Page,
    ) -> Result<Listing<(BranchRef, Result<Summary>)>> {
        let folder = paths::branches(db);
        let (id, Listing { items, next }) =
            tokio::try_join!(self.live_database(db), self.list_branch_records(&folder, page))?;
        let summarize = |(name, stored): (String, Result<_>)| async move {
            let Ok(branch) = name.parse() else { return Ok(None) };
            let target = BranchRef { db: db.clone(), branch };
            let summary = match stored.map(|stored| Branch::of(&target, stored)) {
                Ok(Some(branch)) if branch.record().database == id && !branch.record().deleting => {
                    self.summarize(branch).await
                }
                Ok(_) => return Ok(None),
                Err(error) => Err(error),
            };
            match summary {
                Err(Error::NoBranch(_) | Error::NoDatabase(_)) => Ok(None),
                Err(error) if error.retryable() => Err(error),
                summary => Ok(Some((target, summary))),
            }
        };
        let summaries =
            stream::iter(items).map(summarize).buffered(FAN_OUT).try_filter_map(async |summary| Ok(summary));
        Ok(Listing { items: summaries.try_collect().await?, next })
    }

    /// A page of the records in `folder` that are not tombstones, by name.
    async fn list_branch_records(
        &self,
        folder: &Path,
        page: &Page,
    ) -> Result<Listing<(String, Result<Stored<BranchRecord>>)>> {
        let limit = page.checked_limit()?;
        let [prefix, mut after] = page.bounds();
        let read = |name: String| async move {
            match self.records.load::<BranchRecord>(folder.clone().join(name.as_str())).await {
                Err(error) if error.retryable() => Err(error),
                Ok(Stored { value: None, .. }) => Ok(None),
                stored => Ok(Some((name, stored))),
            }
        };
        let mut items = Vec::new();
        // A tombstone that keeps a deleted branch looks live in a listing, so it may take several to fill the page.
        let mut wanted = limit + 1;
        loop {
            let names = self.list_names(folder, &prefix, &after, wanted).await?;
            let is_last = names.len() < wanted;
            after = names.last().cloned().unwrap_or_default();
            let live =
                stream::iter(names).map(read).buffered(READS_AT_ONCE).try_filter_map(async |it| Ok(it));
            items.extend(live.try_collect::<Vec<_>>().await?);
            if is_last || items.len() > limit {
                break;
            }
            wanted = (limit + 1 - items.len()).max(READS_AT_ONCE);
        }
        let next = (items.len() > limit).then(|| items[limit - 1].0.clone());
        items.truncate(limit);
        Ok(Listing { items, next })
    }

    /// Up to `limit` names in `folder` that have `prefix` and come `after` that one, but for those of bare tombstones.
    pub(crate) async fn list_names(
        &self,
        folder: &Path,
        prefix: &str,
        after: &str,
        limit: usize,
    ) -> Result<Vec<String>> {
        // A listing starts after its offset, and a name may equal the prefix.
        let start = after.max(just_before(prefix).as_str()).to_owned();
        let offset = Some(start).filter(|start| !start.is_empty()).map(|start| folder.clone().join(start));
        let wanted = |object: &object_store::ObjectMeta| {
            let name = object.location.filename().unwrap_or_default();
            let matches = name.starts_with(prefix);
            (matches || name < prefix)
                .then(|| matches && name > after && !envelope::is_bare_tombstone(object))
        };
        let objects = self.objects.list_while(folder, offset.as_ref(), limit, &wanted).await?;
        Ok(objects.iter().map(|object| object.location.filename().unwrap_or_default().to_owned()).collect())
    }
}

/// Text that sorts before every name that starts with `prefix`, and after nearly all others.
fn just_before(prefix: &str) -> String {
    let mut text = prefix.to_owned();
    match text.pop() {
        Some(last @ ('1'..='9' | 'b'..='z')) => text + &format!("{}zzzz", char::from(last as u8 - 1)),
        _ => text,
    }
}
