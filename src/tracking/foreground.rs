//! Finds what has moved into space that the last reference saw to be empty, so that it is not tracked.
//!
//! A robust fit alone cannot do this: a near thing that slides across a far scene looks like a camera that
//! shifts and turns. Foreground are still fused, since they may be obstacles that stay.

use glam::Vec2;
use voxroam_align::Pyramid;
use voxroam_core::geometry::{Camera, Image, Pose, Time, pose};

/// A point intrudes if the surface that was seen along its ray lies this share further off.
const CLEARANCE: f32 = 0.15;
/// Seconds after which something that has stayed is taken for part of the scene.
const PATIENCE: f64 = 10.0;
/// If more of the view than this seems to intrude, too little would be left to track.
const MOST: f32 = 0.7;

/// At level 2 of a reference.
#[derive(Default)]
pub(crate) struct Foreground {
    camera: Camera,
    /// How far each ray is known to be free of the lasting scene; zero if unknown.
    background: Image<f32>,
    /// The pixels that show an intruder.
    pixels: Vec<(usize, usize)>,
    since: Option<Time>,
}

impl Foreground {
    /// Takes all that a view shows for the scene.
    pub(crate) fn clear(&mut self, view: &Pyramid) {
        (self.camera, self.since) = (view.camera_at(2), None);
        self.background.copy_from(&view.depth[2]);
        self.pixels.clear();
    }

    pub(crate) fn find(&mut self, view: &Pyramid, time: Time, former: &Self, former_from_view: &Pose) {
        self.clear(view);
        let (moved, width) = (pose::affine(former_from_view), self.background.width());
        for (index, depth) in self.background.pixels_mut().iter_mut().enumerate().filter(|(_, depth)| **depth > 0.0) {
            let (x, y) = (index % width, index / width);
            let point = moved.transform_point3(self.camera.unproject(Vec2::new(x as f32, y as f32), *depth));
            if let Some(free) = former
                .free_to(former.camera.project(point))
                .filter(|free| point.z > 0.0 && *free > point.z * (1.0 + CLEARANCE))
            {
                *depth *= free / point.z;
                self.pixels.push((x, y));
            }
        }
        let share = self.pixels.len() as f32 / self.background.pixels().len() as f32;
        self.since = (share > 0.01).then(|| former.since.unwrap_or(time));
        if share > MOST || self.since.is_none_or(|since| time.since(since) > PATIENCE) {
            self.clear(view);
        }
    }

    /// Takes the intruders, and a margin round them, out of a level-0 depth image.
    pub(crate) fn erase(&self, depth: &mut Image<f32>) {
        let span = |at: usize, size: usize| (4 * at).saturating_sub(8)..(4 * at + 12).min(size);
        for (x, y) in &self.pixels {
            let columns = span(*x, depth.width());
            span(*y, depth.height()).for_each(|row| depth.row_mut(row)[columns.clone()].fill(0.0));
        }
    }

    /// The least known depth of the four pixels round a place, so that an edge is not taken for an intruder.
    fn free_to(&self, at: Vec2) -> Option<f32> {
        let last = Vec2::new(self.background.width() as f32, self.background.height() as f32) - 1.0;
        if !(at.cmpge(Vec2::ZERO).all() && at.cmplt(last).all()) {
            return None;
        }
        let corner = at.as_usizevec2();
        let around = [(0, 0), (1, 0), (0, 1), (1, 1)].map(|(x, y)| self.background.at(corner.x + x, corner.y + y));
        around.into_iter().reduce(f32::min).filter(|least| *least > 0.0)
    }
}
