//! The messages that are published, and the few that are read besides the sensors'. They are alike from Humble to Jazzy.

use crate::cdr::Encoder;
use nalgebra::{Matrix6, Quaternion, Vector3};
use voxroam_core::error::{Result, bail};
use voxroam_core::geometry::{Pose, Rotation, Time};
use voxroam_sensors::wire::Wire;

/// The bytes that a triangle takes in a marker: three points with their colours.
pub const TRIANGLE_BYTES: usize = 3 * (24 + 16);
/// A marker's type and actions, and a point field's type.
const TRIANGLE_LIST: u32 = 11;
const ADD: u32 = 0;
const DELETE: u32 = 2;
const DELETE_ALL: u32 = 3;
const FLOAT32: u8 = 7;
/// A marker's id holds this many bits of each of its block's coordinates. Its namespace holds the rest.
const ID_BITS: u32 = 10;
/// Metres. No robot's frame is so far from another, and sums of such lengths stay exact enough.
const FARTHEST: f64 = 1e8;

/// A stamp and a frame.
#[derive(Clone, Copy)]
pub struct Header<'a>(pub Time, pub &'a str);

#[derive(Clone, Debug, PartialEq)]
pub struct Transform {
    pub stamp: Time,
    pub parent: String,
    pub child: String,
    pub parent_from_child: Pose,
}

/// The covariances are of the position and then the rotation.
#[derive(Clone, Debug)]
pub struct Odometry {
    /// With its covariance along the fixed frame's axes.
    pub odom_from_base: Pose,
    pub pose_covariance: Matrix6<f64>,
    /// Linear and angular, with their covariance, along the base's axes.
    pub twist: [Vector3<f64>; 2],
    pub twist_covariance: Matrix6<f64>,
}

/// A block of the mesh, which replaces the earlier one of its index.
pub struct Block<'a> {
    pub index: [i32; 3],
    pub positions: &'a [[f32; 3]],
    pub colours: &'a [[u8; 3]],
    pub triangles: &'a [[u16; 3]],
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Level {
    Ok,
    Warning,
    Error,
}

#[derive(Debug)]
pub struct Diagnosis {
    pub level: Level,
    pub name: String,
    pub message: String,
    pub hardware: String,
    pub values: Vec<(String, String)>,
}

impl Encoder {
    fn time(&mut self, time: Time) -> &mut Self {
        self.u32(time.nanos().div_euclid(1_000_000_000) as u32).u32(time.nanos().rem_euclid(1_000_000_000) as u32)
    }

    fn header(&mut self, Header(stamp, frame): Header) -> &mut Self {
        self.time(stamp).text(frame)
    }

    fn pose(&mut self, pose: &Pose) -> &mut Self {
        self.doubles(pose.translation.vector.as_slice()).doubles(pose.rotation.coords.as_slice())
    }

    /// A marker up to its points.
    fn marker_head(&mut self, header: Header, (namespace, id): (&str, u32), action: u32, pose: &Pose) -> &mut Self {
        self.header(header).text(namespace).u32(id).u32(TRIANGLE_LIST).u32(action).pose(pose);
        // Full scale, opaque, for ever, and not locked to its frame.
        self.doubles(&[1.0; 3]).singles(&[1.0; 4]).time(Time::default()).octets(&[0])
    }

    /// What follows a marker's colours: no texture, no text and no file.
    fn marker_tail(&mut self) {
        self.text("").header(Header(Time::default(), "")).text("").size(0).size(0);
        self.text("").text("").text("").size(0).octets(&[0]);
    }
}

pub fn odometry(header: Header, child: &str, odometry: &Odometry) -> Vec<u8> {
    let mut out = Encoder::message();
    out.header(header).text(child).pose(&odometry.odom_from_base).doubles(odometry.pose_covariance.as_slice());
    out.doubles(odometry.twist[0].as_slice()).doubles(odometry.twist[1].as_slice());
    out.doubles(odometry.twist_covariance.as_slice()).finish()
}

pub fn transforms(transforms: &[Transform]) -> Vec<u8> {
    let mut out = Encoder::message();
    out.size(transforms.len());
    for Transform { stamp, parent, child, parent_from_child } in transforms {
        out.header(Header(*stamp, parent)).text(child).pose(parent_from_child);
    }
    out.finish()
}

/// `cells` are row after row from the `origin`: 0 for free, 100 for occupied and -1 for unknown.
pub fn grid(
    header: Header,
    (resolution, origin): (f32, &Pose),
    size: [usize; 2],
    cells: impl Iterator<Item = i8>,
) -> Vec<u8> {
    let (mut out, count) = (Encoder::message(), size[0] * size[1]);
    out.header(header).time(header.0).singles(&[resolution]).size(size[0]).size(size[1]).pose(origin).size(count);
    out.bytes.reserve_exact(count + 3);
    out.bytes.extend(cells.chain(std::iter::repeat(-1)).take(count).map(i8::cast_unsigned));
    out.finish()
}

pub fn point_cloud(header: Header, points: &[[f32; 3]]) -> Vec<u8> {
    let (mut out, step) = (Encoder::message(), size_of::<[f32; 3]>());
    out.header(header).size(1).size(points.len()).size(3);
    for (index, name) in ["x", "y", "z"].into_iter().enumerate() {
        out.text(name).size(4 * index).octets(&[FLOAT32]).size(1);
    }
    out.octets(&[0]).size(step).size(step * points.len()).size(step * points.len());
    out.bytes.reserve_exact(step * points.len() + 4);
    out.singles(points.as_flattened()).octets(&[1]).finish()
}

