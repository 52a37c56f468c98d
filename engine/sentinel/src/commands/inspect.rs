//! The subcommands that change nothing.

use redoubt_resp::Reply;

use super::{Args, Outcome};
use crate::{
    Sentinel,
    group::{MASTER, Who},
    managed::Managed,
    watch::{Watch, Way},
};

impl Sentinel {
    pub fn masters(&mut self, _: Args, reply: &mut Reply) -> Outcome {
        reply.array(self.watches.len());
        self.watches.iter().for_each(|watch| watch.describe(MASTER, &self.local, reply));
        Ok(())
    }

    pub fn master(&mut self, args: Args, reply: &mut Reply) -> Outcome {
        self.named(args[0]).map(|watch| watch.describe(MASTER, &self.local, reply))
    }

    pub fn replicas(&mut self, args: Args, reply: &mut Reply) -> Outcome {
        let watch = self.named(args[0])?;
        let announced = || (1..watch.group.servers.len()).filter(|at| watch.group.servers[*at].report.is_announced);
        reply.array(announced().count());
        announced().for_each(|index| watch.describe(Who::Server(index), &self.local, reply));
        Ok(())
    }

    pub fn sentinels(&mut self, args: Args, reply: &mut Reply) -> Outcome {
        let watch = self.named(args[0])?;
        reply.array(watch.group.peers.len());
        (0..watch.group.peers.len()).for_each(|index| watch.describe(Who::Peer(index), &self.local, reply));
        Ok(())
    }

    pub fn master_address(&mut self, args: Args, reply: &mut Reply) -> Outcome {
        let master = self.named(args[0]).ok().and_then(|Watch { group, way, .. }| match way {
            Way::Classic(classic) => Some(&group.servers[classic.announced_master(group)].contact),
            Way::Managed(_) => Managed::has_master(group).then(|| &group.master().contact),
        });
        match master {
            Some(master) => reply.bulks([master.host(&self.local), &master.address.port.to_string()]),
            None => reply.null_array(),
        }
        Ok(())
    }

    pub fn my_id(&mut self, _: Args, reply: &mut Reply) -> Outcome {
        reply.bulk(&self.local.id);
        Ok(())
    }

    pub fn check_quorum(&mut self, args: Args, reply: &mut Reply) -> Outcome {
        let group = &self.named(args[0])?.group;
        let usable = group.usable_sentinels();
        let goals = [
            (group.settings.quorum, "the specified quorum for this master"),
            (group.majority(), "the majority and authorize a failover"),
        ];
        let missed = goals.into_iter().filter(|(needed, _)| usable < *needed);
        let missed: Vec<_> =
            missed.map(|(_, goal)| format!("Not enough available Sentinels to reach {goal}")).collect();
        if !missed.is_empty() {
            return Err(format!("NOQUORUM {usable} usable Sentinels. {}", missed.join(". ")));
        }
        reply.simple(format!("OK {usable} usable Sentinels. Quorum and failover authorization can be reached"));
        Ok(())
    }

    pub fn info_cache(&mut self, names: Args, reply: &mut Reply) -> Outcome {
        let is_named = |watch: &&Watch| names.contains(&watch.group.name.as_bytes());
        reply.array(2 * self.watches.iter().filter(is_named).count());
        for Watch { group, .. } in self.watches.iter().filter(is_named) {
            reply.field(&group.name).array(group.servers.len());
            for server in &group.servers {
                reply.array(2);
                reply.int(server.report.at.map_or(0, |at| self.local.now - at));
                reply.bulk_or_null(server.info.as_ref());
            }
        }
        Ok(())
    }

    /// The settings of SENTINEL CONFIG, with their values.
    pub fn globals(&self) -> impl Iterator<Item = (&'static str, Vec<u8>)> {
        self.local.globals.values().into_iter()
    }
}
