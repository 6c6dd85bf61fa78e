//! Keyframes: the images that the map is built from.

use crate::geometry::{Camera, Image, Time};
use serde::{Deserialize, Serialize};

/// Metres per count of a keyframe's depth image.
pub const DEPTH_UNIT: f32 = 0.0005;

/// Keyframes are numbered from zero, in the order made. A repaired map may have gaps.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct KeyframeId(pub u32);

impl KeyframeId {
    pub fn index(self) -> usize {
        self.0 as usize
    }
}

/// A 256-bit binary descriptor.
pub type Descriptor = [u32; 8];

/// A whole view in 128 codes of four bits: two on depth, then two on brightness.
pub type Ferns = [u32; 16];

/// A corner with depth, and what its surroundings look like.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Feature {
    /// Metres, in the keyframe's optical frame.
    pub point: [f32; 3],
    pub descriptor: Descriptor,
}

/// A corner that has no depth in the depth image, as a bearing and an uncertain inverse depth.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Landmark {
    pub pixel: [f32; 2],
    /// In 1/m.
    pub inverse_depth: f32,
    /// Of `inverse_depth`, without the error of scale that all of a view's landmarks share.
    pub sigma: f32,
}

/// A keyframe's images, as an ideal pinhole camera would have taken them in one instant.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct View {
    pub camera: Camera,
    /// In [`DEPTH_UNIT`]s, averaged over the frames absorbed. Zero means no reading.
    pub depth: Image<u16>,
    /// JPEG's full-range Y, the size of `depth`. Empty if there was no usable image.
    pub luma: Image<u8>,
    /// JPEG's Cb and Cr at half the size, rounded down. Empty if `luma` is.
    pub chroma: Image<[u8; 2]>,
    /// The standard deviation of inverse depth in 1/m, for depth from a stereo pair. Zero for a depth camera.
    pub inverse_depth_sigma: f32,
    /// Empty where the depth image is enough.
    pub landmarks: Vec<Landmark>,
    /// The standard deviation of the landmarks' common scale, as a share of it.
    pub scale_sigma: f32,
}

/// Never changes once made; its pose is kept apart, in [`super::Placement`]s.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Keyframe {
    pub id: KeyframeId,
    pub time: Time,
    pub view: View,
    /// Strongest first.
    pub features: Vec<Feature>,
}
