//! A stereo pair as a source of frames, for programs that capture their own images.

use std::path::Path;
use voxroam_core::error::{Result, bail};
use voxroam_core::geometry::{Camera, Frame, Image, Time};
use voxroam_sensors::calibration::{Calibration, StereoCalibration};
use voxroam_sensors::rectify::Rectifier;

/// Two cameras that fire together. It rectifies their images into [`Frame`]s, whose depth the mapper then finds.
///
/// Poses are those of the rectified left camera, whose x axis points at the right one.
pub struct StereoCamera {
    calibration: StereoCalibration,
    /// Made for the first images, whose size the calibration may not state.
    rectifier: Option<Rectifier>,
    frame: Frame,
}

impl StereoCamera {
    /// A pair whose images are rectified already, with the right camera `baseline` metres to the right of the left.
    pub fn rectified(camera: Camera, baseline: f32) -> Self {
        let camera =
            Calibration::pinhole([camera.fx, camera.fy, camera.cx, camera.cy].map(f64::from), "the stereo camera");
        Self::of(StereoCalibration::rectified(camera, baseline.into()))
    }

    /// A pair as a file describes it: Kalibr's camchain, OpenCV's YAML or XML, ORB-SLAM's settings or KITTI's `calib.txt`.
    pub fn from_file(path: impl AsRef<Path>) -> Result<Self> {
        StereoCalibration::read(path.as_ref()).map(Self::of)
    }

    fn of(calibration: StereoCalibration) -> Self {
        Self { calibration, rectifier: None, frame: Frame::default() }
    }

    /// The frame for two grey images that were taken at `time`. Give it to [`Mapper::push_frame`](crate::Mapper::push_frame).
    /// Its `depth` is empty, and its `colour` is the rectified left image.
    pub fn frame(&mut self, time: Time, left: &Image<u8>, right: &Image<u8>) -> Result<&Frame> {
        if left.is_empty() || right.is_empty() {
            bail!("an image of the stereo pair at {time} s is empty");
        }
        let size = |image: &Image<u8>| [image.width(), image.height()];
        let rectifier = match &mut self.rectifier {
            Some(rectifier) => rectifier,
            none => none.insert(self.calibration.rectifier(size(left), size(right))?),
        };
        self.frame.set_grey(left);
        self.frame.right.copy_from(right);
        (self.frame.time, self.frame.depth_time) = (time, time);
        rectifier.apply(&mut self.frame).map(|()| &self.frame)
    }
}
