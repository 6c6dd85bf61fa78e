//! What passes between the back end and a person who watches the robot: its corrected path, and a hint of where it is.

use super::builder::MapBuilder;
use super::hint::{Anchored, Hint};
use super::linking::Added;
use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use voxroam_core::geometry::{Pose, Time};
use voxroam_core::model::{Anchor, FramePose, KeyframeId, Record};

/// Metres between the poses of the path, at first. Whenever it has this many, every other one goes.
const SPACING: f64 = 0.05;
const MOST_POSES: usize = 4096;

/// Times with `map_from_camera`, and the id of the map's frame.
type Path = (u32, Vec<(Time, Pose)>);

/// The end that other threads hold.
#[derive(Default)]
pub(crate) struct Guide {
    hint: Mutex<Option<Hint>>,
    path: Mutex<Option<Path>>,
    is_path_wanted: AtomicBool,
}

/// The back end's.
#[derive(Default)]
pub(super) struct Guidance {
    pub shared: Arc<Guide>,
    /// The frames that make the path, and how often they have been thinned out.
    trail: Vec<FramePose>,
    thinnings: i32,
    pub hint: Option<Anchored>,
    /// The newest keyframe, which is all that a camera at rest has to show.
    pub newest: Option<Added>,
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Guide {
    /// Replaces any earlier hint.
    pub(crate) fn suggest(&self, hint: Hint) {
        *lock(&self.hint) = Some(hint);
    }

    pub(super) fn take_hint(&self) -> Option<Hint> {
        lock(&self.hint).take()
    }

    /// This run's path in the map's frame of this id. It is worked out only once it has been asked for.
    pub(crate) fn path(&self, frame: u32) -> Option<Vec<(Time, Pose)>> {
        self.is_path_wanted.store(true, Relaxed);
        lock(&self.path).as_ref().filter(|(id, _)| *id == frame).map(|(_, poses)| poses.clone())
    }
}

impl Guidance {
    pub(super) fn new(shared: &Arc<Guide>) -> Self {
        Self { shared: shared.clone(), ..Self::default() }
    }

    /// Hangs the path's frames on the heirs of retired keyframes.
    pub(super) fn inherit(&mut self, heirs: &BTreeMap<KeyframeId, Anchor>) {
        let pass_on = |own: Anchor| heirs.get(&own.keyframe).map_or(own, |heir| heir.then(&own.keyframe_from_camera));
        for FramePose { anchor, blend, .. } in &mut self.trail {
            (*anchor, *blend) = (pass_on(*anchor), blend.map(|(anchor, share)| (pass_on(anchor), share)));
        }
    }

    /// Follows what is logged, since undoing a loop moves frames to other keyframes.
    pub(super) fn observe(&mut self, record: &Record) {
        if let Record::Revocation(revocation) = record {
            self.trail.iter_mut().for_each(|frame| revocation.correct(frame));
        }
    }
}

impl MapBuilder {
    pub(super) fn extend_path(&mut self, frames: &[FramePose]) {
        let (frame, part) = (self.map_frame(), self.main_part());
        let Guidance { shared, trail, thinnings, .. } = &mut self.guidance;
        let resolve = |frame: &FramePose| frame.resolve(|keyframe| self.graph.map_placement(keyframe));
        for frame in frames {
            let way = trail.last().and_then(resolve).zip(resolve(frame));
            let way = way.map(|((_, from), (_, to))| from.inv_mul(&to).translation.vector.norm());
            if way.is_none_or(|way| way >= SPACING * 2f64.powi(*thinnings)) {
                trail.push(*frame);
            }
            if trail.len() >= MOST_POSES {
                (*trail, *thinnings) = (trail.iter().step_by(2).copied().collect(), *thinnings + 1);
            }
        }
        if shared.is_path_wanted.load(Relaxed) {
            let in_map =
                |frame: &FramePose| Some((frame.time, resolve(frame).filter(|(own, _)| Some(*own) == part)?.1));
            let path = frame.map(|frame| (frame.id.0, trail.iter().filter_map(in_map).collect()));
            *lock(&shared.path) = path;
        }
    }
}
