//! A seeded, deterministic simulator of an RGB-D or stereo camera, an IMU and wheels, for the demo and the tests.
//!
//! A [`World`], a [`Flight`] and a [`Rig`] are plain data. A [`Simulation`] of them yields what a recording would.

mod corridors;
pub mod faults;
mod flight;
mod render;
mod rig;
#[cfg(test)]
mod tests;
mod wheels;
mod world;

pub use corridors::{Circuit, Corridors};
pub use flight::Flight;
pub use rig::{Imu, Rig, RightCamera};
pub use wheels::Wheels;
pub use world::Block;
pub use world::World;

use nalgebra::Vector3;
use voxroam_core::geometry::IMU_LEAD;
use voxroam_core::geometry::{Frame, ImuSample, Measurement, OdometrySample, Pose, Time, pose};

/// Metres a count: TUM's, so that a simulation is saved without loss.
const DEPTH_UNIT: f32 = 1.0 / 5000.0;

/// A flight in progress. Its clock starts at zero.
#[derive(Clone)]
pub struct Simulation {
    pub world: World,
    pub flight: Flight,
    pub rig: Rig,
    /// Of the sensors' noise.
    seed: u64,
    next_frame: u64,
    next_sample: u64,
    /// The number of the wheels' next sample, and what they last reported.
    odometry: (u64, Vector3<f64>),
    frame: Frame,
}

impl Simulation {
    pub fn new(world: World, flight: Flight, rig: Rig, seed: u64) -> Self {
        Self {
            world,
            flight,
            rig,
            seed,
            next_frame: 0,
            next_sample: 0,
            odometry: Default::default(),
            frame: Frame::default(),
        }
    }

    /// Twenty seconds, a lap and a quarter of a furnished room, with an IMU.
    pub fn demo(seed: u64) -> Self {
        let rig = Rig { imu: Some(Imu::default()), ..Rig::default() };
        Self::new(World::room(seed as u32), Flight::laps(1.25, 16.0), rig, seed)
    }

    pub fn frame_count(&self) -> u64 {
        (self.flight.seconds() * self.rig.rate).round() as u64
    }

    /// The next measurement: frames in order, with the IMU's samples ahead of them.
    pub fn next(&mut self) -> Option<Measurement<'_>> {
        if self.next_frame >= self.frame_count() {
            return None;
        }
        let time = Time::from_nanos((self.next_frame as f64 * 1e6 / self.rig.rate).round() as i64 * 1000);
        if let Some(sample) = self.imu_sample(self.next_sample).filter(|sample| sample.time <= time.plus(IMU_LEAD)) {
            self.next_sample += 1;
            return Some(Measurement::Imu(sample));
        }
        if let Some(sample) = self.next_odometry(time.plus(IMU_LEAD)) {
            return Some(Measurement::Odometry(sample));
        }
        self.next_frame += 1;
        let mut frame = std::mem::take(&mut self.frame);
        self.render(time, &mut frame);
        self.frame = frame;
        Some(Measurement::Frame(&self.frame))
    }

    /// The wheels' next sample, if there are wheels and it is not after `until`.
    pub fn next_odometry(&mut self, until: Time) -> Option<OdometrySample> {
        let (index, reported) = &mut self.odometry;
        let wheels =
            self.rig.wheels.as_ref().filter(|wheels| Time::from_seconds(*index as f64 / wheels.rate) <= until)?;
        *index += 1;
        Some(wheels.sample(&self.flight, *index - 1, self.seed, reported))
    }

    /// Draws the frame of any instant.
    pub fn render(&self, time: Time, frame: &mut Frame) {
        frame.depth_time = time.plus(self.rig.depth_lag);
        frame.time = if self.rig.depth_only { frame.depth_time } else { time };
        (frame.camera, frame.depth_unit) = (self.rig.camera(), DEPTH_UNIT);
        render::render(self, time.since(Time::default()), frame);
    }

    /// The IMU's sample with this index, if there is an IMU.
    pub fn imu_sample(&self, index: u64) -> Option<ImuSample> {
        Some(self.rig.imu.as_ref()?.sample(|seconds| self.camera_at(seconds), index, self.seed))
    }

    /// All the IMU's samples for the flight, without rendering anything.
    pub fn imu_samples(&self) -> impl Iterator<Item = ImuSample> {
        let end = Time::from_seconds(self.flight.seconds() + IMU_LEAD);
        (0..).map_while(move |index| self.imu_sample(index).filter(|sample| sample.time <= end))
    }

    /// `world_from_camera`.
    pub fn true_pose(&self, time: Time) -> Pose {
        self.camera_at(time.since(Time::default()))
    }

    fn camera_at(&self, seconds: f64) -> Pose {
        let flown = match &self.rig.wheels {
            Some(wheels) => self.flight.base_pose(seconds) * wheels.base_from_camera,
            None => self.flight.pose(seconds),
        };
        flown * self.rig.offset
    }

    /// Metres from a point in the world's frame to the nearest lasting surface.
    pub fn distance_to_surface(&self, point: Vector3<f64>) -> f64 {
        self.world.distance_to_surface(point)
    }

    /// `world_from_map`: the rigid motion that best lays a trajectory on the truth. None if it is empty.
    ///
    /// It also fits points a metre along each camera's axes, so that it holds for a straight or a still flight.
    pub fn alignment(&self, trajectory: &[(Time, Pose)]) -> Option<Pose> {
        pose::rigid_fit(trajectory.iter().flat_map(|(time, estimate)| {
            let (truth, axes) = (self.true_pose(*time), [Vector3::x(), Vector3::y(), Vector3::z()]);
            let ends = axes.into_iter().flat_map(|axis| [axis, -axis]).map(nalgebra::Point3::from);
            ends.map(move |end| ((estimate * end).coords, (truth * end).coords))
        }))
    }

    /// The absolute trajectory error in metres: the RMS of the positions after the best rigid fit of them alone.
    /// Infinite for an empty trajectory.
    pub fn ate(&self, trajectory: &[(Time, Pose)]) -> f64 {
        let pairs = trajectory.iter().map(|(t, pose)| (pose.translation.vector, self.true_pose(*t).translation.vector));
        let Some(fit) = pose::rigid_fit(pairs.clone()) else { return f64::INFINITY };
        let squared = pairs.map(|(from, to)| (fit.transform_point(&from.into()).coords - to).norm_squared());
        (squared.sum::<f64>() / trajectory.len() as f64).sqrt()
    }
}
