//! What a map is made of: the values that flow down the pipeline and into the log.

mod edge;
mod estimate;
mod exchange;
mod inertial;
mod keyframe;
mod part;
mod record;

pub(crate) use edge::{Constraint, Edge, EdgeKind, Moments};
pub use estimate::{CameraPose, Estimate, Odometry};
pub(crate) use exchange::{Batch, InertialEstimate, Keyframes, Origin, Snapshot, Station};
pub(crate) use inertial::{ImuCalibration, InertialLink, Motion, Preintegrated, Reading};
pub(crate) use keyframe::{DEPTH_UNIT, Descriptor, Feature, Ferns, Keyframe, KeyframeId, View};
pub(crate) use part::{PartId, count_parts, main_part};
pub use record::TrackingState;
pub(crate) use record::{Anchor, FramePose, Loop, Placement, Record, Session, Vitals};
