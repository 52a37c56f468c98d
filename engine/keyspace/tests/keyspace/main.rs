mod effects;
mod eviction;
mod held;
mod slots;
mod snapshots;
mod upkeep;

use redoubt_keyspace::{Class, Deadline, Event, Keyspace};

const SET: Event = Event::new(Class::STRING, "set");

fn keyspace() -> Keyspace {
    Keyspace::new(16, [7; 16], 1)
}

/// Sets `prefix0`, `prefix1` and so on in database 0.
fn fill(keyspace: &mut Keyspace, prefix: &str, count: usize, now: i64, deadline: impl Fn(usize) -> Deadline) {
    for n in 0..count {
        keyspace.view(0, now).set_string(format!("{prefix}{n}").as_bytes(), &[b'v'; 100], deadline(n), SET);
    }
}

fn count_with_prefix(keyspace: &mut Keyspace, prefix: &str) -> usize {
    keyspace.view(0, 0).entries().filter(|entry| entry.key().starts_with(prefix.as_bytes())).count()
}
