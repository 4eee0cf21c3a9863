use dormouse_core::ErrorCode;

use super::*;

/// The state after `events` from Cold, and the last one's effects.
fn after(events: &[Event]) -> (State, Vec<Effect>) {
    events.iter().fold((State::Cold, vec![]), |(state, _), event| step(state, event.clone()))
}

fn then(before: &[Event], more: &[Event]) -> (State, Vec<Effect>) {
    after(&[before, more].concat())
}

fn cause() -> Error {
    Error::new(ErrorCode::Crashed, "boom")
}

const LAUNCHING: &[Event] = &[Event::Start, Event::Admitted];
const ACTIVE: &[Event] = &[Event::Start, Event::Admitted, Event::Ready];
const IDLE: &[Event] = &[Event::Start, Event::Admitted, Event::Ready, Event::Quiet];
const DRAINING: &[Event] = &[Event::Start, Event::Admitted, Event::Ready, Event::Stop(StopMode::Gentle)];

#[test]
fn the_first_start_asks_for_admission_and_later_ones_join_it() {
    assert_eq!(after(&[Event::Start]).1, [Effect::Enqueue]);
    assert_eq!(after(&[Event::Start, Event::Start]), (after(&[Event::Start]).0, vec![]));
    assert_eq!(then(LAUNCHING, &[Event::Start]), (after(LAUNCHING).0, vec![]));
}

#[test]
fn a_writer_that_is_found_is_adopted_with_no_launch() {
    assert_eq!(after(&[Event::Found]), (State::Active, vec![Effect::Watch]));
    assert_eq!(after(&[Event::Found, Event::Quiet]).0, State::Idle);
}

#[test]
fn ready_serves_the_waiters_and_the_idle_clock_waits_for_quiet() {
    let (state, effects) = after(ACTIVE);
    assert_eq!(state, State::Active);
    assert!(effects.contains(&Effect::Serve) && effects.contains(&Effect::EndWarm));
    assert!(!effects.contains(&Effect::SetIdleTimer));
    assert_eq!(after(IDLE), (State::Idle, vec![Effect::SetIdleTimer]));
}

#[test]
fn the_deadline_starts_at_admission_and_progress_renews_it() {
    assert!(after(LAUNCHING).1.contains(&Effect::SetWarmDeadline));
    assert_eq!(then(LAUNCHING, &[Event::Progressed]).1, [Effect::SetWarmDeadline]);
}

#[test]
fn waiting_for_a_lease_takes_no_slot_and_has_no_deadline() {
    assert_eq!(
        then(LAUNCHING, &[Event::LeaseHeld]).1,
        [Effect::CancelTimer, Effect::EndWarm, Effect::AwaitLease]
    );
    assert_eq!(then(LAUNCHING, &[Event::LeaseHeld, Event::LeaseFree]), after(&[Event::Start]));
}

#[test]
fn a_failed_warm_is_reclaimed_before_its_waiters_get_the_cause() {
    let (state, effects) = then(LAUNCHING, &[Event::WarmFailed(cause())]);
    assert_eq!(effects, [Effect::CancelTimer, Effect::EndWarm, Effect::Reclaim]);
    assert_eq!(
        step(state, Event::Reclaimed),
        (State::Cold, vec![Effect::Fail(cause()), Effect::AnswerStops, Effect::Retire])
    );
}

#[test]
fn a_stop_while_warming_serves_the_waiters_first() {
    let (state, effects) = then(LAUNCHING, &[Event::Stop(StopMode::Gentle), Event::Ready]);
    assert_eq!(state.lifecycle(), LifecycleState::Stopping);
    assert!(effects.ends_with(&[Effect::Serve, Effect::Drain(StopMode::Gentle)]));
}

#[test]
fn a_queued_warm_that_nobody_waits_for_leaves_the_queue() {
    let (state, effects) = after(&[Event::Start, Event::Abandoned]);
    assert_eq!(state, State::Cold);
    assert!(effects.contains(&Effect::EndWarm) && effects.contains(&Effect::Retire));
}

