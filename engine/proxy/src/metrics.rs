//! The metrics for Prometheus.

use redoubt_base::REDOUBT_VERSION;
use redoubt_node::{Host, shared::Page};

use crate::Proxy;

impl Proxy {
    /// In Prometheus's text format.
    pub fn metrics(&self, host: &dyn Host) -> String {
        let (mut page, counts, back) = (Page::default(), &self.front.counts, &self.back);
        page.gauge("redoubt_build_info", &[("version", REDOUBT_VERSION)], 1);
        let gauges = [
            ("ready", usize::from(self.is_ready())),
            ("clients", self.front.clients.len()),
            ("links", back.links.len()),
            ("servers", back.servers.iter().filter(|(_, server)| server.answers(back.now)).count()),
            ("slots_served", back.routes.served_count()),
            ("buffered_bytes", self.buffered_bytes()),
            ("resident_bytes", host.process().resident_bytes),
        ];
        gauges.into_iter().for_each(|(name, value)| page.gauge(&format!("redoubt_proxy_{name}"), &[], value));
        let counters = [
            ("connections", counts.connections),
            ("requests", counts.requests),
            ("resent_requests", counts.resent),
            ("unserved_requests", counts.unserved),
            ("uncertain_requests", counts.uncertain),
            ("evicted_clients", counts.evicted),
        ];
        counters.into_iter().for_each(|(name, value)| page.counter(&format!("redoubt_proxy_{name}_total"), &[], value));
        page.text()
    }
}
