//! The interface to an alignment's whole Gauss-Newton loop, which a device runs for several at once.
//!
//! The aligner defines the loop. It repeats the device's last step itself, in `f64`, from the sums that come back.

use crate::registration::{DenseSums, DenseTerm, Warp};
use bytemuck::{Pod, Zeroable};
use glam::{Affine3A, Mat4, Vec2, Vec3};
use nalgebra::Matrix6;
use voxroam_core::model::Moments;

/// A source point and the pixel at which the target saw it.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct PatchMatch {
    pub point: Vec3,
    /// 1 or 0.
    pub has_a_say: u32,
    pub pixel: Vec2,
    /// The mean and the standard deviation of a landmark's inverse depth. Zeros for a point with measured depth.
    pub inverse_depth: [f32; 2],
    /// The columns of the matrix that takes a pixel's error to standard deviations.
    pub whiten: [f32; 4],
}

/// The aligner's thresholds.
#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
#[repr(C)]
pub struct Rules {
    /// The most samples that the surface, the texture and the matches count as, and the count that is worth nothing.
    pub independent: [f32; 3],
    pub handful: f32,
    /// The bounds of the surface's noise and the texture's.
    pub least_sigmas: [f32; 2],
    pub most_sigmas: [f32; 2],
    /// The surface's gate for each unit of its noise, and the gate's bounds.
    pub gate: [f32; 3],
    /// Fewer matches than this fix only what the image's gradients do.
    pub few_matches: f32,
    /// The shares of a motion below which the surface, and the image, cannot see it.
    pub along_normals: f32,
    pub along_gradients: f32,
    /// The scene's distance, and the share of it by which the last step moves it.
    pub range: f32,
    pub converged: f32,
}

/// An alignment at its start. All warps have the same pose.
#[derive(Clone, Copy, Debug)]
pub struct Descent<'a> {
    pub surface: DenseTerm<'a>,
    pub texture: Option<DenseTerm<'a>>,
    pub matches: &'a [PatchMatch],
    pub match_warp: Warp,
    pub match_sigma: f32,
    /// As quadratic forms in a motion: how far it moves the image across its edges, and how far in all.
    pub image_motion: [Matrix6<f64>; 2],
    pub most_steps: u32,
    pub rules: Rules,
}

/// What changes from step to step.
#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
#[repr(C)]
pub struct Estimate {
    /// The rows of `target_from_source`.
    pub pose: [[f32; 4]; 3],
    /// Of the matches, the surface and the texture.
    pub sigmas: [f32; 3],
    pub gain: f32,
}

impl Estimate {
    pub fn target_from_source(&self) -> Affine3A {
        let [x, y, z] = self.pose;
        Affine3A::from_mat4(Mat4::from_cols_array_2d(&[x, y, z, [0.0, 0.0, 0.0, 1.0]]).transpose())
    }
}

#[derive(Clone, Debug)]
pub struct Outcome {
    /// At least one.
    pub steps: u32,
    /// With the sums of the surface and the texture there.
    pub before_last: Estimate,
    pub sums: [DenseSums; 2],
    /// With the moments of the surface, the texture and the matches there.
    pub after_last: Estimate,
    pub moments: [Moments; 3],
}
