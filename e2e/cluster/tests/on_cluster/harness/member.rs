//! One pod of a replicated instance, reached by its address and as its superuser.

use std::collections::HashMap;

use redis::{Connection, FromRedisValue, RedisResult};
use serde_json::Value;

use super::{Instance, eventually, run};

/// A sentinel is handled like one, on its own port.
pub struct Member<'a> {
    instance: &'a Instance<'a>,
    pub name: String,
    port: u16,
}

impl<'a> Instance<'a> {
    pub fn member(&'a self, ordinal: usize) -> Member<'a> {
        self.named(&format!("{}-shard-0-{ordinal}", self.name))
    }

    pub fn named(&'a self, pod: &str) -> Member<'a> {
        Member { instance: self, name: pod.into(), port: 6379 }
    }

    pub fn sentinel(&'a self, ordinal: usize) -> Member<'a> {
        Member { instance: self, name: format!("{}-sentinel-{ordinal}", self.name), port: 26379 }
    }

    /// Pauses the instance, so that the operator puts back none of its settings, and connects to its first pod.
    #[track_caller]
    pub fn as_stranger(&'a self) -> Connection {
        self.annotate("paused", "true".into());
        self.wait_for("Reconciling", "Paused");
        eventually("a connection", || self.member(0).try_connect())
    }

    /// Null in Standalone.
    pub fn shard_status(&self) -> Value {
        self.resource()["status"]["shardStatuses"][0].clone()
    }

    /// As the status has it.
    #[track_caller]
    pub fn master(&'a self) -> Member<'a> {
        self.named(self.shard_status()["master"].as_str().unwrap())
    }

    /// Those that the status calls in sync.
    pub fn replicas(&'a self) -> Vec<Member<'a>> {
        let status = self.shard_status();
        let names = status["inSync"].as_array().into_iter().flatten();
        names.map(|name| self.named(name.as_str().unwrap())).collect()
    }

    /// Waits until the instance is Ready in another epoch than `shard_status` gave before.
    #[track_caller]
    pub fn wait_for_next_epoch(&self, before: &Value) {
        eventually("a new epoch", || (self.shard_status()["epoch"] != before["epoch"]).then_some(()).ok_or(before));
        self.wait_whole();
    }

    /// Waits until the instance is Ready, with every replica that it has in sync.
    #[track_caller]
    pub fn wait_whole(&self) {
        eventually("every replica", || {
            self.wait_ready();
            let status = self.shard_status();
            let in_sync = status["inSync"].as_array().map_or(0, Vec::len);
            (status["members"] == in_sync + 1 && self.condition("Ready")["status"] == "True")
                .then_some(())
                .ok_or(status)
        });
    }

    /// The pods that one of its Services leads to.
    pub fn endpoints(&self, suffix: &str) -> Vec<String> {
        let service = format!("{}{suffix}", self.name);
        let mut slices = self.namespace.list("EndpointSlice");
        slices.retain(|slice| slice["metadata"]["labels"]["kubernetes.io/service-name"] == *service);
        let all = slices.iter().flat_map(|slice| slice["endpoints"].as_array().into_iter().flatten());
        let ready = all.filter(|endpoint| endpoint["conditions"]["ready"] == true);
        let mut pods: Vec<_> = ready.map(|endpoint| endpoint["targetRef"]["name"].as_str().unwrap().into()).collect();
        pods.sort();
        pods
    }
}

impl Member<'_> {
    /// Null while there is none.
    pub fn pod(&self) -> Value {
        self.instance.namespace.get("Pod", &self.name).unwrap_or_default()
    }

    pub fn uid(&self) -> Value {
        self.pod()["metadata"]["uid"].clone()
    }

    pub fn ip(&self) -> String {
        self.pod()["status"]["podIP"].as_str().unwrap_or("none.invalid").into()
    }

    pub fn node(&self) -> String {
        self.pod()["spec"]["nodeName"].as_str().unwrap().into()
    }

    pub fn host(&self) -> String {
        format!("{}.{}-pods.{}.svc.cluster.local", self.name, self.instance.name, self.instance.namespace.name)
    }

    pub fn try_connect(&self) -> RedisResult<Connection> {
        let login = match self.instance.superuser_password() {
            Some(password) => format!("redoubt-superuser:{password}"),
            None => format!(":{}", self.instance.secret()["password"]),
        };
        Instance::connect_to(&format!("redis://{login}@{}:{}", self.ip(), self.port))
    }

    #[track_caller]
    pub fn try_query<T: FromRedisValue>(&self, words: &[&str]) -> RedisResult<T> {
        redis::cmd(words[0]).arg(&words[1..]).query(&mut eventually(&self.name, || self.try_connect()))
    }

    #[track_caller]
    pub fn query<T: FromRedisValue>(&self, words: &[&str]) -> T {
        self.try_query(words).unwrap()
    }

    /// A field of `MEMBER STATUS`.
    #[track_caller]
    pub fn says(&self, field: &str) -> String {
        let status = eventually("a status", || self.try_query::<HashMap<String, String>>(&["MEMBER", "STATUS"]));
        status[field].clone()
    }

    /// Makes it the master by a switchover, unless it is.
    #[track_caller]
    pub fn take_over(&self) {
        let before = self.instance.shard_status();
        if before["master"] != *self.name {
            self.instance.master().query::<()>(&["MEMBER", "SWITCH", "TO", &format!("{}:6379", self.host())]);
            self.instance.wait_for_next_epoch(&before);
        }
        assert_eq!(self.instance.master().name, self.name);
    }

    /// Kills the server's process. The kubelet starts it again in the same pod.
    #[track_caller]
    pub fn crash(&self) {
        self.signal("KILL");
    }

    #[track_caller]
    pub fn signal(&self, signal: &str) {
        let pod = self.pod();
        let container = pod["status"]["containerStatuses"][0]["containerID"].as_str().unwrap();
        let (node, id) = (self.node(), container.trim_start_matches("containerd://"));
        run(&format!("e2e/kube/kube on {node} ctr --namespace k8s.io tasks kill --signal {signal} {id}")).unwrap();
    }

    /// Deletes the pod, and waits until another has its name and an address.
    #[track_caller]
    pub fn replace(&self) {
        let uid = self.uid();
        self.instance.namespace.delete("Pod", &self.name);
        self.wait_for_other_than(&uid);
    }

    #[track_caller]
    pub fn wait_for_other_than(&self, uid: &Value) {
        eventually("a new pod", || match self.pod() {
            pod if pod["metadata"]["uid"] != *uid && pod["status"]["podIP"].is_string() => Ok(()),
            pod => Err(pod["status"].clone()),
        });
    }
}
