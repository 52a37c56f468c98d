use redoubt_commands::Digest;

use crate::harness::Harness;

/// The digests are a real server's.
#[test]
fn digests_equal_those_of_redis_in_every_encoding() {
    for is_packed in [true, false] {
        let mut harness = Harness::default();
        if !is_packed {
            let limits = &mut harness.settings.limits;
            (limits.hash.entries, limits.set.entries, limits.sorted_set.entries, limits.list_size) = (0, 0, 0, 1);
        }
        assert_eq!(Digest::of_keyspace(&mut harness.keyspace), Digest::default());
        harness.check(
            "
            set s hello
            rpush l a 1 b
            sadd set a b 3
            hset h f 1 g two
            zadd z 1.5 a 100000000 b 1e18 c inf d 0 e 1e-7 f 12345678901234567 g
            xadd x 1-2 f v g 7
            xadd x 3-0 h w
            set t 12 ex 1000
            select 3
            set s hello
        ",
        );
        for (key, digest) in [
            ("s", "36b23a1456b2dce2c3ed252c456761301dba8060"),
            ("l", "d5f44352f6226abea9252dad248ef5de0d964396"),
            ("set", "aa475a4a8f122ca5936aa41d911aacf8c93b827d"),
            ("h", "7b57bf77b0541c5c586d58fd253ba2accedca094"),
            ("z", "536879d849a3daccb99e3947397252782d7f4380"),
            ("x", "535adad1df3c718d9fee64303e44804d4060efd9"),
            ("t", "83df3a94c43338a2db2a05ddb5dbb794b842c619"),
        ] {
            let db = harness.keyspace.view(0, 0);
            assert_eq!(Digest::of_value(db.stored(key.as_bytes()).unwrap()).to_string(), digest, "{key}");
        }
        assert_eq!(Digest::of_keyspace(&mut harness.keyspace).to_string(), "2ebd6d0574c95199934a387f89e7574fb16adc13");
    }
}
