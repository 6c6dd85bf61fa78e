//! Finds the floor among the large planes of the newest keyframes: which way is up, and how high the camera is.

use crate::quantile;
use nalgebra::Vector3;
use std::collections::VecDeque;
use voxroam_core::geometry::{Rotation, pose};
use voxroam_core::model::KeyframeId;

/// The keyframes with planes that are remembered, and the fewest that must agree.
const MEMORY: usize = 64;
const LEAST_VIEWS: usize = 4;
/// Radians within which two normals are one, and within which a floor lies of where a mounting puts it.
const PARALLEL: f64 = 0.035;
const NEARLY_LEVEL: f64 = 0.09;
/// Metres within which two heights are one.
const SAME_HEIGHT: f64 = 0.03;
/// A depth camera's errors are smooth, so no number of views fixes a height better than this share of it.
const DEPTH_ERROR: f64 = 0.01;
/// With no mounting known, a floor's normal lies within these radians of the image's up, and the camera has turned
/// about it by this many. A wall fails one or the other.
const UPRIGHT: f64 = 1.05;
const LEAST_TURN: f64 = 0.5;
/// Metres. A surface that stays closer than this above a robot is the floor of one that is taken to be upside down.
const LOWEST_CEILING: f64 = 1.0;

/// In a camera's frame.
#[derive(Clone, Copy, Debug)]
pub struct Plane {
    /// Of unit length, and towards the camera.
    pub normal: Vector3<f64>,
    pub distance: f64,
}

#[derive(Default)]
pub struct Floor {
    views: VecDeque<(KeyframeId, Vec<Plane>)>,
}

impl Floor {
    pub fn add(&mut self, keyframe: KeyframeId, planes: Vec<Plane>) {
        self.views.extend((!planes.is_empty()).then_some((keyframe, planes)));
        self.views.drain(..self.views.len().saturating_sub(MEMORY));
    }

    /// The height above the floor of a camera that has this `up`, and its standard deviation. Tables are level too, so
    /// the floor is the lowest surface that a quarter of the views share.
    pub fn height(&self, up: &Vector3<f64>) -> Option<(f64, f64)> {
        let lowest = self.views.iter().filter_map(|(_, planes)| {
            planes
                .iter()
                .filter(|plane| plane.normal.angle(up) < NEARLY_LEVEL)
                .map(|plane| plane.distance)
                .reduce(f64::max)
        });
        let rough = quantile(lowest.clone(), 0.75)?;
        let near = lowest.filter(|height| (height - rough).abs() < SAME_HEIGHT);
        let height = quantile(near.clone(), 0.5)?;
        let count = Some(near.clone().count()).filter(|count| *count >= LEAST_VIEWS)? as f64;
        let scatter = near.map(|own| (own - height).powi(2)).sum::<f64>().sqrt() / count;
        Some((height, scatter.hypot(DEPTH_ERROR * height)))
    }

    /// Whether the floor is on the wrong side for this `up`.
    pub(crate) fn is_overhead(&self, up: &Vector3<f64>) -> bool {
        let below = self.height(up).map_or(f64::INFINITY, |(height, _)| height);
        self.height(&-up).is_some_and(|(above, _)| above < below.min(LOWEST_CEILING))
    }

    /// The floor's normal in a part of the map. `rotation` gives each keyframe's there, and `up` is what a mounting
    /// says in the camera's frame.
    pub fn normal(
        &self,
        rotation: impl Fn(KeyframeId) -> Option<Rotation>,
        up: Option<Vector3<f64>>,
    ) -> Option<Vector3<f64>> {
        let (expected, within) = up.map_or((-Vector3::y(), UPRIGHT), |up| (up, NEARLY_LEVEL));
        let views = self.views.iter().filter_map(|(keyframe, planes)| Some((rotation(*keyframe)?, planes)));
        let sightings: Vec<(Rotation, Vector3<f64>)> = views
            .flat_map(|(rotation, planes)| planes.iter().map(move |plane| (rotation, plane.normal)))
            .filter(|(_, normal)| normal.angle(&expected) < within)
            .map(|(rotation, normal)| (rotation, rotation * normal))
            .collect();
        let like = |normal: Vector3<f64>| sightings.iter().filter(move |(_, own)| own.dot(&normal) > PARALLEL.cos());
        let (first, best) = sightings.iter().max_by_key(|(_, normal)| like(*normal).count())?;
        let normal = like(*best).map(|(_, normal)| normal).sum::<Vector3<f64>>().try_normalize(0.0)?;
        let turns = like(*best).map(|(rotation, _)| pose::log(&(rotation * first.inverse())).dot(&normal));
        let (left, right) = turns.fold((0.0, 0.0), |(left, right), turn| (turn.max(left), turn.min(right)));
        (like(*best).count() >= LEAST_VIEWS && (up.is_some() || left - right > LEAST_TURN)).then_some(normal)
    }
}
