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
const LARGEST_ERROR: f64 = 0.02;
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

/// Compares `trajectory.txt`, whose flight began at `start` on the clock, with the colour camera's true path.
pub fn score(folder: &Path, start: f64) -> Result<()> {
    let truth = rows(&folder.join("groundtruth.txt"))?;
    let pair = |row: &Vec<f64>| {
        let taken = ((row[0] - start) * RATE).round() / RATE;
        let t = &truth[truth.partition_point(|true_row| true_row[0] < taken - 1e-4)];
        let rotation = UnitQuaternion::from_quaternion(Quaternion::new(t[7], t[4], t[5], t[6]));
        let world_from_depth = Isometry3::from_parts(Vector3::new(t[1], t[2], t[3]).into(), rotation);
        let colour = world_from_depth * Isometry3::translation(-f64::from(BASELINE), 0.0, 0.0);
        (Vector3::new(row[1], row[2], row[3]), colour.translation.vector)
    };
    let pairs: Vec<_> = rows(&folder.join("trajectory.txt"))?.iter().map(pair).collect();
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
    if error <= LARGEST_ERROR && share >= LEAST_SHARE { Ok(()) } else { Err("that is not good enough".into()) }
}
