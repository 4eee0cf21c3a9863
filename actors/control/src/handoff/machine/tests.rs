use super::*;

fn run(events: impl IntoIterator<Item = Event>) -> (State, Vec<Effect>) {
    events.into_iter().fold((State::Steady, Vec::new()), |(state, _), event| step(state, event))
}

fn need(profile: &str) -> Event {
    Event::Need(profile.into())
}

fn whole() -> [Event; 6] {
    [need("large"), Event::Prepared, Event::Frozen, Event::Closing, Event::HandedOver, Event::Promoted]
}

#[test]
fn a_handoff_ends_in_a_cooldown_that_does_not_hold_back_the_next() {
    assert_eq!(run(whole()), (State::Cooldown, vec![Effect::Cool]));
    assert!(run(whole().into_iter().chain([need("small")])).1.contains(&Effect::Prepare("small".into())));
    assert_eq!(run(whole().into_iter().chain([Event::NoNeed])).0, State::Cooldown);
    assert_eq!(run(whole().into_iter().chain([Event::Timer])), (State::Steady, vec![Effect::Withdraw]));
}

#[test]
fn an_end_at_any_step_leaves_no_candidate_and_no_freeze() {
    for steps in 1..=whole().len() {
        let events = whole().into_iter().take(steps).chain([Event::Ended]);
        assert_eq!(run(events), (State::Steady, vec![Effect::Withdraw]), "after {steps}");
    }
}

#[test]
fn only_a_candidate_that_is_ready_is_promoted_however_many_reports_were_missed() {
    for steps in 0..=4 {
        let (_, effects) = run(whole().into_iter().take(steps).chain([Event::HandedOver]));
        assert_eq!(effects.contains(&Effect::Promote), steps >= 2, "after {steps}");
    }
}

#[test]
fn a_new_need_replaces_the_candidate_until_the_freeze() {
    for steps in 1..=5 {
        let (_, effects) = run(whole().into_iter().take(steps).chain([need("medium")]));
        assert_eq!(
            effects == [Effect::Withdraw, Effect::Prepare("medium".into())],
            steps <= 2,
            "after {steps}"
        );
    }
}

#[test]
fn failures_back_off_until_the_need_changes() {
    let tries =
        |count: usize| [Event::Failed, need("large"), Event::Timer].into_iter().cycle().take(3 * count + 1);
    let wait = |count| run([need("large")].into_iter().chain(tries(count))).1.pop();
    assert_eq!(
        [0, 1, 2, 99].map(wait),
        [500, 1000, 2000, 60_000].map(|ms| Some(Effect::Wait(Duration::from_millis(ms))))
    );
    assert_eq!(run([need("large"), Event::Failed, need("large")]).1, []);
    assert!(matches!(run([need("large"), Event::Failed, need("small")]).0, State::Preparing(_)));
}

#[test]
fn a_replica_meets_the_need_of_anothers_writer_only_if_that_one_does_not() {
    let others = || Event::OthersNeed("large".into());
    assert_eq!(run([others()]).1, [Effect::Withdraw, Effect::Wait(OWNER_GRACE)]);
    assert_eq!(run([others(), others(), Event::HandedOver]).0, State::Steady);
    assert!(matches!(run([others(), Event::Timer, others()]).0, State::Preparing(_)));
}
