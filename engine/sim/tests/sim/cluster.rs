//! A managed cluster that is its own authority, with the test as its operator.

use std::collections::BTreeMap;

use redoubt_base::{
    Micros,
    slots::{SLOTS, SlotSet, slot_of},
};
use redoubt_resp::Frame;
use redoubt_sim::{Chaos, Crash, MILLI, PORT, Plan, SECOND, Weather, World, explore, tell};

use crate::{DOWN_AFTER, MEMBER_SETTINGS, STEP, member_settings, stage::Stage, writer::Writer};

const KEYS: &[&str] = &["a", "b", "c", "d", "e", "f", "g", "h", "i", "j", "k", "l"];

type Status = BTreeMap<String, String>;

fn status(world: &mut World, machine: usize) -> Option<Status> {
    let text = |frame: &Frame| String::from_utf8_lossy(frame.text().unwrap_or_default()).into_owned();
    let reply = world.ask(machine, "cluster status")?;
    let fields: Status = reply.items().chunks(2).map(|pair| (text(&pair[0]), text(&pair[1]))).collect();
    (!fields.is_empty()).then_some(fields)
}

fn slots(status: &Status) -> SlotSet {
    status["slots"].parse().unwrap()
}

struct Cluster {
    shards: Vec<Vec<usize>>,
}

impl Cluster {
    fn start(world: &mut World, shards: usize, copies: usize, settings: &str, down_after: Micros) -> Self {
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
        cluster.send_roster(world);
        cluster
    }

    /// Three or four shards, of which the fourth starts with no slots.
    fn with_writers(stage: &mut Stage) -> Self {
        let (shards, copies) = [(3, 2), (3, 2), (4, 2), (3, 3)][stage.world.rng.usize(..4)];
        let settings = member_settings(stage.world);
        tell(settings.replace('\n', "; "));
        let cluster = Self::start(stage.world, shards, copies, &settings, DOWN_AFTER);
        cluster.form(stage, 3);
        stage.writers = stage.world.machines().map(|member| Writer::new(member, copies - 1, KEYS)).collect();
        cluster
    }

    fn send_roster(&self, world: &mut World) {
        let mut command = String::from("cluster roster 1 cluster");
        for (index, members) in self.shards.iter().enumerate() {
            command += &format!(" shard s{index} {}", members.len());
            command.extend(members.iter().map(|member| format!(" {}:{PORT}", world.name(*member))));
        }
        world.machines().for_each(|machine| _ = world.ask(machine, &command));
    }

