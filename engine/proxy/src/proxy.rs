//! The owner of the parts: their turns, the limits on clients, and stopping.

use std::time::Duration;

use redoubt_base::Millis;
use redoubt_node::{
    Host,
    config::{Config, Startup},
};

use crate::{
    back::{Back, News},
    front::{Access, Client, Front},
    pressure::{Pressure, Stalls},
    requests::Turn,
    settings::Settings,
};

// All in milliseconds.
const RETRY_INTERVAL: Millis = 10;
const SWEEP_INTERVAL: Millis = 1000;
/// A blocking command that has gone unanswered for so long is taken to be waiting.
const BLOCKED_AFTER: Millis = 100;
const MAX_UNAUTHENTICATED_BYTES: usize = 2 << 20;

pub struct Proxy {
    pub(crate) front: Front,
    pub(crate) back: Back,
    pub(crate) settings: Settings,
    pub(crate) pressure: Pressure,
    pub(crate) stalls: Stalls,
    pub(crate) container_bytes: Option<usize>,
    has_had_master: bool,
    /// When it stops at the latest, once it has been told to.
    pub(crate) stopping: Option<Millis>,
    /// The routes under which the clients on the timer were last woken.
    generation: u64,
    next_retry: Millis,
    next_sweep: Millis,
}

fn steady_millis(host: &dyn Host) -> Millis {
    (host.nanos() / 1_000_000) as Millis
}

impl Proxy {
    /// Fails with the cause if a setting is not for a proxy.
    pub fn new(startup: Startup, host: &dyn Host) -> Result<Self, String> {
        let (settings, now) = (Settings::new(startup, host)?, steady_millis(host));
        let (mut front, back) = (Front::default(), Back::new(now));
        front.room = host.room();
        Ok(Self {
            front,
            back,
            settings,
            pressure: Pressure::default(),
            stalls: Stalls::default(),
            container_bytes: host.container_bytes(),
            has_had_master: false,
            stopping: None,
            generation: 0,
            next_retry: now,
            next_sweep: now,
        })
    }

    pub fn config(&self) -> &Config {
        &self.settings.config
    }

    /// It stays ready through a failover, since it holds requests meanwhile.
    pub fn is_ready(&self) -> bool {
        self.has_had_master && self.stopping.is_none()
    }

    /// It answers what it has read, and closes each client between requests. A second call ends that.
    pub fn stop(&mut self) {
        let patience = if self.stopping.is_some() { 0 } else { Millis::from(self.config().shutdown_timeout) * 1000 };
        tracing::warn!("Stopping, once the clients have their replies");
        self.stopping = Some(self.back.now + patience);
        self.front.clients.wake_if(|_| true);
    }

    pub fn has_stopped(&self) -> bool {
        self.stopping.is_some_and(|deadline| self.front.clients.len() == 0 || self.back.now >= deadline)
    }

    /// How long the host may wait for input before [`Proxy::run`] is due.
    #[inline]
    pub fn idle_time(&self) -> Duration {
        if self.front.clients.has_due() || self.back.links.has_due() {
            return Duration::ZERO;
        }
        let retry = if self.front.on_timer.is_empty() && !self.is_above_mark() { Millis::MAX } else { self.next_retry };
        Duration::from_millis((retry.min(self.back.next_tending) - self.back.now).max(0) as u64)
    }

    pub fn run(&mut self, host: &mut dyn Host) {
        if self.pressure.has_held_input() {
            self.close_stalled_clients();
        }
        let (now, max_bytes) = (steady_millis(host), self.config().proxy_buffer_limit.bytes);
        (self.back.now, self.back.max_request_bytes) = (now, max_bytes / 4);
        self.back.read(host, &self.settings, &mut |delivery| self.front.deliver(delivery, now, max_bytes));
        for news in std::mem::take(&mut self.back.news) {
            match news {
                News::Opened(link) => self.front.hub.brief(&mut self.back, link),
                News::Users(link, gone) => self.front.follow_users(&mut self.back, link, &gone),
            }
        }
        self.back.tend(host, &self.settings);
        self.has_had_master |= self.back.routes.any_master().is_ok();
        self.wake_by_clock(host, now);
        while let Some((index, mut client)) = self.front.clients.next_due() {
            let Self { front, back, settings, .. } = self;
            Turn { client: &mut client, front, back, settings, host }.serve();
            if self.is_over(&mut client) { self.close(index, &mut client) } else { self.put_back(index, client) }
        }
        self.balance_buffers();
    }

