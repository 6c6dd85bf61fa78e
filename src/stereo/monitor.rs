//! Watches whether a pair's rows line up, corrects a small error, and names what it cannot correct.
//!
//! In a sound pair a corner is on the same row in both images, and further left in the right one. A camera that has
//! turned on its mount gives a row error that is linear over the image. One that fires late gives a row error in
//! proportion to each corner's own motion. Lengths are in fine pixels.

use crate::greys::Greys;
use crate::survey::{MOST_CORNERS, Sighting, Survey};
use glam::Vec2;
use nalgebra::{Matrix3, SMatrix, Vector3, Vector5};
use voxroam_core::geometry::{Camera, Image, Time};

/// Seconds between surveys of a sound pair. Any other is surveyed at every frame.
const PERIOD: f64 = 0.2;
/// The fewest corners that tell anything.
const FEWEST: usize = 12;
/// Degrees. A row error above the first is worth a new calibration, since the cameras have probably turned as far in
/// the direction that biases depth, which cannot be seen. Above the second, depth is withheld.
const NOTABLE: f32 = 0.15;
const UNUSABLE: f32 = 0.5;
/// The most that the corners may scatter about the linear error. More comes of a wrong lens model.
const WIDEST_SCATTER: f32 = 0.8;
/// A survey that is this far from the correction shows that something has changed.
const SURPRISE: f32 = 0.6;
/// How much of each new survey goes into the correction, and into the sums that show a lag.
const RATE: f32 = 0.25;
const LAG_RATE: f64 = 0.05;
/// A fault is named once so many surveys running have shown it, and no longer once as many have not.
const PATIENCE: u32 = 8;
/// A lag is real if it explains this root-mean-square row error, and more than is left unexplained.
const LAG_EVIDENCE: f64 = 0.15;
/// A pair that is out of step still gets depth while its image moves less than this within the lag.
const STILL: f32 = 0.2;
/// The share of the image that a working pair matches, at the least.
const LEAST_MATCHED: f32 = 0.05;

/// How far the right image's rows lie below the left one's.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct RowError {
    /// At the first pixel.
    pub offset: f32,
    pub per_column: f32,
    pub per_row: f32,
}

impl RowError {
    #[inline(always)]
    pub(crate) fn at(self, x: f32, y: f32) -> f32 {
        self.offset + self.per_column * x + self.per_row * y
    }

    pub(crate) fn largest(self, width: usize, height: usize) -> f32 {
        let corners = [[0, 0], [width, 0], [0, height], [width, height]];
        corners.map(|[x, y]| self.at(x as f32, y as f32).abs()).into_iter().fold(0.0, f32::max)
    }

