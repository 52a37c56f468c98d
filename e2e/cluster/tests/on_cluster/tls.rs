//! TLS under running pods, as OpenSSL and Valkey's client see it.

use std::fs;

use redoubt_harness::peer;
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::harness::{Bucket, Instance, Namespace, eventually, run};
use crate::sharding::cluster;

const NEW_KEY: &str = "-newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout";

/// A folder of certificates, for a client.
struct Wallet(TempDir);

impl Wallet {
    fn new() -> Self {
        Self(TempDir::new().unwrap())
    }

    fn path(&self, name: &str) -> String {
        self.0.path().join(name).display().to_string()
    }

    /// Writes `NAME.crt` and `NAME.key`, for a CA if there is no issuer.
    fn issue(&self, name: &str, issuer: Option<&str>) {
        let (path, issuer) = (self.path(name), issuer.map(|issuer| self.path(issuer)));
        let signing = issuer.map(|it| format!("-CA {it}.crt -CAkey {it}.key -addext basicConstraints=CA:FALSE"));
        let key = format!("{NEW_KEY} {path}.key");
        run(&format!("openssl req -x509 {key} -subj /CN={name} -out {path}.crt {}", signing.unwrap_or_default()))
            .unwrap();
    }

    /// Issues a certificate, and stores it as cert-manager would.
    fn publish(&self, ns: &Namespace, name: &str, issuer: &str) {
        self.issue(name, Some(issuer));
        self.store(ns, name, issuer);
    }

    /// As `publish`, with these extended key usages, and an end that `date` understands.
    fn publish_until(&self, ns: &Namespace, name: &str, issuer: &str, usages: &str, end: &str) {
        let [path, ca, config, index] = [name, issuer, "ca.conf", "index"].map(|name| self.path(name));
        let settings = format!(
            "[ca]\ndefault_ca=own\n[own]\ndatabase={index}\nrand_serial=yes\ndefault_md=sha256\npolicy=names\n\
             x509_extensions=usages\n[names]\ncommonName=supplied\n[usages]\nextendedKeyUsage={usages}\n"
        );
        fs::write(&config, settings).and(fs::write(index, "")).unwrap();
        run(&format!("openssl req -new {NEW_KEY} {path}.key -subj /CN={name} -out {path}.csr")).unwrap();
        let end = run(&format!("date --utc --date {end} +%y%m%d%H%M%SZ")).unwrap();
        let signing = format!("-config {config} -cert {ca}.crt -keyfile {ca}.key -outdir {}", self.path(""));
        run(&format!("openssl ca -batch -notext {signing} -enddate {end} -in {path}.csr -out {path}.crt")).unwrap();
        self.store(ns, name, issuer);
    }

    fn store(&self, ns: &Namespace, name: &str, issuer: &str) {
        let [certificate, key, authority] = [format!("{name}.crt"), format!("{name}.key"), format!("{issuer}.crt")]
            .map(|file| fs::read_to_string(self.path(&file)).unwrap());
        let data = json!({"tls.crt": certificate, "tls.key": key, "ca.crt": authority});
        ns.apply("Secret", "mine", json!({"type": "kubernetes.io/tls", "stringData": data})).unwrap();
    }

    /// Flags that trust what the connection Secret says to.
    fn trust(&self, cache: &Instance) -> String {
        fs::write(self.path("given.crt"), &cache.secret()["ca.crt"]).unwrap();
        self.path("given.crt")
    }

    /// Through the connection Secret's URI. `own` names the client's certificate.
    fn ask(&self, cache: &Instance, own: Option<&str>, command: &str) -> Result<String, String> {
        let own = own.map(|name| format!("--cert {0}.crt --key {0}.key", self.path(name))).unwrap_or_default();
        let (client, uri) = (peer("valkey-cli"), &cache.secret()["uri"]);
        run(&format!(
            "{} -e -c --no-auth-warning -u {uri} --cacert {} {own} {command}",
            client.display(),
            self.trust(cache)
        ))
    }
}

