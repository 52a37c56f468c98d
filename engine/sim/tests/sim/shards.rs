//! A managed cluster that is its own authority, with the test as its operator.

use std::collections::BTreeMap;

use redoubt_base::{
    Micros,
    slots::{SLOTS, SlotSet, slot_of},
};
use redoubt_resp::Frame;
use redoubt_sim::{MILLI, PORT, Plan, World, tell};

use crate::{DOWN_AFTER, member_settings, stage::Stage, writer::Writer};

pub const KEYS: &[&str] = &["a", "b", "c", "d", "e", "f", "g", "h", "i", "j", "k", "l"];

pub type Status = BTreeMap<String, String>;

pub fn status(world: &mut World, machine: usize) -> Option<Status> {
    let text = |frame: &Frame| String::from_utf8_lossy(frame.text().unwrap_or_default()).into_owned();
    let reply = world.ask(machine, "cluster status")?;
    let fields: Status = reply.items().chunks(2).map(|pair| (text(&pair[0]), text(&pair[1]))).collect();
    (!fields.is_empty()).then_some(fields)
}

pub fn slots(status: &Status) -> SlotSet {
    status["slots"].parse().unwrap()
}

pub struct Cluster {
    pub shards: Vec<Vec<usize>>,
}

impl Cluster {
    pub fn start(world: &mut World, shards: usize, copies: usize, settings: &str, down_after: Micros) -> Self {
        let mut member = |shard: usize, copy: usize| {
            let name = format!("m{shard}{}", char::from(b'a' + copy as u8));
            let config = format!(
                "{settings}replica-announce-ip {name}\ncluster-enabled yes\ncluster-require-full-coverage no\n\
                 cluster-node-timeout {}",
                down_after / MILLI
            );
            world.add(Plan { name, config, is_sentinel: false, shard: Some(shard) })
        };
        let cluster =
            Self { shards: (0..shards).map(|shard| (0..copies).map(|copy| member(shard, copy)).collect()).collect() };
        cluster.send_roster(world, "1 cluster");
        cluster
    }

    /// Three or four shards, of which the fourth starts with no slots.
    pub fn with_writers(stage: &mut Stage) -> Self {
        let (shards, copies) = [(3, 2), (3, 2), (4, 2), (3, 3)][stage.world.rng.usize(..4)];
        let settings = member_settings(stage.world);
        Self::shaped(stage, shards, copies, &settings)
    }

    pub fn shaped(stage: &mut Stage, shards: usize, copies: usize, settings: &str) -> Self {
        tell(settings.replace('\n', "; "));
        let cluster = Self::start(stage.world, shards, copies, settings, DOWN_AFTER);
        cluster.form(stage, 3);
        stage.writers = stage.world.machines().map(|member| Writer::new(member, copies - 1, KEYS)).collect();
        cluster
    }

    /// `terms` are its generation and authority.
    pub fn send_roster(&self, world: &mut World, terms: &str) {
        let mut command = format!("cluster roster {terms}");
        for (index, members) in self.shards.iter().enumerate() {
            command += &format!(" shard s{index} {}", members.len());
            command.extend(members.iter().map(|member| format!(" {}:{PORT}", world.name(*member))));
        }
        world.machines().for_each(|machine| _ = world.ask(machine, &command));
    }

    pub fn masters(&self, world: &World) -> Option<Vec<usize>> {
        (0..self.shards.len()).map(|shard| world.referee.settled_master(shard)).collect()
    }

    fn assign_slots(&self, world: &mut World, masters: &[usize]) {
        for (index, master) in masters.iter().enumerate() {
            let (first, end) = (index * SLOTS / masters.len(), (index + 1) * SLOTS / masters.len());
            let reply = world.ask(*master, &format!("cluster addslotsrange {first} {}", end - 1));
            assert_eq!(reply.unwrap().to_string(), "+OK");
        }
    }

    /// Gives how long it took.
    pub fn form(&self, stage: &mut Stage, holders: usize) -> Micros {
        let electing = stage.wait_until("each shard has a master", |stage| self.masters(stage.world).is_some());
        let masters = self.masters(stage.world).unwrap();
        self.assign_slots(stage.world, &masters[..holders]);
        electing + self.settle(stage)
    }

