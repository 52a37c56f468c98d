//! What the loop runs: a node or a proxy. The methods are those of [`Node`] and its sessions.

use std::{fmt::Display, io::IoSlice, net::SocketAddr, time::Duration};

use redoubt_node::{Host, Node, Peer, Signal, Slot, config::Config};
use redoubt_proxy::Proxy;

pub trait Service {
    fn config(&self) -> &Config;
    fn is_ready(&self) -> bool;
    fn is_replica(&self) -> bool {
        false
    }
    fn has_stopped(&self) -> bool;
    fn idle_time(&self) -> Duration;
    fn run(&mut self, host: &mut dyn Host);
    fn signal(&mut self, signal: Signal);
    fn metrics(&mut self, host: &dyn Host) -> String;

    fn connect(&mut self, peer: Peer) -> Result<Slot, &'static str>;
    fn log_in_by_certificate(&mut self, slot: Slot, names: &[Vec<u8>]);
    fn poll_dial(&mut self) -> Option<(Slot, SocketAddr)>;
    fn connected(&mut self, slot: Slot, peer: Peer);
    fn takes_input(&self, slot: Slot) -> bool;
    fn input_space(&mut self, slot: Slot) -> Option<&mut [u8]>;
    fn received(&mut self, slot: Slot, count: usize);
    fn input_ended(&mut self, slot: Slot);
    fn poll_output(&mut self) -> Option<Slot>;
    fn output(&mut self, slot: Slot) -> &[u8];
    fn scattered_output(&self, _: Slot) -> Option<Vec<IoSlice<'_>>> {
        None
    }
    fn sent(&mut self, slot: Slot, count: usize);
    fn fail(&mut self, slot: Slot, cause: &dyn Display);
    fn outdate(&mut self, slot: Slot);
    fn poll_closed(&mut self) -> Option<Slot>;
}

/// The methods that only call one of the same name. Those about bytes go to the field that is named, if any.
macro_rules! pass {
    ($($field:ident)?) => {
        pass!([] config(&) -> &Config);
        pass!([] is_ready(&) -> bool);
        pass!([] idle_time(&) -> Duration);
        pass!([] run(&mut, host: &mut dyn Host) -> ());
        pass!([] connect(&mut, peer: Peer) -> Result<Slot, &'static str>);
        pass!([] log_in_by_certificate(&mut, slot: Slot, names: &[Vec<u8>]) -> ());
        pass!([] outdate(&mut, slot: Slot) -> ());
        pass!([$($field)?] poll_dial(&mut) -> Option<(Slot, SocketAddr)>);
        pass!([$($field)?] takes_input(&, slot: Slot) -> bool);
        pass!([$($field)?] input_space(&mut, slot: Slot) -> Option<&mut [u8]>);
        pass!([$($field)?] received(&mut, slot: Slot, count: usize) -> ());
        pass!([$($field)?] input_ended(&mut, slot: Slot) -> ());
        pass!([$($field)?] poll_output(&mut) -> Option<Slot>);
        pass!([$($field)?] output(&mut, slot: Slot) -> &[u8]);
        pass!([$($field)?] sent(&mut, slot: Slot, count: usize) -> ());
        pass!([$($field)?] fail(&mut, slot: Slot, cause: &dyn Display) -> ());
        pass!([$($field)?] poll_closed(&mut) -> Option<Slot>);
    };
    ([$($field:ident)?] $name:ident(&mut $(, $arg:ident: $kind:ty)*) -> $result:ty) => {
        #[inline]
        fn $name(&mut self $(, $arg: $kind)*) -> $result {
            self$(.$field)?.$name($($arg),*)
        }
    };
    ([$($field:ident)?] $name:ident(& $(, $arg:ident: $kind:ty)*) -> $result:ty) => {
        #[inline]
        fn $name(&self $(, $arg: $kind)*) -> $result {
            self$(.$field)?.$name($($arg),*)
        }
    };
}

impl Service for Node {
    pass!(sessions);
    pass!([] is_replica(&) -> bool);
    pass!([sessions] scattered_output(&, slot: Slot) -> Option<Vec<IoSlice<'_>>>);

    fn has_stopped(&self) -> bool {
        self.stopped
    }

    fn signal(&mut self, signal: Signal) {
        self.signal(signal);
    }

    fn metrics(&mut self, host: &dyn Host) -> String {
        self.metrics(host)
    }

    fn connected(&mut self, slot: Slot, peer: Peer) {
        self.sessions.connected(slot, peer);
    }
}

impl Service for Proxy {
    pass!();

    fn has_stopped(&self) -> bool {
        self.has_stopped()
    }

    fn signal(&mut self, _: Signal) {
        self.stop();
    }

    fn metrics(&mut self, host: &dyn Host) -> String {
        Proxy::metrics(self, host)
    }

    fn connected(&mut self, slot: Slot, _: Peer) {
        self.connected(slot);
    }
}
