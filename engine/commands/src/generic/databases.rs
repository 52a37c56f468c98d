//! Commands on whole databases.

use crate::prelude::*;

pub fn rows() -> Vec<Row> {
    const EVERYWHERE: &str = "request_policy:all_shards response_policy:all_succeeded";
    let dangerous = Categories::KEYSPACE | Categories::DANGEROUS;
    family(
        Group::Server,
        [
            Row::new("dbsize", 1, dbsize)
                .flags(READONLY | FAST)
                .acl(Categories::KEYSPACE)
                .tips("request_policy:all_shards response_policy:agg_sum")
                .doc("1.0.0", "", "Counts the keys in this database."),
            Row::new("flushdb", -1, |cx| flush(cx, Some(cx.db.index())))
                .flags(WRITE)
                .acl(dangerous)
                .tips(EVERYWHERE)
                .doc("1.0.0", "[ASYNC | SYNC]", "Deletes every key in this database."),
            Row::new("flushall", -1, |cx| flush(cx, None)).flags(WRITE).acl(dangerous).tips(EVERYWHERE).doc(
                "1.0.0",
                "[ASYNC | SYNC]",
                "Deletes every key in every database.",
            ),
            Row::new("swapdb", 3, swapdb).flags(WRITE | FAST).acl(dangerous).doc(
                "4.0.0",
                "index1 index2",
                "Exchanges the contents of two databases.",
            ),
        ],
    )
}

fn dbsize(cx: &mut Context) -> Result {
    cx.reply.count(cx.db.count());
    Ok(())
}

fn flush(cx: &mut Context, which: Option<usize>) -> Result {
    let lazy = match cx.args[1..] {
        [] => cx.settings.lazy_flush,
        [mode] if mode.is("async") || mode.is("sync") => mode.is("async"),
        _ => return Err(Error::SYNTAX),
    };
    cx.db.keyspace().flush(which, lazy);
    cx.reply.ok();
    Ok(())
}

fn swapdb(cx: &mut Context) -> Result {
    if cx.settings.is_cluster {
        return Err(Error::fixed("ERR SWAPDB is not allowed in cluster mode"));
    }
    let any = i32::MIN.into()..=i32::MAX.into();
    cx.args[1].int_or(any.clone(), "ERR invalid first DB index")?;
    cx.args[2].int_or(any, "ERR invalid second DB index")?;
    let keyspace = cx.db.keyspace();
    keyspace.swap(cx.args[1].db(keyspace.databases())?, cx.args[2].db(keyspace.databases())?);
    cx.reply.ok();
    Ok(())
}
