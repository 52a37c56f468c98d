//! One Redoubt, handled as its user would: through its resource, its Secret and its Service.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::Duration;

use k8s_openapi::api::core::v1::Secret;
use redis::{Connection, FromRedisValue, RedisResult};
use serde_json::{Value, json};

use super::{Namespace, eventually, step_by_step};

const TIMEOUT: Duration = Duration::from_secs(5);

pub struct Instance<'a> {
    pub namespace: &'a Namespace,
    pub name: String,
}

impl<'a> Instance<'a> {
    pub fn create(namespace: &'a Namespace, name: &str, spec: Value) -> Self {
        let instance = Self { namespace, name: name.into() };
        instance.set_spec(spec);
        instance
    }

    /// An instance named `cache` that is Ready and holds a key; `assert_intact` takes the second value.
    pub fn with_data(namespace: &'a Namespace, spec: Value) -> (Self, Value) {
        let instance = Self::create(namespace, "cache", spec);
        instance.wait_ready();
        instance.query::<()>(&["SET", "precious", "data"]);
        let uid = instance.pod_uid();
        (instance, uid)
    }

    /// The pod is still the one named by `uid`, and the password in the Secret still reads its key.
    #[track_caller]
    pub fn assert_intact(&self, uid: &Value) {
        self.assert_has_data();
        assert_eq!(&self.pod_uid(), uid);
        assert_eq!(self.pod()["metadata"]["deletionTimestamp"], Value::Null);
    }

    #[track_caller]
    pub fn assert_has_data(&self) {
        assert_eq!(self.query::<Option<String>>(&["GET", "precious"]).as_deref(), Some("data"));
    }

    /// The pod is still the one named by `uid`, and runs its first container.
    #[track_caller]
    pub fn assert_never_restarted(&self, uid: &Value) {
        let pod = self.pod();
        let engine = &pod["status"]["containerStatuses"][0];
        assert!(pod["metadata"]["uid"] == *uid && engine["restartCount"] == 0, "{engine}");
    }

    /// Whole passes go by without a write.
    #[track_caller]
    pub fn assert_settled(&self) {
        let writes = || {
            self.await_pass();
            let requests = self.namespace.operator_requests().into_iter();
            requests.filter(|it| !["get", "list"].contains(&it.verb.as_str())).map(|it| it.uri).collect::<Vec<_>>()
        };
        let before = writes();
        assert!(!before.is_empty(), "the audit log missed the instance's creation");
        assert_eq!(writes()[before.len()..], [""; 0]);
    }

    pub fn claim(&self) -> Value {
        self.namespace.get("PersistentVolumeClaim", &format!("data-{}", self.pod_name())).unwrap()
    }

    /// Where the local cluster keeps the pod's volume.
    pub fn data_folder(&self) -> PathBuf {
        let volume = self.namespace.get("PersistentVolume", self.claim()["spec"]["volumeName"].as_str().unwrap());
        volume.unwrap()["spec"]["local"]["path"].as_str().unwrap().into()
    }

    pub fn set_spec(&self, spec: Value) {
        self.namespace.apply("Redoubt", &self.name, json!({"spec": spec})).unwrap();
    }

    pub fn annotate(&self, name: &str, value: Value) {
        self.namespace.patch(
            "Redoubt",
            &self.name,
            json!({"metadata": {"annotations": {format!("redoubt.dev/{name}"): value}}}),
        );
    }

    /// Each of its pods' containers, which a restart of either would change.
    pub fn containers(&self) -> Vec<Value> {
        let mut pods = self.namespace.list("Pod");
        pods.retain(|pod| pod["metadata"]["labels"]["redoubt.dev/instance"] == *self.name);
        pods.iter().map(|pod| pod["status"]["containerStatuses"][0]["containerID"].clone()).collect()
    }

    pub fn resource(&self) -> Value {
        self.namespace.get("Redoubt", &self.name).unwrap()
    }

    /// The condition, if it describes the current spec; otherwise null.
    pub fn condition(&self, type_: &str) -> Value {
        let resource = self.resource();
        let current = resource["status"]["observedGeneration"] == resource["metadata"]["generation"];
        let mut conditions = resource["status"]["conditions"].as_array().into_iter().flatten();
        conditions.find(|condition| current && condition["type"] == type_).cloned().unwrap_or_default()
    }

    /// Waits until the condition is true for this reason, and returns its message.
    #[track_caller]
    pub fn wait_for(&self, type_: &str, reason: &str) -> String {
        step_by_step(&format!("{} to be {type_} ({reason})", self.name), || match self.condition(type_) {
            it if it["status"] == "True" && it["reason"] == reason => Ok(it["message"].as_str().unwrap().into()),
            other => Err(format!("{} ({}): {}", other["status"], other["reason"], other["message"])),
        })
    }

