//! The alignment itself: patches find the pose, then patches, surface and texture refine it together.
//!
//! Each of the three terms has its noise estimated from its own residuals, so no sensor needs settings.

use super::consensus::{self, Pair};
use super::patches::{self, Match};
use super::{FrameMotion, Pyramid, Template, features};
use nalgebra::{Matrix6, Vector3};
use voxroam_compute::registration::{DenseSums, DenseTerm, RegistrationKernels, Row, Samples};
use voxroam_core::geometry::{Pose, Twist, pose};
use voxroam_core::model::{Constraint, Feature};

/// Neighbouring samples share their errors, so a term counts as at most this many independent ones.
const INDEPENDENT_PATCHES: f64 = 200.0;
const INDEPENDENT_SURFACE: f64 = 80.0;
const INDEPENDENT_TEXTURE: f64 = 100.0;
/// A motion that moves the surface along its normals by less than the root of this share of its size cannot be
/// told from the normals' noise. The surface then says nothing about it.
const FREE_BELOW: f64 = 0.003;
/// The pose is good if it is known to this share of the scene's distance in every direction.
const GOOD_SIGMA: f64 = 0.006;
/// Iteration stops when a step moves the scene by this share of its distance.
const CONVERGED: f64 = 1e-4;
/// Fewer matches than this can agree by chance.
const LEAST_MATCHES: usize = 10;
/// The surface's gate (see [`Samples::Surface`]) when the pose is known, and while it is being searched for.
const NARROW_GATE: f32 = 0.025;
const WIDE_GATE: f32 = 0.08;

/// How far off the guess may be.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Search {
    /// A few pixels: from a gyroscope, a neighbour in the graph, or matched descriptors.
    Narrow,
    /// A sudden change of speed.
    Medium,
    /// A sixth of the image.
    Wide,
}

#[derive(Clone, Copy)]
pub struct Request<'a> {
    pub source: &'a Template,
    pub target: &'a Pyramid,
    /// Of `target_from_source`.
    pub guess: Pose,
    pub search: Search,
    pub motion: FrameMotion,
    /// An earlier frame's `frame_from_source` and its age in seconds. With it, the motion's velocity follows the pose.
    pub earlier: Option<(Pose, f64)>,
}

