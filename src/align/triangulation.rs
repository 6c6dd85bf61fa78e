//! Hands a reference view's points on to the next view, with the inverse depths that the two views give together.
//!
//! This is a bundle adjustment of two views whose prior is all that earlier views have shown. Each point's inverse
//! depth is eliminated by the Schur complement, which leaves the pose, the scale and the common modes.
//!
//! It works in the old landmarks' unit of length, and the scale only converts measured depths to that unit. If the
//! scale stretched the landmarks instead, it would shrink their errors too, and the fit would always ask for that.

use super::landmarks::{INVERSE_DEPTHS, LEAST_PLACED, Landmarks, MODES, Point, UNKNOWN_SCALE};
use super::patches::{Match, whitening};
use super::{FrameMotion, Pyramid, Template};
use glam::{Mat2, Vec2, Vec3};
use nalgebra::{SMatrix, SVector};
use voxroam_compute::registration::{NEAREST, Warp};
use voxroam_core::geometry::{Pose, Twist, pose};

/// The unknowns that the points share: a step of the pose, then the scale and the modes in standard deviations.
const SCALE: usize = 6;
const SHARED: usize = SCALE + 1 + MODES;
type Shared = SVector<f64, SHARED>;
type Square = SMatrix<f64, SHARED, SHARED>;

const ITERATIONS: usize = 4;
/// A match is left out if it misses by this many standard deviations, and counts half at [`HALF_WEIGHT`].
const OUTLIER: f32 = 3.5;
const HALF_WEIGHT: f64 = 2.0;
/// A patch that is cut anew is not quite the point that it was. Its depth changes by about this share.
const SLIPPAGE: f32 = 0.002;
/// The least that each view adds to the scale's standard deviation.
const SCALE_WALK: f32 = 0.0005;
/// Holds the pose where the points say nothing of it, in radians and in shares of the scene's distance.
const LOOSE_POSE: f64 = 0.1;

/// A point of the old view that was found in the new one.
pub(crate) struct Track {
    ray: Vec3,
    pixel: Vec2,
    /// Takes a pixel error to standard deviations.
    whiten: Mat2,
    /// The prior is `mean + common · shared unknowns`, with this variance.
    mean: f64,
    common: Shared,
    variance: f64,
    /// The inverse depth that the new view measures, and its standard deviation.
    measured: Option<(f32, f32)>,
    inverse_depth: f64,
    /// Its row of the normal equations: against the shared unknowns, against itself, and the gradient.
    mixed: Shared,
    own: f64,
    gradient: f64,
    /// In the new view: the inverse depth, and its slopes by the shared unknowns and by the old inverse depth.
    moved: f32,
    by_shared: Shared,
    by_own: f64,
}

/// A value, and its slopes by a step of the pose and by the old inverse depth.
struct Linearised {
    value: f64,
    by_pose: Twist,
    by_own: f64,
}

impl Track {
    fn new(found: &Match, old: &Template, new: &Pyramid, pixel_sigma: f32) -> Self {
        let (mut common, depth) = (Shared::zeros(), found.point.z);
        let (mean, variance) = match found.bearing.map(|bearing| &old.landmarks.points[bearing.landmark]) {
            Some(point) => {
                common.fixed_rows_mut::<MODES>(SCALE + 1).copy_from(&SVector::from(point.modes).cast());
                (point.inverse_depth, point.own_variance)
            }
            None => {
                common[SCALE] = (-old.landmarks.scale_sigma / depth).into();
                (depth.recip(), old.pyramid.inverse_depth_noise(depth).powi(2))
            }
        };
        Self {
            ray: found.point / depth,
            pixel: found.pixel,
            whiten: whitening(found.covariance) / pixel_sigma,
            mean: mean.into(),
            common,
            variance: f64::from(variance).max(1e-14),
            measured: new.inverse_depth_at(found.pixel),
            inverse_depth: depth.recip().into(),
            mixed: Shared::zeros(),
            own: 1.0,
            gradient: 0.0,
            moved: 0.0,
            by_shared: Shared::zeros(),
            by_own: 0.0,
        }
    }

    fn point(&self) -> Vec3 {
        self.ray / self.inverse_depth as f32
    }

