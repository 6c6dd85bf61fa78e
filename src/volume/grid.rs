//! The scale of a volume, and the naming of its blocks.

use glam::{Affine3A, DVec3, IVec3};
use serde::{Deserialize, Serialize};
use voxroam_compute::fusion::SIDE;
use voxroam_core::error::{Result, bail};
use voxroam_core::geometry::Pose;

/// Metres of depth. Beyond it, a stereo or structured-light camera errs by several voxels.
pub(crate) const RANGE: f32 = 5.0;
/// Metres from the camera within which everything in that range lies, even through a wide lens.
pub(crate) const REACH: f32 = 1.5 * RANGE;
/// Stereo depth is fused until its standard deviation is this share of the band, as a depth camera's is at [`RANGE`]
/// with 2 cm voxels.
const NOISIEST: f32 = 0.7;
/// Metres. A keyframe's depth image ends soon after.
const LONGEST_RANGE: f32 = 30.0;
/// Metres. The limits of the kernel's fixed-point arithmetic.
const VOXEL_LIMITS: [f32; 2] = [0.002, 0.5];
/// The band's half-width in voxels: room for a cube's diagonal, and as much again for errors.
const BAND_VOXELS: f32 = 3.5;
/// Metres. However fine the voxels, the band has to span the depth's noise.
const NARROWEST_BAND: f32 = 0.04;
/// Metres from the origin. Block numbers fit an `i32` up to here, which takes in UTM coordinates.
const FURTHEST: f64 = 1.5e7;

pub fn check_voxel(voxel: f32) -> Result<()> {
    let [finest, coarsest] = VOXEL_LIMITS;
    if !(finest..=coarsest).contains(&voxel) {
        bail!("a voxel of {voxel} m is out of range. Give metres between {finest} and {coarsest}, such as 0.02");
    }
    Ok(())
}

/// Voxel (i, j, k) samples the point (i + ½, j + ½, k + ½) times the edge.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Grid {
    pub voxel: f32,
}

impl Grid {
    /// Metres either side of a surface within which distances are kept.
    pub(crate) fn band(self) -> f32 {
        (BAND_VOXELS * self.voxel).max(NARROWEST_BAND)
    }

    /// The greatest depth that is fused of a view with this [`inverse_depth_sigma`](voxroam_core::model::View).
    pub(crate) fn range(self, inverse_depth_sigma: f32) -> f32 {
        match inverse_depth_sigma > 0.0 {
            true => (NOISIEST * self.band() / inverse_depth_sigma).sqrt().min(LONGEST_RANGE),
            false => RANGE,
        }
    }

    pub(crate) fn block_edge(self) -> f64 {
        f64::from(self.voxel) * SIDE as f64
    }

    /// The position of a block's first voxel.
    pub(crate) fn first_voxel(self, block: IVec3) -> DVec3 {
        block.as_dvec3() * self.block_edge() + 0.5 * f64::from(self.voxel)
    }
}

/// Splits a pose into the cell that holds the camera, and a map from the camera's frame to cells counted from
/// that one. Single precision then suffices anywhere. None for a camera beyond the grid's end.
pub(crate) fn anchor(map_from_camera: &Pose, cell: f64) -> Option<(IVec3, Affine3A)> {
    let place = position(map_from_camera);
    let mut cells_from_camera = voxroam_core::geometry::pose::affine(map_from_camera);
    cells_from_camera.matrix3 *= (1.0 / cell) as f32;
    cells_from_camera.translation = (place / cell - (place / cell).floor()).as_vec3a();
    let sound = place.abs().max_element() < FURTHEST && cells_from_camera.is_finite();
    sound.then(|| ((place / cell).floor().as_ivec3(), cells_from_camera))
}

pub fn position(pose: &Pose) -> DVec3 {
    DVec3::from_array(pose.translation.vector.into())
}

/// The offset of a cube's corner: its bits are x, y and z.
pub(crate) fn corner(number: usize) -> IVec3 {
    IVec3::from_array([0, 1, 2].map(|axis| (number >> axis & 1) as i32))
}

/// All points from `low` to `high` inclusive, x fastest.
pub(crate) fn span(low: IVec3, high: IVec3) -> impl Iterator<Item = IVec3> {
    (low.z..=high.z)
        .flat_map(move |z| (low.y..=high.y).flat_map(move |y| (low.x..=high.x).map(move |x| IVec3::new(x, y, z))))
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) enum Layer {
    Surface,
    Space,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Key(pub [i32; 3], pub Layer);

impl Key {
    pub(crate) fn surface(block: IVec3) -> Self {
        Self(block.into(), Layer::Surface)
    }

    pub(crate) fn space(block: IVec3) -> Self {
        Self(block.into(), Layer::Space)
    }
}
