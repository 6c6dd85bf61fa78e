//! What a map is made of: the values that flow down the pipeline and into the log.

mod edge;
mod inertial;
mod keyframe;
mod record;

pub(crate) use edge::{Edge, Moments};
pub(crate) use inertial::{ImuCalibration, InertialLink, Motion, Preintegrated};
pub(crate) use keyframe::{DEPTH_UNIT, Descriptor, Feature, Keyframe, KeyframeId, PartId, View};
pub use record::TrackingState;
pub(crate) use record::{Anchor, FramePose, Loop, Placement, Record, Session, Vitals};
