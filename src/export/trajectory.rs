//! The camera's path through one part, after all corrections.

use super::Selection;
use super::output::Output;
use std::collections::BTreeMap;
use std::path::Path;
use voxroam_core::error::{Result, bail};
use voxroam_core::geometry::{Pose, Time};
use voxroam_core::model::{PartId, Record, TrackingState};
use voxroam_store::MapReader;

/// Frames are logged only slightly out of order. Holding this many back, minutes' worth, sorts them.
const REORDER_FRAMES: usize = 8192;

/// Calls `visit` with each frame of the main part: session after session, and by time within each.
pub fn visit(map: &MapReader, visit: impl FnMut(Time, TrackingState, &Pose) -> Result<()>) -> Result<()> {
    visit_part(map, map.state().main_part(), visit)
}

pub(crate) fn visit_part(
    map: &MapReader,
    chosen: Option<PartId>,
    mut visit: impl FnMut(Time, TrackingState, &Pose) -> Result<()>,
) -> Result<()> {
    let (state, mut held, mut session) = (map.state(), BTreeMap::new(), 0);
    for record in map.records() {
        match record? {
            Record::Session(_) => session += 1,
            Record::Frames(frames) => held.extend(frames.iter().filter_map(|frame| {
                let (part, pose) = frame.resolve(|id| state.placement(id))?;
                let is_finite = pose.to_homogeneous().iter().all(|entry| entry.is_finite());
                (Some(part) == chosen && is_finite).then_some(((session, frame.time), (frame.state, pose)))
            })),
            _ => {}
        }
        while held.len() > REORDER_FRAMES
            && let Some(((_, time), (state, pose))) = held.pop_first()
        {
            visit(time, state, &pose)?;
        }
    }
    held.into_iter().try_for_each(|((_, time), (state, pose))| visit(time, state, &pose))
}

/// Writes TUM's format, and returns the number of poses.
pub fn write(selection: &Selection, path: &Path) -> Result<u64> {
    write_poses(path, |emit| visit_part(selection.map, selection.part, |time, _, pose| emit(time, pose)))
}

/// Likewise for the robot's base, by the map's latest mounting.
pub fn write_base(map: &MapReader, path: &Path) -> Result<u64> {
    let Some(camera_from_base) = map.state().base.map(|base| base.base_from_camera.inverse()) else {
        bail!(
            "{}: the map does not know the robot's base. Map with wheel odometry, or set map.base_from_camera",
            path.display()
        );
    };
    write_poses(path, |emit| visit(map, |time, _, pose| emit(time, &(pose * camera_from_base))))
}

/// Writes whatever `poses` emits in TUM's format, and returns their number.
pub fn write_poses(
    path: &Path,
    poses: impl FnOnce(&mut dyn FnMut(Time, &Pose) -> Result<()>) -> Result<()>,
) -> Result<u64> {
    let (mut output, mut count) = (Output::create(path)?, 0);
    poses(&mut |time, pose| {
        let (t, q) = (pose.translation, pose.rotation.coords * 1f64.copysign(pose.rotation.w));
        count += 1;
        let line = format!("{time} {:.6} {:.6} {:.6} {:.8} {:.8} {:.8} {:.8}\n", t.x, t.y, t.z, q.x, q.y, q.z, q.w);
        output.put(line.as_bytes())
    })?;
    output.commit().map(|()| count)
}
