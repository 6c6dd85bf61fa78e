//! Writes one short flight in every supported form, and expects the same measurements back from each.

pub mod bag_writer;
#[cfg(test)]
mod bags;
#[cfg(test)]
mod folders;
#[cfg(test)]
mod odometry;
#[cfg(test)]
mod reading;
#[cfg(test)]
mod stereo;
#[cfg(test)]
mod viewer;
pub mod viewer_writer;

use voxroam_core::geometry::{Frame, ImuSample, Measurement, OdometrySample};
use voxroam_simulator::{Flight, Imu, Rig, Simulation, World};

/// All of a stream.
#[derive(Clone, Default, PartialEq)]
pub struct Contents {
    pub frames: Vec<Frame>,
    pub imu: Vec<ImuSample>,
    pub odometry: Vec<OdometrySample>,
    /// How many IMU samples came before each frame.
    leads: Vec<usize>,
    skipped: u64,
}

impl std::fmt::Debug for Contents {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        write!(f, "{} samples, {} skipped, frames after {:?}", self.imu.len(), self.skipped, self.leads)
    }
}

impl Contents {
    fn push(&mut self, measurement: Measurement) {
        match measurement {
            Measurement::Odometry(sample) => self.odometry.push(sample),
            Measurement::Imu(sample) => self.imu.push(sample),
            Measurement::Frame(frame) => {
                self.frames.push(frame.clone());
                self.leads.push(self.imu.len());
            }
        }
    }

    /// A flight at 30 Hz with depth in millimetres, taken 4 ms after colour.
    pub fn flight(frames: usize, width: usize) -> Self {
        let rig = Rig { width, height: width * 3 / 4, depth_lag: 0.004, imu: Some(Imu::default()), ..Rig::default() };
        let flight = Flight::laps(0.05, frames as f64 / 1.5);
        let (mut simulation, mut contents) = (Simulation::new(World::room(1), flight, rig, 1), Self::default());
        while let Some(measurement) = simulation.next() {
            contents.push(measurement);
        }
        for frame in &mut contents.frames {
            frame.depth_unit = 0.001;
            frame.depth.pixels_mut().iter_mut().for_each(|count| *count /= 5);
            frame.depth.row_mut(1)[2..7].fill(0);
        }
        contents
    }
}

pub fn png(width: usize, height: usize, kind: png::ColorType, samples: &[u8]) -> Vec<u8> {
    let mut bytes = Vec::new();
    let mut encoder = png::Encoder::new(&mut bytes, width as u32, height as u32);
    encoder.set_color(kind);
    if samples.len() == 2 * width * height * kind.samples() {
        encoder.set_depth(png::BitDepth::Sixteen);
    }
    encoder.write_header().unwrap().write_image_data(samples).unwrap();
    bytes
}

pub fn depth_png(frame: &Frame, count: impl Fn(u16) -> u16) -> Vec<u8> {
    let samples: Vec<u8> = frame.depth.pixels().iter().flat_map(|&value| count(value).to_be_bytes()).collect();
    png(frame.depth.width(), frame.depth.height(), png::ColorType::Grayscale, &samples)
}

pub fn colour_png(frame: &Frame) -> Vec<u8> {
    png(frame.colour.width(), frame.colour.height(), png::ColorType::Rgb, frame.colour.pixels().as_flattened())
}
