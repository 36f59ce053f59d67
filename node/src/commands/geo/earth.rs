//! Places on the Earth, and the scores that stand for them in a sorted set.
//!
//! A score has 26 bits of longitude and 26 of latitude, interleaved, so each cell of any coarser grid is one range of scores.
//! The limits, the radius and the order of the arithmetic are Redis's, which makes scores and distances the same as there.

use std::{
    collections::BTreeSet,
    f64::consts::FRAC_PI_2,
    ops::{Range, RangeInclusive},
};

const BITS: u32 = 26;
const MAX_LONGITUDE: f64 = 180.0;
/// That of the usual web maps.
const MAX_LATITUDE: f64 = 85.051_128_78;
const RADIUS_METRES: f64 = 6_372_797.560_856;
/// A search reads at most this many cells in each direction.
const MAX_CELLS: u64 = 4;
/// Wider than a cell of the finest grid, so that rounding leaves no place out.
const MARGIN_DEGREES: f64 = 1e-5;

/// In degrees.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Place {
    pub longitude: f64,
    pub latitude: f64,
}

fn cell_of(degrees: f64, max: f64) -> u64 {
    ((degrees + max) / (2.0 * max) * f64::from(1 << BITS)) as u64
}

fn middle_of(cell: u64, max: f64) -> f64 {
    let edge = |cell: u64| -max + cell as f64 / f64::from(1 << BITS) * (2.0 * max);
    ((edge(cell) + edge(cell + 1)) / 2.0).clamp(-max, max)
}

fn interleave(column: u64, row: u64) -> u64 {
    (0..32).fold(0, |bits, at| bits | (column >> at & 1) << (2 * at + 1) | (row >> at & 1) << (2 * at))
}

/// The bits at even positions, closed up.
fn every_other(bits: u64) -> u64 {
    let steps = [
        (1, 0x3333_3333_3333_3333),
        (2, 0x0F0F_0F0F_0F0F_0F0F),
        (4, 0x00FF_00FF_00FF_00FF),
        (8, 0xFFFF_0000_FFFF),
        (16, 0xFFFF_FFFF),
    ];
    steps.into_iter().fold(bits & 0x5555_5555_5555_5555, |bits, (shift, mask)| (bits | bits >> shift) & mask)
}

impl Place {
    pub fn is_on_the_map(self) -> bool {
        self.longitude.abs() <= MAX_LONGITUDE && self.latitude.abs() <= MAX_LATITUDE
    }

    pub fn score(self) -> f64 {
        interleave(cell_of(self.longitude, MAX_LONGITUDE), cell_of(self.latitude, MAX_LATITUDE)) as f64
    }

    pub fn of_score(score: f64) -> Self {
        let [column, row] = [score as u64 >> 1, score as u64].map(every_other);
        Self { longitude: middle_of(column, MAX_LONGITUDE), latitude: middle_of(row, MAX_LATITUDE) }
    }

    /// The standard geohash, whose latitudes go to the poles. A score has bits for only ten of its eleven letters.
    pub fn geohash(self) -> [u8; 11] {
        let bits = interleave(cell_of(self.longitude, MAX_LONGITUDE), cell_of(self.latitude, 90.0));
        let letter = |at: usize| if at < 10 { (bits >> (47 - 5 * at)) as usize % 32 } else { 0 };
        std::array::from_fn(|at| b"0123456789bcdefghjkmnpqrstuvwxyz"[letter(at)])
    }

    fn metres_north_of(self, other: Self) -> f64 {
        RADIUS_METRES * (self.latitude.to_radians() - other.latitude.to_radians())
    }

    /// Along a great circle, by the haversine formula.
    pub fn metres_to(self, other: Self) -> f64 {
        let across = ((other.longitude.to_radians() - self.longitude.to_radians()) / 2.0).sin();
        if across == 0.0 {
            return other.metres_north_of(self).abs();
        }
        let (from, to) = (self.latitude.to_radians(), other.latitude.to_radians());
        let along = ((to - from) / 2.0).sin();
        2.0 * RADIUS_METRES * (along * along + from.cos() * to.cos() * across * across).sqrt().min(1.0).asin()
    }
}

