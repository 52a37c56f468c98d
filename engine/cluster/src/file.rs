//! What a node must remember across a restart, as the text of `cluster-config-file`.

use std::fmt::Write;

use redoubt_base::slots::{HashSlot, SLOTS};

use crate::{
    Card, Claims, Cluster, Epoch, Id, Open, Peer, Role, Roster,
    card::{Optional, digest, is_word, number, optional},
    voting::Promise,
};

const HEADER: &str = "redoubt-cluster 1";
const END: &str = "end";

fn slot(text: &str) -> Option<HashSlot> {
    text.parse().ok().filter(|slot| usize::from(*slot) < SLOTS)
}

impl Cluster {
    pub fn to_file(&self) -> String {
        let mut lines = vec![HEADER.into(), format!("me {}", self.me)];
        lines.extend(self.roster.iter().map(|roster| format!("roster {roster}")));
        lines.extend(self.cards().skip(1).map(|card| format!("card {card}")));
        lines.extend([format!("map {}", self.map), format!("staged {}", self.staged)]);
        lines.extend(self.hints.iter().map(|(slot, owner)| format!("hint {slot} {}", Optional(*owner))));
        lines.extend(self.open.iter().map(|(slot, open)| match open {
            Open::Migrating(id) => format!("migrating {slot} {id}"),
            Open::Importing(id) => format!("importing {slot} {id}"),
        }));
        let promises = self.votes.promises.iter();
        lines.extend(
            promises.map(|(shard, Promise { term, candidate, .. })| format!("promise {shard} {term} {candidate}")),
        );
        lines.extend(self.doubt.is_blank.then(|| "blank".into()));
        lines.into_iter().chain([END.into()]).fold(String::new(), |mut text, line| {
            let _ = writeln!(text, "{line}");
            text
        })
    }

    /// It comes straight after [`Cluster::new`]. The file may also be one that Redis wrote.
    pub fn restore(&mut self, file: &[u8]) -> Result<(), String> {
        let text = str::from_utf8(file).map_err(|_| "it is not text")?;
        let (own_id, is_ours) = (self.me.id, text.lines().next() == Some(HEADER));
        if is_ours && text.lines().last() != Some(END) {
            return Err("it is cut short".into());
        }
        self.doubt.is_blank = false;
        for (index, line) in text.lines().enumerate().skip(usize::from(is_ours)).filter(|(_, line)| !line.is_empty()) {
            let read = if is_ours { self.read_line(line) } else { self.read_line_of_redis(line) };
            read.ok_or_else(|| format!("line {} is damaged", index + 1))?;
        }
        if self.is_managed() && self.me.id != own_id {
            return Err("it is that of another node, or of a cluster that was not managed".into());
        }
        if !self.is_managed() && (self.roster.is_some() || self.me.role == Role::Fenced) {
            return Err("it is that of a managed cluster, and failover-managed is off".into());
        }
        self.refresh_slots();
        Ok(())
    }

    fn read_line(&mut self, line: &str) -> Option<()> {
        let (kind, rest) = line.split_once(' ').unwrap_or((line, ""));
        let mut words = rest.split(' ');
        let mut next = || words.next();
        match kind {
            "me" => self.restore_own(Card::parse(rest)?),
            "roster" => _ = self.adopt(Roster::parse(rest)?),
            "card" => self.restore_peer(Card::parse(rest)?),
            "map" => self.map = Claims::parse(rest)?,
            "staged" => self.staged = rest.parse().ok()?,
            "hint" => _ = self.hints.insert(slot(next()?)?, optional(next()?)?),
            "migrating" => _ = self.open.insert(slot(next()?)?, Open::Migrating(next()?.parse().ok()?)),
            "importing" => _ = self.open.insert(slot(next()?)?, Open::Importing(next()?.parse().ok()?)),
            "promise" => {
                let (shard, term, candidate) = (next()?.parse().ok()?, number(next()?)?, next()?.parse().ok()?);
                self.votes.promises.insert(shard, Promise { term, candidate, given: None });
            }
            "blank" => self.doubt.is_blank = true,
            END => {}
            _ => return None,
        }
        Some(())
    }

    /// A shard is named after its master, since Redis had no ids for them before 7.2.
    fn read_line_of_redis(&mut self, line: &str) -> Option<()> {
        let words: Vec<_> = line.split(' ').collect();
        let [id, address, flags, master, _, _, epoch, _, slots @ ..] = words.as_slice() else {
            return line.starts_with("vars ").then_some(());
        };
        let (id, master): (Id, Option<Id>) = (id.parse().ok()?, optional(master)?);
        let (ip, port) = address.split(['@', ',']).next()?.rsplit_once(':').filter(|(ip, _)| is_word(ip))?;
        let card = Card {
            id,
            version: 1,
            shard: Id::of_shard(&master.unwrap_or(id).to_string()),
            ip: ip.into(),
            port: port.parse().ok()?,
            role: if master.is_some() { Role::Replica } else { Role::Master },
            master,
            epoch: Epoch { term: number(epoch)?, turn: 0 },
            ..Card::default()
        };
        let mut ranges = Vec::new();
        for word in slots {
            let marked = |arrow| word.trim_matches(['[', ']']).split_once(arrow);
            match (marked("->-"), marked("-<-")) {
                (Some((number, to)), _) => _ = self.open.insert(slot(number)?, Open::Migrating(to.parse().ok()?)),
                (_, Some((number, from))) => _ = self.open.insert(slot(number)?, Open::Importing(from.parse().ok()?)),
                _ => ranges.push(format!("{}-{}:1:{}", word.split('-').next()?, word.rsplit('-').next()?, card.shard)),
            }
        }
        self.map.merge(&Claims::parse(&ranges.join(" "))?);
        match flags.split(',').find(|flag| ["myself", "handshake"].contains(flag)) {
            Some("myself") => self.restore_own(card),
            Some(_) => {}
            None => self.restore_peer(card),
        }
        Some(())
    }

    fn restore_own(&mut self, card: Card) {
        // A member's role comes from its own record.
        let role = if self.is_managed() { Role::Fenced } else { card.role };
        let version = self.me.version.max(card.version + 1);
        self.me = Card { version, role, is_electing: false, is_deciding: false, ..card };
    }

    fn restore_peer(&mut self, card: Card) {
        if let Some(peer) = self.peers.get_mut(&card.id) {
            (peer.digest, peer.card) = (digest(&card.to_string()), card);
        } else if !self.is_managed() && card.id != self.me.id {
            self.peers.insert(card.id, Peer::new(card, self.now));
        }
    }
}
