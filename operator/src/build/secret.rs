//! The two Secrets. Both hold the password, so that either can be restored from the other.

use k8s_openapi::ByteString;
use k8s_openapi::api::core::v1::Secret;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::ObjectMeta;

use super::{AUTH_FILE, PORT};
use crate::api::WhenDeleted;
use crate::names::{Identity, PASSWORD_DIGEST, labels};
use crate::password::Password;

/// What an application needs in order to connect.
pub fn app_secret(id: &Identity, cluster_domain: &str, password: &Password, fate: WhenDeleted) -> Secret {
    let host = format!("{}.{}.svc.{cluster_domain}", id.service(), id.namespace);
    let uri = format!("redis://default:{}@{host}:{PORT}", password.expose());
    secret(id.keepsake(id.app_secret(), fate), password, vec![("host", host), ("port", PORT.to_string()), ("uri", uri)])
}

/// The part of redis.conf that must stay secret.
pub fn auth_secret(id: &Identity, password: &Password, fate: WhenDeleted) -> Secret {
    let file = format!("requirepass \"{}\"\n", password.expose());
    secret(id.keepsake(id.auth_secret(), fate), password, vec![(AUTH_FILE, file)])
}

fn secret(mut metadata: ObjectMeta, password: &Password, mut entries: Vec<(&str, String)>) -> Secret {
    entries.push(("password", password.expose().into()));
    metadata.annotations = Some(labels([(PASSWORD_DIGEST, &password.digest())]));
    let data = entries.into_iter().map(|(key, value)| (key.into(), ByteString(value.into_bytes()))).collect();
    Secret { metadata, data: Some(data), ..Secret::default() }
}