#[test]
fn a_start_or_work_makes_an_idle_branch_active() {
    for event in [Event::Start, Event::Work] {
        let (state, effects) = then(IDLE, &[event]);
        assert_eq!(state, State::Active);
        assert!(effects.contains(&Effect::CancelTimer));
    }
}

#[test]
fn only_an_idle_branch_times_out_and_work_that_races_the_timeout_wins() {
    assert_eq!(then(ACTIVE, &[Event::IdleTimeout]), (State::Active, vec![]));
    assert_eq!(then(IDLE, &[Event::IdleTimeout]).1, [Effect::StopIfIdle]);
    assert_eq!(then(IDLE, &[Event::IdleTimeout, Event::Work]).0, State::Active);
}

#[test]
fn a_start_while_draining_cancels_the_stop() {
    assert_eq!(then(DRAINING, &[Event::Start]).1, [Effect::Resume]);
    assert_eq!(
        then(DRAINING, &[Event::Start, Event::Work]),
        (State::Active, vec![Effect::Serve, Effect::AnswerStops])
    );
}

#[test]
fn a_start_that_is_too_late_to_cancel_the_stop_gets_a_fresh_warm() {
    let forced = Event::Stop(StopMode::Force);
    for late in [[Event::Closing, Event::Start], [Event::Start, Event::Closing], [forced, Event::Start]] {
        let (state, effects) = then(DRAINING, &[&late[..], &[Event::Ended, Event::Reclaimed]].concat());
        assert_eq!(state.lifecycle(), LifecycleState::Warming, "{late:?}");
        assert_eq!(effects, [Effect::AnswerStops, Effect::Enqueue]);
    }
}

#[test]
fn a_stop_and_its_cancel_by_another_replica_are_followed() {
    assert_eq!(then(IDLE, &[Event::Draining]), (after(DRAINING).0, vec![Effect::CancelTimer]));
    assert_eq!(then(IDLE, &[Event::Draining, Event::Start]).1, [Effect::Resume]);
    assert_eq!(then(DRAINING, &[Event::Work]), (State::Active, vec![Effect::Serve, Effect::AnswerStops]));
    assert_eq!(then(DRAINING, &[Event::Quiet]).0, State::Idle);
}

#[test]
fn a_writer_that_ends_in_any_state_is_reclaimed_before_cold() {
    for before in [ACTIVE, IDLE, DRAINING] {
        let (state, effects) = then(before, &[Event::Ended]);
        assert!(effects.contains(&Effect::Reclaim));
        assert_eq!(step(state, Event::Reclaimed), (State::Cold, vec![Effect::AnswerStops, Effect::Retire]));
    }
}

#[test]
fn from_every_reachable_state_a_stop_leads_to_cold_and_nothing_launches_twice() {
    let ways_down = [
        Event::LeaseFree,
        Event::Admitted,
        Event::Ready,
        Event::Stop(StopMode::Force),
        Event::Abandoned,
        Event::Ended,
        Event::Reclaimed,
    ];
    let others = [
        Event::Start,
        Event::Stop(StopMode::Gentle),
        Event::Found,
        Event::Progressed,
        Event::LeaseHeld,
        Event::WarmFailed(cause()),
        Event::Work,
        Event::Quiet,
        Event::IdleTimeout,
        Event::Draining,
        Event::Closing,
    ];
    let mut seen = vec![State::Cold];
    let mut next = 0;
    while let Some(state) = seen.get(next).cloned() {
        next += 1;
        let end = ways_down.iter().fold(state.clone(), |state, event| step(state, event.clone()).0);
        assert_eq!(end, State::Cold, "from {state:?}");
        for event in ways_down.iter().chain(&others) {
            let (after, effects) = step(state.clone(), event.clone());
            assert!(
                !effects.contains(&Effect::Launch)
                    || matches!(state, State::Warming { step: Warm::Queued, .. })
            );
            assert!(!effects.contains(&Effect::Retire) || after == State::Cold);
            if !seen.contains(&after) {
                seen.push(after);
            }
        }
    }
    assert!(seen.len() > 20);
}
