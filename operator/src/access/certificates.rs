//! An instance's own CA, and the certificates that it issues.

use k8s_openapi::jiff::Timestamp;
use k8s_openapi::jiff::tz::TimeZone;
use rcgen::ExtendedKeyUsagePurpose::{ClientAuth, ServerAuth};
use rcgen::{BasicConstraints, CertificateParams, DistinguishedName, DnType, IsCa, Issuer, KeyPair, KeyUsagePurpose};
use serde::{Deserialize, Serialize};

use super::Bundle;
use crate::names::Identity;

const DAY_SECONDS: i64 = 24 * 3600;
/// Each is renewed after two thirds of its life.
const AUTHORITY_DAYS: i64 = 3650;
const CERTIFICATE_DAYS: i64 = 90;

/// Times are Unix times.
#[derive(Serialize, Deserialize, Clone)]
pub struct Issued {
    pub bundle: Bundle,
    issued_at: i64,
    authority_key: String,
    authority_made_at: i64,
}

impl Issued {
    /// `old`, unless that is due for renewal.
    pub fn current(id: &Identity, old: Option<Self>, now: i64) -> Result<Self, rcgen::Error> {
        let is_young = |since: i64, days: i64| now < since.saturating_add(days * DAY_SECONDS * 2 / 3);
        let (authorities, key, authority_made_at) =
            match old.filter(|it| is_young(it.authority_made_at, AUTHORITY_DAYS)) {
                Some(old) if is_young(old.issued_at, CERTIFICATE_DAYS) => return Ok(old),
                Some(old) => (old.bundle.authorities, KeyPair::from_pem(&old.authority_key)?, old.authority_made_at),
                None => {
                    let key = KeyPair::generate()?;
                    (authority(id, &key, now)?.self_signed(&key)?.pem(), key, now)
                }
            };
        let authority_key = key.serialize_pem();
        let issuer = Issuer::new(authority(id, &key, authority_made_at)?, key);
        let issue = |name: &str, hosts, purposes| {
            let (mut params, key) = (named(name, hosts, now, CERTIFICATE_DAYS)?, KeyPair::generate()?);
            (params.extended_key_usages, params.use_authority_key_identifier_extension) = (purposes, true);
            (params.is_ca, params.key_usages) = (IsCa::ExplicitNoCa, vec![KeyUsagePurpose::DigitalSignature]);
            Ok::<_, rcgen::Error>([params.signed_by(&key, &issuer)?.pem(), key.serialize_pem()])
        };
        let [certificate, key] = issue(&id.name, hosts(id), vec![ServerAuth, ClientAuth])?;
        let client = Some(issue(&id.app_secret(), Vec::new(), vec![ClientAuth])?);
        let bundle = Bundle { certificate, key, authorities, client, lacks_ca: false };
        Ok(Self { bundle, issued_at: now, authority_key, authority_made_at })
    }
}

/// Its name has its key's digest, so that a client that trusts two of them never takes one for the other.
fn authority(id: &Identity, key: &KeyPair, now: i64) -> Result<CertificateParams, rcgen::Error> {
    let name = format!("{} CA {}", id.name, crate::digest(key.public_key_raw()));
    let mut params = named(&name, Vec::new(), now, AUTHORITY_DAYS)?;
    params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
    params.key_usages = vec![KeyUsagePurpose::KeyCertSign, KeyUsagePurpose::CrlSign];
    Ok(params)
}

/// It is valid from the day before, for clocks that are behind.
fn named(name: &str, hosts: Vec<String>, now: i64, days: i64) -> Result<CertificateParams, rcgen::Error> {
    let day = |days: i64| {
        let time = Timestamp::from_second(now.saturating_add(days * DAY_SECONDS)).unwrap_or_default();
        let date = time.to_zoned(TimeZone::UTC).date();
        rcgen::date_time_ymd(date.year().into(), date.month().unsigned_abs(), date.day().unsigned_abs())
    };
    let mut params = CertificateParams::new(hosts)?;
    (params.not_before, params.not_after, params.distinguished_name) = (day(-1), day(days), DistinguishedName::new());
    params.distinguished_name.push(DnType::CommonName, name);
    Ok(params)
}

/// Every way to name the Services of any mode, the pods, and the end of a port-forward.
fn hosts(id: &Identity) -> Vec<String> {
    let forms = |name: String| {
        [id.host(&name), format!("{name}.{}.svc", id.namespace), format!("{name}.{}", id.namespace), name]
    };
    let services =
        [id.service(), id.read_service(), id.sentinel_service(), id.proxy_service()].into_iter().flat_map(forms);
    services.chain([format!("*.{}", id.host(&id.headless_service())), "localhost".into(), "127.0.0.1".into()]).collect()
}
