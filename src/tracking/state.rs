//! Tracking's states, and every transition between them.

use voxroam_core::geometry::Time;
use voxroam_core::model::TrackingState;

#[derive(Clone, Copy, Debug, Default)]
pub(crate) enum State {
    /// No two frames have been aligned yet.
    #[default]
    Starting,
    Visual(Visual),
    Inertial(Inertial),
    Lost,
}

/// The images gave the last frame its pose.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Visual {
    /// Whether they fixed every direction.
    pub is_firm: bool,
}

/// The IMU alone carries the pose.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Inertial {
    pub last_seen: Time,
}

/// What gave a frame its pose.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Event {
    Seen { is_firm: bool },
    Propagated,
    Nothing,
}

impl State {
    /// The state after a frame. `last_frame` is the time of the one before it.
    pub(crate) fn after(self, event: Event, last_frame: Time) -> Self {
        match (self, event) {
            (_, Event::Seen { is_firm }) => Self::Visual(Visual { is_firm }),
            (Self::Starting, _) => Self::Starting,
            (Self::Visual(_), Event::Propagated) => Self::Inertial(Inertial { last_seen: last_frame }),
            (Self::Inertial(_), Event::Propagated) => self,
            (Self::Lost, Event::Propagated) | (_, Event::Nothing) => Self::Lost,
        }
    }

    pub(crate) fn is_visual(&self) -> bool {
        matches!(self, Self::Visual(_))
    }

    pub(crate) fn is_firm(&self) -> bool {
        matches!(self, Self::Visual(Visual { is_firm: true }))
    }

    pub(crate) fn has_pose(&self) -> bool {
        matches!(self, Self::Visual(_) | Self::Inertial(_))
    }

    /// When the images last gave a pose, if that still counts. `last_frame` is the time of this state's frame.
    pub(crate) fn last_seen(&self, last_frame: Time) -> Option<Time> {
        match self {
            Self::Visual(_) => Some(last_frame),
            Self::Inertial(inertial) => Some(inertial.last_seen),
            Self::Starting | Self::Lost => None,
        }
    }

    pub(crate) fn public(&self) -> TrackingState {
        match self {
            Self::Starting => TrackingState::Starting,
            Self::Visual(Visual { is_firm: true }) => TrackingState::Tracking,
            Self::Visual(Visual { is_firm: false }) => TrackingState::Degraded,
            Self::Inertial(_) => TrackingState::InertialOnly,
            Self::Lost => TrackingState::Lost,
        }
    }
}
