//! Wheel odometry: screening, preintegration, and the estimate of its scales, its clock and the camera's mounting.
//!
//! The base is taken to move in its own x-y plane, with no rule on how. That covers differential, car-like and
//! omnidirectional drives alike. `docs/derivations.md` has the mathematics.

mod calibrator;
mod faults;
mod first_fit;
mod fit;
mod floor;
mod history;
mod screen;
mod stride;
#[cfg(test)]
mod tests;

pub use calibrator::{Calibrator, Standing};
pub use faults::{Fault, Warnings};
pub use fit::Leg;
pub use floor::{Floor, Plane};
pub use history::History;
pub use screen::Screen;
pub use stride::Stride;

use nalgebra::Vector3;
use voxroam_core::geometry::{Pose, Twist};

/// When motions are compared, a radian counts as this many metres: about the reach of a robot's wheels.
const RADIUS: f64 = 0.3;

/// The size of a twist of the base within the floor's plane, in metres.
pub fn planar_size(twist: &Twist) -> f64 {
    twist[3].hypot(twist[4]) + RADIUS * twist[2].abs()
}

/// The base's z axis in the camera's frame.
pub fn up_in_camera(base_from_camera: &Pose) -> Vector3<f64> {
    base_from_camera.rotation.inverse() * Vector3::z()
}

/// The value that this share of the values lie below.
fn quantile(values: impl Iterator<Item = f64>, share: f64) -> Option<f64> {
    let mut values: Vec<f64> = values.collect();
    let place = (values.len() as f64 * share) as usize;
    (place < values.len()).then(|| *values.select_nth_unstable_by(place, f64::total_cmp).1)
}
