use serde_json::{Value, json};

use super::certificates::Issued;
use super::*;
use crate::fixtures::identity;
use crate::observed::{Observed, Slot};

const START: i64 = 1_800_000_000;
const DAY: i64 = 24 * 3600;

fn secret(entries: &[(&str, &str)]) -> Secret {
    let data = entries.iter().map(|(key, value)| (key.to_string(), k8s_openapi::ByteString(value.as_bytes().into())));
    Secret { data: Some(data.collect()), ..Secret::default() }
}

fn wanted(spec: Value, mine: &[(&str, &str)]) -> Result<Wanted, String> {
    wanted_after(None, spec, mine, 0)
}

fn wanted_after(old: Option<&Access>, spec: Value, mine: &[(&str, &str)], second: i64) -> Result<Wanted, String> {
    let auth_secret = old.map_or(Slot::Absent, |old| Slot::Ours(secret(&[(RECORD_KEY, &json!(old).to_string())])));
    let seen = Observed { auth_secret, user_secrets: [("mine".into(), secret(mine))].into(), ..Observed::default() };
    Wanted::of(&identity(), &serde_json::from_value(spec).unwrap(), &seen, START + second)
}

fn entries(bundle: &Bundle) -> [(&str, &str); 3] {
    [("tls.crt", &bundle.certificate), ("tls.key", &bundle.key), ("ca.crt", &bundle.authorities)]
}

fn mutual_tls() -> Value {
    json!({"tls": {"secretName": "mine", "clientCertificates": true}})
}

/// As a public CA issues them.
fn only_for_servers() -> Bundle {
    let mut params = rcgen::CertificateParams::new(["cache".into()]).unwrap();
    params.extended_key_usages = vec![rcgen::ExtendedKeyUsagePurpose::ServerAuth];
    let key = rcgen::KeyPair::generate().unwrap();
    let certificate = params.self_signed(&key).unwrap().pem();
    Bundle { certificate, key: key.serialize_pem(), authorities: String::new(), client: None, lacks_ca: true }
}

fn with_password(password: &str) -> Result<Wanted, String> {
    wanted(json!({"auth": {"passwordSecret": {"name": "mine"}}}), &[("password", password)])
}

fn with_certificate(bundle: &Bundle) -> Result<Wanted, String> {
    wanted(mutual_tls(), &entries(bundle))
}

fn issue(old: Option<&Issued>, now: i64) -> Issued {
    Issued::current(&identity(), old.cloned(), now).unwrap()
}

fn step(old: Option<&Access>, wanted: &Wanted, is_loaded: bool, second: i64) -> Access {
    let generated = Generated::from_random(&Password::given("random".into()));
    Access::next(old, wanted, &generated, Moment { is_loaded, has_job: false, now: START + second })
}

/// Each state on the way, with the second at which it began. Pods take a second to load one.
fn journey(from: &Wanted, to: &Wanted) -> Vec<(i64, Terms)> {
    let (mut access, mut states) = (step(None, from, false, 0), Vec::<(i64, Terms)>::new());
    for second in 0..1000 {
        let next = step(Some(&access), to, states.last().is_none_or(|(since, _)| second > since + 1), second);
        states.extend((next.terms != access.terms).then(|| (second, next.terms.clone())));
        access = next;
    }
    assert!(access == step(None, to, false, 0));
    states
}

#[test]
fn a_new_password_is_given_out_once_all_accept_it_and_the_old_one_lasts_from_then() {
    let (old, new) = (with_password("old").unwrap(), with_password("\u{feff}new \"one\"\r\n").unwrap());
    let both = step(Some(&step(None, &old, false, 0)), &new, true, 0);
    assert_eq!(both.terms.logins["default"].current, ["new \"one\"", "\u{feff}new \"one\"\r\n"].map(hash));
    let late = step(Some(&both), &new, false, 9000);
    assert_eq!([b"old", b"odd"].map(|given| late.password_to_give(Some(given))), [Some("old"), Some("new \"one\"")]);
    let loaded = step(Some(&late), &new, true, 9001);
    assert_eq!(loaded.password_to_give(Some(b"old")), Some("new \"one\""));
    let retired = |second| step(Some(&loaded), &new, true, second).terms.logins["default"].retired.clone();
    assert_eq!([retired(9300), retired(9301)], [vec![hash("old")], vec![]]);
}

