//! A robot's base as the user sees it: the camera's mounting on it, its wheels, and its poses.
//!
//! The base's frame has x forward, y left and z up.

use crate::estimate::{CameraPose, Estimate, Odometry};
use nalgebra::{Matrix3, Matrix6, Vector3};
use serde::{Deserialize, Deserializer, Serialize, de::Error as _};
use std::fmt;
use voxroam_core::error::{Result, bail};
use voxroam_core::geometry::{Pose, Rotation, pose};
use voxroam_core::model::BaseCalibration;

/// Metres from the base beyond which a camera's place must be in another unit.
const FURTHEST: f64 = 10.0;

/// How the camera is mounted on the base, as configured or as learnt from the wheels.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Base {
    /// The rows of the matrix that takes the camera's points into the base's frame. A learnt base has its origin on the
    /// floor, under the point that the odometry speaks of.
    pub base_from_camera: [[f64; 4]; 4],
    /// Whether it comes from the settings. The standard deviations are then zero.
    pub configured: bool,
    /// The rotation's standard deviation about its least certain axis, in radians.
    pub rotation_sigma: f64,
    /// That of the camera's place forward and to the left, in metres.
    pub translation_sigma: f64,
    /// That of its height. None until a floor has been seen: the origin is then at the camera's own height.
    pub height_sigma: Option<f64>,
    /// None until the wheel odometry has been matched with the camera.
    pub wheels: Option<WheelCalibration>,
}

/// What turns the wheel odometry into the base's true motion, as estimated.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct WheelCalibration {
    /// True metres forward for each that is reported.
    pub forward_scale: f64,
    /// Likewise to the side. It stays at 1 for a base that cannot move sideways.
    pub sideways_scale: f64,
    /// True radians for each that is reported.
    pub turn_scale: f64,
    /// Radians that the base turns to the left for each metre forward, beyond what is reported.
    pub veer: f64,
    /// The standard deviations of those four.
    pub scale_sigmas: [f64; 4],
    /// Seconds: t_odometry = t_cam + this.
    pub timeshift_cam_odometry: f64,
    /// Its standard deviation.
    pub timeshift_sigma: f64,
}

/// What the mapper makes of the wheel odometry just now.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum WheelState {
    /// None is coming.
    #[default]
    Absent,
    /// It has yet to be matched with the camera, which takes driving through a bend.
    Calibrating,
    /// It helps to hold the pose.
    InUse,
    /// It is left out for a moment, because the wheels slip.
    Slipping,
    /// It is left out, because the robot has left the floor.
    Lifted,
    /// It is left out for a fault, which a warning names.
    LeftOut,
}

impl Base {
    pub(crate) fn of(calibration: &BaseCalibration) -> Self {
        let BaseCalibration { base_from_camera, sigmas, is_configured, wheels } = *calibration;
        Self {
            base_from_camera: base_from_camera.to_matrix().transpose().into(),
            configured: is_configured,
            rotation_sigma: sigmas.xyz().max(),
            translation_sigma: sigmas[3].max(sigmas[4]),
            height_sigma: (is_configured || calibration.height_above_floor().is_some()).then_some(sigmas[5]),
            wheels: wheels.map(|wheels| WheelCalibration {
                forward_scale: wheels.scales[0],
                sideways_scale: wheels.scales[1],
                turn_scale: wheels.scales[2],
                veer: wheels.scales[3],
                scale_sigmas: wheels.scale_sigmas.into(),
                timeshift_cam_odometry: wheels.timeshift,
                timeshift_sigma: wheels.timeshift_sigma,
            }),
        }
    }
}

