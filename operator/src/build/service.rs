//! The Services that clients connect to, and the headless one that gives pods their DNS names.

use k8s_openapi::api::core::v1::{Service, ServicePort, ServiceSpec};
use k8s_openapi::apimachinery::pkg::util::intstr::IntOrString;

use crate::api::Exposure;
use crate::names::{INSTANCE, Identity, KEYS, Labels, PORT, SENTINEL_PORT, annotation, labels};

/// Where the operator follows the master, that alone decides, so that a failover waits for no probe. Naming the pod
/// makes a failover one write. Two labels would be two updates, which Kubernetes spaces by a second.
pub fn service(id: &Identity, managed: bool, master: Option<&str>) -> Service {
    let by_name = |pod| labels([(INSTANCE, &id.name), ("statefulset.kubernetes.io/pod-name", pod)]);
    let selector = master.map_or_else(|| id.role_selector("master"), by_name);
    let spec = ServiceSpec { publish_not_ready_addresses: Some(managed), ..spec(selector, PORT) };
    named(id, id.service(), spec)
}

/// Any ready node tells a client where the slots are. Naming the port leaves out the proxies, whose port has another name.
pub fn cluster_service(id: &Identity) -> Service {
    let mut spec = spec(labels([(INSTANCE, &id.name)]), PORT);
    spec.ports.iter_mut().flatten().for_each(|port| port.target_port = port.name.clone().map(IntOrString::String));
    named(id, id.service(), spec)
}

pub fn proxy_service(id: &Identity) -> Service {
    named(id, id.proxy_service(), spec(id.proxies().selector, PORT))
}

pub fn exposed(service: Service, exposure: &Exposure) -> Service {
    with(service, Some(format!("{:?}", exposure.type_)), exposure.annotations.clone())
}

/// With the type and the annotations that `live` has been given, which the API server has accepted.
pub fn as_exposed(service: Service, live: &Service) -> Service {
    let names = annotation(&live.metadata, KEYS).unwrap_or_default().split_whitespace();
    let given = names.filter_map(|name| Some((name.into(), annotation(&live.metadata, name)?.into())));
    with(service, live.spec.as_ref().and_then(|spec| spec.type_.clone()), given.collect())
}

fn with(mut service: Service, type_: Option<String>, mut annotations: Labels) -> Service {
    annotations.insert(KEYS.into(), annotations.keys().cloned().collect::<Vec<_>>().join(" "));
    (service.metadata.annotations, service.spec.get_or_insert_default().type_) = (Some(annotations), type_);
    service
}

pub fn read_service(id: &Identity) -> Service {
    named(id, id.read_service(), spec(id.role_selector("replica"), PORT))
}

pub fn sentinel_service(id: &Identity) -> Service {
    named(id, id.sentinel_service(), spec(id.sentinels().selector, SENTINEL_PORT))
}

/// A mesh uses mutual TLS towards a pod's address only on the ports that a headless Service lists for that pod. So this
/// one has the sentinels' port too, in every mode, since sentinels outlive a change of mode by a moment.
pub fn headless_service(id: &Identity) -> Service {
    let spec = ServiceSpec {
        cluster_ip: Some("None".into()),
        // A pod's name must resolve before it is ready.
        publish_not_ready_addresses: Some(true),
        ports: Some(vec![service_port(PORT), service_port(SENTINEL_PORT)]),
        ..spec(labels([(INSTANCE, &id.name)]), PORT)
    };
    named(id, id.headless_service(), spec)
}

pub fn port_name(port: u16) -> &'static str {
    if port == SENTINEL_PORT { "sentinel" } else { "redis" }
}

fn named(id: &Identity, name: String, spec: ServiceSpec) -> Service {
    Service { metadata: id.child(name), spec: Some(spec), status: None }
}

fn spec(selector: Labels, port: u16) -> ServiceSpec {
    ServiceSpec {
        type_: Some("ClusterIP".into()),
        selector: Some(selector),
        ports: Some(vec![service_port(port)]),
        ..ServiceSpec::default()
    }
}

fn service_port(port: u16) -> ServicePort {
    ServicePort {
        name: Some(port_name(port).into()),
        port: port.into(),
        protocol: Some("TCP".into()),
        // Istio would go by the name: it may put Envoy's Redis proxy on `redis`, and sniffs the protocol on `sentinel`.
        app_protocol: Some("tcp".into()),
        target_port: Some(IntOrString::Int(port.into())),
        ..ServicePort::default()
    }
}
