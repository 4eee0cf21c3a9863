//! Bringing a deleted database or branch back.
//!
//! It comes back with its timeline, and so with its history and the fence in its log. It gets a new id, as a new branch of
//! that name would. So nothing that was under way for the old id, such as a slow delete, can touch it.

use dormouse_core::{BranchRef, Error as Refusal, ErrorCode, Id, boxed};
use futures::{StreamExt, TryStreamExt, stream};

use crate::catalog::{Catalog, Found, NoHooks};
use crate::io::{FAN_OUT, Home, LayerName, paths};
use crate::record::{Branch, BranchExt, BranchRecord, Kept, Life, MAX_RACES, Parent, Stored};
use crate::timeline::{Claimant, Pin, PinName};
use crate::{Error, Result};

/// A record remembers its first life, and this many in all.
const MAX_LIVES: usize = 16;

/// What an undelete has to do.
#[derive(Debug)]
pub struct UndeletePlan {
    /// Parents come before their children.
    generations: Vec<Vec<Kept>>,
}

impl UndeletePlan {
    /// The branches that it brings back.
    pub fn targets(&self) -> impl Iterator<Item = &BranchRef> {
        self.generations.iter().flatten().map(|kept| &kept.target)
    }
}

impl Catalog {
    /// Finds the last delete of `target`, or that of the one which had `id`, and refuses if it cannot be undone. A `main`
    /// stands for its database. If an undelete of `target` was cut short, this finds what is left of that.
    #[boxed]
    pub async fn plan_undelete(&self, target: &BranchRef, id: Option<Id>) -> Result<UndeletePlan> {
        let live = self.live_after_deletes(target).await?;
        let all = self.kept_in(&target.db).await?;
        let is_asked_for = |kept: &&Kept| kept.target == *target && id.is_none_or(|id| kept.entry.id == id);
        let chosen = all.iter().rfind(is_asked_for);
        let undone = live.as_ref().and_then(|live| live.record().earlier_lives.last());
        let undone = undone.filter(|life| life.deletion.root == life.id && id.is_none_or(|id| life.id == id));
        let of_delete =
            |deletion| Vec::from_iter(all.iter().filter(|it| it.entry.deletion.is(deletion)).cloned());
        let left = undone.map(|life| of_delete(&life.deletion)).unwrap_or_default();
        let members = match (chosen, &live) {
            _ if !left.is_empty() => left,
            (None, _) => return Err(not_kept(target, live.is_some(), id)),
            (Some(_), Some(_)) => return Err(name_in_use(target)),
            (Some(root), None) if root.entry.deletion.root == root.entry.id => {
                of_delete(&root.entry.deletion)
            }
            (Some(one), None) => vec![one.clone()],
        };
        let is_member = |id: Id| members.iter().any(|member| member.entry.id == id);
        for Kept { target, record, .. } in &members {
            let Some(parent) = record.parent.as_ref().filter(|parent| !is_member(parent.id)) else {
                continue;
            };
            if let Some(parent) =
                all.iter().find(|kept| kept.record.has_had_id(parent.id) && !is_member(kept.entry.id))
            {
                return Err(parent_is_deleted(target, &parent.target));
            }
        }
        let check_name = |target: BranchRef| async move {
            match self.live_after_deletes(&target).await? {
                Some(_) => Err(name_in_use(&target)),
                None => Ok(()),
            }
        };
        let others =
            Vec::from_iter(members.iter().map(|kept| kept.target.clone()).filter(|other| other != target));
        stream::iter(others).map(check_name).buffered(FAN_OUT).try_collect::<()>().await?;
        Ok(UndeletePlan { generations: by_generation(members) })
    }

    /// The branch, if it exists once any delete of it that has begun is finished.
    async fn live_after_deletes(&self, target: &BranchRef) -> Result<Option<Branch>> {
        match self.lookup(target).await {
            Ok(Found::Ready(branch) | Found::Creating(branch)) => Ok(Some(branch)),
            Ok(Found::Deleting(branch)) if branch.record().deleting => {
                self.finish_deleting(branch, &NoHooks).await.map(|()| None)
            }
            Ok(Found::Deleting(_)) => match self.vacant_main(&target.db).await {
                Ok(_) | Err(Error::AlreadyExists(_)) => Ok(None),
                Err(error) => Err(error),
            },
            Err(Error::NoBranch(_) | Error::NoDatabase(_)) => Ok(None),
            Err(error) => Err(error),
        }
    }