    /// What the operator does once every node has lost its disk.
    pub fn form_again_if_forgotten(&self, world: &mut World) {
        let mut all_say =
            |field: &str, text| world.machines().all(|it| status(world, it).is_some_and(|it| it[field] == text));
        let (lacks_roster, lacks_map) = (all_say("generation", "0"), all_say("unassigned", "0-16383"));
        match self.masters(world) {
            _ if lacks_roster => self.send_roster(world, "1 cluster"),
            Some(masters) if lacks_map => self.assign_slots(world, &masters),
            _ => {}
        }
    }

    /// Every member is in sync and has the same whole map, and no slot or key is on its way.
    pub fn is_settled(&self, world: &mut World) -> bool {
        let mut agreed = None;
        self.masters(world).is_some()
            && world.machines().all(|machine| {
                status(world, machine).is_some_and(|status| {
                    ["unassigned", "migrating", "importing"].iter().all(|field| status[*field].is_empty())
                        && (status["state"].as_str(), status["leftover-keys"].as_str()) == ("ok", "0")
                        && *agreed.get_or_insert_with(|| status["map"].clone()) == status["map"]
                })
            })
    }

    pub fn settle(&self, stage: &mut Stage) -> Micros {
        stage.wait_until("the cluster has settled", |stage| self.is_settled(stage.world))
    }

    /// Asks a master to move the slots around one of the keys, if it has them. Says whether it began.
    pub fn request_move(&self, world: &mut World) -> bool {
        let slot = slot_of(KEYS[world.rng.usize(..KEYS.len())].as_bytes());
        for (from, members) in self.shards.iter().enumerate() {
            let master = world.referee.last_master(from).unwrap_or(members[0]);
            let own = status(world, master).map(|status| slots(&status)).unwrap_or_default();
            let Some(range) = own.ranges().find(|range| range.contains(&slot)) else { continue };
            let (first, last) = (world.rng.u16(*range.start()..=slot), world.rng.u16(slot..=*range.end()));
            let to = (from + world.rng.usize(1..self.shards.len())) % self.shards.len();
            let reply = world.ask(master, &format!("cluster migrateslots slotsrange {first} {last} shard s{to}"));
            let reply = reply.unwrap_or(Frame::Null).to_string();
            tell(format_args!("** is asked to move {first}-{last} to s{to}: {reply}"));
            return reply == "+OK";
        }
        false
    }

    /// Stops the writers, checks that each slot has one owner and each key one home, and gives what the keys hold.
    pub fn converge(&self, stage: &mut Stage) -> Vec<Frame> {
        stage.wait_for_a_write(&self.shards.concat());
        stage.writers.clear();
        stage.wait_until("each shard's members hold the same", |stage| {
            let is_even = |members: &Vec<usize>| {
                let mut digests: Vec<_> = members.iter().map(|it| stage.world.ask(*it, "debug digest")).collect();
                digests.dedup();
                matches!(digests[..], [Some(_)])
            };
            self.shards.iter().all(is_even) && self.is_settled(stage.world)
        });
        let (mut owned, mut stored, world) = (SlotSet::default(), Vec::new(), &mut *stage.world);
        for master in self.masters(world).unwrap() {
            let own = slots(&status(world, master).unwrap());
            assert!(owned.within(&own).is_empty(), "the slots {} have two owners", owned.within(&own));
            owned = owned.with(&own);
            let keys = KEYS.iter().filter(|key| own.contains(slot_of(key.as_bytes())));
            let lists: Vec<_> = keys.map(|key| world.ask(master, &format!("lrange {key} 0 -1")).unwrap()).collect();
            let count = lists.iter().filter(|list| !list.items().is_empty()).count();
            // Unlike DBSIZE, INFO counts the keys that are hidden.
            let info = world.ask(master, "info keyspace").unwrap().to_string();
            let is_right = if count == 0 { !info.contains("db0") } else { info.contains(&format!("keys={count},")) };
            assert!(is_right, "{} has {count} keys of its own, but {info}", world.name(master));
            stored.extend(lists.iter().flat_map(|list| list.items().iter().cloned()));
        }
        assert_eq!(owned.len(), SLOTS);
        stored
    }
}
