//! Reads calibrations from the files that users have: plain numbers, Open3D JSON, and the YAML of Kalibr, ROS and
//! ORB-SLAM.

mod document;
mod orb_slam;
mod plain;
mod stereo;
#[cfg(test)]
mod stereo_tests;
#[cfg(test)]
mod tests;

pub use stereo::{StereoCalibration, pair_from_camera};

use crate::rectify::{Distortion, Lens};
use crate::text;
use document::Document;
use nalgebra::{Matrix3, Matrix4};
use std::path::Path;
use voxroam_core::error::{Context, Result, bail};
use voxroam_core::geometry::{Camera, Pose, pose};

/// How far a rotation matrix that was rounded to two decimals may be from a true one.
const ROUNDING: f64 = 0.02;
/// Metres and seconds between a camera and its IMU. More than these are millimetres or milliseconds.
const FARTHEST_IMU: f64 = 2.0;
const LONGEST_TIMESHIFT: f64 = 1.0;
/// Real cameras are centred to a few percent. The intrinsics of 848x480 on 640x480, or the reverse, miss by over 12.
const OFF_CENTRE: f32 = 0.08;

/// The depth counts in a metre, and the frames a second, that a recording can have.
pub(crate) const DEPTH_SCALES: std::ops::RangeInclusive<f64> = 10.0..=1e6;
pub(crate) const FRAME_RATES: std::ops::RangeInclusive<f64> = 0.1..=1000.0;

/// A camera as a file, a flag or a message gives it.
#[derive(Clone, Debug, PartialEq)]
pub struct Calibration {
    pub camera: Camera,
    pub distortion: Distortion,
    /// The image size that it is for, if stated.
    pub size: Option<(usize, usize)>,
    pub mounting: Option<Mounting>,
    /// Depth counts in a metre, and frames a second, if stated.
    pub depth_scale: Option<f64>,
    pub frame_rate: Option<f64>,
    /// Where it came from, for messages.
    pub origin: String,
}

/// How an IMU relates to the camera, by a calibration file or by the camera that it is built into.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Mounting {
    pub imu_from_camera: Pose,
    /// Seconds: t_imu = t_cam + timeshift.
    pub timeshift: f64,
}

impl Calibration {
    pub fn pinhole([fx, fy, cx, cy]: [f64; 4], origin: &str) -> Self {
        let camera = Camera { fx: fx as f32, fy: fy as f32, cx: cx as f32, cy: cy as f32 };
        Self {
            camera,
            distortion: Distortion::None,
            size: None,
            mounting: None,
            depth_scale: None,
            frame_rate: None,
            origin: origin.into(),
        }
    }

    /// Reads a file of any supported kind, whatever it is called.
    pub fn read(path: &Path) -> Result<Self> {
        let (text, origin) = (text::read_lossy(path)?, path.display().to_string());
        let keys = [
            "intrinsic_matrix\"",
            "intrinsics:",
            "camera_matrix",
            "T_cam_imu",
            "distortion_model:",
            "Camera.fx",
            "Camera1.fx",
        ];
        let is_document = keys.iter().any(|key| text.lines().any(|line| uncommented(line).contains(key)));
        let parsed =
            if is_document { Document::parse(&text).and_then(|d| from_document(&d)) } else { plain::parse(&text) };
        Ok(Self { origin: origin.clone(), ..parsed.context(|| &origin)? })
    }

    /// The lens for images of this size, if the calibration fits them.
    pub fn lens(&self, width: usize, height: usize) -> Result<Lens> {
        if let Some((w, h)) = self.size.filter(|&size| size != (width, height)) {
            bail!("{} is for {w}x{h} images, but these are {width}x{height}", self.origin);
        }
        // ICL-NUIM's negative fy describes a frame with y up. The images are the same, and ours has y down.
        let camera = Camera { fy: self.camera.fy.abs(), ..self.camera };
        let lens = Lens { camera, width, height, distortion: self.distortion };
        lens.check().context(|| &self.origin)?;
        if self.size.is_none() && is_off_centre(&lens) {
            log::warn!(
                "{}: the principal point ({}, {}) is off the middle of {width}x{height} images. Are the intrinsics for \
                 another resolution?",
                self.origin,
                camera.cx,
                camera.cy
            );
        }
        Ok(lens)
    }
}

