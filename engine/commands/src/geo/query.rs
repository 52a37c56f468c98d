//! The arguments of GEOSEARCH and of its older forms.

use redoubt_base::number::parse_f64;
use redoubt_values::{End, SortedSetRef};

use super::{
    Point, parse_point, parse_unit,
    region::{Extent, Region},
};
use crate::prelude::*;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Dialect {
    Radius { by_member: bool, may_store: bool },
    Search,
    SearchStore,
}

#[derive(Default)]
pub struct Query<'a> {
    /// The center is unknown only when the key is missing, and the extent may be too.
    center: Option<Point>,
    extent: Option<Extent>,
    is_from_member: Option<bool>,
    /// The meters in the unit that distances are given in.
    pub unit: f64,
    /// The nearest places are at the front.
    pub order: Option<End>,
    pub count: Option<usize>,
    /// Whether the first `count` places found will do.
    pub takes_any: bool,
    pub with_distance: bool,
    pub with_hash: bool,
    pub with_point: bool,
    pub destination: Option<&'a [u8]>,
    pub stores_distance: bool,
}

impl<'a> Query<'a> {
    pub fn parse(args: &[&'a [u8]], dialect: Dialect, set: SortedSetRef) -> Result<Self> {
        let mut query = Self::default();
        let options = match dialect {
            Dialect::Radius { by_member: false, .. } => {
                query.center = Some(parse_point(args[2], args[3])?);
                query.set_circle(args[4], args[5])?;
                &args[6..]
            }
            Dialect::Radius { by_member: true, .. } => {
                query.center_on(args[2], set)?;
                if !set.is_empty() {
                    query.set_circle(args[3], args[4])?;
                }
                &args[5..]
            }
            Dialect::Search => &args[2..],
            Dialect::SearchStore => {
                query.destination = Some(args[1]);
                &args[3..]
            }
        };
        query.read_options(options, dialect, set)?;
        query.check(args[0], dialect)?;
        Ok(query)
    }

    pub fn region(&self) -> Option<Region> {
        Some(Region { center: self.center?, extent: self.extent? })
    }

    fn read_options(&mut self, mut args: &[&'a [u8]], dialect: Dialect, set: SortedSetRef) -> Result {
        let is_search = matches!(dialect, Dialect::Search | Dialect::SearchStore);
        let may_store = matches!(dialect, Dialect::Radius { may_store: true, .. });
        while let Some(option) = args.split_off_first() {
            let mut values = |count: usize| args.split_off(..count).ok_or(Error::SYNTAX);
            match option.keyword().as_bytes() {
                b"withdist" => self.with_distance = true,
                b"withhash" => self.with_hash = true,
                b"withcoord" => self.with_point = true,
                b"any" => self.takes_any = true,
                b"asc" => self.order = Some(End::Front),
                b"desc" => self.order = Some(End::Back),
                b"count" => match values(1)?[0].int()? {
                    count @ 1.. => self.count = Some(count as usize),
                    _ => return Err(Error::fixed("ERR COUNT must be > 0")),
                },
                word @ (b"store" | b"storedist") if may_store => {
                    (self.destination, self.stores_distance) = (Some(values(1)?[0]), word == b"storedist");
                }
                b"storedist" if dialect == Dialect::SearchStore => self.stores_distance = true,
                b"frommember" if is_search && self.is_from_member != Some(false) => {
                    self.center_on(values(1)?[0], set)?
                }
                b"fromlonlat" if is_search && self.is_from_member != Some(true) => {
                    let degrees = values(2)?;
                    (self.center, self.is_from_member) = (Some(parse_point(degrees[0], degrees[1])?), Some(false));
                }
                b"byradius" if is_search && !matches!(self.extent, Some(Extent::Box { .. })) => {
                    values(2).and_then(|size| self.set_circle(size[0], size[1]))?;
                }
                b"bybox" if is_search && !matches!(self.extent, Some(Extent::Circle { .. })) => {
                    values(3).and_then(|size| self.set_box(size[0], size[1], size[2]))?;
                }
                _ => return Err(Error::SYNTAX),
            }
        }
        Ok(())
    }

    fn check(&self, command: &[u8], dialect: Dialect) -> Result {
        let is_search = matches!(dialect, Dialect::Search | Dialect::SearchStore);
        if self.destination.is_some() && (self.with_distance || self.with_hash || self.with_point) {
            let what = if is_search { "GEOSEARCHSTORE" } else { "STORE option in GEORADIUS" };
            Err(Error::new(format!("ERR {what} is not compatible with WITHDIST, WITHHASH and WITHCOORD options")))
        } else if is_search && self.is_from_member.is_none() {
            Err(Error::quoting("ERR exactly one of FROMMEMBER or FROMLONLAT can be specified for ", command, ""))
        } else if is_search && self.extent.is_none() {
            Err(Error::quoting("ERR exactly one of BYRADIUS and BYBOX can be specified for ", command, ""))
        } else if self.takes_any && self.count.is_none() {
            Err(Error::fixed("ERR the ANY argument requires COUNT argument"))
        } else {
            Ok(())
        }
    }

    fn center_on(&mut self, member: &[u8], set: SortedSetRef) -> Result {
        (self.center, self.is_from_member) = (set.score(member).map(Point::of_score), Some(true));
        if self.center.is_none() && !set.is_empty() {
            return Err(Error::fixed("ERR could not decode requested zset member"));
        }
        Ok(())
    }

    fn set_circle(&mut self, radius: &[u8], unit: &[u8]) -> Result {
        let radius = parse_f64(radius).ok_or(Error::fixed("ERR need numeric radius"))?;
        if radius < 0.0 {
            return Err(Error::fixed("ERR radius cannot be negative"));
        }
        self.unit = parse_unit(unit)?;
        self.extent = Some(Extent::Circle { radius: radius * self.unit });
        Ok(())
    }

    fn set_box(&mut self, width: &[u8], height: &[u8], unit: &[u8]) -> Result {
        let width = parse_f64(width).ok_or(Error::fixed("ERR need numeric width"))?;
        let height = parse_f64(height).ok_or(Error::fixed("ERR need numeric height"))?;
        if width < 0.0 || height < 0.0 {
            return Err(Error::fixed("ERR height or width cannot be negative"));
        }
        self.unit = parse_unit(unit)?;
        self.extent = Some(Extent::Box { half_width: width * self.unit / 2.0, half_height: height * self.unit / 2.0 });
        Ok(())
    }
}
