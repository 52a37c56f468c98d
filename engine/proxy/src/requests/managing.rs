//! The subcommands of MEMBER with which an operator manages the proxy itself, logged in as the proxy's own user.

use redoubt_commands::Error;
use redoubt_node::shared::{Command, Login, WRONG_PASSWORD, locations, nonce, proof};
use sha2::{Digest, Sha256};

use super::{Args, Step, Turn, unsupported};
use crate::front::Access;

pub fn member(turn: &mut Turn, command: &Command, args: Args) -> Step {
    let hash = match turn.settings.login() {
        Login::Proven { user, password } if args.get(2) == Some(&&user[..]) => Some(Sha256::digest(password)),
        _ => None,
    };
    match command.short_name() {
        "prove" => {
            let (config, nonce) = (&turn.settings.config, nonce(args[3])?);
            let name = format!("{}:{}", config.replica_announce_ip, config.announced_port());
            return turn.reply(|reply| reply.bulks(hash.map(|hash| proof(&hash, nonce, &name))));
        }
        "login" if hash == Some(Sha256::digest(args[3])) => turn.client.access = Access::Manager,
        "login" => return Err(WRONG_PASSWORD.into()),
        _ if turn.client.access != Access::Manager => return Err(unsupported(command, "")),
        "reload" => turn.settings.reload(turn.host, &args[2..])?,
        "locate" => locations(&args[2..])?.into_iter().for_each(|(host, ip)| turn.back.locate(&host, ip)),
        "status" => {
            let slots = turn.back.routes.served_count();
            return turn.reply(|reply| {
                reply.map(1);
                reply.field("slots").bulk(slots.to_string());
            });
        }
        _ => return Err(Error::SYNTAX.into()),
    }
    turn.reply(|reply| reply.ok())
}
