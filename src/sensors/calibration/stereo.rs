//! A stereo pair's calibration, from the files of Kalibr, OpenCV, ORB-SLAM, KITTI, EuRoC and ETH3D.

use super::document::Document;
use super::{Calibration, Mounting, distortion, from_matrix, of_camera, orb_slam, rigid};
use crate::rectify::Rectifier;
use crate::text;
use nalgebra::Vector3;
use std::path::Path;
use voxroam_core::error::{Context, Error, Result, bail};
use voxroam_core::geometry::{Pose, pose};

/// What OpenCV's samples and tutorials call a camera's matrix and its distortion. `#` is its number, and `@` its side.
const MATRICES: &[&str] =
    &["m#", "k#", "cameramatrix#", "camera_matrix_#", "k_@", "camera_matrix_@", "@_camera_matrix"];
const COEFFICIENTS: &[&str] =
    &["d#", "distcoeffs#", "dist_coeffs_#", "d_@", "dist_coeffs_@", "distortion_coefficients_@", "@_distortion"];

/// Two cameras, and where they are.
#[derive(Clone, Debug, PartialEq)]
pub struct StereoCalibration {
    /// With the IMU's mounting, if that is known.
    pub left: Calibration,
    pub right: Calibration,
    pub left_from_right: Pose,
}

impl StereoCalibration {
    /// A pair whose rows line up already, with the right camera `baseline` metres along x.
    pub fn rectified(camera: Calibration, baseline: f64) -> Self {
        Self { right: camera.clone(), left: camera, left_from_right: Pose::translation(baseline, 0.0, 0.0) }
    }

    /// Reads a file that describes both cameras. Of KITTI's, that is the grey pair.
    pub fn read(path: &Path) -> Result<Self> {
        Self::read_if_stereo(path)?.ok_or_else(|| Self::not_stereo(path))
    }

    /// None if the file has no second camera.
    pub fn read_if_stereo(path: &Path) -> Result<Option<Self>> {
        Self::parse(&Self::text_of(path)?, path)
    }

    /// A file's text. OpenCV's sample writes its result as two files, which are joined here.
    pub(crate) fn text_of(path: &Path) -> Result<String> {
        let (text, name) = (text::read_lossy(path)?, path.file_name().unwrap_or_default().to_string_lossy());
        let halves = [["intrinsics.", "extrinsics."], ["extrinsics.", "intrinsics."]];
        let other = halves.iter().find_map(|[own, other]| Some(format!("{other}{}", name.strip_prefix(own)?)));
        let other = other.and_then(|other| text::read_lossy(&path.with_file_name(other)).ok());
        Ok(match other.filter(|other| other.contains("opencv-matrix")) {
            Some(other) => format!("{text}\n{}", other.replace("\n---", "\n")),
            None => text,
        })
    }

    /// The text of the file at `path`. None if it has no second camera.
    pub(crate) fn parse(text: &str, path: &Path) -> Result<Option<Self>> {
        if projection(text, 1).is_some() {
            return Self::parse_kitti(text, path, 0).map(Some);
        }
        // A single camera may be written as plain numbers, in ways that are not YAML.
        let is_pair = ["opencv", "cam1", "Camera.fx", "Camera1.fx", "T:", "T\":"].iter().any(|key| text.contains(key));
        let pair = is_pair.then(|| Document::parse(text).and_then(|document| from_document(&document)));
        Ok(pair.transpose().context(|| path.display())?.flatten().map(|pair| pair.named(path)))
    }

    pub(crate) fn not_stereo(path: &Path) -> Error {
        Error::new(format!(
            "{} does not describe a stereo pair. Give Kalibr's camchain with `cam0` and `cam1`, or OpenCV's file with \
             `M1`, `D1`, `M2`, `D2`, `R` and `T`",
            path.display()
        ))
    }

    /// The cameras `first` and `first + 1` of KITTI's `calib.txt`.
    pub fn of_kitti(path: &Path, first: usize) -> Result<Self> {
        Self::parse_kitti(&text::read_lossy(path)?, path, first)
    }

