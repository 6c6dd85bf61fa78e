//! Times the kernels on the CPU and on a device, checks that the two agree, and sets each against its floor.

mod clock;
mod frames;
mod kernels;
mod near;
mod stereo;
mod updates;

pub(crate) use clock::{Timing, copy_rate};
pub(crate) use frames::frames;
pub(crate) use kernels::kernels;
pub(crate) use near::near_field_cost;
pub(crate) use stereo::match_files;
pub(crate) use updates::updates;

/// One job, measured.
pub(crate) struct Line {
    pub job: String,
    /// The least that it could take, in seconds, and why.
    pub floor: Option<(f64, &'static str)>,
    pub cpu: Timing,
    pub device: Option<DeviceRun>,
}

pub(crate) struct DeviceRun {
    pub timing: Timing,
    /// How far its result is from the CPU's, as a share, and how far it may be.
    pub gap: f64,
    pub tolerance: f64,
    /// Of conjugate gradients, for each step of Gauss-Newton.
    pub iterations: Option<f64>,
}

impl DeviceRun {
    pub(crate) fn agrees(&self) -> bool {
        self.gap <= self.tolerance
    }
}

/// The floor of a job that has to read or write so many bytes, at `rate` bytes a second.
fn traffic(bytes: usize, rate: f64) -> Option<(f64, &'static str)> {
    Some((bytes as f64 / rate, "memory"))
}
