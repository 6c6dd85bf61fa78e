//! Time, poses, the camera model, images and raw measurements. Imports nothing else of ours.

mod camera;
mod image;
mod measurement;
pub mod pose;
pub mod testing;
mod time;

pub use camera::Camera;
pub use image::Image;
pub use measurement::{EncodedColour, Frame, IMU_LEAD, ImuSample, Measurement, OdometrySample, RawDepth};
pub use pose::{Pose, Rotation, Twist};
pub use time::Time;
