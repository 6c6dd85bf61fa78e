//! Reads a trajectory in TUM's format, for fusing at given poses.

use crate::text::Table;
use nalgebra::{Quaternion, Vector3};
use std::path::Path;
use voxroam_core::error::{Result, bail};
use voxroam_core::geometry::{Pose, Rotation, Time};

pub(super) const LAYOUT: &str = "t tx ty tz qx qy qz qw";
pub(super) const NAMES: [&str; 7] =
    ["tx x px prsrx", "ty y py prsry", "tz z pz prsrz", "qx qrsx", "qy qrsy", "qz qrsz", "qw qrsw"];
/// How far a quaternion's length may be from one. Two decimals stay within this; angles in its place do not.
const ROUNDING: f64 = 0.02;
/// Three hours at 1 kHz, which take 640 MB.
const MAX_POSES: usize = 10_000_000;

/// Each row's time and `world_from_camera`, in time order. Of rows with one time, the first counts.
pub fn read_poses(path: &Path) -> Result<Vec<(Time, Pose)>> {
    let mut table = Table::open(path)?;
    let (columns, mut poses) = (table.named_columns(NAMES), Vec::new());
    while table.advance()? {
        let (time, values @ [x, y, z, qx, qy, qz, qw]) = table.numbers(columns, LAYOUT)?;
        let (quaternion, place) = (Quaternion::new(qw, qx, qy, qz), || table.lines.place());
        if !values.iter().all(|value| value.is_finite()) {
            bail!("{}: the pose is not finite. Remove the rows that have no pose", place());
        }
        if (quaternion.norm() - 1.0).abs() > ROUNDING {
            bail!("{}: the quaternion's length is {:.3}, not 1. Rows are `{LAYOUT}`", place(), quaternion.norm());
        }
        if poses.len() == MAX_POSES {
            bail!("{}: over the limit of {MAX_POSES} poses. One for each frame is enough", place());
        }
        poses.push((time, Pose::from_parts(Vector3::new(x, y, z).into(), Rotation::from_quaternion(quaternion))));
    }
    let rows = poses.len();
    poses.sort_by_key(|&(time, _)| time);
    poses.dedup_by_key(|&mut (time, _)| time);
    if rows == 0 {
        bail!("{} holds no poses. Rows are `{LAYOUT}`", path.display());
    }
    if poses.len() * 2 < rows {
        bail!("{}: most rows repeat a time. Did a spreadsheet round the first column?", path.display());
    }
    Ok(poses)
}
