//! Scenarios of the internal passwords, and of publishing a Service.

use k8s_openapi::api::core::v1::Secret;

use super::*;
use crate::access::{RECORD_KEY, Seeds};
use crate::password::{REPLICATION_USER, Seed};

fn written(plan: &Plan, name: &str) -> Value {
    let object = |action: &Action| match action {
        Action::Create(child) | Action::Update { child, .. } if child.name == name => Some(child.object.clone()),
        _ => None,
    };
    plan.actions.iter().find_map(object).unwrap_or_default()
}

fn text(secret: &Secret, key: &str) -> String {
    String::from_utf8(crate::access::value(secret, key).unwrap().into()).unwrap()
}

#[test]
fn nothing_in_the_applications_secret_leads_to_an_internal_password() {
    let plan = Scene::empty().plan();
    let [app, auth] = ["cache-app", "cache-auth"].map(|name| serde_json::from_value(written(&plan, name)).unwrap());
    let guess = Seed::from(Password::given(text(&app, "password"))).password_of(&identity(), REPLICATION_USER);
    let file = text(&auth, build::AUTH_FILE);
    assert!(file.contains("\nmasterauth ") && !file.contains(guess.expose()));
}

#[test]
fn pods_whose_seed_is_the_generated_password_accept_a_new_one_before_any_uses_it() {
    let mut scene = Scene::empty();
    scene.password.seeds = Seeds::new(Seed::from(scene.password.password.clone()));
    scene.serve_mode();
    scene.accept_template(true);
    scene.start_pod(0);
    scene.seen.superuser_secret = Slot::Absent;
    let record = edit(&mut scene.seen.auth_secret).data.as_mut().unwrap().get_mut(RECORD_KEY).unwrap();
    let mut earlier: Value = serde_json::from_slice(&record.0).unwrap();
    earlier["terms"].as_object_mut().unwrap().remove("seeds");
    earlier.as_object_mut().unwrap().remove("rotation");
    record.0 = earlier.to_string().into();

    let plan = scene.check("waiting Reloading", &["update cache-auth", "create cache-superuser", "create budget"]);
    let file = text(&serde_json::from_value(written(&plan, "cache-auth")).unwrap(), build::AUTH_FILE);
    let old = scene.password.seeds.used.password_of(&identity(), REPLICATION_USER);
    assert!(file.contains(&format!("masterauth {}\n", old.expose())));
    assert!(file.contains(&format!("user {REPLICATION_USER} on >{} >", old.expose())));
}

#[test]
fn the_seed_outlives_either_secret_and_is_never_guessed() {
    let mut scene = Scene::settled();
    scene.seen.superuser_secret = Slot::Absent;
    assert_eq!(scene.check("steady Serving", &["create cache-superuser"]).password.as_ref(), Some(&scene.password));
    scene.seen.auth_secret = Slot::Absent;
    let message = scene.check("stalled PasswordLost", &[]).progress.cause().message.clone();
    assert!(message.starts_with("Secrets cache-superuser and cache-auth"), "{message}");
}

#[test]
fn a_service_is_published_only_once_the_pods_ask_for_the_password() {
    let published = json!({"service": {"type": "LoadBalancer"}});
    let type_written = |scene: &Scene| written(&scene.plan(), "cache")["spec"]["type"].clone();
    let mut scene = Scene::settled_on(json!({"auth": {"enabled": false}}));
    scene.spec = published.clone();
    assert_eq!(type_written(&scene), Value::Null);
    scene.serve_mode();
    assert_eq!(type_written(&scene), Value::Null);
    scene.start_pod(0);
    assert_eq!(type_written(&scene), "LoadBalancer");
    assert_eq!(type_written(&Scene { spec: published, ..Scene::empty() }), "LoadBalancer");
}
