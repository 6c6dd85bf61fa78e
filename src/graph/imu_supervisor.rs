//! Decides when the IMU can be believed, and feeds it into the graph.
//!
//! Mapping starts by vision alone. Pose samples wait until the gyroscope has been matched to the camera and gravity
//! found; then they all enter the graph at once. When the two stop agreeing, either may be wrong. The samples then wait
//! again, and the IMU is blamed only if a new fit shows another clock or mounting, or none at all.

use super::chain::LONGEST_LINK;
use super::linearise::GYRO_BIAS_SIGMA;
use super::{Graph, NodeId};
use nalgebra::{Vector3, Vector6};
use std::collections::VecDeque;
use voxroam_core::geometry::{Pose, Time, pose};
use voxroam_core::model::{
    FramePose, ImuCalibration, InertialEstimate, InertialLink, KeyframeId, PoseSample, Preintegrated, Reading, Record,
    TrackingState,
};
use voxroam_inertial::{
    GravityFit, GyroFit, History, LEVER_SIGMA, Leg, Setback, Turn, Warnings, fit_gravity, fit_gyro,
};

/// Seconds of data that a calibration is made from, at most.
const WINDOW: f64 = 20.0;
/// Turn rates are compared over about this many seconds: long against pose noise, short against the motion.
const TURN_SECONDS: f64 = 0.09;
/// Each disagreement is a strike and each agreement takes half of one back. At this many, the IMU is fitted anew.
const STRIKES: f64 = 3.0;
/// A factor that the solved graph cannot bear counts for this many: two in a row are enough.
const ABSURD_STRIKES: f64 = 1.5;
/// Gyroscope and camera disagree if they differ by this many radians, plus a multiple of their usual misfit.
const TURN_TOLERANCE: f64 = 0.004;
/// Seconds by which a live frame's stamp may be off.
const STAMP_JITTER: f64 = 0.005;
/// Samples that arrive this many seconds from their frames are not merely late or early.
const CLOCK_LEAP: f64 = 0.6;
const NEEDS_MOTION: &str =
    "the IMU is not in use yet: to calibrate it, turn the camera to and fro, or drive through a few bends";
/// The misfit in rad/s assumed until it has been measured.
const UNKNOWN_MISFIT: f64 = 0.05;
/// What a first fit is trusted to, in radians and seconds: loosely, since the graph then sees the same data again.
const FIT_ROTATION_SIGMA: f64 = 0.1;
const FIT_TIMESHIFT_SIGMA: f64 = 0.01;
/// Seconds that a leg of the gravity fit may last. In shorter ones pose noise dominates, and in longer ones bias.
const LEG_SECONDS: std::ops::Range<f64> = 0.05..1.0;

pub struct ImuSupervisor {
    history: History,
    turns: VecDeque<Turn>,
    /// The frame at which the next turn starts.
    turn_start: Option<FramePose>,
    waiting: VecDeque<PoseSample>,
    /// Whether there is a calibration to go by. Until `verified`, it was given and has yet to meet enough motion.
    is_trusted: bool,
    verified: Option<GyroFit>,
    /// Whether it was verified, and is being checked again after a disagreement.
    is_questioned: bool,
    /// Seconds by which the IMU's newest stamp is ahead of the camera's.
    arrival: f64,
    /// Whether the last stretch brought both samples and frames.
    is_arriving: bool,
    /// Whether the last stretch with frames brought samples.
    is_sending: bool,
    /// Seconds by which the IMU's clock has stepped since the graph's time offset was first estimated.
    clock_step: f64,
    bias: Vector6<f64>,
    /// The chain's end, and whether vision fixed its pose.
    last: Option<(NodeId, bool)>,
    /// The last keyframe on the chain, and all that the IMU has felt since.
    since_keyframe: Option<(KeyframeId, Preintegrated)>,
    strikes: f64,
    last_without_strikes: Time,
    pub warnings: Warnings,
}

impl ImuSupervisor {
    /// `known` is a stored or given calibration, to be used at once and checked when there is motion.
    pub fn new(graph: &mut Graph, known: Option<ImuCalibration>) -> Self {
        if let Some(known) = known {
            graph.start_from_calibration(known);
        }
        Self {
            history: History::new(WINDOW + 4.0),
            turns: VecDeque::new(),
            turn_start: None,
            waiting: VecDeque::new(),
            is_trusted: known.is_some(),
            verified: None,
            is_questioned: false,
            arrival: 0.0,
            is_arriving: false,
            is_sending: false,
            clock_step: 0.0,
            bias: Vector6::zeros(),
            last: None,
            since_keyframe: None,
            strikes: 0.0,
            last_without_strikes: Time::default(),
            warnings: Warnings::default(),
        }
    }

