use dormouse_core::{Error, ErrorCode};
use dormouse_writer::Exit;

use super::*;
use crate::admission::Priority;
use crate::handoff;
use crate::status::WakeCause;

const START: Event =
    Event::Start(Demand { priority: Priority::Client, cause: Some(WakeCause::Start), is_for_handoff: false });
const PREWARM: Event = Event::Start(Demand {
    priority: Priority::Background,
    cause: Some(WakeCause::Prewarm),
    is_for_handoff: false,
});
const ENQUEUE: Effect = Effect::Enqueue { priority: Priority::Client, is_promotion: false };
const SERVE: Effect = Effect::Serve { ends_wake: false };
const RECLAIM: Effect = Effect::Reclaim { shrink: false };
const STOPPED: Effect = Effect::AnswerStops(LifecycleState::Cold);
const NOT_STOPPED: Effect = Effect::AnswerStops(LifecycleState::Active);

const LAUNCHING: &[Event] = &[START, Event::Admitted];
const ACTIVE: &[Event] = &[START, Event::Admitted, Event::Ready];
const DRAINING: &[Event] = &[START, Event::Admitted, Event::Ready, Event::Stop(Halt::Gentle)];

fn idle() -> Vec<Event> {
    [ACTIVE, &[quiet()]].concat()
}

/// The state after `events` from Cold, and the last one's effects, without those that only show it.
fn after(events: &[Event]) -> (State, Vec<Effect>) {
    let (state, mut effects) =
        events.iter().fold((State::Cold, vec![]), |(state, _), event| step(&state, event.clone()));
    effects.retain(|effect| {
        !matches!(
            effect,
            Effect::Show
                | Effect::Announce { .. }
                | Effect::AnnounceCold(_)
                | Effect::SetUsage(_)
                | Effect::LeaveRoom
        )
    });
    (state, effects)
}

fn then(before: &[Event], more: &[Event]) -> (State, Vec<Effect>) {
    after(&[before, more].concat())
}

fn cause() -> Error {
    Error::new(ErrorCode::Crashed, "boom")
}

pub(super) fn plain(seen: Seen) -> Observation {
    Observation {
        seen,
        next_profile: "small".into(),
        is_resized: false,
        is_autoscaled: false,
        is_ours: false,
        handed_over: false,
        is_held: false,
    }
}

fn seen(seen: Seen) -> Event {
    Event::Reported(plain(seen))
}

fn quiet() -> Event {
    seen(Seen::Quiet { uses: 1 })
}

fn released() -> Event {
    seen(Seen::Ended(Exit::Released))
}

#[test]
fn the_first_start_asks_for_admission_and_later_ones_join_it() {
    assert_eq!(after(&[START]).1, [ENQUEUE]);
    assert_eq!(after(&[START, START]), (after(&[START]).0, vec![]));
    assert_eq!(then(LAUNCHING, &[START]), (after(LAUNCHING).0, vec![]));
}

#[test]
fn a_writer_that_is_found_is_adopted_with_no_launch() {
    let found = Event::Found { is_own: false };
    let (state, effects) = after(std::slice::from_ref(&found));
    assert_eq!(state.lifecycle(), LifecycleState::Active);
    assert_eq!(effects, [Effect::AttachWriter { is_own: false }, Effect::Watch]);
    assert_eq!(after(&[found, quiet()]).0.lifecycle(), LifecycleState::Idle);
}

#[test]
fn ready_serves_the_waiters_and_the_idle_clock_waits_for_quiet() {
    let (state, effects) = after(ACTIVE);
    assert_eq!(state.lifecycle(), LifecycleState::Active);
    assert!(effects.contains(&Effect::Serve { ends_wake: true }) && effects.contains(&Effect::EndWarm));
    assert!(!effects.contains(&Effect::SetIdleTimer));
    assert_eq!(after(&idle()).1, [Effect::SetIdleTimer]);
}

#[test]
fn only_a_pause_after_a_further_use_restarts_the_idle_clock() {
    assert_eq!(then(&idle(), &[quiet()]).1, []);
    assert_eq!(then(&idle(), &[seen(Seen::Quiet { uses: 2 })]).1, [Effect::SetIdleTimer]);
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
    assert_eq!(then(LAUNCHING, &[Event::LeaseHeld, Event::LeaseFree]), after(&[START]));
}

#[test]
fn a_failed_warm_is_reclaimed_before_its_waiters_get_the_cause() {
    assert_eq!(
        then(LAUNCHING, &[Event::WarmFailed(cause())]).1,
        [Effect::RecordFailure(cause()), Effect::CancelTimer, Effect::EndWarm, RECLAIM]
    );
    assert_eq!(
        then(LAUNCHING, &[Event::WarmFailed(cause()), Event::Reclaimed]),
        (State::Cold, vec![Effect::CountFailedWake, Effect::Fail(cause()), STOPPED, Effect::Retire])
    );
}

#[test]
fn a_prewarm_gives_way_and_asks_again_unless_a_client_has_joined_it() {
    let launching = [PREWARM, Event::Admitted];
    assert!(then(&launching, &[Event::Preempted, Event::Reclaimed]).1.contains(&Effect::Retry));
    assert_eq!(then(&launching, &[START]).1, [Effect::ForbidPreemption]);
    assert!(then(&launching, &[START, Event::Preempted]).0.is_launching());
    assert_eq!(after(&[PREWARM, START]).1, [ENQUEUE]);
}