    /// Brings the branches back, and gives them. If this is cut short, those that it has not reached are still kept.
    #[boxed]
    pub async fn undelete(&self, plan: UndeletePlan) -> Result<Vec<Branch>> {
        let mut branches = Vec::new();
        for generation in plan.generations {
            let back = stream::iter(generation).map(|kept| async move { self.bring_back(&kept).await });
            branches.extend(back.buffered(FAN_OUT).try_collect::<Vec<_>>().await?);
        }
        Ok(branches)
    }

    async fn bring_back(&self, kept: &Kept) -> Result<Branch> {
        let target = &kept.target;
        let mut may_have_landed = false;
        for attempt in 0..MAX_RACES {
            self.pause_before_retry(attempt).await;
            let place = match target.branch.is_main() {
                true => self.place_for_main(kept).await,
                false => self.place_for_child(kept).await,
            };
            let place = match place {
                Ok(None) => continue,
                Ok(Some(place)) if place.stored.deleted.contains(&kept.entry) => place,
                Err(error) if error.retryable() => return Err(error),
                _ if may_have_landed => return Err(overtaken(target)),
                Ok(Some(_)) => return Err(not_kept(target, false, Some(kept.entry.id))),
                Err(Error::AlreadyExists(_)) => return Err(name_in_use(target)),
                Err(error) => return Err(error),
            };
            let record = self.next_life(kept, &place);
            let mut new = place.stored.next(Some(record.clone()));
            new.deleted.retain(|entry| *entry != kept.entry);
            let swap = self.records.swap_to(&place.stored, new);
            let stored = self.schedule.with_prewarm_timers(target, &record.settings, swap).await?.latest();
            may_have_landed =
                stored.revision > place.stored.revision + 1 && !stored.deleted.contains(&kept.entry);
            if let Some(branch) = Branch::of(target, stored).filter(|branch| branch.record().id == record.id)
            {
                // The look that was scheduled before the CAS may have come too early.
                self.schedule.add(target, self.schedule.soon()).await?;
                if target.branch.is_main() {
                    self.ensure_database_record(&target.db).await?;
                }
                return Ok(branch);
            }
        }
        Err(Error::Contended(paths::branch(target).to_string()))
    }

    /// The database gets a new id too, so that its tokens stay dead.
    async fn place_for_main(&self, kept: &Kept) -> Result<Option<Place>> {
        let timer = self.schedule.add(&kept.target, self.schedule.soon());
        let (stored, ()) = tokio::try_join!(self.vacant_main(&kept.target.db), timer)?;
        Ok(Some(Place { stored, database: self.env.id(), parent: None }))
    }

    /// As for a new branch, its parent is marked and then read again. So a delete of the parent or of the database either
    /// finds the child, or is seen by it. None if something changed meanwhile.
    async fn place_for_child(&self, kept: &Kept) -> Result<Option<Place>> {
        let Kept { target, record, .. } = kept;
        let main = self.find(&BranchRef::main(target.db.clone())).await?;
        // The branch of a database that is gone for good may come back into a later one of that name.
        if !main.record().has_had_database(record.database) {
            let (_, deleted) = self.records.load_with_kept(main.target()).await?;
            let is_its_own =
                |it: &Kept| it.record.has_had_database(record.database) && !self.has_expired(&it.entry);
            let cure = match deleted.iter().any(is_its_own) {
                true => Some("undelete that one".to_owned()),
                false => (main.record().engine != record.engine)
                    .then(|| format!("make the present one with the engine {}", record.engine)),
            };
            if let Some(cure) = cure {
                let message = format!("{target} was a branch of an earlier database of that name; {cure}");
                return Err(Refusal::invalid(message).into());
            }
        }
        let old =
            record.parent.clone().ok_or_else(|| Error::corrupt(kept.entry.key(target), "names no parent"))?;
        let (named, deleted) = self.records.load_with_kept(&target.sibling(old.branch.clone())).await?;
        if let Some(parent) =
            deleted.iter().find(|it| it.record.has_had_id(old.id) && !self.has_expired(&it.entry))
        {
            return Err(parent_is_deleted(target, &parent.target));
        }
        let parent = Branch::of(&target.sibling(old.branch.clone()), named)
            .filter(|it| it.record().has_had_id(old.id));
        if let Some(parent) = parent.clone().filter(|parent| parent.record().deleting) {
            return self.finish_deleting(parent, &NoHooks).await.map(|()| None);
        }
        let stored = self.records.load::<BranchRecord>(paths::branch(target)).await?;
        if let Some(taken) = Branch::of(target, stored.clone()) {
            match taken.record() {
                record if record.deleting => self.finish_deleting(taken, &NoHooks).await?,
                record if record.database != main.record().database => self.delete_if_orphaned(taken).await?,
                _ => return Err(Error::AlreadyExists(target.to_string())),
            }
            return Ok(None);
        }
        // A branch whose parent is gone for good comes back without one.
        let id = parent.as_ref().map_or(old.id, |parent| parent.record().id);
        let above = parent.unwrap_or_else(|| main.clone());
        let start = self.new_timeline(&stored);
        let marker = PinName {
            under: above.record().home(&above.target().branch),
            claimant: Claimant::ChildMarker(Home { branch: target.branch.clone(), timeline: start }),
        };
        let pin = Pin { created_at: self.env.now(), ..Pin::default() };
        tokio::try_join!(
            self.timelines.put_pin(&target.db, &marker, &pin),
            self.schedule.add(target, self.schedule.soon())
        )?;
        let again = self.find(above.target()).await?;
        let database = main.record().database;
        let is_same = (again.record().id, again.record().database) == (above.record().id, database);
        Ok(is_same.then_some(Place { stored, database, parent: Some(Parent { id, start, ..old }) }))
    }

