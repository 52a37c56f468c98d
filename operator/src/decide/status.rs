//! Words a pass's outcome as conditions. The same outcome gives the same bytes, so an unchanged status is not written.

use k8s_openapi::jiff::Timestamp;

use super::{Cause, Progress};
use crate::api::{Condition, RedoubtStatus};
use crate::backup;

pub fn describe(
    progress: &Progress,
    service: &Result<Cause, Cause>,
    durability: &Result<Cause, Cause>,
    generation: i64,
    previous: &RedoubtStatus,
    now: Timestamp,
) -> RedoubtStatus {
    let condition = |type_: &str, holds: bool, cause: &Cause| {
        Condition::new(type_, holds, cause.reason, &cause.message, generation, &previous.conditions, now)
    };
    let cause = progress.cause();
    let quiet = Cause::new(cause.reason, "");
    let alarm = |type_, holds| condition(type_, holds, if holds { cause } else { &quiet });
    let (Ok(pods) | Err(pods)) = service;
    let (Ok(storage) | Err(storage)) = durability;
    let mut conditions = vec![
        condition("Ready", matches!(progress, Progress::Steady(_)), cause),
        alarm("Reconciling", matches!(progress, Progress::Waiting(_))),
        alarm("Stalled", matches!(progress, Progress::Stalled(_))),
        condition("Degraded", service.is_err(), pods),
        condition("Durable", durability.is_ok(), storage),
    ];
    conditions.extend(backup::standing::conditions(previous, generation, now));
    RedoubtStatus { observed_generation: generation, conditions, ..previous.clone() }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::api::Truth;

    fn at(second: i64) -> Timestamp {
        Timestamp::from_second(second).unwrap()
    }

    fn describe(
        progress: &Progress,
        serving: bool,
        generation: i64,
        old: &RedoubtStatus,
        now: Timestamp,
    ) -> RedoubtStatus {
        let service = if serving { Ok(Cause::new("Serving", "")) } else { Err(Cause::new("NotServing", "")) };
        super::describe(progress, &service, &Err(Cause::new("NoStorage", "")), generation, old, now)
    }

    fn holding(status: &RedoubtStatus) -> Vec<&str> {
        status.conditions.iter().filter(|it| it.status == Truth::True).map(|it| it.type_.as_str()).collect()
    }

    #[test]
    fn one_of_ready_reconciling_and_stalled_holds() {
        let cause = || Cause::new("Why", "because");
        for (progress, serving, expected) in [
            (Progress::Steady(cause()), true, vec!["Ready"]),
            (Progress::Waiting(cause()), false, vec!["Reconciling", "Degraded"]),
            (Progress::Stalled(cause()), true, vec!["Stalled"]),
        ] {
            assert_eq!(holding(&describe(&progress, serving, 1, &RedoubtStatus::default(), at(0))), expected);
        }
    }

    #[test]
    fn time_moves_only_with_a_transition() {
        let steady = Progress::Steady(Cause::new("Serving", ""));
        let first = describe(&steady, true, 1, &RedoubtStatus::default(), at(1));
        assert_eq!(describe(&steady, true, 1, &first, at(2)), first);

        let next = describe(&Progress::Stalled(Cause::new("InvalidSpec", "")), true, 2, &first, at(3));
        assert_eq!(next.condition("Ready").unwrap().last_transition_time.0, at(3));
        assert_eq!(next.condition("Degraded").unwrap().last_transition_time.0, at(1));
        assert!(next.conditions.iter().all(|condition| condition.observed_generation == 2));
    }

    #[test]
    fn a_long_message_is_cut_between_characters() {
        let message = Cause::new("Why", format!("a{}", "é".repeat(1000))).message;
        assert!(message.len() < 1000 && message.ends_with("é..."));
    }
}
