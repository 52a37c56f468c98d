//! The certificates and keys that OpenSSL makes: we take those that Redis takes, and refuse those that it refuses.

use std::{
    fs,
    io::{Read, Write},
    net::TcpStream,
    process::Command,
    sync::Arc,
};

use redoubt_harness::{Launch, Server, peer, wait_until};
use rustls::{
    ClientConfig, ClientConnection, RootCertStore, Stream,
    pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
    sign::{CertifiedKey, SingleCertAndKey},
    version::{TLS12, TLS13},
};

use crate::{
    PROGRAM, launch,
    tls::{ask, run, secured},
};

/// Shell functions that write `NAME.key` and `NAME.crt`. `ca.crt` collects the trusted certificates.
const TOOLS: &str = r#"
    key() { [ -e $1.key ] || openssl genpkey -algorithm ed25519 -out $1.key; }
    curve() { openssl ecparam -name $2 -genkey -out $1.key; }
    self_signed() { name=$1; shift; key $name; openssl req -x509 -key $name.key -subj /CN=$name -out $name.crt "$@"; }
    trust() { cat $1.crt >>ca.crt; }
    root() { self_signed "$@"; trust $1; }
    # sign NAME ISSUER EXTENSIONS FLAGS: with no extensions, the certificate is of version 1.
    sign() {
        key $1
        printf "$3" >$1.ext
        [ $1 = $2 ] && issuer="-signkey $1.key" || issuer="-CA $2.crt -CAkey $2.key"
        openssl req -new -key $1.key -subj /CN=$1 | openssl x509 -req $issuer ${3:+-extfile $1.ext} $4 -out $1.crt
        [ $1 = $2 ] || cat $2.crt >>$1.crt
    }
    trust_as() { name=$1; shift; openssl x509 -in $name.crt "$@" >>ca.crt; }
    compress() { openssl ec -in $1.key -conv_form compressed -out $1.new; mv $1.new $1.key; }
    PSS='-sigopt rsa_padding_mode:pss'
    POLICY=certificatePolicies=critical,1.2.3.4
    CA=basicConstraints=critical,CA:TRUE
"#;

#[derive(Clone, Copy, PartialEq)]
enum Trusted {
    Always,
    AsClient,
    AsServer,
    Never,
}

