//! TCP between machines. Bytes arrive in order or not at all: what is lost, or meets a partition, is sent again later.

use std::{
    cmp::Reverse,
    collections::{BTreeMap, BTreeSet, BinaryHeap, VecDeque},
    net::{IpAddr, SocketAddr},
};

use redoubt_base::Micros;

use crate::{MILLI, SECOND};

/// The wait before a segment is sent again, which doubles up to the longest.
const FIRST_RETRY: Micros = 200 * MILLI;
const LONGEST_RETRY: Micros = 6400 * MILLI;
const CONNECT_TIMEOUT: Micros = 30 * SECOND;

#[derive(Clone, Copy, Debug)]
pub struct Weather {
    /// The longest that a segment takes.
    pub delay: Micros,
    /// The share of segments that are lost.
    pub loss: f64,
}

impl Weather {
    pub const FAIR: Self = Self { delay: MILLI, loss: 0.0 };
}

/// One end of a connection. The even one dialled, and the next answered.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Socket(usize);

impl Socket {
    fn other(self) -> Self {
        Self(self.0 ^ 1)
    }
}

enum Segment {
    Call,
    Answer,
    Data(Vec<u8>),
    End,
    Reset,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Phase {
    Connecting,
    Open,
    /// Nothing will follow what is in the inbox.
    Ended,
    Broken,
    /// By its owner or with its machine, or it has not been called yet.
    Closed,
}

pub struct End {
    /// The machine that it is on, or that its client sits beside.
    place: usize,
    is_clients: bool,
    pub address: SocketAddr,
    pub phase: Phase,
    pub inbox: Vec<u8>,
    /// Each with the earliest that it can arrive.
    outbox: VecDeque<(Micros, Segment)>,
    retries: u32,
}

/// A machine that has power.
pub struct Station {
    pub place: usize,
    pub is_listening: bool,
}

pub struct Network {
    pub weather: Weather,
    /// From one place to another, nothing passes.
    pub cuts: BTreeSet<(usize, usize)>,
    pub stations: BTreeMap<IpAddr, Station>,
    /// All that has been sent, in bytes.
    pub traffic: u64,
    rng: fastrand::Rng,
    ends: Vec<End>,
    /// When the first segment of each outbox is due.
    arrivals: BinaryHeap<Reverse<(Micros, Socket)>>,
}

impl Network {
    pub fn new(rng: fastrand::Rng) -> Self {
        let (cuts, stations, ends, arrivals) = Default::default();
        Self { weather: Weather::FAIR, cuts, stations, traffic: 0, rng, ends, arrivals }
    }

    pub fn end(&mut self, socket: Socket) -> &mut End {
        &mut self.ends[socket.0]
    }

    pub fn remote_address(&self, socket: Socket) -> SocketAddr {
        self.ends[socket.other().0].address
    }

    /// A client's socket wakes no process.
    pub fn dial(&mut self, now: Micros, (place, ip): (usize, IpAddr), to: SocketAddr, is_clients: bool) -> Socket {
        let (socket, from) = (Socket(self.ends.len()), SocketAddr::new(ip, 32_768 + (self.ends.len() % 28_000) as u16));
        for (address, is_clients, phase) in [(from, is_clients, Phase::Connecting), (to, false, Phase::Closed)] {
            let (inbox, outbox) = Default::default();
            self.ends.push(End { place, is_clients, address, phase, inbox, outbox, retries: 0 });
        }
        self.push(now, socket, Segment::Call);
        socket
    }

    pub fn send(&mut self, now: Micros, socket: Socket, bytes: &[u8]) {
        self.traffic += bytes.len() as u64;
        let cut = if self.rng.u8(..16) == 0 { self.rng.usize(..=bytes.len()) } else { 0 };
        for piece in [&bytes[..cut], &bytes[cut..]].into_iter().filter(|piece| !piece.is_empty()) {
            self.push(now, socket, Segment::Data(piece.into()));
        }
    }