impl<'a> Request<'a> {
    /// For a target that was taken in one instant.
    pub fn new(source: &'a Template, target: &'a Pyramid, guess: Pose, search: Search) -> Self {
        Self { source, target, guess, search, motion: FrameMotion::default(), earlier: None }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Fit {
    #[default]
    Failed,
    /// The views agree, but leave some direction free. There the pose is the guess.
    Partial,
    Full,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Alignment {
    pub fit: Fit,
    pub target_from_source: Pose,
    /// About δ in exp(δ) `target_from_source`.
    pub information: Matrix6<f64>,
    pub motion: FrameMotion,
    /// Corners that should have been in view, and those found where the pose puts them.
    pub corners_in_view: usize,
    pub corners_found: usize,
    pub surface: DenseSums,
    pub texture: DenseSums,
    /// Standard deviations of patches, surface and texture, each in its term's unit.
    pub sigmas: [f32; 3],
    gain: f32,
}

impl Alignment {
    /// The mean robust weight of the visible surface: about 0.9 at best.
    pub fn surface_agreement(&self) -> f64 {
        self.surface.inliers / self.surface.visible.max(1.0)
    }

    /// The correlation of brightness, if there is enough texture in view to tell.
    pub fn correlation(&self) -> Option<f64> {
        let ([a, b, aa, bb, ab, _], n) = (self.texture.extras, self.texture.visible);
        (n >= 100.0).then(|| (n * ab - a * b) / ((n * aa - a * a) * (n * bb - b * b)).max(1.0).sqrt())
    }

    /// Whether a wider search might do better: most of the corners that should be in view were not found.
    pub fn is_doubtful(&self) -> bool {
        self.fit == Fit::Failed
            || (self.corners_in_view >= 2 * LEAST_MATCHES && self.corners_found * 3 < self.corners_in_view)
    }

    /// The constraint between two sources that one frame was aligned with: this one's source is its target.
    pub fn through(&self, other: &Self) -> Constraint {
        let inverse = |information: Matrix6<f64>| (information + Matrix6::identity()).try_inverse().unwrap_or_default();
        let in_frame = inverse(inverse(self.information) + inverse(other.information));
        let frame_from_target = pose::adjoint(&self.target_from_source);
        let information = frame_from_target.transpose() * in_frame * frame_from_target;
        Constraint::from_information(self.target_from_source.inv_mul(&other.target_from_source), &information)
    }

    pub fn or_better(self, other: Self) -> Self {
        let merit = |a: &Self| (a.fit != Fit::Failed, a.corners_found);
        if merit(&other) > merit(&self) { other } else { self }
    }

    pub fn has_patches(&self) -> bool {
        self.corners_found >= LEAST_MATCHES && self.corners_found * 5 >= self.corners_in_view
    }

    fn views_agree(&self, source: &Template) -> bool {
        let overlaps = self.surface.visible > (source.surfels.len() as f64).max(50.0);
        if self.has_patches() {
            return !overlaps || self.surface_agreement() > 0.4 || self.corners_found >= 4 * LEAST_MATCHES;
        }
        overlaps && self.surface_agreement() > 0.6 && self.sigmas[1] < 2.5 && self.correlation().is_none_or(|c| c > 0.7)
    }
}

pub struct Aligner {
    pub kernels: Box<dyn RegistrationKernels>,
    pairs: Vec<Pair>,
    matches: Vec<Match>,
    rows: Vec<Row>,
    errors: Vec<f32>,
    /// The result of the alignment that `rows` belong to.
    last: Pose,
}

impl Aligner {
    pub fn new(kernels: Box<dyn RegistrationKernels>) -> Self {
        Self {
            kernels,
            pairs: Vec::new(),
            matches: Vec::new(),
            rows: Vec::new(),
            errors: Vec::new(),
            last: Pose::identity(),
        }
    }

    pub fn align(&mut self, request: &Request) -> Alignment {
        let start =
            Alignment { target_from_source: request.guess, motion: request.motion, gain: 1.0, ..Alignment::default() };
        let mut state = start;
        if request.source.pyramid.lit && request.target.lit {
            self.find_patches(request, &mut state);
        }
        let iterations = if state.has_patches() {
            state.sigmas[1..].copy_from_slice(&[2.0, 15.0]);
            4
        } else {
            self.matches.clear();
            state = Alignment { sigmas: [1.0, 10.0, 30.0], corners_in_view: state.corners_in_view, ..start };
            25
        };
        for iteration in 0..iterations {
            if self.step(request, &mut state, true) < CONVERGED && iteration > 0 {
                break;
            }
        }
        if state.views_agree(request.source) && state.target_from_source.to_matrix().iter().all(|x| x.is_finite()) {
            let scale = Matrix6::from_diagonal(&pose::twist(
                Vector3::repeat(1.0),
                Vector3::repeat(request.source.sample.range),
            ));
            let margin = scale * state.information * scale - Matrix6::identity() / GOOD_SIGMA.powi(2);
            state.fit = if margin.cholesky().is_some() { Fit::Full } else { Fit::Partial };
        }
        self.last = state.target_from_source;
        state
    }

    /// The patches' rows of an alignment, if it was the last one made.
    pub fn rows_of(&self, alignment: &Alignment) -> &[Row] {
        if self.last == alignment.target_from_source { &self.rows } else { &[] }
    }

    /// A guess of `target_from_source` from descriptors alone.
    pub fn recognise(&mut self, source: &[Feature], target: &[Feature], view: &Pyramid) -> Option<Pose> {
        let nearest = self.kernels.nearest(&features::descriptors(target), &[&features::descriptors(source)]);
        consensus::fit(&features::pairs(source, target, &view.camera, &nearest), &view.camera, None, 7)
    }

    /// Everything that the last alignment saw, as one moment matrix.
    pub fn constraint(&mut self, request: &Request, state: &Alignment) -> Constraint {
        let surface = self.kernels.dense_moments(&surface_term(request, state));
        let moments = surface * effective_share(INDEPENDENT_SURFACE, state.surface.inliers);
        let mut constraint = Constraint { target_from_source: state.target_from_source, moments };
        for direction in free_directions(&state.surface) {
            constraint.release(&direction);
        }
        if let Some(term) = texture_term(request, state) {
            constraint.moments +=
                self.kernels.dense_moments(&term) * effective_share(INDEPENDENT_TEXTURE, state.texture.inliers);
        }
        self.build_rows(request, &mut { *state });
        constraint.moments +=
            self.kernels.row_moments(&self.rows) * effective_share(INDEPENDENT_PATCHES, self.rows.len() as f64);
        constraint
    }

    /// How well the source's surface agrees with the target's at a given pose.
    pub fn compare(&mut self, request: &Request, sigma: f32) -> DenseSums {
        let state = Alignment { target_from_source: request.guess, sigmas: [sigma; 3], ..Alignment::default() };
        self.kernels.dense_sums(&surface_term(request, &state))
    }

    fn find_patches(&mut self, request: &Request, state: &mut Alignment) {
        let Request { source, target, .. } = *request;
        let mut top_level = 1;
        if request.search != Search::Narrow {
            // These pixels are fitted with no motion, so they are predicted with none.
            let (warp, radius) = (
                target.luma_warp(&request.guess, &FrameMotion::default(), 0),
                if request.search == Search::Wide { 12 } else { 3 },
            );
            patches::search(source, target, &warp, radius, &mut self.pairs);
            if let Some(pose) = consensus::fit(&self.pairs, &target.camera, Some(&request.guess), 6) {
                state.target_from_source = pose;
                top_level = i32::from(self.pairs.len() < 20);
            }
        }
        let warp = target.luma_warp(&state.target_from_source, &state.motion, 0);
        state.corners_in_view = patches::follow(source, target, &warp, top_level, &mut self.matches);
        if self.matches.len() >= LEAST_MATCHES {
            for _ in 0..6 {
                if self.step(request, state, false) < 3.0 * CONVERGED {
                    break;
                }
            }
        }
    }

    /// Weighs the matches at the current pose, by a noise level taken from their median error.
    fn build_rows(&mut self, request: &Request, state: &mut Alignment) {
        /// The median length of a standard normal vector in two dimensions.
        const RAYLEIGH_MEDIAN: f32 = 1.177;
        const FOUND_WITHIN: f32 = 2.0;
        let warp = request.target.luma_warp(&state.target_from_source, &state.motion, 0);
        self.errors.clear();
        self.errors.extend(self.matches.iter().map(|m| m.error(&warp).length()));
        self.rows.clear();
        state.corners_found = 0;
        if self.errors.is_empty() {
            return;
        }
        let middle = self.errors.len() / 2;
        state.sigmas[0] = (*self.errors.select_nth_unstable_by(middle, f32::total_cmp).1 / RAYLEIGH_MEDIAN).max(0.2);
        for m in &self.matches {
            let Some(rows) = m.rows(&warp, state.sigmas[0]) else { continue };
            self.rows.extend(rows);
            state.corners_found +=
                usize::from(warp.camera.project(warp.apply(m.point)).distance(m.pixel) < FOUND_WITHIN);
        }
    }

    /// One Gauss-Newton step. Returns how far it moved the scene, as a share of the scene's distance.
    fn step(&mut self, request: &Request, state: &mut Alignment, dense: bool) -> f64 {
        self.build_rows(request, state);
        let (mut hessian, mut gradient) = normal_equations(&self.rows, &state.target_from_source);
        let share = effective_share(INDEPENDENT_PATCHES, self.rows.len() as f64);
        (hessian, gradient) = (hessian * share, gradient * share);
        if dense {
            state.surface = self.kernels.dense_sums(&surface_term(request, state));
            let share = effective_share(INDEPENDENT_SURFACE, state.surface.inliers)
                * rescale(&mut state.sigmas[1], &state.surface, 0.1..10.0);
            let (mut h, mut g) = (state.surface.hessian * share, state.surface.gradient * share);
            for direction in free_directions(&state.surface) {
                let pull = h * direction;
                let stiffness = direction.dot(&pull).max(1e-9);
                (h, g) = (h - pull * pull.transpose() / stiffness, g - pull * (g.dot(&direction) / stiffness));
            }
            (hessian, gradient) = (hessian + h, gradient + g);
            if let Some(term) = texture_term(request, state) {
                state.texture = self.kernels.dense_sums(&term);
                let share = effective_share(INDEPENDENT_TEXTURE, state.texture.inliers)
                    * rescale(&mut state.sigmas[2], &state.texture, 1.0..30.0);
                (hessian, gradient) =
                    (hessian + state.texture.hessian * share, gradient + state.texture.gradient * share);
                state.gain = ((state.texture.extras[1] + 1.0) / (state.texture.extras[0] + 1.0)) as f32;
            }
        }
        state.information = hessian;
        // The damping holds free directions at the guess.
        let Some(factor) = (hessian + Matrix6::identity() * 100.0).cholesky() else { return 0.0 };
        let step = pose::from_twist(&-factor.solve(&gradient));
        state.target_from_source = pose::normalised(step * state.target_from_source);
        if let Some((earlier, seconds)) = request.earlier {
            state.motion.velocity = pose::to_twist(&(earlier * state.target_from_source.inverse())) / seconds;
        }
        let ahead = nalgebra::Point3::new(0.0, 0.0, request.source.sample.range);
        (step * ahead - ahead).norm() / request.source.sample.range + 0.5 * pose::log(&step.rotation).norm()
    }
}

fn surface_term<'a>(request: &Request<'a>, state: &Alignment) -> DenseTerm<'a> {
    let gate = (state.sigmas[1] * WIDE_GATE / 10.0).clamp(NARROW_GATE, WIDE_GATE);
    DenseTerm {
        samples: Samples::Surface { surfels: &request.source.surfels, gate },
        image: &request.target.depth[1],
        warp: request.target.depth_warp(&state.target_from_source, &state.motion, 1),
        sigma: state.sigmas[1],
    }
}

fn texture_term<'a>(request: &Request<'a>, state: &Alignment) -> Option<DenseTerm<'a>> {
    // A handful of texels on a plain wall are noise.
    (request.target.lit && request.source.texels.len() > 4).then(|| DenseTerm {
        samples: Samples::Texture { texels: &request.source.texels, gain: state.gain },
        image: &request.target.luma[1],
        warp: request.target.luma_warp(&state.target_from_source, &state.motion, 1),
        sigma: state.sigmas[2],
    })
}