pub fn path(header: Header, poses: &[(Time, Pose)]) -> Vec<u8> {
    let mut out = Encoder::message();
    out.header(header).size(poses.len());
    poses.iter().fold(&mut out, |out, (stamp, pose)| out.header(Header(*stamp, header.1)).pose(pose)).finish()
}

/// A `MarkerArray` of blocks whose points are in a frame at `pose`. With `reset`, it first deletes all earlier ones.
pub fn markers(header: Header, pose: &Pose, reset: bool, blocks: &[Block]) -> Vec<u8> {
    let mut out = Encoder::message();
    out.size(blocks.len() + usize::from(reset));
    if reset {
        out.marker_head(header, ("", 0), DELETE_ALL, pose).size(0).size(0).marker_tail();
    }
    for Block { index, positions, colours, triangles } in blocks {
        let centred = index.map(|at| i64::from(at) + (1 << (ID_BITS - 1)));
        let id = centred.iter().fold(0, |id, at| id << ID_BITS | at.rem_euclid(1 << ID_BITS) as u32);
        let namespace = match centred.map(|at| at >> ID_BITS) {
            [0, 0, 0] => "mesh".into(),
            [x, y, z] => format!("mesh {x} {y} {z}"),
        };
        let corners = || triangles.as_flattened().iter().map(|corner| usize::from(*corner));
        out.marker_head(header, (&namespace, id), if triangles.is_empty() { DELETE } else { ADD }, pose);
        corners().fold(out.size(corners().len()), |out, corner| out.doubles(&positions[corner].map(f64::from)));
        corners().fold(out.size(corners().len()), |out, corner| {
            out.singles(&colours[corner].map(|level| f32::from(level) / 255.0)).singles(&[1.0])
        });
        out.marker_tail();
    }
    out.finish()
}

pub fn diagnostics(stamp: Time, all: &[Diagnosis]) -> Vec<u8> {
    let mut out = Encoder::message();
    out.header(Header(stamp, "")).size(all.len());
    for Diagnosis { level, name, message, hardware, values } in all {
        out.octets(&[*level as u8]).text(name).text(message).text(hardware).size(values.len());
        values.iter().fold(&mut out, |out, (key, value)| out.text(key).text(value));
    }
    out.finish()
}

fn read_pose(wire: &mut Wire) -> Result<Pose> {
    let [x, y, z, qx, qy, qz, qw] = wire.floats()?;
    let (position, quaternion) = (Vector3::new(x, y, z), Quaternion::new(qw, qx, qy, qz));
    if position.norm() < FARTHEST && (quaternion.norm() - 1.0).abs() < 0.02 {
        return Ok(Pose::from_parts(position.into(), Rotation::from_quaternion(quaternion)));
    }
    bail!("has a pose that is not a rigid motion")
}

/// A `Clock`.
pub fn read_clock(message: &[u8]) -> Result<Time> {
    Wire::cdr(message)?.time()
}

/// The frame and the pose of a `PoseWithCovarianceStamped`, and the larger deviation of its x and y.
pub fn read_guess(message: &[u8]) -> Result<(&str, Pose, f64)> {
    let mut wire = Wire::cdr(message)?;
    let ((_, frame), pose, covariance) = (wire.header()?, read_pose(&mut wire)?, wire.floats::<36>()?);
    match [covariance[0], covariance[7]] {
        [x, y] if x >= 0.0 && y >= 0.0 => Ok((frame, pose, x.max(y).sqrt())),
        _ => bail!("has a variance that is negative or not a number"),
    }
}

/// The transforms of a `TFMessage` that start at `parent`.
pub fn read_transforms(message: &[u8], parent: &str) -> Result<Vec<Transform>> {
    let (mut wire, mut found) = (Wire::cdr(message)?, Vec::new());
    for _ in 0..wire.size()? {
        let ((stamp, frame), child) = (wire.header()?, wire.text()?.trim_start_matches('/'));
        if frame == parent {
            found.push(Transform {
                stamp,
                parent: frame.into(),
                child: child.into(),
                parent_from_child: read_pose(&mut wire)?,
            });
        } else {
            wire.floats::<7>()?;
        }
    }
    Ok(found)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn transforms_come_back_as_they_went_and_no_damage_gives_a_pose_that_is_not_rigid() {
        let link = |parent: &str| Transform {
            stamp: Time::from_nanos(1_700_000_000_123_456_789),
            parent: parent.into(),
            child: "base".into(),
            parent_from_child: Pose::translation(1.0, -2.0, 0.5),
        };
        let (message, mut rng) = (transforms(&[link("wheel"), link("odom")]), fastrand::Rng::with_seed(1));
        assert_eq!(read_transforms(&message, "odom").unwrap(), [link("odom")]);
        for _ in 0..5000 {
            let mut damaged = message[..message.len() - rng.usize(..2) * rng.usize(..message.len())].to_vec();
            (0..3).for_each(|_| *rng.choice(&mut damaged).unwrap() = [0xff, 0x7f, rng.u8(..)][rng.usize(..3)]);
            for found in read_transforms(&damaged, "odom").unwrap_or_default() {
                assert!(found.parent_from_child.to_matrix().iter().all(|x| x.abs() < FARTHEST));
            }
        }
    }

    #[test]
    fn blocks_far_apart_never_share_a_marker() {
        let name = |index| {
            let block = Block { index, positions: &[], colours: &[], triangles: &[] };
            markers(Header(Time::default(), "map"), &Pose::identity(), false, &[block])
        };
        let along = [i32::MIN, -1025, -1024, -513, -512, -1, 0, 511, 512, 1024, i32::MAX];
        let names = along.iter().flat_map(|&x| along.map(|z| name([x, 3, z])));
        assert_eq!(names.collect::<std::collections::BTreeSet<_>>().len(), along.len().pow(2));
    }
}
