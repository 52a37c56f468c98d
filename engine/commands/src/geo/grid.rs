//! Points, distances, and the grid of geohashes.
//!
//! Scores are stored and distances are compared digit for digit, so the order of the arithmetic here is part of the
//! format.

use std::ops::Range;

pub const EARTH_RADIUS_METERS: f64 = 6_372_797.560_856;
/// A score has this many bits of each coordinate.
pub const FULL_DEPTH: u32 = 26;

/// The degrees from `-limit` to `limit`, cut into `2^depth` strips.
#[derive(Clone, Copy)]
struct Axis {
    limit: f64,
}

const LONGITUDES: Axis = Axis { limit: 180.0 };
/// Where the Web Mercator projection is square.
const LATITUDES: Axis = Axis { limit: 85.051_128_78 };
/// What geohashes elsewhere use.
const STANDARD_LATITUDES: Axis = Axis { limit: 90.0 };

impl Axis {
    /// The limit itself lands one past the last strip.
    fn strip(self, degrees: f64, depth: u32) -> u32 {
        ((degrees + self.limit) / (2.0 * self.limit) * f64::from(1 << depth)) as u32
    }

    fn span(self, strip: u32, depth: u32) -> Range<f64> {
        let edge = |strip: f64| -self.limit + strip / f64::from(1 << depth) * (2.0 * self.limit);
        edge(strip.into())..edge(f64::from(strip) + 1.0)
    }

    fn middle(self, strip: u32) -> f64 {
        let span = self.span(strip, FULL_DEPTH);
        ((span.start + span.end) / 2.0).clamp(-self.limit, self.limit)
    }
}

/// Runs of 32, 16, 8, 4, 2 and 1 set bits, with as many clear ones between.
const BIT_RUNS: [u64; 6] =
    [u64::MAX >> 32, u64::MAX / 65_537, u64::MAX / 257, u64::MAX / 17, u64::MAX / 5, u64::MAX / 3];

/// Moves each bit to twice its place.
fn spread(strip: u32) -> u64 {
    (1..6).fold(strip.into(), |bits: u64, step| (bits | bits << (32 >> step)) & BIT_RUNS[step])
}

/// Undoes [`spread`], ignoring the odd bits.
fn gather(bits: u64) -> u32 {
    (1..6).rfold(bits & BIT_RUNS[5], |bits, step| (bits | bits >> (32 >> step)) & BIT_RUNS[step - 1]) as u32
}

#[derive(Clone, Copy)]
pub struct Point {
    pub longitude: f64,
    pub latitude: f64,
}

impl Point {
    pub fn is_valid(&self) -> bool {
        self.longitude.abs() <= LONGITUDES.limit && self.latitude.abs() <= LATITUDES.limit
    }

    /// The middle of the cell that a score names. Any score gives a valid point.
    pub fn of_score(score: f64) -> Self {
        let bits = score as i128 as u64;
        Self { longitude: LONGITUDES.middle(gather(bits >> 1)), latitude: LATITUDES.middle(gather(bits)) }
    }

    pub fn score(self) -> u64 {
        Cell::around(self, FULL_DEPTH).bits()
    }

    /// The standard text form. Its last letter is always zero, as 52 bits fill only ten.
    pub fn geohash(self) -> [u8; 11] {
        const LETTERS: &[u8; 32] = b"0123456789bcdefghjkmnpqrstuvwxyz";
        let row = STANDARD_LATITUDES.strip(self.latitude, FULL_DEPTH);
        let bits = Cell { row, ..Cell::around(self, FULL_DEPTH) }.bits();
        std::array::from_fn(|index| if index < 10 { LETTERS[(bits >> (47 - 5 * index)) as usize % 32] } else { b'0' })
    }

    /// In meters, along a meridian.
    pub fn latitude_distance(self, other: Self) -> f64 {
        EARTH_RADIUS_METERS * (other.latitude.to_radians() - self.latitude.to_radians()).abs()
    }

    /// In meters, by the haversine formula.
    pub fn distance(self, other: Self) -> f64 {
        let across = ((other.longitude.to_radians() - self.longitude.to_radians()) / 2.0).sin();
        if across == 0.0 {
            return self.latitude_distance(other);
        }
        let (from, to) = (self.latitude.to_radians(), other.latitude.to_radians());
        let along = ((to - from) / 2.0).sin();
        let haversine = along * along + from.cos() * to.cos() * across * across;
        // Between antipodes rounding can pass 1, whose arcsine is no number.
        2.0 * EARTH_RADIUS_METERS * haversine.sqrt().min(1.0).asin()
    }
}

/// One of the `4^depth` cells of the map. Its points have consecutive scores.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Cell {
    column: u32,
    row: u32,
    depth: u32,
}

impl Cell {
    pub fn around(point: Point, depth: u32) -> Self {
        Self { column: LONGITUDES.strip(point.longitude, depth), row: LATITUDES.strip(point.latitude, depth), depth }
    }

    fn bits(self) -> u64 {
        spread(self.column) << 1 | spread(self.row)
    }

    pub fn scores(self) -> Range<f64> {
        let score = |bits: u64| (bits << (2 * (FULL_DEPTH - self.depth))) as f64;
        score(self.bits())..score(self.bits() + 1)
    }

    /// The map wraps around in both directions.
    pub fn neighbour(self, east: i32, north: i32) -> Self {
        let step = |strip: u32, by| if by == 0 { strip } else { strip.wrapping_add_signed(by) % (1 << self.depth) };
        Self { column: step(self.column, east), row: step(self.row, north), ..self }
    }

    pub fn longitudes(self) -> Range<f64> {
        LONGITUDES.span(self.column, self.depth)
    }

    pub fn latitudes(self) -> Range<f64> {
        LATITUDES.span(self.row, self.depth)
    }
}
