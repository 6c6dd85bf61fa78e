//! Finds the items near a place without looking at all of them: a hashed grid of lists.

use super::grid;
use glam::{DVec3, IVec3};
use rustc_hash::FxHashMap;

/// Metres along a cell: about half of what most searches span.
const EDGE: f64 = 8.0;

/// The numbers of items, by where they are.
#[derive(Default)]
pub struct SpatialIndex(FxHashMap<IVec3, Vec<u32>>);

fn cell_of(place: DVec3) -> IVec3 {
    (place / EDGE).floor().as_ivec3()
}

impl SpatialIndex {
    /// Of these places, numbered from zero.
    pub fn of(places: impl Iterator<Item = DVec3>) -> Self {
        let mut index = Self::default();
        (0..).zip(places).for_each(|(item, place)| index.put(item, None, place));
        index
    }

    /// Adds an item, or moves it from where it `was`.
    pub fn put(&mut self, item: u32, was: Option<DVec3>, place: DVec3) {
        if was.map(cell_of) != Some(cell_of(place)) {
            was.into_iter().for_each(|was| self.remove(item, was));
            self.0.entry(cell_of(place)).or_default().push(item);
        }
    }

    pub fn remove(&mut self, item: u32, place: DVec3) {
        let Some(items) = self.0.get_mut(&cell_of(place)) else { return };
        items.retain(|other| *other != item);
        if items.is_empty() {
            self.0.remove(&cell_of(place));
        }
    }

    /// The items within `radius` of a place, and some more, rising.
    pub fn near(&self, place: DVec3, radius: f64) -> Vec<u32> {
        self.between(place - radius, place + radius)
    }

    /// The items in a box, and some more, rising. The box may be infinite.
    pub(crate) fn between(&self, low: DVec3, high: DVec3) -> Vec<u32> {
        let (low, high) = (cell_of(low), cell_of(high));
        let mut items: Vec<u32> =
            if (high.as_dvec3() - low.as_dvec3() + 1.0).abs().element_product() < self.0.len() as f64 {
                grid::span(low, high).filter_map(|cell| self.0.get(&cell)).flatten().copied().collect()
            } else {
                let inside = self.0.iter().filter(|(cell, _)| cell.cmpge(low).all() && cell.cmple(high).all());
                inside.flat_map(|(_, items)| items).copied().collect()
            };
        items.sort_unstable();
        items
    }
}

#[test]
fn a_search_finds_what_a_look_at_every_item_does_and_little_else() {
    let mut random = fastrand::Rng::with_seed(1);
    let mut place = || DVec3::from_array([300.0, 300.0, 20.0].map(|size| size * (random.f64() - 0.5)));
    let mut places: Vec<DVec3> = (0..3000).map(|_| place()).chain([DVec3::MAX, DVec3::MIN]).collect();
    let mut index = SpatialIndex::of(places.iter().copied());
    for item in (0..3000).step_by(3) {
        let now = place();
        index.put(item as u32, Some(std::mem::replace(&mut places[item], now)), now);
    }
    for radius in [0.0, 3.0, 10.0, 40.0, 200.0].repeat(20) {
        let middle = place();
        let found = index.near(middle, radius);
        let gap = |item: &u32| (places[*item as usize] - middle).abs().max_element();
        assert!(found.iter().all(|item| gap(item) < radius + EDGE));
        assert!(found.into_iter().filter(|item| gap(item) <= radius).eq((0..3002).filter(|item| gap(item) <= radius)));
    }
    assert_eq!(index.near(DVec3::ZERO, f64::INFINITY).len(), places.len());
}
