//! Feeds the wheels into the graph: an edge along the way to each new keyframe, and a level floor under them.
//!
//! The calibration is not an unknown of the graph. It is fitted to the legs that vision alone has fixed, so that the
//! wheels cannot vouch for themselves, and its uncertainty goes into each edge.

use crate::Graph;
use nalgebra::Matrix6;
use std::collections::VecDeque;
use voxroam_core::geometry::{Pose, Time, pose};
use voxroam_core::model::{
    Anchor, BaseCalibration, Constraint, Edge, EdgeKind, FramePose, KeyframeId, Origin, PartId, Record, TrackingState,
    WheelEstimate, WheelLog,
};
use voxroam_wheels::{Calibrator, Floor, Leg, Plane, Standing, Stride, Warnings, up_in_camera};

/// A leg lasts at least the first of these seconds, and less than the second.
const LEG_SECONDS: std::ops::Range<f64> = 0.45..1.5;
/// Seconds for which the way to a keyframe waits for a calibration.
const PATIENCE: f64 = 35.0;
/// Near one keyframe, the start of the next way moves up to a newer frame after this many seconds.
const RESTART: f64 = 2.0;
/// How well tracking knows a way, in radians and metres, and the chi-square above which the wheels contradict it.
const TRACKED: f64 = 0.003;
const GATE: f64 = 25.0;
/// The share of a way by which tracking may be off, if it had only a steady speed to go by.
const COASTED: f64 = 0.03;
/// Seconds until a new estimate has reached tracking.
const HANDOVER: f64 = 1.5;
/// Radians to which the base's up must be known to level a map.
const LEVEL_ENOUGH: f64 = 0.01;

/// The way to a keyframe, from the last pose before it that is well known.
struct Way {
    from: (Time, Anchor),
    to: (Time, KeyframeId),
    /// The motion as tracking had it, and whether tracking tested the wheels on the way.
    tracked: Pose,
    was_checked: bool,
}

pub struct WheelSupervisor {
    calibrator: Calibrator,
    floor: Floor,
    leg_start: Option<FramePose>,
    way_start: Option<(Time, Anchor)>,
    waiting: VecDeque<Way>,
    doubted: VecDeque<[Time; 2]>,
    /// Seconds by which the odometry's newest stamp was ahead of the camera's when steps last came.
    arrival: f64,
    /// Whether an IMU is sending, which is then left to find gravity.
    has_imu: bool,
    /// The time of the frame since which there has been an estimate.
    in_use_since: Option<Time>,
    /// The newest keyframe's.
    part: Option<PartId>,
}

impl WheelSupervisor {
    pub fn new(configured: Option<Pose>, stored: Option<BaseCalibration>, warnings: Warnings) -> Self {
        Self {
            calibrator: Calibrator::new(configured, stored, warnings),
            floor: Floor::default(),
            leg_start: None,
            way_start: None,
            waiting: VecDeque::new(),
            doubted: VecDeque::new(),
            arrival: 0.0,
            has_imu: false,
            in_use_since: None,
            part: None,
        }
    }

    /// What the tracker needs to use the wheels. None while it should not.
    pub fn estimate(&self) -> Option<WheelEstimate> {
        self.calibrator.estimate()
    }

    pub fn calibration(&self) -> Option<BaseCalibration> {
        self.calibrator.calibration()
    }

    pub fn standing(&self) -> Standing {
        self.calibrator.standing()
    }

    /// Notes whether the IMU is sending and is not known to be at fault.
    pub fn note_imu(&mut self, is_of_use: bool) {
        self.has_imu = is_of_use;
    }

    /// Takes in a keyframe that has just entered the graph. `planes` is only called if the floor is of use.
    pub fn add_keyframe(
        &mut self,
        graph: &Graph,
        to: (Time, KeyframeId),
        origin: Origin,
        planes: impl FnOnce() -> Vec<Plane>,
    ) {
        self.part = graph.placement(to.1).map(|own| own.part);
        let has_wheels = self.calibrator.history().newest().is_some();
        if has_wheels || (!self.has_imu && self.part.is_some_and(|part| graph.may_be_levelled(part))) {
            self.floor.add(to.1, planes());
        }
        let from = self.way_start.replace((to.0, Anchor::at(to.1))).filter(|_| has_wheels);
        if let (Some(from), Origin::Tracked(parent) | Origin::Reckoned(parent, _)) = (from, origin) {
            let was_checked = self.in_use_since.is_some_and(|since| from.0.since(since) > HANDOVER);
            self.waiting.extend(between(graph, &from.1, &parent).map(|tracked| Way { from, to, tracked, was_checked }));
        }
    }

