//! The instance's Secrets: one for applications, one for its pods, one for its superuser, and one for a CA of its own.

use k8s_openapi::ByteString;
use k8s_openapi::api::core::v1::Secret;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::ObjectMeta;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::json;

use super::{
    AUTH_FILE, AWAITING_DATA, CONFIG_FOLDER, PROXY_AUTH_FILE, SENTINEL_AUTH_FILE, TLS_FILES, TRANSFER_PASSWORD,
};
use crate::access::{Access, DIALER_KEY, Generated, Login, RECORD_KEY, Stage, Terms, TlsState};
use crate::api::{Mode, WhenDeleted};
use crate::layout::Layout;
use crate::names::{Identity, KEYS, PASSWORD_DIGEST, PORT, SENTINEL_PORT, labels};
use crate::password::{
    OPERATOR_USER, PROXY_USER, Password, REPLICATION_USER, SEED_KEY, SENTINEL_USER, SUPERUSER, Seed, TRANSFER_USER,
};
use crate::validate::quote;

/// The internal users and what they may do. None may touch a key, though a proxy acts for users that may.
///
/// A pod may run an earlier engine, which refuses a rule that names a subcommand that it lacks. It also cannot take
/// another internal user without a restart.
const ON_MEMBERS: &[(&str, &str)] = &[
    (
        OPERATOR_USER,
        "+subscribe +config|set +member -member|serve -member|listen -member|vouch -member|permit -member|routes \
         +cluster|roster +cluster|status +cluster|addslotsrange +cluster|migrateslots +cluster|slot-stats \
         +cluster|failover +bootstrap|status +bootstrap|stop &__redoubt__:member",
    ),
    (
        REPLICATION_USER,
        "+psync +replconf +ping +member|status +member|join +member|beat +member|leave +member|fence +member|lead \
         +member|follow +member|scripts +cluster|bus +cluster|import",
    ),
    (
        SENTINEL_USER,
        "+ping +subscribe +client|setname +script|kill +member|status +member|lease +member|elect +member|switch \
         +member|follow &__redoubt__:member",
    ),
    (PROXY_USER, "+member|routes +member|serve +member|vouch +member|permit +member|listen"),
    (TRANSFER_USER, "+psync +replconf +member|status +member|hold +cluster|status +bootstrap"),
];
const ON_SENTINELS: &[(&str, &str)] = &[
    (
        OPERATOR_USER,
        "+member|locate +member|reload +sentinel|master +sentinel|roster +sentinel|set +sentinel|config \
         +sentinel|failover",
    ),
    (SENTINEL_USER, "+ping +client|setname +sentinel|view +sentinel|vote"),
];

/// What an application needs in order to connect. While it is `given` the `generated` password, this is a copy of that.
pub fn app_secret(
    id: &Identity,
    layout: &Layout,
    generated: &Password,
    given: Option<&str>,
    tls: Option<&TlsState>,
    fate: WhenDeleted,
) -> Secret {
    let host = id.host(&id.service());
    let scheme = if tls.is_some_and(|tls| tls.stage != Stage::Offered) { "rediss" } else { "redis" };
    let login = given.map(|it| format!("default:{}@", utf8_percent_encode(it, NON_ALPHANUMERIC))).unwrap_or_default();
    let mut entries =
        vec![("uri", format!("{scheme}://{login}{host}:{PORT}")), ("host", host), ("port", PORT.to_string())];
    entries.extend(given.map(|password| ("password", password.into())));
    if layout.proxies > 0 {
        let host = id.host(&id.proxy_service());
        entries.extend([("proxyUri", format!("{scheme}://{login}{host}:{PORT}")), ("proxyHost", host)]);
    }
    if layout.has_read_service() {
        entries.push(("readHost", id.host(&id.read_service())));
    }
    if layout.mode == Mode::Sentinel {
        entries.push(("sentinelHost", id.host(&id.sentinel_service())));
        entries.push(("sentinelPort", SENTINEL_PORT.to_string()));
        entries.push(("masterName", id.name.clone()));
    }
    if let Some(TlsState { bundle, checks_clients, .. }) = tls {
        entries.extend(bundle.authorities_for_clients().map(|authorities| ("ca.crt", authorities.into())));
        entries
            .extend(TLS_FILES.into_iter().zip(bundle.client.clone().filter(|_| *checks_clients).into_iter().flatten()));
    }
    secret(id.keepsake(id.app_secret(), fate), Some(generated).filter(|it| given == Some(it.expose())), entries)
}

