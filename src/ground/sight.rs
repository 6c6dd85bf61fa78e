//! Tells a hole in the ground from a shiny floor, where a depth image sees below the ground.

use glam::Vec3A;

/// Metres between the places that are tried on the way to a hole's far rim, and how many are.
const STRIDE: f32 = 0.05;
const STRIDES: usize = 60;
/// Metres by which depth must end beyond the rim to lie under the ground there, and not on the rim's own face.
const UNDERCUT: f32 = 0.15;
/// Metres below the ground from which depth is more likely a hole than noise, next to a known hole.
const SUNKEN: f32 = 0.005;

/// What a depth image says of a place on the ground.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Beneath {
    /// It is out of view, or has no reading.
    Unseen,
    /// The ground is there, or something hides it.
    Nothing,
    /// What is seen below it is the mirror image of something above it.
    Reflection,
    /// What is seen below it runs on under solid ground. That is false depth, or a hatch in a very thin floor.
    Undercut,
    Hole,
}

/// A depth image in a level frame.
pub(crate) trait Sight {
    fn camera(&self) -> Vec3A;

    /// How far the surface is along the ray through a point, as a multiple of that point's own distance.
    fn reading(&self, point: Vec3A) -> Option<f32>;

    /// Where the ray through a point ends.
    fn end(&self, point: Vec3A) -> Option<Vec3A> {
        self.reading(point).map(|times| self.camera() + (point - self.camera()) * times)
    }

    /// Whether the ray past a place on the ground ends on the face of a hole's far rim, though less than `step` down.
    fn is_before_rim(&self, ground: Vec3A, step: f32) -> bool {
        let ray = ground - self.camera();
        let nearer = ground + ray.with_z(0.0) * (step / ray.z).max(-0.5);
        self.end(ground).is_some_and(|end| end.z < ground.z - SUNKEN) && self.beneath(nearer, step) == Beneath::Hole
    }

    /// `step` is the least depth below `ground` that counts.
    fn beneath(&self, ground: Vec3A, step: f32) -> Beneath {
        let Some(mut end) = self.end(ground) else { return Beneath::Unseen };
        let is_below = |end: Vec3A| end.z < ground.z - step;
        if ground.z >= self.camera().z || !is_below(end) {
            return Beneath::Nothing;
        }
        let mirrored = end.with_z(2.0 * ground.z - end.z);
        if self.end(mirrored).is_some_and(|seen| seen.distance(mirrored) < margin(end.distance(self.camera()))) {
            return Beneath::Reflection;
        }
        let outward = (ground - self.camera()).with_z(0.0).normalize_or(Vec3A::X);
        for place in (1..=STRIDES).map(|stride| ground + outward * STRIDE * stride as f32) {
            match self.end(place) {
                Some(next) if is_below(next) => end = next,
                Some(rim) if rim.z < ground.z + step && (end - rim).dot(outward) > UNDERCUT => {
                    return Beneath::Undercut;
                }
                Some(_) => break,
                None => {}
            }
        }
        Beneath::Hole
    }
}

/// Metres by which two readings of one surface may differ at this range: a cell, then a stereo camera's noise.
pub(crate) fn margin(range: f32) -> f32 {
    0.06 + 0.005 * range * range
}
