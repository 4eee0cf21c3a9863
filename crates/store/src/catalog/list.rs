//! Listing databases and branches, a page at a time. None of it wakes one.

use dormouse_core::{BranchRef, DatabaseName, Error as Refusal, boxed};
use futures::{StreamExt, TryStreamExt, stream};
use object_store::path::Path;

use crate::catalog::{Catalog, Summary};
use crate::io::{FAN_OUT, paths};
use crate::record::{Branch, BranchExt, BranchRecord, DatabaseRecord, Document, Stored, envelope};
use crate::{Error, Result};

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
    /// A page of databases. One whose record cannot be read is given with the error, and hides no other.
    #[boxed]
    pub async fn list_databases(
        &self,
        page: &Page,
    ) -> Result<Listing<(DatabaseName, Result<DatabaseRecord>)>> {
        let Listing { items, next } = self.list_records::<DatabaseRecord>(&paths::databases(), page).await?;
        let items = items.into_iter().filter_map(|(name, stored)| {
            let record = stored.map(|stored| stored.value.filter(|record| !record.deleting)).transpose()?;
            Some((name.parse().ok()?, record))
        });
        Ok(Listing { items: items.collect(), next })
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
            tokio::try_join!(self.live_database(db), self.list_records::<BranchRecord>(&folder, page))?;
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
    pub(crate) async fn list_records<T: Document>(
        &self,
        folder: &Path,
        page: &Page,
    ) -> Result<Listing<(String, Result<Stored<T>>)>> {
        let limit = page.limit.unwrap_or(Page::MAX_LIMIT);
        if !(1..=Page::MAX_LIMIT).contains(&limit) {
            return Err(Refusal::invalid(format!(
                "limit is {limit}; use 1 to {}, and `after` for more",
                Page::MAX_LIMIT
            ))
            .into());
        }
        let [prefix, after] =
            [&page.prefix, &page.after].map(|text| text.as_deref().unwrap_or_default().to_ascii_lowercase());
        // A listing starts after its offset, and a name may equal the prefix.
        let start = after.as_str().max(just_before(&prefix).as_str()).to_owned();
        let offset = Some(start).filter(|start| !start.is_empty()).map(|start| folder.clone().join(start));
        let wanted = |object: &object_store::ObjectMeta| {
            let name = object.location.filename().unwrap_or_default();
            let matches = name.starts_with(&prefix);
            (matches || name < prefix.as_str())
                .then(|| matches && name > after.as_str() && !envelope::is_tombstone(object))
        };
        let mut objects = self.objects.list_while(folder, offset.as_ref(), limit + 1, &wanted).await?;
        let name_of = |key: &Path| key.filename().unwrap_or_default().to_owned();
        let next = (objects.len() > limit).then(|| name_of(&objects[limit - 1].location));
        objects.truncate(limit);

        let read = |key: Path| async move {
            match self.records.load(key.clone()).await {
                Err(error) if error.retryable() => Err(error),
                stored => Ok((name_of(&key), stored)),
            }
        };
        let keys: Vec<Path> = objects.into_iter().map(|object| object.location).collect();
        Ok(Listing { items: stream::iter(keys).map(read).buffered(4 * FAN_OUT).try_collect().await?, next })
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
