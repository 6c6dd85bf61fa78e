//! Writes one short flight in every supported form, and expects the same measurements back from each.

pub(crate) mod bag_writer;
mod bags;
mod folders;

use super::{Options, Recording};
use crate::error::Result;
use crate::geometry::{Frame, ImuSample, Measurement};
use crate::sensors::simulator::{Flight, Imu, Rig, Simulation, World};
use std::path::Path;

/// All of a stream.
#[derive(Clone, Default, PartialEq)]
pub(crate) struct Contents {
    pub frames: Vec<Frame>,
    pub imu: Vec<ImuSample>,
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
            Measurement::Imu(sample) => self.imu.push(sample),
            Measurement::Frame(frame) => {
                self.frames.push(frame.clone());
                self.leads.push(self.imu.len());
            }
        }
    }

    fn of(mut recording: Recording) -> Result<Self> {
        let mut contents = Self::default();
        while let Some(measurement) = recording.next()? {
            contents.push(measurement);
        }
        Ok(Self { skipped: recording.skipped(), ..contents })
    }

    /// A flight at 30 Hz with depth in millimetres, taken 4 ms after colour.
    pub(crate) fn flight(frames: usize, width: usize) -> Self {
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

fn read_with(path: &Path, options: &Options) -> Result<Contents> {
    Contents::of(Recording::open(path, options)?)
}

#[track_caller]
fn read(path: &Path) -> Contents {
    read_with(path, &Options::default()).unwrap()
}

#[track_caller]
fn assert_refused(path: &Path, options: &Options, causes: &[&str]) {
    let fault = read_with(path, options).unwrap_err().to_string();
    assert!(causes.iter().all(|cause| fault.contains(cause)), "{fault}");
}

pub(crate) fn png(width: usize, height: usize, kind: png::ColorType, samples: &[u8]) -> Vec<u8> {
    let mut bytes = Vec::new();
    let mut encoder = png::Encoder::new(&mut bytes, width as u32, height as u32);
    encoder.set_color(kind);
    if samples.len() == 2 * width * height * kind.samples() {
        encoder.set_depth(png::BitDepth::Sixteen);
    }
    encoder.write_header().unwrap().write_image_data(samples).unwrap();
    bytes
}

pub(crate) fn depth_png(frame: &Frame, count: impl Fn(u16) -> u16) -> Vec<u8> {
    let samples: Vec<u8> = frame.depth.pixels().iter().flat_map(|&value| count(value).to_be_bytes()).collect();
    png(frame.depth.width(), frame.depth.height(), png::ColorType::Grayscale, &samples)
}

pub(crate) fn colour_png(frame: &Frame) -> Vec<u8> {
    png(frame.colour.width(), frame.colour.height(), png::ColorType::Rgb, frame.colour.pixels().as_flattened())
}

/// The largest difference between two frames' depths, in metres, and the mean one between their colours.
fn difference(a: &Frame, b: &Frame) -> (f32, f32) {
    assert_eq!((a.depth.width(), a.colour.width()), (b.depth.width(), b.colour.width()));
    let depths = a.depth.pixels().iter().zip(b.depth.pixels());
    let depth = depths.map(|(&p, &q)| (f32::from(p) * a.depth_unit - f32::from(q) * b.depth_unit).abs());
    let (from, to) = (a.colour.pixels().as_flattened(), b.colour.pixels().as_flattened());
    let colour: f32 = from.iter().zip(to).map(|(p, q)| f32::from(p.abs_diff(*q))).sum();
    (depth.fold(0.0, f32::max), colour / from.len().max(1) as f32)
}