#[test]
fn a_stop_while_warming_serves_the_waiters_first() {
    let (state, effects) = then(LAUNCHING, &[Event::Stop(Halt::Gentle), Event::Ready]);
    assert_eq!(state.lifecycle(), LifecycleState::Stopping);
    assert!(effects.ends_with(&[Effect::Serve { ends_wake: true }, Effect::Drain(Halt::Gentle)]));
}

#[test]
fn a_queued_warm_that_nobody_waits_for_leaves_the_queue() {
    assert_eq!(
        after(&[START, Event::Abandoned]),
        (State::Cold, vec![Effect::EndWarm, STOPPED, Effect::Retire])
    );
}

#[test]
fn a_start_or_work_makes_an_idle_branch_active() {
    for event in [START, seen(Seen::Busy)] {
        let (state, effects) = then(&idle(), &[event]);
        assert_eq!(state.lifecycle(), LifecycleState::Active);
        assert!(effects.contains(&Effect::CancelTimer));
    }
}

#[test]
fn only_an_idle_branch_times_out_and_work_that_races_the_timeout_wins() {
    assert_eq!(then(ACTIVE, &[Event::IdleTimeout]), (after(ACTIVE).0, vec![]));
    assert_eq!(then(&idle(), &[Event::IdleTimeout]).1, [Effect::CancelTimer, Effect::StopIfIdle { uses: 1 }]);
    assert_eq!(then(&idle(), &[Event::IdleTimeout, seen(Seen::Busy)]).0, after(ACTIVE).0);
}

#[test]
fn a_start_while_draining_cancels_the_stop() {
    assert_eq!(then(DRAINING, &[START]).1, [Effect::Resume]);
    assert_eq!(then(DRAINING, &[START, seen(Seen::Busy)]), (after(ACTIVE).0, vec![SERVE, NOT_STOPPED]));
}

#[test]
fn a_start_that_is_too_late_to_cancel_the_stop_gets_a_fresh_warm() {
    for late in
        [[seen(Seen::Closing), START], [START, seen(Seen::Closing)], [Event::Stop(Halt::Force), START]]
    {
        let (state, effects) = then(DRAINING, &[&late[..], &[released(), Event::Reclaimed]].concat());
        assert_eq!(state.lifecycle(), LifecycleState::Warming, "{late:?}");
        assert_eq!(effects, [STOPPED, ENQUEUE]);
    }
}

#[test]
fn a_stop_and_its_cancel_by_another_replica_are_followed() {
    let (state, effects) = then(&idle(), &[seen(Seen::Draining)]);
    assert_eq!((state.lifecycle(), effects), (LifecycleState::Stopping, vec![Effect::CancelTimer]));
    assert_eq!(then(&idle(), &[seen(Seen::Draining), START]).1, [Effect::Resume]);
    assert_eq!(
        then(DRAINING, &[seen(Seen::Busy)]),
        (after(ACTIVE).0, vec![Effect::CancelTimer, NOT_STOPPED])
    );
    assert_eq!(then(DRAINING, &[quiet()]).0.lifecycle(), LifecycleState::Idle);
}

#[test]
fn a_writer_that_ends_in_any_state_is_reclaimed_before_cold() {
    for before in [ACTIVE, &idle(), DRAINING] {
        assert!(then(before, &[released()]).1.contains(&RECLAIM));
        assert_eq!(
            then(before, &[released(), Event::Reclaimed]),
            (State::Cold, vec![STOPPED, Effect::Retire])
        );
    }
}

#[test]
fn holds_outlast_a_crash_but_not_a_stop() {
    let crashed = || seen(Seen::Ended(Exit::Failed(cause())));
    assert!(then(ACTIVE, &[crashed()]).1.contains(&Effect::KeepHolds));
    assert!(then(ACTIVE, &[released()]).1.contains(&Effect::DropHolds));
    assert!(then(DRAINING, &[crashed()]).1.contains(&Effect::DropHolds));
}

#[test]
fn a_branch_is_active_throughout_a_handoff_which_goes_on_though_nobody_waits() {
    let large = |seen, handed_over| {
        Event::Reported(Observation {
            next_profile: "large".into(),
            is_resized: true,
            is_ours: true,
            handed_over,
            ..plain(seen)
        })
    };
    let handoff = [
        large(Seen::Busy, false),
        Event::Handoff(handoff::Event::Prepared),
        large(Seen::Frozen, false),
        large(Seen::Closing, true),
        large(Seen::Ended(Exit::Released), true),
        Event::Abandoned,
        Event::Reclaimed,
        Event::Abandoned,
        Event::Admitted,
        Event::Ready,
    ];
    for steps in 0..=handoff.len() {
        assert_eq!(then(ACTIVE, &handoff[..steps]).0.lifecycle(), LifecycleState::Active, "after {steps}");
    }
    assert!(
        then(ACTIVE, &handoff[..7])
            .1
            .contains(&Effect::Enqueue { priority: Priority::Handoff, is_promotion: true })
    );
    assert!(then(ACTIVE, &handoff).1.contains(&Effect::Handoff(handoff::Effect::Cool)));
}
