//! The small redis-cli, beside Redis's own.

use std::{
    io::{Read, Write},
    net::TcpListener,
    path::{Path, PathBuf},
    process::{Command, Stdio},
};

use redoubt_harness::{Launch, Server, peer};

use crate::{PROGRAM, launch, start};

/// The server's program, under the client's name.
fn client(server: &Server) -> PathBuf {
    let path = server.launch.path("redis-cli");
    let _ = std::os::unix::fs::symlink(PROGRAM, &path);
    path
}

fn command(program: &Path, server: &Server, args: &str) -> Command {
    let (mut command, address) = (Command::new(program), server.launch.address);
    command.args(format!("-h {} -p {} {args}", address.ip(), address.port()).split_whitespace());
    command
}

/// Gives the status, and what it printed on both streams.
fn run(command: &mut Command, input: &str) -> (i32, String) {
    let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    let _ = child.stdin.take().unwrap().write_all(input.as_bytes());
    let output = child.wait_with_output().unwrap();
    (output.status.code().unwrap(), String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into())
}

#[test]
fn it_prints_what_redis_cli_prints() {
    let server = start("");
    let script = "flushall\nset k \"a\\n\\xff b\"\nget k\nget none\nincr k\n\nrpush l 1 2 3 4 5 6 7 8 9 10\nlrange l 0 -1\n\
        lrange none 0 1\nhset h f v\nhgetall h\nhgetall none\nsadd s m\nsmembers s\nsmembers none\nzadd z 1.5 m\n\
        zrange z 0 -1 withscores\nxadd x 1-1 f v\nxrange x - +\nmulti\nget k\nlrange l 0 0\nexec\nselect 2\ndbsize\n\
        info cluster\n";
    let scripts = ["", "--no-raw", "-3", "-3 --no-raw"].map(|args| (args, script));
    let others = [("-x set k", "from\ninput"), ("get k", ""), ("-r 2 -i 0.01 strlen k", ""), ("-n 3 get k", "")];
    for (args, input) in scripts.into_iter().chain(others).chain([("--scan --pattern [k]", ""), ("incr k", "")]) {
        let [ours, theirs] =
            [client(&server), peer("valkey-cli")].map(|it| run(&mut command(&it, &server, args), input));
        assert_eq!(ours, theirs, "{args}");
    }
}

#[test]
fn it_logs_in_from_its_environment() {
    let mut local = launch();
    local.address = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
    let (address, secret) = (local.address, "requirepass \"p@ss word\"\nuser app on >own +@all");
    let server =
        local.file("secret.conf", secret).config(format!("port {}\ninclude secret.conf", address.port())).start();
    let ask = |args: &str, variable: &str, value: &str| {
        let mut command = Command::new(PROGRAM);
        command.current_dir(server.launch.path("")).env(variable, value);
        run(command.args(format!("cli -e {args} acl whoami").split_whitespace()), "")
    };
    let (named, port) = (format!("-h 127.0.0.1 -p {}", address.port()), format!("-p {}", address.port()));
    assert_eq!(ask("", "REDOUBT_CONFIG", "redis.conf"), (0, "default\n".into()));
    assert_eq!(ask("--user app -a own", "REDOUBT_CONFIG", "redis.conf"), (0, "app\n".into()));
    assert_eq!(ask(&named, "REDISCLI_AUTH", "p@ss word"), (0, "default\n".into()));
    assert_eq!(ask(&format!("-u redis://:p%40ss%20word@{address}/1"), "UNUSED", ""), (0, "default\n".into()));
    for (args, variable, value, cause) in [
        (named.as_str(), "REDOUBT_CONFIG", "redis.conf", "NOAUTH"),
        (&port, "REDOUBT_CONFIG", "absent.conf", "NOAUTH"),
        (&port, "REDISCLI_AUTH", "wrong", "WRONGPASS"),
        (&format!("{port} -n x"), "UNUSED", "", "-n: 'x' is not a number"),
        (&format!("{port} --bigkeys"), "UNUSED", "", "no option --bigkeys"),
    ] {
        let (status, output) = ask(args, variable, value);
        assert!(status == 1 && output.contains(cause), "{args}: {output}");
    }
}

#[test]
fn it_follows_redirects_and_logs_in_again() {
    let [server, other] = [(); 2].map(|()| start("--requirepass secret"));
    let script =
        format!("select 1\nset k here\neval \"return redis.error_reply('MOVED 1 {}')\" 0\n", other.launch.address);
    let (status, output) = run(&mut command(&client(&server), &server, "-a secret"), &script);
    assert_eq!((status, output.as_str()), (1, "OK\nOK\nredis-cli: gave up after 16 redirects\n"));

    let (address, mut args) = (Launch::unused_address(), Command::new(client(&server)));
    let listener = TcpListener::bind(address).unwrap();
    let referral = format!("+OK\r\n+OK\r\n-ASK 1 :{}\r\n", server.launch.address.port());
    let mock = std::thread::spawn(move || {
        let mut stream = listener.accept().unwrap().0;
        stream.write_all(referral.as_bytes()).and_then(|()| stream.read_to_end(&mut Vec::new())).unwrap();
    });
    assert_eq!(run(args.args(["-u", &format!("redis://:secret@{address}/1"), "get", "k"]), ""), (0, "here\n".into()));
    mock.join().unwrap();
}

#[test]
fn a_lost_connection_is_reopened_unless_it_had_a_transaction() {
    let server = start("");
    let play = |opening: &str| {
        let mut child =
            command(&client(&server), &server, "").stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        let (mut input, mut output) = (child.stdin.take().unwrap(), child.stdout.take().unwrap());
        writeln!(input, "{opening}").and_then(|()| output.read_exact(&mut [0; 3])).unwrap();
        // The second reply comes after the turn in which the connection was closed.
        server.client().check("client kill type normal => ...\nping => +PONG");
        writeln!(input, "incr k\nquit").unwrap();
        child.wait().unwrap().success()
    };
    assert_eq!(["select 5", "multi", "watch k"].map(play), [true, false, false]);
    server.client().check("get k => nil\nselect 5 => +OK\nget k => '1'");
}
