use serde_json::{Value, json};

use super::certificates::Issued;
use super::*;
use crate::fixtures::identity;
use crate::observed::Observed;

const START: i64 = 1_800_000_000;
const DAY: i64 = 24 * 3600;

fn wanted(spec: Value, secret: &[(&str, &str)]) -> Result<Wanted, String> {
    let data = secret.iter().map(|(key, value)| (key.to_string(), k8s_openapi::ByteString(value.as_bytes().into())));
    let secret = Secret { data: Some(data.collect()), ..Secret::default() };
    let seen = Observed { user_secrets: [("mine".into(), secret)].into(), ..Observed::default() };
    Wanted::of(&identity(), &serde_json::from_value(spec).unwrap(), &seen, START)
}

fn with_password(password: &str) -> Result<Wanted, String> {
    wanted(json!({"auth": {"passwordSecret": {"name": "mine"}}}), &[("password", password)])
}

fn with_certificate(bundle: &Bundle) -> Result<Wanted, String> {
    let secret = [("tls.crt", &*bundle.certificate), ("tls.key", &bundle.key), ("ca.crt", &bundle.authorities)];
    wanted(json!({"tls": {"secretName": "mine", "clientCertificates": true}}), &secret)
}

fn issue(old: Option<&Issued>, now: i64) -> Issued {
    Issued::current(&identity(), old.cloned(), now).unwrap()
}

fn step(old: Option<&Access>, wanted: &Wanted, is_loaded: bool, second: i64) -> Access {
    Access::next(old, wanted, &Password::given("generated".into()), Moment { is_loaded, now: START + second })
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
    let mut params = rcgen::CertificateParams::new(["cache".into()]).unwrap();
    params.extended_key_usages = vec![rcgen::ExtendedKeyUsagePurpose::ServerAuth];
    let key = rcgen::KeyPair::generate().unwrap();
    let (certificate, key) = (params.self_signed(&key).unwrap().pem(), key.serialize_pem());
    let public =
        wanted(json!({"tls": {"secretName": "mine"}}), &[("tls.crt", &certificate), ("tls.key", &key)]).unwrap();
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
    let [old, new] = [(); 2].map(|()| with_certificate(&issue(None, START).bundle).unwrap());
    let access = step(None, &old, false, 0);
    assert!(step(Some(&access), &new, false, 89 * DAY) == access);
    assert!(step(Some(&access), &new, false, 91 * DAY) == step(None, &new, false, 0));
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
fn a_wrong_secret_is_named_with_the_cause() {
    let (good, other) = (issue(None, START).bundle, issue(None, START).bundle);
    for (outcome, cause) in [
        (with_password("\n"), "Secret mine: password is empty"),
        (with_password(&"x".repeat(1025)), "password has more than 1024 bytes"),
        (wanted(json!({"auth": {"passwordSecret": {"name": "mine", "key": "k"}}}), &[]), "it has no key k"),
        (wanted(json!({"tls": {"secretName": "absent"}}), &[]), "Secret absent does not exist"),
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