    /// Takes in a stretch of tracking. What the map should keep is added to `records`.
    pub fn advance(&mut self, graph: &mut Graph, log: &WheelLog, frames: &[FramePose], records: &mut Vec<Record>) {
        log.steps.iter().for_each(|step| self.calibrator.add_step(*step));
        self.doubted.extend(&log.doubted);
        if let Some(now) = frames.last().map(|frame| frame.time) {
            self.arrival = log.steps.last().map_or(self.arrival, |step| step.to.since(now));
            self.waiting.retain(|way| now.since(way.from.0) < PATIENCE);
            self.doubted.retain(|[_, end]| now.since(*end) < PATIENCE);
        }
        frames.iter().for_each(|frame| self.note_frame(graph, frame));
        self.level(graph);
        self.in_use_since = self.estimate().and(self.in_use_since.or(frames.first().map(|frame| frame.time)));
        let Some(estimate) = self.estimate() else { return };
        if self.calibrator.is_verified() {
            graph.set_base_up(up_in_camera(&estimate.base_from_camera));
        }
        while let Some(way) = self.waiting.pop_front() {
            if let Some(edge) = self.edge_along(&way, &estimate).filter(|edge| graph.is_within_a_part(edge)) {
                graph.add_edge(&edge);
                records.push(Record::Edge(Box::new(edge)));
            }
        }
    }

    fn note_frame(&mut self, graph: &Graph, frame: &FramePose) {
        if frame.state != TrackingState::Tracking || self.calibrator.history().newest().is_none() {
            self.leg_start = None;
            return;
        }
        let is_fresher = |(time, anchor): (Time, Anchor)| {
            frame.time.since(time) > if anchor.keyframe == frame.anchor.keyframe { RESTART } else { 0.0 }
        };
        if self.way_start.is_none_or(is_fresher) {
            self.way_start = Some((frame.time, frame.anchor));
        }
        let start = *self.leg_start.get_or_insert(*frame);
        let seconds = frame.time.since(start.time);
        if seconds < LEG_SECONDS.start {
            return;
        }
        self.leg_start = Some(*frame);
        if let Some(earlier_from_camera) =
            between(graph, &start.anchor, &frame.anchor).filter(|_| seconds < LEG_SECONDS.end)
        {
            let gravity = graph.placement(frame.anchor.keyframe).filter(|own| graph.has_felt_gravity(own.part));
            let up = gravity.map(|own| up_in_camera(&(own.part_from_camera * frame.anchor.keyframe_from_camera)));
            self.calibrator.add_leg(
                Leg { from: start.time, to: frame.time, earlier_from_camera },
                self.arrival,
                up,
                &self.floor,
            );
        }
    }

    /// Where the wheels slipped and there is no IMU, the edge follows tracking instead. Nothing else would hold a
    /// keyframe in a bare corridor.
    fn edge_along(&self, way: &Way, estimate: &WheelEstimate) -> Option<Edge> {
        let ((from, anchor), (to, source)) = (way.from, way.to);
        let stride = Stride::between(self.calibrator.history(), from, to, estimate)?;
        let has_slipped = self.doubted.iter().any(|[start, end]| *start < to && from < *end)
            || (!way.was_checked && stride.chi2(&way.tracked, &(Matrix6::identity() * TRACKED.powi(2))) > GATE);
        let (motion, covariance) = if has_slipped {
            let sigma = TRACKED + COASTED * pose::displacement(&way.tracked, &Pose::identity(), 1.0);
            (way.tracked, Some(Matrix6::identity() * sigma.powi(2)).filter(|_| !self.has_imu)?)
        } else {
            (stride.earlier_from_camera, stride.chained_covariance() + stride.unevenness(&stride.error(&way.tracked)))
        };
        let target_from_source = pose::normalised(anchor.keyframe_from_camera * motion);
        let adjoint = pose::adjoint(&target_from_source);
        let information = (adjoint * covariance * adjoint.transpose()).cholesky()?.inverse();
        let constraint = Constraint::from_information(target_from_source, &information);
        Some(Edge { target: anchor.keyframe, source, kind: EdgeKind::Wheels, constraint })
    }

    /// With no IMU to do it, turns the newest part upright: by the floor in view, or by the plane that the base drives on.
    fn level(&self, graph: &mut Graph) {
        let Some(part) = self.part.filter(|part| !self.has_imu && !graph.is_level(*part)) else { return };
        let rotation = |keyframe| {
            graph.placement(keyframe).filter(|own| own.part == part).map(|own| own.part_from_camera.rotation)
        };
        let has_no_wheels = self.calibrator.history().newest().is_none() || self.standing() == Standing::LeftOut;
        if let Some(estimate) = self.estimate().filter(|_| self.calibrator.is_verified()) {
            let up = up_in_camera(&estimate.base_from_camera);
            let driven = || {
                let anchor = self.leg_start.filter(|_| estimate.sigmas.xy().max() < LEVEL_ENOUGH)?.anchor;
                Some(rotation(anchor.keyframe)? * anchor.keyframe_from_camera.rotation * up)
            };
            if let Some(up) = self.floor.normal(rotation, Some(up)).or_else(driven) {
                graph.level(part, &-up);
            }
        } else if has_no_wheels && graph.may_be_levelled(part) {
            let up = self.calibration().map(|base| up_in_camera(&base.base_from_camera));
            if let Some(up) = self.floor.normal(rotation, up) {
                graph.level_for_clients(part, &up);
            }
        }
    }
}

/// The pose of one anchor's camera in another's. None unless they are in one part.
fn between(graph: &Graph, from: &Anchor, to: &Anchor) -> Option<Pose> {
    let (first, second) = (graph.placement(from.keyframe)?, graph.placement(to.keyframe)?);
    let start = first.part_from_camera * from.keyframe_from_camera;
    (first.part == second.part).then(|| start.inv_mul(&(second.part_from_camera * to.keyframe_from_camera)))
}