    fn next_life(&self, kept: &Kept, place: &Place) -> BranchRecord {
        let Kept { entry, record: old, .. } = kept;
        let mut record = old.clone();
        record.earlier_lives.push(Life {
            id: old.id,
            database: old.database,
            deletion: entry.deletion,
            absent: (entry.revision + 1).max(old.timeline.born + 1)..place.stored.revision + 1,
        });
        if record.earlier_lives.len() > MAX_LIVES {
            record.earlier_lives.remove(1);
        }
        // It would be removed at once, and this time for good.
        record.settings.expires_at.take_if(|end| *end <= self.env.now());
        // Whoever held its last lease, if only to fence it, holds it no more.
        let epoch = old.epoch.next();
        BranchRecord {
            id: self.env.id(),
            database: place.database,
            parent: place.parent.clone(),
            epoch,
            mark: LayerName(epoch, 0),
            fresh: true,
            ..record
        }
    }
}

/// Where a branch comes back.
struct Place {
    /// The version of the record that it replaces.
    stored: Stored<BranchRecord>,
    database: Id,
    parent: Option<Parent>,
}

/// `main` comes alone and first, since it makes the database.
fn by_generation(members: Vec<Kept>) -> Vec<Vec<Kept>> {
    let (main, mut left): (Vec<Kept>, Vec<Kept>) =
        members.into_iter().partition(|it| it.target.branch.is_main());
    let mut generations = vec![main];
    while !left.is_empty() {
        let ids = std::collections::BTreeSet::from_iter(left.iter().map(|kept| kept.entry.id));
        let waits = |kept: &Kept| kept.record.parent.as_ref().is_some_and(|parent| ids.contains(&parent.id));
        let (waiting, ready): (Vec<Kept>, Vec<Kept>) = left.into_iter().partition(waits);
        // Only damage could make a circle of parents.
        if ready.is_empty() {
            generations.push(waiting);
            break;
        }
        generations.push(ready);
        left = waiting;
    }
    generations
}

fn shown(target: &BranchRef) -> String {
    if target.branch.is_main() { target.db.to_string() } else { target.to_string() }
}

fn not_kept(target: &BranchRef, is_live: bool, id: Option<Id>) -> Error {
    let name = shown(target);
    let message = match id {
        None if is_live => format!("{name} is not deleted"),
        None => {
            format!("no deleted {name} is kept; it may have expired, or been purged; list what is deleted")
        }
        Some(id) => format!("no deleted {name} with the id {id} is kept; list what is deleted"),
    };
    Refusal::new(ErrorCode::NotFound, message).into()
}

fn parent_is_deleted(target: &BranchRef, parent: &BranchRef) -> Error {
    Refusal::invalid(format!("the parent of {target} is deleted too; undelete {} first", shown(parent)))
        .into()
}

fn name_in_use(target: &BranchRef) -> Error {
    let message = format!(
        "the name {} is in use again; delete that one, which is kept too, and then undelete the earlier by its `id`",
        shown(target)
    );
    Refusal::new(ErrorCode::AlreadyExists, message).into()
}

fn overtaken(target: &BranchRef) -> Error {
    let cause = "it is no longer kept under that id, and its name has changed hands since".to_owned();
    Error::OutcomeUnknown { change: format!("the undelete of {}", shown(target)), cause }
}
