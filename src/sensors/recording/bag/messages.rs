//! The ROS messages other than images: camera info, IMU samples and static transforms.

use super::container::Message;
use super::wire::Wire;
use crate::calibration::{self, Calibration};
use nalgebra::{Quaternion, Vector3};
use std::collections::BTreeMap;
use voxroam_core::error::{Result, bail};
use voxroam_core::geometry::{ImuSample, Pose, Rotation, Time};

/// Frames in a robot's tree of transforms, and links from one to its root.
const MAX_FRAMES: usize = 10_000;
const MAX_LINKS: usize = 100;
/// Bytes in the names of a link's two frames.
const MAX_NAMES: usize = 1024;

impl Message {
    pub(super) fn wire(&self) -> Result<Wire<'_>> {
        if self.topic.cdr { Wire::cdr(&self.data) } else { Ok(Wire::packed(&self.data)) }
    }

    /// The stamp and the frame.
    pub(super) fn header(&self) -> Result<(Time, &str)> {
        self.wire()?.header()
    }

    /// A `CameraInfo`, for the raw images or for those that ROS has `rectified`.
    pub(super) fn camera_info(&self, rectified: bool) -> Result<Calibration> {
        Ok(self.placed_camera(rectified)?.0)
    }

    /// The same, with `pair_from_camera`. ROS's frame for a stereo pair is that of its rectified left camera.
    pub(super) fn placed_camera(&self, rectified: bool) -> Result<(Calibration, Pose)> {
        let mut wire = self.wire()?;
        let (_, height, width, model) = (wire.header()?, wire.size()?, wire.size()?, wire.text()?);
        let coefficients = (0..wire.size()?).map(|_| Ok(wire.floats::<1>()?[0])).collect::<Result<Vec<_>>>()?;
        let (k, r, p) = (wire.floats::<9>()?, wire.floats::<9>()?, wire.floats::<12>()?);
        let binning = [wire.size()?.max(1), wire.size()?.max(1)];
        let (left, top, crop_height, crop_width) = (wire.u32()?, wire.u32()?, wire.size()?, wire.size()?);

        let [fx, fy, cx, cy] =
            if rectified && p[0] != 0.0 { [p[0], p[5], p[2], p[6]] } else { [k[0], k[4], k[2], k[5]] };
        if fx == 0.0 {
            bail!("is all zeros: the camera was not calibrated. Pass --intrinsics or --calibration");
        }
        let (width, height) = if crop_width == 0 { (width, height) } else { (crop_width, crop_height) };
        let [across, down] = binning.map(|pixels| pixels as f64);
        let centre = |c: f64, offset: u32, bin: f64| (c - f64::from(offset) + 0.5) / bin - 0.5;
        let intrinsics = [fx / across, fy / down, centre(cx, left, across), centre(cy, top, down)];
        let calibration = Calibration {
            distortion: if rectified { Default::default() } else { calibration::distortion(model, &coefficients)? },
            size: (width != 0).then_some((width / binning[0], height / binning[1])),
            ..Calibration::pinhole(intrinsics, &self.topic.name)
        };
        Ok((calibration, calibration::pair_from_camera(Some(r).filter(|_| !rectified), p)))
    }

    /// An `Imu`, and whether it holds a turn rate and a force.
    pub(super) fn imu(&self) -> Result<(ImuSample, [bool; 2])> {
        let mut wire = self.wire()?;
        let ((time, _), _orientation) = (wire.header()?, wire.floats::<13>()?);
        let (gyro, gyro_covariance) = (wire.floats()?, wire.floats::<9>()?);
        let (accel, accel_covariance) = (wire.floats()?, wire.floats::<9>()?);
        // RealSense's driver does not mark the missing half: it leaves it at zero. A gyroscope can read just that.
        let has_gyro = gyro_covariance[0] != -1.0
            && !(gyro == [0.0; 3] && ["accel", "Accel"].iter().any(|word| self.topic.name.contains(word)));
        Ok((ImuSample { time, gyro, accel }, [has_gyro, accel_covariance[0] != -1.0 && accel != [0.0; 3]]))
    }
}

/// Each frame's parent and `parent_from_frame`.
#[derive(Default)]
pub(super) struct Transforms(BTreeMap<String, (String, Pose)>);

impl Transforms {
    /// Adds those of a `TFMessage`.
    pub(super) fn add(&mut self, message: &Message) -> Result<()> {
        self.add_within(message, MAX_FRAMES).map(drop)
    }

    /// The same, but keeping no more than `most` frames. Tells whether anything has changed.
    pub(super) fn add_within(&mut self, message: &Message, most: usize) -> Result<bool> {
        let (mut wire, mut is_changed) = (message.wire()?, false);
        for _ in 0..wire.size()? {
            let ((_, parent), child) = (wire.header()?, wire.text()?.trim_start_matches('/'));
            let [x, y, z, qx, qy, qz, qw] = wire.floats()?;
            let quaternion = Quaternion::new(qw, qx, qy, qz);
            if (quaternion.norm() - 1.0).abs() < 0.02
                && (self.0.len() < most || self.0.contains_key(child))
                && parent.len() + child.len() < MAX_NAMES
            {
                let pose = Pose::from_parts(Vector3::new(x, y, z).into(), Rotation::from_quaternion(quaternion));
                let earlier = self.0.insert(child.to_owned(), (parent.to_owned(), pose));
                is_changed |= earlier.as_ref() != self.0.get(child);
            }
        }
        Ok(is_changed)
    }

    /// `a_from_b`, if the two frames are in one tree.
    pub(super) fn between(&self, a: &str, b: &str) -> Option<Pose> {
        let ((a_root, root_from_a), (b_root, root_from_b)) = (self.root(a)?, self.root(b)?);
        (a_root == b_root).then(|| root_from_a.inv_mul(&root_from_b))
    }

    pub(super) fn root<'a>(&'a self, mut frame: &'a str) -> Option<(&'a str, Pose)> {
        let mut pose = Pose::identity();
        for _ in 0..MAX_LINKS {
            let Some((parent, parent_from_frame)) = self.0.get(frame) else { return Some((frame, pose)) };
            (frame, pose) = (parent, parent_from_frame * pose);
        }
        None
    }
}
