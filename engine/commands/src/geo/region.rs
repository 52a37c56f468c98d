//! The area of a search, and the cells that cover it.
//!
//! An unsorted search answers cell by cell, and `COUNT ... ANY` stops early, so clients see which cells are chosen and
//! in what order. Both are Redis's.

use std::ops::Range;

use super::grid::{Cell, EARTH_RADIUS_METERS, FULL_DEPTH, Point};

/// Half the equator in the Web Mercator projection.
const HALF_MAP_METERS: f64 = 20_037_726.37;
/// Steps to the east and to the north.
const SEARCH_ORDER: [(i32, i32); 9] = [(0, 0), (0, 1), (0, -1), (1, 0), (-1, 0), (1, 1), (-1, 1), (1, -1), (-1, -1)];

/// In meters.
#[derive(Clone, Copy)]
pub enum Extent {
    Circle { radius: f64 },
    Box { half_width: f64, half_height: f64 },
}

pub struct Region {
    pub center: Point,
    pub extent: Extent,
}

impl Region {
    /// The meters from the center to a point, if it is inside.
    pub fn distance_within(&self, point: Point) -> Option<f64> {
        match self.extent {
            Extent::Circle { radius } => Some(self.center.distance(point)).filter(|distance| *distance <= radius),
            Extent::Box { half_width, half_height } => {
                let is_inside = point.latitude_distance(self.center) <= half_height
                    && point.distance(Point { longitude: self.center.longitude, ..point }) <= half_width;
                is_inside.then(|| self.center.distance(point))
            }
        }
    }

    /// The center's cell and those of its eight neighbours that the region may reach.
    pub fn cells(&self) -> Vec<Cell> {
        let (longitudes, latitudes) = self.bounds();
        let mut depth = self.depth();
        let mut home = Cell::around(self.center, depth);
        let falls_short = home.neighbour(0, 1).latitudes().end < latitudes.end
            || home.neighbour(0, -1).latitudes().start > latitudes.start
            || home.neighbour(1, 0).longitudes().end < longitudes.end
            || home.neighbour(-1, 0).longitudes().start > longitudes.start;
        if falls_short && depth > 1 {
            depth -= 1;
            home = Cell::around(self.center, depth);
        }
        let is_needed = |step, own: Range<f64>, wanted: &Range<f64>| {
            depth == 1 || !((step < 0 && own.start < wanted.start) || (step > 0 && own.end > wanted.end))
        };
        let steps = SEARCH_ORDER.into_iter().filter(|&(east, north)| {
            is_needed(east, home.longitudes(), &longitudes) && is_needed(north, home.latitudes(), &latitudes)
        });
        let mut cells: Vec<_> = steps.map(|(east, north)| home.neighbour(east, north)).collect();
        // On a map of four cells, opposite neighbours are the same one.
        cells.dedup();
        cells
    }

    /// The depth at which a cell is about as wide as the region. Cells narrow toward the poles.
    fn depth(&self) -> u32 {
        let reach = match self.extent {
            Extent::Circle { radius } => radius,
            Extent::Box { half_width, half_height } => (half_width * half_width + half_height * half_height).sqrt(),
        };
        let doublings = (0..32).take_while(|&times| reach * 2f64.powi(times) < HALF_MAP_METERS).count() as u32;
        let polar = [66.0, 80.0].iter().filter(|&&degrees| self.center.latitude.abs() > degrees).count() as u32;
        doublings.saturating_sub(1 + polar).clamp(1, FULL_DEPTH)
    }

    /// The longitudes and latitudes that enclose it. It spans most longitude along the edge nearer to a pole.
    fn bounds(&self) -> (Range<f64>, Range<f64>) {
        let (half_width, half_height) = match self.extent {
            Extent::Circle { radius } => (radius, radius),
            Extent::Box { half_width, half_height } => (half_width, half_height),
        };
        let Point { longitude, latitude } = self.center;
        let along = (half_height / EARTH_RADIUS_METERS).to_degrees();
        let across = (half_width / EARTH_RADIUS_METERS / (latitude.abs() + along).to_radians().cos()).to_degrees();
        (longitude - across..longitude + across, latitude - along..latitude + along)
    }
}
