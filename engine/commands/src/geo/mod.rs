//! Places on the Earth, kept as a sorted set whose scores are 52-bit geohashes.

mod grid;
mod points;
mod query;
mod region;
mod search;

use grid::Point;
use redoubt_resp::Reply;

use crate::prelude::*;

pub fn rows() -> Vec<Row> {
    family(Group::Geo, [points::rows(), search::rows()].into_iter().flatten())
}

fn parse_point(longitude: &[u8], latitude: &[u8]) -> Result<Point> {
    let (longitude, latitude) = (longitude.float()?, latitude.float()?);
    let invalid = || Error::new(format!("ERR invalid longitude,latitude pair {longitude:.6},{latitude:.6}"));
    Some(Point { longitude, latitude }).filter(Point::is_valid).ok_or_else(invalid)
}

/// The meters in a unit.
fn parse_unit(arg: &[u8]) -> Result<f64> {
    match arg.keyword().as_bytes() {
        b"m" => Ok(1.0),
        b"km" => Ok(1000.0),
        b"ft" => Ok(0.3048),
        b"mi" => Ok(1609.34),
        _ => Err(Error::fixed("ERR unsupported unit provided. please use M, KM, FT, MI")),
    }
}

/// A string with four decimals, in both protocols.
fn write_distance(reply: &mut Reply, distance: f64) {
    let scaled = (distance * 10_000.0).round_ties_even() as u64;
    reply.bulk(format!("{}.{:04}", scaled / 10_000, scaled % 10_000));
}

fn write_point(reply: &mut Reply, point: Point) {
    reply.array(2);
    for degrees in [point.longitude, point.latitude] {
        reply.double_text(format!("{degrees:.17}").trim_end_matches('0').trim_end_matches('.').as_bytes());
    }
}
