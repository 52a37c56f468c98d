//! Builds an instance's templates, with a new operator's changes only if it is this instance's turn for them.

use kube::runtime::reflector::ObjectRef;

use super::Context;
use crate::api::{BootstrapPhase, Redoubt, Truth};
use crate::decide::Templates;
use crate::names::{Identity, RESTART, annotation};
use crate::observed::Observed;
use crate::validate::{Invalid, Requests, ValidSpec, validate};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Upgrade {
    None,
    Waiting,
    UnderWay,
}

pub fn templates(
    context: &Context,
    id: &Identity,
    redoubt: &Redoubt,
    seen: &Observed,
) -> Result<(Templates, Upgrade), Invalid> {
    let (sender, instance) = (context.wake.clone(), ObjectRef::new(&id.name).within(&id.namespace));
    let wake = move || _ = sender.unbounded_send(instance.clone());
    let ask = |has_begun| context.upgrades.ask(&id.uid, has_begun, wake);
    choose(id, redoubt, seen, &context.settings.default_image, ask)
}

/// `ask_for_turn` is told whether the upgrade has begun, and says whether it may go on.
fn choose(
    id: &Identity,
    redoubt: &Redoubt,
    seen: &Observed,
    default_image: &str,
    ask_for_turn: impl FnOnce(bool) -> bool,
) -> Result<(Templates, Upgrade), Invalid> {
    let requests = Requests::of(&redoubt.metadata)?;
    // Taking the annotation away asks for nothing.
    let recorded = seen.shards[0].set.ours().and_then(|set| annotation(set.spec.template.metadata.as_ref()?, RESTART));
    let running = || seen.shards[0].pods().find_map(|(_, pod)| annotation(&pod.metadata, RESTART));
    let restart = requests.restart.or(recorded).or_else(running).map(String::from);
    let spec = ValidSpec { restart, ..validate(&redoubt.spec)? }.fitted_to(seen)?;
    let mut templates = Templates::new(id, &spec, seen.shards.len(), default_image);

    // One that serves nobody has nothing to lose, and the upgrade may be its cure.
    let degraded = redoubt.status.as_ref().and_then(|status| status.condition("Degraded"));
    let is_down = degraded.is_some_and(|it| it.status == Truth::True && it.reason == "NotServing");
    let upgrade = match () {
        () if spec.image.is_some() || Requests::is_paused(&redoubt.metadata) => Upgrade::None,
        // A new master would have to copy the source afresh.
        () if is_importing(redoubt) => Upgrade::None,
        () if !templates.bring_upgrade(seen) => Upgrade::None,
        () if is_down || ask_for_turn(templates.have_begun(seen)) => Upgrade::UnderWay,
        () => Upgrade::Waiting,
    };
    if upgrade != Upgrade::UnderWay {
        templates.hold_back(seen);
    }
    Ok((templates, upgrade))
}

/// One that is failing does not count, since the upgrade may be its cure.
fn is_importing(redoubt: &Redoubt) -> bool {
    let phase = redoubt.status.as_ref().and_then(|status| Some(status.bootstrap.as_ref()?.phase));
    redoubt.spec.bootstrap.as_ref().is_some_and(|bootstrap| bootstrap.import.is_some())
        && matches!(phase, Some(BootstrapPhase::Copying | BootstrapPhase::Following))
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;
    use crate::build::stateful_set;
    use crate::fixtures::{identity, valid};
    use crate::observed::{Group, Slot};

    /// The instance runs the image `old`, the operator brings `new`, and no other instance has the turn.
    #[track_caller]
    fn check(bootstrap: &Value, phase: &str, expected: (Upgrade, &str)) {
        let (id, spec) = (identity(), json!({"mode": "Replication", "bootstrap": bootstrap}));
        let old = Templates::new(&id, &valid(spec.clone()), 1, "old");
        let set = Slot::Ours(stateful_set(&id, &id.shard(0), 2, &old.members[0].pod, None));
        let seen = Observed { shards: vec![Group { set, ..Group::default() }], ..Observed::default() };
        let redoubt = json!({"metadata": {}, "spec": spec, "status": {"bootstrap": {"phase": phase}}});
        let redoubt = serde_json::from_value(redoubt).unwrap();
        let (templates, upgrade) = choose(&id, &redoubt, &seen, "new", |_| true).unwrap();
        let pod = json!(templates.members[0].pod);
        assert_eq!((upgrade, pod["spec"]["containers"][0]["image"].as_str().unwrap()), expected);
    }

    #[test]
    fn an_upgrade_waits_while_an_import_runs() {
        let import = json!({"import": {"host": "source"}});
        check(&import, "Copying", (Upgrade::None, "old"));
        check(&import, "Following", (Upgrade::None, "old"));
        check(&import, "Failing", (Upgrade::UnderWay, "new"));
        check(&import, "Complete", (Upgrade::UnderWay, "new"));
        check(&json!({"backup": {"name": "nightly"}}), "Copying", (Upgrade::UnderWay, "new"));
    }
}
