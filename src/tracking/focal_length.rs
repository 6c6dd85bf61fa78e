//! Checks the focal length against the depth, and corrects one that is plainly wrong.
//!
//! A wrong focal length stretches every view's points sideways, so two views that are turned against each other no
//! longer fit rigidly. Undoing the stretch changes the twelve entries of the relative pose linearly. An edge's moment
//! matrix therefore says by how much, with no further look at the images.

use voxroam_core::geometry::{Camera, Pose, pose};
use voxroam_core::model::Constraint;

/// Views must be turned against each other by this many radians, about an axis across the view.
const LEAST_TURN: f64 = 0.05;
/// One pair of views counts if it knows the stretch to this share.
const WORST_SIGMA: f64 = 0.015;
/// Lens distortion and a depth camera's own warp pass for an error of up to this share.
const PLAINLY_WRONG: f64 = 0.05;
/// Once it has been corrected, the focal length is refined until it is off by less than this share.
const CLOSE_ENOUGH: f64 = 0.004;
/// A verdict takes this many estimates.
const ESTIMATES: usize = 5;
/// After this many verdicts in a row that it is right, the focal length is checked no more.
const SETTLED: u32 = 3;
/// One estimate alone may be an outlier, and casts doubt on this many frames only.
const LONE_DOUBT: u32 = 60;
/// A given focal length that changes by this share is another calibration, not a lens that focuses.
const RECALIBRATED: f32 = 0.02;

#[derive(Default)]
pub(crate) struct FocalLength {
    /// The logarithm of the factor on the given focal lengths.
    correction: f64,
    /// Of the error in the ones that are now in use.
    estimates: Vec<f64>,
    /// The turn between the views of the last estimate.
    last_turn: f64,
    verdicts_in_favour: u32,
    /// The focal length that all this is about, and the frames since the last estimate.
    given: f32,
    age: u32,
}

impl FocalLength {
    /// Starts afresh if the frame states another focal length than those before it.
    pub(crate) fn note_frame(&mut self, given: &Camera) {
        if (given.fx - self.given).abs() > RECALIBRATED * self.given {
            *self = Self { given: given.fx, ..Self::default() };
        }
        self.age = self.age.saturating_add(1);
    }

    pub(crate) fn corrected(&self, camera: &Camera) -> Camera {
        let factor = self.correction.exp() as f32;
        Camera { fx: camera.fx * factor, fy: camera.fy * factor, ..*camera }
    }

    /// The share by which the focal length seems to be off, while that is being confirmed.
    pub(crate) fn suspected_error(&self) -> Option<f64> {
        let is_plain = |sign: f64| self.estimates.iter().all(|error| error * sign > PLAINLY_WRONG);
        let is_stale = self.estimates.len() == 1 && self.age > LONE_DOUBT;
        ((is_plain(1.0) || is_plain(-1.0)) && !is_stale).then(|| self.estimates.last().map(|error| error.abs()))?
    }

    /// Whether this pair of views would add to what is known.
    pub(crate) fn wants(&self, target_from_source: &Pose) -> bool {
        let turn = turn_across(target_from_source);
        self.verdicts_in_favour < SETTLED && turn > LEAST_TURN && (turn - self.last_turn).abs() > LEAST_TURN / 2.0
    }

    /// Returns the share by which the focal length has been changed, if it has. `given` is the camera as the frames state it.
    pub(crate) fn observe(&mut self, constraint: &Constraint, given: &Camera) -> Option<f64> {
        (self.last_turn, self.age) = (turn_across(&constraint.target_from_source), 0);
        // Points that have to be stretched were made with too long a focal length.
        self.estimates
            .extend(constraint.lateral_stretch().filter(|(_, sigma)| *sigma < WORST_SIGMA).map(|(stretch, _)| stretch));
        if self.estimates.len() < ESTIMATES {
            return None;
        }
        self.estimates.sort_by(f64::total_cmp);
        let (error, limit) =
            (self.estimates[ESTIMATES / 2], if self.correction == 0.0 { PLAINLY_WRONG } else { CLOSE_ENOUGH });
        let is_wrong = self.estimates[0] > limit || self.estimates[ESTIMATES - 1] < -limit;
        self.estimates.clear();
        self.verdicts_in_favour = if is_wrong { 0 } else { self.verdicts_in_favour + 1 };
        if is_wrong {
            self.correction -= error;
        } else if self.correction != 0.0 && self.verdicts_in_favour == 1 {
            log::warn!("{}", self.warning(given).unwrap_or_default());
        }
        is_wrong.then_some(error.abs())
    }

    pub(crate) fn warning(&self, given: &Camera) -> Option<String> {
        let fitting = self.corrected(given);
        (self.correction != 0.0).then(|| format!(
            "the focal length is wrong: the frames come with {:.0} and {:.0} pixels, but {:.0} and {:.0} fit the depth, a change of {:+.1}%. Going on with those; correct the calibration",
            given.fx, given.fy, fitting.fx, fitting.fy, 100.0 * (fitting.fx / given.fx - 1.0)
        ))
    }
}

fn turn_across(target_from_source: &Pose) -> f64 {
    pose::log(&target_from_source.rotation).xy().norm()
}

#[test]
fn a_correction_ends_with_its_calibration_and_a_lone_doubt_fades() {
    let camera = |fx| Camera { fx, fy: fx, ..Camera::default() };
    let mut focal = FocalLength { correction: 0.1, given: 500.0, estimates: vec![0.08], ..FocalLength::default() };
    focal.note_frame(&camera(502.0));
    assert!(focal.corrected(&camera(502.0)).fx > 550.0 && focal.suspected_error() == Some(0.08));
    (0..LONE_DOUBT).for_each(|_| focal.note_frame(&camera(500.0)));
    assert_eq!(focal.suspected_error(), None);
    focal.note_frame(&camera(552.0));
    assert_eq!(focal.corrected(&camera(552.0)).fx, 552.0);
}
