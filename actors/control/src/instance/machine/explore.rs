//! Every state that a branch can reach, with its handoff, under every event.

use std::collections::HashSet;

use dormouse_core::{Error, ErrorCode};
use dormouse_writer::Exit;

use super::state::{Serve, Serving, Stopping};
use super::tests::plain;
use super::*;
use crate::handoff;
use crate::status::WakeCause;

/// A machine, and what its effects have done to the actor around it.
#[derive(Clone, Debug, PartialEq)]
struct World {
    state: State,
    task: Option<Task>,
    timer: Option<Timer>,
    has_writer: bool,
    has_room: bool,
    /// The launcher may still have something of this branch's.
    needs_reclaim: bool,
    has_intent: bool,
    has_candidate: bool,
    has_waiters: bool,
    has_stoppers: bool,
    has_retired: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Task {
    Queue,
    Launch,
    AwaitLease,
    Watch,
    Reclaim,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Timer {
    Deadline,
    Idle,
}

const COLD: World = World {
    state: State::Cold,
    task: None,
    timer: None,
    has_writer: false,
    has_room: false,
    needs_reclaim: false,
    has_intent: false,
    has_candidate: false,
    has_waiters: false,
    has_stoppers: false,
    has_retired: false,
};

fn crash() -> Error {
    Error::new(ErrorCode::Crashed, "boom")
}

fn events() -> Vec<Event> {
    let mut events = vec![
        Event::Start(Demand::of(WakeCause::Start)),
        Event::Start(Demand::of(WakeCause::Prewarm)),
        Event::Abandoned,
        Event::Stop(Halt::Gentle),
        Event::Stop(Halt::Force),
        Event::Stop(Halt::Shutdown),
        Event::Evict,
        Event::Move,
        Event::Found { is_own: true },
        Event::Found { is_own: false },
        Event::Restarted(crash()),
        Event::Admitted,
        Event::Preempted,
        Event::Progressed,
        Event::Ready,
        Event::LeaseHeld,
        Event::LeaseFree,
        Event::WarmFailed(crash()),
        Event::WarmFailed(Error::new(ErrorCode::NotFound, "gone")),
        Event::IdleTimeout,
        Event::MoveLapsed,
        Event::Reclaimed,
        Event::Reported(Observation { is_autoscaled: true, ..plain(Seen::Busy) }),
    ];
    let steps =
        [handoff::Event::Prepared, handoff::Event::Accepted, handoff::Event::Failed, handoff::Event::Timer];
    events.extend(steps.map(Event::Handoff));
    for is_ours in [false, true] {
        for seen in [Seen::Busy, Seen::Quiet { uses: 0 }, Seen::Frozen] {
            let same = Observation { is_ours, ..plain(seen) };
            let resized = Observation { next_profile: "large".into(), is_resized: true, ..same.clone() };
            events.extend([same, resized].map(Event::Reported));
        }
        for seen in
            [Seen::Draining, Seen::Closing, Seen::Ended(Exit::Released), Seen::Ended(Exit::Failed(crash()))]
        {
            let stopping = Observation { is_ours, ..plain(seen) };
            let handed_over = Observation { handed_over: true, ..stopping.clone() };
            let held = Observation { is_held: true, ..handed_over.clone() };
            events.extend([stopping, handed_over, held].map(Event::Reported));
        }
    }
    events
}

/// The world after `event`, or the invariant that was broken.
fn apply(before: &World, event: &Event) -> Result<World, String> {
    let (state, effects) = step(&before.state, event.clone());
    let mut world = World { state, ..before.clone() };
    match event {
        Event::Start(_) => world.has_waiters = true,
        Event::Abandoned => world.has_waiters = false,
        Event::Stop(_) => world.has_stoppers = true,
        Event::Reclaimed if world.task == Some(Task::Reclaim) => {
            world.task = None;
            world.needs_reclaim = false;
        }
        Event::LeaseHeld if world.task == Some(Task::Launch) => world.needs_reclaim = false,
        _ => {}
    }
    let ran = effects.iter().try_for_each(|effect| run(&mut world, effect, event));
    ran.and_then(|()| check(&world))
        .map_err(|broken| format!("{broken}: {event:?} in {before:?} gave {effects:?}"))?;
    simplify(&mut world.state);
    Ok(world)
}

fn require(holds: bool, invariant: &'static str) -> Result<(), &'static str> {
    if holds { Ok(()) } else { Err(invariant) }
}

fn run(world: &mut World, effect: &Effect, event: &Event) -> Result<(), &'static str> {
    use handoff::Effect as Step;
    let needs_writer = matches!(
        effect,
        Effect::DetachWriter
            | Effect::Watch
            | Effect::Look
            | Effect::SetIdleTimer
            | Effect::Autoscale(true)
            | Effect::StopIfIdle { .. }
            | Effect::Drain(_)
            | Effect::Resume
            | Effect::Serve { .. }
            | Effect::Handoff(Step::Prepare(_) | Step::Offer(_) | Step::Cool)
    );
    require(world.has_writer || !needs_writer, "an effect needs a writer")?;
    match effect {
        Effect::AttachWriter { .. } => {
            require(!world.has_writer, "one writer at a time")?;
            require(matches!(event, Event::Ready | Event::Found { .. }), "a writer comes with its event")?;
            world.has_writer = true;
            world.needs_reclaim = true;
        }
        Effect::DetachWriter => world.has_writer = false,
        Effect::Enqueue { .. } => world.task = Some(Task::Queue),
        Effect::Launch { .. } => {
            require(
                world.task == Some(Task::Queue) && *event == Event::Admitted,
                "a launch is admitted first",
            )?;
            require(!world.needs_reclaim, "one launch at a time")?;
            world.task = Some(Task::Launch);
            world.needs_reclaim = true;
            world.has_room = true;
            world.has_candidate = false;
        }
        Effect::ForbidPreemption => require(world.task == Some(Task::Launch), "only a launch is pre-empted")?,
        Effect::EndWarm => world.task = None,
        Effect::AwaitLease => world.task = Some(Task::AwaitLease),
        Effect::Watch => world.task = Some(Task::Watch),
        Effect::Reclaim { .. } => world.task = Some(Task::Reclaim),
        Effect::SetWarmDeadline => world.timer = Some(Timer::Deadline),
        Effect::SetIdleTimer => world.timer = Some(Timer::Idle),
        Effect::CancelTimer => world.timer = None,
        Effect::TakeRoom => world.has_room = true,
        Effect::LeaveRoom => world.has_room = false,
        Effect::Handoff(Step::Prepare(_) | Step::Cool) => world.has_intent = true,
        Effect::Handoff(Step::Offer(_)) => {
            require(world.has_intent, "a candidate is prepared before it is offered")?;
            world.has_candidate = true;
        }
        Effect::Handoff(Step::Promote) => require(world.has_candidate, "only a candidate is promoted")?,
        Effect::Handoff(Step::Withdraw) => {
            world.has_intent = false;
            world.has_candidate = false;
        }
        Effect::Fail(_) | Effect::FailEarlier(_) | Effect::Retry => {
            require(!world.needs_reclaim, "waiters hear of a failure once nothing of it is left")?;
            world.has_waiters = false;
        }
        Effect::Serve { .. } => world.has_waiters = false,
        Effect::AnswerStops(outcome) => {
            require(
                *outcome != LifecycleState::Cold || !world.needs_reclaim,
                "Cold means that no writer is left",
            )?;
            world.has_stoppers = false;
        }
        Effect::Retire => world.has_retired = true,
        _ => {}
    }
    Ok(())
}

fn check(world: &World) -> Result<(), &'static str> {
    let state = &world.state;
    if *state == State::Cold {
        return require(*world == World { has_retired: world.has_retired, ..COLD }, "Cold costs nothing");
    }
    require(!world.has_retired, "only a Cold actor retires")?;
    require(world.has_writer == state.writer().is_some(), "the state knows of the writer")?;
    let (task, is_awaited) = match state {
        State::Cold => unreachable!(),
        State::Warming(Warming { step: Warm::Queued, .. }) => (Task::Queue, true),
        State::Warming(Warming { step: Warm::Launching, .. }) => (Task::Launch, true),
        State::Warming(Warming { step: Warm::AwaitingLease, .. }) => (Task::AwaitLease, true),
        State::Warming(Warming { step: Warm::Failed { .. }, .. }) => (Task::Reclaim, true),
        State::Serving(Serving { step, .. }) => (Task::Watch, matches!(step, Serve::Frozen(Some(_)))),
        State::Stopping(Stopping { next, .. }) => (Task::Watch, next.is_some()),
        State::Reclaiming(Reclaiming { next, .. }) => (Task::Reclaim, next.is_some()),
    };
    require(world.task == Some(task), "each state has the task that will move it on")?;
    require(is_awaited || !world.has_waiters, "no waiter is forgotten")?;
    require(!matches!(state, State::Serving(_)) || !world.has_stoppers, "no stop is forgotten")?;

    let is_idle = matches!(state, State::Serving(Serving { step: Serve::Idle { .. }, .. }));
    let timer = if is_idle { Some(Timer::Idle) } else { state.is_launching().then_some(Timer::Deadline) };
    require(
        world.timer == timer,
        "a launch has a deadline, an idle branch a timeout, and no other state a timer",
    )?;

    require(state.may_have_room() || !world.has_room, "no room is leaked")?;
    let runs_here = state.writer().is_some_and(|writer| writer.is_own) || state.successor().is_some();
    require(world.has_room || !runs_here, "a writer on this host has a room")?;

    let is_offering = state.writer().is_some_and(|writer| {
        use handoff::State::{Frozen, Offered, Offering, Switching};
        matches!(writer.handoff, Offering(_) | Offered(_) | Frozen(_) | Switching(_))
    });
    let is_to_promote = state.successor().is_some() && !state.is_launching();
    require(
        world.has_candidate == (is_offering || is_to_promote),
        "a candidate lives for just as long as it is needed",
    )
}

/// Drops what the machine only passes on or counts, so that there are finitely many states.
fn simplify(state: &mut State) {
    let simplify_demand = |demand: Option<&mut Demand>| demand.map(|demand| demand.cause = None);
    let (demand, writer) = match state {
        State::Cold => return,
        State::Warming(warming) => (Some(&mut warming.demand), None),
        State::Serving(Serving { step: Serve::Frozen(waiting), writer }) => (waiting.as_mut(), Some(writer)),
        State::Serving(Serving { writer, .. }) => (None, Some(writer)),
        State::Stopping(stopping) => (stopping.next.as_mut(), Some(&mut stopping.writer)),
        State::Reclaiming(reclaiming) => (reclaiming.next.as_mut(), None),
    };
    simplify_demand(demand);
    if let Some(Writer { handoff: handoff::State::Waiting(attempt), .. }) = writer {
        attempt.failures = attempt.failures.min(1);
    }
}

/// What happens to any branch once starts cease and a stop is forced.
fn way_down() -> Vec<Event> {
    let released = Event::Reported(plain(Seen::Ended(Exit::Released)));
    let once = [
        Event::LeaseFree,
        Event::Admitted,
        Event::Ready,
        Event::Stop(Halt::Force),
        Event::Abandoned,
        released,
        Event::Reclaimed,
    ];
    // A promotion that is under way wakes the branch once more.
    [once.clone(), once].concat()
}

#[test]
fn every_reachable_state_keeps_the_invariants_under_every_event_and_has_a_way_to_cold() {
    let events = events();
    let way_down = way_down();
    let mut seen = HashSet::new();
    let mut unexplored = vec![COLD];
    while let Some(world) = unexplored.pop() {
        let end = way_down.iter().fold(world.state.clone(), |state, event| step(&state, event.clone()).0);
        assert_eq!(end, State::Cold, "from {world:?}");
        for event in &events {
            let next = apply(&world, event).unwrap_or_else(|broken| panic!("{broken}"));
            if next != world && !next.has_retired && seen.insert(format!("{next:?}")) {
                unexplored.push(next);
            }
        }
    }
    println!("{} states, each under {} events", seen.len(), events.len());
    assert!(seen.len() > 1000, "only {} states", seen.len());
}
