//! Reads the passwords and certificates that a spec refers to. No error quotes a Secret's contents.

use std::collections::{BTreeMap, BTreeSet};

use k8s_openapi::api::core::v1::Secret;

use super::certificates::Issued;
use super::{Access, Bundle, Stage, TlsState, value};
use crate::api::{RedoubtSpec, SecretKey, Tls};
use crate::layout::duration;
use crate::names::Identity;
use crate::observed::Observed;

const DEFAULT_OVERLAP_SECONDS: i64 = 300;
const MAX_PASSWORD_BYTES: usize = 1024;
const MAX_PEM_BYTES: usize = 32 * 1024;
/// The key of the CA's Secret.
const ISSUED_KEY: &str = "issued";

/// A password is all the forms that are accepted for it, with the one to give out first.
pub struct Wanted {
    /// `None` if the default user needs no password, and `Some(None)` for the generated one.
    pub(super) default: Option<Option<Vec<String>>>,
    pub(super) users: BTreeMap<String, Vec<String>>,
    pub(super) tls: Option<WantedTls>,
    /// Only if the pods' certificate has expired: valid ones, from a CA whose key is not kept.
    pub(super) stand_in: Option<Bundle>,
    pub(super) overlap_seconds: i64,
    /// The annotation `ROTATE_PASSWORDS`.
    pub(super) rotation: Option<String>,
    /// What the CA's Secret is to hold, if the certificates are our own.
    pub authority: Option<Vec<(&'static str, String)>>,
}

pub struct WantedTls {
    pub bundle: Bundle,
    pub checks_clients: bool,
    pub is_own: bool,
}

impl WantedTls {
    pub fn at(&self, stage: Stage) -> TlsState {
        TlsState { stage, bundle: self.bundle.clone(), checks_clients: self.checks_clients }
    }
}

fn is_name(name: &str) -> bool {
    name.starts_with(char::is_alphanumeric) && name.bytes().all(|it| it.is_ascii_alphanumeric() || b"-.".contains(&it))
}

/// The user's Secrets that the spec refers to. A name that no Secret could have must not become part of a URL.
pub fn secret_names(spec: &RedoubtSpec) -> BTreeSet<String> {
    let passwords = spec
        .auth
        .iter()
        .flat_map(|auth| auth.password_secret.iter().chain(auth.users.iter().map(|it| &it.password_secret)));
    let names = passwords.map(|secret| &secret.name).chain(spec.tls.iter().map(|tls| &tls.secret_name));
    names.filter(|name| is_name(name)).cloned().collect()
}

impl Wanted {
    /// It makes new keys when certificates of our own are due, or any have expired. `now` is a Unix time.
    pub fn of(id: &Identity, spec: &RedoubtSpec, seen: &Observed, now: i64) -> Result<Self, String> {
        let auth = spec.auth.clone().unwrap_or_default();
        let given = auth.password_secret.as_ref().map(|secret| password(seen, secret)).transpose()?;
        let users = auth.users.iter().map(|user| Ok((user.name.clone(), password(seen, &user.password_secret)?)));
        let overlap = auth.overlap.as_deref().and_then(duration);
        let issue = |old| Issued::current(id, old, now).map_err(|error| format!("cannot make certificates: {error}"));
        let in_use = seen.auth_secret.ours().and_then(Access::stored_in).and_then(|access| access.terms.tls);
        let expired = in_use.filter(|tls| tls.bundle.check(false, now).is_err());
        let mut wanted = Self {
            default: auth.enabled.unwrap_or(true).then_some(given),
            users: users.collect::<Result<_, String>>()?,
            tls: None,
            stand_in: expired.map(|_| issue(None)).transpose()?.map(|issued| issued.bundle),
            overlap_seconds: overlap.map_or(DEFAULT_OVERLAP_SECONDS, |overlap| overlap.as_secs() as i64),
            rotation: None,
            authority: None,
        };
        let Some(tls) = &spec.tls else { return Ok(wanted) };
        let (is_own, checks_clients) = (tls.secret_name.is_empty(), tls.client_certificates == Some(true));
        let bundle = if is_own {
            let old = seen.ca_secret.ours().and_then(|secret| serde_json::from_slice(value(secret, ISSUED_KEY)?).ok());
            let issued = issue(old)?;
            wanted.authority = Some(vec![(ISSUED_KEY, serde_json::json!(issued).to_string())]);
            issued.bundle
        } else {
            users_bundle(find(seen, &tls.secret_name)?, tls, now)
                .map_err(|why| format!("Secret {}: {why}", tls.secret_name))?
        };
        wanted.tls = Some(WantedTls { bundle, checks_clients, is_own });
        Ok(wanted)
    }

    pub fn with_rotation(self, request: Option<&str>) -> Self {
        Self { rotation: request.map(String::from), ..self }
    }

    /// The stage of TLS that this leads to.
    pub fn stage(&self) -> Option<Stage> {
        self.tls.as_ref().map(|_| Stage::Required)
    }
}

fn find<'a>(seen: &'a Observed, name: &str) -> Result<&'a Secret, String> {
    seen.user_secrets.get(name).ok_or_else(|| match is_name(name) {
        true => format!("Secret {name} does not exist"),
        false => format!("{name:?} cannot be a Secret's name; give the name alone, of one in this namespace"),
    })
}

fn text<'a>(secret: &'a Secret, key: &str, max_bytes: usize) -> Result<&'a str, String> {
    let bytes = value(secret, key).ok_or_else(|| format!("it has no key {key}"))?;
    let text = str::from_utf8(bytes).ok().filter(|text| !text.contains('\0'));
    let text = text.ok_or_else(|| format!("{key} is not UTF-8 text"))?;
    if text.len() > max_bytes { Err(format!("{key} has more than {max_bytes} bytes")) } else { Ok(text) }
}

/// An application that reads the same Secret may send it with its line end, so that form is accepted too.
fn password(seen: &Observed, source: &SecretKey) -> Result<Vec<String>, String> {
    let (name, key) = (&source.name, if source.key.is_empty() { "password" } else { &source.key });
    let whole = text(find(seen, name)?, key, MAX_PASSWORD_BYTES).map_err(|why| format!("Secret {name}: {why}"))?;
    match crate::bare(whole) {
        "" => Err(format!("Secret {name}: {key} is empty")),
        bare => Ok([bare].into_iter().chain((bare != whole).then_some(whole)).map(String::from).collect()),
    }
}

/// A public CA's Secret has no `ca.crt`. The pods then trust the last certificate of the chain.
fn users_bundle(secret: &Secret, tls: &Tls, now: i64) -> Result<Bundle, String> {
    let pem =
        |key| text(secret, key, MAX_PEM_BYTES).map(|it| it.replace(['\r', '\u{feff}'], "").trim().to_owned() + "\n");
    let (certificate, checks_clients) = (pem("tls.crt")?, tls.client_certificates == Some(true));
    let given_ca = value(secret, "ca.crt").unwrap_or_default();
    let authorities = match given_ca {
        [] if checks_clients => return Err("clientCertificates needs a ca.crt to check them with".into()),
        [] => certificate[certificate.rfind("-----BEGIN CERTIFICATE").unwrap_or(0)..].into(),
        _ => pem("ca.crt")?,
    };
    let bundle = Bundle { certificate, key: pem("tls.key")?, authorities, client: None, lacks_ca: given_ca.is_empty() };
    bundle.check(checks_clients, now).map(|()| bundle)
}