    fn parse_kitti(text: &str, path: &Path, first: usize) -> Result<Self> {
        let camera = |number: usize| {
            let matrix = projection(text, number).filter(|matrix| matrix.len() == 12);
            match matrix.and_then(|matrix| Some((from_matrix(&matrix)?, -matrix[3] / matrix[0]))) {
                Some((intrinsics, x)) => Ok((Calibration::pinhole(intrinsics, ""), x)),
                None => bail!("{} has no row `P{number}:` with the 12 numbers of a projection", path.display()),
            }
        };
        let ((left, left_x), (right, right_x)) = (camera(first)?, camera(first + 1)?);
        Ok(Self { right, ..Self::rectified(left, right_x - left_x) }.named(path))
    }

    /// The `sensor.yaml` of each of EuRoC's cameras, and of its IMU.
    pub fn of_euroc(cameras: [&Path; 2], imu: Option<&Path>) -> Result<Self> {
        let body_from = |path: &Path| -> Result<Pose> {
            let document = Document::parse(&text::read_lossy(path)?).context(|| path.display())?;
            match Mounting::pose(&document, "t_bs", "T_BS").context(|| path.display())? {
                Some(pose) => Ok(pose),
                None => bail!("{} has no `T_BS` to say where the sensor is", path.display()),
            }
        };
        let (body_from_left, body_from_right) = (body_from(cameras[0])?, body_from(cameras[1])?);
        let mounting = imu.map(body_from).transpose()?.map(|imu| Mounting::on_one_clock(imu.inv_mul(&body_from_left)));
        Ok(Self {
            left: Calibration { mounting, ..Calibration::read(cameras[0])? },
            right: Calibration::read(cameras[1])?,
            left_from_right: body_from_left.inv_mul(&body_from_right),
        })
    }

    /// ETH3D's `extrinsics_1_2.txt`: three or four rows of the matrix `left_from_right`.
    pub fn read_extrinsics(path: &Path) -> Result<Pose> {
        let text = text::read_lossy(path)?.replace(['[', ']'], " ");
        let rows = text.lines().filter_map(|row| text::split(row).map(text::number).collect::<Option<Vec<_>>>());
        let mut numbers: Vec<f64> = rows.flatten().collect();
        numbers.extend([0.0, 0.0, 0.0, 1.0].iter().take(if numbers.len() == 12 { 4 } else { 0 }));
        match numbers[..].try_into().ok().and_then(rigid) {
            Some(pose) => Ok(pose),
            None => bail!(
                "{}: its {} numbers are not three rows of a rotation and a translation, from the right camera to the left",
                path.display(),
                if numbers.len() == 16 { "12 or 16".into() } else { numbers.len().to_string() }
            ),
        }
    }

    /// For left and right images of these widths and heights.
    pub fn rectifier(&self, left: [usize; 2], right: [usize; 2]) -> Result<Rectifier> {
        let (left, right) = (self.left.lens(left[0], left[1])?, self.right.lens(right[0], right[1])?);
        Rectifier::stereo(&left, &right, &self.left_from_right).context(|| &self.left.origin)
    }

    fn named(mut self, path: &Path) -> Self {
        (self.left.origin, self.right.origin) = (path.display().to_string(), path.display().to_string());
        self
    }
}

/// Where a ROS `CameraInfo` puts its camera, from the pair's rectified left camera. `r` is None for rectified images.
pub fn pair_from_camera(r: Option<[f64; 9]>, p: [f64; 12]) -> Pose {
    let turn =
        r.and_then(|[a, b, c, d, e, f, g, h, i]| rigid([a, b, c, 0.0, d, e, f, 0.0, g, h, i, 0.0, 0.0, 0.0, 0.0, 1.0]));
    let shift = |offset: f64, focal: f64| if focal > 0.0 { -offset / focal } else { 0.0 };
    Pose::translation(shift(p[3], p[0]), shift(p[7], p[5]), 0.0) * turn.unwrap_or_default()
}

/// The numbers in the row `P0:`, `P1:` and so on of a KITTI file.
fn projection(text: &str, camera: usize) -> Option<Vec<f64>> {
    text.lines().find_map(|line| {
        let (name, numbers) = line.split_once(':')?;
        let numbers: Vec<f64> = text::split(numbers).map(text::number).collect::<Option<_>>()?;
        let name = name.trim_matches(|c: char| !c.is_alphanumeric());
        (name.eq_ignore_ascii_case(&format!("P{camera}")) && !numbers.is_empty()).then_some(numbers)
    })
}

