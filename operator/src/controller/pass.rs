//! One pass over one instance: observe, validate, build, decide, apply, write status.

use std::time::Duration;

use k8s_openapi::jiff::Timestamp;
use kube::api::{Patch, PatchParams};
use kube::runtime::controller::Action as Next;
use kube::{Api, Resource};
use serde_json::json;

use super::events::Events;
use super::{Context, Error, apply, observe};
use crate::api::{Redoubt, RedoubtStatus};
use crate::build::Template;
use crate::decide::{Pass, Progress, decide, status};
use crate::names::{Identity, OPERATOR};
use crate::password::Password;
use crate::validate::validate;

/// Deadlines pass, and foreign objects go, without an event on our watches.
const POLL_WAITING: Duration = Duration::from_secs(5);
const POLL_STALLED: Duration = Duration::from_secs(15);
const POLL_STEADY: Duration = Duration::from_secs(300);

pub async fn run(context: &Context, namespace: &str, name: &str) -> Result<Next, Error> {
    let api = Api::<Redoubt>::namespaced(context.client.clone(), namespace);
    let redoubt = api.get_opt(name).await?.filter(|redoubt| redoubt.metadata.deletion_timestamp.is_none());
    let Some((id, redoubt)) = redoubt.and_then(|redoubt| Some((Identity::of(&redoubt)?, redoubt))) else {
        return Ok(Next::await_change());
    };
    let mut seen = observe::instance(&context.client, &id).await?;
    seen.remembered_password = context.passwords.recall(&id);

    let template = validate(&redoubt.spec).map(|spec| Template::new(&id, &spec, &context.settings.default_image));
    let now = Timestamp::now();
    let plan = decide(&Pass {
        id: &id,
        template: template.as_ref(),
        storage: redoubt.spec.storage.as_ref(),
        cluster_domain: &context.settings.cluster_domain,
        seen: &seen,
        fresh_password: &Password::generate().ok_or(Error::NoRandomness)?,
        now,
    });
    if let Some(password) = plan.password {
        context.passwords.remember(&id, password);
    }

    let events = Events::new(&context.client, &id);
    let setback = apply::all(&context.client, &id, &events, &plan.actions).await;
    let progress = match (plan.progress, setback) {
        (stalled @ Progress::Stalled(_), _) => stalled,
        (planned, setback) => setback.unwrap_or(planned),
    };

    let previous = redoubt.status.unwrap_or_default();
    let generation = redoubt.metadata.generation.unwrap_or_default();
    let status = status::describe(&progress, plan.serving, &plan.durability, generation, &previous, now);
    if status != previous {
        write_status(&api, &id, &status).await?;
        events.announce(&progress, generation, &previous).await;
    }
    Ok(Next::requeue(match progress {
        Progress::Steady(_) if seen.preflight.ours().is_none() => POLL_STEADY,
        Progress::Steady(_) | Progress::Waiting(_) => POLL_WAITING,
        Progress::Stalled(_) => POLL_STALLED,
    }))
}

async fn write_status(api: &Api<Redoubt>, id: &Identity, status: &RedoubtStatus) -> kube::Result<()> {
    let patch = json!({
        "apiVersion": Redoubt::api_version(&()),
        "kind": Redoubt::kind(&()),
        "metadata": {"uid": id.uid},
        "status": status,
    });
    api.patch_status(&id.name, &PatchParams::apply(OPERATOR).force(), &Patch::Apply(patch)).await.map(drop)
}
