//! The kernels that compare two views: dense residuals, their reductions, and descriptor matching.
//!
//! Every constraint is a row n·(R q + t) - d, with q a point of the source and n fixed in the target. Rows are
//! summed either into 6x6 normal equations, to find a pose, or into [`Moments`], to keep as an edge.

use crate::descent::{Descent, Outcome};
use bytemuck::{Pod, Zeroable};
use glam::{Affine3A, Vec3};
use nalgebra::Matrix6;
use voxroam_core::geometry::{Camera, Image, Twist};
use voxroam_core::model::{Descriptor, Moments};

/// Samples are stored in groups of this many, one array a field, so that a group loads as vectors.
pub const LANES: usize = 8;
/// Tukey's biweight reaches zero at this many standard deviations, for 95% efficiency on Gaussian noise.
pub const TUKEY: f32 = 4.685;
/// Nothing nearer than this many metres is projected.
pub const NEAREST: f32 = 0.05;
/// The shape of a depth camera's noise in metres: `DEPTH_NOISE[0] + DEPTH_NOISE[1] z²`. Its scale is estimated.
pub const DEPTH_NOISE: [f32; 2] = [0.002, 0.0015];

/// Points of the source with unit normals. Unused lanes are NaN.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct Surfels {
    pub point: [[f32; LANES]; 3],
    pub normal: [[f32; LANES]; 3],
}

/// Points of the source with their brightness. Unused lanes are NaN.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct Texels {
    pub point: [[f32; LANES]; 3],
    pub luma: [f32; LANES],
}

/// One weighted constraint: `normal` and `residual` are already divided by its standard deviation.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct Row {
    pub point: Vec3,
    pub normal: Vec3,
    pub residual: f32,
}

/// Takes a source point to where the target's camera saw it, allowing for that camera's motion while it read
/// out the image: row v was taken `delay + v * row_delay` seconds after the pose's instant.
#[derive(Clone, Copy, Debug)]
pub struct Warp {
    pub target_from_source: Affine3A,
    pub camera: Camera,
    /// rad/s and m/s, in the target's frame.
    pub turn_rate: Vec3,
    pub velocity: Vec3,
    pub delay: f32,
    pub row_delay: f32,
}

impl Warp {
    #[inline(always)]
    pub fn apply(&self, source: Vec3) -> Vec3 {
        let point = self.target_from_source.transform_point3(source);
        let seconds = self.delay + self.row_delay * self.camera.project(point).y;
        point - (self.turn_rate.cross(point) + self.velocity) * seconds
    }
}

#[derive(Clone, Copy, Debug)]
pub enum Samples<'a> {
    /// Point to plane against a depth image in metres, at the nearest pixel. Depths that differ by more than
    /// `gate` times (1 m + depth) are not the same surface. `sigma` scales [`DEPTH_NOISE`].
    Surface { surfels: &'a [Surfels], gate: f32 },
    /// Brightness, times `gain`, against a luma image sampled bilinearly. `sigma` is in grey levels.
    Texture { texels: &'a [Texels], gain: f32 },
}

/// One dense comparison of source samples with a target image.
#[derive(Clone, Copy, Debug)]
pub struct DenseTerm<'a> {
    pub samples: Samples<'a>,
    pub image: &'a Image<f32>,
    pub warp: Warp,
    pub sigma: f32,
}

/// A term's normal equations for the step δ in T ← exp(δ) T, and what is needed to judge them.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct DenseSums {
    pub hessian: Matrix6<f64>,
    pub gradient: Twist,
    /// Sum of weight x (residual / sigma)².
    pub squares: f64,
    /// Sum of the robust weights.
    pub inliers: f64,
    /// Samples that landed on a valid pixel.
    pub visible: f64,
    /// Surface: the count of points that the target sees through; then, weighted by information, 1, x, y, z
    /// and |p|². Texture: over visible samples with source a and target b: a, b, a², b², ab, and nothing.
    pub extras: [f64; 6],
}

/// The nearest of a set of descriptors, and the distance to the runner-up.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Nearest {
    /// The lowest index among equals.
    pub index: u32,
    /// In bits; `u16::MAX` where the set is too small to have one.
    pub distance: u16,
    pub second: u16,
}

pub trait RegistrationKernels: Send {
    fn dense_sums(&mut self, term: &DenseTerm) -> DenseSums;

    /// The term's rows, with their robust weights, expanded about the warp's pose.
    fn dense_moments(&mut self, term: &DenseTerm) -> Moments;

    fn row_moments(&mut self, rows: &[Row]) -> Moments;

    /// For each of `sets` in turn, the nearest to each of `queries`.
    fn nearest(&mut self, queries: &[Descriptor], sets: &[&[Descriptor]]) -> Vec<Nearest>;

    /// Whether [`Self::descend`] is worth preparing for.
    fn can_descend(&self) -> bool {
        false
    }

    /// All the steps of some alignments at once. The caller has to take those of any that has no outcome one by one.
    fn descend(&mut self, _: &[Descent]) -> Vec<Option<Outcome>> {
        Vec::new()
    }
}
