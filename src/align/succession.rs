//! Gives a new reference view its landmarks: the old view's points that are still seen, and new corners between them.

use super::landmarks::{LEAST_PLACED, Point, UNKNOWN_SCALE};
use super::patches::{self, Match};
use super::template::{BORDER, BRIGHTEST};
use super::triangulation::{self, Sighting, Track};
use super::{FrameMotion, Pyramid, Template};
use glam::Vec2;
use voxroam_core::geometry::{Image, Pose};
use voxroam_core::model::BodyMask;

/// A point is handed on while its corner response is this share of what a new one needs.
const STILL_A_CORNER: f32 = 0.5;
/// The bits of a cell: one for each quarter that holds a landmark.
type Quarters = u8;

/// A frame that is becoming a reference view.
#[derive(Clone, Copy)]
pub struct Successor<'a> {
    /// As it was taken. Where this has depth, the depth alone decides what is tracked.
    pub pyramid: &'a Pyramid,
    pub motion: FrameMotion,
    pub body: &'a BodyMask,
    /// The reference view before it, and `new_from_old`.
    pub former: Option<(&'a Template, Pose)>,
}

/// The room that the work needs.
#[derive(Default)]
pub struct Succession {
    matches: Vec<Match>,
    errors: Vec<f32>,
    tracks: Vec<Track>,
    cells: Image<Quarters>,
}

impl Succession {
    /// Call after [`Template::prepare`]. A view with enough depth gets no landmarks.
    pub fn add_landmarks(&mut self, template: &mut Template, frame: &Successor) {
        let mut landmarks = std::mem::take(&mut template.landmarks);
        landmarks.clear();
        if frame.pyramid.lit && frame.pyramid.lacks_depth(frame.body) {
            let (camera, size) = (template.pyramid.camera, template.pyramid.size());
            let (cell, least) = (template.cell(), template.least_corner());
            let place = |pixel: Vec2| ((pixel - BORDER as f32) * (2.0 / cell as f32)).as_usizevec2();
            let is_free = |pixel: Vec2| {
                !frame.pyramid.has_depth_near(pixel)
                    && !frame.body.covers(pixel.x / size.x, pixel.y / size.y)
                    && template.pyramid.luma[0].sample(pixel) < BRIGHTEST
            };
            self.cells.reshape(size.x as usize / cell + 1, size.y as usize / cell + 1);
            self.cells.pixels_mut().fill(0);
            if let Some((old, new_from_old)) = frame.former.filter(|(old, _)| old.pyramid.lit) {
                let sigma = self.find(old, frame, &new_from_old);
                let new = Sighting { pyramid: frame.pyramid, motion: frame.motion, new_from_old };
                triangulation::hand_on(old, &new, (&self.matches, sigma), &mut self.tracks, &mut landmarks, |pixel| {
                    let border = Vec2::splat(BORDER as f32);
                    let is_inside = pixel.cmpge(border).all() && pixel.cmplt(size - border).all();
                    is_inside && template.response.sample(pixel) > STILL_A_CORNER * least && is_free(pixel) && {
                        let at = place(pixel);
                        let (taken, own) =
                            (&mut self.cells.row_mut(at.y / 2)[at.x / 2], 1 << (at.x % 2 + at.y % 2 * 2));
                        std::mem::replace(taken, *taken | own) & own == 0
                    }
                });
            }
            landmarks.index();
            let handed_on = landmarks.have_scale();
            let former_range = frame.former.map(|(old, _)| old.far_range());
            let usual = landmarks.range().or(former_range).unwrap_or(template.sample.range as f32).recip();
            template.for_each_peak(
                least,
                |_| true,
                |pixel| {
                    let at = place(pixel);
                    if self.cells.at(at.x / 2, at.y / 2) == 0 && is_free(pixel) {
                        landmarks.points.push(match frame.pyramid.inverse_depth_at(pixel) {
                            Some((inverse_depth, sigma)) => Point::new(&camera, pixel, inverse_depth, sigma),
                            None => {
                                let near = landmarks.surface_at(&camera, pixel).map(|surface| surface.inverse_depth);
                                Point::unplaced(&camera, pixel, near.unwrap_or(usual))
                            }
                        });
                    }
                },
            );
            landmarks.index();
            landmarks.orient(&camera);
            if !handed_on {
                let is_measured = landmarks.have_scale() || template.corners.len() >= LEAST_PLACED;
                landmarks.scale_sigma = if is_measured { 0.0 } else { UNKNOWN_SCALE };
            }
        }
        template.landmarks = landmarks;
        template.fill_sample();
    }

    /// Finds the old view's points in the frame. Returns the noise of their pixels.
    fn find(&mut self, old: &Template, frame: &Successor, new_from_old: &Pose) -> f32 {
        let warp = frame.pyramid.luma_warp(new_from_old, &frame.motion, 0);
        patches::follow(old, frame.pyramid, &warp, 1, &mut self.matches);
        (0..3).fold(1.0, |sigma, _| patches::weigh(&mut self.matches, &warp, sigma, &mut self.errors))
    }
}
