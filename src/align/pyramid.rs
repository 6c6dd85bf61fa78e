//! A view's images at the working size and below.

use glam::{Vec2, Vec3};
use voxroam_compute::cpu::resample;
use voxroam_compute::registration::Warp;
use voxroam_core::geometry::{Camera, Frame, Image, Pose, Twist, pose};
use voxroam_core::model::{DEPTH_UNIT, View};

/// Frames are halved until they are no wider than this. A pixel then covers about a 2 cm voxel at 4 m.
const WORKING_WIDTH: usize = 480;
/// An image whose mean is outside this range, with less than [`LEAST_CONTRAST`], is black or blown out.
const EXPOSED: std::ops::Range<f32> = 16.0..248.0;
const LEAST_CONTRAST: f32 = 5.0;
/// [`Pyramid::probes`] looks at this many columns and rows.
pub(crate) const PROBES: (usize, usize) = (20, 15);

/// How a camera moved while it took a frame. The default is an ideal, instantaneous exposure.
#[derive(Clone, Copy, Debug, Default)]
pub struct FrameMotion {
    /// Turn rate and velocity in the camera's own frame.
    pub velocity: Twist,
    /// Seconds from the first row to the last.
    pub readout: f64,
    /// Seconds by which the depth image follows the colour image.
    pub depth_lag: f64,
    /// Whether the depth image was taken in one instant, so that `readout` is the colour image's alone.
    pub global_shutter_depth: bool,
}

/// Level 0 is the working size; each further level is half the one before.
#[derive(Debug, Default)]
pub struct Pyramid {
    pub camera: Camera,
    /// Metres; zero for no reading.
    pub depth: [Image<f32>; 3],
    /// Grey levels. Meaningless unless `lit`.
    pub luma: [Image<f32>; 3],
    /// Whether there is a usable image.
    pub lit: bool,
}

impl Pyramid {
    /// How many of a frame's pixels make one working pixel, along each axis.
    pub fn reduction(frame: &Frame) -> usize {
        frame.depth.width().div_ceil(WORKING_WIDTH).next_power_of_two()
    }

    pub fn fill(&mut self, frame: &Frame) {
        let (reduction, has_colour) = (Self::reduction(frame), !frame.colour.is_empty());
        self.camera = frame.camera.scaled(1.0 / reduction as f32);
        resample::metres_of(&frame.depth, frame.depth_unit, reduction > 1, &mut self.depth[0]);
        if has_colour {
            resample::luma_of(&frame.colour, reduction > 1, &mut self.luma[0]);
        }
        for _ in 1..reduction.ilog2() {
            self.build_levels(has_colour);
            self.depth.swap(0, 1);
            self.luma.swap(0, 1);
        }
        self.build_levels(has_colour);
    }

    /// Becomes a copy of `other`, keeping the allocations.
    pub fn copy_from(&mut self, other: &Self) {
        (self.camera, self.lit) = (other.camera, other.lit);
        for (own, others) in self.depth.iter_mut().chain(&mut self.luma).zip(other.depth.iter().chain(&other.luma)) {
            own.copy_from(others);
        }
    }

    pub fn fill_from_view(&mut self, view: &View) {
        self.camera = view.camera;
        resample::metres_of(&view.depth, DEPTH_UNIT, false, &mut self.depth[0]);
        self.luma[0].reshape(view.luma.width(), view.luma.height());
        for (out, grey) in self.luma[0].pixels_mut().iter_mut().zip(view.luma.pixels()) {
            *out = f32::from(*grey);
        }
        self.build_levels(!view.luma.is_empty());
    }

    /// Makes the smaller levels from level 0.
    pub fn build_levels(&mut self, has_luma: bool) {
        self.build_depth_levels();
        let [full, half, quarter] = &mut self.luma;
        self.lit = has_luma && {
            resample::halve_luma(full, half);
            resample::halve_luma(half, quarter);
            is_exposed(quarter)
        };
    }

    pub fn build_depth_levels(&mut self) {
        let [full, half, quarter] = &mut self.depth;
        resample::halve_depth(full, half);
        resample::halve_depth(half, quarter);
    }

    pub fn camera_at(&self, level: usize) -> Camera {
        self.camera.scaled(0.5f32.powi(level as i32))
    }

    pub fn size(&self) -> Vec2 {
        Vec2::new(self.depth[0].width() as f32, self.depth[0].height() as f32)
    }

    /// The point at the level-0 pixel nearest to `pixel`, if it has depth.
    pub fn point_at(&self, pixel: Vec2) -> Option<Vec3> {
        let nearest = pixel.round();
        let inside = nearest.cmpge(Vec2::ZERO).all() && nearest.cmplt(self.size()).all();
        let depth = inside.then(|| self.depth[0].at(nearest.x as usize, nearest.y as usize))?;
        (depth > 0.0).then(|| self.camera.unproject(pixel, depth))
    }

    /// A few hundred points spread evenly over the view.
    pub fn probes(&self) -> impl Iterator<Item = Vec3> {
        let cell = self.size() / Vec2::new(PROBES.0 as f32, PROBES.1 as f32);
        let centre = move |i: usize| (Vec2::new((i % PROBES.0) as f32, (i / PROBES.0) as f32) + 0.5) * cell;
        (0..PROBES.0 * PROBES.1).filter_map(move |i| self.point_at(centre(i)))
    }

    /// Into this view's luma image at `level`.
    pub fn luma_warp(&self, target_from_source: &Pose, motion: &FrameMotion, level: usize) -> Warp {
        let (turn_rate, velocity) = pose::halves(&motion.velocity);
        Warp {
            target_from_source: pose::affine(target_from_source),
            camera: self.camera_at(level),
            turn_rate: pose::single(&turn_rate),
            velocity: pose::single(&velocity),
            delay: -0.5 * motion.readout as f32,
            row_delay: motion.readout as f32 / self.depth[level].height() as f32,
        }
    }

    /// Into this view's depth image at `level`.
    pub fn depth_warp(&self, target_from_source: &Pose, motion: &FrameMotion, level: usize) -> Warp {
        let readout = if motion.global_shutter_depth { 0.0 } else { motion.readout };
        let warp = self.luma_warp(target_from_source, &FrameMotion { readout, ..*motion }, level);
        Warp { delay: warp.delay + motion.depth_lag as f32, ..warp }
    }
}

fn is_exposed(luma: &Image<f32>) -> bool {
    let greys = luma.pixels().iter().step_by(7);
    let count = greys.len() as f32;
    let (sum, squares) = greys.fold((0.0, 0.0), |(sum, squares), grey| (sum + grey, squares + grey * grey));
    EXPOSED.contains(&(sum / count)) || squares / count - (sum / count).powi(2) > LEAST_CONTRAST.powi(2)
}
