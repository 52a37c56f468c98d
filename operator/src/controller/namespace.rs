//! Reads what a namespace demands of its pods.

use k8s_openapi::api::core::v1::{LimitRange, Namespace, ResourceQuota};
use kube::api::ListParams;
use kube::{Api, Client};

use super::is_refusal;
use crate::bounds::Bounds;
use crate::build::platform::assigned_group;
use crate::names::Identity;

pub async fn with_assigned_group(client: &Client, id: Identity) -> kube::Result<Identity> {
    let namespace = unless_denied(Api::<Namespace>::all(client.clone()).get_metadata_opt(&id.namespace).await)?;
    Ok(Identity { assigned_group: namespace.and_then(|namespace| assigned_group(&namespace.metadata)), ..id })
}

pub async fn bounds(client: &Client, namespace: &str) -> kube::Result<Bounds> {
    let all = ListParams::default();
    let ranges = Api::<LimitRange>::namespaced(client.clone(), namespace).list(&all).await;
    let quotas = Api::<ResourceQuota>::namespaced(client.clone(), namespace).list(&all).await;
    Ok(Bounds {
        ranges: unless_denied(ranges.map(|list| list.items))?,
        quotas: unless_denied(quotas.map(|list| list.items))?,
    })
}

/// An operator whose role lacks these reads must still fail over and back up. Admission then names what it refuses.
fn unless_denied<T: Default>(read: kube::Result<T>) -> kube::Result<T> {
    match read {
        Err(error) if is_refusal(&error) => Ok(T::default()),
        read => read,
    }
}
