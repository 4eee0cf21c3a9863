use std::time::Duration;

use super::*;
use crate::ErrorCode::{self, Overloaded, TooLarge};

const MIB: u64 = 1 << 20;

fn account(budget: &Budget, target: &str, share_mib: u64) -> Account {
    budget.account(&target.parse().unwrap(), share_mib * MIB, Priority::Normal)
}

fn take(account: &Account, mib: u64) -> Result<Reservation, ErrorCode> {
    let mut reservation = account.reservation();
    reservation.try_resize(mib * MIB).map(|()| reservation).map_err(|error| error.code())
}

#[test]
fn what_could_never_fit_is_too_large_and_what_could_later_is_overloaded() {
    let budget = Budget::new(Resource::Memory, 1024 * MIB);
    let branch = account(&budget, "a", 100);
    assert_eq!(take(&branch, 101).unwrap_err(), TooLarge);
    let first = take(&branch, 60).unwrap();
    assert_eq!(take(&branch, 60).unwrap_err(), Overloaded);
    assert_eq!(take(&branch, 100).unwrap_err(), Overloaded);
    drop(first);
    take(&branch, 100).unwrap();
    assert_eq!(budget.used(), 0);
}

#[test]
fn work_that_grows_without_end_is_too_large_even_beside_an_idle_connection() {
    let budget = Budget::new(Resource::Memory, 1024 * MIB);
    let branch = account(&budget, "a", 100);
    let _idle = take(&branch, 2).unwrap();
    let mut growing = branch.reservation();
    let refusal = (1..).find_map(|mib| growing.try_resize(mib * MIB).err()).unwrap();
    assert_eq!((refusal.code(), growing.bytes()), (TooLarge, 98 * MIB));
}

#[test]
fn more_branches_buy_no_more_and_a_small_tenant_fits_beside_any_number_of_large_ones() {
    let budget = Budget::new(Resource::Memory, 1024 * MIB);
    let mut held = Vec::new();
    for db in 0..20 {
        for branch in 0..100 {
            held.extend(take(&account(&budget, &format!("large{db}/b{branch}"), 256), 16));
        }
        assert_eq!(budget.used(), if db == 0 { 512 * MIB } else { 896 * MIB });
    }
    take(&account(&budget, "quiet", 256), 8).unwrap();
}

#[test]
fn work_that_can_wait_leaves_room_for_work_that_runs() {
    let budget = Budget::new(Resource::Memory, 1024 * MIB);
    let waiting = |db: &str| budget.account(&db.parse().unwrap(), u64::MAX, Priority::Low);
    let _held = ["a", "b"].map(|db| take(&waiting(db), 256).unwrap());
    assert_eq!(take(&waiting("c"), 16).unwrap_err(), Overloaded);
    take(&account(&budget, "a", 256), 256).unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_wait_ends_when_there_is_room_or_at_its_limit() {
    let budget = Budget::new(Resource::Memory, 1024 * MIB);
    let branch = account(&budget, "a", 100);
    let first = take(&branch, 60).unwrap();
    let mut second = branch.reservation();
    let second_later = Duration::from_secs(1);
    assert_eq!(second.resize_within(60 * MIB, second_later).await.unwrap_err().code(), Overloaded);
    let (waited, ()) = tokio::join!(second.resize_within(60 * MIB, second_later), async { drop(first) });
    waited.unwrap();

    let part = second.split_off(10 * MIB);
    drop(second);
    assert_eq!((part.bytes(), budget.used()), (10 * MIB, 10 * MIB));
}

#[test]
fn processes_that_share_a_folder_share_one_budget_and_a_dead_one_holds_nothing() {
    let folder = tempfile::tempdir().unwrap();
    let process = |target: &str| {
        let budget = Budget::new(Resource::TempSpace, 1024 * MIB);
        budget.share_with_siblings(folder.path().into(), "server");
        account(&budget, target, 1024)
    };
    std::fs::write(folder.path().join("dormouse-server.a.dead"), (900 * MIB).to_le_bytes()).unwrap();
    let first = take(&process("a/x"), 700).unwrap();
    assert_eq!(take(&process("a/y"), 100).unwrap_err(), Overloaded);
    assert_eq!(take(&process("b"), 300).unwrap_err(), Overloaded);
    take(&process("b"), 100).unwrap();
    drop(first);
    take(&process("a/y"), 700).unwrap();
    assert_eq!(std::fs::read_dir(folder.path()).unwrap().count(), 0);
}