    #[inline]
    fn wake_by_clock(&mut self, host: &dyn Host, now: Millis) {
        if now >= self.next_retry || self.generation != self.back.routes.generation {
            (self.next_retry, self.generation) = (now + RETRY_INTERVAL, self.back.routes.generation);
            for index in self.front.on_timer.drain(..) {
                self.front.clients.get_mut(index).into_iter().for_each(|client| client.is_on_timer = false);
                self.front.clients.wake(index);
            }
        }
        if now >= self.next_sweep {
            self.next_sweep = now + SWEEP_INTERVAL;
            self.container_bytes = host.container_bytes();
            self.settings.config.follow_container(self.container_bytes);
            let timeout = Millis::from(self.config().timeout) * 1000;
            self.front.clients.wake_if(|client| {
                let may_idle = client.is_subscribed() || client.inquiry.is_some() || !client.window.is_empty();
                client.is_doomed |= timeout > 0 && now - client.last_active > timeout && !may_idle;
                client.is_doomed || client.over_soft_limit_since.is_some()
            });
        }
    }

    #[inline]
    fn is_over(&self, client: &mut Client) -> bool {
        let (config, now) = (self.config(), self.back.now);
        let max_input_bytes = match client.access {
            Access::Locked => MAX_UNAUTHENTICATED_BYTES,
            Access::Unknown if !client.unsent().is_empty() => MAX_UNAUTHENTICATED_BYTES,
            // A server would close the link, on which others have requests too.
            _ => config.client_query_buffer_limit.min(self.back.facts.max_request_bytes / 4 * 3),
        };
        let input_bytes = client.inbox.pending_bytes() + client.queue.as_ref().map_or(0, |queue| queue.bytes);
        let output_limit = config.client_output_buffer_limit[if client.is_subscribed() { 2 } else { 0 }];
        let setting = match output_limit.is_passed(client.unsent().len(), &mut client.over_soft_limit_since, now) {
            true => Some("client-output-buffer-limit"),
            false => (input_bytes > max_input_bytes).then_some("client-query-buffer-limit"),
        };
        if let Some(setting) = setting {
            tracing::warn!("Closing the client at {}: it passed {setting}", client.peer.address);
        }
        let is_between_requests = || client.inbox.is_idle() && client.queue.is_none();
        let is_leaving =
            client.has_input_ended || client.is_closing || (self.stopping.is_some() && is_between_requests());
        // A wait must not outlive its client, or it would take an element that nobody gets.
        let is_left_waiting = (client.has_input_ended || self.stopping.is_some())
            && client.is_blocked()
            && client.inquiry.as_ref().is_some_and(|inquiry| now - inquiry.began >= BLOCKED_AFTER);
        client.is_doomed || setting.is_some() || is_left_waiting || (is_leaving && client.is_settled())
    }

    #[inline]
    fn put_back(&mut self, index: usize, mut client: Box<Client>) {
        let may_be_left_waiting = (client.has_input_ended || self.stopping.is_some()) && client.is_blocked();
        let is_kept_back = client.awaits_route || (client.is_behind && self.back.is_congested());
        if (client.flight.is_stalled() || is_kept_back || may_be_left_waiting) && !client.is_on_timer {
            client.is_on_timer = true;
            self.front.on_timer.push(index);
        }
        if !client.unsent().is_empty() {
            self.front.clients.note_output(index);
        }
        self.front.reclaim(&mut client.inbox);
        let bytes = client.bytes();
        self.front.clients.restore(index, client, bytes);
    }

    fn close(&mut self, index: usize, client: &mut Client) {
        self.front.hub.leave_all(client, &mut self.back);
        let links = client.flight.own_links.iter().copied().chain(client.watch.map(|(link, _)| link));
        links.for_each(|link| self.back.release(link, false));
        self.front.clients.close(index);
    }

    pub(crate) fn buffered_bytes(&self) -> usize {
        self.front.clients.bytes() + self.back.links.bytes()
    }
}