/// The parts of the pods' config files that must stay secret. They are the same in every mode.
pub fn auth_secret(
    id: &Identity,
    generated: &Generated,
    access: &Access,
    fate: WhenDeleted,
    awaits_data: bool,
) -> Secret {
    let Generated { password, seeds } = generated;
    let of = |user| seeds.used.password_of(id, user).expose().to_owned();
    let user_line = |&(user, rules): &(&str, &str)| {
        let passwords: String = seeds.passwords_of(id, user).iter().map(|it| format!(" >{}", it.expose())).collect();
        format!("user {user} on{passwords} resetchannels {rules}\n")
    };
    let common = |users: &[(&'static str, &str)], port| {
        let logins = login_lines(&access.terms);
        let tls = access.terms.tls.as_ref().map(|tls| tls_lines(tls, port)).unwrap_or_default();
        let names = users.iter().map(|(user, _)| *user).collect::<Vec<_>>().join(" ");
        let lines: String = users.iter().chain(&[(SUPERUSER, "~* &* +@all")]).map(user_line).collect();
        format!("{logins}{tls}internal-users {names}\n#if-known superusers {SUPERUSER}\n{lines}")
    };
    let (login, last) = (of(REPLICATION_USER), if awaits_data { AWAITING_DATA } else { "" });
    let member = format!("{}masteruser {REPLICATION_USER}\nmasterauth {login}\n{last}", common(ON_MEMBERS, PORT));
    let (name, login) = (&id.name, of(SENTINEL_USER));
    let sentinel = format!(
        "{}sentinel sentinel-user {SENTINEL_USER}\nsentinel sentinel-pass {login}\n\
         sentinel auth-user {name} {SENTINEL_USER}\nsentinel auth-pass {name} {login}\n",
        common(ON_SENTINELS, SENTINEL_PORT)
    );
    let (tls, login) = (access.terms.tls.as_ref().map(|tls| tls_lines(tls, PORT)).unwrap_or_default(), of(PROXY_USER));
    let proxy = format!("{tls}internal-users {PROXY_USER}\nmasteruser {PROXY_USER}\nmasterauth {login}\n");
    let mut entries = vec![(AUTH_FILE, member), (SENTINEL_AUTH_FILE, sentinel), (PROXY_AUTH_FILE, proxy)];
    entries.push((TRANSFER_PASSWORD, of(TRANSFER_USER)));
    entries.extend([("password", password.expose().into()), (RECORD_KEY, json!(access).to_string())]);
    if let Some(TlsState { stage, bundle, .. }) = &access.terms.tls {
        entries.extend(
            TLS_FILES.into_iter().zip([&bundle.certificate, &bundle.key, &bundle.authorities].map(String::clone)),
        );
        entries
            .extend(matches!(stage, Stage::Required | Stage::Easing).then(|| (DIALER_KEY, json!(bundle).to_string())));
    }
    secret(id.keepsake(id.auth_secret(), fate), Some(password), entries)
}

/// The login for administration, and a second copy of the seed, in case the auth Secret is lost.
pub fn superuser_secret(id: &Identity, seed: &Seed, fate: WhenDeleted) -> Secret {
    let entries = vec![
        ("username", SUPERUSER.into()),
        ("password", seed.password_of(id, SUPERUSER).expose().into()),
        (SEED_KEY, seed.as_password().expose().into()),
    ];
    secret(id.keepsake(id.superuser_secret(), fate), Some(seed.as_password()), entries)
}

pub fn ca_secret(id: &Identity, entries: Vec<(&str, String)>, fate: WhenDeleted) -> Secret {
    secret(id.keepsake(id.ca_secret(), fate), None, entries)
}

fn login_lines(terms: &Terms) -> String {
    let first =
        terms.password.as_ref().map_or("protected-mode no\n".into(), |it| format!("requirepass {}\n", quote(it)));
    let line = |(user, login): (&String, &Login)| {
        format!("user-passwords {} {}\n", quote(user), [&login.current[..], &login.retired].concat().join(" "))
    };
    first + &terms.logins.iter().map(line).collect::<String>()
}

/// The comment makes new certificates a change of this file, whose arrival a pod confirms.
fn tls_lines(tls: &TlsState, port: u16) -> String {
    let [certificate, key, authorities] = TLS_FILES.map(|name| format!("{CONFIG_FOLDER}/{name}"));
    let (digest, checks) =
        (crate::digest(json!(tls.bundle).to_string().as_bytes()), if tls.checks_clients { "yes" } else { "no" });
    let more = match tls.stage {
        Stage::Offered => "",
        Stage::Used | Stage::Easing => "tls-replication yes\ntls-cluster yes\n",
        Stage::Required => "tls-replication yes\ntls-cluster yes\nport 0\n",
    };
    format!(
        "# certificates {digest}\ntls-cert-file {certificate}\ntls-key-file {key}\ntls-ca-cert-file {authorities}\n\
         tls-auth-clients {checks}\ntls-port {port}\n{more}"
    )
}

/// `copy_of` is the generated password or the seed, if the Secret has a copy that the operator may read back.
fn secret(mut metadata: ObjectMeta, copy_of: Option<&Password>, entries: Vec<(&str, String)>) -> Secret {
    let keys: Vec<_> = entries.iter().map(|(key, _)| *key).collect();
    let mut annotations = labels([(KEYS, &keys.join(" "))]);
    annotations.extend(copy_of.map(|password| (PASSWORD_DIGEST.into(), password.digest())));
    metadata.annotations.get_or_insert_default().extend(annotations);
    let data = entries.into_iter().map(|(key, value)| (key.into(), ByteString(value.into_bytes()))).collect();
    Secret { metadata, data: Some(data), ..Secret::default() }
}