    #[track_caller]
    pub fn wait_ready(&self) {
        self.wait_for("Ready", "Serving");
    }

    pub fn pod_name(&self) -> String {
        format!("{}-shard-0-0", self.name)
    }

    /// Null while there is none.
    pub fn pod(&self) -> Value {
        self.namespace.get("Pod", &self.pod_name()).unwrap_or_default()
    }

    pub fn pod_uid(&self) -> Value {
        self.pod()["metadata"]["uid"].clone()
    }

    /// Waits for a ready pod other than `uid`.
    #[track_caller]
    pub fn wait_for_new_pod(&self, uid: &Value) {
        eventually("a new pod", || match self.pod() {
            pod if pod["metadata"]["uid"] != *uid && pod["status"]["containerStatuses"][0]["ready"] == true => Ok(()),
            pod => Err(pod["status"].clone()),
        });
    }

    #[track_caller]
    pub fn secret(&self) -> BTreeMap<String, String> {
        let name = format!("{}-app", self.name);
        let secret = eventually("the connection Secret", || self.namespace.get("Secret", &name).ok_or("absent"));
        let data = serde_json::from_value::<Secret>(secret).unwrap().data.unwrap();
        data.into_iter().map(|(key, value)| (key, String::from_utf8(value.0).unwrap())).collect()
    }

    /// `None` under an operator that has no superuser.
    pub fn superuser_password(&self) -> Option<String> {
        let secret = self.namespace.get("Secret", &format!("{}-superuser", self.name))?;
        let password = serde_json::from_value::<Secret>(secret).unwrap().data.unwrap().remove("password").unwrap();
        Some(String::from_utf8(password.0).unwrap())
    }

    pub fn connect_to(uri: &str) -> RedisResult<Connection> {
        let connection = redis::Client::open(uri)?.get_connection_with_timeout(TIMEOUT)?;
        connection.set_read_timeout(Some(TIMEOUT))?;
        Ok(connection)
    }

    /// Connecting is retried, since DNS and kube-proxy follow the API by a moment.
    ///
    /// A Cluster's Service leads to any node, where a command on a key would work only by luck.
    #[track_caller]
    pub fn connect(&self) -> Connection {
        let spec = self.namespace.get("Redoubt", &self.name).unwrap_or_default()["spec"].take();
        let is_one_node = spec["shards"] == 1 && spec["replicasPerMaster"] == 0;
        assert!(spec["mode"] != "Cluster" || is_one_node, "use connect_to_cluster, or a member");
        eventually("a connection through the Service", || Self::connect_to(&self.secret()["uri"]))
    }

    #[track_caller]
    pub fn query<T: FromRedisValue>(&self, words: &[&str]) -> T {
        redis::cmd(words[0]).arg(&words[1..]).query(&mut self.connect()).unwrap()
    }

    #[track_caller]
    pub fn setting(&self, name: &str) -> String {
        self.query::<(String, String)>(&["CONFIG", "GET", name]).1
    }

    /// Waits for an Event on this instance whose message holds `part`.
    #[track_caller]
    pub fn wait_for_event(&self, type_: &str, reason: &str, part: &str) {
        eventually(&format!("a {type_} Event {reason}"), || {
            let mut events = self.namespace.list("Event");
            events.retain(|it| it["involvedObject"]["kind"] == "Redoubt" && it["involvedObject"]["name"] == *self.name);
            let says = |event: &Value| event["message"].as_str().is_some_and(|message| message.contains(part));
            events
                .iter()
                .any(|it| it["type"] == type_ && it["reason"] == reason && says(it))
                .then_some(())
                .ok_or("none")
        });
    }

    /// Returns after a whole pass that began after this call. Passes over one instance never overlap, and each reads
    /// the resource first, so the second read from now follows such a pass.
    pub fn await_pass(&self) {
        let path = format!("/redoubts/{}", self.name);
        let reads = || {
            let requests = self.namespace.operator_requests();
            requests.iter().filter(|it| it.verb == "get" && it.uri.trim_end_matches('?').ends_with(&path)).count()
        };
        for _ in 0..2 {
            let before = reads();
            let poke = json!({"metadata": {"annotations": {"test/poke": before.to_string()}}});
            self.namespace.patch("Redoubt", &self.name, poke);
            eventually("a pass", || (reads() > before).then_some(()).ok_or(before));
        }
    }
}
