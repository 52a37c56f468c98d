//! A proxy stays within its container, and fails only the clients that are at fault.

use super::{MIB, check_alive, noise, push_list};
use crate::launch;

#[test]
fn a_proxy_holds_no_more_than_its_container_has() {
    let server = crate::start("");
    push_list(&mut server.client(), "list", 40 * MIB);
    let proxy = launch().in_container(48 * MIB).args(["--proxy", &server.launch.address.to_string()]).start();
    let mut hoarders: Vec<_> = (0..30).map(|_| proxy.client()).collect();
    hoarders.iter_mut().for_each(|hoarder| hoarder.send_raw("lrange list 0 999\r\n".repeat(20)));
    for _ in 0..3 {
        let mut client = proxy.client();
        client.send("lrange list 0 -1");
        assert!(!matches!(client.try_skim(), Ok(Ok(_))));
        let _ = proxy.client().try_call(&[&b"SET"[..], b"huge", &noise(60 * MIB)]);
        let _ = proxy.client().try_call(&[&b"SET"[..], b"large", &noise(20 * MIB)]);
    }
    check_alive(&proxy);
}
