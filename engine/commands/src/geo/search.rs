//! Finding the places in a circle or a box.

use redoubt_base::Room;
use redoubt_resp::Reply;
use redoubt_values::{Cut, Element, End, SortedSet, SortedSetRef};

use super::{
    Point,
    query::{Dialect, Query},
    write_distance, write_point,
};
use crate::{collection::reader, prelude::*, sorted_set, table::KeyFlags};

pub fn rows() -> Vec<Row> {
    macro_rules! radius_syntax {
        ($center:literal, $more:literal) => {
            concat!(
                "key ",
                $center,
                " radius <M | KM | FT | MI> [WITHCOORD] [WITHDIST] [WITHHASH] ",
                "[COUNT count [ANY]] [ASC | DESC]",
                $more
            )
        };
    }
    macro_rules! search_syntax {
        ($keys:literal, $more:literal) => {
            concat!(
                $keys,
                " <FROMMEMBER member | FROMLONLAT longitude latitude> ",
                "<BYRADIUS radius <M | KM | FT | MI> | BYBOX width height <M | KM | FT | MI>> ",
                "[ASC | DESC] [COUNT count [ANY]] ",
                $more
            )
        };
    }
    const FROM_POINT: &str = "`GEOSEARCH` or `GEOSEARCHSTORE` with `BYRADIUS`";
    const FROM_MEMBER: &str = "`GEOSEARCH` or `GEOSEARCHSTORE` with `BYRADIUS` and `FROMMEMBER`";
    let storing = |name, options_at: i32, handler| {
        let row = Row::new(name, -options_at, handler).flags(WRITE | DENYOOM).key(1, RO | ACCESS);
        let after = |word| KeySpec::after(word, options_at as isize, OW | UPDATE);
        row.keys(after("STORE")).keys(after("STOREDIST"))
    };
    vec![
        reader("geosearch", -7, |cx| search(cx, Dialect::Search)).doc(
            "6.2.0",
            search_syntax!("key", "[WITHCOORD] [WITHDIST] [WITHHASH]"),
            "Finds the places in a circle or a box.",
        ),
        Row::new("geosearchstore", -8, |cx| search(cx, Dialect::SearchStore))
            .flags(WRITE | DENYOOM)
            .key(1, OW | UPDATE)
            .key(2, RO | ACCESS)
            .doc("6.2.0", search_syntax!("destination source", "[STOREDIST]"), "Stores what GEOSEARCH finds."),
        storing("georadius", 6, |cx| radius(cx, false, true)).locate(locate::<6>).deprecated("6.2.0", FROM_POINT).doc(
            "3.2.0",
            radius_syntax!("longitude latitude", " [STORE key | STOREDIST key]"),
            "Finds the places around a point, and may store them.",
        ),
        storing("georadiusbymember", 5, |cx| radius(cx, true, true))
            .locate(locate::<5>)
            .deprecated("6.2.0", FROM_MEMBER)
            .doc(
                "3.2.0",
                radius_syntax!("member", " [STORE key | STOREDIST key]"),
                "Finds the places around another, and may store them.",
            ),
        reader("georadius_ro", -6, |cx| radius(cx, false, false)).deprecated("6.2.0", FROM_POINT).doc(
            "3.2.10",
            radius_syntax!("longitude latitude", ""),
            "Finds the places around a point.",
        ),
        reader("georadiusbymember_ro", -5, |cx| radius(cx, true, false)).deprecated("6.2.0", FROM_MEMBER).doc(
            "3.2.10",
            radius_syntax!("member", ""),
            "Finds the places around another.",
        ),
    ]
}

/// The key specifications see only the first STORE, but it is the last that is written to: ACL must see them all.
fn locate<const OPTIONS_AT: usize>(args: &[&[u8]], visit: &mut dyn FnMut(usize, KeyFlags)) {
    visit(1, RO | ACCESS);
    let mut positions = OPTIONS_AT..args.len();
    while positions.any(|at| args[at].is("store") || args[at].is("storedist")) {
        positions.next().into_iter().for_each(|at| visit(at, OW | UPDATE));
    }
}

struct Place<'a> {
    name: Element<'a>,
    score: f64,
    meters: f64,
}

fn radius(cx: &mut Context, by_member: bool, may_store: bool) -> Result {
    search(cx, Dialect::Radius { by_member, may_store })
}

fn search(cx: &mut Context, dialect: Dialect) -> Result {
    let source = cx.args[if dialect == Dialect::SearchStore { 2 } else { 1 }];
    let set = cx.db.get::<SortedSet>(source)?.unwrap_or_default();
    let query = Query::parse(cx.args, dialect, set)?;
    let places = find(set, &query, cx.room)?;
    let Some(destination) = query.destination else {
        cx.reply.array(places.len());
        places.iter().for_each(|place| write_place(cx.reply, place, &query));
        return Ok(());
    };
    let score = |place: &Place| if query.stores_distance { place.meters / query.unit } else { place.score };
    let members = places.iter().map(|place| (place.name, score(place)));
    let found = sorted_set::collect(places.len(), members, &cx.settings.limits, cx.room)?;
    let event = if dialect == Dialect::SearchStore { "geosearchstore" } else { "georadiusstore" };
    sorted_set::store(cx, destination, found, event);
    Ok(())
}

fn find<'a>(set: SortedSetRef<'a>, query: &Query, room: Room) -> Result<Vec<Place<'a>>> {
    let Some(region) = query.region() else { return Ok(Vec::new()) };
    let candidates = region.cells().into_iter().flat_map(|cell| {
        let before = |score| Cut::Score { score, after: false };
        set.range(set.ranks_between(before(cell.scores().start), before(cell.scores().end)), End::Front)
    });
    let inside = candidates.filter_map(|(name, score)| {
        Some(Place { name, score, meters: region.distance_within(Point::of_score(score))? })
    });
    let count = query.count.unwrap_or(usize::MAX);
    let mut places = room::Tally::new(room).collect(inside.take(if query.takes_any { count } else { usize::MAX }))?;
    match query.order {
        Some(End::Back) => places.sort_by(|left, right| right.meters.total_cmp(&left.meters)),
        None if query.count.is_none() || query.takes_any => {}
        _ => places.sort_by(|left, right| left.meters.total_cmp(&right.meters)),
    }
    places.truncate(count);
    Ok(places)
}

fn write_place(reply: &mut Reply, place: &Place, query: &Query) {
    let extras = [query.with_distance, query.with_hash, query.with_point].iter().filter(|wanted| **wanted).count();
    if extras > 0 {
        reply.array(1 + extras);
    }
    reply.bulk(place.name);
    if query.with_distance {
        write_distance(reply, place.meters / query.unit);
    }
    if query.with_hash {
        reply.int(place.score as i64);
    }
    if query.with_point {
        write_point(reply, Point::of_score(place.score));
    }
}