#[test]
fn tls_goes_on_and_off_in_stages() {
    let (plain, secure) = (wanted(json!({}), &[]).unwrap(), wanted(json!({"tls": {}}), &[]).unwrap());
    let stages = |from, to| {
        journey(from, to).into_iter().map(|(at, terms)| (at, terms.tls.map(|it| it.stage))).collect::<Vec<_>>()
    };
    assert_eq!(
        stages(&plain, &secure),
        [(0, Some(Stage::Offered)), (2, Some(Stage::Used)), (304, Some(Stage::Required))]
    );
    assert_eq!(stages(&secure, &plain), [(0, Some(Stage::Easing)), (2, Some(Stage::Offered)), (304, None)]);
}

#[test]
fn pods_that_are_a_step_apart_trust_each_other_while_the_ca_changes() {
    let [old, new] = [(); 2].map(|()| with_certificate(&issue(None, START).bundle).unwrap());
    let (times, states): (Vec<_>, Vec<_>) = journey(&old, &new).into_iter().unzip();
    assert_eq!(times, [0, 2, 304]);
    let bundles = states.into_iter().map(|terms| terms.tls.unwrap().bundle);
    let bundles: Vec<_> = [old.tls.unwrap().bundle].into_iter().chain(bundles).collect();
    for (own, other) in bundles.windows(2).flat_map(|pair| [(&pair[0], &pair[1]), (&pair[1], &pair[0])]) {
        Bundle { authorities: other.authorities.clone(), ..own.clone() }.check(true, START).unwrap();
    }
}

#[test]
fn no_pod_checks_clients_while_another_shows_a_certificate_that_is_only_for_servers() {
    let public = wanted(json!({"tls": {"secretName": "mine"}}), &entries(&only_for_servers())[..2]).unwrap();
    let mutual = with_certificate(&issue(None, START).bundle).unwrap();
    for (from, to) in [(&mutual, &public), (&public, &mutual)] {
        let later = journey(from, to).into_iter().map(|(_, terms)| terms);
        let states: Vec<_> =
            [step(None, from, false, 0).terms].into_iter().chain(later).flat_map(|it| it.tls).collect();
        for (own, other) in states.windows(2).flat_map(|pair| [(&pair[0], &pair[1]), (&pair[1], &pair[0])]) {
            let shown = Bundle { authorities: other.bundle.authorities.clone(), ..own.bundle.clone() };
            assert_eq!(shown.check(other.checks_clients, START), Ok(()));
        }
    }
}

#[test]
fn an_expired_certificate_is_replaced_without_waiting_for_the_pods() {
    let access = step(None, &with_certificate(&issue(None, START).bundle).unwrap(), false, 0);
    let renewed = issue(None, START + 80 * DAY).bundle;
    let new = |second| wanted_after(Some(&access), mutual_tls(), &entries(&renewed), second).unwrap();
    assert!(step(Some(&access), &new(89 * DAY), false, 89 * DAY) == access);
    assert!(step(Some(&access), &new(91 * DAY), false, 91 * DAY) == step(None, &new(91 * DAY), false, 0));
}

/// A pod checks clients, and its certificate has expired. It follows its files by itself, and its settings only once
/// the operator has got in. Returns the state after the first step.
#[track_caller]
fn check_recovery(recorded_check: bool, spec: &Value, mine: &[(&str, &str)]) -> TlsState {
    let mut access = step(None, &with_certificate(&issue(None, START).bundle).unwrap(), false, 0);
    let (mut loaded, mut first) = (access.terms.tls.clone(), None);
    access.terms.tls.as_mut().unwrap().checks_clients = recorded_check;
    let wanted = |access: &Access, second| wanted_after(Some(access), spec.clone(), mine, second).unwrap();
    for second in (91 * DAY..).step_by(100).take(12) {
        access = step(Some(&access), &wanted(&access, second), loaded == access.terms.tls, second);
        if let Some(tls) = access.terms.tls.as_ref().filter(|it| matches!(it.stage, Stage::Required | Stage::Easing)) {
            assert_eq!(tls.bundle.check(false, START + second), Ok(()), "the operator refuses the pod");
            if loaded.is_some_and(|loaded| loaded.checks_clients) {
                assert_eq!(tls.bundle.as_client().check_as_client(START + second), Ok(()));
            }
        }
        loaded = access.terms.tls.clone();
        first = first.or(loaded.clone());
    }
    assert!(access == step(None, &wanted(&access, 92 * DAY), false, 0));
    first.unwrap()
}

#[test]
fn the_operator_gets_back_in_whatever_replaces_an_expired_certificate() {
    let (unchecked, public) = (json!({"tls": {"secretName": "mine"}}), only_for_servers());
    let renewed = issue(None, START + 80 * DAY).bundle;
    // With `false`, the certificate expired before the pod had loaded the end of the check.
    for recorded_check in [true, false] {
        for (spec, bundle) in [(&unchecked, &public), (&unchecked, &renewed), (&mutual_tls(), &renewed)] {
            assert_eq!(check_recovery(recorded_check, spec, &entries(bundle)).bundle.certificate, bundle.certificate);
        }
        assert_eq!(check_recovery(recorded_check, &json!({}), &[]).stage, Stage::Required);
    }
}

