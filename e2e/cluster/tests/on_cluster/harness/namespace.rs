//! A namespace that enforces the `restricted` Pod Security level and lasts for one test.

use std::os::unix::fs::MetadataExt;
use std::sync::atomic::{AtomicU32, Ordering};
use std::sync::{Mutex, PoisonError, RwLock, RwLockReadGuard, RwLockWriteGuard};
use std::{env, fs, process, thread};

use k8s_openapi::api::core::v1::Pod;
use kube::api::{
    ApiResource, DeleteParams, DynamicObject, EvictParams, GroupVersionKind, ListParams, Patch, PatchParams, PostParams,
};
use kube::{Api, Client, Config};
use serde_json::{Value, json};
use tokio::runtime::{Builder, Runtime};

use super::audit::{Audit, Request};
use super::{eventually, run};

/// Read by tests that use the operator, and written by those that stop or replace it.
static OPERATOR: RwLock<()> = RwLock::new(());
static COUNT: AtomicU32 = AtomicU32::new(0);

pub struct Namespace {
    pub name: String,
    client: Client,
    runtime: Runtime,
    audit: Mutex<Audit>,
    _shared: Option<RwLockReadGuard<'static, ()>>,
    _alone: Option<RwLockWriteGuard<'static, ()>>,
}

impl Namespace {
    pub fn new() -> Self {
        Self::create(Some(OPERATOR.read().unwrap_or_else(PoisonError::into_inner)), None)
    }

    /// For a test that disturbs the operator: no other runs meanwhile.
    pub fn alone() -> Self {
        Self::create(None, Some(OPERATOR.write().unwrap_or_else(PoisonError::into_inner)))
    }

    fn create(shared: Option<RwLockReadGuard<'static, ()>>, alone: Option<RwLockWriteGuard<'static, ()>>) -> Self {
        assert!(inside_kube_run(), "the cluster tests run only inside `e2e/kube/kube run`; use `make test-cluster`");
        let runtime = Builder::new_current_thread().enable_all().build().unwrap();
        let client = runtime.block_on(Client::try_default()).unwrap();
        let name = format!("test-{}-{}", process::id(), COUNT.fetch_add(1, Ordering::Relaxed));
        let audit = Mutex::new(Audit::from_now_on());
        let namespace = Self { name, client, runtime, audit, _shared: shared, _alone: alone };
        namespace.establish();
        namespace
    }

    fn establish(&self) {
        let labels = json!({"pod-security.kubernetes.io/enforce": "restricted"});
        self.apply("Namespace", &self.name, json!({"metadata": {"labels": labels}})).unwrap();
        eventually("pods to be admissible", || self.get("ServiceAccount", "default").ok_or("no service account"));
    }

    /// Deletes it with all that it has, and makes an empty one of the same name.
    pub fn recreate(&self) {
        run(&format!("kubectl delete namespace {} --timeout 10m", self.name)).unwrap();
        self.establish();
    }

    /// Another for the same test. Taking the operator's lock twice would deadlock with a test that waits to be alone.
    pub fn sibling(&self) -> Self {
        Self::create(None, None)
    }

    fn api(&self, kind: &str) -> (Api<DynamicObject>, ApiResource) {
        let (group, version) = match kind {
            "Redoubt" | "RedoubtBackup" => ("redoubt.dev", "v1alpha1"),
            "Job" => ("batch", "v1"),
            "StatefulSet" => ("apps", "v1"),
            "PodDisruptionBudget" => ("policy", "v1"),
            "EndpointSlice" => ("discovery.k8s.io", "v1"),
            "MutatingAdmissionPolicy" | "MutatingAdmissionPolicyBinding" => ("admissionregistration.k8s.io", "v1beta1"),
            "StorageClass" => ("storage.k8s.io", "v1"),
            "ValidatingAdmissionPolicy" | "ValidatingAdmissionPolicyBinding" | "MutatingWebhookConfiguration" => {
                ("admissionregistration.k8s.io", "v1")
            }
            _ => ("", "v1"),
        };
        let resource = ApiResource::from_gvk(&GroupVersionKind::gvk(group, version, kind));
        let api = match kind {
            "Namespace" | "PersistentVolume" | "StorageClass" => Api::all_with(self.client.clone(), &resource),
            _ if group == "admissionregistration.k8s.io" => Api::all_with(self.client.clone(), &resource),
            _ => Api::namespaced_with(self.client.clone(), &self.name, &resource),
        };
        (api, resource)
    }

