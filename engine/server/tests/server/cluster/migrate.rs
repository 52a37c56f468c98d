//! MIGRATE between servers that are in no cluster.

use nix::sys::signal::Signal;
use redoubt_harness::{Launch, peer};

use crate::formats::ours;

#[test]
fn keys_move_to_a_real_server_with_each_option_and_stay_when_it_fails() {
    let (source, target) =
        (ours().start(), Launch::new(peer("valkey-server")).args(["--requirepass", "secret"]).start());
    let (mut client, to) =
        (source.client(), format!("migrate {} {}", target.launch.address.ip(), target.launch.address.port()));
    client.check(&format!(
        "mset a 1 b 2 c 3
         rpush list x y
         expire list 1000
         {to} none 0 60000 => +NOKEY
         {to} a 0 60000 => -ERR Target instance replied with error: NOAUTH...
         {to} a 3 60000 copy auth secret => +OK
         {to} '' 3 60000 keys a b list => -ERR Target instance replied with error: BUSYKEY...
         exists a b list => 1
         {to} a 3 60000 replace auth2 default secret => +OK
         {to} c 99 60000 => -ERR Target instance replied with error: ERR DB index is out of range
         {to} c 0 60000 keys c => -ERR When using MIGRATE KEYS option...
         eval \"return redis.call('migrate', ARGV[1], ARGV[2], 'c', 0, 1)\" 0 {} => -ERR MIGRATE cannot move keys from inside...
         keys * => ['c']",
        &to["migrate ".len()..]
    ));
    target
        .client()
        .check("auth secret\n select 3\n mget a b => ['1' '2']\n lrange list 0 -1 => ['x' 'y']\n persist list => 1");
    target.signal(Signal::SIGSTOP);
    client.check(&format!("{to} c 0 50 => -IOERR ...\n incr c => 4"));
}
