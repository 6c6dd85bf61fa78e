//! The wheels' part in tracking: their account of each frame's motion, and whether it is believed.
//!
//! Wheels are the weakest witness, since they slip. Each stride is tested before it is used, and afterwards compared
//! with what the estimator made of the frame. After either fails, the wheels are left out until they agree again.

use nalgebra::Matrix6;
use voxroam_core::geometry::{OdometrySample, Pose, Time, Twist, pose};
use voxroam_core::model::{WheelEstimate, WheelLog};
use voxroam_wheels::{Fault, History, Screen, Stride, Warnings, planar_size};

/// Seconds of steps that are kept.
const HISTORY: f64 = 8.0;
/// Bounds what waits for the back end while no frames come.
const MOST_LOGGED: usize = 8192;
/// Motions are compared over about this many seconds: long against pose noise, short against a slip.
const MEMORY: f64 = 0.3;
/// The gap at which the wheels slip, and that within which they grip again: metres, and a share of the motion.
const SLIPPING: (f64, f64) = (0.015, 0.25);
const GRIPPING: (f64, f64) = (0.008, 0.2);
/// The rise in metres and the tilt in radians, over [`MEMORY`], that no floor explains. A bump may add this share of
/// the way to the first, and this many radians a metre to the second.
const LIFTED: (f64, f64) = (0.025, 0.08);
const UNEVEN: (f64, f64) = (0.2, 2.0);
/// Seconds for which they must agree before they are believed again.
const PROBATION: f64 = 0.2;
/// A disagreement that lasts longer than these seconds is no slip, but a fault. Frozen wheels agree with a robot at
/// rest, so they must then agree over this many metres.
const LONGEST_SLIP: f64 = 2.5;
const PROOF: f64 = 0.2;
/// Seconds without a step after which the odometry has fallen silent.
const SILENCE: f64 = 2.0;
/// Wheels that report under this many m/s are at rest.
const AT_REST: f64 = 0.02;

/// What tracking makes of the wheels.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Grip {
    /// No odometry is coming.
    Absent,
    Holding,
    Slipping,
    Lifted,
    Faulty,
}

/// How much the images said of a frame.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Sight {
    #[default]
    Blind,
    Partial,
    Firm,
}

/// A time in which the wheels are not believed.
#[derive(Clone, Copy)]
struct Doubt {
    since: Time,
    /// Whether the camera or the IMU has plainly spoken against them.
    is_witnessed: bool,
    is_lifted: bool,
    is_named: bool,
    /// The seconds and metres for which they have agreed again.
    agreed: (f64, f64),
    /// The sum of the errors, as a step in the camera's frame. It fades in about a second.
    error: Twist,
}

#[derive(Default)]
pub(crate) struct Wheels {
    screen: Screen,
    /// Made with the first step, like all that a robot without wheels has no use for.
    history: Option<History>,
    pub estimate: Option<WheelEstimate>,
    pub warnings: Warnings,
    log: WheelLog,
    doubt: Option<Doubt>,
    /// The base's recent motion by the wheels and by the estimator. Both fade over [`MEMORY`].
    said: Twist,
    seen: Twist,
    was_at_rest: bool,
    /// Whether a step has come since the last frame, the last frame before which one did, and the last frame.
    has_news: bool,
    last_heard: Option<Time>,
    now: Time,
    pub slips: u64,
}

impl Wheels {
    pub(crate) fn new(estimate: Option<WheelEstimate>, warnings: Warnings) -> Self {
        Self { estimate, warnings, ..Self::default() }
    }

    pub(crate) fn push(&mut self, sample: &OdometrySample) {
        let step = self.screen.check(sample, &self.warnings);
        self.has_news |= step.is_some() || self.screen.is_running_away();
        let Some(step) = step else { return };
        self.history.get_or_insert_with(|| History::new(HISTORY)).push(step);
        if self.log.steps.len() >= MOST_LOGGED {
            self.log.steps.drain(..MOST_LOGGED / 2);
        }
        self.log.steps.push(step);
    }

    /// Moves what the back end has not had yet to the end of `log`.
    pub(crate) fn hand_over(&mut self, log: &mut WheelLog) {
        log.steps.append(&mut self.log.steps);
        log.doubted.append(&mut self.log.doubted);
        log.steps.drain(..log.steps.len().saturating_sub(MOST_LOGGED));
        log.doubted.drain(..log.doubted.len().saturating_sub(MOST_LOGGED));
    }

    pub(crate) fn grip(&self) -> Grip {
        match self.doubt {
            _ if !self.has_news && self.last_heard.is_none_or(|heard| self.now.since(heard) > SILENCE) => Grip::Absent,
            _ if self.screen.is_running_away() => Grip::Faulty,
            None => Grip::Holding,
            Some(Doubt { is_lifted: true, .. }) => Grip::Lifted,
            Some(_) if self.is_slipping() => Grip::Slipping,
            Some(_) => Grip::Faulty,
        }
    }

    pub(crate) fn is_slipping(&self) -> bool {
        self.doubt.is_some_and(|doubt| self.now.since(doubt.since) <= LONGEST_SLIP)
    }

    /// While it is still open whether the wheels slip or the scene moves: what covers both accounts.
    pub(crate) fn dispute(&self) -> Option<Matrix6<f64>> {
        let doubt = self.doubt.filter(|doubt| doubt.is_witnessed && !doubt.is_lifted && self.is_slipping())?;
        Some(doubt.error * doubt.error.transpose())
    }