/// A line on the mounting, and one on the wheels if they are calibrated.
pub(crate) fn describe(base: &Base) -> Vec<(&'static str, String)> {
    let rows = base.base_from_camera;
    let upright =
        pose::nearest_rotation(&Matrix3::from_fn(|i, j| rows[i][j])).unwrap_or_default() * upright().inverse();
    let [roll, pitch, yaw] = <[f64; 3]>::from(upright.euler_angles()).map(f64::to_degrees);
    let (degrees, millimetres) = (base.rotation_sigma.to_degrees(), base.translation_sigma * 1e3);
    let source = match (base.configured, base.height_sigma) {
        (true, _) => "as configured".into(),
        (false, Some(_)) => format!("± {degrees:.2}° and {millimetres:.0} mm"),
        (false, None) => format!("± {degrees:.2}° and {millimetres:.0} mm; no floor seen, so the height is unknown"),
    };
    let [x, y, z] = [0, 1, 2].map(|row| rows[row][3]);
    let mounting = format!("camera at [{x:.3}, {y:.3}, {z:.3}] m, angles [{roll:.1}, {pitch:.1}, {yaw:.1}]°, {source}");
    let wheels = base.wheels.map(|own| {
        format!(
            "scales {:.3} forward, {:.3} sideways, {:.3} turn; veer {:+.2}°/m; {:+.0} ± {:.0} ms from the camera's clock",
            own.forward_scale,
            own.sideways_scale,
            own.turn_scale,
            own.veer.to_degrees(),
            own.timeshift_cam_odometry * 1e3,
            own.timeshift_sigma * 1e3
        )
    });
    [("base", mounting)].into_iter().chain(wheels.map(|line| ("wheels", line))).collect()
}

impl fmt::Display for WheelState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Absent => "absent",
            Self::Calibrating => "not calibrated yet: drive forward through a bend, where the camera sees some texture",
            Self::InUse => "in use",
            Self::Slipping => "slipping",
            Self::Lifted => "off the floor",
            Self::LeftOut => "left out",
        })
    }
}

impl Estimate {
    /// The same estimate for the base: its poses, velocities and covariances take the place of the camera's. None
    /// without a [`base_from_camera`](Self::base_from_camera).
    pub fn of_base(&self) -> Option<Self> {
        let mounting = self.base_from_camera?;
        Some(Self {
            map_pose: self.map_pose.and_then(|pose| pose.of_base(mounting)),
            odometry: self.odometry.and_then(|odometry| odometry.of_base(mounting)),
            base_from_camera: None,
            ..*self
        })
    }
}

impl CameraPose {
    /// The pose of the base that carries this camera. None if either is not a finite rigid motion.
    pub fn of_base(self, base_from_camera: CameraPose) -> Option<Self> {
        Some(Self::of(&(self.to_pose()? * base_from_camera.to_pose()?.inverse())))
    }
}

impl Odometry {
    /// The same for the base that carries the camera, with `angular_velocity` in the base's frame. The mounting is taken
    /// to be exact. None if it is not a finite rigid motion.
    pub fn of_base(&self, base_from_camera: CameraPose) -> Option<Self> {
        let (camera, mounting) = (self.pose.to_pose()?, base_from_camera.to_pose()?);
        let (base, turn_rate) = (camera * mounting.inverse(), Vector3::from(self.angular_velocity));
        let (lever, mut change) = (base.translation.vector - camera.translation.vector, Matrix6::identity());
        change.fixed_view_mut::<3, 3>(0, 3).copy_from(&-lever.cross_matrix());
        Some(Self {
            pose: CameraPose::of(&base),
            velocity: (Vector3::from(self.velocity) + (camera.rotation * turn_rate).cross(&lever)).into(),
            angular_velocity: (mounting.rotation * turn_rate).into(),
            pose_covariance: (change * Matrix6::from(self.pose_covariance) * change.transpose()).into(),
            ..*self
        })
    }
}

/// The rotation of a camera that is upright and looks forward.
fn upright() -> Rotation {
    Rotation::new_normalize([-1.0, 1.0, -1.0, 1.0].into())
}

/// Refuses a mounting that no robot has.
pub(crate) fn check_mounting(base_from_camera: CameraPose) -> Result<Pose> {
    match base_from_camera.to_pose() {
        None => bail!("base_from_camera is not a finite rigid motion"),
        Some(pose) if pose.translation.vector.norm() > FURTHEST => {
            bail!("base_from_camera puts the camera over {FURTHEST} m from the base. Its position is in metres")
        }
        Some(pose) => Ok(pose),
    }
}

