//! The subcommands that change what is watched, and how.

use redoubt_base::{glob, number::parse_i64};
use redoubt_resp::Reply;

use super::{Args, Outcome};
use crate::{
    Sentinel,
    config::{Refusal, Roster, Settings, WatchConfig, check_room, shown},
    group::MASTER,
    terms::{Address, MAX_PERIOD, lossy, number, spaced},
    watch::{Watch, Way},
};

fn ok(reply: &mut Reply) -> Outcome {
    reply.ok();
    Ok(())
}

impl Sentinel {
    pub fn monitor(&mut self, args: Args, reply: &mut Reply) -> Outcome {
        let quorum = parse_i64(args[3]).filter(|quorum| *quorum <= i32::MAX.into()).ok_or("ERR Invalid quorum")?;
        parse_i64(args[2]).ok_or("ERR Invalid port")?;
        let quorum =
            usize::try_from(quorum).ok().filter(|quorum| *quorum > 0).ok_or("ERR Quorum must be 1 or greater.")?;
        let config = || {
            let address = self.local.globals.admit(Address::new(args[1], args[2])?)?;
            let config = WatchConfig::new(args[0], address, Settings::new(quorum, &self.local.timing))?;
            check_room(self.master_names(), &config.name).map(|()| config)
        };
        self.watch(config().map_err(|cause| format!("ERR {cause}"))?);
        self.local.changed();
        ok(reply)
    }

    pub fn remove(&mut self, args: Args, reply: &mut Reply) -> Outcome {
        let (watch, local) = self.named_mut(args[0])?;
        watch.group.event(local, "-monitor", MASTER);
        watch.hang_up(local);
        local.changed();
        self.watches.retain(|watch| watch.group.name.as_bytes() != args[0]);
        ok(reply)
    }

    pub fn reset(&mut self, args: Args, reply: &mut Reply) -> Outcome {
        let mut count = 0;
        for watch in self.watches.iter_mut().filter(|watch| glob::matches(args[0], watch.group.name.as_bytes())) {
            match &mut watch.way {
                Way::Classic(classic) => classic.reset(&mut watch.group, &mut self.local),
                Way::Managed(_) => watch.hang_up(&mut self.local),
            }
            watch.group.event(&mut self.local, "+reset-master", MASTER);
            count += 1;
        }
        reply.count(count);
        Ok(())
    }

    pub fn flush_config(&mut self, _: Args, reply: &mut Reply) -> Outcome {
        self.local.changed();
        ok(reply)
    }

    pub fn set(&mut self, args: Args, reply: &mut Reply) -> Outcome {
        let (Watch { group, way, .. }, local) = self.named_mut(args[0])?;
        let (mut settings, mut rest, mut changes) = (group.settings.clone(), &args[1..], Vec::new());
        while let Some(name) = rest.split_off_first() {
            let (values, option) = (rest.split_off(..Settings::value_count(name)).unwrap_or_default(), shown(name));
            settings.set(name, values, matches!(way, Way::Managed(_))).map_err(|refusal| match refusal {
                Refusal::Unknown => format!("ERR Unknown option or number of arguments for SENTINEL SET '{option}'"),
                Refusal::Value(_) => format!("ERR Invalid argument '{}' for SENTINEL SET '{option}'", shown(values[0])),
                Refusal::Unsupported(cause) => format!("ERR SENTINEL SET '{option}' is not supported: {cause}"),
            })?;
            let is_secret = name.eq_ignore_ascii_case(b"auth-pass");
            let values = if is_secret { "******".into() } else { spaced(values.iter().map(|value| lossy(value))) };
            changes.push(format!("{option} {values}"));
        }
        // A managed link that is open has logged in, and closing it would interrupt the master's lease.
        let is_classic = matches!(way, Way::Classic(_));
        if is_classic && (&settings.user, &settings.password) != (&group.settings.user, &group.settings.password) {
            group.servers.iter_mut().for_each(|server| server.hang_up(local));
        }
        group.settings = settings;
        changes.into_iter().for_each(|change| group.event_with(local, "+set", MASTER, change));
        local.changed();
        ok(reply)
    }

    /// SENTINEL CONFIG SET, for pairs of name and value. It sets all or none.
    pub fn set_globals(&mut self, pairs: &[[&[u8]; 2]]) -> Outcome {
        let (mut new, old) = (self.local.globals.clone(), &self.local.globals);
        for [name, value] in pairs {
            let refusal = |_| format!("ERR Invalid value '{}' to SENTINEL CONFIG SET '{}'", shown(value), shown(name));
            new.set(name, value).map_err(refusal)?;
        }
        if self.watches.iter().any(|watch| matches!(watch.way, Way::Managed(_))) {
            let port = self.local.surroundings.port;
            if new.name(port) != old.name(port) || new.user.is_empty() || new.password.is_empty() {
                return Err("ERR A sentinel with a managed master keeps its name, and needs a login".into());
            }
        }
        if (&new.user, &new.password) != (&old.user, &old.password) {
            let classic = self.watches.iter_mut().filter(|watch| matches!(watch.way, Way::Classic(_)));
            let peers = classic.flat_map(|watch| &mut watch.group.peers);
            peers.for_each(|peer| peer.contact.link.close(&mut self.local));
        }
        self.local.globals = new;
        self.local.changed();
        Ok(())
    }

    pub fn roster(&mut self, args: Args, reply: &mut Reply) -> Outcome {
        let (Watch { group, way, .. }, local) = self.named_mut(args[0])?;
        let Way::Managed(managed) = way else { return Err("ERR That master is not managed".into()) };
        let roster = Roster::parse(&args[1..], &local.globals, local.surroundings.port);
        managed.set_roster(group, local, roster.map_err(|cause| format!("ERR {cause}"))?);
        ok(reply)
    }

    pub fn debug(&mut self, args: Args, reply: &mut Reply) -> Outcome {
        let mut timing = self.local.timing.clone();
        if args.is_empty() {
            crate::report::write_pairs(reply, &timing.by_name().map(|(name, period)| (name, period.to_string())));
            return Ok(());
        }
        for pair in args.chunks(2) {
            let option = shown(pair[0]);
            let known = timing.by_name().into_iter().find(|(name, _)| name.eq_ignore_ascii_case(&option));
            let (Some((_, period)), Some(value)) = (known, pair.get(1)) else {
                return Err(format!("ERR Unknown option or number of arguments for SENTINEL DEBUG '{option}'"));
            };
            *period = number(value, 1, MAX_PERIOD)
                .ok_or_else(|| format!("ERR Invalid argument '{}' for SENTINEL DEBUG '{option}'", shown(value)))?;
        }
        self.local.timing = timing;
        ok(reply)
    }
}