/// The weight at which `count` samples are worth at most `limit` independent ones.
fn effective_share(limit: f64, count: f64) -> f64 {
    limit / (limit + count)
}

/// Moves `sigma` to what the residuals show. Returns the factor that brings the sums to the new value.
fn rescale(sigma: &mut f32, sums: &DenseSums, bounds: std::ops::Range<f32>) -> f64 {
    /// Makes up for the tails that the robust weights cut.
    const UNBIAS: f64 = 1.12;
    let before = *sigma;
    if sums.inliers > 10.0 {
        *sigma = (before * (UNBIAS * (sums.squares / sums.inliers).sqrt()) as f32).clamp(bounds.start, bounds.end);
    }
    f64::from(before / *sigma).powi(2)
}

fn normal_equations(rows: &[Row], target_from_source: &Pose) -> (Matrix6<f64>, Twist) {
    let (mut hessian, mut gradient, moved) = ([[0.0; 6]; 6], Twist::zeros(), pose::affine(target_from_source));
    for row in rows {
        let jacobian =
            pose::twist(pose::double(moved.transform_point3(row.point).cross(row.normal)), pose::double(row.normal));
        for (column, factor) in hessian.iter_mut().zip(&jacobian) {
            *column = std::array::from_fn(|i| column[i] + jacobian[i] * factor);
        }
        gradient += jacobian * f64::from(row.residual);
    }
    (hessian.into(), gradient)
}

/// The motions that slide the surface along itself.
fn free_directions(surface: &DenseSums) -> impl Iterator<Item = Twist> + use<> {
    let [_, weight, x, y, z, squares] = surface.extras;
    let centre = Vector3::new(x, y, z) / weight;
    let radius = (squares / weight - centre.norm_squared()).sqrt();
    // Columns: turns about the centre and shifts, each moving the points by about a metre.
    let mut basis = Matrix6::identity();
    basis.fixed_view_mut::<3, 3>(0, 0).unscale_mut(radius);
    basis.fixed_view_mut::<3, 3>(3, 0).copy_from(&(centre.cross_matrix() / radius));
    let shape = basis.transpose() * surface.hessian * basis / weight;
    let is_loose = radius > 0.0 && (shape - Matrix6::identity() * FREE_BELOW).cholesky().is_none();
    let eigen = is_loose.then(|| shape.try_symmetric_eigen(1e-12, 200)).flatten();
    (0..6).filter_map(move |i| {
        eigen.as_ref().filter(|e| e.eigenvalues[i] < FREE_BELOW).map(|e| basis * e.eigenvectors.column(i))
    })
}
