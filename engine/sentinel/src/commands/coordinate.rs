//! The subcommands that lead to a failover. The reply of one that votes must not leave before the state is saved.

use redoubt_base::number::parse_i64;
use redoubt_resp::Reply;

use super::{Args, NOT_INTEGER, Outcome};
use crate::{
    Sentinel,
    managed::Ballot,
    report::write_pairs,
    terms::{self, Address, Epoch},
    watch::{Watch, Way},
};

const NOT_MANAGED: &str = "ERR That master is not managed";

fn is_forced(options: Args) -> Outcome<bool> {
    match options {
        [] => Ok(false),
        [option] if option.eq_ignore_ascii_case(b"force") => Ok(true),
        _ => Err("ERR syntax error".into()),
    }
}

impl Sentinel {
    pub fn failover(&mut self, args: Args, reply: &mut Reply) -> Outcome {
        let (Watch { group, way, .. }, local) = self.named_mut(args[0])?;
        match way {
            Way::Classic(classic) => classic.request_failover(group, local, is_forced(&args[1..])?),
            Way::Managed(managed) => managed.request_failover(group, local, is_forced(&args[1..])?),
        }?;
        reply.ok();
        Ok(())
    }

    pub fn is_master_down(&mut self, args: Args, reply: &mut Reply) -> Outcome {
        let epoch = parse_i64(args[1]).and(parse_i64(args[2])).ok_or(NOT_INTEGER)?;
        let (address, local) = (Address::new(args[0], args[1]).ok(), &mut self.local);
        let found = self.watches.iter_mut().find_map(|Watch { group, way, .. }| match way {
            Way::Classic(classic) if group.master().contact.is_at(address.as_ref()?) => Some((group, classic)),
            _ => None,
        });
        let is_down =
            local.tilt_since.is_none() && found.as_ref().is_some_and(|(group, _)| group.master().contact.is_down());
        let vote = found.filter(|_| args[3] != b"*").map(|(group, classic)| {
            classic.vote(group, local, epoch.max(0) as u64, &crate::config::shown(args[3]));
            group.vote.clone()
        });
        let vote = vote.unwrap_or_default();
        reply.array(3);
        reply.int(is_down.into());
        reply.bulk(vote.leader.as_deref().unwrap_or("*"));
        reply.int(vote.term as i64);
        Ok(())
    }

    pub fn view(&mut self, args: Args, reply: &mut Reply) -> Outcome {
        let Watch { group, way: Way::Managed(managed), .. } = self.named(args[0])? else {
            return Err(NOT_MANAGED.into());
        };
        write_pairs(reply, &managed.view(group, &self.local).fields());
        Ok(())
    }

    pub fn vote(&mut self, args: Args, reply: &mut Reply) -> Outcome {
        let ballot = Ballot {
            term: terms::term(args[1]).ok_or(NOT_INTEGER)?,
            candidate: Address::parse(args[2]).ok_or("ERR The candidate is not host:port")?,
            epoch: Epoch::parse(args[3]).ok_or("ERR The epoch is not TERM.TURN")?,
            is_forced: is_forced(&args[4..])?,
        };
        let (Watch { group, way: Way::Managed(managed), .. }, local) = self.named_mut(args[0])? else {
            return Err(NOT_MANAGED.into());
        };
        write_pairs(reply, &managed.vote(group, local, ballot).fields());
        Ok(())
    }
}
