//! Notices that the place has changed since a keyframe was made of it.
//!
//! Only keyframes are fused, and a revisit makes none. So a keyframe that the camera now contradicts serves no
//! more, and the one that replaces it brings the change into the map.

use crate::frame::WorkingFrame;
use glam::{Vec2, Vec3};
use voxroam_align::{FrameMotion, Template, ViewSample};
use voxroam_core::geometry::{Image, Pose, Time, pose};

/// Seconds for which a keyframe serves whatever happens. It bounds how fast a busy place grows the map.
const LEAST_AGE: f64 = 10.0;
/// The share of a view that must have changed: a thing about 8° across.
const LEAST_CHANGE: f64 = 0.02;
/// A view sees through a point if all that it shows round there lies this share further off.
const CLEARANCE: f32 = 0.15;
/// The pyramids' level at which views are compared. One pixel there covers the errors of pose and timing.
const LEVEL: usize = 2;

/// Whether a keyframe and a frame at a sure pose contradict each other. `taken` is None for a keyframe of an earlier
/// run, whose clock says nothing of its age.
pub(crate) fn has_changed(
    old: &Template,
    taken: Option<Time>,
    frame: &WorkingFrame,
    camera_from_reference: &Pose,
    motion: &FrameMotion,
) -> bool {
    if taken.is_some_and(|taken| frame.time.since(taken) < LEAST_AGE) {
        return false;
    }
    let now = &frame.pyramid;
    let into_frame = now.depth_warp(camera_from_reference, motion, LEVEL);
    let left = share_seen_through(&old.sample, &now.depth[LEVEL], |point| {
        let point = into_frame.apply(point);
        (into_frame.camera.project(point), point.z)
    });
    let undone = now.depth_warp(&Pose::identity(), &FrameMotion { velocity: -motion.velocity, ..*motion }, LEVEL);
    let (into_reference, camera) = (pose::affine(&camera_from_reference.inverse()), old.pyramid.camera_at(LEVEL));
    let came = share_seen_through(&frame.sample, &old.pyramid.depth[LEVEL], |point| {
        let point = into_reference.transform_point3(undone.apply(point));
        (camera.project(point), point.z)
    });
    left.max(came) > LEAST_CHANGE
}

/// The share of one view that another's `depth` sees through. `locate` gives a point's pixel and depth in the other.
fn share_seen_through(view: &ViewSample, depth: &Image<f32>, locate: impl Fn(Vec3) -> (Vec2, f32)) -> f64 {
    let last = Vec2::new(depth.width() as f32, depth.height() as f32) - 2.0;
    view.share_of_view(|point| {
        let (pixel, z) = locate(point);
        let is_inside = z > 0.0 && pixel.cmpge(Vec2::ONE).all() && pixel.cmple(last).all();
        let at = (pixel + 0.5).as_usizevec2();
        let is_beyond = |seen: &f32| *seen > z * (1.0 + CLEARANCE);
        is_inside && (at.y - 1..=at.y + 1).all(|y| depth.row(y)[at.x - 1..=at.x + 1].iter().all(is_beyond))
    })
}
