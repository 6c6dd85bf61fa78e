//! The simulated sensors and their faults. Times are seconds into the flight.

use super::Wheels;
use nalgebra::Vector3;
use std::f64::consts::TAU;
use std::ops::Range;
use voxroam_core::geometry::{Camera, ImuSample, Pose, Time, pose};

const GRAVITY: f64 = 9.81;
/// Seconds between the poses that are differenced. Both truncation and rounding then stay under 1e-5 m/s².
const STEP: f64 = 2e-4;

#[derive(Clone, Debug)]
pub struct Rig {
    pub width: usize,
    pub height: usize,
    /// The focal length, in image widths.
    pub focal: f32,
    /// The camera's place in the frame of the one that the flight is of.
    pub offset: Pose,
    /// Frames a second.
    pub rate: f64,
    /// Metres beyond which there is no depth.
    pub range: f32,
    /// Depth's standard deviation at 1 m, in metres. It grows with the square of the distance.
    pub depth_noise: f32,
    /// The amplitude of a smooth error that wanders over the image, as a share of the depth. It makes tracking drift.
    pub depth_warp: f32,
    /// Colour's standard deviation, in counts.
    pub colour_noise: f32,
    /// Seconds from the first row to the last, for colour and depth. A frame's time is its middle row's.
    pub readout: f64,
    /// Seconds by which depth is taken after colour.
    pub depth_lag: f64,
    /// The amplitude of a slow change in brightness, as a share.
    pub exposure_drift: f32,
    /// While the lens is covered: frames come, black and without depth.
    pub blackouts: Vec<Range<f64>>,
    /// While colour is black and depth still works.
    pub lights_off: Vec<Range<f64>>,
    pub depth_only: bool,
    /// With a second camera, frames are stereo pairs and have no depth.
    pub right: Option<RightCamera>,
    pub imu: Option<Imu>,
    pub wheels: Option<Wheels>,
}

/// The right camera of a stereo pair. Frames claim that it is in step, and that it lies along x and faces as the left does.
#[derive(Clone, Copy, Debug)]
pub struct RightCamera {
    pub left_from_right: Pose,
    /// Seconds by which it fires after the left one.
    pub lag: f64,
    /// Its brightness over the left one's.
    pub gain: f32,
}

impl Default for RightCamera {
    fn default() -> Self {
        Self { left_from_right: Pose::translation(0.12, 0.0, 0.0), lag: 0.0, gain: 0.9 }
    }
}

impl Default for Rig {
    fn default() -> Self {
        Self {
            width: 320,
            height: 240,
            focal: 0.75,
            offset: Pose::identity(),
            rate: 30.0,
            range: 8.0,
            depth_noise: 0.001,
            depth_warp: 0.0,
            colour_noise: 1.5,
            readout: 0.0,
            depth_lag: 0.0,
            exposure_drift: 0.0,
            blackouts: Vec::new(),
            lights_off: Vec::new(),
            depth_only: false,
            right: None,
            imu: None,
            wheels: None,
        }
    }
}

impl Rig {
    /// A pinhole, which by default sees 67 degrees across.
    pub fn camera(&self) -> Camera {
        let (width, height) = (self.width as f32, self.height as f32);
        Camera { fx: self.focal * width, fy: self.focal * width, cx: (width - 1.0) / 2.0, cy: (height - 1.0) / 2.0 }
    }
}

#[derive(Clone, Debug)]
pub struct Imu {
    /// Samples a second.
    pub rate: f64,
    pub imu_from_camera: Pose,
    /// Seconds: t_imu = t_cam + timeshift.
    pub timeshift: f64,
    /// rad/s/√Hz.
    pub gyro_noise: f64,
    /// m/s²/√Hz.
    pub accel_noise: f64,
    pub gyro_bias: [f64; 3],
    pub accel_bias: [f64; 3],
    /// The amplitude of the motors' shaking in m/s², with a fiftieth of it in rad/s.
    pub vibration: f64,
    /// When the motors start.
    pub vibration_from: f64,
}

/// A consumer MEMS part, mounted askew, on a clock of its own.
impl Default for Imu {
    fn default() -> Self {
        Self {
            rate: 200.0,
            imu_from_camera: Pose::new(Vector3::new(0.05, -0.02, 0.03), Vector3::new(1.1, 1.3, 1.2)),
            timeshift: 0.012,
            gyro_noise: 2e-4,
            accel_noise: 2e-3,
            gyro_bias: [0.004, -0.007, 0.003],
            accel_bias: [0.05, -0.03, 0.08],
            vibration: 0.0,
            vibration_from: 0.0,
        }
    }
}

impl Imu {
    /// Sample number `index`, which is stamped `index / rate`.
    pub(crate) fn sample(&self, camera_at: impl Fn(f64) -> Pose, index: u64, seed: u64) -> ImuSample {
        let stamp = index as f64 / self.rate;
        let (seconds, camera_from_imu) = (stamp - self.timeshift, self.imu_from_camera.inverse());
        let [before, now, after] = [-STEP, 0.0, STEP].map(|step| camera_at(seconds + step) * camera_from_imu);
        let turn_rate = pose::log(&(before.rotation.inverse() * after.rotation)) / (2.0 * STEP);
        let bend = before.translation.vector + after.translation.vector - 2.0 * now.translation.vector;
        let force = now.rotation.inverse() * (bend / (STEP * STEP) + Vector3::z() * GRAVITY);

        let mut random = fastrand::Rng::with_seed(fastrand::Rng::with_seed(seed).u64(..) ^ index << 20);
        let mut noise =
            |density: f64| density * (-2.0 * self.rate * (1.0 - random.f64()).ln()).sqrt() * (TAU * random.f64()).cos();
        let shaking = if seconds >= self.vibration_from { self.vibration } else { 0.0 };
        let shake = |axis: usize| shaking * (TAU * (61.0 + 7.3 * axis as f64) * seconds).sin();
        ImuSample {
            time: Time::from_seconds(stamp),
            gyro: std::array::from_fn(|i| turn_rate[i] + self.gyro_bias[i] + noise(self.gyro_noise) + shake(i) / 50.0),
            accel: std::array::from_fn(|i| force[i] + self.accel_bias[i] + noise(self.accel_noise) + shake(i)),
        }
    }
}
