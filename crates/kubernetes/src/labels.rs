//! What a Pod is called and labelled.

use std::collections::BTreeMap;

use dormouse_core::BranchRef;
use dormouse_store::{Branch, BranchExt};
use dormouse_workers::Purpose;
use kube::api::ObjectMeta;
use xxhash_rust::xxh3::xxh3_64;

/// The label with the store's id. A Pod that lacks ours is never seen.
pub const INSTALLATION: &str = "dormouse/installation";
pub const PROFILE: &str = "dormouse/profile";
pub const ROLE: &str = "dormouse/role";
pub const WRITER: &str = "writer";
pub const PLACEHOLDER: &str = "placeholder";
/// The annotation with its branch. A label cannot hold every name.
pub const TARGET: &str = "dormouse/target";
/// The annotation with the replica that made it.
pub const CREATOR: &str = "dormouse/replica";

/// What a Pod is for: a worker's [`Purpose`], or to be a placeholder.
#[derive(Clone, Copy)]
pub enum Role<'a> {
    Spare,
    /// It stays pending for a node autoscaler to see, and is removed once it runs.
    Placeholder,
    Candidate(&'a BranchRef),
    /// The next after the one that this record shows.
    Writer(&'a Branch),
}

impl<'a> From<Purpose<'a>> for Role<'a> {
    fn from(purpose: Purpose<'a>) -> Self {
        match purpose {
            Purpose::Spare => Self::Spare,
            Purpose::Candidate(target) => Self::Candidate(target),
            Purpose::Writer(branch) => Self::Writer(branch),
        }
    }
}

impl Role<'_> {
    /// Its labels and annotations.
    pub fn metadata(self) -> ObjectMeta {
        let (role, target, generation) = match self {
            Self::Spare => ("spare", None, None),
            Self::Placeholder => (PLACEHOLDER, None, None),
            Self::Candidate(target) => ("candidate", Some(target), None),
            Self::Writer(branch) => (WRITER, Some(branch.target()), Some(generation(branch).to_string())),
        };
        let labels = [
            (ROLE, Some(role)),
            ("dormouse/database", target.map(|target| target.db.as_str())),
            ("dormouse/branch", target.map(|target| target.branch.as_str())),
            ("dormouse/generation", generation.as_deref()),
        ];
        let labels = labels.into_iter().filter_map(|(key, text)| Some((key.to_owned(), value(text?))));
        let annotations = BTreeMap::from_iter(target.map(|target| (TARGET.to_owned(), target.to_string())));
        ObjectMeta { labels: Some(labels.collect()), annotations: Some(annotations), ..ObjectMeta::default() }
    }
}

/// A label's value begins and ends with a letter or a digit.
pub fn value(name: &str) -> String {
    name.trim_matches(['-', '_']).to_owned()
}

fn generation(branch: &Branch) -> u64 {
    branch.record().epoch.get() + 1
}

/// The names that the branch's next writer may have, in order. Every replica and every try comes to the same, so the
/// API server refuses a second Pod. A later name is for when an earlier Pod failed, and is still being removed.
pub fn writer_names(installation: &str, branch: &Branch) -> impl Iterator<Item = String> + use<> {
    let target = branch.target();
    let timeline = branch.record().timeline;
    let hash = xxh3_64(format!("{installation} {target} {timeline}").as_bytes());
    let first = format!("{}-{hash:016x}-{}", name_prefix(target), generation(branch));
    std::iter::once(first.clone()).chain((2..).map(move |attempt| format!("{first}-{attempt}")))
}

/// An installation has one placeholder at most for each profile.
pub fn placeholder_name(installation: &str, profile: &str) -> String {
    format!("dormouse-placeholder-{:016x}", xxh3_64(format!("{installation} {profile}").as_bytes()))
}

/// The start of a name, short enough that the whole can be a host name.
pub fn name_prefix(target: &BranchRef) -> String {
    format!("dormouse-{:.16}", target.db.as_str().replace('_', "-"))
}
