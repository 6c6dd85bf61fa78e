//! The configuration's `[camera]` table.

use crate::error::{Result, bail};
use crate::geometry::{Camera, Pose, pose};
use nalgebra::{Matrix3, Vector3};
use serde::Deserialize;

/// No rig holds its colour and depth cameras further apart, so more means millimetres given as metres.
const WIDEST_BASELINE: f64 = 0.5;
/// How far a rotation matrix that was printed with four decimals may be from a true one.
const ROTATION_TOLERANCE: f64 = 0.01;
pub(super) const LARGEST_SIDE: u32 = 4096;

#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Settings {
    /// A USB id, serial number or port, for a robot with several depth cameras.
    pub device: Option<String>,
    pub image: ImageChoice,
    /// The size and rate to aim for. The board's profile fills them in.
    pub size: Option<[u32; 2]>,
    pub rate: Option<f64>,
    /// Metres per depth count, in place of the camera's own answer.
    pub depth_unit: Option<f32>,
    pub depth: Option<Imager>,
    pub colour: Option<Imager>,
    /// Three rows of [R | t], in metres.
    pub colour_from_depth: Option<[[f64; 4]; 3]>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum ImageChoice {
    /// Colour where there is a calibrated colour camera, and else depth alone.
    #[default]
    Auto,
    #[serde(alias = "color")]
    Colour,
    /// A monochrome camera that sees no projector.
    #[serde(alias = "gray")]
    Grey,
    /// A RealSense's left imager, with the projector switched off.
    Infrared,
    None,
}

/// The calibration of one of the camera's imagers, at one image size.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Imager {
    pub size: [u32; 2],
    /// fx, fy, cx, cy.
    pub intrinsics: [f32; 4],
    /// k1, k2, p1, p2, k3.
    #[serde(default)]
    pub distortion: [f32; 5],
}

impl Imager {
    pub(super) fn camera(&self) -> Camera {
        let [fx, fy, cx, cy] = self.intrinsics;
        Camera { fx, fy, cx, cy }
    }

    /// Refuses numbers that no real lens has: a view under 11° or over 157°, or a centre far from the middle.
    pub(super) fn check(&self) -> Result<()> {
        let (Camera { fx, fy, cx, cy }, [width, height]) = (self.camera(), self.size.map(|side| side as f32));
        if !self.size.iter().all(|side| (16..=LARGEST_SIDE).contains(side)) {
            bail!("the size {width}x{height} is not between 16 and {LARGEST_SIDE} a side");
        }
        let central = |c: f32, side: f32| (0.25..0.75).contains(&(c / side));
        let focal = (0.1..5.0).contains(&(fx / width)) && (0.5..2.0).contains(&(fy / fx));
        if !(focal && central(cx, width) && central(cy, height)) {
            bail!("fx, fy, cx, cy = {fx}, {fy}, {cx}, {cy} do not fit a {width}x{height} image");
        }
        if !self.distortion.iter().all(|k| k.abs() < 100.0) {
            bail!("the distortion {:?} is not that of a lens", self.distortion);
        }
        Ok(())
    }
}

/// The rigid motion that three rows of [R | t] stand for.
pub(super) fn rigid(rows: &[[f64; 4]; 3]) -> Result<Pose> {
    let (matrix, shift) = (Matrix3::from_fn(|i, j| rows[i][j]), Vector3::from_fn(|i, _| rows[i][3]));
    let close = |rotation: &_| (pose::matrix(rotation) - matrix).norm() < ROTATION_TOLERANCE;
    let Some(rotation) = pose::nearest_rotation(&matrix).filter(close) else {
        bail!("the first three columns are not a rotation");
    };
    if !(0.0..WIDEST_BASELINE).contains(&shift.norm()) {
        bail!("the cameras would be {:.1} m apart. The translation is in metres", shift.norm());
    }
    Ok(Pose::from_parts(shift.into(), rotation))
}

/// From 10 µm to 1 cm a count.
pub(super) fn is_depth_unit(metres: f32) -> bool {
    (1e-5..=1e-2).contains(&metres)
}

impl Settings {
    pub fn check(&self) -> Result<()> {
        use crate::error::Context;
        for (name, imager) in [("camera.depth", &self.depth), ("camera.colour", &self.colour)] {
            imager.as_ref().map(Imager::check).transpose().context(|| name)?;
        }
        self.colour_from_depth.as_ref().map(rigid).transpose().context(|| "camera.colour_from_depth")?;
        if self.colour.is_some() != self.colour_from_depth.is_some() {
            bail!(
                "camera.colour and camera.colour_from_depth go together. For a camera that registers its own \
                   depth, the second is [[1, 0, 0, 0], [0, 1, 0, 0], [0, 0, 1, 0]]"
            );
        }
        if self.depth_unit.is_some_and(|unit| !is_depth_unit(unit)) {
            bail!("camera.depth_unit is in metres per count: 0.001 for millimetres");
        }
        if self.rate.is_some_and(|rate| !(1.0..=300.0).contains(&rate)) {
            bail!("camera.rate must be between 1 and 300 frames a second");
        }
        if self.size.is_some_and(|size| !size.iter().all(|side| (16..=LARGEST_SIDE).contains(side))) {
            bail!("camera.size must be between 16 and {LARGEST_SIDE} pixels a side");
        }
        Ok(())
    }
}
