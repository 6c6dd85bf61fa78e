//! Keeps the calibration up to date, and decides whether the wheels are to be used at all.
//!
//! It is a fixed-lag smoother: the newest legs are fitted again with each new one, and older ones are folded into the
//! prior. When several legs in a row do not fit, the wheels are left out until they fit again or a new fit is found.

use crate::first_fit::{self, PLACE_SIGMA};
use crate::fit::{self, GATE, Gaussian, Leg};
use crate::{Fault, Floor, History, Warnings, up_in_camera};
use nalgebra::Vector3;
use voxroam_core::geometry::{Pose, Twist, pose};
use voxroam_core::model::{BaseCalibration, WheelEstimate, WheelStep};

/// Seconds of steps that are kept, and of legs that are fitted again.
const HISTORY: f64 = 40.0;
const WINDOW: f64 = 20.0;
/// After this many legs in a row that do not fit, the wheels are left out. After this many that do, they are back.
const STRIKES: usize = 6;
const PROBATION: usize = 3;
/// The least standard deviations of a stored calibration, and those of a configured mounting, in radians, metres,
/// shares and seconds alike.
const STORED_SIGMA: f64 = 0.01;
const CONFIGURED_SIGMA: f64 = 0.03;
/// Radians and metres by which two mountings must differ, beyond their uncertainty, to be different.
const DIFFERENT: (f64, f64) = (0.05, 0.1);
/// Metres that a robot may seem to drive backwards or upside down before its odometry is called reversed.
const PATIENCE: f64 = 2.0;
/// Odometry whose stamps are this many seconds from where the calibration expects them is on another clock.
const OTHER_CLOCK: f64 = 2.0;

/// Whether the wheels are used, and if not, why.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Standing {
    Calibrating,
    InUse,
    LeftOut,
}

pub struct Calibrator {
    history: History,
    warnings: Warnings,
    configured: Option<Pose>,
    stored: Option<BaseCalibration>,
    /// What was known before `legs`, and the estimate with them. They are kept while the wheels are left out.
    fit: Option<(Gaussian, WheelEstimate)>,
    /// Whether any leg of this run has borne the fit out.
    is_verified: bool,
    standing: Standing,
    /// Those that move. In use, only those that fit.
    legs: Vec<Leg>,
    /// The newest legs in a row that speak against the standing.
    run: Vec<Leg>,
    /// The camera's height above the floor, and its standard deviation.
    height: Option<(f64, f64)>,
}

/// A stored or configured calibration, with the uncertainty that it is given to start from.
fn known(configured: Option<Pose>, stored: Option<&BaseCalibration>) -> Option<WheelEstimate> {
    let (base_from_camera, sigmas) = match (configured, stored) {
        (None, Some(stored)) if !stored.is_configured => (stored.base_from_camera, stored.sigmas),
        _ => (configured.or(stored.map(|stored| stored.base_from_camera))?, Twist::repeat(CONFIGURED_SIGMA)),
    };
    let mut wheels = stored.and_then(|stored| stored.wheels).unwrap_or(fit::unmeasured(0.0));
    wheels.scale_sigmas.apply(|sigma| *sigma = sigma.max(STORED_SIGMA));
    wheels.timeshift_sigma = wheels.timeshift_sigma.max(STORED_SIGMA);
    Some(WheelEstimate {
        base_from_camera,
        sigmas: sigmas.map(|sigma| sigma.max(STORED_SIGMA)),
        wheels,
        inflation: 1.0,
    })
}

/// Whether a mounting differs from an estimate's in anything but the height, which the wheels cannot show.
fn differs(base_from_camera: &Pose, estimate: &WheelEstimate) -> bool {
    let own = &estimate.base_from_camera;
    let (turn, shift) = (
        base_from_camera.rotation.angle_to(&own.rotation),
        base_from_camera.translation.vector - own.translation.vector,
    );
    turn > DIFFERENT.0 + 3.0 * estimate.sigmas.xyz().max()
        || shift.xy().norm() > DIFFERENT.1 + 3.0 * estimate.sigmas[3].max(estimate.sigmas[4])
}

impl Calibrator {
    /// A `configured` or `stored` mounting is used at once, and checked as the robot moves.
    pub fn new(configured: Option<Pose>, stored: Option<BaseCalibration>, warnings: Warnings) -> Self {
        let fit = known(configured, stored.as_ref()).map(|known| (Gaussian::of(known), known));
        Self {
            history: History::new(HISTORY),
            warnings,
            configured,
            stored,
            fit,
            is_verified: false,
            standing: if fit.is_some() { Standing::InUse } else { Standing::Calibrating },
            legs: Vec::new(),
            run: Vec::new(),
            height: stored.and_then(|stored| Some((stored.height_above_floor()?, stored.sigmas[5]))),
        }
    }