    /// The two whitened pixel errors, and the inverse depth in the new view.
    fn linearise(&self, warp: &Warp) -> [Linearised; 3] {
        let (point, camera) = (warp.apply(self.point()), &warp.camera);
        let error = self.whiten * (camera.project(point) - self.pixel);
        let across = Vec3::new(1.0, 0.0, -point.x / point.z) * (camera.fx / point.z);
        let down = Vec3::new(0.0, 1.0, -point.y / point.z) * (camera.fy / point.z);
        let (point, shift) = (pose::double(point), pose::double(warp.target_from_source.translation.into()));
        let along = |value: f32, normal: Vec3, is_pixel: bool| {
            let normal = pose::double(normal);
            // A pixel does not change along its ray, and leaving that part out spares a cancellation.
            let moved = if is_pixel { shift } else { shift - point };
            Linearised {
                value: value.into(),
                by_pose: pose::twist(point.cross(&normal), normal),
                by_own: normal.dot(&moved) / self.inverse_depth,
            }
        };
        let pixel = |axis: usize| {
            let mix = self.whiten.row(axis);
            along(error[axis], across * mix.x + down * mix.y, true)
        };
        let inverse = point.z.recip() as f32;
        [pixel(0), pixel(1), along(inverse, Vec3::NEG_Z * (inverse * inverse), false)]
    }

    /// Adds its terms to the shared unknowns' normal equations, with its own unknown eliminated.
    fn accumulate(
        &mut self,
        warp: &Warp,
        shared: &Shared,
        scale_sigma: f64,
        hessian: &mut Square,
        gradient: &mut Shared,
    ) {
        let [across, down, moved] = self.linearise(warp);
        let unit = (scale_sigma * shared[SCALE]).exp();
        let padded = |by_pose: &Twist| Shared::from_fn(|i, _| if i < 6 { by_pose[i] } else { 0.0 });
        let (value, by_own, mut by_shared) = (moved.value * unit, moved.by_own * unit, padded(&moved.by_pose) * unit);
        by_shared[SCALE] = value * scale_sigma;
        let cauchy = |squared: f64| 1.0 / (1.0 + squared / HALF_WEIGHT.powi(2));
        (self.mixed, self.own, self.gradient) = (Shared::zeros(), 0.0, 0.0);
        let mut add = |weight: f64, residual: f64, by_shared: Shared, by_own: f64| {
            hessian.ger(weight, &by_shared, &by_shared, 1.0);
            gradient.axpy(weight * residual, &by_shared, 1.0);
            self.mixed.axpy(weight * by_own, &by_shared, 1.0);
            self.own += weight * by_own * by_own;
            self.gradient += weight * residual * by_own;
        };
        let weight = cauchy(across.value.powi(2) + down.value.powi(2));
        [across, down].into_iter().for_each(|row| add(weight, row.value, padded(&row.by_pose), row.by_own));
        let off = self.inverse_depth - self.mean - self.common.dot(shared);
        add(cauchy(off * off / self.variance) / self.variance, off, -self.common, 1.0);
        if let Some((measured, sigma)) = self.measured {
            let (off, variance) = (value - f64::from(measured), f64::from(sigma).powi(2));
            add(cauchy(off * off / variance) / variance, off, by_shared, by_own);
        }
        hessian.ger(-1.0 / self.own, &self.mixed, &self.mixed, 1.0);
        gradient.axpy(-self.gradient / self.own, &self.mixed, 1.0);
        (self.moved, self.by_own, self.by_shared) =
            (value as f32, by_own, by_shared - self.mixed * (by_own / self.own));
    }

    fn own_variance(&self) -> f64 {
        self.by_own.powi(2) / self.own + f64::from(SLIPPAGE * self.moved).powi(2)
    }
}

/// The new view as it was taken, and where tracking had it.
#[derive(Clone, Copy)]
pub struct Sighting<'a> {
    pub pyramid: &'a Pyramid,
    pub motion: FrameMotion,
    pub new_from_old: Pose,
}