    pub fn close(&mut self, now: Micros, socket: Socket) {
        match self.ends[socket.0].phase {
            Phase::Open | Phase::Ended => self.push(now, socket, Segment::End),
            _ => self.ends[socket.0].outbox.clear(),
        }
        (self.ends[socket.0].phase, self.ends[socket.0].inbox) = (Phase::Closed, Vec::new());
    }

    /// The other end is not told, and what was on its way is gone.
    pub fn vanish(&mut self, socket: Socket) {
        let end = &mut self.ends[socket.0];
        (end.phase, end.inbox, end.outbox) = (Phase::Closed, Vec::new(), VecDeque::new());
    }

    /// Only its owner is told.
    pub fn break_quietly(&mut self, socket: Socket) {
        self.vanish(socket);
        self.ends[socket.0].phase = Phase::Broken;
    }

    /// As a middlebox does that has forgotten the connection.
    pub fn reset(&mut self, now: Micros, socket: Socket) {
        for socket in [socket, socket.other()] {
            self.ends[socket.0].outbox.clear();
            self.push(now, socket, Segment::Reset);
        }
    }

    fn push(&mut self, now: Micros, socket: Socket, segment: Segment) {
        let (at, outbox) = (now + self.rng.i64(20..=self.weather.delay), &mut self.ends[socket.0].outbox);
        if outbox.is_empty() {
            self.arrivals.push(Reverse((at, socket)));
        }
        outbox.push_back((at, segment));
    }

    pub fn next_arrival(&self) -> Option<Micros> {
        self.arrivals.peek().map(|Reverse((at, _))| *at)
    }

    /// Handles the next arrival, and gives the process's socket that has news, with its place.
    pub fn deliver(&mut self, now: Micros) -> Option<(usize, Socket)> {
        let Reverse((_, from)) = self.arrivals.pop()?;
        let (to, end) = (from.other(), &self.ends[from.0]);
        let (due, segment) = end.outbox.front().filter(|(due, _)| *due <= now)?;
        let station = self.stations.get(&self.ends[to.0].address.ip()).filter(|station| {
            let is_cut = station.place != end.place && self.cuts.contains(&(end.place, station.place));
            !is_cut && self.rng.f64() >= self.weather.loss
        });
        let Some(&Station { place, is_listening }) = station else {
            if matches!(segment, Segment::Call) && now - due > CONNECT_TIMEOUT {
                self.ends[from.0].outbox.clear();
                return self.change(from, Phase::Broken);
            }
            let end = &mut self.ends[from.0];
            self.arrivals.push(Reverse((now + (FIRST_RETRY << end.retries.min(8)).min(LONGEST_RETRY), from)));
            end.retries += 1;
            return None;
        };
        let end = &mut self.ends[from.0];
        let (_, segment) = end.outbox.pop_front()?;
        end.retries = 0;
        self.arrivals.extend(end.outbox.front().map(|(due, _)| Reverse((now.max(*due), from))));
        match (segment, self.ends[to.0].phase) {
            (Segment::Call, _) if is_listening => {
                self.ends[to.0].place = place;
                self.push(now, to, Segment::Answer);
                self.change(to, Phase::Open)
            }
            (Segment::Answer, Phase::Connecting) => self.change(to, Phase::Open),
            (Segment::Data(bytes), Phase::Open) => {
                self.ends[to.0].inbox.extend(bytes);
                self.change(to, Phase::Open)
            }
            (Segment::End, Phase::Open) => self.change(to, Phase::Ended),
            (Segment::End | Segment::Reset, Phase::Closed) => None,
            (Segment::Reset, _) => self.change(to, Phase::Broken),
            _ => {
                self.ends[to.0].place = place;
                self.push(now, to, Segment::Reset);
                None
            }
        }
    }

    fn change(&mut self, socket: Socket, phase: Phase) -> Option<(usize, Socket)> {
        let end = &mut self.ends[socket.0];
        end.phase = phase;
        (!end.is_clients).then_some((end.place, socket))
    }
}
