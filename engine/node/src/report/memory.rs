//! MEMORY, and the breakdown of memory that INFO shares with it.

use crate::{Heap, Process, memory::Account, prelude::*};

pub fn rows() -> Vec<Row> {
    const PER_SHARD: &str = "nondeterministic_output request_policy:all_shards response_policy:special";
    vec![
        Row::container("memory").doc("4.0.0", "", "Shows where memory goes."),
        Row::new("memory|usage", -3, usage).flags(READONLY).key(2, RO).doc(
            "4.0.0",
            "key [SAMPLES count]",
            "Gives the bytes that a key and its value take.",
        ),
        Row::new("memory|stats", 2, stats).tips(PER_SHARD).doc("4.0.0", "", "Breaks the memory in use down."),
        Row::new("memory|doctor", 2, doctor).tips(PER_SHARD).doc("4.0.0", "", "Points out unusual use of memory."),
        Row::new("memory|malloc-stats", 2, malloc_stats).tips(PER_SHARD).doc(
            "4.0.0",
            "",
            "Gives the allocator's totals.",
        ),
        Row::new("memory|purge", 2, purge).tips("request_policy:all_shards response_policy:all_succeeded").doc(
            "4.0.0",
            "",
            "Gives freed memory back to the system now.",
        ),
    ]
}

/// In bytes, but for `keys`.
pub struct Breakdown {
    pub process: Process,
    pub account: Account,
    pub used: usize,
    pub allocated: usize,
    pub peak: usize,
    pub startup: usize,
    pub clients: usize,
    pub overhead: usize,
    pub dataset: usize,
    pub keys: usize,
    /// The number of each database that has keys, and the size of its table.
    pub tables: Vec<(usize, usize)>,
}

impl Breakdown {
    pub fn of(node: &mut Node, host: &dyn Host) -> Self {
        let account = node.account(host);
        let (used, allocated, startup) = (account.data, host.allocated_bytes(), node.memory.startup_bytes);
        let summaries = (0..node.keyspace.databases()).map(|db| (db, node.keyspace.summary(db, node.clock.now)));
        let summaries: Vec<_> = summaries.filter(|(_, summary)| summary.keys > 0).collect();
        let tables: Vec<_> = summaries.iter().map(|(db, summary)| (*db, summary.table_bytes)).collect();
        let backlog = node.replication.held_bytes(&node.config, &node.sessions).backlog;
        let overhead = startup + backlog + tables.iter().map(|(_, bytes)| bytes).sum::<usize>();
        let (keys, dataset) = (summaries.iter().map(|(_, summary)| summary.keys).sum(), used.saturating_sub(overhead));
        Self {
            process: host.process(),
            account,
            used,
            allocated,
            peak: node.memory.peak_bytes,
            startup,
            clients: account.clients,
            overhead,
            dataset,
            keys,
            tables,
        }
    }

    pub fn dataset_percent(&self) -> f64 {
        100.0 * ratio(self.dataset, self.used.saturating_sub(self.startup))
    }

    pub fn peak_percent(&self) -> f64 {
        100.0 * ratio(self.used, self.peak)
    }

    /// As ratios and as differences: the allocator's pages over what it has handed out, its resident memory over
    /// those, the process's over that, and the process's over what is used.
    pub fn waste(&self) -> [(f64, i64); 4] {
        let Process { heap: Heap { active_bytes: active, resident_bytes: resident, .. }, resident_bytes: rss, .. } =
            self.process;
        [(active, self.allocated), (resident, active), (rss, resident), (rss, self.used)]
            .map(|(more, less)| (ratio(more, less), more as i64 - less as i64))
    }
}

fn ratio(part: usize, whole: usize) -> f64 {
    part as f64 / whole.max(1) as f64
}

fn usage(node: &mut Node, call: &mut Call) -> Result {
    for option in call.args[3..].chunks(2) {
        // The size is known exactly, so there is nothing to sample.
        if !matches!(option, [name, count] if name.is("samples") && count.int()? >= 0) {
            return Err(Error::SYNTAX);
        }
    }
    match node.view(node.sessions[call.client].db).stored(call.args[2]) {
        Some(entry) => call.reply.count(entry.memory_bytes()),
        None => call.reply.null(),
    }
    Ok(())
}

