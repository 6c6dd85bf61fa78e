//! The map as tracking knows it: the back end's latest snapshot, and the keyframes that have been made since.

use crate::ration::Ration;
use rustc_hash::FxHashSet;
use std::sync::Arc;
use voxroam_core::geometry::{Pose, Time};
use voxroam_core::model::{
    Anchor, InertialEstimate, Keyframe, KeyframeId, Keyframes, Origin, PartId, Placement, Snapshot,
};

pub(crate) struct LocalMap {
    keyframes: Arc<dyn Keyframes>,
    snapshot: Arc<Snapshot>,
    /// Keyframes that the snapshot does not have yet.
    unplaced: Vec<(KeyframeId, Origin)>,
    /// Keyframes of a place that has changed since.
    outdated: FxHashSet<KeyframeId>,
    /// So are all those before this one.
    outdated_before: KeyframeId,
    /// And those that are about to be retired, by rising number.
    pub leaving: Arc<[KeyframeId]>,
    first_of_this_run: KeyframeId,
    next_keyframe: KeyframeId,
    /// The part that the camera is in, and whether z is up there.
    part: Option<PartId>,
    is_level: bool,
    is_in_main_part: bool,
    /// Whether a full map still takes a ration of keyframes, and the first of those.
    pub may_search: bool,
    ration: Ration,
    first_unstored: Option<KeyframeId>,
}

impl LocalMap {
    pub(crate) fn new(keyframes: Arc<dyn Keyframes>, snapshot: Arc<Snapshot>, next_keyframe: KeyframeId) -> Self {
        let (unplaced, outdated, outdated_before) = Default::default();
        Self {
            keyframes,
            snapshot,
            unplaced,
            outdated,
            outdated_before,
            leaving: Arc::default(),
            first_of_this_run: next_keyframe,
            next_keyframe,
            part: None,
            is_level: false,
            is_in_main_part: false,
            may_search: false,
            ration: Ration::default(),
            first_unstored: None,
        }
    }

    pub(crate) fn update(&mut self, snapshot: Arc<Snapshot>) {
        self.unplaced.retain(|(id, _)| snapshot.placement(*id).is_none());
        self.snapshot = snapshot;
    }

    /// Notes which part the camera is in.
    pub(crate) fn enter(&mut self, part: Option<PartId>) {
        self.part = part;
        self.is_level = part.is_some_and(|part| self.snapshot.level_parts.contains(&part));
        self.is_in_main_part = self.snapshot.main_part.is_none_or(|main| part == Some(main));
    }

    /// Given poses are in the main part's frame.
    pub(crate) fn enter_main_part(&mut self) {
        self.is_in_main_part = true;
    }

    /// Whether a keyframe may be made now.
    pub(crate) fn takes_keyframe(&mut self, time: Time, origin: &Origin) -> bool {
        if !self.is_full() || !self.may_search || matches!(origin, Origin::Given(_)) {
            return !self.is_full();
        }
        self.first_unstored.get_or_insert(self.next_keyframe);
        self.ration.take(time, matches!(origin, Origin::Unknown) && self.is_in_main_part)
    }

    /// Numbers a new keyframe.
    pub(crate) fn add_keyframe(&mut self, origin: Origin) -> KeyframeId {
        let id = self.next_keyframe;
        self.unplaced.push((id, origin));
        self.next_keyframe = KeyframeId(id.0 + 1);
        id
    }

    pub(crate) fn is_of_this_run(&self, keyframe: KeyframeId) -> bool {
        keyframe >= self.first_of_this_run
    }

    pub(crate) fn mark_outdated(&mut self, keyframe: KeyframeId) {
        self.outdated.insert(keyframe);
    }

    pub(crate) fn is_outdated(&self, keyframe: KeyframeId) -> bool {
        /// A keyframe that is not stored may have left the cache once this many more have been made.
        const CACHED: u32 = 8;
        let is_gone = self.first_unstored.is_some_and(|first| keyframe >= first) && self.age_of(keyframe) > CACHED;
        let is_leaving = self.leaving.binary_search(&keyframe).is_ok();
        is_gone || is_leaving || keyframe < self.outdated_before || self.outdated.contains(&keyframe)
    }

    /// No keyframe so far is to be tracked against again.
    pub(crate) fn outdate_all(&mut self) {
        self.outdated_before = self.next_keyframe;
    }

    pub(crate) fn is_level(&self) -> bool {
        self.is_level
    }

    pub(crate) fn is_in_main_part(&self) -> bool {
        self.is_in_main_part
    }

    /// Whether the camera's part has only just begun. A part is named after its first keyframe.
    pub(crate) fn is_in_a_new_part(&self) -> bool {
        /// As many as a join needs, and one more.
        const KEYFRAMES: u32 = 4;
        self.part.is_some_and(|part| self.age_of(KeyframeId(part.0)) <= KEYFRAMES)
    }

    /// Whether the disk or the memory has no room for more keyframes.
    pub(crate) fn is_full(&self) -> bool {
        self.snapshot.is_full
    }

    /// How many keyframes have been made since this one, itself included.
    pub(crate) fn age_of(&self, keyframe: KeyframeId) -> u32 {
        self.next_keyframe.0.saturating_sub(keyframe.0)
    }

    /// The graph's biases are only of use where z is up, since they were found together with gravity.
    pub(crate) fn inertial(&self) -> Option<InertialEstimate> {
        self.snapshot.inertial.map(|imu| InertialEstimate { bias: imu.bias.filter(|_| self.is_level), ..imu })
    }

    pub(crate) fn load(&self, keyframe: KeyframeId) -> Option<Arc<Keyframe>> {
        self.keyframes.load(keyframe)
    }

    /// The keyframes of a part that the back end has stored.
    pub(crate) fn stored_in(&self, part: PartId) -> impl Iterator<Item = &Placement> {
        self.snapshot.placements.iter().filter(move |placement| placement.part == part)
    }

    /// The poses of all keyframes of a part, stored or not.
    pub(crate) fn poses_in(&self, part: PartId) -> impl Iterator<Item = Pose> {
        let unplaced = self.unplaced.iter().filter_map(|(keyframe, _)| self.resolve(&Anchor::at(*keyframe)));
        let unplaced = unplaced.filter(move |(own, _)| *own == part).map(|(_, pose)| pose);
        self.stored_in(part).map(|placement| placement.part_from_camera).chain(unplaced)
    }

    /// An anchor's part and pose by the snapshot, through any keyframes that it does not have yet.
    pub(crate) fn resolve(&self, anchor: &Anchor) -> Option<(PartId, Pose)> {
        let (part, part_from_keyframe) = match self.snapshot.placement(anchor.keyframe) {
            Some(placement) => (placement.part, placement.part_from_camera),
            None => match self.unplaced.iter().find(|(id, _)| *id == anchor.keyframe)?.1 {
                Origin::Unknown => (PartId(anchor.keyframe.0), Pose::identity()),
                Origin::Tracked(parent) | Origin::Reckoned(parent, _) => self.resolve(&parent)?,
                Origin::Given(pose) => (self.snapshot.main_part.unwrap_or_default(), pose),
            },
        };
        Some((part, part_from_keyframe * anchor.keyframe_from_camera))
    }
}
