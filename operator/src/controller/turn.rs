//! Builds an instance's templates, with a new operator's changes only if it is this instance's turn for them.

use kube::runtime::reflector::ObjectRef;

use super::Context;
use crate::api::{BootstrapPhase, Redoubt, Truth};
use crate::decide::Templates;
use crate::names::{Identity, RESTART, annotation};
use crate::observed::Observed;
use crate::validate::{Invalid, Requests, ValidSpec, validate};

#[derive(Clone, Copy, PartialEq)]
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
    let requests = Requests::of(&redoubt.metadata)?;
    // Taking the annotation away asks for nothing.
    let recorded = seen.shards[0].set.ours().and_then(|set| annotation(set.spec.template.metadata.as_ref()?, RESTART));
    let running = || seen.shards[0].pods().find_map(|(_, pod)| annotation(&pod.metadata, RESTART));
    let restart = requests.restart.or(recorded).or_else(running).map(String::from);
    let spec = ValidSpec { restart, ..validate(&redoubt.spec)? };
    let mut templates = Templates::new(id, &spec, seen.shards.len(), &context.settings.default_image);

    // One that serves nobody has nothing to lose, and the upgrade may be its cure.
    let degraded = redoubt.status.as_ref().and_then(|status| status.condition("Degraded"));
    let is_down = degraded.is_some_and(|it| it.status == Truth::True && it.reason == "NotServing");
    let (sender, instance) = (context.wake.clone(), ObjectRef::new(&id.name).within(&id.namespace));
    let wake = move || _ = sender.unbounded_send(instance.clone());
    let bootstrap = redoubt.status.as_ref().and_then(|status| status.bootstrap.as_ref());
    let upgrade = match () {
        () if spec.image.is_some() || Requests::is_paused(&redoubt.metadata) => Upgrade::None,
        // A new master would have to copy the source afresh.
        () if bootstrap.is_some_and(|it| it.phase == BootstrapPhase::Following) => Upgrade::None,
        () if !templates.bring_upgrade(seen, &spec.layout) => Upgrade::None,
        () if is_down || context.upgrades.ask(&id.uid, templates.have_begun(seen), wake) => Upgrade::UnderWay,
        () => Upgrade::Waiting,
    };
    if upgrade != Upgrade::UnderWay {
        templates.hold_back(seen);
    }
    Ok((templates, upgrade))
}
