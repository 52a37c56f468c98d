//! TLS, against OpenSSL's certificates and Valkey's client and server.

use std::{fs, path::Path, process::Command, time::Duration};

use redoubt_harness::{Launch, Server, peer, wait_until};

use crate::{PROGRAM, launch};

const FILES: &str = "--tls-cert-file own.crt --tls-key-file own.key --tls-ca-cert-file ca.crt";
pub const AS_CLIENT: &str = "--cacert ca.crt --cert own.crt --key own.key";

/// Gives the standard output, or else both streams.
pub fn run(launch: &Launch, program: impl AsRef<Path>, args: &str) -> Result<String, String> {
    let output = Command::new(program.as_ref()).args(args.split_whitespace()).current_dir(launch.path("")).output();
    let output = output.unwrap();
    let text = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).trim_end().to_owned();
    if output.status.success() && !text.starts_with("Error") { Ok(text) } else { Err(text) }
}

/// Writes `NAME.crt` and `NAME.key`, for a CA if there is no issuer.
pub fn issue(launch: &Launch, name: &str, key: &str, issuer: Option<&str>) {
    let signing = issuer.map(|it| format!("-CA {it}.crt -CAkey {it}.key -addext basicConstraints=CA:FALSE"));
    let (files, signing) = (format!("-keyout {name}.key -out {name}.crt"), signing.unwrap_or_default());
    run(launch, "openssl", &format!("req -x509 -newkey {key} -nodes -subj /CN={name} {files} {signing}")).unwrap();
}

/// With the certificates of `kin`, or new ones. It gives the TLS port too.
pub fn secured(launch: Launch, kin: Option<&Server>, flags: &str) -> (Launch, u16) {
    match kin {
        Some(kin) => {
            ["ca.crt", "own.crt", "own.key"].iter().for_each(|it| _ = fs::copy(kin.launch.path(it), launch.path(it)))
        }
        None => {
            issue(&launch, "ca", "ed25519", None);
            issue(&launch, "own", "rsa:2048", Some("ca"));
        }
    }
    let port = Launch::unused_address().port();
    (launch.args(format!("--tls-port {port} {FILES} {flags}").split_whitespace()), port)
}

pub fn ask(server: &Server, port: u16, args: &str) -> Result<String, String> {
    run(&server.launch, peer("valkey-cli"), &format!("-h {} -p {port} --tls {args}", server.launch.address.ip()))
}

#[test]
fn clients_need_a_certificate_from_the_ca_unless_that_is_turned_off() {
    let (launch, port) = secured(launch(), None, "");
    issue(&launch, "other", "ed25519", None);
    issue(&launch, "stranger", "ed25519", Some("other"));
    let server = launch.start();
    let stranger = "--cacert ca.crt --cert stranger.crt --key stranger.key";
    for (setting, admitted) in [("yes", [true, false, false]), ("optional", [true, true, false]), ("no", [true; 3])] {
        server.client().run(&format!("config set tls-auth-clients {setting}"));
        let answers = [AS_CLIENT, "--cacert ca.crt", stranger].map(|it| ask(&server, port, &format!("{it} ping")));
        assert_eq!(answers.each_ref().map(|it| it.as_deref() == Ok("PONG")), admitted, "{setting}: {answers:?}");
    }
    let mut plain = redoubt_harness::Client::connect((launch.address.ip(), port).into()).unwrap();
    assert!(plain.try_call(&["PING"]).is_err());
}

#[test]
fn large_values_and_pipelines_pass_whole_in_both_versions() {
    let (launch, port) = secured(launch(), None, "");
    let server = launch.start();
    let (ip, big) = (launch.address.ip(), "0123456789".repeat(2_000_000));
    server.client().call(&["SET", "big", &big]);
    for version in ["TLSv1.2", "tlsv1.3"] {
        server.client().check(&format!("config set tls-protocols {version} \n del counter:__rand_int__"));
        assert!(ask(&server, port, &format!("{AS_CLIENT} get big")).unwrap() == big);
        assert!(run(&launch, PROGRAM, &format!("cli -u rediss://{ip}:{port} {AS_CLIENT} get big")).unwrap() == big);
        let load = format!("-h {ip} -p {port} --tls {AS_CLIENT} -q -c 4 -P 50 -n 2000 -d 20000 -t set,get,incr");
        run(&launch, peer("valkey-benchmark"), &load).unwrap();
        server.client().check("get counter:__rand_int__ => '2000' \n strlen key:__rand_int__ => 20000");
    }
}

#[test]
fn valkey_replicates_from_us_and_we_from_it() {
    let replica_flags =
        |master: &Server, port| format!("--tls-replication yes --replicaof {} {port}", master.launch.address.ip());
    let (first, first_port) = secured(launch(), None, "");
    let first = first.start();
    first.client().run("setrange early 3000000 x");
    let (second, second_port) =
        secured(Launch::new(peer("valkey-server")), Some(&first), &replica_flags(&first, first_port));
    let second = second.start();
    let third = secured(launch(), Some(&first), &replica_flags(&second, second_port)).0.start();
    wait_until("the chain is whole", || third.client().info("master_link_status") == "up");
    first.client().run("set late 1");
    wait_until("the write arrives", || third.client().run("dbsize").to_string() == "2");
    third.client().check("strlen early => 3000001");

    let (stranger, _) = secured(launch(), None, &replica_flags(&first, first_port));
    let stranger = stranger.start();
    wait_until("the master is refused", || stranger.log().contains("TLS failed: invalid peer certificate"));
    stranger.client().check("dbsize => 0");
}