impl Mounting {
    /// Reads a file for its mounting alone.
    pub fn read(path: &Path) -> Result<Self> {
        let document = Document::parse(&text::read_lossy(path)?).context(|| path.display())?;
        let found = orb_slam::mounting(&document)
            .transpose()
            .or_else(|| Self::of(&document, kalibr_camera(&document)).transpose());
        match found {
            Some(mounting) => mounting.context(|| path.display()),
            None => bail!("{} has no `T_cam_imu` under `cam0`. Give Kalibr's camchain-imucam file", path.display()),
        }
    }

    /// For an IMU whose samples are stamped by the same clock as the frames.
    pub(crate) fn on_one_clock(imu_from_camera: Pose) -> Self {
        Self { imu_from_camera, timeshift: 0.0 }
    }

    fn of(document: &Document, camera: &str) -> Result<Option<Self>> {
        let Some(camera_from_imu) = Self::pose(document, &format!("{camera}t_cam_imu"), "T_cam_imu")? else {
            return Ok(None);
        };
        let [timeshift] = document.numbers(&format!("{camera}timeshift_cam_imu"))?.unwrap_or([0.0]);
        if timeshift.abs() > LONGEST_TIMESHIFT {
            bail!("the IMU is given as {timeshift} s from the camera. Use metres and seconds");
        }
        Ok(Some(Self { imu_from_camera: camera_from_imu.inverse(), timeshift }))
    }

    /// The 4x4 matrix under `path`, which the file calls `name`.
    fn pose(document: &Document, path: &str, name: &str) -> Result<Option<Pose>> {
        let Some(rows) = document.numbers::<16>(path)? else { return Ok(None) };
        let Some(pose) = rigid(rows) else {
            bail!("`{name}` is not a rotation and a translation in four rows, the last of them 0 0 0 1");
        };
        let distance = pose.translation.vector.norm();
        if distance > FARTHEST_IMU {
            bail!("`{name}` puts one sensor {distance:.1} m from the other. Use metres and seconds");
        }
        Ok(Some(pose))
    }
}

/// The pose in a 4x4 matrix, by rows.
fn rigid(rows: [f64; 16]) -> Option<Pose> {
    let matrix = Matrix4::from_row_slice(&rows);
    let (turn, shift) = (matrix.fixed_view::<3, 3>(0, 0).into_owned(), matrix.column(3).xyz());
    let is_rigid = (turn * turn.transpose() - Matrix3::identity()).amax() < ROUNDING && turn.determinant() > 0.0;
    let is_whole = rows.iter().all(|x| x.is_finite()) && rows[12..] == [0.0, 0.0, 0.0, 1.0];
    Some(Pose::from_parts(shift.into(), (is_rigid && is_whole).then(|| pose::nearest_rotation(&turn))??))
}

/// A distortion model by the name that ROS, Kalibr or the RealSense SDK gives it.
pub fn distortion(model: &str, coefficients: &[f64]) -> Result<Distortion> {
    let k: Vec<f32> = coefficients.iter().map(|&k| k as f32).collect();
    Ok(match (&*model.to_lowercase().replace(' ', "_"), &k[..]) {
        ("equidistant" | "fisheye" | "kannala_brandt4", &[k1, k2, k3, k4] | &[k1, k2, k3, k4, 0.0]) => {
            Distortion::Equidistant([k1, k2, k3, k4])
        }
        _ if k.iter().all(|&k| k == 0.0) => Distortion::None,
        ("none", _) => Distortion::None,
        // The SDK projects by one formula under both names.
        ("inverse_brown_conrady" | "modified_brown_conrady", &[k1, k2, p1, p2, k3]) => {
            Distortion::RealSense([k1, k2, p1, p2, k3])
        }
        ("" | "brown_conrady" | "plumb_bob" | "rational_polynomial" | "radtan" | "radial-tangential", _)
            if matches!(k.len(), 4 | 5 | 8 | 12 | 14) && k.iter().skip(8).all(|&k| k == 0.0) =>
        {
            Distortion::brown_conrady(&k)
        }
        _ => bail!(
            "the distortion model `{model}` with {} coefficients is not supported. Use plumb_bob, radtan, \
             rational_polynomial or equidistant",
            k.len()
        ),
    })
}

