//! Real admission policies and webhooks, which apply to the pods of one namespace for as long as they are held.

use std::sync::Arc;

use k8s_openapi::ByteString;
use rustls::pki_types::PrivatePkcs8KeyDer;
use rustls::{ServerConfig, ServerConnection, StreamOwned};
use serde_json::{Value, json};

use super::http::{Listener, Request, certificate, reply};
use super::{Namespace, Undo, eventually};

/// A pod that the `restricted` level admits.
pub fn plain_pod() -> Value {
    let security = json!({
        "runAsNonRoot": true,
        "allowPrivilegeEscalation": false,
        "capabilities": {"drop": ["ALL"]},
        "seccompProfile": {"type": "RuntimeDefault"},
    });
    json!({"metadata": {}, "spec": {"containers": [{"name": "plain", "image": "localhost/none", "securityContext": security}]}})
}

fn pod_creations(ns: &Namespace) -> (Value, Value) {
    let selector = json!({"matchLabels": {"kubernetes.io/metadata.name": ns.name}});
    let rules = json!([{"apiGroups": [""], "apiVersions": ["v1"], "operations": ["CREATE"], "resources": ["pods"]}]);
    (selector, rules)
}

/// Refuses a pod unless the CEL `expression` holds. It returns once the pod `offender` is refused.
pub fn require(ns: &Namespace, expression: &str, offender: &Value) -> Undo {
    let undo = Undo(format!("kubectl delete validatingadmissionpolicybinding,validatingadmissionpolicy {}", ns.name));
    let (selector, rules) = pod_creations(ns);
    let policy = json!({
        "matchConstraints": {"namespaceSelector": selector, "resourceRules": rules},
        "validations": [{"expression": expression, "message": "against the test's policy"}],
    });
    ns.apply("ValidatingAdmissionPolicy", &ns.name, json!({"spec": policy})).unwrap();
    let binding = json!({"policyName": ns.name, "validationActions": ["Deny"]});
    ns.apply("ValidatingAdmissionPolicyBinding", &ns.name, json!({"spec": binding})).unwrap();
    eventually("the policy", || match ns.try_pod(offender) {
        Err(refusal) if refusal.contains("against the test's policy") => Ok(()),
        other => Err(other),
    });
    undo
}

pub struct Webhook {
    _registration: Undo,
    _listener: Listener,
}

impl Webhook {
    /// `mutate` gets each new pod. This returns once the API server calls it.
    pub fn start(ns: &Namespace, mutate: impl Fn(&mut Value) + Send + Sync + 'static) -> Self {
        let identity = certificate();
        let key = PrivatePkcs8KeyDer::from(identity.signing_key.serialize_der());
        #[expect(deprecated, reason = "the Kubernetes client uses ring too")]
        let provider = Arc::new(rustls::crypto::ring::default_provider());
        let builder = ServerConfig::builder_with_provider(provider).with_safe_default_protocol_versions().unwrap();
        let config = builder.with_no_client_auth().with_single_cert(vec![identity.cert.der().clone()], key.into());
        let config = Arc::new(config.unwrap());
        let listener = Listener::start(move |stream| {
            let mut stream = StreamOwned::new(ServerConnection::new(Arc::clone(&config)).unwrap(), stream);
            let review = serde_json::from_slice(&Request::read(&mut stream)?.body)?;
            reply(&mut stream, "200 OK", &answer(review, &mutate).to_string())
        });

        let registration = Undo(format!("kubectl delete mutatingwebhookconfiguration {}", ns.name));
        let (selector, rules) = pod_creations(ns);
        let authority = ByteString(identity.cert.pem().into());
        let webhook = json!({
            "name": "pods.test.example",
            "admissionReviewVersions": ["v1"],
            "sideEffects": "None",
            "namespaceSelector": selector,
            "rules": rules,
            "clientConfig": {"url": format!("https://{}/", listener.address), "caBundle": authority},
        });
        ns.apply("MutatingWebhookConfiguration", &ns.name, json!({"webhooks": [webhook]})).unwrap();
        eventually("the webhook", || match ns.try_pod(&plain_pod()) {
            Ok(pod) if pod["metadata"]["annotations"]["test/mutated"] == "true" => Ok(()),
            other => Err(other),
        });
        Self { _registration: registration, _listener: listener }
    }
}

fn answer(mut review: Value, mutate: impl Fn(&mut Value)) -> Value {
    let request = review["request"].take();
    let mut pod = request["object"].clone();
    mutate(&mut pod);
    pod["metadata"]["annotations"]["test/mutated"] = json!("true");
    let patch = json!([
        {"op": "add", "path": "/spec", "value": pod["spec"]},
        {"op": "add", "path": "/metadata/annotations", "value": pod["metadata"]["annotations"]},
    ]);
    let patch = ByteString(patch.to_string().into());
    review["response"] = json!({"uid": request["uid"], "allowed": true, "patchType": "JSONPatch", "patch": patch});
    review
}
