//! The pipeline's part in wheel odometry: its way in, its stage in the back end, and its share of the status.

use super::Mapper;
use super::builder::{MapBuilder, timed};
use super::status::Status;
use crate::base::WheelState;
use crate::estimate::CameraPose;
use voxroam_core::error::Result;
use voxroam_core::geometry::{OdometrySample, Pose, Time};
use voxroam_core::model::{FramePose, KeyframeId, Origin, Record, WheelLog};
use voxroam_tracking::Grip;
use voxroam_wheels::{Plane, Standing};

/// The base's poses are given once a learnt mounting is known to these radians and metres.
const GOOD_ENOUGH: (f64, f64) = (0.02, 0.05);

impl Mapper {
    /// Takes a pose of the base by its wheels. Give 5 or more a second, each as soon as it is known. Their scales, their
    /// clock and the camera's mounting are found while the robot drives.
    pub fn push_odometry(&mut self, sample: OdometrySample) {
        self.tracker.push_odometry(&sample);
    }

    /// The camera's pose on the base: as configured, or else once it has been learnt to about 1° and 5 cm.
    pub fn base_from_camera(&self) -> Option<CameraPose> {
        self.worker.base_from_camera.as_ref().map(CameraPose::of)
    }

    /// Adds what tracking knows to what the back end has said.
    pub(super) fn fill_wheel_status(&self, status: &mut Status) {
        let (grip, slips, warnings) = self.tracker.wheels();
        status.wheels = match (grip, status.wheels) {
            (Grip::Absent, _) => WheelState::Absent,
            (Grip::Lifted, _) => WheelState::Lifted,
            (Grip::Slipping, WheelState::InUse) => WheelState::Slipping,
            (Grip::Faulty, _) => WheelState::LeftOut,
            (_, standing) => standing,
        };
        status.wheel_slips = slips;
        status.wheel_warnings = warnings.all().into_iter().map(|fault| fault.message().into()).collect();
    }
}

impl MapBuilder {
    /// `new` is the keyframe that has just been added, if any.
    pub(super) fn add_wheel_factors(
        &mut self,
        new: Option<((Time, KeyframeId), Origin)>,
        log: &WheelLog,
        frames: &[FramePose],
    ) -> Result<()> {
        let Self { wheels, graph, places, imu, status, .. } = self;
        let mut records = Vec::new();
        timed(&mut status.graph_seconds, || {
            wheels.note_imu(imu.may_find_gravity());
            if let Some((keyframe, origin)) = new {
                let planes = || places.planes().map(|(normal, distance)| Plane { normal, distance }).collect();
                wheels.add_keyframe(graph, keyframe, origin, planes);
            }
            wheels.advance(graph, log, frames, &mut records);
        });
        records.iter().try_for_each(|record| self.log(record))
    }

    pub(super) fn log_base(&mut self) -> Result<()> {
        let Some(base) = self.wheels.calibration().filter(|base| self.logged_base != Some(*base)) else {
            return Ok(());
        };
        self.logged_base = Some(base);
        self.log(&Record::Base(Box::new(base)))
    }

    /// The mounting for the base's poses.
    pub(super) fn base_from_camera(&self) -> Option<Pose> {
        let base = self.wheels.calibration()?;
        let is_known = base.sigmas.xyz().max() < GOOD_ENOUGH.0 && base.sigmas[3].max(base.sigmas[4]) < GOOD_ENOUGH.1;
        is_known.then_some(base.base_from_camera)
    }

    pub(super) fn wheel_state(&self) -> WheelState {
        match self.wheels.standing() {
            Standing::Calibrating => WheelState::Calibrating,
            Standing::InUse => WheelState::InUse,
            Standing::LeftOut => WheelState::LeftOut,
        }
    }
}