/// Fills `out` with the matches that are `wanted` at their pixels in the new view, as if that was taken in an instant.
pub(crate) fn hand_on(
    old: &Template,
    new: &Sighting,
    (matches, pixel_sigma): (&[Match], f32),
    tracks: &mut Vec<Track>,
    out: &mut Landmarks,
    mut is_wanted: impl FnMut(Vec2) -> bool,
) {
    let warp_at = |pose: &Pose| new.pyramid.luma_warp(pose, &new.motion, 0);
    let warp = warp_at(&new.new_from_old);
    let fits =
        |found: &&Match| found.error(&warp).length() < OUTLIER * pixel_sigma && warp.apply(found.point).z > NEAREST;
    tracks.clear();
    tracks.extend(matches.iter().filter(fits).map(|found| Track::new(found, old, new.pyramid, pixel_sigma)));
    let Some((new_from_old, root)) = adjust(tracks, new.new_from_old, old, warp_at) else { return };
    tracks.iter_mut().for_each(|track| track.by_shared = root.tr_mul(&track.by_shared));
    let is_anchored = |track: &&Track| track.measured.is_some() || track.variance < (0.2 * track.mean).powi(2);
    let has_scale = tracks.iter().filter(is_anchored).count() >= LEAST_PLACED;
    let scale = take_out_scale(tracks);
    let modes = largest_modes(tracks);
    let (warp, camera) = (warp_at(&new_from_old), &new.pyramid.camera);
    for track in tracks.iter().filter(|track| track.moved > 0.0) {
        let at_rest = warp.target_from_source.transform_point3(track.point());
        let pixel = track.pixel + camera.project(at_rest) - camera.project(warp.apply(track.point()));
        if is_wanted(pixel) {
            let parts = modes.tr_mul(&track.by_shared);
            let variance = track.own_variance() + (track.by_shared.norm_squared() - parts.norm_squared()).max(0.0);
            let point = Point::new(
                camera,
                pixel,
                track.moved * (warp.apply(track.point()).z / at_rest.z),
                variance.sqrt() as f32,
            );
            out.points.push(Point { modes: parts.cast().into(), ..point });
        }
    }
    // Successive views err alike, through the lens, the shutter and the patches' warps. So their errors add up.
    let before = old.landmarks.scale_sigma.min(scale);
    let added = (scale * scale - before * before + SCALE_WALK * SCALE_WALK).sqrt();
    out.scale_sigma = if has_scale { (before + added).min(UNKNOWN_SCALE) } else { UNKNOWN_SCALE };
}

/// Gauss-Newton. Returns the pose, and a root of the shared unknowns' covariance. None if there is too little to go by.
fn adjust(
    tracks: &mut [Track],
    mut new_from_old: Pose,
    old: &Template,
    warp_at: impl Fn(&Pose) -> Warp,
) -> Option<(Pose, Square)> {
    let (range, scale_sigma) = (old.sample.range, old.landmarks.scale_sigma.into());
    let prior = Shared::from_fn(|i, _| [LOOSE_POSE, LOOSE_POSE * range].get(i / 3).map_or(1.0, |sigma| sigma.powi(-2)));
    let mut shared = Shared::zeros();
    for iteration in 0..=ITERATIONS {
        let (warp, mut hessian) = (warp_at(&new_from_old), Square::from_diagonal(&prior));
        let mut gradient = prior.component_mul(&shared);
        tracks.iter_mut().for_each(|track| track.accumulate(&warp, &shared, scale_sigma, &mut hessian, &mut gradient));
        let factor = hessian.cholesky().filter(|_| tracks.len() >= LEAST_PLACED)?;
        if iteration == ITERATIONS {
            return Some((new_from_old, factor.l().try_inverse()?.transpose()));
        }
        let step = -factor.solve(&gradient);
        for track in tracks.iter_mut() {
            let moved = track.inverse_depth - (track.gradient + track.mixed.dot(&step)) / track.own;
            track.inverse_depth = moved.clamp(INVERSE_DEPTHS.0.into(), INVERSE_DEPTHS.1.into());
        }
        shared += step;
        new_from_old = pose::normalised(pose::from_twist(&step.fixed_rows::<6>(0).into()) * new_from_old);
    }
    None
}

/// Takes the part that stretches all depths alike out of the common errors, and returns its standard deviation.
fn take_out_scale(tracks: &mut [Track]) -> f32 {
    let (mut scale, mut total) = (Shared::zeros(), 0.0);
    for track in tracks.iter() {
        let weight = f64::from(track.moved) / track.own_variance();
        scale.axpy(weight, &track.by_shared, 1.0);
        total += weight * f64::from(track.moved);
    }
    scale /= total;
    tracks.iter_mut().for_each(|track| track.by_shared.axpy(-f64::from(track.moved), &scale, 1.0));
    scale.norm() as f32
}

/// The combinations of the common errors that matter most, as orthonormal columns.
fn largest_modes(tracks: &[Track]) -> SMatrix<f64, SHARED, MODES> {
    let mut scatter = Square::zeros();
    tracks.iter().for_each(|track| scatter.ger(1.0 / track.own_variance(), &track.by_shared, &track.by_shared, 1.0));
    let Some(eigen) = scatter.try_symmetric_eigen(1e-10, 400) else { return SMatrix::zeros() };
    let mut order: [usize; SHARED] = std::array::from_fn(|i| i);
    order.sort_unstable_by(|a, b| eigen.eigenvalues[*b].total_cmp(&eigen.eigenvalues[*a]));
    SMatrix::from_fn(|row, mode| eigen.eigenvectors[(row, order[mode])])
}

#[cfg(test)]
#[path = "triangulation_tests.rs"]
mod tests;