    /// Takes in a stretch of tracking, whose keyframes are already in the graph. What the map should keep is
    /// added to `records`.
    pub fn advance(
        &mut self,
        graph: &mut Graph,
        readings: &[Reading],
        frames: &[FramePose],
        pose_samples: &[PoseSample],
        records: &mut Vec<Record>,
    ) {
        readings.iter().for_each(|reading| self.history.push(*reading));
        self.is_sending = !readings.is_empty() || (self.is_sending && frames.is_empty());
        let Some(newest) = self.history.newest() else { return };
        self.arrival = frames.last().map_or(self.arrival, |frame| newest.since(frame.time));
        self.is_arriving = !readings.is_empty() && !frames.is_empty();
        self.waiting.extend(pose_samples.iter().cloned());
        if let Some(now) = pose_samples.last().map(|pose_sample| pose_sample.time) {
            self.waiting.retain(|pose_sample| now.since(pose_sample.time) < WINDOW);
            self.turns.retain(|turn| now.since(turn.from) < WINDOW);
        }
        frames.iter().for_each(|frame| self.note_turn(graph, frame));
        match self.get_ready(graph) {
            Ok(()) => self.extend_chain(graph, records),
            Err(Setback::Fault(fault)) => self.warnings.raise(fault),
            Err(Setback::Waiting)
                if !self.is_trusted
                    && self.turns.len() as f64 * TURN_SECONDS > WINDOW / 2.0
                    && self.warnings.all().is_empty() =>
            {
                self.warnings.raise(NEEDS_MOTION);
            }
            Err(Setback::Waiting) => {}
        }
    }

    /// What the tracker needs to use the IMU. None while it should not.
    pub fn estimate(&self, graph: &Graph) -> Option<InertialEstimate> {
        let calibration = graph.calibration().filter(|_| self.is_trusted)?;
        Some(InertialEstimate {
            calibration: ImuCalibration { timeshift: calibration.timeshift + self.clock_step, ..calibration },
            bias: self.last.map(|(last, _)| graph.node(last).state.motion.bias),
            is_verified: self.verified.is_some() || self.is_questioned,
        })
    }

    /// The calibration, once the IMU's factors are in the graph and for as long as it is in use.
    pub fn calibration(&self, graph: &Graph) -> Option<ImuCalibration> {
        self.last.and(self.estimate(graph)).map(|estimate| estimate.calibration)
    }

    /// Whether the IMU is sending, and is in use or has yet to be found wanting.
    pub fn may_find_gravity(&self) -> bool {
        self.is_sending && (self.is_trusted || self.warnings.all().is_empty())
    }

    fn note_turn(&mut self, graph: &Graph, frame: &FramePose) {
        let place = |frame: &FramePose| frame.resolve(|keyframe| graph.placement(keyframe));
        let Some(start) = self.turn_start.filter(|_| frame.state == TrackingState::Tracking) else {
            self.turn_start = Some(*frame).filter(|frame| frame.state == TrackingState::Tracking);
            return;
        };
        let seconds = frame.time.since(start.time);
        if seconds < TURN_SECONDS {
            return;
        }
        if let (Some((part, from)), Some((other, to))) = (place(&start), place(frame))
            && part == other
            && seconds < 4.0 * TURN_SECONDS
        {
            self.turns.push_back(Turn {
                from: start.time,
                seconds,
                rate: pose::log(&from.inv_mul(&to).rotation) / seconds,
            });
        }
        self.turn_start = Some(*frame);
    }

    /// Succeeds if the newest waiting pose sample can join the chain.
    fn get_ready(&mut self, graph: &mut Graph) -> Result<(), Setback> {
        if self.verified.is_none() {
            match fit_gyro(self.turns.make_contiguous(), &self.history, self.arrival) {
                Ok(fit) => return self.adopt(graph, fit),
                Err(Setback::Waiting) if self.is_questioned => return Err(Setback::Waiting),
                Err(Setback::Waiting) if self.is_trusted => {}
                Err(setback) => {
                    self.distrust();
                    return Err(setback);
                }
            }
        }
        let part = self
            .waiting
            .back()
            .and_then(|pose_sample| graph.placement(pose_sample.anchor.keyframe))
            .ok_or(Setback::Waiting)?
            .part;
        if graph.is_level(part) {
            return Ok(());
        }
        let fit =
            self.fit_gravity(graph, &graph.shared.camera_from_imu, graph.shared.timeshift + self.clock_step, None);
        // While a given calibration is unchecked, a misfit may be its fault and not the accelerometer's.
        let gravity = fit.map_err(|setback| if self.verified.is_some() { setback } else { Setback::Waiting })?.gravity;
        if graph.level(part, &gravity) { Ok(()) } else { Err(Setback::Waiting) }
    }

