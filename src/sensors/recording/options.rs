//! The flags that say how to read a recording.

use crate::calibration::{Calibration, DEPTH_SCALES, FRAME_RATES, StereoCalibration};
use crate::text;
use std::path::PathBuf;
use voxroam_core::error::{Result, bail};
use voxroam_core::geometry::{Camera, Pose};

/// What is used of most frames' colour. Where that is not all, a folder's images may be handed on encoded.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum ColourUse {
    #[default]
    All,
    Brightness,
    Nothing,
}

/// How to read a recording.
#[derive(clap::Args, Clone, Debug, Default)]
#[command(next_help_heading = "Reading the recording")]
#[group(id = "recording-options")]
pub struct Options {
    /// Leave out the frames before this many seconds from the first
    #[arg(long, value_name = "S", value_parser = number)]
    pub start: Option<f64>,
    /// Leave out the frames after this many seconds from the first
    #[arg(long, value_name = "S", value_parser = number)]
    pub end: Option<f64>,
    #[arg(skip)]
    pub colour_use: ColourUse,
    /// Ignore the recording's IMU
    #[arg(long)]
    pub no_imu: bool,
    /// Ignore the recording's wheel odometry
    #[arg(long, visible_alias = "no-wheels")]
    pub no_odometry: bool,
    /// The camera's focal lengths and principal point, in pixels
    #[arg(long, value_name = "FX,FY,CX,CY", value_parser = intrinsics, conflicts_with = "calibration")]
    pub intrinsics: Option<Camera>,
    /// Take the camera from a file: `fx fy cx cy`, a 3x3 matrix, Open3D JSON, or Kalibr, OpenCV, ROS or ORB-SLAM YAML
    #[arg(long, value_name = "FILE")]
    pub calibration: Option<PathBuf>,
    /// Find depth by matching the left and right images, even if the recording has depth
    #[arg(long, conflicts_with_all = ["depth_topic", "depth_scale"])]
    pub stereo: bool,
    /// Metres between a stereo pair's cameras [default: as the calibration says]
    #[arg(long, value_name = "M", value_parser = number)]
    pub baseline: Option<f64>,
    /// Depth counts in a metre [default: as the recording says; else 5000 for folders with lists, otherwise 1000]
    #[arg(long, value_name = "COUNTS", value_parser = number)]
    pub depth_scale: Option<f64>,
    /// Frames a second, for numbered images that have no times [default: 30]
    #[arg(long, value_name = "HZ", value_parser = number)]
    pub frame_rate: Option<f64>,
    /// A bag's depth topic, where it has several
    #[arg(long, value_name = "TOPIC")]
    pub depth_topic: Option<String>,
    /// A bag's colour or grey topic, or `none` to map by depth alone. Of a stereo pair, the left one
    #[arg(long, value_name = "TOPIC", visible_aliases = ["colour-topic", "left-topic"])]
    pub color_topic: Option<String>,
    /// The topic of a stereo pair's right camera
    #[arg(long, value_name = "TOPIC", conflicts_with = "depth_topic")]
    pub right_topic: Option<String>,
    /// A bag's IMU topic, or its gyroscope's and its accelerometer's
    #[arg(long, value_name = "TOPIC[,TOPIC]", conflicts_with = "no_imu")]
    pub imu_topic: Option<String>,
    /// A bag's topic of wheel odometry, where it has several
    #[arg(long, value_name = "TOPIC", conflicts_with = "no_odometry")]
    pub odometry_topic: Option<String>,
}

impl Options {
    /// The camera that the flags give, if they do.
    pub(super) fn given_calibration(&self) -> Result<Option<Calibration>> {
        match self.intrinsics {
            Some(Camera { fx, fy, cx, cy }) => {
                Ok(Some(Calibration::pinhole([fx, fy, cx, cy].map(f64::from), "--intrinsics")))
            }
            None => self.calibration.as_deref().map(Calibration::read).transpose(),
        }
    }

    /// The stereo pair that the flags give, if they give all of it.
    pub(super) fn given_pair(&self) -> Result<Option<StereoCalibration>> {
        let pair = self.calibration.as_deref().map(StereoCalibration::read_if_stereo).transpose()?.flatten();
        Ok(match (pair, self.intrinsics.and(self.baseline)) {
            (Some(pair), _) => Some(self.with_baseline(pair)),
            (None, Some(baseline)) => {
                self.given_calibration()?.map(|camera| StereoCalibration::rectified(camera, baseline))
            }
            (None, None) => None,
        })
    }

    /// The pair with its cameras as far apart as `--baseline` says.
    pub(super) fn with_baseline(&self, pair: StereoCalibration) -> StereoCalibration {
        let Some(baseline) = self.baseline else { return pair };
        let Pose { rotation, translation } = pair.left_from_right;
        let direction = translation.vector.try_normalize(1e-9).unwrap_or(nalgebra::Vector3::x());
        StereoCalibration { left_from_right: Pose::from_parts((direction * baseline).into(), rotation), ..pair }
    }

    pub(super) fn check(&self) -> Result<()> {
        let (start, end) = (self.start.unwrap_or(0.0), self.end.unwrap_or(f64::INFINITY));
        if start < 0.0 || end < start {
            bail!("--start and --end count seconds from the first frame, so they need 0 <= start <= end");
        }
        if let Some(scale) = self.depth_scale.filter(|scale| !DEPTH_SCALES.contains(scale)) {
            bail!("--depth-scale {scale} is not a number of counts in a metre. Millimetres are 1000");
        }
        if self.baseline.is_some_and(|baseline| baseline <= 0.0) {
            bail!("--baseline is the distance between the cameras in metres, so it must be positive");
        }
        if let Some(rate) = self.frame_rate.filter(|rate| !FRAME_RATES.contains(rate)) {
            bail!("--frame-rate {rate} is outside 0.1 to 1000 frames a second");
        }
        Ok(())
    }
}

fn number(text: &str) -> Result<f64> {
    match text::number(text.trim()) {
        Some(number) if number.is_finite() => Ok(number),
        _ => bail!("not a number"),
    }
}

fn intrinsics(text: &str) -> Result<Camera> {
    match text::split(text).map(|field| Ok(number(field)? as f32)).collect::<Result<Vec<_>>>()?[..] {
        [fx, fy, cx, cy] => Ok(Camera { fx, fy, cx, cy }),
        _ => bail!("give four numbers, such as 525,525,319.5,239.5"),
    }
}