    pub fn add_step(&mut self, step: WheelStep) {
        self.history.push(step);
    }

    pub fn history(&self) -> &History {
        &self.history
    }

    pub fn standing(&self) -> Standing {
        self.standing
    }

    /// Whether the wheels are in use, and the camera has borne them out in this run.
    pub fn is_verified(&self) -> bool {
        self.is_verified && self.standing == Standing::InUse
    }

    /// None while the wheels are not to be used.
    pub fn estimate(&self) -> Option<WheelEstimate> {
        self.fit.filter(|_| self.standing == Standing::InUse).map(|(_, estimate)| estimate)
    }

    /// What is shown and stored. A configured mounting is kept as it was given.
    pub fn calibration(&self) -> Option<BaseCalibration> {
        let learnt = self.fit.filter(|_| self.is_verified).map(|(_, estimate)| {
            let WheelEstimate { mut base_from_camera, mut sigmas, wheels, .. } = estimate;
            (base_from_camera.translation.z, sigmas[5]) = self.height.unwrap_or((0.0, PLACE_SIGMA));
            BaseCalibration { base_from_camera, sigmas, is_configured: false, wheels: Some(wheels) }
        });
        let wheels = learnt.or(self.stored).and_then(|base| base.wheels);
        let given = |base_from_camera| BaseCalibration {
            base_from_camera,
            sigmas: Twist::zeros(),
            is_configured: true,
            wheels,
        };
        self.configured.map(given).or(learnt).or(self.stored)
    }

    /// Takes in a leg. `arrival` is the seconds by which the odometry's newest stamp is ahead of the camera's, and `up`
    /// is in the camera's frame, if gravity has shown it.
    pub fn add_leg(&mut self, leg: Leg, arrival: f64, up: Option<Vector3<f64>>, floor: &Floor) {
        let fits = self.fit.and_then(|(_, estimate)| self.judge(&leg, &estimate, arrival));
        match (self.standing, fits) {
            (Standing::InUse, None) => {}
            (Standing::InUse, Some(true)) => {
                self.run.clear();
                self.take_in(leg);
            }
            (Standing::InUse, Some(false)) => {
                self.run.push(leg);
                if self.run.len() >= STRIKES {
                    self.leave_out();
                }
            }
            (Standing::Calibrating | Standing::LeftOut, _) => {
                self.run.retain(|_| fits != Some(false));
                self.run.extend(fits.filter(|fits| *fits).map(|_| leg));
                self.legs.retain(|old| leg.to.since(old.from) < WINDOW);
                if self.run.len() >= PROBATION {
                    (self.standing, self.legs) = (Standing::InUse, std::mem::take(&mut self.run));
                } else if fit::moves(&leg.earlier_from_camera) {
                    self.legs.push(leg);
                    self.fit_afresh(arrival, up, floor);
                }
            }
        }
        let Some(estimate) = self.estimate().filter(|_| self.is_verified) else { return };
        let own_up = up_in_camera(&estimate.base_from_camera);
        self.height = floor.height(&own_up).or(self.height);
        // Gravity may be found only after the first fit.
        if self.configured.is_none() && up.is_some_and(|up| up.dot(&own_up) < -0.5) {
            self.warnings.raise(Fault::Reversed);
            (self.fit, self.is_verified, self.height, self.standing) = (None, false, None, Standing::LeftOut);
        }
    }

    /// Whether a leg fits. None if nothing moved, or if the odometry has a gap.
    fn judge(&self, leg: &Leg, estimate: &WheelEstimate, arrival: f64) -> Option<bool> {
        let Some(stride) = leg.stride(&self.history, estimate) else {
            return ((arrival - estimate.wheels.timeshift).abs() > OTHER_CLOCK).then_some(false);
        };
        (fit::moves(&leg.earlier_from_camera) || fit::moves(&stride.earlier_from_camera))
            .then(|| leg.chi2(&stride) < GATE)
    }

    fn take_in(&mut self, leg: Leg) {
        self.fold(self.legs.partition_point(|old| leg.to.since(old.from) > WINDOW));
        self.legs.push(leg);
        let Some((prior, estimate)) = &mut self.fit else { return };
        if let Some(fitted) = prior.given(&self.legs, &self.history, estimate, 2) {
            *estimate =
                WheelEstimate { inflation: fit::inflation(&self.legs, &self.history, &fitted.mean), ..fitted.mean };
        }
        self.is_verified |= self.legs.len() >= PROBATION;
        if self.is_verified && self.configured.is_some_and(|configured| differs(&configured, estimate)) {
            self.warnings.raise(Fault::Misconfigured);
        }
    }

