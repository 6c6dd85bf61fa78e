//! What the benchmark's camera sees: a simulated flight round a room, drawn beforehand into a file of raw buffers.

use nalgebra::Vector3;
use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::FileExt;
use std::path::Path;
use voxroam_core::error::{Context, Result};
use voxroam_core::geometry::{Frame, Measurement, Pose, Time};
use voxroam_sensors::recording::Writer;
use voxroam_sensors::rectify::{Distortion, Lens};
use voxroam_sensors::uvc::EmulatedCamera;
use voxroam_simulator::{Flight, Imu, Rig, Simulation, World};

pub(crate) const SIZE: [usize; 2] = [848, 480];
pub(crate) const RATE: u32 = 30;
/// The flight's length. A shorter run is the start of it.
pub(crate) const LONGEST_SECONDS: u32 = 64;
const LAP_SECONDS: f64 = 16.0;
/// The bytes of a Z16 or a YUYV buffer.
pub(super) const BUFFER: usize = 2 * SIZE[0] * SIZE[1];
/// Seconds from a frame's exposure to the arrival of its buffers.
pub(super) const TRANSFER: f64 = 0.02;
/// The gyroscope and the accelerometer take turns, at 200 Hz each.
const REPORT_RATE: f64 = 400.0;
const DEPTH_FOCAL: f32 = 0.5;

/// The camera whose geometry is simulated.
#[derive(Clone, Copy, Debug, Default, clap::ValueEnum)]
pub(crate) enum Model {
    /// Colour sees 70 degrees and depth 90, from 15 mm apart
    D435i,
    /// Both see 90 degrees, from 59 mm apart, and the colour lens distorts
    #[default]
    D455,
}

pub(super) struct Scene {
    /// Of the colour camera, which is the one that the frames are seen through, and of the depth camera.
    pub colour: Simulation,
    depth: Simulation,
    colour_lens: Lens,
    imu_from_depth: [f64; 3],
}

impl Scene {
    pub fn new(model: Model) -> Self {
        let (focal, baseline, distortion, imu_from_depth) = match model {
            Model::D435i => (0.715, 0.015, Distortion::None, [-0.0055, 0.0051, 0.0117]),
            Model::D455 => {
                (0.5, -0.059, Distortion::RealSense([-0.055, 0.065, -0.0005, 0.0005, -0.02]), [-0.0302, 0.0074, 0.016])
            }
        };
        let ([width, height], [x, y, z]) = (SIZE, imu_from_depth);
        let colour_from_depth = Pose::new(Vector3::new(baseline, 0.0002, 0.0005), Vector3::new(0.002, -0.003, 0.004));
        let imu_from_camera = Pose::translation(x, y, z) * colour_from_depth.inverse();
        let imu = Imu { rate: REPORT_RATE, imu_from_camera, timeshift: 0.0, ..Imu::default() };
        let rig = Rig { width, height, rate: RATE.into(), depth_noise: 0.002, focal, ..Rig::default() };
        let simulation = |rig| {
            Simulation::new(World::room(1), Flight::laps(f64::from(LONGEST_SECONDS) / LAP_SECONDS, LAP_SECONDS), rig, 1)
        };
        // Colour is drawn through a pinhole that is wide enough for all that the real lens takes in.
        let drawn = if distortion == Distortion::None { focal } else { 0.96 * focal };
        Self {
            colour_lens: Lens { camera: rig.camera(), width, height, distortion },
            colour: simulation(Rig { focal: drawn, imu: Some(imu), ..rig.clone() }),
            depth: simulation(Rig { focal: DEPTH_FOCAL, offset: colour_from_depth, depth_only: true, ..rig }),
            imu_from_depth,
        }
    }

    pub fn camera(&self, full_size: bool) -> Result<EmulatedCamera> {
        let depth = Lens { camera: self.depth.rig.camera(), distortion: Distortion::None, ..self.colour_lens };
        EmulatedCamera::new(depth, (self.colour_lens, self.depth.rig.offset), self.imu_from_depth, RATE, full_size)
    }

    /// When a frame is taken.
    pub fn time_of(frame: u32) -> Time {
        Time::from_nanos(i64::from(frame) * 1_000_000 / i64::from(RATE) * 1000)
    }

    /// What the IMU reports during so many frames, and when.
    pub fn reports(&self, frames: u32) -> Vec<(Time, Vec<u8>)> {
        let samples = self.colour.imu_samples().take_while(|sample| sample.time <= Self::time_of(frames));
        samples.zip(0..).map(|(sample, i)| (sample.time, EmulatedCamera::report_of(&sample, i % 2 == 1))).collect()
    }

