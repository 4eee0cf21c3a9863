//! Choosing databases by name and by label.

use crate::{DatabaseInfo, DatabaseList, Error, Page, Result};

/// Which databases an operation is for. The default is all.
///
/// ```
/// let paying = dormouse::Selection::default().prefix("tenant-").label("plan=pro")?;
/// # Ok::<(), dormouse::Error>(())
/// ```
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Selection {
    prefix: Option<String>,
    labels: Vec<(String, Option<String>)>,
}

impl Selection {
    /// Only those whose names start with this.
    #[must_use]
    pub fn prefix(self, prefix: impl Into<String>) -> Self {
        Self { prefix: Some(prefix.into()), ..self }
    }

    /// Only those that also have this label: `NAME=VALUE`, or `NAME` for any value.
    pub fn label(mut self, label: &str) -> Result<Self> {
        let (name, value) =
            label.split_once('=').map_or((label, None), |(name, value)| (name, Some(value.trim())));
        let name = name.trim().trim_start_matches(crate::update::LABEL);
        if crate::update::check_label(name, None).is_err() || value == Some("") {
            return Err(Error::invalid(
                "write a label as NAME=VALUE, such as plan=pro, or as NAME for any value",
            ));
        }
        self.labels.push((name.to_ascii_lowercase(), value.map(str::to_owned)));
        Ok(self)
    }

    /// One whose record cannot be read may have any label, so it is not passed over in silence.
    pub(crate) fn has_labels_of(&self, database: &DatabaseInfo) -> bool {
        let has = |(name, wanted): &(String, Option<String>)| {
            database
                .labels
                .get(name)
                .is_some_and(|value| wanted.as_ref().is_none_or(|wanted| wanted == value))
        };
        database.error.is_some() || self.labels.iter().all(has)
    }

    /// Those of all the pages that `list` gives.
    pub(crate) async fn collect<F>(&self, list: impl Fn(Page) -> F) -> Result<Vec<DatabaseInfo>>
    where
        F: Future<Output = Result<DatabaseList>>,
    {
        let mut selected = Vec::new();
        let mut page = Page::default();
        page.prefix.clone_from(&self.prefix);
        loop {
            let DatabaseList { databases, next } = list(page.clone()).await?;
            selected.extend(databases.into_iter().filter(|database| self.has_labels_of(database)));
            if next.is_none() {
                return Ok(selected);
            }
            page.after = next;
        }
    }
}
