//! Raw IMU samples: screening, preintegration, and the first estimate of how the IMU is mounted.

pub mod bootstrap;
mod history;
mod screen;
#[cfg(test)]
mod tests;

pub use history::History;
pub use screen::Screen;

use nalgebra::Vector3;

/// m/s², in a frame whose z is up. The accelerometer's bias takes up the local difference.
pub const GRAVITY: Vector3<f64> = Vector3::new(0.0, 0.0, -9.81);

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
