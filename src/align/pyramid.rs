//! A view's images at the working size and below.

use glam::{Vec2, Vec3};
use voxroam_compute::cpu::resample;
use voxroam_compute::registration::{DEPTH_NOISE, Warp};
use voxroam_core::geometry::{Camera, Frame, Image, Pose, Twist, pose};
use voxroam_core::model::{BodyMask, DEPTH_UNIT, View};

/// Frames are halved until they are no wider than this. A pixel then covers about a 2 cm voxel at 4 m.
pub(crate) const WORKING_WIDTH: usize = 480;
/// An image whose mean is outside this range, with less than [`LEAST_CONTRAST`], is black or blown out.
const EXPOSED: std::ops::Range<f32> = 16.0..248.0;
const LEAST_CONTRAST: f32 = 5.0;
/// A depth camera's readings beyond this many metres are too noisy to be of use, or mean "no reading".
const FARTHEST: f32 = 12.0;
/// Metres. A keyframe's depth image holds little more.
const FARTHEST_SURFACE: f32 = 32.0;
/// Depth whose noise is over this share of it shows no surface. It only tells roughly how far a corner is.
const NOISIEST_SURFACE: f32 = 0.025;
/// A view lacks depth if this share of it has none. The holes at edges and on dark things come to less.
const LACKING: f32 = 0.4;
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
    /// The standard deviation of inverse depth in 1/m, for depth from a stereo pair. Zero for a depth camera.
    pub inverse_depth_sigma: f32,
    /// Level 0 with the depth that is too noisy for `depth` left in. Empty for a depth camera and a stored view.
    far: Image<f32>,
}

impl Pyramid {
    /// How many of a frame's pixels make one working pixel, along each axis.
    pub fn reduction(frame: &Frame) -> usize {
        frame.depth.width().div_ceil(WORKING_WIDTH).next_power_of_two()
    }

    pub fn fill(&mut self, frame: &Frame) {
        let reduction = Self::reduction(frame);
        self.camera = frame.camera.scaled(1.0 / reduction as f32);
        resample::metres_of(
            &frame.depth,
            frame.depth_unit,
            farthest(frame.inverse_depth_sigma),
            reduction > 1,
            &mut self.depth[0],
        );
        for _ in 1..reduction.ilog2() {
            let [full, half, _] = &mut self.depth;
            resample::halve_depth(full, half);
            self.depth.swap(0, 1);
        }
        self.inverse_depth_sigma = frame.inverse_depth_sigma;
        self.far.reshape(0, 0);
        if self.inverse_depth_sigma > 0.0 {
            let reach = FARTHEST_SURFACE.min(NOISIEST_SURFACE / self.inverse_depth_sigma);
            self.far.copy_from(&self.depth[0]);
            self.depth[0].pixels_mut().iter_mut().for_each(|depth| *depth = if *depth < reach { *depth } else { 0.0 });
        }
        self.build_depth_levels();
        match frame.encoded_colour.as_ref().filter(|encoded| !encoded.grey.is_empty()) {
            Some(encoded) => {
                resample::luma_of_grey(&encoded.grey, reduction > 1, &mut self.luma[0]);
                self.reduce_luma(reduction);
            }
            None => self.fill_luma(&frame.colour, reduction),
        }
    }

    /// Takes the brightness from a frame's colour image, which may be empty.
    pub fn fill_luma(&mut self, colour: &Image<[u8; 3]>, reduction: usize) {
        if colour.is_empty() {
            return self.build_luma_levels(false);
        }
        resample::luma_of(colour, reduction > 1, &mut self.luma[0]);
        self.reduce_luma(reduction);
    }

    /// Makes the levels from a first image that has been halved once at most.
    fn reduce_luma(&mut self, reduction: usize) {
        for _ in 1..reduction.ilog2() {
            let [full, half, _] = &mut self.luma;
            resample::halve_luma(full, half);
            self.luma.swap(0, 1);
        }
        self.build_luma_levels(true);
    }

    /// Becomes a copy of `other`, keeping the allocations.
    pub fn copy_from(&mut self, other: &Self) {
        (self.camera, self.lit, self.inverse_depth_sigma) = (other.camera, other.lit, other.inverse_depth_sigma);
        self.far.copy_from(&other.far);
        for (own, others) in self.depth.iter_mut().chain(&mut self.luma).zip(other.depth.iter().chain(&other.luma)) {
            own.copy_from(others);
        }
    }