fn stats(node: &mut Node, call: &mut Call) -> Result {
    let (memory, reply) = (Breakdown::of(node, call.host), &mut *call.reply);
    let [scripts, functions] = node.scripting.footprints();
    let before_tables = [
        ("peak.allocated", memory.peak),
        ("total.allocated", memory.used),
        ("startup.allocated", memory.startup),
        ("replication.backlog", node.replication.held_bytes(&node.config, &node.sessions).backlog),
        ("clients.slaves", node.replication.held_bytes(&node.config, &node.sessions).for_replicas),
        ("clients.normal", memory.clients),
        ("cluster.links", 0),
        ("aof.buffer", 0),
        ("lua.caches", scripts.overhead_bytes),
        ("functions.caches", functions.overhead_bytes),
    ];
    reply.map(before_tables.len() + memory.tables.len() + 17);
    before_tables.into_iter().for_each(|(name, bytes)| reply.field(name).count(bytes));
    for (db, bytes) in &memory.tables {
        reply.field(&format!("db.{db}")).map(3);
        reply.field("overhead.hashtable.main").count(*bytes);
        reply.field("overhead.hashtable.expires").count(0);
        reply.field("overhead.hashtable.slot-to-keys").count(0);
    }
    reply.field("overhead.total").count(memory.overhead);
    reply.field("keys.count").count(memory.keys);
    reply
        .field("keys.bytes-per-key")
        .count(memory.used.saturating_sub(memory.startup).checked_div(memory.keys).unwrap_or(0));
    reply.field("dataset.bytes").count(memory.dataset);
    reply.field("dataset.percentage").double(memory.dataset_percent());
    reply.field("peak.percentage").double(memory.peak_percent());
    reply.field("allocator.allocated").count(memory.allocated);
    reply.field("allocator.active").count(memory.process.heap.active_bytes);
    reply.field("allocator.resident").count(memory.process.heap.resident_bytes);
    let names = [
        ("allocator-fragmentation", ".ratio"),
        ("allocator-rss", ".ratio"),
        ("rss-overhead", ".ratio"),
        ("fragmentation", ""),
    ];
    for ((name, suffix), (ratio, bytes)) in names.into_iter().zip(memory.waste()) {
        reply.field(&format!("{name}{suffix}")).double(ratio);
        reply.field(&format!("{name}.bytes")).int(bytes);
    }
    Ok(())
}

fn doctor(node: &mut Node, call: &mut Call) -> Result {
    const NOTABLE_BYTES: usize = 10 << 20;
    let memory = Breakdown::of(node, call.host);
    let exceeds = |more: usize, less: usize| more > less + (less / 2).max(NOTABLE_BYTES);
    let findings = [
        (exceeds(memory.peak, memory.used), "Much more memory was in use at the peak than now.\n"),
        (
            exceeds(memory.process.resident_bytes, memory.used),
            "The resident set is well above the memory in use. MEMORY PURGE may shrink it.\n",
        ),
        (
            memory.clients > NOTABLE_BYTES.max(memory.used / 4),
            "Clients' buffers take much of the memory. CLIENT LIST shows whose.\n",
        ),
    ];
    let text: String = findings.into_iter().filter_map(|(applies, finding)| applies.then_some(finding)).collect();
    call.reply
        .verbatim(b"txt", if text.is_empty() { "Nothing is unusual in this server's use of memory.\n" } else { &text });
    Ok(())
}

fn malloc_stats(_: &mut Node, call: &mut Call) -> Result {
    let Process { allocator, heap: Heap { active_bytes: active, resident_bytes: resident, .. }, .. } =
        call.host.process();
    let allocated = call.host.allocated_bytes();
    call.reply
        .verbatim(b"txt", format!("{allocator}\nAllocated: {allocated}, active: {active}, resident: {resident}\n"));
    Ok(())
}

fn purge(_: &mut Node, call: &mut Call) -> Result {
    call.host.purge_memory();
    call.ok()
}
