//! Reads an instance's objects from the API server. Each name that it needs is read, which also shows foreign holders.

use std::fmt::Debug;

use futures::future::try_join_all;
use k8s_openapi::NamespaceResourceScope;
use k8s_openapi::api::apps::v1::StatefulSet;
use k8s_openapi::api::core::v1::{Event, PersistentVolumeClaim, Pod, Secret};
use k8s_openapi::api::policy::v1::PodDisruptionBudget;
use kube::api::{ListParams, PostParams};
use kube::{Api, Client, Resource, ResourceExt};
use serde::de::DeserializeOwned;

use super::{explain, in_passing, is_refusal};
use crate::access::secret_names;
use crate::api::RedoubtSpec;
use crate::build;
use crate::decide::{containers_ready, is_ready};
use crate::layout::{Layout, MAX_PODS};
use crate::names::{INSTANCE, Identity, Set};
use crate::observed::{Group, Observed, Seat, Slot};
use crate::record::Record;

trait Readable: Resource<DynamicType = (), Scope = NamespaceResourceScope> + Clone + Debug + DeserializeOwned {}
impl<K> Readable for K where
    K: Resource<DynamicType = (), Scope = NamespaceResourceScope> + Clone + Debug + DeserializeOwned
{
}

struct Reader<'a> {
    client: &'a Client,
    id: &'a Identity,
}

/// What carries the instance's label. That finds the shards, pods and claims beyond those that the spec asks for.
struct Labelled {
    sets: Vec<StatefulSet>,
    budgets: Vec<PodDisruptionBudget>,
    pods: Vec<Pod>,
    claims: Vec<PersistentVolumeClaim>,
}

impl Labelled {
    fn shards(&self, id: &Identity) -> usize {
        let sets = self.sets.iter().map(Resource::meta).chain(self.budgets.iter().map(Resource::meta));
        let all = sets.chain(self.pods.iter().map(Resource::meta)).chain(self.claims.iter().map(Resource::meta));
        all.filter_map(|meta| id.shard_named_in(meta.name.as_ref()?)).max().map_or(0, |last| last + 1)
    }
}

pub async fn instance(
    client: &Client,
    id: &Identity,
    spec: &RedoubtSpec,
    records: &[Record],
) -> kube::Result<Observed> {
    let (reader, layout) = (Reader { client, id }, Layout::of(spec));
    let user_secrets = secret_names(spec).into_iter().map(|name| reader.find::<Secret>(&[], name, true));
    let user_secrets = try_join_all(user_secrets);
    let groups = async {
        let (sets, budgets, pods, claims) =
            tokio::try_join!(reader.labelled(), reader.labelled(), reader.labelled(), reader.labelled())?;
        let labelled = Labelled { sets, budgets, pods, claims };
        let needed = layout.shards.max(records.len());
        let count = if layout.is_cluster() { needed.max(labelled.shards(id)) } else { 1 };
        let may_have_claims = spec.storage.as_ref().is_none_or(|storage| storage.enabled);
        let shards = (0..count).map(|index| {
            let members = records.get(index).map_or(0, |record| record.members).max(layout.members);
            reader.group(id.shard(index), &labelled, if index < needed { members } else { 0 }, may_have_claims)
        });
        tokio::try_join!(
            try_join_all(shards),
            reader.group(id.sentinels(), &labelled, layout.sentinels, false),
            reader.group(id.proxies(), &labelled, layout.proxies, false),
        )
    };
    let services = async {
        let all = reader.labelled().await?;
        tokio::try_join!(
            reader.child(&all, id.service(), true),
            reader.child(&all, id.read_service(), layout.has_read_service()),
            reader.child(&all, id.sentinel_service(), layout.sentinels > 0),
            reader.child(&all, id.proxy_service(), layout.proxies > 0),
            reader.child(&all, id.headless_service(), true),
        )
    };
    let (services, app_secret, auth_secret, superuser_secret, ca_secret, user_secrets, preflight, groups, bounds) = tokio::try_join!(
        services,
        reader.child(&[], id.app_secret(), true),
        reader.child(&[], id.auth_secret(), true),
        reader.child(&[], id.superuser_secret(), true),
        reader.child(&[], id.ca_secret(), spec.tls.as_ref().is_some_and(|tls| tls.secret_name.is_empty())),
        user_secrets,
        reader.child(&[], id.preflight_pod(), true),
        groups,
        super::namespace::bounds(client, &id.namespace),
    )?;
    let (service, read_service, sentinel_service, proxy_service, headless_service) = services;
    let absent_secrets = secret_names(spec).into_iter().zip(&user_secrets).filter(|(_, secret)| secret.is_none());
    Ok(Observed {
        absent_secrets: absent_secrets.map(|(name, _)| name).collect(),
        bounds,
        unready_since: None,
        preflight_warning: reader.warning(preflight.ours().filter(|pod| !containers_ready(pod))).await,
        service,
        read_service,
        sentinel_service,
        proxy_service,
        headless_service,
        app_secret,
        auth_secret,
        superuser_secret,
        ca_secret,
        user_secrets: user_secrets.into_iter().flatten().map(|secret| (secret.name_any(), secret)).collect(),
        shards: groups.0,
        sentinels: groups.1,
        proxies: groups.2,
        preflight,
        nodes_of_volume: None,
        remembered: None,
    })
}