/// Reads a mounting as a position with angles in degrees, or as the rows of its matrix.
pub(crate) fn read_mounting<'de, D: Deserializer<'de>>(input: D) -> std::result::Result<Option<CameraPose>, D::Error> {
    /// How far a typed matrix may be from a rotation.
    const ROUNDING: f64 = 0.02;
    #[derive(Deserialize)]
    #[serde(deny_unknown_fields)]
    struct Placed {
        position: [f64; 3],
        #[serde(default)]
        angles: [f64; 3],
    }
    #[derive(Deserialize)]
    #[serde(
        untagged,
        expecting = "base_from_camera is { position = [x, y, z], angles = [roll, pitch, yaw] }, or the rows of a 4x4 matrix"
    )]
    enum Written {
        Rows(Vec<[f64; 4]>),
        Placed(Placed),
    }
    let pose = match Written::deserialize(input)? {
        Written::Placed(Placed { position, angles }) => {
            let [roll, pitch, yaw] = angles.map(f64::to_radians);
            Pose::from_parts(position.into(), Rotation::from_euler_angles(roll, pitch, yaw) * upright())
        }
        Written::Rows(rows) => {
            let ([x, y, z] | [x, y, z, [0.0, 0.0, 0.0, 1.0]]) = rows[..] else {
                return Err(D::Error::custom("base_from_camera has three rows, or four that end with [0, 0, 0, 1]"));
            };
            let matrix = Matrix3::from_fn(|i, j| [x, y, z][i][j]);
            let rotation = pose::nearest_rotation(&matrix).filter(|own| (pose::matrix(own) - matrix).amax() < ROUNDING);
            let rotation =
                rotation.ok_or(D::Error::custom("base_from_camera's first three columns are not a rotation"))?;
            Pose::from_parts([x[3], y[3], z[3]].into(), rotation)
        }
    };
    check_mounting(CameraPose::of(&pose)).map(|pose| Some(CameraPose::of(&pose))).map_err(D::Error::custom)
}

#[cfg(test)]
mod tests {
    use super::*;
    use serde_json::json;
    use voxroam_core::geometry::Time;
    use voxroam_core::model::TrackingState;

    #[test]
    fn a_mounting_is_read_from_angles_as_in_a_urdf_or_from_its_rows() {
        let read = |written| read_mounting(written).map(|pose| pose.unwrap().to_pose().unwrap());
        let down = read(json!({"position": [0.2, 0, 0.3], "angles": [0, 90, 0]})).unwrap();
        let rows = read(json!([[0, -1, 0, 0.2], [-1, 0, 0, 0], [0, 0, -1, 0.3]])).unwrap();
        assert!(pose::displacement(&down, &rows, 1.0) < 1e-9, "{down} {rows}");
        for (written, cause) in [
            (json!({"position": [200, 0, 300]}), "in metres"),
            (json!({"position": [0, 0, 0], "angle": [0, 0, 0]}), "angles = [roll, pitch, yaw]"),
            (json!([[1, 0, 0, 0], [0, 1, 0, 0], [0, 0, -1, 0]]), "not a rotation"),
            (json!([[1, 0, 0, 0], [0, 1, 0, 0], [0, 0, 1, 0], [0.2, 0, 0.3, 1]]), "[0, 0, 0, 1]"),
        ] {
            assert!(read(written).unwrap_err().to_string().contains(cause), "{cause}");
        }
    }

    #[test]
    fn a_base_that_spins_on_the_spot_stands_still_while_its_camera_circles() {
        let mounting = CameraPose::of(&Pose::from_parts([0.5, 0.0, 0.3].into(), upright()));
        // The camera's heading is uncertain by 0.1 rad, and its position not at all.
        let pose_covariance = Matrix6::from_diagonal(&nalgebra::Vector6::ith(5, 0.01)).into();
        let camera = Odometry {
            time: Time::default(),
            state: TrackingState::Tracking,
            pose: mounting,
            velocity: [0.0, 1.0, 0.0],
            angular_velocity: [0.0, -2.0, 0.0],
            pose_covariance,
            velocity_covariance: [[0.0; 3]; 3],
            resets: 0,
            gravity_aligned: true,
        };
        let base = camera.of_base(mounting).unwrap();
        assert!(pose::displacement(&base.pose.to_pose().unwrap(), &Pose::identity(), 1.0) < 1e-9);
        assert!(
            Vector3::from(base.velocity).norm() + (Vector3::from(base.angular_velocity) - Vector3::z() * 2.0).norm()
                < 1e-9
        );
        assert!((base.pose_covariance[1][1] - 0.0025).abs() + (base.pose_covariance[1][5] + 0.005).abs() < 1e-9);
    }
}
