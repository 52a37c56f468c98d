//! The two Secrets. Both hold the password, so that either can be restored from the other.

use k8s_openapi::ByteString;
use k8s_openapi::api::core::v1::Secret;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::ObjectMeta;

use super::{AUTH_FILE, AWAITING_DATA, SENTINEL_AUTH_FILE, TRANSFER_PASSWORD};
use crate::api::{Mode, WhenDeleted};
use crate::names::{Identity, MODE, PASSWORD_DIGEST, PORT, SENTINEL_PORT, labels};
use crate::password::{OPERATOR_USER, Password, REPLICATION_USER, SENTINEL_USER, TRANSFER_USER};

/// The internal users and what they may do. None may touch a key.
const ON_MEMBERS: &[(&str, &str)] = &[
    (
        OPERATOR_USER,
        "+subscribe +config|set +member|status +member|lease +member|elect +member|switch +member|follow \
         +member|locate +cluster|roster +cluster|status +cluster|addslotsrange +cluster|migrateslots \
         +cluster|slot-stats +cluster|failover +bootstrap|status +bootstrap|stop &__redoubt__:member",
    ),
    (
        REPLICATION_USER,
        "+psync +replconf +ping +member|status +member|join +member|beat +member|leave +member|fence +member|lead \
         +member|follow +cluster|bus +cluster|import",
    ),
    (
        SENTINEL_USER,
        "+ping +subscribe +client|setname +script|kill +member|status +member|lease +member|elect +member|switch \
         +member|follow &__redoubt__:member",
    ),
    (TRANSFER_USER, "+psync +replconf +member|status +member|hold +cluster|status +bootstrap"),
];
const ON_SENTINELS: &[(&str, &str)] = &[
    (OPERATOR_USER, "+member|locate +sentinel|master +sentinel|roster +sentinel|set +sentinel|failover"),
    (SENTINEL_USER, "+ping +client|setname +sentinel|view +sentinel|vote"),
];

/// What an application needs in order to connect.
pub fn app_secret(id: &Identity, mode: Mode, password: &Password, fate: WhenDeleted) -> Secret {
    let host = id.host(&id.service());
    let uri = format!("redis://default:{}@{host}:{PORT}", password.expose());
    let mut entries = vec![("host", host), ("port", PORT.to_string()), ("uri", uri)];
    if matches!(mode, Mode::Replication | Mode::Sentinel) {
        entries.push(("readHost", id.host(&id.read_service())));
    }
    if mode == Mode::Sentinel {
        entries.push(("sentinelHost", id.host(&id.sentinel_service())));
        entries.push(("sentinelPort", SENTINEL_PORT.to_string()));
        entries.push(("masterName", id.name.clone()));
    }
    let mut secret = secret(id.keepsake(id.app_secret(), fate), password, entries);
    // A key that has to go is not noticed as drift; this is.
    secret.metadata.annotations.get_or_insert_default().insert(MODE.into(), format!("{mode:?}"));
    secret
}

/// The parts of redis.conf and sentinel.conf that must stay secret. They are the same in every mode.
pub fn auth_secret(id: &Identity, password: &Password, fate: WhenDeleted, awaits_data: bool) -> Secret {
    let of = |user| password.of_user(id, user).expose().to_owned();
    let users = |users: &[(&'static str, &str)]| {
        let names: Vec<_> = users.iter().map(|(user, _)| *user).collect();
        let lines = users.iter().map(|(user, rules)| format!("user {user} on >{} resetchannels {rules}\n", of(user)));
        let lines: String = lines.collect();
        format!("requirepass \"{}\"\ninternal-users {}\n{lines}", password.expose(), names.join(" "))
    };
    let (login, last) = (of(REPLICATION_USER), if awaits_data { AWAITING_DATA } else { "" });
    let member = format!("{}masteruser {REPLICATION_USER}\nmasterauth {login}\n{last}", users(ON_MEMBERS));
    let (name, login) = (&id.name, of(SENTINEL_USER));
    let sentinel = format!(
        "{}sentinel sentinel-user {SENTINEL_USER}\nsentinel sentinel-pass {login}\n\
         sentinel auth-user {name} {SENTINEL_USER}\nsentinel auth-pass {name} {login}\n",
        users(ON_SENTINELS)
    );
    let entries = vec![(AUTH_FILE, member), (SENTINEL_AUTH_FILE, sentinel), (TRANSFER_PASSWORD, of(TRANSFER_USER))];
    secret(id.keepsake(id.auth_secret(), fate), password, entries)
}

fn secret(mut metadata: ObjectMeta, password: &Password, mut entries: Vec<(&str, String)>) -> Secret {
    entries.push(("password", password.expose().into()));
    metadata.annotations = Some(labels([(PASSWORD_DIGEST, &password.digest())]));
    let data = entries.into_iter().map(|(key, value)| (key.into(), ByteString(value.into_bytes()))).collect();
    Secret { metadata, data: Some(data), ..Secret::default() }
}