impl Reader<'_> {
    fn api<K: Readable>(&self) -> Api<K> {
        Api::namespaced(self.client.clone(), &self.id.namespace)
    }

    async fn child<K: Readable>(&self, labelled: &[K], name: String, needed: bool) -> kube::Result<Slot<K>> {
        Ok(Slot::of_child(self.id, self.find(labelled, name, needed).await?))
    }

    async fn labelled<K: Readable>(&self) -> kube::Result<Vec<K>> {
        Ok(self.api().list(&ListParams::default().labels(&format!("{INSTANCE}={}", self.id.name))).await?.items)
    }

    async fn find<K: Readable>(&self, labelled: &[K], name: String, needed: bool) -> kube::Result<Option<K>> {
        match labelled.iter().find(|object| object.name_any() == name) {
            None if needed => self.api().get_opt(&name).await,
            found => Ok(found.cloned()),
        }
    }

    /// `needed` is how many pods it is to have.
    async fn group(&self, names: Set, labelled: &Labelled, needed: usize, has_claims: bool) -> kube::Result<Group> {
        let names = &names;
        let (set, budget) = tokio::try_join!(
            self.find(&labelled.sets, names.name.clone(), needed > 0),
            self.find(&labelled.budgets, names.name.clone(), needed > 0),
        )?;
        let (set, budget) = (Slot::of_child(self.id, set), Slot::of_child(self.id, budget));
        let mut group = Group { set, budget, ..Group::default() };
        let (set, needed) = (group.set.ours(), needed.max(group.replicas()));
        let seats = (0..MAX_PODS).map(|ordinal| async move {
            let (pod, claim) = tokio::try_join!(
                self.find(&labelled.pods, names.pod(ordinal), ordinal < needed),
                self.find(&labelled.claims, names.claim(ordinal), has_claims && ordinal < needed),
            )?;
            let slot = Slot::of_pod(self.id, names, set.map(|set| &set.metadata), pod.clone());
            Ok::<_, kube::Error>(Seat {
                warning: self.warning(slot.ours().filter(|pod| !is_ready(pod))).await,
                leaving: pod.filter(|_| slot == Slot::Leaving),
                pod: slot,
                claim: Slot::of_claim(self.id, claim),
                ..Seat::default()
            })
        });
        group.seats = try_join_all(seats).await?;
        let absent = group.seats[..group.replicas()].iter().position(|seat| seat.pod == Slot::Absent);
        if let Some((set, ordinal)) = group.set.ours().zip(absent) {
            group.refusal = in_passing(self.refusal(set, names.pod(ordinal))).await.flatten();
        }
        Ok(group)
    }

    /// A StatefulSet whose pod is refused says so only in Events, which outlast the refusal. A dry run is current.
    async fn refusal(&self, set: &StatefulSet, pod: String) -> Option<String> {
        let (pods, probe) = (self.api::<Pod>(), build::admission_probe(self.id, pod.clone(), &set.spec.template));
        let error = pods.create(&PostParams { dry_run: true, field_manager: None }, &probe).await.err()?;
        // The quota counts the real pod as soon as it is admitted, and may then refuse the probe.
        (is_refusal(&error) && pods.get_opt(&pod).await.ok()?.is_none()).then(|| explain(&error))
    }

    /// Some causes, a volume that cannot be mounted among them, never appear in a pod's status.
    async fn warning(&self, pod: Option<&Pod>) -> Option<String> {
        latest_warning(self.client, &self.id.namespace, pod?.metadata.uid.as_ref()?).await
    }
}

/// It only words a diagnosis, so a failure to read it counts as none.
pub async fn latest_warning(client: &Client, namespace: &str, uid: &str) -> Option<String> {
    let warnings = ListParams::default().fields(&format!("involvedObject.uid={uid},type=Warning"));
    let events = in_passing(Api::<Event>::namespaced(client.clone(), namespace).list(&warnings)).await?.ok()?;
    let time =
        |event: &Event| event.last_timestamp.as_ref().map(|at| at.0).or(event.event_time.as_ref().map(|at| at.0));
    events.into_iter().max_by_key(time)?.message
}