#[test]
fn renewed_files_are_taken_up_and_wrong_ones_are_not() {
    let (launch, port) = secured(launch(), None, "--tls-auth-clients no");
    let server = launch.start();
    issue(&launch, "next-ca", "ed25519", None);
    issue(&launch, "next", "ed25519", Some("next-ca"));
    fs::rename(launch.path("next.crt"), launch.path("own.crt")).unwrap();
    wait_until("the mismatch is noticed", || {
        ask(&server, port, "--cacert ca.crt ping").unwrap();
        server.log().contains("Keeping the earlier TLS certificates: tls-key-file: own.key is not the key of own.crt")
    });
    server.client().check("config set timeout 9 => +OK \n config set tls-cert-file own.crt => -ERR ...not the key...");
    fs::rename(launch.path("next.key"), launch.path("own.key")).unwrap();
    wait_until("the new certificate is served", || ask(&server, port, "--cacert next-ca.crt ping").is_ok());
    assert!(ask(&server, port, "--cacert ca.crt ping").is_err());
}

#[test]
fn one_port_takes_both_kinds_until_it_is_told_otherwise() {
    let server = secured(launch(), None, "").0.start();
    let (port, mut plain) = (server.launch.address.port(), server.client());
    plain.run(&format!("config set tls-port {port}"));
    server.client().check("ping => +PONG");
    assert_eq!(ask(&server, port, &format!("{AS_CLIENT} config set port 0")).as_deref(), Ok("OK"));
    assert!(plain.is_closed() && server.client().try_call(&["PING"]).is_err());
}

#[test]
fn a_mistake_names_its_setting() {
    let (launch, _) = secured(launch(), None, "");
    for (flags, message) in [
        ("--tls-cert-file absent", "tls-cert-file: cannot read absent: No such file"),
        ("--tls-cert-file own.key", "tls-cert-file: own.key holds no certificate"),
        ("--tls-key-file own.crt", "tls-key-file: own.crt holds no private key"),
        ("--tls-ca-cert-file=", "tls-ca-cert-file: checking the other side's certificate needs"),
        ("--tls-ciphersuites RC4", "tls-ciphersuites: it names none of"),
        ("--cluster-enabled yes --tls-cluster yes", "tls-replication: in a cluster it must be as tls-cluster is"),
    ] {
        let output = launch.clone().args(flags.split(' ')).refusal();
        assert!(output.contains(message), "{flags} gave {output}");
    }
    launch.start().client().check("config set tls-key-file ca.key => -ERR ...ca.key is not the key of own.crt");
}

#[test]
fn a_proxy_speaks_tls_on_both_sides() {
    let (behind, port) = secured(launch(), None, "");
    let (server, seed) = (behind.start(), format!("--proxy {}:{port}", behind.address.ip()));
    let (front, port) = secured(launch(), Some(&server), &format!("{seed} --tls-replication yes"));
    let (proxy, big) = (front.start(), "0123456789".repeat(500_000));
    proxy.client().call(&["SET", "big", &big]);
    assert!(ask(&proxy, port, &format!("{AS_CLIENT} get big")).unwrap() == big);
    assert!(ask(&proxy, port, "--cacert ca.crt ping").is_err());
}

/// What OpenSSL's client says of a handshake, such as `New, TLSv1.3, Cipher is ...`.
fn handshake(server: &Server, port: u16, flags: &str) -> String {
    let address = format!("{}:{port}", server.launch.address.ip());
    let script = format!("echo quit | openssl s_client -connect {address} -ign_eof {flags}");
    let output = Command::new("sh").args(["-c", &script]).current_dir(server.launch.path("")).output().unwrap();
    String::from_utf8_lossy(&output.stdout).lines().find(|line| line.contains("Cipher is")).unwrap().to_owned()
}

#[test]
fn only_the_listed_ciphers_are_used() {
    let (launch, port) = secured(launch(), None, "--tls-auth-clients no --tls-ciphers HIGH:!AES256:!CHACHA20");
    let server = launch.start();
    assert!(handshake(&server, port, "-tls1_2").ends_with("ECDHE-RSA-AES128-GCM-SHA256"));
    assert!(handshake(&server, port, "-tls1_2 -cipher AES256").ends_with("(NONE)"));
    server.client().check(
        "
        config set tls-ciphers kRSA => -ERR ...it allows none of ECDHE-ECDSA-AES256-GCM-SHA384...
        config set tls-ciphers ALL:@SECLEVEL=4 => -ERR ...@SECLEVEL=4 is not supported
        config set tls-ciphers CHACHA20:AESGCM tls-prefer-server-ciphers yes tls-protocols 'TLSv1.1 TLSv1.2'
    ",
    );
    assert!(handshake(&server, port, "").ends_with("ECDHE-RSA-CHACHA20-POLY1305"));
}

#[test]
fn a_session_can_be_resumed_until_its_timeout() {
    let (launch, port) = secured(launch(), None, "--tls-auth-clients no");
    let server = launch.start();
    for version in ["-tls1_2", "-tls1_3"] {
        for (seconds, wait, outcome) in [(300, Duration::ZERO, "Reused"), (1, Duration::from_millis(1100), "New")] {
            server.client().run(&format!("config set tls-session-cache-timeout {seconds}"));
            handshake(&server, port, &format!("{version} -sess_out session"));
            std::thread::sleep(wait);
            let second = handshake(&server, port, &format!("{version} -sess_in session"));
            assert!(second.starts_with(outcome), "{version} after {wait:?}: {second}");
        }
    }
}