/// Each has the name of the certificate that a peer shows, and the script that makes it.
const CERTIFICATES: &[(Trusted, &str, &str)] = {
    use Trusted::*;
    &[
        (Always, "v1", "root a; sign v1 a; openssl x509 -in v1.crt -text | grep 'Version: 1'"),
        (Always, "v1-root", "sign v1-root v1-root; trust v1-root"),
        (Always, "under-v1-root", "sign under-v1-root v1-root"),
        (Always, "a", ""),
        (Always, "pinned", "sign pinned pinned basicConstraints=CA:FALSE; trust pinned"),
        (Always, "middle", "sign middle a $CA"),
        (Always, "deep", "sign deep middle"),
        (Always, "rsa", "openssl genrsa -traditional -out rsa.key 2048; sign rsa a"),
        (Always, "p256", "curve p256 prime256v1; root p256 -sha512"),
        (Always, "p384", "curve p384 secp384r1; root p384 -sha512"),
        (Always, "p521", "curve p521 secp521r1; root p521"),
        (Always, "under-p521", "sign under-p521 p521 '' -sha384"),
        (
            Always,
            "no-public",
            "curve t prime256v1; openssl ec -in t.key -no_public -out no-public.key; sign no-public a",
        ),
        (Always, "sha224", "openssl genrsa -out r.key 2048; root r; sign sha224 r '' -sha224"),
        (Always, "p256-sha224", "sign p256-sha224 p256 '' -sha224"),
        (Always, "p521-sha224", "sign p521-sha224 p521 '' -sha224"),
        (Always, "pss", r#"sign pss r '' "$PSS""#),
        (Always, "pss-short", r#"sign pss-short r '' "$PSS -sigopt rsa_pss_saltlen:20 -sha512""#),
        (Always, "under-pss", r#"sign pss-ca r $CA "$PSS -sha224"; sign under-pss pss-ca"#),
        (Always, "policy", "sign policy a $POLICY"),
        (
            Always,
            "under-policy",
            r#"sign policy-ca a "$CA\n$POLICY\ninhibitAnyPolicy=critical,0"; sign under-policy policy-ca"#,
        ),
        (Always, "under-compressed", "curve u secp384r1; compress u; root u; sign under-compressed u"),
        (Always, "trustout", "self_signed o; trust_as o -trustout; sign trustout o '' -trustout"),
        (AsClient, "for-clients", "self_signed p; trust_as p -addtrust clientAuth; sign for-clients p"),
        (AsServer, "not-for-clients", "self_signed q; trust_as q -addreject clientAuth; sign not-for-clients q"),
        (Never, "rejected", "sign s a $CA; trust_as s -addreject anyExtendedKeyUsage; sign rejected s"),
        (
            Never,
            "forged-pss",
            r#"openssl genrsa -out w.key 2048; openssl req -x509 -key w.key -subj /CN=r -out w.crt
               sign forged-pss w '' "$PSS""#,
        ),
        (Never, "forged-sha224", "sign forged-sha224 w '' -sha224"),
        (Never, "under-forged", r#"sign x w "$CA\n$POLICY\nauthorityKeyIdentifier=none" "$PSS"; sign under-forged x"#),
        (Never, "under-weak", r#"openssl genrsa -out y.key 1024; root y; sign under-weak y '' "$PSS""#),
        // Some libraries write out a default value, or trailing zero bits, which strict DER leaves out.
        (Always, "verbose", r"sign verbose a '2.5.29.19=critical,DER:30:03:01:01:00\n2.5.29.15=DER:03:03:07:80:00'"),
        (Always, "padded", "root n -addext 2.5.29.15=DER:03:03:00:06:00; sign padded n 2.5.29.15=DER:03:03:00:80:00"),
        (Always, "long-id", "sign long-id a 2.25.329800735698586629295641978511506172918=ASN1:NULL"),
        (AsClient, "client", "sign client a extendedKeyUsage=clientAuth"),
        (AsServer, "server", "sign server a extendedKeyUsage=serverAuth"),
        (AsServer, "server-ca", r#"sign server-ca a "$CA\nextendedKeyUsage=serverAuth""#),
        (AsClient, "ns-client", "sign ns-client a nsCertType=client"),
        (AsServer, "ns-server", "sign ns-server a nsCertType=server"),
        (AsServer, "under-servers", "root servers -addext extendedKeyUsage=serverAuth; sign under-servers servers"),
        (Never, "signs-only", "root signs-only -addext keyUsage=keyCertSign"),
        (Never, "stranger", "self_signed stranger"),
        (Never, "v1-stranger", "sign v1-stranger v1-stranger"),
        (Never, "forged", "key f; openssl req -x509 -key f.key -subj /CN=a -out f.crt; sign forged f"),
        (Never, "forged-ca", r#"sign forged-ca f "$CA\nauthorityKeyIdentifier=none""#),
        (
            Never,
            "forged-p521",
            "curve g secp521r1; openssl req -x509 -key g.key -subj /CN=p521 -out g.crt; sign forged-p521 g",
        ),
        (
            Never,
            "edited",
            "sign edited a; openssl x509 -in edited.crt -outform der | LC_ALL=C sed s/edited/admins/ >edited.der
             openssl x509 -inform der -in edited.der -out edited.crt",
        ),
        (Never, "expired", "sign expired a '' '-days -1'"),
        (Never, "expired-root", "sign expired-root expired-root $CA '-days -1'; trust expired-root"),
        (Never, "under-expired", "sign under-expired expired-root"),
        (Never, "under-v1", "sign under-v1 v1"),
        (Never, "under-leaf", "sign leaf a basicConstraints=CA:FALSE; sign under-leaf leaf"),
        (Never, "under-pinned", "sign under-pinned pinned"),
        (Never, "under-no-signer", r#"sign h a "$CA\nkeyUsage=digitalSignature"; sign under-no-signer h"#),
        (Never, "too-deep", "sign i i $CA,pathlen:0; trust i; sign j i $CA; sign too-deep j"),
        (
            Never,
            "out-of-bounds",
            r#"sign k a "$CA\nnameConstraints=permitted;DNS:in.test"
               sign out-of-bounds k "$CA\nsubjectAltName=DNS:out.test""#,
        ),
        (Never, "critical", r#"sign critical a "$CA\n1.2.3.4=critical,ASN1:NULL""#),
        (Never, "sha1", "openssl genrsa -out m.key 2048; root m; sign sha1 m '' -sha1"),
    ]
};

#[track_caller]
fn shell(launch: &Launch, script: &str) {
    let output = Command::new("sh").args(["-ec", &[TOOLS, script].concat()]).current_dir(launch.path("")).output();
    let output = output.unwrap();
    assert!(output.status.success(), "{script}\n{}", String::from_utf8_lossy(&output.stderr));
}

/// Starts `program` on the files in the folder of `files`, and gives its TLS port.
fn start_on(program: Launch, files: &Launch, own: &str) -> (Server, u16) {
    let port = Launch::unused_address().port();
    let folder = files.path("").display().to_string();
    let flags = format!(
        "--tls-port {port} --tls-ca-cert-file {folder}ca.crt --tls-cert-file {folder}{own}.crt --tls-key-file {folder}{own}.key"
    );
    (program.args(flags.split(' ')).start(), port)
}

#[test]
fn we_trust_the_certificates_that_redis_trusts() {
    let files = launch();
    CERTIFICATES.iter().for_each(|(_, _, script)| shell(&files, script));
    let folder = files.path("").display().to_string();
    let ours = start_on(launch(), &files, "v1");
    let redis = start_on(Launch::new(peer("redis8-server")), &files, "v1");
    let pings = |program: &str, (server, port): &(Server, u16), name: &str| {
        let flags = format!(
            "-h {} -p {port} --tls --cacert ca.crt --cert {name}.crt --key {name}.key",
            server.launch.address.ip()
        );
        let answer = match program {
            "cli" => run(&files, PROGRAM, &format!("cli {flags} ping")),
            _ => run(&files, peer(program), &format!("{flags} ping")),
        };
        answer.as_deref() == Ok("PONG")
    };
    let mut faults = Vec::new();
    for version in ["TLSv1.3", "TLSv1.2"] {
        let serve = |(server, _): &(Server, u16), name: &str| {
            let files = format!("tls-cert-file {folder}{name}.crt tls-key-file {folder}{name}.key");
            server
                .client()
                .try_call(&format!("config set tls-protocols {version} {files}").split(' ').collect::<Vec<_>>())
        };
        for &(trusted, name, _) in CERTIFICATES {
            let mut expect = |what: &str, is_trusted: bool, side: Trusted| {
                if is_trusted != (trusted == Trusted::Always || trusted == side) {
                    faults.push(format!("{version}, {name}: {what}: {is_trusted}"));
                }
            };
            [&ours, &redis].into_iter().for_each(|server| _ = serve(server, "v1").unwrap());
            expect("Redis trusts the client", pings("valkey-cli", &redis, name), Trusted::AsClient);
            expect("we trust the client", pings("valkey-cli", &ours, name), Trusted::AsClient);
            assert_eq!(serve(&ours, name).unwrap().to_string(), "+OK", "{name}");
            expect("OpenSSL trusts our server", pings("valkey-cli", &ours, "v1"), Trusted::AsServer);
            expect("we trust our server", pings("cli", &ours, name_for_client(trusted, name)), Trusted::AsServer);
        }
    }
    assert!(faults.is_empty(), "\n{}", faults.join("\n"));
}

/// Where it can, our client shows the certificate under test too.
fn name_for_client(trusted: Trusted, name: &str) -> &str {
    if trusted == Trusted::Always { name } else { "v1" }
}

#[test]
fn a_certificate_is_of_no_use_without_its_key() {
    let files = launch();
    shell(&files, "root a; sign own a subjectAltName=DNS:own; sign v1 a; sign authority a $CA; key other");
    let (server, port) = start_on(launch(), &files, "own");
    let certificate = |name: &str| CertificateDer::from_pem_file(files.path(&format!("{name}.crt"))).unwrap();
    let pings = |version, name: &str, key: &str| {
        let mut roots = RootCertStore::empty();
        roots.add(certificate("a")).unwrap();
        #[expect(deprecated)]
        let provider = rustls::crypto::ring::default_provider();
        let builder = ClientConfig::builder_with_provider(provider.into()).with_protocol_versions(&[version]).unwrap();
        let key = PrivateKeyDer::from_pem_file(files.path(&format!("{key}.key"))).unwrap();
        let key = builder.crypto_provider().key_provider.load_private_key(key).unwrap();
        let identity = SingleCertAndKey::from(CertifiedKey::new(vec![certificate(name)], key));
        let config = builder.with_root_certificates(roots).with_client_cert_resolver(Arc::new(identity));
        let mut connection = ClientConnection::new(config.into(), "own".try_into().unwrap()).unwrap();
        let mut socket = TcpStream::connect((server.launch.address.ip(), port)).unwrap();
        let mut stream = Stream::new(&mut connection, &mut socket);
        stream.write_all(b"PING\r\n").and_then(|()| stream.read_exact(&mut [0; 7])).is_ok()
    };
    for version in [&TLS12, &TLS13] {
        for name in ["own", "v1", "authority"] {
            assert!(pings(version, name, name) && !pings(version, name, "other"), "{name}");
        }
    }
}

#[test]
fn a_key_may_be_in_any_form_that_openssl_writes() {
    let files = launch();
    shell(
        &files,
        "root a; openssl genrsa -out rsa.key 2048; sign rsa a; curve ec prime256v1; sign ec a; curve big secp521r1; sign big a",
    );
    let (server, port) = start_on(launch(), &files, "a");
    let folder = files.path("").display().to_string();
    for (name, conversion) in [
        ("a", "pkey -aes256"),
        ("rsa", "pkey -des3"),
        ("rsa", "rsa -traditional -aes256"),
        ("rsa", "rsa -traditional -aes192"),
        ("rsa", "rsa -traditional -des3"),
        ("ec", "ec -aes128"),
        ("ec", "pkcs8 -topk8 -v2 aes128 -v2prf hmacWithSHA1"),
        ("ec", "pkcs8 -topk8 -scrypt -scrypt_N 16"),
        ("ec", "ec -aes128 -conv_form compressed"),
        ("big", "ec -aes128 -no_public"),
        ("big", "pkcs8 -topk8"),
    ] {
        // The key and the certificate share a file, with Windows's line ends and text between them.
        let convert = format!("openssl {conversion} -in {name}.key -passout pass:hush");
        shell(&files, &format!(r"({convert}; openssl x509 -in {name}.crt -text) | sed 's/$/\r/' >both.pem"));
        for prefix in ["tls", "tls-client"] {
            let set = format!(
                "config set tls-replication yes {prefix}-cert-file {folder}both.pem {prefix}-key-file {folder}both.pem \
                 {prefix}-key-file-pass"
            );
            server.client().check(&format!(
                "{set} '' => -ERR ...'{prefix}-key-file-pass'...both.pem is encrypted, and no passphrase is set for it
                 {set} wrong => -ERR ...'{prefix}-key-file-pass'...the passphrase is wrong...
                 {set} hush => +OK"
            ));
        }
        let flags = format!("--cacert {folder}ca.crt --cert {folder}a.crt --key {folder}a.key ping");
        assert_eq!(ask(&server, port, &flags).as_deref(), Ok("PONG"), "{conversion}");
    }
}

#[test]
fn a_file_that_cannot_be_used_is_refused_with_the_cause() {
    let (launch, _) = secured(launch(), None, "--tls-key-file bad.pem --tls-key-file-pass hush");
    for (script, message) in [
        ("openssl genpkey -algorithm ed448", "cannot be used: a key must be RSA, ECDSA on"),
        ("openssl genrsa 2560", "cannot be used: it is RSA of 2560 bits, and"),
        ("openssl genrsa -traditional 1024", "cannot be used: it is RSA of 1024 bits, and"),
        ("openssl genrsa -3 2048", "cannot be used: it is RSA with a public exponent below 65,537"),
        ("openssl genrsa -primes 3 2048", "cannot be used: it is RSA with more than two primes"),
        ("openssl ecparam -name secp256k1 -genkey", "cannot be used: a key must be"),
        ("openssl pkey -in own.key -camellia128 -passout pass:hush", "is encrypted in a way that is not supported"),
        ("head -c 300 own.key", "holds no private key"),
    ] {
        shell(&launch, &format!("{script} >bad.pem"));
        let output = launch.refusal();
        assert!(output.contains(&format!("tls-key-file: bad.pem {message}")), "{script} gave {output}");
    }
    let chain = [fs::read(launch.path("own.crt")).unwrap(), b"-----BEGIN CERTIFICATE-----\nMIIB".to_vec()].concat();
    assert!(
        launch.file("own.crt", chain).refusal().contains("own.crt holds no certificate in PEM form, or a damaged one")
    );
}

#[test]
fn a_client_is_the_user_that_its_certificate_names() {
    const USERS: &str = "
        user reader on >pw ~* +@read +acl|whoami
        user disabled off ~* +@all
        user member on >pw ~* &* +@all
        user urn:disabled off ~* +@all
        user urn:app on +acl|whoami
        internal-users member";
    let (behind, port) = secured(launch().config(USERS), None, "--tls-auth-clients-user CN");
    shell(
        &behind,
        "for name in reader disabled member nobody; do sign $name ca; done
         sign uri ca subjectAltName=DNS:reader,URI:urn:nobody,URI:urn:disabled,URI:urn:app",
    );
    let server = behind.start();
    let start_proxy = |field: &str| {
        let flags =
            format!("--proxy {} --masteruser member --masterauth pw --tls-auth-clients-user {field}", behind.address);
        let (front, port) = secured(launch(), Some(&server), &flags);
        (front.start(), port)
    };
    let check = |(server, port): (&Server, u16), name: &str, requests: &str, expected: &str| {
        let cli = format!(
            "{} -h {} -p {port} --tls --cacert ca.crt",
            peer("valkey-cli").display(),
            server.launch.address.ip()
        );
        shell(&behind, &format!("printf '{requests}' | {cli} --cert {name}.crt --key {name}.key >answers"));
        let answers = fs::read_to_string(behind.path("answers")).unwrap();
        let first_words: Vec<_> = answers.lines().filter_map(|line| line.split_whitespace().next()).collect();
        assert_eq!(first_words.join(" "), expected, "{name}: {answers}");
    };
    let (proxy, proxy_port) = start_proxy("CN");
    for door in [(&server, port), (&proxy, proxy_port)] {
        check(door, "reader", r"set k v\nacl whoami\nreset\nacl whoami\n", "NOPERM reader RESET default");
        check(door, "reader", r"auth reader wrong\nset k v\n", "WRONGPASS NOPERM");
        for name in ["disabled", "member", "nobody", "uri"] {
            check(door, name, r"acl whoami\n", "default");
        }
    }
    let mut admin = server.client();
    admin.check(
        "exists k => 0 \n acl log 1 => ...'reason' 'tls-cert'...'username' 'uri'... \n config set requirepass pw",
    );
    for door in [(&server, port), (&proxy, proxy_port)] {
        check(door, "reader", r"exists k\n", "0");
        check(door, "nobody", r"exists k\n", "NOAUTH");
    }
    admin.run("config set tls-auth-clients-user uri");
    let (proxy, proxy_port) = start_proxy("URI");
    for door in [(&server, port), (&proxy, proxy_port)] {
        check(door, "uri", r"acl whoami\n", "urn:app");
        check(door, "reader", r"acl whoami\n", "NOAUTH");
    }
}

#[test]
fn a_certificate_may_hold_a_compressed_point() {
    for curve in ["prime256v1", "secp384r1", "secp521r1"] {
        let files = launch();
        shell(&files, &format!("root a; curve own {curve}; compress own; sign own a"));
        let (server, port) = start_on(launch(), &files, "own");
        let address = server.launch.address.ip();
        let flags = format!("-h {address} -p {port} --tls --cacert ca.crt --cert own.crt --key own.key ping");
        assert_eq!(run(&files, peer("valkey-cli"), &flags).as_deref(), Ok("PONG"), "{curve}");
        assert_eq!(run(&files, PROGRAM, &format!("cli {flags}")).as_deref(), Ok("PONG"), "{curve}");
    }
}

#[test]
fn a_certificate_that_will_fail_handshakes_draws_a_warning() {
    let files = launch();
    shell(&files, "root a; sign own a; sign late a '' '-days -1'");
    let (server, port) = start_on(launch(), &files, "own");
    assert!(!server.log().contains("certificate "), "{}", server.log());

    shell(&files, "sign old old $CA '-days -1'; trust old; sign leaf leaf basicConstraints=CA:FALSE; trust leaf");
    let has_warnings = |text: &str| {
        text.contains("tls-ca-cert-file: certificate 2 in ")
            && text.contains("ca.crt (CN=old) expired at 20")
            && text.contains("ca.crt (CN=leaf) is not a CA's")
    };
    wait_until("a handshake has the files read again", || {
        _ = ask(&server, port, "--insecure ping");
        has_warnings(&server.log())
    });
    let started = start_on(launch(), &files, "late").0.log();
    assert!(has_warnings(&started) && started.contains("late.crt (CN=late) expired at"), "{started}");
    let flags = "--check-config --tls-port 1 --tls-ca-cert-file ca.crt --tls-cert-file own.crt --tls-key-file own.key";
    let checked = run(&files, PROGRAM, flags).unwrap();
    assert!(has_warnings(&checked), "{checked}");
}
