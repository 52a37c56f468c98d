use redoubt_keyspace::{Deadline, Effect, Expiry, View};
use redoubt_values::Text;

use crate::{SET, keyspace};

/// Runs `act` at time 10 on the keys `live` and `due`, and compares the effects and the number of changes.
fn check(act: impl FnOnce(&mut View), expected: &[&str], changes: u64) {
    let mut keyspace = keyspace();
    keyspace.view(0, 0).set_string(b"live", b"v", Deadline::At(10), SET);
    keyspace.view(0, 0).set_string(b"due", b"v", Deadline::At(9), SET);
    keyspace.listening = true;
    let before = keyspace.changes();
    act(&mut keyspace.view(0, 10));
    let describe = |effect| match effect {
        Effect::Key { key, event, .. } => format!("{} {}", event.name, String::from_utf8_lossy(key)),
        other => format!("{other:?}"),
    };
    assert_eq!(keyspace.effects.iter().map(describe).collect::<Vec<_>>(), expected);
    assert_eq!(keyspace.changes() - before, changes);
}

#[test]
fn a_write_to_a_due_key_expires_it_first() {
    check(|view| view.set_string(b"due", b"w", Deadline::Keep, SET), &["expired due", "new due", "set due"], 1);
    check(|view| view.set_string(b"live", b"w", Deadline::Keep, SET), &["set live"], 1);
}

#[test]
fn a_read_removes_hides_or_sees_a_due_key() {
    for (expiry, visible, effects) in [
        (Expiry::Remove, false, &["expired due", "keymiss due"][..]),
        (Expiry::Hide, false, &["keymiss due"]),
        (Expiry::Ignore, true, &[]),
    ] {
        let read = |view: &mut View| {
            view.expiry = expiry;
            assert_eq!(view.read(b"due").is_some(), visible);
        };
        check(read, effects, 0);
    }
}

#[test]
fn an_edit_that_changes_nothing_leaves_no_trace() {
    let open_both = |view: &mut View| {
        assert!(view.edit::<Text>(b"live").unwrap().existed());
        assert!(!view.edit::<Text>(b"absent").unwrap().existed());
        assert_eq!(view.inspect(b"live").unwrap().typed::<Text>(), Ok(&b"v"[..]));
        assert!(view.inspect(b"absent").is_none());
    };
    check(open_both, &[], 0);
}
