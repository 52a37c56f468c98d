//! HELLO's arguments and its reply.

use std::ops::Range;

use redoubt_base::REDIS_VERSION;
use redoubt_resp::Protocol;

use super::label;
use crate::prelude::*;

#[derive(Default)]
pub struct Hello<'a> {
    pub protocol: Option<Protocol>,
    /// A user and a password.
    pub login: Option<[&'a [u8]; 2]>,
    pub name: Option<String>,
}

impl<'a> Hello<'a> {
    pub const NO_AUTH: Error = Error::fixed(
        "NOAUTH HELLO must be called with the client already authenticated, otherwise the HELLO <proto> AUTH <user> \
         <pass> option can be used to authenticate the client and select the RESP protocol version at the same time",
    );

    /// `hide` is told of the arguments that are secret, even if a later one is wrong.
    pub fn parse(args: &[&'a [u8]], mut hide: impl FnMut(Range<usize>)) -> Result<Self> {
        const NO_NUMBER: &str = "ERR Protocol version is not an integer or out of range";
        let protocol = match args.get(1).map(|arg| arg.int_or(i64::MIN..=i64::MAX, NO_NUMBER)).transpose()? {
            None => None,
            Some(2) => Some(Protocol::Resp2),
            Some(3) => Some(Protocol::Resp3),
            Some(_) => return Err(Error::fixed("NOPROTO unsupported protocol version")),
        };
        let (mut hello, mut at) = (Self { protocol, ..Self::default() }, 2);
        while let Some(rest @ [option, ..]) = args.get(at..) {
            match (option.keyword().as_bytes(), rest) {
                (b"auth", &[_, user, password, ..]) => {
                    hide(at + 1..at + 3);
                    (hello.login, at) = (Some([user, password]), at + 3);
                }
                (b"setname", [_, given, ..]) => (hello.name, at) = (Some(label(given, "Client names")?), at + 2),
                _ => return Err(Error::quoting("ERR Syntax error in HELLO option '", option, "'")),
            }
        }
        Ok(hello)
    }

    pub fn answer(reply: &mut Reply, id: u64, mode: &str, role: Option<&str>, zone: &[u8]) {
        reply.map(6 + usize::from(role.is_some()) + usize::from(!zone.is_empty()));
        ["server", "redis", "version", REDIS_VERSION, "proto"].iter().for_each(|word| reply.bulk(word));
        reply.int(2 + i64::from(reply.is_resp3()));
        reply.field("id").int(id as i64);
        reply.field("mode").bulk(mode);
        role.inspect(|role| reply.field("role").bulk(role));
        reply.field("modules").array(0);
        if !zone.is_empty() {
            reply.field("availability_zone").bulk(zone);
        }
    }
}
