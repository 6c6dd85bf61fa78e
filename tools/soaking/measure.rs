//! Feeds a simulation to a mapper, and counts the CPU time that is the mapper's own.

use rustix::time::{ClockId, clock_gettime};
use std::path::Path;
use voxroam::{Backend, Estimate, Frame, Mapper, Result, Settings};
use voxroam_core::geometry::Measurement;
use voxroam_simulator::{Imu, Rig, Simulation};

/// What all runs let the caller choose.
#[derive(clap::Args)]
pub struct Flags {
    /// The folder for the map and the other files. What an earlier run left in it is replaced
    pub folder: std::path::PathBuf,
    /// The memory budget, such as 128M
    #[arg(long, value_name = "SIZE", default_value = "128M", value_parser = parse_megabytes)]
    pub memory: u64,
    /// Of the images, which are 4:3
    #[arg(long, default_value_t = 160, value_parser = clap::value_parser!(u16).range(64..=1280))]
    pub width: u16,
    /// Frames a second
    #[arg(long, default_value_t = 10, value_parser = clap::value_parser!(u8).range(1..))]
    pub rate: u8,
    /// The edge of a voxel, in metres
    #[arg(long, value_name = "M", default_value_t = 0.1)]
    pub voxel: f32,
    /// Of the world, the flight and the noise
    #[arg(long, default_value_t = 1)]
    pub seed: u64,
}

fn parse_megabytes(text: &str) -> std::result::Result<u64, &'static str> {
    let megabytes = text.strip_suffix('M').and_then(|number| number.parse::<u32>().ok());
    megabytes.map(u64::from).ok_or("expected megabytes, such as 128M")
}

impl Flags {
    pub fn map(&self) -> std::path::PathBuf {
        self.folder.join("map")
    }

    pub fn settings(&self) -> Settings {
        let mut settings = Settings::default();
        (settings.memory, settings.voxel, settings.backend) = (self.memory << 20, self.voxel, Backend::Cpu);
        settings
    }

    pub fn rig(&self) -> Rig {
        let (width, imu) = (usize::from(self.width), Some(Imu { rate: 100.0, ..Imu::default() }));
        Rig { width, height: width * 3 / 4, rate: self.rate.into(), imu, ..Rig::default() }
    }

    pub fn describe(&self) -> String {
        let Rig { width, height, rate, .. } = self.rig();
        format!("{width}x{height} at {rate} Hz, IMU, {} m voxels, seed {}", self.voxel, self.seed)
    }
}

/// Keeps the time that the calling thread spends on anything but the mapper out of the count.
pub struct Feeder {
    other_seconds: f64,
    left_mapper: f64,
}

impl Feeder {
    pub fn new() -> Self {
        Self { other_seconds: 0.0, left_mapper: thread_seconds() }
    }

    /// Feeds the next frame and the IMU's samples before it. None at the end of the flight.
    pub fn step(&mut self, simulation: &mut Simulation, mapper: &mut Mapper) -> Result<Option<Estimate>> {
        loop {
            match simulation.next() {
                Some(Measurement::Imu(sample)) => self.counted(|| mapper.push_imu(sample)),
                Some(Measurement::Frame(frame)) => return self.push(mapper, frame).map(Some),
                Some(_) => {}
                None => return Ok(None),
            }
        }
    }

    pub fn push(&mut self, mapper: &mut Mapper, frame: &Frame) -> Result<Estimate> {
        self.counted(|| mapper.push_frame(frame))
    }

    /// The CPU time of all the mapper's threads so far, less an arbitrary constant.
    pub fn mapper_seconds(&self) -> f64 {
        process_seconds() - self.other_seconds - (thread_seconds() - self.left_mapper)
    }

    fn counted<T>(&mut self, work: impl FnOnce() -> T) -> T {
        self.other_seconds += thread_seconds() - self.left_mapper;
        let result = work();
        self.left_mapper = thread_seconds();
        result
    }
}

/// The CPU time of the whole process.
pub fn process_seconds() -> f64 {
    seconds(ClockId::ProcessCPUTime)
}

pub fn thread_seconds() -> f64 {
    seconds(ClockId::ThreadCPUTime)
}

fn seconds(clock: ClockId) -> f64 {
    let now = clock_gettime(clock);
    now.tv_sec as f64 + now.tv_nsec as f64 * 1e-9
}

pub fn megabytes(bytes: u64) -> f64 {
    bytes as f64 / f64::from(1 << 20)
}

/// Of a file, or of all that is in a folder.
pub fn size(path: &Path) -> u64 {
    match path.read_dir() {
        Ok(entries) => entries.flatten().map(|entry| size(&entry.path())).sum(),
        Err(_) => path.metadata().map_or(0, |file| file.len()),
    }
}
