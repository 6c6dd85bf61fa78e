//! The pinhole camera model. Lens distortion is removed before frames reach the mapper.

use glam::{Vec2, Vec3};
use serde::{Deserialize, Serialize};

/// A pinhole camera, in pixels. The first pixel's centre is (0, 0); x is right, y down and z forward.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Camera {
    /// Horizontal focal length.
    pub fx: f32,
    /// Vertical focal length.
    pub fy: f32,
    /// Column of the principal point.
    pub cx: f32,
    /// Row of the principal point.
    pub cy: f32,
}

impl Camera {
    #[inline(always)]
    #[doc(hidden)]
    pub fn project(&self, point: Vec3) -> Vec2 {
        Vec2::new(self.fx * point.x / point.z + self.cx, self.fy * point.y / point.z + self.cy)
    }

    #[inline(always)]
    #[doc(hidden)]
    pub fn unproject(&self, pixel: Vec2, depth: f32) -> Vec3 {
        Vec3::new((pixel.x - self.cx) / self.fx * depth, (pixel.y - self.cy) / self.fy * depth, depth)
    }

    /// The camera of an image resampled to `factor` times the size.
    #[doc(hidden)]
    pub fn scaled(&self, factor: f32) -> Self {
        let centre = |c: f32| (c + 0.5) * factor - 0.5;
        Self { fx: self.fx * factor, fy: self.fy * factor, cx: centre(self.cx), cy: centre(self.cy) }
    }
}
