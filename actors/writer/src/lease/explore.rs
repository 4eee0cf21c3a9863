//! Every state that a lease can reach, under every event, at every tick of a coarse clock.

use std::collections::HashSet;
use std::time::Duration;

use dormouse_core::{BranchRef, Error, ErrorCode};

use super::machine::{Effect, Event, Given, State, step};
use crate::timing::Timing;

const TICK: Duration = Duration::from_millis(100);
const TTL: Duration = Duration::from_millis(700);
const HEARTBEAT: Duration = Duration::from_millis(200);
/// The clock stands at this, and the state's times are moved back as time passes. So there are finitely many states.
const NOW: Duration = Duration::from_secs(100);

/// A machine, and what its effects have done to the actor around it.
#[derive(Clone, Debug, Default)]
struct World {
    state: State,
    has_lease: bool,
    shows_held: bool,
    is_acquiring: bool,
    /// Whether the write in flight is the release.
    write: Option<bool>,
    waits_for_next_write: bool,
    waits_for_this_write: bool,
    waits_for_release: bool,
    timer: Option<Duration>,
}

fn events(world: &World) -> Vec<Event> {
    let sent = match &world.state {
        State::Held(held) => held.write.map_or(NOW, |write| write.sent),
        _ => NOW,
    };
    let mut events = vec![
        Event::Acquire,
        Event::Renew,
        Event::Release { closed: true },
        Event::Release { closed: false },
        Event::Acquired { valid_until: NOW + TTL },
        Event::Acquired { valid_until: NOW },
        Event::NotAcquired(Error::new(ErrorCode::HeldElsewhere, "held")),
        Event::WriteFailed(Error::new(ErrorCode::Unavailable, "down")),
        Event::WriteFailed(Error::new(ErrorCode::Fenced, "taken")),
        Event::Tick,
    ];
    // A write gives only its own kind of result. With none in flight, either may come late.
    if world.write != Some(true) {
        events.push(Event::Renewed { valid_until: sent + TTL });
        // It shared a renewal of the host's record that was sent earlier.
        events.push(Event::Renewed { valid_until: sent + TTL - TICK });
    }
    if world.write != Some(false) {
        events.push(Event::Released);
    }
    events
}

fn apply(before: &World, event: &Event, given: Given<'_>) -> World {
    let (state, effects) = step(before.state.clone(), event.clone(), given);
    let context = format!("{event:?} in {before:?} gave {effects:?}");
    let mut world = World { state, ..before.clone() };
    match event {
        Event::Renew => world.waits_for_next_write = true,
        Event::Release { .. } => world.waits_for_release = true,
        Event::Renewed { .. } | Event::Released | Event::WriteFailed(_) => world.write = None,
        _ => {}
    }
    for effect in &effects {
        run(&mut world, before, effect, &context);
    }
    check(&world, before, &context);
    world
}

fn run(world: &mut World, before: &World, effect: &Effect, context: &str) {
    match effect {
        Effect::Acquire => {
            assert_eq!(before.state, State::Wanted, "it acquires twice: {context}");
            world.is_acquiring = true;
        }
        Effect::AnswerAcquire => {
            assert!(world.is_acquiring, "{context}");
            world.is_acquiring = false;
        }
        Effect::CancelAcquire => {
            assert!(world.is_acquiring, "{context}");
            world.is_acquiring = false;
            world.waits_for_release = false;
        }
        Effect::Keep => {
            if let State::Held(held) = &before.state {
                assert!(NOW < held.valid_until, "a lease that had run out is revived: {context}");
            }
            world.has_lease = true;
            world.shows_held = true;
        }
        Effect::ShowEnd(_) => world.shows_held = false,
        Effect::Forget => {
            assert!(!world.shows_held, "the lease is dropped while its writer may still read: {context}");
            world.has_lease = false;
            world.write = None;
            world.timer = None;
        }
        Effect::Renew | Effect::Release { .. } => {
            assert!(
                world.has_lease && world.write.is_none(),
                "a write beside another, or with no lease: {context}"
            );
            let is_release = *effect != Effect::Renew;
            assert_eq!(is_release, world.waits_for_release, "{context}");
            world.write = Some(is_release);
            world.waits_for_this_write |= world.waits_for_next_write;
            world.waits_for_next_write = false;
        }
        Effect::AnswerWritten => world.waits_for_this_write = false,
        Effect::FailRenewals(_) => {
            world.waits_for_this_write = false;
            world.waits_for_next_write = false;
        }
        Effect::AnswerReleases(_) => {
            assert!(!world.has_lease, "a release is answered while the lease is held: {context}");
            world.waits_for_release = false;
        }
        Effect::SetTimer(wait) => world.timer = Some(*wait),
        Effect::RefuseAcquire
        | Effect::ShowFailure(_)
        | Effect::WarnOfLoss(_)
        | Effect::Mark
        | Effect::Count(_) => {}
    }
}

fn check(world: &World, before: &World, context: &str) {
    if matches!(before.state, State::Ended(_)) {
        assert_eq!(world.state, before.state, "an end is not final: {context}");
    }
    assert_eq!(world.is_acquiring, world.state == State::Acquiring, "{context}");
    let waits_for_write = world.waits_for_next_write || world.waits_for_this_write;
    let State::Held(held) = &world.state else {
        assert!(!world.has_lease && !world.shows_held, "{context}");
        assert!(!waits_for_write && !world.waits_for_release, "a caller is left waiting: {context}");
        return;
    };
    assert!(world.has_lease && world.shows_held && NOW < held.valid_until, "{context}");
    assert_eq!(held.write.map(|write| write.is_release), world.write, "{context}");
    assert_eq!(held.is_asked || held.write.is_some_and(|write| write.is_asked), waits_for_write, "{context}");
    let timer = world.timer.expect("a lease that is held has a timer");
    assert!(!timer.is_zero() && NOW + timer <= held.valid_until, "its end would be missed: {context}");
    assert!(world.write.is_some() || timer <= HEARTBEAT, "a heartbeat would be missed: {context}");
}

/// One tick later. The timer need not have fired, since a host can be paused.
fn later(world: &World) -> World {
    let mut world = world.clone();
    if let State::Held(held) = &mut world.state
        && NOW < held.valid_until
    {
        held.valid_until -= TICK;
        held.not_before = (held.not_before.max(NOW) - TICK).max(NOW);
        if let Some(write) = &mut held.write {
            write.sent -= TICK;
        }
    }
    world
}

#[test]
fn every_reachable_state_keeps_the_invariants_under_every_event() {
    let target = BranchRef::new("db", "main").unwrap();
    let timing = Timing::new(TTL, Some(HEARTBEAT), Duration::ZERO).unwrap();
    let given = Given { now: NOW, timing, lag: Duration::ZERO, target: &target };
    let mut seen = HashSet::new();
    let mut unexplored = vec![World::default()];
    while let Some(world) = unexplored.pop() {
        let next =
            events(&world).into_iter().map(|event| apply(&world, &event, given)).chain([later(&world)]);
        let is_new = |world: &World| seen.insert(format!("{:?}", World { timer: None, ..world.clone() }));
        unexplored.extend(next.filter(is_new));
    }
    println!("{} states", seen.len());
    assert!(seen.len() > 500, "only {} states", seen.len());
}