    /// The wheels' account of the way to a new frame.
    pub(crate) fn stride(&mut self, from: Time, to: Time) -> Option<Stride> {
        self.now = to;
        if std::mem::take(&mut self.has_news) {
            self.last_heard = Some(to);
        } else if self.last_heard.is_some_and(|heard| from.since(heard) > SILENCE) && self.estimate.is_some() {
            self.warnings.raise(Fault::Silent);
        }
        if self.estimate.is_none() {
            (self.doubt, self.said, self.seen) = Default::default();
        }
        Stride::between(self.history.as_ref()?, from, to, self.estimate.as_ref()?)
    }

    /// Whether the newest stride is to be used. `is_expected` is the IMU's word on it, if there is one.
    pub(crate) fn admit(&mut self, stride: &Stride, is_expected: Option<bool>) -> bool {
        let from = self.now.plus(-stride.seconds);
        let is_plausible = is_expected.unwrap_or_else(|| {
            let both = self.history.as_ref().zip(self.estimate.map(|estimate| estimate.wheels.timeshift));
            both.is_some_and(|(history, shift)| !history.is_abrupt(from.plus(shift), self.now.plus(shift)))
        });
        let is_at_rest =
            planar_size(&stride.of_base(&pose::to_twist(&stride.earlier_from_camera))) < AT_REST * stride.seconds;
        let is_starting = std::mem::replace(&mut self.was_at_rest, is_at_rest) && !is_at_rest;
        if !is_plausible {
            self.begin_doubt(from).agreed = (0.0, 0.0);
        } else if is_starting && is_expected.is_none() {
            // They stopped dead with nothing to check them by, and now start as working wheels do.
            self.doubt = self.doubt.filter(|doubt| doubt.is_witnessed);
        }
        if self.doubt.is_some() {
            self.note_doubted(from);
        }
        self.doubt.is_none()
    }

    /// Compares the newest stride with the motion that the estimator ended up with. `is_witnessed` says that this rests
    /// on more than a constant velocity.
    pub(crate) fn review(&mut self, stride: &Stride, earlier_from_camera: &Pose, is_witnessed: bool) {
        let (fading, error) = ((-stride.seconds / MEMORY).exp(), stride.error(earlier_from_camera));
        let [said, seen] =
            [&stride.earlier_from_camera, earlier_from_camera].map(|own| stride.of_base(&pose::to_twist(own)));
        (self.said, self.seen) = (self.said * fading + said, self.seen * fading + seen);
        let (gap, travel) = (self.seen - self.said, planar_size(&self.said).max(planar_size(&self.seen)));
        let slack = 2.0 * stride.calibration_sigma() * (MEMORY / stride.seconds).max(1.0);
        let is_within = |(metres, share): (f64, f64)| planar_size(&gap) < metres + share * travel + slack;
        let rolled = planar_size(&self.said);
        let is_lifted = gap[5].abs() > LIFTED.0 + UNEVEN.0 * rolled || gap.xy().norm() > LIFTED.1 + UNEVEN.1 * rolled;
        if is_lifted || !is_within(SLIPPING) {
            let doubt = self.begin_doubt(self.now.plus(-stride.seconds));
            doubt.is_witnessed |= is_witnessed;
            doubt.is_lifted |= is_lifted && is_witnessed;
            if doubt.error == Twist::zeros() {
                self.note_doubted(self.now.plus(-stride.seconds - MEMORY));
            }
        }
        let is_slipping = self.is_slipping();
        let Some(doubt) = &mut self.doubt else { return };
        doubt.error = doubt.error * (-stride.seconds).exp() + error;
        let agrees = is_within(GRIPPING) && gap[5].abs() < GRIPPING.0 + UNEVEN.0 * rolled && !is_lifted;
        doubt.agreed =
            if agrees { (doubt.agreed.0 + stride.seconds, doubt.agreed.1 + planar_size(&said)) } else { (0.0, 0.0) };
        let is_over = doubt.agreed.0 >= PROBATION && (is_slipping && !doubt.is_lifted || doubt.agreed.1 >= PROOF);
        if doubt.is_lifted {
            self.warnings.raise(Fault::Lifted);
        } else if is_over && !doubt.is_named && (doubt.is_witnessed || self.now.since(doubt.since) > 3.0 * PROBATION) {
            log::debug!("the wheels slipped from {} s to {} s", doubt.since, self.now);
            self.warnings.raise(Fault::Slip);
            self.slips += 1;
        } else if !is_slipping && is_witnessed && !is_within(SLIPPING) && !std::mem::replace(&mut doubt.is_named, true)
        {
            self.warnings.raise(Fault::between(&self.said, &self.seen));
        }
        self.doubt = self.doubt.filter(|_| !is_over);
    }

    fn begin_doubt(&mut self, since: Time) -> &mut Doubt {
        let (agreed, error) = Default::default();
        self.doubt.get_or_insert(Doubt { since, is_witnessed: false, is_lifted: false, is_named: false, agreed, error })
    }

    /// Tells the back end that the wheels were not believed from this time until now.
    fn note_doubted(&mut self, from: Time) {
        match self.log.doubted.last_mut() {
            Some([start, end]) if from.since(*end) < PROBATION => (*start, *end) = (from.min(*start), self.now),
            _ => self.log.doubted.push([from, self.now]),
        }
        self.log.doubted.drain(..self.log.doubted.len().saturating_sub(MOST_LOGGED));
    }
}