    /// Opens the file of buffers, and draws those of so many frames that it lacks.
    pub fn buffers(&self, path: &Path, frames: u32) -> Result<Buffers> {
        let draw = || {
            let mut file = File::options().read(true).append(true).create(true).open(path)?;
            let whole = file.metadata()?.len() / (2 * BUFFER as u64);
            file.set_len(whole * 2 * BUFFER as u64)?;
            let (mut frame, mut bytes, mut places) = (Frame::default(), Vec::new(), None);
            for time in (whole..frames.into()).map(|index| Self::time_of(index as u32)) {
                bytes.clear();
                self.depth.render(time, &mut frame);
                let millimetres = |&count: &u16| (f32::from(count) * frame.depth_unit * 1e3 + 0.5) as u16;
                bytes.extend(frame.depth.pixels().iter().map(millimetres).flat_map(u16::to_le_bytes));
                self.colour.render(time, &mut frame);
                let pairs = places.get_or_insert_with(|| self.places()).as_chunks().0.iter();
                bytes.extend(pairs.flat_map(|pair: &[_; 2]| yuyv(pair.map(|place| colour_at(&frame, place)))));
                file.write_all(&bytes)?;
            }
            // Otherwise the kernel would still be writing it during the run.
            file.sync_data().map(|()| file)
        };
        let file = draw().context(|| format!("{}: drawing the benchmark's frames", path.display()))?;
        Ok(Buffers { file, bytes: vec![0; 2 * BUFFER] })
    }

    /// Where each pixel of the colour camera lies in the image that is drawn.
    fn places(&self) -> Vec<[f32; 2]> {
        let (Lens { camera, width, height, distortion }, drawn) = (self.colour_lens, self.colour.rig.camera());
        let place = |i: usize| {
            let seen = camera.unproject([(i % width) as f32, (i / width) as f32].into(), 1.0).truncate();
            drawn.project(distortion.remove(seen).unwrap_or(seen).extend(1.0)).to_array()
        };
        (0..width * height).map(place).collect()
    }

    /// Saves the same frames, registered at their full size, as a recording with ground truth.
    pub fn save(&self, buffers: &mut Buffers, frames: u32, folder: &Path) -> Result<()> {
        let (mut camera, mut writer, mut frame) = (self.camera(true)?, Writer::create(folder)?, Frame::default());
        for (index, time) in (0..frames).map(|index| (index, Self::time_of(index))) {
            // With no delay, the camera's clock is the simulation's.
            if camera.convert(buffers.read(index)?, time, time, &mut frame)? {
                camera.register(&mut frame)?;
                writer.push(Measurement::Frame(&frame))?;
                writer.push_truth(frame.time, &self.colour.true_pose(time));
            }
        }
        writer.finish()
    }

    /// The absolute error, in metres, of a trajectory in TUM's form.
    pub fn error_of(&self, path: &Path) -> Result<f64> {
        let text = fs::read_to_string(path).context(|| path.display())?;
        let poses = text.lines().filter_map(|line| {
            let mut numbers = line.split(' ').map(|word| word.parse().ok());
            let [time, x, y, z] = [numbers.next()??, numbers.next()??, numbers.next()??, numbers.next()??];
            Some((Time::from_seconds(time), Pose::translation(x, y, z)))
        });
        Ok(self.colour.ate(&poses.collect::<Vec<_>>()))
    }
}

/// Each frame's Z16 and then its YUYV, of which one frame's are in memory.
pub(super) struct Buffers {
    file: File,
    bytes: Vec<u8>,
}

impl Buffers {
    pub fn read(&mut self, frame: u32) -> Result<[&[u8]; 2]> {
        let start = u64::from(frame) * self.bytes.len() as u64;
        self.file.read_exact_at(&mut self.bytes, start).context(|| "reading the benchmark's frames")?;
        Ok(self.bytes.split_at(BUFFER).into())
    }
}

fn colour_at(frame: &Frame, [u, v]: [f32; 2]) -> [f32; 3] {
    let (x, y) = ((u as usize).min(SIZE[0] - 2), (v as usize).min(SIZE[1] - 2));
    let (upper, lower) = (&frame.colour.row(y)[x..x + 2], &frame.colour.row(y + 1)[x..x + 2]);
    let mix = |a: f32, b: f32, share: f32| a + (b - a) * share;
    let along = |row: &[[u8; 3]], c: usize| mix(row[0][c].into(), row[1][c].into(), u - x as f32);
    [0, 1, 2].map(|c| mix(along(upper, c), along(lower, c), v - y as f32))
}

/// BT.601 with studio swing.
fn yuyv([left, right]: [[f32; 3]; 2]) -> [u8; 4] {
    let weigh = |[r, g, b]: [f32; 3], weights: [f32; 3]| weights[0] * r + weights[1] * g + weights[2] * b;
    let luma = |pixel| (16.5 + weigh(pixel, [0.2568, 0.5041, 0.0979])) as u8;
    let chroma = |weights| (128.5 + (weigh(left, weights) + weigh(right, weights)) / 2.0) as u8;
    [luma(left), chroma([-0.1482, -0.291, 0.4392]), luma(right), chroma([0.4392, -0.3678, -0.0714])]
}

#[test]
fn a_camera_halves_its_frames_only_where_tracking_would() {
    use voxroam_sensors::rectify::WORKING_WIDTH;
    let frame = |width| Frame::new(Time::default(), Default::default(), crate::Image::new(width, 1), 0.001);
    assert_eq!([0, 1].map(|more| voxroam_align::Pyramid::reduction(&frame(WORKING_WIDTH + more))), [1, 2]);
}