    fn residual(self, sighting: &Sighting) -> f32 {
        sighting.shift.y - self.at(sighting.at.x + sighting.shift.x, sighting.at.y)
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
enum Finding {
    #[default]
    Sound,
    /// The rows are off, and corrected.
    Bent,
    Misaligned,
    Swapped,
    Unmatched,
}

#[derive(Default)]
pub(crate) struct Monitor {
    survey: Survey,
    /// Of the last pair, and of the last that was surveyed.
    previous: Option<Time>,
    surveyed: Option<Time>,
    camera: Camera,
    rows: RowError,
    scatter: f32,
    /// The surveys that the correction rests on.
    fits: u32,
    /// The newest finding and how many surveys running have had it; and the one that is named.
    latest: (Finding, u32),
    named: Finding,
    /// The root-mean-square row error in the newest survey.
    error: f32,
    /// The share of the last depth image that had readings.
    matched: f32,
    /// Fading sums of the products of 1, x, y, a corner's speed down the image, and its row error.
    moments: SMatrix<f64, 5, 5>,
    /// Seconds by which the right image is late, if it is out of step.
    lag: Option<f32>,
}

impl Monitor {
    /// Takes the left image, the right one and the left one before. False if no depth should be made of them.
    pub(crate) fn check(&mut self, time: Time, camera: &Camera, greys: [&Greys; 3]) -> bool {
        if *camera != self.camera {
            *self = Self { camera: *camera, matched: 1.0, ..Self::default() };
        }
        let interval = self.previous.replace(time).map(|before| time.since(before) as f32).filter(|gap| *gap > 0.0);
        let is_sound = matches!(self.latest.0, Finding::Sound | Finding::Bent) && self.lag.is_none();
        let is_settled = is_sound && self.latest.1 >= PATIENCE;
        if is_settled && self.surveyed.is_some_and(|then| (0.0..PERIOD).contains(&time.since(then))) {
            return true;
        }
        self.surveyed = Some(time);
        self.survey.take(greys);
        let before = (self.named, self.lag.is_some());
        if let Some(finding) = self.judge(interval) {
            self.latest = (finding, if finding == self.latest.0 { self.latest.1.saturating_add(1) } else { 1 });
        }
        let finding = self.latest.0;
        if self.latest.1 >= PATIENCE {
            self.named = finding;
        }
        if before.1 != self.lag.is_some() || (before.0 != self.named && !before.1) {
            match self.warning() {
                Some(warning) => log::warn!("{warning}"),
                None => log::info!("the stereo pair is sound again"),
            }
        }
        let speeds = self.survey.sightings.iter().filter_map(|sighting| Some(sighting.flow?.length() / interval?));
        let is_in_step = self.lag.is_none_or(|lag| median(speeds).is_some_and(|speed| speed * lag.abs() < STILL));
        is_in_step && !matches!(finding, Finding::Swapped | Finding::Misaligned)
    }

    /// False if so little is matched that it may all be chance.
    pub(crate) fn check_depth(&mut self, depth: &Image<u16>) -> bool {
        let sample = depth.pixels().iter().step_by(61);
        self.matched = sample.clone().filter(|&&depth| depth > 0).count() as f32 / sample.len() as f32;
        self.matched >= LEAST_MATCHED
    }

    pub(crate) fn rows(&self) -> RowError {
        self.rows
    }

    /// The standard deviation of the row errors that are left. Disparities are off by as much, for the same reasons.
    pub(crate) fn scatter(&self) -> f32 {
        self.scatter
    }

    pub(crate) fn warning(&self) -> Option<String> {
        let degrees = (self.error / self.camera.fy).to_degrees();
        if let Some(lag) = self.lag {
            let (milliseconds, order) = (1e3 * lag.abs(), if lag > 0.0 { "after" } else { "before" });
            return Some(format!(
                "the stereo pair is out of step: the right image is taken about {milliseconds:.0} ms {order} the left, \
                 so there is no depth while the camera moves. Trigger both cameras together, and check the images' stamps"
            ));
        }
        Some(match self.named {
            Finding::Sound => return None,
            Finding::Bent => format!(
                "the stereo pair's rows no longer line up, by {degrees:.2}°. That is being corrected, but depth may be \
                 biased. Calibrate the pair again"
            ),
            Finding::Misaligned => format!(
                "the stereo pair's rows no longer line up, by {degrees:.2}°, which cannot be corrected. There is no \
                 depth. Check that left and right are the right way round, and calibrate the pair again"
            ),
            Finding::Swapped => {
                "the stereo pair's cameras are swapped: the image given as the left one is from the right. There is no \
                 depth. Exchange the two"
                    .into()
            }
            Finding::Unmatched => {
                "the stereo pair's images do not match. Its rows no longer line up, it is far out of \
                 step, a lens is covered, or all in view is too near"
                    .into()
            }
        })
    }

    /// None if the survey has too few corners to tell.
    fn judge(&mut self, interval: Option<f32>) -> Option<Finding> {
        let sightings = &self.survey.sightings;
        let Some((rows, scatter)) = fit(sightings) else {
            let is_unmatched = self.survey.corners >= MOST_CORNERS / 3 && self.matched < LEAST_MATCHED;
            return match self.latest.0 {
                _ if is_unmatched => Some(Finding::Unmatched),
                Finding::Unmatched if self.matched >= LEAST_MATCHED => Some(Finding::Sound),
                _ => None,
            };
        };
        let spread = |of: &dyn Fn(&Sighting) -> f32| {
            (sightings.iter().map(|sighting| of(sighting).powi(2)).sum::<f32>() / sightings.len() as f32).sqrt()
        };
        self.error = spread(&|sighting| sighting.shift.y - rows.residual(sighting)).hypot(scatter);
        let surprise = spread(&|sighting| rows.residual(sighting) - self.rows.residual(sighting));
        let count = |sign: f32| sightings.iter().filter(|sighting| sign * sighting.shift.x > 1.0).count();
        let is_swapped = count(1.0) > (3 * count(-1.0)).max(sightings.len() / 3);
        interval.inspect(|&interval| self.look_for_lag(interval, rows, scatter));

        let degrees = ((self.error - scatter) / self.camera.fy).to_degrees();
        if is_swapped {
            return Some(Finding::Swapped);
        } else if degrees > UNUSABLE || scatter > WIDEST_SCATTER {
            return Some(Finding::Misaligned);
        }
        if surprise > SURPRISE {
            (self.fits, self.latest.1) = (0, 0);
        }
        self.fits = self.fits.saturating_add(1);
        let mix = |old: f32, new: f32| old + (new - old) * RATE.max(1.0 / self.fits as f32);
        self.scatter = mix(self.scatter, scatter);
        self.rows = RowError {
            offset: mix(self.rows.offset, rows.offset),
            per_column: mix(self.rows.per_column, rows.per_column),
            per_row: mix(self.rows.per_row, rows.per_row),
        };
        // The margin keeps an error at the limit from being named and withdrawn over and over.
        let limit = if self.latest.0 == Finding::Bent { 0.8 * NOTABLE } else { NOTABLE };
        Some(if degrees > limit { Finding::Bent } else { Finding::Sound })
    }

    /// Regresses the row errors of the last twenty surveys or so on the corners' speed, beside a fixed linear error.
    fn look_for_lag(&mut self, interval: f32, rows: RowError, scatter: f32) {
        self.moments *= 1.0 - LAG_RATE;
        for sighting in self.survey.sightings.iter().filter(|s| rows.residual(s).abs() < 0.3 + 3.0 * scatter) {
            if let Some(flow) = sighting.flow {
                let ray = self.camera.unproject(sighting.at, 1.0);
                let terms = Vector5::new(1.0, ray.x, ray.y, flow.y / interval, sighting.shift.y).cast::<f64>();
                self.moments += terms * terms.transpose();
            }
        }
        let (count, cross) = (self.moments[(0, 0)], self.moments.fixed_view::<3, 2>(0, 3));
        let linear = self.moments.fixed_view::<3, 3>(0, 0).cholesky();
        let Some(linear) = linear.filter(|_| count > (4 * FEWEST) as f64) else { return };
        let rest = (self.moments.fixed_view::<2, 2>(3, 3) - cross.transpose() * linear.solve(&cross)) / count;
        let lag = rest[(0, 1)] / rest[(0, 0)];
        let explained = lag * rest[(0, 1)];
        if explained > LAG_EVIDENCE.powi(2).max(2.0 * (rest[(1, 1)] - explained)) {
            self.lag = Some(lag as f32);
        } else if let Some(known) = self.lag.map(f64::from) {
            // Only motion that would have shown the lag can clear the pair.
            let is_cleared = known * known * rest[(0, 0)] > LAG_EVIDENCE.powi(2) && lag.abs() < 0.2 * known.abs();
            self.lag.take_if(|_| is_cleared);
        }
    }
}

/// The linear row error by reweighted least squares, and the scatter about it.
fn fit(sightings: &[Sighting]) -> Option<(RowError, f32)> {
    let offset = median(sightings.iter().map(|sighting| sighting.shift.y)).filter(|_| sightings.len() >= FEWEST)?;
    let scatter = |rows: RowError| Some(1.48 * median(sightings.iter().map(|s| rows.residual(s).abs()))?);
    let place = |sighting: &Sighting| Vec2::new(sighting.at.x + sighting.shift.x, sighting.at.y);
    let centre = sightings.iter().map(place).sum::<Vec2>() / sightings.len() as f32;
    let mut rows = RowError { offset, ..RowError::default() };
    for _ in 0..4 {
        // The prior keeps corners that lie close together from giving a slope.
        let (mut normal, mut right) = (Matrix3::from_diagonal(&Vector3::new(0.0, 1e3, 1e3)), Vector3::zeros());
        let limit = 4.0 * scatter(rows)? + 0.05;
        for sighting in sightings {
            let weight = (1.0 - (rows.residual(sighting) / limit).powi(2)).max(0.0).powi(2);
            let from_centre = place(sighting) - centre;
            let terms = Vector3::new(1.0, from_centre.x, from_centre.y);
            normal += terms * terms.transpose() * weight;
            right += terms * sighting.shift.y * weight;
        }
        let [middle, per_column, per_row]: [f32; 3] = normal.cholesky()?.solve(&right).into();
        rows = RowError { offset: middle - centre.dot(Vec2::new(per_column, per_row)), per_column, per_row };
    }
    Some((rows, scatter(rows)?))
}

fn median(values: impl Iterator<Item = f32>) -> Option<f32> {
    let mut held = [0.0; MOST_CORNERS];
    let count = held.iter_mut().zip(values).map(|(slot, value)| *slot = value).count();
    (count > 0).then(|| *held[..count].select_nth_unstable_by(count / 2, f32::total_cmp).1)
}
