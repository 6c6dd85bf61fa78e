//! The configuration's `[camera]` table.

use crate::calibration::StereoCalibration;
use crate::rectify::{Distortion, Lens};
use nalgebra::{Matrix3, Vector3};
use serde::{Deserialize, Serialize};
use std::path::PathBuf;
use voxroam_core::error::{Context, Result, bail};
use voxroam_core::geometry::{Camera, Pose, pose};

/// No rig holds its colour and depth cameras further apart, so more means millimetres given as metres.
const WIDEST_BASELINE: f64 = 0.5;
/// How far a rotation matrix that was printed with four decimals may be from a true one.
const ROTATION_TOLERANCE: f64 = 0.01;
/// From the least that the mapper takes to the most that a USB camera sends.
const SIDES: std::ops::RangeInclusive<u32> = 32..=4096;
/// Even a fisheye's distortion coefficients stay far below this.
pub(super) const LARGEST_COEFFICIENT: f32 = 100.0;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Settings {
    /// A USB id, serial number or port, for a robot with several depth cameras.
    pub device: Option<String>,
    pub image: ImageChoice,
    pub exposure: ExposureChoice,
    /// The size and rate to aim for. The board's profile fills them in.
    pub size: Option<[u32; 2]>,
    pub rate: Option<f64>,
    /// Metres per depth count, in place of the camera's own answer.
    pub depth_unit: Option<f32>,
    pub depth: Option<Imager>,
    pub colour: Option<Imager>,
    /// Three rows of [R | t], in metres.
    pub colour_from_depth: Option<[[f64; 4]; 3]>,
    /// A Kalibr or OpenCV file, for a camera that sends a stereo pair side by side.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub stereo_calibration: Option<PathBuf>,
    /// What that file says, once it has been read.
    #[serde(skip)]
    pub(super) pair: Option<Box<StereoCalibration>>,
    /// Whether frames keep the pixels that tracking would halve away, as a recording should.
    #[serde(skip)]
    pub full_size: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum ImageChoice {
    /// Colour where there is a calibrated colour camera, and else depth alone.
    #[default]
    Auto,
    #[serde(alias = "color")]
    Colour,
    /// A monochrome camera that sees no projector.
    #[serde(alias = "gray")]
    Grey,
    /// A RealSense's or a Gemini's left imager, with the projector switched off.
    Infrared,
    /// Two images and no depth: a RealSense's infrared pair, with the projector switched off, or a side-by-side camera.
    Stereo,
    None,
}

/// Who sets the exposure of a RealSense's or a Gemini's colour camera.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum ExposureChoice {
    /// We do, if the camera lets us, and so know the middle of each exposure.
    #[default]
    Auto,
    Camera,
}

/// The calibration of one of the camera's imagers, at one image size.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Imager {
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

    pub(super) fn lens(&self, distortion: Distortion) -> Lens {
        Lens { camera: self.camera(), width: self.size[0] as usize, height: self.size[1] as usize, distortion }
    }

    /// Refuses numbers that no real lens has, and so all that the rectifier would.
    pub(super) fn check(&self) -> Result<()> {
        if !is_image_size(self.size) {
            let [width, height] = self.size;
            bail!("the size {width}x{height} is not between {} and {} a side", SIDES.start(), SIDES.end());
        }
        self.lens(Distortion::None).check()?;
        if !self.distortion.iter().all(|k| k.abs() < LARGEST_COEFFICIENT) {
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

pub(super) fn is_image_size(size: [u32; 2]) -> bool {
    size.iter().all(|side| SIDES.contains(side))
}

/// From 10 µm to 1 cm a count.
pub(super) fn is_depth_unit(metres: f32) -> bool {
    (1e-5..=1e-2).contains(&metres)
}

impl Settings {
    pub fn check(&self) -> Result<()> {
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
        if self.size.is_some_and(|size| !is_image_size(size)) {
            bail!("camera.size must be between {} and {} pixels a side", SIDES.start(), SIDES.end());
        }
        Ok(())
    }
}
