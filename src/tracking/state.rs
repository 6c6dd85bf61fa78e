//! Tracking's states, and every transition between them.

use crate::conflict::Conflict;
use voxroam_core::geometry::Time;
use voxroam_core::model::TrackingState;

/// The position's deviation in metres at which the IMU and the wheels must stop carrying the pose.
const WORST_SIGMA: f64 = 0.4;

#[derive(Clone, Copy, Debug, Default)]
#[expect(clippy::large_enum_variant, reason = "there is one state, and changing it must not allocate")]
pub(crate) enum State {
    /// No two frames have been aligned yet.
    #[default]
    Starting,
    /// The images gave the last frame its pose.
    Visual(Quality),
    /// The images and the IMU disagree.
    Conflict(Conflict),
    /// The IMU or the wheels carry the pose.
    Inertial(Blind),
    Lost(Blind),
}

/// How well the images fixed a pose.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Quality {
    /// They leave some direction free.
    Partial,
    /// They fix every direction, but something speaks against them.
    Doubted,
    Firm,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Blind {
    pub last_seen: Time,
}

/// What became of a frame.
#[derive(Clone, Copy, Debug)]
#[expect(clippy::large_enum_variant, reason = "as for the state")]
pub(crate) enum Event {
    Seen(Quality),
    Disputed(Conflict),
    /// The images gave no pose. While the IMU or the wheels may carry it, this is the deviation of its position.
    Unseen {
        inertial_sigma: Option<f64>,
    },
}

impl Quality {
    pub(crate) fn public(self) -> TrackingState {
        if self == Self::Firm { TrackingState::Tracking } else { TrackingState::Degraded }
    }
}

impl State {
    /// The state after a frame. `last_frame` is the time of the one before it.
    pub(crate) fn after(self, event: Event, last_frame: Time) -> Self {
        match (event, self.last_seen(last_frame)) {
            (Event::Seen(quality), _) => Self::Visual(quality),
            (Event::Disputed(conflict), _) => Self::Conflict(conflict),
            (Event::Unseen { .. }, None) => Self::Starting,
            (Event::Unseen { inertial_sigma: Some(sigma) }, Some(last_seen))
                if self.has_pose() && sigma < WORST_SIGMA =>
            {
                Self::Inertial(Blind { last_seen })
            }
            (Event::Unseen { .. }, Some(last_seen)) => Self::Lost(Blind { last_seen }),
        }
    }

    pub(crate) fn is_visual(&self) -> bool {
        matches!(self, Self::Visual(_))
    }

    pub(crate) fn is_firm(&self) -> bool {
        matches!(self, Self::Visual(Quality::Firm))
    }

    pub(crate) fn has_pose(&self) -> bool {
        !matches!(self, Self::Starting | Self::Lost(_))
    }

    /// When the images were last aligned. `last_frame` is the time of this state's frame.
    pub(crate) fn last_seen(&self, last_frame: Time) -> Option<Time> {
        match self {
            Self::Starting => None,
            Self::Visual(_) => Some(last_frame),
            Self::Conflict(conflict) => Some(conflict.last_aligned),
            Self::Inertial(blind) | Self::Lost(blind) => Some(blind.last_seen),
        }
    }

    pub(crate) fn public(&self) -> TrackingState {
        match self {
            Self::Starting => TrackingState::Starting,
            Self::Visual(quality) => quality.public(),
            Self::Conflict(_) => TrackingState::Degraded,
            Self::Inertial(_) => TrackingState::InertialOnly,
            Self::Lost(_) => TrackingState::Lost,
        }
    }
}
