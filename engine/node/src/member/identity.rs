//! Proving to a link who this server is, and logging it in as an internal user.

use std::net::IpAddr;

use crate::{acl::WRONG_PASSWORD, client::log_in, links::proof, prelude::*};

const NONCE_BYTES: std::ops::RangeInclusive<usize> = 16..=128;

pub fn nonce(arg: &[u8]) -> Result<&[u8]> {
    if !NONCE_BYTES.contains(&arg.len()) || arg.contains(&b' ') {
        return Err(Error::fixed("ERR the nonce must have from 16 to 128 bytes, and no space"));
    }
    Ok(arg)
}

pub fn prove(node: &mut Node, call: &mut Call) -> Result {
    let (name, nonce) = (call.args[2], nonce(call.args[3])?);
    // An application's password may be weak enough to guess from a proof.
    let hashes =
        node.acl.user(name).filter(|_| node.config.is_internal(name)).map(|user| user.borrow().password_digests());
    let own_name = node.sentinel.as_ref().map_or_else(|| node.member.name.clone(), |watcher| watcher.machine.name());
    call.reply.bulks(hashes.unwrap_or_default().iter().map(|hash| proof(hash, nonce, &own_name)));
    Ok(())
}

pub fn login(node: &mut Node, call: &mut Call) -> Result {
    call.secrets.push(2..4);
    if !node.config.is_internal(call.args[2]) {
        return Err(WRONG_PASSWORD);
    }
    log_in(node, call, call.args[2], call.args[3])?;
    call.ok()
}

/// Reads pairs of a host and its address.
pub fn locations(args: &[&[u8]]) -> Result<Vec<(String, IpAddr)>> {
    let (pairs, []) = args.as_chunks::<2>() else { return Err(Error::SYNTAX) };
    let read = |&[host, address]: &[&[u8]; 2]| {
        let host = str::from_utf8(host).ok().filter(|host| host.len() <= redoubt_replication::MAX_NAME_BYTES);
        Some((host?.to_owned(), str::from_utf8(address).ok()?.parse().ok()?))
    };
    let pairs: Option<_> = pairs.iter().map(read).collect();
    pairs.ok_or(Error::fixed("ERR each pair must be a host name and an IP address"))
}

pub fn locate(node: &mut Node, call: &mut Call) -> Result {
    locations(&call.args[2..])?.into_iter().for_each(|(host, address)| node.links.locate(&host, address));
    call.ok()
}