    pub fn fill_from_view(&mut self, view: &View) {
        (self.camera, self.inverse_depth_sigma) = (view.camera, view.inverse_depth_sigma);
        self.far.reshape(0, 0);
        resample::metres_of(&view.depth, DEPTH_UNIT, farthest(view.inverse_depth_sigma), false, &mut self.depth[0]);
        self.luma[0].reshape(view.luma.width(), view.luma.height());
        for (out, grey) in self.luma[0].pixels_mut().iter_mut().zip(view.luma.pixels()) {
            *out = f32::from(*grey);
        }
        self.build_levels(!view.luma.is_empty());
    }

    /// Makes the smaller levels from level 0.
    pub fn build_levels(&mut self, has_luma: bool) {
        self.build_depth_levels();
        self.build_luma_levels(has_luma);
    }

    fn build_luma_levels(&mut self, has_luma: bool) {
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

    /// The standard deviation of the inverse of a depth that this view has measured.
    pub(crate) fn inverse_depth_noise(&self, depth: f32) -> f32 {
        DEPTH_NOISE[0] / (depth * depth) + DEPTH_NOISE[1].max(self.inverse_depth_sigma)
    }

    /// The inverse depth at a level-0 pixel and its standard deviation, however far it is. None at an edge or a hole.
    pub(crate) fn inverse_depth_at(&self, pixel: Vec2) -> Option<(f32, f32)> {
        /// Pixels to each side that must lie on one surface, within this many standard deviations.
        const REACH: f32 = 2.0;
        const FLAT: f32 = 4.0;
        let depth = if self.far.is_empty() { &self.depth[0] } else { &self.far };
        let at = |step: Vec2| {
            let nearest = (pixel + step * REACH).round();
            let is_inside = nearest.cmpge(Vec2::ZERO).all() && nearest.cmplt(self.size()).all();
            is_inside.then(|| depth.at(nearest.x as usize, nearest.y as usize)).filter(|z| *z > 0.0).map(f32::recip)
        };
        let middle = at(Vec2::ZERO)?;
        let sigma = self.inverse_depth_noise(middle.recip());
        let bend = |step: Vec2| Some((at(step)? + at(-step)? - 2.0 * middle).abs());
        (bend(Vec2::X)?.max(bend(Vec2::Y)?) < FLAT * sigma).then_some((middle, sigma))
    }

    /// Whether there is depth under the patch round a level-0 pixel. A small hole is most often an occlusion's edge.
    pub(crate) fn has_depth_near(&self, pixel: Vec2) -> bool {
        let (depth, at) = (&self.depth[2], (pixel / 4.0).as_usizevec2());
        let span = |middle: usize, size: usize| middle.saturating_sub(1).min(size)..(middle + 2).min(size);
        span(at.y, depth.height()).any(|y| depth.row(y)[span(at.x, depth.width())].iter().any(|z| *z > 0.0))
    }

    /// Whether so much of the view beside the robot's own body has no depth that landmarks are needed.
    pub fn lacks_depth(&self, body: &BodyMask) -> bool {
        let size = self.size();
        let is_hole =
            |pixel: &Vec2| self.point_at(*pixel).is_none() && !body.covers(pixel.x / size.x, pixel.y / size.y);
        self.probes().filter(is_hole).count() as f32 > LACKING * (PROBES.0 * PROBES.1) as f32
    }

    /// A few hundred pixels spread evenly over the view.
    pub(crate) fn probes(&self) -> impl Iterator<Item = Vec2> {
        let cell = self.size() / Vec2::new(PROBES.0 as f32, PROBES.1 as f32);
        (0..PROBES.0 * PROBES.1).map(move |i| (Vec2::new((i % PROBES.0) as f32, (i / PROBES.0) as f32) + 0.5) * cell)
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

/// A stereo pair's depth states its noise, and so is of use however far it goes.
fn farthest(inverse_depth_sigma: f32) -> f32 {
    if inverse_depth_sigma > 0.0 { f32::INFINITY } else { FARTHEST }
}

fn is_exposed(luma: &Image<f32>) -> bool {
    let greys = luma.pixels().iter().step_by(7);
    let count = greys.len() as f32;
    let (sum, squares) = greys.fold((0.0, 0.0), |(sum, squares), grey| (sum + grey, squares + grey * grey));
    EXPOSED.contains(&(sum / count)) || squares / count - (sum / count).powi(2) > LEAST_CONTRAST.powi(2)
}