    pub fn apply(&self, kind: &str, name: &str, mut object: Value) -> Result<Value, String> {
        let (api, resource) = self.api(kind);
        (object["apiVersion"], object["kind"]) = (json!(resource.api_version), json!(kind));
        object["metadata"]["name"] = json!(name);
        let params = PatchParams::apply("test").force();
        let applied = self.runtime.block_on(api.patch(name, &params, &Patch::Apply(object)));
        applied.map(|object| json!(object)).map_err(|error| error.to_string())
    }

    /// The pod as admission would leave it, or its refusal. Nothing is created.
    pub fn try_pod(&self, pod: &Value) -> Result<Value, String> {
        let mut pod: Pod = serde_json::from_value(pod.clone()).unwrap();
        pod.metadata.name = Some("trial".into());
        let params = PostParams { dry_run: true, field_manager: None };
        let pods = Api::<Pod>::namespaced(self.client.clone(), &self.name);
        self.runtime.block_on(pods.create(&params, &pod)).map(|pod| json!(pod)).map_err(|error| error.to_string())
    }

    pub fn patch(&self, kind: &str, name: &str, patch: Value) {
        self.runtime.block_on(self.api(kind).0.patch(name, &PatchParams::default(), &Patch::Merge(patch))).unwrap();
    }

    pub fn get(&self, kind: &str, name: &str) -> Option<Value> {
        self.runtime.block_on(self.api(kind).0.get_opt(name)).unwrap().map(|object| json!(object))
    }

    pub fn list(&self, kind: &str) -> Vec<Value> {
        let list = self.runtime.block_on(self.api(kind).0.list(&ListParams::default())).unwrap();
        list.into_iter().map(|object| json!(object)).collect()
    }

    pub fn names(&self, kind: &str) -> Vec<String> {
        self.list(kind).iter().map(|object| object["metadata"]["name"].as_str().unwrap().into()).collect()
    }

    pub fn delete(&self, kind: &str, name: &str) {
        self.runtime.block_on(self.api(kind).0.delete(name, &DeleteParams::background())).unwrap();
    }

    /// Does what a drain does to each pod.
    pub fn evict(&self, pod: &str) -> Result<(), String> {
        let eviction = async {
            // A refusal has the status 429, which the usual client would try again for minutes.
            let mut config = Config::infer().await.unwrap();
            config.default_retry = false;
            Api::<Pod>::namespaced(Client::try_from(config)?, &self.name).evict(pod, &EvictParams::default()).await
        };
        self.runtime.block_on(eviction).map(drop).map_err(|error| error.to_string())
    }

    pub fn uid(&self) -> Value {
        self.get("Namespace", &self.name).unwrap()["metadata"]["uid"].take()
    }

    pub fn kubectl(&self, arguments: &str) -> Result<String, String> {
        run(&format!("kubectl --namespace {} {arguments}", self.name))
    }

    pub fn operator_requests(&self) -> Vec<Request> {
        self.audit.lock().unwrap().requests_in(&self.name)
    }

    fn dump(&self) {
        let log = super::operator::log();
        let lines: Vec<_> = log.lines().filter(|line| line.contains(&format!("\"{}\"", self.name))).collect();
        println!("--- the operator's log\n{}", lines.join("\n"));
        for arguments in [
            "get redoubts,redoubtbackups --output yaml",
            "logs --selector redoubt.dev/transfer-of --prefix --tail 20",
            "get statefulsets,pods,services,secrets,persistentvolumeclaims,poddisruptionbudgets --output wide",
            "events",
            "logs --selector app.kubernetes.io/managed-by=redoubt-operator --prefix --tail 40 --max-log-requests 20",
        ] {
            println!("--- {arguments}\n{}", self.kubectl(arguments).unwrap_or_else(|error| error));
        }
    }
}

impl Drop for Namespace {
    fn drop(&mut self) {
        if thread::panicking() {
            self.dump();
        }
        // A failure here must not turn a test's own panic into an abort.
        let _ = self.runtime.block_on(self.api("Namespace").0.delete(&self.name, &DeleteParams::background()));
        if !thread::panicking() {
            let denied: Vec<_> = self.operator_requests().into_iter().filter(|it| it.denied_by_rbac).collect();
            assert!(denied.is_empty(), "the chart does not grant what the operator asked for: {denied:?}");
        }
    }
}

/// Anywhere else, the cluster's addresses and the kubeconfig are someone else's.
fn inside_kube_run() -> bool {
    let identity = |path| fs::metadata(path).ok().map(|file| (file.dev(), file.ino()));
    let control = identity("/run/netns/kube-control");
    let kubeconfig = env::var("LOCAL_KUBE_HOME").map(|home| format!("{home}/state/kubeconfig"));
    control.is_some()
        && control == identity("/proc/self/ns/net")
        && kubeconfig.is_ok()
        && env::var("KUBECONFIG") == kubeconfig
}