/// In metres.
#[derive(Clone, Copy)]
pub enum Shape {
    Circle { radius: f64 },
    Box { width: f64, height: f64 },
}

impl Shape {
    /// How far a place is from the shape's centre, if it is inside.
    pub fn metres_inside(self, centre: Place, place: Place) -> Option<f64> {
        match self {
            Self::Circle { radius } => Some(centre.metres_to(place)).filter(|&metres| metres <= radius),
            Self::Box { width, height } => {
                let is_inside = place.metres_north_of(centre).abs() <= height / 2.0
                    && place.metres_to(Place { latitude: place.latitude, ..centre }) <= width / 2.0;
                is_inside.then(|| centre.metres_to(place))
            }
        }
    }

    /// A few ranges of scores that hold every place inside it, and some others.
    pub fn scores_around(self, centre: Place) -> impl Iterator<Item = Range<u64>> {
        let (across, along) = match self {
            Self::Circle { radius } => (radius, radius),
            Self::Box { width, height } => (width / 2.0, height / 2.0),
        };
        let north = (along / RADIUS_METRES).to_degrees() + MARGIN_DEGREES;
        // Degrees of longitude are shortest at the edge that is nearest to a pole.
        let narrowest = (centre.latitude.abs() + north).min(MAX_LATITUDE).to_radians().cos();
        let sine = (across / RADIUS_METRES / 2.0).min(FRAC_PI_2).sin() / narrowest;
        let east = 2.0 * sine.min(1.0).asin().to_degrees() + MARGIN_DEGREES;

        let cells = |middle: f64, reach: f64, max: f64| -> Option<RangeInclusive<u64>> {
            let (low, high) = ((middle - reach).max(-max), (middle + reach).min(max));
            (low <= high).then(|| cell_of(low, max)..=cell_of(high, max))
        };
        let rows = cells(centre.latitude, north, MAX_LATITUDE).unwrap_or(0..=0);
        // The shape may reach round the date line.
        let columns = [-360.0, 0.0, 360.0].map(|turn| cells(centre.longitude + turn, east, MAX_LONGITUDE));
        let coarser = |range: &RangeInclusive<u64>, shift: u32| range.start() >> shift..=range.end() >> shift;
        let is_few = |shift| {
            columns.iter().flatten().chain([&rows]).all(|it| (it.end() >> shift) - (it.start() >> shift) < MAX_CELLS)
        };
        let shift = (0..BITS).find(|&shift| is_few(shift)).unwrap_or(BITS);
        let all = columns.iter().flatten().flat_map(|range| coarser(range, shift));
        let all: BTreeSet<_> =
            all.flat_map(|column| coarser(&rows, shift).map(move |row| interleave(column, row))).collect();
        all.into_iter().map(move |cell| cell << (2 * shift)..(cell + 1) << (2 * shift))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn a_search_reads_every_place_that_is_inside_its_shape(
            (longitude, latitude) in (prop_oneof![-180.0..=180.0, Just(180.0), Just(-179.999)], -MAX_LATITUDE..=MAX_LATITUDE),
            (east, north, scale) in (-1.0..1.0f64, -1.0..1.0f64, -5..3),
        ) {
            let (centre, degrees) = (Place { longitude, latitude }, 2.0 * 10f64.powi(scale));
            let score = Place {
                longitude: (longitude + east * degrees + 540.0) % 360.0 - 180.0,
                latitude: (latitude + north * degrees).clamp(-MAX_LATITUDE, MAX_LATITUDE),
            }
            .score();
            let radius = centre.metres_to(Place::of_score(score));
            for shape in [Shape::Circle { radius }, Shape::Box { width: 2.0 * radius, height: 2.0 * radius }] {
                let is_inside = shape.metres_inside(centre, Place::of_score(score)).is_some();
                prop_assert!(!is_inside || shape.scores_around(centre).any(|range| range.contains(&(score as u64))));
            }
        }
    }
}
