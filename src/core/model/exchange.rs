//! What passes between tracking and the back end: batches one way, and an immutable snapshot the other.

use super::{Anchor, BodyMask, Edge, Feature, FramePose, ImuCalibration, Keyframe, KeyframeId, PartId, Placement};
use crate::geometry::{Pose, Time};
use nalgebra::{Matrix6, Vector6};
use std::sync::Arc;

/// How a new keyframe hangs on the map.
#[derive(Clone, Copy, Debug)]
pub enum Origin {
    /// It starts a part of its own.
    Unknown,
    /// Tracked from another keyframe.
    Tracked(Anchor),
    /// Reached from another keyframe without seeing it: by the IMU, or while the map could not grow. With the
    /// standard deviations of the way, in radians and metres.
    Reckoned(Anchor, (f64, f64)),
    /// At a pose from the user.
    Given(Pose),
}

/// Tracking's pose at an instant for which the graph may keep an IMU state.
#[derive(Clone, Debug)]
pub struct PoseSample {
    pub time: Time,
    pub anchor: Anchor,
    /// What tracking knew of the anchor, about a step in the camera's frame. None if the sample is the keyframe.
    pub information: Option<Matrix6<f64>>,
    /// Whether vision alone fixed the pose.
    pub is_firm: bool,
}

/// The latest estimate of the IMU.
#[derive(Clone, Copy, Debug)]
pub struct InertialEstimate {
    pub calibration: ImuCalibration,
    /// None until the IMU's factors are in the graph.
    pub bias: Option<Vector6<f64>>,
    /// False for a stored or given calibration that has not yet met enough motion to be checked.
    pub is_verified: bool,
}

/// The back end's estimate after some batch.
#[derive(Clone, Debug, Default)]
pub struct Snapshot {
    /// By rising keyframe number.
    pub placements: Vec<Placement>,
    /// The parts whose z is up.
    pub level_parts: Vec<PartId>,
    pub main_part: Option<PartId>,
    pub inertial: Option<InertialEstimate>,
    /// None while the wheels are not to be used.
    pub wheels: Option<super::WheelEstimate>,
    /// Set once the disk or the memory has no room for more keyframes.
    pub is_full: bool,
}

impl Snapshot {
    pub fn placement(&self, keyframe: KeyframeId) -> Option<Placement> {
        self.placements.binary_search_by_key(&keyframe, |p| p.keyframe).ok().map(|index| self.placements[index])
    }
}

/// A stretch of tracking, of well under a second, with the keyframe that was made at its start.
#[derive(Debug, Default)]
pub struct Batch {
    /// Its features are still to be found.
    pub keyframe: Option<(Keyframe, Origin)>,
    /// Where tracking went from one stored keyframe to another, by a frame that saw both.
    pub crossings: Vec<Edge>,
    pub frames: Vec<FramePose>,
    /// In time order.
    pub pose_samples: Vec<PoseSample>,
    pub readings: Vec<super::Reading>,
    pub wheels: super::WheelLog,
    /// Set when the mask of the robot's own body has changed.
    pub body: Option<BodyMask>,
}

/// Stored keyframes. One that is missing or cannot be read is None: mapping goes on without it.
pub trait Keyframes: Send + Sync {
    fn load(&self, id: KeyframeId) -> Option<Arc<Keyframe>>;
    fn features(&self, id: KeyframeId) -> Option<Vec<Feature>>;
}
