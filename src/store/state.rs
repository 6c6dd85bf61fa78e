//! What the log amounts to, in memory that grows with keyframes but not with frames or edges.

use super::ByKeyframe;
use super::segment::Location;
use std::collections::BTreeMap;
use voxroam_core::geometry::Time;
use voxroam_core::model::{
    self, Anchor, BodyMask, ImuCalibration, KeyframeId, MapFrameId, PartId, Placement, Record, Revocation, Session,
};

/// Where a keyframe's entries are.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Stored {
    pub view: Location,
    /// None if damage took them.
    pub features: Option<Location>,
}

/// A keyframe that counts: its images are stored, and a placement followed them.
#[derive(Clone, Copy, Debug)]
pub struct PlacedKeyframe {
    pub time: Time,
    /// The latest.
    pub placement: Placement,
    /// How many sessions had begun when it was stored.
    pub(crate) session: usize,
    pub(crate) stored: Stored,
}

#[derive(Clone, Debug, PartialEq)]
pub struct SessionState {
    pub session: Session,
    /// The time of the latest frame whose keyframe counts.
    pub last_frame: Option<Time>,
}

/// The summary of a map.
#[derive(Clone, Debug, Default)]
pub struct MapState {
    pub keyframes: ByKeyframe<PlacedKeyframe>,
    pub sessions: Vec<SessionState>,
    /// The number of frames with a pose, in all parts.
    pub frames: u64,
    /// Whether the loop between an old and a new keyframe was accepted.
    pub loops: BTreeMap<(KeyframeId, KeyframeId), bool>,
    pub calibration: Option<ImuCalibration>,
    /// The camera's mounting on a robot's base, and the wheels' calibration.
    pub base: Option<model::BaseCalibration>,
    pub body_mask: Option<BodyMask>,
    /// The parts whose z is up.
    pub level: Vec<PartId>,
    /// Those that the log gives. [`crate::MapReader::map_frame`] has one for every part.
    pub map_frames: BTreeMap<PartId, MapFrameId>,
    /// The poses that the user has named.
    pub anchors: BTreeMap<String, Anchor>,
    /// The closures that were undone, oldest first, each with the session that its frames are in.
    pub revocations: Vec<(usize, Revocation)>,
}

impl MapState {
    pub fn placement(&self, id: KeyframeId) -> Option<Placement> {
        self.keyframes.get(&id).map(|keyframe| keyframe.placement)
    }

    /// The latest placements, by rising keyframe number.
    pub fn placements(&self) -> impl Iterator<Item = Placement> {
        self.keyframes.values().map(|keyframe| keyframe.placement)
    }

    /// The number for a resumed map's next keyframe. What a crash left of an earlier keyframe with that number,
    /// and all records that name it, are never read back.
    pub fn next_keyframe(&self) -> KeyframeId {
        self.keyframes.last_key_value().map_or(KeyframeId(0), |(id, _)| KeyframeId(id.0.saturating_add(1)))
    }

    /// The number of keyframes in each part.
    pub fn parts(&self) -> BTreeMap<PartId, usize> {
        model::count_parts(self.placements().map(|placement| placement.part))
    }

    pub fn main_part(&self) -> Option<PartId> {
        model::main_part(self.parts())
    }

    /// The voxel edge that the map was last written with. None if it has no session.
    pub fn voxel(&self) -> Option<f32> {
        self.sessions.last().map(|last| last.session.voxel)
    }

    /// Whether this map has all of another's sessions, each at least as far as that has it.
    pub fn continues(&self, other: &Self) -> bool {
        let has = |(own, theirs): (&SessionState, &SessionState)| {
            own.session.source == theirs.session.source && own.last_frame >= theirs.last_frame
        };
        self.sessions.len() >= other.sessions.len() && self.sessions.iter().zip(&other.sessions).all(has)
    }

    /// The number of loops with this verdict.
    pub fn count_loops(&self, accepted: bool) -> usize {
        self.loops.values().filter(|verdict| **verdict == accepted).count()
    }

    /// The time of the last frame that the map has from this source. None for a source without a name.
    pub fn last_frame_of(&self, source: &str) -> Option<Time> {
        let runs = self.sessions.iter().filter(|run| !source.is_empty() && run.session.source == source);
        runs.filter_map(|run| run.last_frame).max()
    }

