//! The Service that clients connect to, and the headless one that gives pods their DNS names.

use k8s_openapi::api::core::v1::{Service, ServicePort, ServiceSpec};
use k8s_openapi::apimachinery::pkg::util::intstr::IntOrString;

use super::{PORT, PORT_NAME};
use crate::names::{INSTANCE, Identity, labels};

pub fn service(id: &Identity) -> Service {
    let spec = ServiceSpec { type_: Some("ClusterIP".into()), selector: Some(id.master_selector()), ..with_port() };
    Service { metadata: id.child(id.service()), spec: Some(spec), status: None }
}

pub fn headless_service(id: &Identity) -> Service {
    let spec = ServiceSpec {
        cluster_ip: Some("None".into()),
        // A pod's name must resolve before it is ready.
        publish_not_ready_addresses: Some(true),
        selector: Some(labels([(INSTANCE, &id.name)])),
        ..with_port()
    };
    Service { metadata: id.child(id.headless_service()), spec: Some(spec), status: None }
}

fn with_port() -> ServiceSpec {
    let port = ServicePort {
        name: Some(PORT_NAME.into()),
        port: PORT,
        protocol: Some("TCP".into()),
        target_port: Some(IntOrString::Int(PORT)),
        ..ServicePort::default()
    };
    ServiceSpec { ports: Some(vec![port]), ..ServiceSpec::default() }
}
