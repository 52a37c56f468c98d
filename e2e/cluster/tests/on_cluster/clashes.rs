//! An object that belongs to someone else is never taken over.

use serde_json::{Value, json};

use crate::harness::{Instance, Namespace, eventually};

#[track_caller]
fn check(kind: &str, name: &str, mut object: Value) {
    let ns = Namespace::new();
    object["metadata"]["labels"] = json!({"redoubt.dev/instance": "cache"});
    let foreign = ns.apply(kind, name, object).unwrap();
    let cache = Instance::create(&ns, "cache", json!({}));
    assert!(cache.wait_for("Stalled", "NameConflict").contains(&format!("{kind} {name} ")));
    cache.await_pass();
    assert_eq!(ns.get(kind, name), Some(foreign));
    assert_eq!(["Service", "Secret", "StatefulSet"].map(|kind| ns.names(kind)).concat(), [name]);

    ns.delete(kind, name);
    cache.wait_ready();
}

#[test]
fn a_foreign_service() {
    check("Service", "cache", json!({"spec": {"ports": [{"port": 80}]}}));
}

#[test]
fn a_foreign_secret() {
    check("Secret", "cache-app", json!({"stringData": {"password": "theirs"}}));
}

#[test]
fn a_foreign_claim_is_used_only_once_it_is_handed_over() {
    let ns = Namespace::new();
    let (kind, name) = ("PersistentVolumeClaim", "data-cache-shard-0-0");
    let spec = json!({"accessModes": ["ReadWriteOnce"], "resources": {"requests": {"storage": "2Gi"}}});
    ns.apply(kind, name, json!({"metadata": {"labels": {"redoubt.dev/instance": "cache"}}, "spec": spec})).unwrap();
    let foreign =
        eventually("a volume", || ns.get(kind, name).filter(|it| it["status"]["phase"] == "Bound").ok_or("none"));
    let cache = Instance::create(&ns, "cache", json!({"storage": {"size": "1Gi", "whenDeleted": "Delete"}}));
    assert!(cache.wait_for("Stalled", "NameConflict").contains(&format!("{kind} {name} ")));
    cache.await_pass();
    // Kubernetes goes on changing its status.
    let given = |claim: &Value| {
        ["/metadata/labels", "/metadata/annotations", "/metadata/ownerReferences", "/spec"]
            .map(|path| claim.pointer(path).cloned())
    };
    assert_eq!(given(&cache.claim()), given(&foreign));
    assert_eq!(["Service", "Secret", "StatefulSet"].map(|kind| ns.names(kind)).concat(), [""; 0]);

    ns.patch(kind, name, json!({"metadata": {"annotations": {"redoubt.dev/volume-of": "cache"}}}));
    cache.wait_ready();
    assert_eq!(
        (&cache.claim()["metadata"]["uid"], &cache.claim()["spec"]),
        (&foreign["metadata"]["uid"], &foreign["spec"])
    );
}

#[test]
fn of_two_instances_that_need_one_name_exactly_one_gets_it() {
    let ns = Namespace::new();
    let both = ["a", "a-pods"].map(|name| Instance::create(&ns, name, json!({})));
    let winner =
        eventually("a winner", || both.iter().position(|it| it.condition("Ready")["status"] == "True").ok_or("none"));
    let (winner, loser) = (&both[winner], &both[1 - winner]);
    assert!(loser.wait_for("Stalled", "NameConflict").contains("Service a-pods "));
    let owners = ns.get("Service", "a-pods").unwrap()["metadata"]["ownerReferences"].clone();
    assert_eq!((owners.as_array().unwrap().len(), &owners[0]["name"]), (1, &json!(winner.name)));
    assert_eq!(winner.query::<String>(&["PING"]), "PONG");

    ns.delete("Redoubt", &winner.name);
    loser.wait_ready();
    assert_eq!(loser.query::<String>(&["PING"]), "PONG");
}