    /// Takes out of a record of the given session whatever names a keyframe that does not count, and
    /// moves the frames that relied on a closure which was undone.
    pub(crate) fn sift(&self, mut record: Record, session: usize) -> Option<Record> {
        let counts = |id: &KeyframeId| self.keyframes.get(id).is_some_and(|keyframe| keyframe.session <= session);
        match &mut record {
            Record::Placements(placements) => placements.retain(|p| counts(&p.keyframe) && is_rigid(p)),
            Record::Motions(motions) => motions.retain(|(id, _)| counts(id)),
            Record::Frames(frames) => frames.retain_mut(|frame| {
                self.revocations
                    .iter()
                    .filter(|(own, _)| *own == session)
                    .for_each(|(_, undone)| undone.correct(frame));
                frame.blend = frame.blend.filter(|(anchor, _)| counts(&anchor.keyframe));
                counts(&frame.anchor.keyframe)
            }),
            Record::Edge(edge) if !(counts(&edge.target) && counts(&edge.source)) => return None,
            Record::EdgeDropped { target, source, .. } if !(counts(target) && counts(source)) => return None,
            Record::Loop(verdict) if !(counts(&verdict.old) && counts(&verdict.new)) => return None,
            Record::Closure(closure) if !counts(&closure.first) => return None,
            Record::Ferns(id, _) if !counts(id) => return None,
            Record::Inertial(link) if !(counts(&link.from) && counts(&link.to)) => return None,
            _ => {}
        }
        Some(record)
    }
}

fn is_rigid(placement: &Placement) -> bool {
    let pose = &placement.part_from_camera;
    pose.translation.vector.iter().all(|x| x.is_finite()) && (pose.rotation.coords.norm_squared() - 1.0).abs() < 1e-4
}

/// Builds a [`MapState`] from the log's entries, in order.
#[derive(Default)]
pub(crate) struct Replay {
    state: MapState,
    features: Option<(KeyframeId, Location)>,
    unplaced: BTreeMap<KeyframeId, (Time, Stored)>,
    /// The count and latest time of the frames that wait for each keyframe.
    waiting: BTreeMap<KeyframeId, (u64, Time)>,
}

impl Replay {
    pub(crate) fn features(&mut self, id: KeyframeId, at: Location) {
        self.features = Some((id, at));
    }

    pub(crate) fn has_features_of(&self, id: KeyframeId) -> bool {
        self.features.is_some_and(|(owner, _)| owner == id)
    }

    pub(crate) fn view(&mut self, id: KeyframeId, time: Time, view: Location) {
        let features = self.features.take().filter(|(owner, _)| *owner == id).map(|(_, at)| at);
        self.unplaced.insert(id, (time, Stored { view, features }));
    }

    pub(crate) fn record(&mut self, record: Record) {
        match record {
            Record::Session(session) => {
                self.end_session();
                self.state.sessions.push(SessionState { session, last_frame: None });
            }
            Record::Placements(placements) => placements.into_iter().filter(is_rigid).for_each(|p| self.place(p)),
            Record::Frames(frames) => {
                for frame in frames {
                    if self.state.keyframes.contains_key(&frame.anchor.keyframe) {
                        self.count_frames(1, frame.time);
                    } else {
                        let (count, last) = self.waiting.entry(frame.anchor.keyframe).or_insert((0, frame.time));
                        *count += 1;
                        *last = frame.time.max(*last);
                    }
                }
            }
            Record::Loop(verdict) => {
                self.state.loops.insert((verdict.old, verdict.new), verdict.accepted);
            }
            Record::Backend(name) => {
                if let Some(run) = self.state.sessions.last_mut() {
                    run.session.backend = name;
                }
            }
            Record::NamedAnchor(name, Some(anchor)) if self.state.keyframes.contains_key(&anchor.keyframe) => {
                self.state.anchors.insert(name, anchor);
            }
            Record::NamedAnchor(name, _) => drop(self.state.anchors.remove(&name)),
            Record::Level(parts) => self.state.level = parts,
            Record::Calibration(calibration) => self.state.calibration = Some(calibration),
            Record::Base(base) => self.state.base = Some(*base),
            Record::BodyMask(mask) => self.state.body_mask = Some(mask),
            Record::MapFrames(ids) => self.state.map_frames.extend(ids),
            Record::Revocation(undone) => {
                // Damage may have taken the first keyframe, and then the next one tells the session.
                let first = self.state.keyframes.range(undone.closure.first..).next();
                self.state.revocations.extend(first.map(|(_, keyframe)| (keyframe.session, undone)));
            }
            _ => {}
        }
    }

    pub(crate) fn finish(mut self) -> MapState {
        self.end_session();
        self.state
    }

    fn place(&mut self, placement: Placement) {
        let id = placement.keyframe;
        if let Some(keyframe) = self.state.keyframes.get_mut(&id) {
            keyframe.placement = placement;
        } else if let Some((time, stored)) = self.unplaced.remove(&id) {
            let session = self.state.sessions.len();
            self.state.keyframes.insert(id, PlacedKeyframe { time, placement, session, stored });
            if let Some((count, last)) = self.waiting.remove(&id) {
                self.count_frames(count, last);
            }
        }
    }

    fn count_frames(&mut self, count: u64, last: Time) {
        self.state.frames += count;
        if let Some(session) = self.state.sessions.last_mut() {
            session.last_frame = session.last_frame.max(Some(last));
        }
    }

    fn end_session(&mut self) {
        self.unplaced.clear();
        self.waiting.clear();
        let MapState { loops, keyframes, .. } = &mut self.state;
        loops.retain(|(old, new), _| keyframes.contains_key(old) && keyframes.contains_key(new));
    }
}
