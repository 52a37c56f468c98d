//! Keeps a Service inside the cluster until the pods behind it ask for the password that the spec asks for.

use k8s_openapi::api::core::v1::Service;

use super::{Pass, reload};
use crate::access::Access;
use crate::api::{Exposure, ServiceType};
use crate::observed::Slot;

/// One edit may both turn `auth` on and publish the Service, and the first takes longer. A Service that is published
/// already stays so, or it would lose its address.
pub fn safe(pass: &Pass, wanted: &Exposure, live: &Slot<Service>) -> Exposure {
    let live_type = live.ours().and_then(|service| service.spec.as_ref()?.type_.as_deref());
    let is_published = live_type.is_some_and(|type_| type_ != "ClusterIP");
    let must_wait = pass.layout.needs_password && !wanted.allow_anonymous && !is_published && may_be_open(pass);
    Exposure { type_: if must_wait { ServiceType::ClusterIP } else { wanted.type_ }, ..wanted.clone() }
}

fn may_be_open(pass: &Pass) -> bool {
    let recorded = pass.seen.auth_secret.ours().and_then(Access::stored_in);
    recorded.is_some_and(|access| access.terms.password.is_none() || !reload::is_done(pass.seen))
}
