//! What a map is made of: the values that flow down the pipeline and into the log.

mod base;
mod body_mask;
mod closure;
mod edge;
mod exchange;
mod inertial;
mod keyframe;
mod part;
mod record;

pub use base::{BaseCalibration, WheelCalibration, WheelEstimate, WheelLog, WheelStep};
pub use body_mask::BodyMask;
pub use closure::{Closure, Revocation};
pub use edge::{Constraint, Edge, EdgeKind, Moments};
pub use exchange::{Batch, InertialEstimate, Keyframes, Origin, PoseSample, Snapshot};
pub use inertial::{ImuCalibration, InertialLink, Motion, Preintegrated, Reading};
pub use keyframe::{DEPTH_UNIT, Descriptor, Feature, Ferns, Keyframe, KeyframeId, Landmark, View};
pub use part::{MapFrameId, PartId, count_parts, main_part};
pub use record::TrackingState;
pub use record::{Anchor, FramePose, Loop, Placement, Record, Session, Vitals};