/// fx, fy, cx and cy from a camera matrix in rows of three or four.
fn from_matrix(matrix: &[f64]) -> Option<[f64; 4]> {
    match *matrix {
        [fx, _, cx, 0.0, fy, cy, 0.0, 0.0, 1.0] | [fx, _, cx, _, 0.0, fy, cy, _, 0.0, 0.0, 1.0, _, ..] => {
            Some([fx, fy, cx, cy])
        }
        // By columns, as Open3D and MATLAB write it.
        [fx, 0.0, 0.0, _, fy, 0.0, cx, cy, 1.0] => Some([fx, fy, cx, cy]),
        _ => None,
    }
}

fn is_off_centre(Lens { camera, width, height, .. }: &Lens) -> bool {
    (camera.cx / *width as f32 - 0.5).abs().max((camera.cy / *height as f32 - 0.5).abs()) > OFF_CENTRE
}

fn uncommented(line: &str) -> &str {
    line.split('#').next().unwrap_or_default()
}

/// The prefix of the keys of a Kalibr file's camera: the one on a colour topic, or else the first.
fn kalibr_camera(document: &Document) -> &'static str {
    let cameras = ["cam0.", "cam1.", "cam2.", "cam3.", ""].into_iter();
    let has = |camera: &str, key: &str| document.has(&format!("{camera}{key}"));
    let mut cameras = cameras.filter(|camera| has(camera, "intrinsics") || has(camera, "t_cam_imu"));
    let is_colour = |camera: &&str| {
        document
            .word(&format!("{camera}rostopic"))
            .is_some_and(|topic| topic.contains("color") || topic.contains("rgb"))
    };
    cameras.clone().find(is_colour).or(cameras.next()).unwrap_or("cam0.")
}

fn from_document(document: &Document) -> Result<Calibration> {
    if let Some(camera) = orb_slam::camera(document) {
        return orb_slam::calibration(document, camera);
    }
    of_camera(document, kalibr_camera(document))
}

/// The camera whose keys start with `camera`.
fn of_camera(document: &Document, camera: &str) -> Result<Calibration> {
    let key = |name: &str| format!("{camera}{name}");
    let first_list = |paths: &[&str]| -> Result<Vec<f64>> {
        let lists = paths.iter().map(|path| document.list(path)).collect::<Result<Vec<_>>>()?;
        Ok(lists.into_iter().find(|list| !list.is_empty()).unwrap_or_default())
    };
    if let Some(model) = document.word(&key("camera_model")).filter(|&model| model != "pinhole") {
        bail!("the camera model `{model}` is not supported. Calibrate it as pinhole-radtan or pinhole-equi");
    }
    let matrix = from_matrix(&first_list(&["camera_matrix", "k", "intrinsic_matrix"])?);
    let Some(intrinsics) = document.numbers(&key("intrinsics"))?.or(matrix) else {
        bail!("no Kalibr `intrinsics`, and no 3x3 `camera_matrix` or `intrinsic_matrix`. Decimals take a point here");
    };
    let model = document.word(&key("distortion_model")).or(document.word("distortion_model")).unwrap_or_default();
    let coefficients = first_list(&[&key("distortion_coeffs"), "distortion_coefficients", "d"])?;
    let sides = [first_list(&["image_width", "width"])?, first_list(&["image_height", "height"])?].concat();
    let size = document.numbers(&key("resolution"))?.or(sides.try_into().ok());
    Ok(Calibration {
        distortion: distortion(model, &coefficients)?,
        size: size.map(|[width, height]| (width as usize, height as usize)),
        mounting: Mounting::of(document, camera)?,
        ..Calibration::pinhole(intrinsics, "")
    })
}
