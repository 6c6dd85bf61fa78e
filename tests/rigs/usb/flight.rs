//! Turns a simulated recording into what the camera sends, and scores a trajectory against its truth.

use nalgebra::{Isometry3, Matrix3, Quaternion, UnitQuaternion, Vector3};
use std::fs::{self, File};
use std::io::{BufReader, Write};
use std::path::Path;
use zune_jpeg::zune_core::bytestream::ZCursor;

pub const WIDTH: usize = 160;
pub const HEIGHT: usize = 120;
pub const RATE: f64 = 10.0;
pub const FOCAL: f32 = 0.75 * WIDTH as f32;
pub const FRAME_BYTES: usize = 2 * WIDTH * HEIGHT;
/// What is added to a point's x in the depth camera to give its x in the colour camera, in metres.
pub const BASELINE: f32 = 0.015;
/// Not the usual millimetre, so that a program which does not ask gets the scale wrong.
pub const DEPTH_UNIT_MICROMETRES: u32 = 200;
const LARGEST_ERROR: f64 = 0.01;
/// Degrees from level, and seconds by which the frames' lag behind the middle of their exposure may vary.
const LARGEST_TILT: f64 = 1.0;
const LARGEST_SCATTER: f64 = 0.001;
/// The faults cost about a quarter of the flight.
const LEAST_SHARE: f64 = 0.6;

type Result<T> = std::result::Result<T, Box<dyn std::error::Error>>;

fn lines(path: &Path) -> Result<Vec<Vec<String>>> {
    let words = |line: &str| line.split_whitespace().map(String::from).collect();
    Ok(fs::read_to_string(path)?.lines().filter(|line| !line.starts_with('#')).map(words).collect())
}

pub fn rows(path: &Path) -> Result<Vec<Vec<f64>>> {
    lines(path)?.iter().map(|words| words.iter().map(|word| Ok(word.parse()?)).collect()).collect()
}

/// Writes each frame's Z16 and YUYV to `frames`. The recording's depth is registered, so the colour is moved to where
/// a camera beside the depth camera would see it.
pub fn prepare(recording: &Path, out: &Path) -> Result<()> {
    let mut frames = File::create(out.join("frames"))?;
    for (depth, colour) in lines(&recording.join("depth.txt"))?.iter().zip(lines(&recording.join("rgb.txt"))?) {
        let mut big_endian = vec![0; FRAME_BYTES];
        png::Decoder::new(BufReader::new(File::open(recording.join(&depth[1]))?))
            .read_info()?
            .next_frame(&mut big_endian)?;
        let depth: Vec<u16> = big_endian.as_chunks().0.iter().map(|&pair| u16::from_be_bytes(pair)).collect();
        let rgb = zune_jpeg::JpegDecoder::new(ZCursor::new(fs::read(recording.join(&colour[1]))?)).decode()?;
        let seen = |i: usize| {
            let shift = if depth[i] == 0 { 0.0 } else { FOCAL * BASELINE * 5000.0 / f32::from(depth[i]) };
            let x = ((i % WIDTH) as f32 - shift).clamp(0.0, WIDTH as f32 - 1.001);
            let pixel =
                |step: usize| Vector3::from_fn(|c, _| f32::from(rgb[3 * (i / WIDTH * WIDTH + x as usize + step) + c]));
            pixel(0).lerp(&pixel(1), x.fract())
        };
        let yuv_from_rgb = Matrix3::new(0.2568, 0.5041, 0.0979, -0.1482, -0.291, 0.4392, 0.4392, -0.3678, -0.0714);
        let yuyv = (0..WIDTH * HEIGHT).step_by(2).flat_map(|i| {
            let [a, b] = [i, i + 1].map(|i| yuv_from_rgb * seen(i) + Vector3::new(16.0, 128.0, 128.0));
            [a.x, (a.y + b.y) / 2.0, b.x, (a.z + b.z) / 2.0].map(|value| value.round() as u8)
        });
        frames.write_all(&depth.iter().flat_map(|count| count.to_le_bytes()).chain(yuyv).collect::<Vec<_>>())?;
    }
    for name in ["imu.txt", "groundtruth.txt"] {
        fs::copy(recording.join(name), out.join(name))?;
    }
    Ok(())
}

/// The pose in a row of a trajectory.
pub fn pose(row: &[f64]) -> Isometry3<f64> {
    let rotation = UnitQuaternion::from_quaternion(Quaternion::new(row[7], row[4], row[5], row[6]));
    Isometry3::from_parts(Vector3::new(row[1], row[2], row[3]).into(), rotation)
}

/// Compares `trajectory.txt`, whose flight began at `start` on the clock, with the colour camera's true path.
/// The `demands` beyond that are `level` and `timed`. `still` says that the camera stayed at the first pose.
pub fn score(folder: &Path, start: f64, demands: &[&str]) -> Result<()> {
    let (truth, path) = (rows(&folder.join("groundtruth.txt"))?, rows(&folder.join("trajectory.txt"))?);
    let is_still = demands.contains(&"still");
    let taken = |row: &[f64]| ((row[0] - start) * RATE).round() / RATE;
    let true_pose = |row: &[f64]| {
        let index = if is_still { 0 } else { truth.partition_point(|true_row| true_row[0] < taken(row) - 1e-4) };
        pose(&truth[index]) * Isometry3::translation(-f64::from(BASELINE), 0.0, 0.0)
    };
    let pairs: Vec<_> =
        path.iter().map(|row| (pose(row).translation.vector, true_pose(row).translation.vector)).collect();
    let count = pairs.len() as f64;
    let (from, to) =
        pairs.iter().fold((Vector3::zeros(), Vector3::zeros()), |sum, (a, b)| (sum.0 + a / count, sum.1 + b / count));
    let svd = pairs.iter().map(|(a, b)| (b - to) * (a - from).transpose()).sum::<Matrix3<f64>>().svd(true, true);
    let (u, v_t) = svd.u.zip(svd.v_t).ok_or("no fit")?;
    let rotation = u * Matrix3::from_diagonal(&Vector3::new(1.0, 1.0, (u * v_t).determinant())) * v_t;
    let error =
        (pairs.iter().map(|(a, b)| (rotation * (a - from) - (b - to)).norm_squared()).sum::<f64>() / count).sqrt();
    let share = count / (fs::metadata(folder.join("frames"))?.len() as usize / (2 * FRAME_BYTES)) as f64;
    println!("trajectory error {:.2} cm, over {count} frames ({:.0}% of the flight)", error * 100.0, share * 100.0);
    let up = |pose: Isometry3<f64>| pose.rotation.inverse() * Vector3::z();
    let tilt = path.iter().map(|row| up(pose(row)).angle(&up(true_pose(row))).to_degrees()).fold(0.0, f64::max);
    let lags = || path.iter().map(|row| row[0] - start - taken(row));
    let lag = lags().sum::<f64>() / count;
    let scatter = (lags().map(|each| (each - lag).powi(2)).sum::<f64>() / count).sqrt();
    println!(
        "at most {tilt:.2} degrees from level; stamps {:.2} ± {:.2} ms after mid-exposure",
        lag * 1e3,
        scatter * 1e3
    );
    let is_met = |demand: &str, is_good: bool| is_good || !demands.contains(&demand);
    let is_whole = error <= LARGEST_ERROR && (share >= LEAST_SHARE || is_still);
    if is_whole && is_met("level", tilt <= LARGEST_TILT) && is_met("timed", scatter <= LARGEST_SCATTER) {
        Ok(())
    } else {
        Err("that is not good enough".into())
    }
}
