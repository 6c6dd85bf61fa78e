//! Time, poses, the camera model, images and raw measurements. Imports nothing else of ours.

mod camera;
mod image;
mod measurement;
pub(crate) mod pose;
#[cfg(test)]
pub(crate) mod testing;
mod time;

pub use camera::Camera;
pub use image::Image;
pub(crate) use measurement::Measurement;
pub use measurement::{Frame, ImuSample};
pub(crate) use pose::{Pose, Rotation, Twist};
pub use time::Time;
