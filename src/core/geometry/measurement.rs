//! What sensors deliver: camera frames, IMU samples and wheel odometry.

use super::{Camera, Image, Pose, Time};
use crate::error::Result;

/// A source delivers IMU samples this many seconds ahead of the frames, since the two clocks may differ by 150 ms.
pub const IMU_LEAD: f64 = 0.2;

/// One depth image, with the colour image that goes with it. Both are undistorted, of one size, and seen
/// through the same `camera`. Reuse a frame to spare its allocations.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Frame {
    /// When the colour image was taken; the depth image's time if there is no colour.
    pub time: Time,
    /// When the depth image was taken.
    pub depth_time: Time,
    /// The intrinsics of both images.
    pub camera: Camera,
    /// Distance along the optical axis, in `depth_unit`s. Zero means no reading.
    pub depth: Image<u16>,
    /// Metres per count of `depth`.
    pub depth_unit: f32,
    /// Red, green and blue. Empty for a depth-only camera.
    pub colour: Image<[u8; 3]>,
    /// Whether all rows of `depth` were taken at once, whatever the colour camera's shutter does.
    pub global_shutter_depth: bool,
    /// The depth as it was taken, where registering it to the colour image may have cut off its sides.
    #[doc(hidden)]
    pub raw_depth: Option<RawDepth>,
    /// The standard deviation of inverse depth in 1/m, for depth from a stereo pair. Zero for a depth camera.
    #[doc(hidden)]
    pub inverse_depth_sigma: f32,
    /// The right image of a rectified stereo pair, taken at `depth_time`; empty for a depth camera. `colour` is then
    /// the left image, and `depth` is empty until the mapper has matched the two.
    #[doc(hidden)]
    pub right: Image<u8>,
    /// Metres along x from the left camera to the right one.
    #[doc(hidden)]
    pub baseline: f32,
    /// Stands in for `colour` in a replay, since only a keyframe needs all of it.
    #[doc(hidden)]
    pub encoded_colour: Option<EncodedColour>,
}

/// An image file, and the function that reads it.
#[derive(Clone, Debug)]
pub struct EncodedColour {
    pub bytes: Vec<u8>,
    /// Its brightness, which tracking needs. Empty for a frame whose pose is given.
    pub grey: Image<u8>,
    pub decode: fn(&[u8], &mut Image<[u8; 3]>) -> Result<()>,
}

impl PartialEq for EncodedColour {
    fn eq(&self, other: &Self) -> bool {
        self.bytes == other.bytes
    }
}

/// An undistorted depth image from the depth camera's own point of view, in its frame's `depth_unit`.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct RawDepth {
    pub depth: Image<u16>,
    pub camera: Camera,
    pub frame_from_depth: Pose,
}

impl Frame {
    /// A depth-only frame. Set `colour`, and `depth_time` if it differs, afterwards.
    pub fn new(time: Time, camera: Camera, depth: Image<u16>, depth_unit: f32) -> Self {
        Self {
            time,
            depth_time: time,
            camera,
            depth,
            depth_unit,
            colour: Image::default(),
            global_shutter_depth: false,
            raw_depth: None,
            inverse_depth_sigma: 0.0,
            right: Image::default(),
            baseline: 0.0,
            encoded_colour: None,
        }
    }

    /// Sets `colour` from a grey or infrared image, keeping the allocation.
    pub fn set_grey(&mut self, grey: &Image<u8>) {
        self.colour.reshape(grey.width(), grey.height());
        self.colour.pixels_mut().iter_mut().zip(grey.pixels()).for_each(|(pixel, &grey)| *pixel = [grey; 3]);
    }

    /// Whether it is a stereo pair whose depth is still to be found.
    #[doc(hidden)]
    pub fn is_stereo(&self) -> bool {
        !self.right.is_empty()
    }

    /// The width and height of its images.
    #[doc(hidden)]
    pub fn size(&self) -> [usize; 2] {
        if self.is_stereo() {
            [self.right.width(), self.right.height()]
        } else {
            [self.depth.width(), self.depth.height()]
        }
    }
}

/// One reading of an IMU, in its own axes and on its own clock.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct ImuSample {
    /// When it was taken.
    pub time: Time,
    /// Turn rate in rad/s.
    pub gyro: [f64; 3],
    /// Specific force in m/s²: about 9.81 upwards at rest.
    pub accel: [f64; 3],
}

/// Where a robot's wheels say that its base is, as in the pose of ROS's `nav_msgs/Odometry`. The base has x forward,
/// y left and z up. Only the motion from one sample to the next is used, so the origin may be anywhere.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct OdometrySample {
    /// When the base was there, on the odometry's own clock.
    pub time: Time,
    /// Metres.
    pub position: [f64; 3],
    /// A unit quaternion: x, y, z, w.
    pub orientation: [f64; 4],
}

impl OdometrySample {
    /// A pose on the floor: `x` and `y` in metres, and the `heading` in radians to the left of the x axis.
    pub fn planar(time: Time, x: f64, y: f64, heading: f64) -> Self {
        let (sine, cosine) = (heading / 2.0).sin_cos();
        Self { time, position: [x, y, 0.0], orientation: [0.0, 0.0, sine, cosine] }
    }
}

/// An item of the stream that every source yields, in time order.
#[derive(Clone, Copy, Debug)]
pub enum Measurement<'a> {
    Frame(&'a Frame),
    Imu(ImuSample),
    Odometry(OdometrySample),
}