#[test]
fn a_clock_that_was_set_back_changes_no_certificate() {
    let own = wanted(json!({"tls": {"clientCertificates": true}}), &[]).unwrap();
    let access = step(None, &own, false, 0);
    let early = Wanted { stand_in: Some(issue(None, START - 9 * DAY).bundle), ..own };
    assert!(step(Some(&access), &early, true, -9 * DAY) == access);
}

#[test]
fn own_certificates_are_renewed_after_two_thirds_of_their_life() {
    let first = issue(None, START);
    let changes = |days| {
        let next = issue(Some(&first), START + days * DAY).bundle;
        next.check(true, START + (days + 28) * DAY).unwrap();
        (next.certificate != first.bundle.certificate, next.authorities != first.bundle.authorities)
    };
    assert_eq!([59, 60, 2433, 2434].map(changes), [(false, false), (true, false), (true, false), (true, true)]);
}

#[test]
fn certificates_saved_on_windows_are_the_same_certificates() {
    let plain = Bundle { client: None, ..issue(None, START).bundle };
    let [certificate, key, authorities] =
        entries(&plain).map(|(_, pem)| format!("\u{feff}{}", pem.replace('\n', "\r\n")));
    assert!(
        with_certificate(&Bundle { certificate, key, authorities, ..plain.clone() }).unwrap().tls.unwrap().bundle
            == plain
    );
}

#[test]
fn a_wrong_secret_is_named_with_the_cause() {
    let (good, other) = (issue(None, START).bundle, issue(None, START).bundle);
    for (outcome, cause) in [
        (with_password("\n"), "Secret mine: password is empty"),
        (with_password(&"x".repeat(1025)), "password has more than 1024 bytes"),
        (wanted(json!({"auth": {"passwordSecret": {"name": "mine", "key": "k"}}}), &[]), "it has no key k"),
        (wanted(json!({"tls": {"secretName": "absent"}}), &[]), "Secret absent does not exist"),
        (wanted(json!({"tls": {"secretName": "mine "}}), &[]), "\"mine \" cannot be a Secret's name"),
        (wanted(json!({"tls": {"secretName": "shop/mine"}}), &[]), "\"shop/mine\" cannot be a Secret's name"),
        (with_certificate(&Bundle { key: other.key, ..good.clone() }), "tls.key does not go with tls.crt"),
        (
            with_certificate(&Bundle { authorities: other.authorities, ..good.clone() }),
            "not a valid server certificate",
        ),
        (with_certificate(&Bundle { authorities: String::new(), ..good }), "clientCertificates needs a ca.crt"),
        (with_certificate(&issue(None, START - 91 * DAY).bundle), "expired"),
    ] {
        let message = outcome.err().unwrap();
        assert!(message.contains(cause), "{message}");
    }
}

#[test]
fn with_no_ca_in_the_secret_clients_are_given_a_root_or_nothing() {
    let [root_key, middle_key, key] = [(); 3].map(|()| rcgen::KeyPair::generate().unwrap());
    let authority = |name: &str| {
        let mut params = rcgen::CertificateParams::default();
        params.is_ca = rcgen::IsCa::Ca(rcgen::BasicConstraints::Unconstrained);
        params.distinguished_name.push(rcgen::DnType::CommonName, name);
        params
    };
    let root = rcgen::CertifiedIssuer::self_signed(authority("root"), root_key).unwrap();
    let middle = rcgen::CertifiedIssuer::signed_by(authority("middle"), middle_key, &root).unwrap();
    let leaf = rcgen::CertificateParams::new(["cache".into()]).unwrap().signed_by(&key, &middle).unwrap();
    let [root, middle, leaf, key] = [root.pem(), middle.pem(), leaf.pem(), key.serialize_pem()];
    let given = |chain: &[&str], ca: &str| {
        let entries = [("tls.crt", &*chain.concat()), ("tls.key", &key), ("ca.crt", ca)];
        let bundle = wanted(json!({"tls": {"secretName": "mine"}}), &entries).unwrap().tls.unwrap().bundle;
        bundle.authorities_for_clients().map(String::from)
    };
    assert_eq!(given(&[&leaf, &middle], ""), None);
    assert_eq!(given(&[&leaf, &middle, &root], ""), Some(root));
    assert_eq!(given(&[&leaf, &middle], &middle).as_ref(), Some(&middle));
}