fn from_document(document: &Document) -> Result<Option<StereoCalibration>> {
    if document.has("cam1.intrinsics") {
        let Some(right_from_left) = Mounting::pose(document, "cam1.t_cn_cnm1", "T_cn_cnm1")? else {
            bail!("`cam1` has no `T_cn_cnm1` to say where it is");
        };
        let (left, right) = (of_camera(document, "cam0.")?, of_camera(document, "cam1.")?);
        return Ok(Some(StereoCalibration { left, right, left_from_right: right_from_left.inverse() }));
    }
    match orb_slam::camera(document) {
        Some(camera) => of_orb_slam(document, camera),
        None => of_opencv(document),
    }
}

fn of_orb_slam(document: &Document, camera: &str) -> Result<Option<StereoCalibration>> {
    let left = orb_slam::calibration(document, camera)?;
    if let Some(left_from_right) = Mounting::pose(document, "stereo.t_c1_c2", "Stereo.T_c1_c2")? {
        return Ok(Some(StereoCalibration {
            left,
            right: orb_slam::calibration(document, "camera2.")?,
            left_from_right,
        }));
    }
    let by_product = document.numbers("camera.bf")?.map(|[product]| product / f64::from(left.camera.fx));
    let baseline = document.numbers("stereo.b")?.map(|[baseline]| baseline).or(by_product);
    // Settings for a depth camera state a baseline too, which is made up.
    Ok(baseline.filter(|_| left.depth_scale.is_none()).map(|baseline| StereoCalibration::rectified(left, baseline)))
}

/// What `stereoCalibrate` returns. Its `R` and `T` take the left camera's points to the right one's.
fn of_opencv(document: &Document) -> Result<Option<StereoCalibration>> {
    let list = |names: &[&str], [number, side]: [&str; 2]| -> Result<Vec<f64>> {
        let lists = names.iter().map(|name| document.list(&name.replace('#', number).replace('@', side)));
        Ok(lists.collect::<Result<Vec<_>>>()?.into_iter().find(|list| !list.is_empty()).unwrap_or_default())
    };
    let sides = [list(&["image_width", "width"], [""; 2])?, list(&["image_height", "height"], [""; 2])?].concat();
    let camera = |camera: [&str; 2]| -> Result<Calibration> {
        let Some(intrinsics) = from_matrix(&list(MATRICES, camera)?) else {
            bail!("`M{}` is missing or not a 3x3 camera matrix. Decimals take a point here", camera[0]);
        };
        let (model, coefficients) = (document.word("distortion_model"), list(COEFFICIENTS, camera)?);
        if coefficients.is_empty() {
            bail!("`D{}` is missing. For a lens without distortion, give five zeros", camera[0]);
        } else if model.is_none() && coefficients.len() == 4 && coefficients.iter().any(|&k| k != 0.0) {
            bail!("four coefficients could be of either model. Add `distortion_model: fisheye` or `radtan`");
        }
        Ok(Calibration {
            distortion: distortion(model.unwrap_or_default(), &coefficients)?,
            size: <[f64; 2]>::try_from(&sides[..]).ok().map(|[width, height]| (width as usize, height as usize)),
            ..Calibration::pinhole(intrinsics, "")
        })
    };
    if list(MATRICES, ["2", "right"])?.is_empty() {
        return Ok(None);
    }
    let right_from_left = match (&document.list("r")?[..], &document.list("t")?[..]) {
        (&[a, b, c, d, e, f, g, h, i], &[x, y, z]) => rigid([a, b, c, x, d, e, f, y, g, h, i, z, 0.0, 0.0, 0.0, 1.0]),
        (&[a, b, c], &[x, y, z]) => Some(Pose::from_parts([x, y, z].into(), pose::exp(Vector3::new(a, b, c)))),
        _ => None,
    };
    let Some(right_from_left) = right_from_left else {
        bail!("`R` and `T` are missing, or are not a rotation and a translation. Decimals take a point here");
    };
    let (left, right) = (camera(["1", "left"])?, camera(["2", "right"])?);
    Ok(Some(StereoCalibration { left, right, left_from_right: right_from_left.inverse() }))
}
