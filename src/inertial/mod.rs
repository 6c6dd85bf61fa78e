//! Raw IMU samples: screening, preintegration, and the first estimate of how the IMU is mounted.

pub(crate) mod bootstrap;
mod history;
pub(crate) mod preintegration;
mod screen;
#[cfg(test)]
mod tests;

pub(crate) use history::History;
pub(crate) use screen::Screen;

use nalgebra::Vector3;

/// m/s², in a frame whose z is up. The accelerometer's bias takes up the local difference.
pub(crate) const GRAVITY: Vector3<f64> = Vector3::new(0.0, 0.0, -9.81);

/// Says each thing about the IMU once, and keeps it for the status.
#[derive(Clone, Debug, Default)]
pub(crate) struct Warnings(Vec<&'static str>);

impl Warnings {
    pub(crate) fn raise(&mut self, warning: &'static str) {
        if !self.0.contains(&warning) {
            log::warn!("{warning}");
            self.0.push(warning);
        }
    }

    pub(crate) fn withdraw(&mut self, warning: &str) {
        self.0.retain(|other| *other != warning);
    }

    pub(crate) fn all(&self) -> &[&'static str] {
        &self.0
    }
}
