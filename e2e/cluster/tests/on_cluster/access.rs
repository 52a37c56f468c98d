//! Passwords and users, which change under running pods.

use serde_json::{Value, json};

use crate::harness::{Instance, Member, Namespace, eventually, operator};

pub fn set_password(ns: &Namespace, secret: &str, password: &str) {
    ns.apply("Secret", secret, json!({"stringData": {"password": password}})).unwrap();
}

/// Whether the login works and may then read the key.
pub fn reads(member: &Member, user: &str, password: &str, key: &str) -> bool {
    let mut connection = eventually("a connection", || Instance::connect_to(&format!("redis://{}:6379", member.ip())));
    redis::pipe().cmd("AUTH").arg(user).arg(password).cmd("GET").arg(key).exec(&mut connection).is_ok()
}

#[test]
fn users_and_odd_passwords_apply_live_and_show_nowhere() {
    let (ns, odd) = (Namespace::new(), "h\"u's h\\ü/@:%\nport 1");
    let (cache, _) = Instance::with_data(&ns, json!({"mode": "Sentinel"}));
    let (containers, generated) = (cache.containers(), cache.secret()["password"].clone());
    let spec = |users: Value| json!({"mode": "Sentinel", "auth": {"passwordSecret": {"name": "mine"}, "users": users}});
    let user = |rules| json!([{"name": "shop", "rules": rules, "passwordSecret": {"name": "shop"}}]);
    set_password(&ns, "mine", &format!("{odd}\n"));
    cache.set_spec(spec(user("~shop:* +get")));
    assert_eq!(cache.wait_for("Reconciling", "WaitingForSecret"), "Secret shop does not exist");

    set_password(&ns, "shop", "shop-hush");
    cache.wait_ready();
    assert_eq!(cache.secret()["password"], odd);
    cache.assert_has_data();
    for member in [0, 1].map(|ordinal| cache.member(ordinal)) {
        assert!([odd, &format!("{odd}\n"), &generated].iter().all(|it| reads(&member, "default", it, "precious")));
        assert_eq!(["shop:1", "precious"].map(|key| reads(&member, "shop", "shop-hush", key)), [true, false]);
    }
    let mut sentinel = Instance::connect_to(&format!("redis://{}:26379", cache.sentinel(0).ip())).unwrap();
    redis::cmd("AUTH").arg(odd).exec(&mut sentinel).unwrap();
    assert_eq!(ns.kubectl("exec cache-shard-0-0 -- redis-cli get precious").unwrap(), "data\n");

    cache.set_spec(spec(user("~* +nonsense")));
    assert!(cache.wait_for("Stalled", "ContainerFailed").contains("'+nonsense'"));
    assert!(reads(&cache.master(), "shop", "shop-hush", "shop:1"));
    let logs = ns.kubectl("logs --selector app.kubernetes.io/managed-by=redoubt-operator --tail -1").unwrap();
    let objects = ["Pod", "StatefulSet", "Event", "ConfigMap"].map(|kind| ns.list(kind));
    let public = json!([cache.resource(), objects]);
    let public = format!("{public}{logs}{}", operator::log());
    assert!(["shop-hush", "ü/@:%", &generated].iter().all(|secret| !public.contains(secret)));

    cache.set_spec(json!({"mode": "Sentinel", "auth": {"enabled": false}}));
    cache.wait_ready();
    assert!(!cache.secret().contains_key("password") && !reads(&cache.master(), "shop", "shop-hush", "shop:1"));
    cache.assert_has_data();
    assert_eq!(cache.containers(), containers);
    cache.assert_settled();
}
