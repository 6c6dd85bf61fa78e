//! What the map keeps of a loop or a join that moved it, so that it can be undone.

use super::{Anchor, FramePose, KeyframeId};
use crate::geometry::Time;
use std::ops::Range;

/// A loop that made a large correction, or a join of two parts.
#[derive(Clone, Debug, PartialEq)]
pub struct Closure {
    /// The first keyframe that was taken to be back on the old side.
    pub first: KeyframeId,
    /// The numbers of the keyframes that the camera was taken to have come back to, in rising runs.
    pub old_side: Vec<Range<u32>>,
    pub is_join: bool,
}

impl Closure {
    pub fn is_old(&self, keyframe: KeyframeId) -> bool {
        let run = self.old_side.get(self.old_side.partition_point(|run| run.end <= keyframe.0));
        run.is_some_and(|run| run.contains(&keyframe.0))
    }

    /// Of two keyframes that only this closure brings together, the one on the new side. `end` is the first
    /// keyframe after the next loss or session, from which on the camera's place was found afresh.
    pub fn new_end(&self, [a, b]: [KeyframeId; 2], end: KeyframeId) -> Option<KeyframeId> {
        let is_new = |keyframe| !self.is_old(keyframe) && keyframe < end && (self.is_join || keyframe >= self.first);
        [(a, b), (b, a)].into_iter().find(|(old, new)| self.is_old(*old) && is_new(*new)).map(|(_, new)| new)
    }
}

/// The undoing of a closure. The edges and placements that change have records of their own.
#[derive(Clone, Debug, PartialEq)]
pub struct Revocation {
    pub closure: Closure,
    /// As in [`Closure::new_end`].
    pub end: KeyframeId,
    /// The times of the first and last frames that relied on the closure, in the session of its first keyframe.
    pub during: [Time; 2],
    /// For each old keyframe that those frames were tracked from, where its look-alike is on the new side.
    pub anchors: Vec<(KeyframeId, Anchor)>,
}

impl Revocation {
    /// Moves a frame of the closure's session to the new side, if it was tracked from an old keyframe by mistake.
    pub fn correct(&self, frame: &mut FramePose) {
        if !(self.during[0]..=self.during[1]).contains(&frame.time) {
            return;
        }
        for anchor in [&mut frame.anchor].into_iter().chain(frame.blend.as_mut().map(|(anchor, _)| anchor)) {
            if let Some((_, new)) = self.anchors.iter().find(|(old, _)| *old == anchor.keyframe) {
                *anchor = new.then(&anchor.keyframe_from_camera);
            }
        }
    }
}