    /// Goes on with the calibration in use if the fit bears it out, and starts afresh from the fit if not.
    fn adopt(&mut self, graph: &mut Graph, fit: GyroFit) -> Result<(), Setback> {
        // After a disagreement, a new time offset is a step of the clock, not a contradiction.
        let current = if self.is_trusted && !self.is_questioned {
            graph.prior
        } else {
            graph.calibration().map(|c| ImuCalibration { timeshift: fit.timeshift, ..c })
        };
        if let Some(contradiction) = current.and_then(|current| fit.contradiction(&current)) {
            self.warnings.raise(contradiction);
            graph.forget_inertia();
            self.distrust();
            self.last = None;
            self.clock_step = 0.0;
        }
        if self.is_questioned && !fit.is_on_time(graph.shared.timeshift + self.clock_step) {
            self.warnings.raise(
                "the IMU has stopped agreeing with the camera: its clock has stepped. Going on with the new offset",
            );
            self.distrust();
        }
        if !self.is_trusted {
            self.bias = pose::twist(fit.bias, Vector3::zeros());
            let rough = Pose::from_parts(Default::default(), fit.imu_from_camera.inverse());
            let (mounting, axis) =
                if graph.prior.is_some() { (graph.shared.camera_from_imu, None) } else { (rough, fit.single_axis) };
            let camera_from_imu = self.fit_gravity(graph, &mounting, fit.timeshift, axis)?.camera_from_imu;
            if graph.prior.is_some() {
                self.clock_step = fit.timeshift - graph.shared.timeshift;
            } else {
                let imu_from_camera = camera_from_imu.inverse();
                graph.set_calibration(ImuCalibration {
                    imu_from_camera,
                    timeshift: fit.timeshift,
                    rotation_sigma: FIT_ROTATION_SIGMA,
                    translation_sigma: LEVER_SIGMA,
                    timeshift_sigma: FIT_TIMESHIFT_SIGMA,
                });
            }
            self.warnings.withdraw(NEEDS_MOTION);
            log::info!("the IMU is calibrated and in use");
        }
        self.is_trusted = true;
        (self.verified, self.is_questioned) = (Some(fit), false);
        self.strikes = 0.0;
        self.get_ready(graph)
    }

    fn distrust(&mut self) {
        self.is_trusted = false;
        (self.verified, self.is_questioned) = (None, false);
        self.since_keyframe = None;
    }

    /// From the waiting pose samples that vision has fixed in the newest one's part.
    fn fit_gravity(
        &self,
        graph: &Graph,
        camera_from_imu: &Pose,
        timeshift: f64,
        single_axis: Option<Vector3<f64>>,
    ) -> Result<GravityFit, Setback> {
        let place = |pose_sample: &PoseSample| {
            graph
                .placement(pose_sample.anchor.keyframe)
                .map(|p| (p.part, p.part_from_camera * pose_sample.anchor.keyframe_from_camera))
        };
        let part = self.waiting.back().and_then(place).ok_or(Setback::Waiting)?.0;
        let firm = |pose_sample: &PoseSample| {
            place(pose_sample).filter(|(own, _)| *own == part && pose_sample.is_firm).map(|(_, pose)| pose)
        };
        let leg = |(a, b): (&PoseSample, &PoseSample)| {
            let delta = self
                .history
                .integrate(a.time, b.time, timeshift, &self.bias)
                .filter(|d| LEG_SECONDS.contains(&d.seconds))?;
            Some(Leg {
                from: firm(a)?,
                to: firm(b)?,
                delta,
                sigma: b
                    .information
                    .and_then(|known| known.try_inverse())
                    .map_or(0.0, |covariance| covariance.fixed_view::<3, 3>(3, 3).trace().sqrt()),
            })
        };
        let legs: Vec<Option<Leg>> = self.waiting.iter().zip(self.waiting.iter().skip(1)).map(leg).collect();
        let pairs: Vec<_> = legs.windows(2).filter_map(|pair| pair[0].as_ref().zip(pair[1].as_ref())).collect();
        fit_gravity(&pairs, camera_from_imu, single_axis)
    }

