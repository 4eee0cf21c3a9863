//! The store itself. Each request takes effect at one instant.

use std::collections::BTreeMap;
use std::fmt;
use std::hash::{DefaultHasher, Hasher};
use std::ops::Bound;

use bytes::Bytes;

#[derive(Clone, Debug)]
pub(crate) enum Action {
    Get,
    Put(Bytes, Condition),
    Delete,
    /// One page of the objects whose keys start with the request's, after this one.
    List(String),
}

#[derive(Clone, Debug)]
pub(crate) enum Condition {
    None,
    Absent,
    Matches(Option<String>),
}

#[derive(Clone, Debug)]
pub(crate) enum Answer {
    Found(Object),
    NotFound,
    Stored(Object),
    Exists,
    Changed,
    Deleted,
    /// Keys and sizes, and whether there are more.
    Page(Vec<(String, u64)>, bool),
    Failed(&'static str),
}

#[derive(Clone, Debug)]
pub(crate) struct Object {
    pub bytes: Bytes,
    /// As on S3, equal bytes have equal tags.
    pub e_tag: String,
}

#[derive(Default)]
pub(crate) struct Bucket(BTreeMap<String, Object>);

impl Bucket {
    pub fn apply(&mut self, key: &str, action: &Action, page_size: usize) -> Answer {
        match action {
            Action::Get => self.0.get(key).cloned().map_or(Answer::NotFound, Answer::Found),
            Action::Delete => self.0.remove(key).map_or(Answer::NotFound, |_| Answer::Deleted),
            Action::Put(bytes, condition) => match (condition, self.0.get(key)) {
                (Condition::Absent, Some(_)) => Answer::Exists,
                (Condition::Matches(tag), old) if old.is_none_or(|old| Some(&old.e_tag) != tag.as_ref()) => {
                    Answer::Changed
                }
                _ => {
                    let mut hasher = DefaultHasher::new();
                    hasher.write(bytes);
                    let object = Object { bytes: bytes.clone(), e_tag: hasher.finish().to_string() };
                    self.0.insert(key.to_owned(), object.clone());
                    Answer::Stored(object)
                }
            },
            Action::List(after) => {
                let rest =
                    self.0.range::<str, _>((Bound::Excluded(after.as_str().max(key)), Bound::Unbounded));
                let mut rest = rest.take_while(|(name, _)| name.starts_with(key));
                let page =
                    rest.by_ref().take(page_size).map(|(name, it)| (name.clone(), it.bytes.len() as u64));
                Answer::Page(page.collect(), rest.next().is_some())
            }
        }
    }

    pub fn contains(&self, key: &str) -> bool {
        self.0.contains_key(key)
    }

    pub fn objects(&self) -> impl Iterator<Item = (&str, &Bytes)> {
        self.0.iter().map(|(key, object)| (key.as_str(), &object.bytes))
    }
}

impl Action {
    pub fn verb(&self) -> &'static str {
        match self {
            Self::Get => "GET",
            Self::Put(..) => "PUT",
            Self::Delete => "DELETE",
            Self::List(_) => "LIST",
        }
    }
}

impl fmt::Display for Answer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Found(object) | Self::Stored(object) => write!(f, "{} bytes", object.bytes.len()),
            Self::NotFound => f.write_str("not found"),
            Self::Exists => f.write_str("refused: exists"),
            Self::Changed => f.write_str("refused: changed"),
            Self::Deleted => f.write_str("deleted"),
            Self::Page(objects, more) => {
                write!(f, "{}{} objects", objects.len(), if *more { "+" } else { "" })
            }
            Self::Failed(why) => f.write_str(why),
        }
    }
}
