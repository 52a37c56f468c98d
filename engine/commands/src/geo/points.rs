//! Adding places, and asking about them by name.

use redoubt_base::number::format_int;
use redoubt_resp::Reply;
use redoubt_values::SortedSet;

use super::{Point, parse_point, parse_unit, write_distance, write_point};
use crate::{
    collection::reader,
    prelude::*,
    sorted_set::{Conditions, add},
};

pub fn rows() -> Vec<Row> {
    const MEMBERS: &str = "key [member [member ...]]";
    vec![
        Row::new("geoadd", -5, geoadd).flags(WRITE | DENYOOM).key(1, RW | UPDATE).doc(
            "3.2.0",
            "key [NX | XX] [CH] longitude latitude member [longitude latitude member ...]",
            "Adds places, or moves them.",
        ),
        reader("geopos", -2, geopos).doc("3.2.0", MEMBERS, "Gives the longitude and latitude of places."),
        reader("geohash", -2, geohash).doc("3.2.0", MEMBERS, "Gives the geohash strings of places."),
        reader("geodist", -4, geodist).doc(
            "3.2.0",
            "key member1 member2 [M | KM | FT | MI]",
            "Gives the distance between two places.",
        ),
    ]
}

/// It is logged as ZADD, so a replica need not repeat the arithmetic.
fn geoadd(cx: &mut Context) -> Result {
    let mut args = &cx.args[2..];
    let conditions = (Conditions::NX | Conditions::XX | Conditions::CH).take_from(&mut args);
    let (places @ [_, ..], []) = args.as_chunks() else { return Err(Error::SYNTAX) };
    if conditions.contains(Conditions::NX | Conditions::XX) {
        return Err(Error::SYNTAX);
    }
    let scored =
        places.iter().map(|&[longitude, latitude, name]| Ok((parse_point(longitude, latitude)?.score() as f64, name)));
    let members = scored.collect::<Result<Vec<_>>>()?;
    if add(cx, conditions, &members)? && cx.log.enabled {
        let scores: Vec<_> = members.iter().map(|&(score, _)| format_int(score as u64)).collect();
        let mut logged = cx.args[..cx.args.len() - args.len()].to_vec();
        logged[0] = b"ZADD";
        logged.extend(scores.iter().zip(&members).flat_map(|(score, (_, name))| [&**score, name]));
        cx.log.write(&logged);
    }
    Ok(())
}

fn geopos(cx: &mut Context) -> Result {
    describe(cx, write_point, Reply::null_array)
}

fn geohash(cx: &mut Context) -> Result {
    describe(cx, |reply, point| reply.bulk(point.geohash()), Reply::null)
}

fn describe(cx: &mut Context, write: fn(&mut Reply, Point), write_missing: fn(&mut Reply)) -> Result {
    let (set, names) = (cx.db.get::<SortedSet>(cx.args[1])?.unwrap_or_default(), &cx.args[2..]);
    cx.reply.array(names.len());
    for name in names {
        match set.score(name) {
            Some(score) => write(cx.reply, Point::of_score(score)),
            None => write_missing(cx.reply),
        }
    }
    Ok(())
}

fn geodist(cx: &mut Context) -> Result {
    let unit = match cx.args[4..] {
        [] => 1.0,
        [unit] => parse_unit(unit)?,
        _ => return Err(Error::SYNTAX),
    };
    let set = cx.db.get::<SortedSet>(cx.args[1])?.unwrap_or_default();
    match set.score(cx.args[2]).zip(set.score(cx.args[3])) {
        Some((from, to)) => write_distance(cx.reply, Point::of_score(from).distance(Point::of_score(to)) / unit),
        None => cx.reply.null(),
    }
    Ok(())
}
