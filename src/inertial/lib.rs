//! Raw IMU samples: screening, preintegration, and the first estimate of how the IMU is mounted.

mod gravity_fit;
mod gyro_fit;
mod history;
mod screen;
#[cfg(test)]
mod tests;

pub use gravity_fit::{ACCEL_BIAS_SIGMA, GravityFit, LEVER_SIGMA, Leg, fit_gravity};
pub use gyro_fit::{GyroFit, Turn, fit_gyro};
pub use history::History;
pub use screen::Screen;

use nalgebra::Vector3;

/// m/s², in a frame whose z is up. The accelerometer's bias takes up the local difference.
pub const GRAVITY: Vector3<f64> = Vector3::new(0.0, 0.0, -9.81);

/// Why a fit gave no calibration.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Setback {
    /// Too little data or motion so far.
    Waiting,
    Fault(&'static str),
}

fn median(values: impl Iterator<Item = f64>) -> Option<f64> {
    let mut values: Vec<f64> = values.collect();
    let middle = values.len() / 2;
    (!values.is_empty()).then(|| *values.select_nth_unstable_by(middle, f64::total_cmp).1)
}

/// Says each thing about the IMU once, and keeps it for the status.
#[derive(Clone, Debug, Default)]
pub struct Warnings(Vec<&'static str>);

impl Warnings {
    pub fn raise(&mut self, warning: &'static str) {
        if !self.0.contains(&warning) {
            log::warn!("{warning}");
            self.0.push(warning);
        }
    }

    pub fn withdraw(&mut self, warning: &str) {
        self.0.retain(|other| *other != warning);
    }

    pub fn all(&self) -> &[&'static str] {
        &self.0
    }
}
