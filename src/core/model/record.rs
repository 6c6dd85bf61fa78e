//! The log's records other than keyframes. The store converts them to and from types of its own.

use super::{
    BodyMask, Closure, Edge, EdgeKind, Ferns, ImuCalibration, InertialLink, KeyframeId, MapFrameId, Motion, PartId,
    Revocation,
};
use crate::geometry::{Pose, Time, pose};
use serde::{Deserialize, Serialize};

/// How far a pose can be trusted.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum TrackingState {
    /// No usable frame has arrived yet. There is no pose.
    #[default]
    Starting,
    /// The images fix all six degrees of freedom.
    Tracking,
    /// The images leave some direction weak or free. The pose may drift.
    Degraded,
    /// The images say nothing, and the IMU carries the pose for a bounded time.
    InertialOnly,
    /// There is no pose.
    Lost,
}

/// Where a keyframe is. A later placement replaces an earlier one.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Placement {
    pub keyframe: KeyframeId,
    pub part: PartId,
    pub part_from_camera: Pose,
}

/// A frame's pose relative to a keyframe, so that it follows that keyframe's corrections.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Anchor {
    pub keyframe: KeyframeId,
    pub keyframe_from_camera: Pose,
}

impl Anchor {
    /// The anchor of the keyframe's own camera.
    pub fn at(keyframe: KeyframeId) -> Self {
        Self { keyframe, keyframe_from_camera: Pose::identity() }
    }

    /// The anchor of a camera at a pose relative to this one's.
    pub fn then(&self, this_from_camera: &Pose) -> Self {
        Self {
            keyframe: self.keyframe,
            keyframe_from_camera: pose::normalised(self.keyframe_from_camera * this_from_camera),
        }
    }
}

/// The pose of one frame. A later record with the same time, in the same session, never occurs.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct FramePose {
    pub time: Time,
    pub state: TrackingState,
    pub anchor: Anchor,
    /// For a frame that lies between two keyframes: the later one, and its share in the pose.
    pub blend: Option<(Anchor, f32)>,
    /// Metres: the standard deviation of the position, as tracking knew it then. NaN if it is not known.
    pub sigma: f32,
}

impl FramePose {
    /// The frame's part and its pose there. None if its keyframe has no placement.
    pub fn resolve(&self, placement: impl Fn(KeyframeId) -> Option<Placement>) -> Option<(PartId, Pose)> {
        let place = |a: &Anchor| placement(a.keyframe).map(|p| (p.part, p.part_from_camera * a.keyframe_from_camera));
        let (part, first) = place(&self.anchor)?;
        match self.blend.and_then(|(anchor, share)| Some((place(&anchor)?, share))) {
            Some(((other, second), share)) if other == part => {
                Some((part, pose::interpolate(&first, &second, share.into())))
            }
            _ => Some((part, first)),
        }
    }
}

/// The verdict on a loop that passed the visual checks. A later verdict on the same pair replaces it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Loop {
    pub old: KeyframeId,
    pub new: KeyframeId,
    pub accepted: bool,
}

/// Opens each run that writes to the map.
#[derive(Clone, Debug, PartialEq)]
pub struct Session {
    /// Identifies the input, so that a resumed recording carries on where it stopped.
    pub source: String,
    /// The compute back end in use.
    pub backend: String,
    /// The voxel edge in metres: the default for exports.
    pub voxel: f32,
}

/// How the process was doing when a keyframe was made.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Vitals {
    pub time: Time,
    /// Mean time to track a frame since the last such record.
    pub tracking_ms: f32,
    /// Time to link and optimise this keyframe.
    pub graph_ms: f32,
    pub resident_mb: f32,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Record {
    Session(Session),
    Placements(Vec<Placement>),
    Frames(Vec<FramePose>),
    /// Replaces any earlier edge with the same `target`, `source` and `kind`.
    Edge(Box<Edge>),
    EdgeDropped {
        target: KeyframeId,
        source: KeyframeId,
        /// None for every edge between the two.
        kind: Option<EdgeKind>,
    },
    Loop(Loop),
    Inertial(Box<InertialLink>),
    Motions(Vec<(KeyframeId, Motion)>),
    Calibration(ImuCalibration),
    Vitals(Vitals),
    /// The parts whose z is up. Replaces any earlier such list.
    Level(Vec<PartId>),
    Ferns(KeyframeId, Ferns),
    /// Replaces the session's back end, after a device was lost.
    Backend(String),
    /// Replaces any earlier mask.
    BodyMask(BodyMask),
    /// Replaces the ids of these parts' frames.
    MapFrames(Vec<(PartId, MapFrameId)>),
    Closure(Closure),
    Revocation(Revocation),
    /// A pose that the user has named. Replaces any earlier one of that name, and None removes it.
    NamedAnchor(String, Option<Anchor>),
    /// Replaces any earlier one.
    Base(Box<super::BaseCalibration>),
}