#[test]
fn tls_is_turned_on_and_off_with_no_restart_and_no_failover() {
    let (ns, wallet, bucket) = (Namespace::new(), Wallet::new(), Bucket::start());
    let backup = json!({"destination": bucket.grant(&ns, Bucket::KEY)});
    let spec = |tls: Value| json!({"mode": "Sentinel", "auth": {"overlap": "2s"}, "backup": backup, "tls": tls});
    let (cache, _) = Instance::with_data(&ns, spec(json!({"enabled": false})));
    let (containers, before) = (cache.containers(), cache.shard_status());

    cache.set_spec(spec(json!({})));
    cache.wait_whole();
    let secret = cache.secret();
    assert_eq!(wallet.ask(&cache, None, "get precious").unwrap(), "data\n");
    assert!(cache.master().try_connect().is_err() && cache.sentinel(0).try_connect().is_err());
    for (host, port) in [(&secret["host"], 6379), (&cache.master().host(), 6379), (&secret["sentinelHost"], 26379)] {
        let strictly =
            format!("-CAfile {} -verify_return_error -x509_strict -verify_hostname {host}", wallet.trust(&cache));
        run(&format!("openssl s_client -connect {host}:{port} {strictly}")).unwrap();
    }
    assert_eq!(cache.shard_status()["epoch"], before["epoch"]);
    assert_eq!(cache.back_up("over-tls", json!({}))["keys"], 1);
    cache.annotate("switchover", json!("over TLS"));
    cache.wait_for_next_epoch(&before);
    cache.assert_settled();
    let copy = Instance::create(&ns, "copy", json!({"tls": {}, "bootstrap": {"backup": {"name": "over-tls"}}}));
    copy.wait_ready();
    assert_eq!(eventually("its Service", || wallet.ask(&copy, None, "get precious")), "data\n");

    let before = cache.shard_status();
    cache.set_spec(spec(json!({"enabled": false})));
    cache.wait_whole();
    cache.assert_has_data();
    assert!(!cache.secret().contains_key("ca.crt"));
    assert_eq!((cache.containers(), &cache.shard_status()["epoch"]), (containers, &before["epoch"]));
}

#[test]
fn a_cluster_takes_a_new_certificate_and_then_a_new_ca_on_every_port() {
    let (ns, wallet) = (Namespace::new(), Wallet::new());
    ["old-ca", "new-ca"].iter().for_each(|name| wallet.issue(name, None));
    wallet.publish(&ns, "first", "old-ca");
    let tls = json!({"secretName": "mine", "clientCertificates": true});
    let cache = cluster(&ns, 1, json!({}));
    cache.set_spec(json!({"mode": "Cluster", "shards": 1, "auth": {"overlap": "2s"}, "tls": tls}));
    cache.wait_balanced(1);
    let ask = |own, command| eventually(command, || wallet.ask(&cache, Some(own), command));
    ask("first", "set precious data");
    ask("first", "set {a}moves too");
    assert!(wallet.ask(&cache, None, "ping").is_err());
    cache.scale(2);
    cache.wait_balanced(2);
    let containers = cache.containers();

    for (name, issuer) in [("second", "old-ca"), ("third", "new-ca")] {
        wallet.publish(&ns, name, issuer);
        cache.await_pass();
        for node in cache.nodes() {
            let own = format!("-cert {0}.crt -key {0}.key", wallet.path(name));
            eventually("the new certificate", || {
                let shown = run(&format!("openssl s_client -connect {}:6379 {own}", node.ip()))?;
                shown.replace(" = ", "=").contains(&format!("subject=CN={name}")).then_some(()).ok_or(shown)
            });
        }
    }
    eventually("the old CA to be refused", || wallet.ask(&cache, Some("second"), "ping").err().ok_or("accepted"));
    cache.wait_balanced(2);
    assert_eq!([ask("third", "get precious"), ask("third", "get {a}moves")], ["data\n", "too\n"]);

    ns.patch(
        "Secret",
        "mine",
        json!({"stringData": {"tls.key": fs::read_to_string(wallet.path("first.key")).unwrap()}}),
    );
    assert!(cache.wait_for("Stalled", "InvalidSecret").contains("tls.key does not go with tls.crt"));
    assert_eq!(ns.kubectl("exec cache-shard-0-0 -- redis-cli get {a}moves").unwrap().lines().last(), Some("too"));
    assert_eq!(cache.containers(), containers);
}