    fn extend_chain(&mut self, graph: &mut Graph, records: &mut Vec<Record>) {
        if let Some((last, _)) = self.last {
            self.bias = graph.node(last).state.motion.bias;
        }
        let mut added = Vec::new();
        while let Some(pose_sample) = self.waiting.pop_front() {
            let is_level = graph.placement(pose_sample.anchor.keyframe).is_some_and(|p| graph.is_level(p.part));
            if !is_level {
                continue;
            }
            let Some(node) = graph.add_pose_sample(&pose_sample) else { continue };
            if self.strikes == 0.0 {
                self.last_without_strikes = pose_sample.time;
            }
            let delta = self.last.and_then(|last| self.measure(graph, last, (node, pose_sample.is_firm)));
            graph.link(self.last.map(|(last, _)| last), node, delta, &self.bias);
            self.last = Some((node, pose_sample.is_firm));
            added.push(node);
        }
        graph.optimise();
        for node in &added {
            if graph.cut_if_absurd(*node) {
                self.strikes += ABSURD_STRIKES;
            }
        }
        graph.optimise();
        added.into_iter().for_each(|node| self.record(graph, node, records));
        graph.retire_imu_states();
        if self.strikes >= STRIKES {
            log::debug!("the IMU and the camera disagree; fitting the IMU anew");
            (self.is_questioned, self.verified, self.strikes) = (true, None, 0.0);
            self.turns.retain(|turn| turn.from > self.last_without_strikes);
        }
    }

    /// The IMU's account of the way between two nodes, if it has one that the camera does not contradict.
    fn measure(
        &mut self,
        graph: &Graph,
        (from, from_is_firm): (NodeId, bool),
        (to, to_is_firm): (NodeId, bool),
    ) -> Option<Preintegrated> {
        let times: [Time; 2] = [from, to].map(|node| graph.node(node).time.plus(self.clock_step));
        let seconds = times[1].since(times[0]);
        if graph.node(from).part != graph.node(to).part || seconds <= 0.0 || seconds >= LONGEST_LINK {
            return None;
        }
        let Some(delta) = self.history.integrate(times[0], times[1], graph.shared.timeshift, &self.bias) else {
            // Samples that keep coming, but for quite another time, mean that the clock has leapt.
            let is_elsewhere = (self.arrival - graph.shared.timeshift - self.clock_step).abs() > CLOCK_LEAP;
            self.strikes += f64::from(self.is_arriving && is_elsewhere);
            return None;
        };
        if from_is_firm && to_is_firm {
            let tolerance = TURN_TOLERANCE
                + self.verified.map_or(UNKNOWN_MISFIT, |fit| fit.misfit) * (3.0 * TURN_SECONDS + seconds);
            let tolerance = tolerance + STAMP_JITTER * pose::log(&delta.rotation).norm() / seconds;
            // Before the first factor, the gyroscope's bias is unknown.
            let slack = if self.bias == Vector6::zeros() { GYRO_BIAS_SIGMA * seconds } else { 0.0 };
            if graph.turn_error(from, to, &delta) > tolerance + slack {
                self.strikes += 1.0;
                return None;
            }
            self.strikes = (self.strikes - 0.5).max(0.0);
        }
        Some(delta)
    }

    /// The log keeps the chain from keyframe to keyframe, without the IMU states.
    fn record(&mut self, graph: &Graph, id: NodeId, records: &mut Vec<Record>) {
        let node = graph.node(id);
        let delta = node.link.as_ref().and_then(|link| link.factor.as_ref()).map(|factor| &factor.delta);
        let joined = self.since_keyframe.take().zip(delta).map(|((from, sum), delta)| (from, sum.then(delta)));
        self.since_keyframe = joined.filter(|(_, sum)| sum.seconds < LONGEST_LINK);
        let Some(to) = graph.keyframe_of(id) else { return };
        let fresh = Preintegrated::nothing(node.state.motion.bias, graph.shared.timeshift);
        records.push(Record::Motions(vec![(to, node.state.motion)]));
        if let Some((from, delta)) = self.since_keyframe.replace((to, fresh)) {
            records.push(Record::Inertial(Box::new(InertialLink { from, to, delta })));
        }
    }
}
