//! A real camera: a pinhole, an image size and a distortion model.

use glam::Vec2;
use voxroam_core::error::{Result, bail};
use voxroam_core::geometry::Camera;

/// How a lens moves a point of the plane z = 1.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Distortion {
    #[default]
    None,
    /// k1, k2, p1, p2, k3, then the rational model's k4, k5, k6: OpenCV's order.
    BrownConrady([f32; 8]),
    /// k1, k2, p1, p2, k3, with the tangential terms taken of the radially scaled point.
    RealSense([f32; 5]),
    /// k1 to k4 of the Kannala-Brandt fisheye model.
    Equidistant([f32; 4]),
}

impl Distortion {
    /// Brown-Conrady from up to eight coefficients. The rest are zero.
    pub fn brown_conrady(coefficients: &[f32]) -> Self {
        Self::BrownConrady(std::array::from_fn(|i| coefficients.get(i).copied().unwrap_or(0.0)))
    }

    fn coefficients(&self) -> &[f32] {
        match self {
            Self::None => &[],
            Self::BrownConrady(k) => k,
            Self::RealSense(k) => k,
            Self::Equidistant(k) => k,
        }
    }

    pub(super) fn is_none(&self) -> bool {
        !matches!(self, Self::Equidistant(_)) && self.coefficients().iter().all(|&k| k == 0.0)
    }

    pub fn apply(&self, point: Vec2) -> Vec2 {
        let r2 = point.length_squared();
        let series = |x: f32, k: &[f32]| 1.0 + k.iter().rev().fold(0.0, |sum, k| (sum + k) * x);
        let tangential =
            |p: Vec2, p1: f32, p2: f32| 2.0 * p.x * p.y * Vec2::new(p1, p2) + Vec2::new(p2, p1) * (r2 + 2.0 * p * p);
        match *self {
            Self::None => point,
            Self::BrownConrady([k1, k2, p1, p2, k3, k4, k5, k6]) => {
                point * (series(r2, &[k1, k2, k3]) / series(r2, &[k4, k5, k6])) + tangential(point, p1, p2)
            }
            Self::RealSense([k1, k2, p1, p2, k3]) => {
                let scaled = point * series(r2, &[k1, k2, k3]);
                scaled + tangential(scaled, p1, p2)
            }
            Self::Equidistant(k) => {
                let angle = r2.sqrt().atan();
                point.normalize_or_zero() * angle * series(angle * angle, &k)
            }
        }
    }

    /// The inverse of `apply`, by Newton's method. None outside the lens's field.
    pub fn remove(&self, distorted: Vec2) -> Option<Vec2> {
        const STEP: f32 = 1e-3;
        let mut point = distorted;
        for _ in 0..20 {
            let at = self.apply(point);
            if at.distance(distorted) < 1e-5 {
                return Some(point);
            }
            let slope = |axis: Vec2| (self.apply(point + axis * STEP) - at) / STEP;
            let jacobian = glam::Mat2::from_cols(slope(Vec2::X), slope(Vec2::Y));
            if !jacobian.determinant().is_normal() {
                break;
            }
            point += jacobian.inverse() * (distorted - at);
        }
        None
    }
}

/// A camera as calibrated, for images of one size.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Lens {
    pub camera: Camera,
    pub width: usize,
    pub height: usize,
    pub distortion: Distortion,
}

impl Lens {
    /// The same camera, with one pixel for each 2x2.
    pub(super) fn halved(&self) -> Self {
        Self { camera: self.camera.scaled(0.5), width: self.width / 2, height: self.height / 2, ..*self }
    }

    /// Refuses numbers that cannot belong to a camera with images of this size.
    pub fn check(&self) -> Result<()> {
        let (Camera { fx, fy, cx, cy }, width, height) = (self.camera, self.width, self.height);
        let (w, h) = (width as f32, height as f32);
        // Fields of view from 6 to 157 degrees, pixels that are roughly square, and a centre in the middle 40%. The
        // intrinsics of half or twice the resolution fail the last.
        let fault = if !(0.1 * w..10.0 * w).contains(&fx) || !(0.5..=2.0).contains(&(fy / fx)) {
            "the focal lengths are implausible. They must be in pixels"
        } else if !(0.3 * w..0.7 * w).contains(&cx) || !(0.3 * h..0.7 * h).contains(&cy) {
            "the principal point is far from the middle. Are they for another resolution?"
        } else if !self.distortion.coefficients().iter().all(|k| k.is_finite()) {
            "a distortion coefficient is not a number"
        } else if width.min(height) < 2 || crate::size::check_size(width, height).is_err() {
            "no camera has that size"
        } else {
            return Ok(());
        };
        bail!("the intrinsics fx={fx} fy={fy} cx={cx} cy={cy} do not fit {width}x{height} images: {fault}")
    }
}