#[test]
fn an_expired_certificate_gives_way_to_one_only_for_servers_or_to_none() {
    let (ns, wallet) = (Namespace::new(), Wallet::new());
    wallet.issue("ca", None);
    wallet.publish(&ns, "first", "ca");
    let spec = |tls: Value| json!({"auth": {"overlap": "2s"}, "tls": tls});
    let mutual = spec(json!({"secretName": "mine", "clientCertificates": true}));
    let both = ["cache", "plain"].map(|name| Instance::create(&ns, name, mutual.clone()));
    for instance in &both {
        instance.wait_ready();
        eventually("its Service", || wallet.ask(instance, Some("first"), "set precious data"));
    }
    let containers = both.each_ref().map(Instance::containers);

    // One that expires before the operator has read it is refused, so this takes a new one for each try.
    eventually("a short-lived certificate to be taken", || {
        wallet.publish_until(&ns, "brief", "ca", "serverAuth,clientAuth", "+15seconds");
        let given = ns.get("Secret", "mine").unwrap()["data"]["tls.crt"].take();
        both.iter().try_for_each(|instance| {
            instance.await_pass();
            let taken = ns.get("Secret", &format!("{}-auth", instance.name)).unwrap()["data"]["tls.crt"].take();
            (taken == given).then_some(()).ok_or(&instance.name)
        })
    });
    for instance in &both {
        assert!(instance.wait_for("Stalled", "InvalidSecret").contains("expired"));
    }

    let [cache, plain] = &both;
    cache.set_spec(spec(json!({"secretName": "mine"})));
    plain.set_spec(spec(json!({"enabled": false})));
    wallet.publish_until(&ns, "public", "ca", "serverAuth", "+1day");
    both.iter().for_each(Instance::wait_ready);
    let authority = fs::read_to_string(wallet.path("ca.crt")).unwrap();
    eventually("the user's CA alone", || Some(()).filter(|()| cache.secret()["ca.crt"] == authority).ok_or("another"));
    assert_eq!(eventually("its Service", || wallet.ask(cache, None, "get precious")), "data\n");
    plain.assert_has_data();
    assert_eq!(both.each_ref().map(Instance::containers), containers);
}

#[test]
fn a_proxy_follows_tls_on_and_off() {
    let (ns, wallet) = (Namespace::new(), Wallet::new());
    let spec =
        |tls: Value| json!({"mode": "Replication", "auth": {"overlap": "2s"}, "proxy": {"replicas": 1}, "tls": tls});
    let (cache, _) = Instance::with_data(&ns, spec(json!({"enabled": false})));
    let (proxy, containers) = (cache.named("cache-proxy-0"), cache.containers());
    assert_eq!(proxy.query::<String>(&["GET", "precious"]), "data");

    cache.set_spec(spec(json!({})));
    cache.wait_whole();
    let (before, secret, trusted) = (cache.shard_status(), cache.secret(), wallet.trust(&cache));
    cache.annotate("switchover", json!("over TLS"));
    cache.wait_for_next_epoch(&before);
    let client =
        format!("{} -e --no-auth-warning -u {} --cacert {trusted}", peer("valkey-cli").display(), secret["proxyUri"]);
    assert_eq!(run(&format!("{client} get precious")).unwrap(), "data\n");
    let host = &secret["proxyHost"];
    run(&format!(
        "openssl s_client -connect {host}:6379 -CAfile {trusted} -verify_return_error -verify_hostname {host}"
    ))
    .unwrap();
    assert!(proxy.try_connect().is_err());

    cache.set_spec(spec(json!({"enabled": false})));
    cache.wait_whole();
    assert_eq!((proxy.query::<String>(&["GET", "precious"]), cache.containers()), ("data".into(), containers));
}

#[test]
fn a_version_1_certificate_on_p521_works_and_a_chain_with_no_root_gives_clients_no_ca() {
    let (ns, wallet) = (Namespace::new(), Wallet::new());
    let [root, middle, leaf] = ["root", "middle", "leaf"].map(|name| wallet.path(name));
    let new_key = "-newkey ec -pkeyopt ec_paramgen_curve:P-521 -nodes -keyout";
    for line in [
        format!("req -x509 {new_key} {root}.key -subj /CN=root -out {root}.crt"),
        format!("req -x509 {new_key} {middle}.key -subj /CN=middle -CA {root}.crt -CAkey {root}.key -out {middle}.crt"),
        format!("req -new {new_key} {leaf}.key -subj /CN=leaf -out {leaf}.csr"),
        format!("x509 -req -in {leaf}.csr -CA {middle}.crt -CAkey {middle}.key -out {leaf}.crt"),
    ] {
        run(&format!("openssl {line}")).unwrap();
    }
    let read = |name: &str| fs::read_to_string(wallet.path(name)).unwrap();
    let data = json!({"tls.crt": read("leaf.crt") + &read("middle.crt"), "tls.key": read("leaf.key")});
    ns.apply("Secret", "mine", json!({"type": "kubernetes.io/tls", "stringData": data})).unwrap();

    let cache = Instance::create(&ns, "cache", json!({"mode": "Replication", "tls": {"secretName": "mine"}}));
    cache.wait_whole();
    let secret = cache.secret();
    assert!(!secret.contains_key("ca.crt"));
    let ping =
        format!("{} --no-auth-warning -u {} --cacert {root}.crt ping", peer("valkey-cli").display(), secret["uri"]);
    assert_eq!(eventually("a reply", || run(&ping)), "PONG\n");
}