    fn masters(&self, world: &World) -> Option<Vec<usize>> {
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
    fn form(&self, stage: &mut Stage, holders: usize) -> Micros {
        let electing = stage.wait_until("each shard has a master", |stage| self.masters(stage.world).is_some());
        let masters = self.masters(stage.world).unwrap();
        self.assign_slots(stage.world, &masters[..holders]);
        electing + self.settle(stage)
    }

    /// What the operator does once every node has lost its disk.
    fn form_again_if_forgotten(&self, world: &mut World) {
        let mut all_say =
            |field: &str, text| world.machines().all(|it| status(world, it).is_some_and(|it| it[field] == text));
        let (lacks_roster, lacks_map) = (all_say("generation", "0"), all_say("unassigned", "0-16383"));
        match self.masters(world) {
            _ if lacks_roster => self.send_roster(world),
            Some(masters) if lacks_map => self.assign_slots(world, &masters),
            _ => {}
        }
    }

    /// Every member is in sync and has the same whole map, and no slot or key is on its way.
    fn is_settled(&self, world: &mut World) -> bool {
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

    fn settle(&self, stage: &mut Stage) -> Micros {
        stage.wait_until("the cluster has settled", |stage| self.is_settled(stage.world))
    }

    /// Asks a master to move the slots around one of the keys, if it has them. Says whether it began.
    fn request_move(&self, world: &mut World) -> bool {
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
    fn converge(&self, stage: &mut Stage) -> Vec<Frame> {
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

#[test]
fn after_chaos_each_slot_has_one_owner_and_each_key_one_home() {
    let moves = explore(0..12, |world| {
        let stage = &mut Stage::new(world);
        let cluster = Cluster::with_writers(stage);
        let (mut chaos, mut moves) = (Chaos::new(stage.world, cluster.shards.len(), DOWN_AFTER), 0);
        for _ in 0..30 * SECOND / STEP {
            chaos.step(stage.world);
            if stage.world.rng.i64(0..SECOND / 2 / STEP) == 0 && cluster.request_move(stage.world) {
                moves += 1;
                // A move takes milliseconds, so faults that came only by chance would miss it.
                if stage.world.rng.u8(..4) == 0 {
                    chaos.strike_within(stage.world, 20 * MILLI);
                }
            }
            stage.step();
        }
        tell("** the faults end");
        stage.recover(&mut chaos, |world| {
            if world.now % (10 * SECOND) < 10 * STEP {
                world.machines().for_each(|machine| tell(format_args!("{:?}", status(world, machine))));
            }
            cluster.form_again_if_forgotten(world);
            cluster.is_settled(world)
        });
        let stored = cluster.converge(stage);
        let held_since = (0..cluster.shards.len()).map(|shard| stage.world.referee.held_since(shard)).max().unwrap();
        stage.ledger.check(&stored, |write| write.is_everywhere && write.sent > held_since);
        moves
    });
    assert!(moves.iter().sum::<usize>() > 0, "no move began");
}

#[test]
fn moves_switchovers_and_rolling_restarts_lose_no_write() {
    explore(0..6, |world| {
        let delay = world.rng.i64(MILLI..15 * MILLI);
        world.set_weather(Weather { delay, loss: 0.002 });
        let stage = &mut Stage::new(world);
        let cluster = Cluster::with_writers(stage);
        let first_map = status(stage.world, 0).unwrap().remove("map");
        for _ in 0..12 {
            stage.wait_until("a move begins", |stage| cluster.request_move(stage.world));
            stage.run_for_up_to(20 * delay);
            let anyone = stage.world.rng.usize(stage.world.machines());
            match stage.world.rng.u8(..3) {
                0 => stage.replace(anyone, DOWN_AFTER),
                1 => _ = stage.world.ask(anyone, "cluster failover"),
                _ => {}
            }
            stage.run_for(SECOND / 2);
            cluster.settle(stage);
        }
        let stored = cluster.converge(stage);
        stage.ledger.check(&stored, |_| true);
        assert_ne!(status(stage.world, 0).unwrap().remove("map"), first_map, "no slot moved");
    });
}

#[test]
fn writes_resume_soon_after_a_master_fails() {
    explore(0..8, |world| {
        let stage = &mut Stage::new(world);
        let cluster = Cluster::with_writers(stage);
        stage.run_for_up_to(2 * SECOND);
        let gap = stage.fail_master(0, &cluster.shards[0]);
        assert!(gap < DOWN_AFTER + 2 * SECOND, "writes resumed after {} ms", gap / MILLI);
    });
}

/// It prints the figures that the manual gives for `NODES=200`, which needs an optimised build.
#[test]
fn a_large_cluster_forms_and_replaces_a_tenth_of_its_masters() {
    let nodes: usize = std::env::var("NODES").map_or(20, |count| count.parse().expect("NODES is a number"));
    let (down_after, settings) = (3 * SECOND, MEMBER_SETTINGS);
    explore(0..1, |world| {
        let cluster = Cluster::start(world, nodes / 2, 2, settings, down_after);
        let stage = &mut Stage::new(world);
        let forming = cluster.form(stage, nodes / 2);
        stage.run_for(down_after);
        let before = stage.world.traffic();
        stage.run_for(down_after);
        let rate = (stage.world.traffic() - before) * SECOND as u64 / down_after as u64 / nodes as u64;
        assert!(rate < 1000 * nodes as u64, "an idle node sends {rate} bytes a second");

        assert!(cluster.request_move(stage.world));
        let moving = cluster.settle(stage);
        let doomed: Vec<_> = cluster.masters(stage.world).unwrap().into_iter().step_by(10).collect();
        doomed.iter().for_each(|master| stage.world.crash(*master, Crash::PowerCut));
        let heirs: Vec<_> = doomed.iter().map(|master| master ^ 1).collect();
        let healing = stage.wait_until("every node knows the new masters", |stage| {
            let world = &mut *stage.world;
            heirs.iter().all(|heir| world.status(*heir).is_some_and(|status| status.is_writable))
                && world.machines().filter(|machine| !doomed.contains(machine)).all(|machine| {
                    let info = world.ask(machine, "cluster info").unwrap_or(Frame::Null);
                    info.to_string().contains(&format!("cluster_slots_ok:{SLOTS}"))
                })
        });
        assert!(healing < down_after + 2 * SECOND, "healing took {} ms", healing / MILLI);
        let [forming, moving, healing] = [forming, moving, healing].map(|time| time / MILLI);
        tell(format_args!(
            "{nodes} nodes form in {forming} ms, agree on a move in {moving} ms, and heal in {healing} ms. \
             An idle one sends {rate} bytes a second."
        ));
    });
}