    /// Moves the oldest legs into the prior.
    fn fold(&mut self, count: usize) {
        if let Some((prior, estimate)) = self.fit.as_mut().filter(|_| count > 0) {
            *prior = prior.given(&self.legs[..count], &self.history, estimate, 1).unwrap_or(*prior);
            prior.wander(self.legs[..count].iter().map(|leg| leg.earlier_from_camera.translation.vector.norm()).sum());
        }
        self.legs.drain(..count);
    }

    fn leave_out(&mut self) {
        log::debug!("the wheels and the camera disagree; fitting the wheels anew");
        self.fold(self.legs.len());
        (self.standing, self.legs) = (Standing::LeftOut, std::mem::take(&mut self.run));
        self.legs.retain(|leg| fit::moves(&leg.earlier_from_camera));
    }

    fn fit_afresh(&mut self, arrival: f64, up: Option<Vector3<f64>>, floor: &Floor) {
        let known = self.fit.filter(|_| self.is_verified).map(|(_, old)| old.wheels.timeshift);
        let found = first_fit::fit(&self.legs, &self.history, (arrival, known), up).and_then(|found| match found {
            Some((_, estimate)) if !self.is_the_right_way_round(&estimate, up, floor)? => Ok(None),
            _ => Ok(found),
        });
        match found {
            Ok(None) => {}
            Ok(Some((_, estimate))) => {
                if self.fit.is_some_and(|(_, old)| differs(&old.base_from_camera, &estimate)) {
                    self.warnings.raise(if self.configured.is_some() {
                        Fault::Misconfigured
                    } else {
                        Fault::Remounted
                    });
                    self.height = None;
                }
                log::info!("the wheel odometry is calibrated and in use");
                (self.fit, self.is_verified, self.standing) = (found.ok().flatten(), true, Standing::InUse);
                self.run.clear();
            }
            // Wheels stand still, or run free, while a robot is carried.
            Err(_) if self.is_off_the_floor() => self.warnings.raise(Fault::Lifted),
            Err(fault) => {
                self.warnings.raise(fault);
                self.standing = Standing::LeftOut;
            }
        }
    }

    /// Whether the camera has been rising, sinking or tilting, by the mounting that was known.
    fn is_off_the_floor(&self) -> bool {
        /// The tilt in radians and the rise in metres, within one leg, that no floor explains.
        const UNEVEN: (f64, f64) = (0.25, 0.05);
        let Some((_, estimate)) = self.fit.filter(|_| self.is_verified) else { return false };
        let up = up_in_camera(&estimate.base_from_camera);
        let mut motions = self.legs.iter().map(|leg| pose::halves(&pose::to_twist(&leg.earlier_from_camera)));
        motions.any(|(turn, shift)| turn.cross(&up).norm() > UNEVEN.0 || shift.dot(&up).abs() > UNEVEN.1)
    }

    /// Reversed odometry fits perfectly, as that of a base which faces backwards or is upside down. False if it is too
    /// early to tell.
    fn is_the_right_way_round(
        &self,
        found: &WheelEstimate,
        up: Option<Vector3<f64>>,
        floor: &Floor,
    ) -> Result<bool, Fault> {
        /// The cosine within which a camera faces forwards, or has its image upside down.
        const FORWARDS: f64 = 0.3;
        let (rotation, own_up) = (found.base_from_camera.rotation, up_in_camera(&found.base_from_camera));
        let known = self.configured.or(self.fit.filter(|_| self.is_verified).map(|(_, old)| old.base_from_camera));
        let agreement = known.map(|known| pose::matrix(&(rotation * known.rotation.inverse())).diagonal());
        let is_upside_down = match (up, agreement) {
            (Some(up), _) => up.dot(&own_up) < 0.0,
            (None, Some(agreement)) => agreement.z < -0.5,
            (None, None) => floor.is_overhead(&own_up),
        };
        let forward: f64 = self.legs.iter().map(|leg| (rotation * leg.earlier_from_camera.translation.vector).x).sum();
        let may_be_backwards = forward < 0.0 && (rotation * Vector3::z()).x < FORWARDS;
        let may_be_upside_down = up.is_none() && own_up.y > FORWARDS && floor.height(&own_up).is_none();
        let is_open = known.is_none() && (may_be_backwards || may_be_upside_down);
        if is_upside_down || agreement.is_some_and(|own| own.x < -0.5) || (is_open && forward.abs() > PATIENCE) {
            return Err(Fault::Reversed);
        }
        Ok(!is_open)
    }
}
