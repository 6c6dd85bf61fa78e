//! The alignment itself: patches find the pose, then patches, surface and texture refine it together.
//!
//! Each of the three terms has its noise estimated from its own residuals, so no sensor needs settings.

mod on_device;

use super::alignment::{Alignment, LEAST_MATCHES};
use super::consensus::{self, Pair};
use super::degeneracy::Directions;
use super::patches::{self, Match, PixelGate};
use super::{FrameMotion, Pyramid, Template, features};
use nalgebra::{Matrix6, Vector3};
use voxroam_compute::cpu::registration::normal_equations;
use voxroam_compute::registration::{DEPTH_NOISE, DenseSums, DenseTerm, RegistrationKernels, Row, Samples};
use voxroam_core::geometry::{Pose, pose};
use voxroam_core::model::{Constraint, Feature, Moments};

/// Neighbouring samples share their errors, so a term counts as at most this many independent ones.
const INDEPENDENT_PATCHES: f64 = 450.0;
const INDEPENDENT_SURFACE: f64 = 80.0;
/// Light, blur and highlights change the brightness of whole regions, and only one gain is fitted for them.
const INDEPENDENT_TEXTURE: f64 = 20.0;
const HANDFUL: f64 = 10.0;
/// A prior holds the pose only where the images say next to nothing: as if it were no better than these radians and
/// metres. The result is then still the images' own word, which a filter can weigh against the prior.
const LOOSE_PRIOR: (f64, f64) = (0.01, 0.02);
/// A corner belongs to the still world if it is within this many standard deviations of where a prior expects it.
const PRIOR_GATE: f32 = 3.5;
/// Iteration stops when a step moves the scene by this share of its distance. Without patches each step finds new
/// correspondences and only goes part of the way, so the last one must be smaller.
const CONVERGED: f64 = 3e-4;
const CONVERGED_WITHOUT_PATCHES: f64 = 1e-4;
/// Fewer matches than this may all lie on edges or in noise, and fix only what the image's gradients do.
const FEW_MATCHES: usize = 3 * LEAST_MATCHES;
/// The surface's gate (see [`Samples::Surface`]) when the pose is known, and while it is being searched for.
const NARROW_GATE: f32 = 0.025;
const WIDE_GATE: f32 = 0.08;

/// The bounds of the surface's noise, in multiples of [`DEPTH_NOISE`].
const SURFACE_SIGMAS: std::ops::Range<f32> = 0.1..10.0;
/// Those of the texture's, in grey levels.
const TEXTURE_SIGMAS: std::ops::Range<f32> = 1.0..30.0;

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

/// What is known before an alignment.
#[derive(Clone, Copy)]
pub struct Prior {
    /// Of the guess, about δ in exp(δ) `guess`.
    pub covariance: Matrix6<f64>,
    /// The surface's usual noise. A moving thing must not pass for more of it.
    pub surface_sigma: f32,
}

impl Prior {
    /// The surface's noise with the guess's error in it, for a scene at this distance.
    fn widest_surface_sigma(&self, range: f64) -> f32 {
        /// A view's own noise varies by this factor with how many frames it has averaged, and with the scene.
        const VARIES: f32 = 1.5;
        let noise = f64::from(DEPTH_NOISE[0]) + f64::from(DEPTH_NOISE[1]) * range * range;
        let (turn, shift) = pose::halves(&self.covariance.diagonal());
        (VARIES * self.surface_sigma)
            .hypot(((turn.max() * range * range + shift.max()).sqrt() / noise) as f32)
            .min(SURFACE_SIGMAS.end)
    }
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
    /// With it, only what lies where the guess allows is taken for the still world, however much of the view says
    /// otherwise.
    pub prior: Option<Prior>,
}

impl<'a> Request<'a> {
    /// For a target that was taken in one instant.
    pub fn new(source: &'a Template, target: &'a Pyramid, guess: Pose, search: Search) -> Self {
        Self { source, target, guess, search, motion: FrameMotion::default(), earlier: None, prior: None }
    }

    fn widest_surface_sigma(&self) -> f32 {
        self.prior.map_or(SURFACE_SIGMAS.end, |prior| prior.widest_surface_sigma(self.source.sample.range))
    }
}

/// The dense steps that an alignment has yet to take, unless one moves the scene by less than `converged`.
struct Steps {
    numbers: std::ops::Range<u32>,
    converged: f64,
}

pub struct Aligner {
    pub kernels: Box<dyn RegistrationKernels>,
    pairs: Vec<Pair>,
    matches: Vec<Match>,
    /// Those of the landmarks come last, from `first_landmark_row` on.
    rows: Vec<Row>,
    first_landmark_row: usize,
    errors: Vec<f32>,
    /// The result of the alignment that `rows` belong to.
    last: Pose,
    from_device: on_device::Results,
}

impl Aligner {
    pub fn new(kernels: Box<dyn RegistrationKernels>) -> Self {
        Self {
            kernels,
            pairs: Vec::new(),
            matches: Vec::new(),
            rows: Vec::new(),
            first_landmark_row: 0,
            errors: Vec::new(),
            last: Pose::identity(),
            from_device: Default::default(),
        }
    }

    pub fn align(&mut self, request: &Request) -> Alignment {
        if self.kernels.can_descend() {
            return self.align_together(&[*request], |_, _, alignment| alignment)[0];
        }
        let (state, steps) = self.begin(request);
        self.finish(request, state, steps)
    }

    /// The pose by the patches alone, and the dense steps that may follow.
    fn begin(&mut self, request: &Request) -> (Alignment, Steps) {
        /// A prior that is wider than this many metres in every direction rules out no chance fit.
        const WIDEST_GATE: f64 = 0.05;
        let is_gated =
            request.prior.is_some_and(|prior| pose::halves(&prior.covariance.diagonal()).1.min() < WIDEST_GATE.powi(2));
        let (target_from_source, motion) = (request.guess, request.motion);
        let start =
            Alignment { target_from_source, motion, is_gated, sigmas: [1.0; 3], gain: 1.0, ..Alignment::default() };
        let mut state = start;
        if request.source.pyramid.lit && request.target.lit {
            self.find_patches(request, &mut state);
        }
        let (iterations, converged) = if state.has_patches() {
            state.sigmas[1..].copy_from_slice(&[request.widest_surface_sigma().min(2.0), 15.0]);
            (4, CONVERGED)
        } else {
            self.matches.clear();
            state = Alignment {
                sigmas: [1.0, request.widest_surface_sigma(), 30.0],
                corners_in_view: state.corners_in_view,
                ..start
            };
            (25, CONVERGED_WITHOUT_PATCHES)
        };
        self.from_device = Default::default();
        (state, Steps { numbers: 0..iterations, converged })
    }

    /// Takes these dense steps, or as many as it needs, and judges the result.
    fn finish(&mut self, request: &Request, mut state: Alignment, Steps { numbers, converged }: Steps) -> Alignment {
        for iteration in numbers {
            if self.step(request, &mut state, true) < converged && iteration > 0 {
                break;
            }
        }
        if state.views_agree(request.source) && state.target_from_source.to_matrix().iter().all(|x| x.is_finite()) {
            state.judge(request.source.sample.range);
            if !request.source.landmarks.is_empty() {
                let weight = effective_share(INDEPENDENT_PATCHES, self.rows.len() as f64);
                state.doubt_scale(request.source, &self.rows[self.first_landmark_row..], weight);
            }
        }
        self.last = state.target_from_source;
        state
    }

    /// The patches' rows of an alignment, if it was the last one made.
    pub fn rows_of(&self, alignment: &Alignment) -> &[Row] {
        if self.holds(alignment) { &self.rows } else { &[] }
    }

    /// Whether this alignment was the last one made.
    pub fn holds(&self, alignment: &Alignment) -> bool {
        self.last == alignment.target_from_source
    }

    /// Moves the source's landmarks to where an alignment saw them, if it was the last one made. The next frame then
    /// looks for them there. What is known of their depth stays as it was.
    pub fn follow_landmarks(&self, source: &mut Template, alignment: &Alignment) {
        let warp = source.pyramid.luma_warp(&alignment.target_from_source, &alignment.motion, 0);
        for found in self.matches.iter().filter(|_| self.holds(alignment)) {
            if let Some(point) = found.bearing.and_then(|bearing| source.landmarks.points.get_mut(bearing.landmark))
                && found.error(&warp).length() < PRIOR_GATE * alignment.sigmas[0]
            {
                point.corner.stretch(found.point.z / point.corner.point.z);
            }
        }
    }

    /// A guess of `target_from_source` from descriptors alone.
    pub fn recognise(&mut self, source: &[Feature], target: &[Feature], view: &Pyramid) -> Option<Pose> {
        let nearest = self.kernels.nearest(&features::descriptors(target), &[&features::descriptors(source)]);
        consensus::fit(&features::pairs(source, target, &view.camera, &nearest), &view.camera, None, 7)
    }

    /// Everything that the last alignment saw, as one moment matrix.
    pub fn constraint(&mut self, request: &Request, state: &Alignment) -> Constraint {
        let (free, blank) = free_directions(request, state);
        let released = |moments: Moments, directions: &Directions| {
            let mut term = Constraint { target_from_source: state.target_from_source, moments };
            directions.iter().for_each(|direction| term.release(&direction));
            term.moments
        };
        let [surface, texture, patches] = self.from_device.moments_at(state);
        let surface = surface.unwrap_or_else(|| self.kernels.dense_moments(&surface_term(request, state)));
        let mut moments = released(surface * effective_share(INDEPENDENT_SURFACE, state.surface.inliers), &free);
        if let Some(term) = texture_term(request, state) {
            let texture = texture.unwrap_or_else(|| self.kernels.dense_moments(&term));
            moments += released(texture * effective_share(INDEPENDENT_TEXTURE, state.texture.inliers), &blank);
        }
        self.build_rows(request, &mut { *state });
        let patches = patches.unwrap_or_else(|| self.kernels.row_moments(&self.rows))
            * effective_share(INDEPENDENT_PATCHES, self.rows.len() as f64);
        moments += if state.corners_found < FEW_MATCHES { released(patches, &blank) } else { patches };
        let mut constraint = Constraint { target_from_source: state.target_from_source, moments };
        state.scale.inspect(|scale| constraint.loosen(&scale.step, scale.sigma));
        constraint
    }

    /// How well the source's surface agrees with the target's at a given pose.
    pub fn compare(&mut self, request: &Request, sigma: f32) -> DenseSums {
        let state = Alignment { target_from_source: request.guess, sigmas: [sigma; 3], ..Alignment::default() };
        self.kernels.dense_sums(&surface_term(request, &state))
    }

    fn find_patches(&mut self, request: &Request, state: &mut Alignment) {
        let Request { source, target, .. } = *request;
        let gate = request.prior.map(|prior| {
            PixelGate::new(target.luma_warp(&request.guess, &state.motion, 0), &prior.covariance, PRIOR_GATE)
        });
        // Lucas-Kanade finds a patch from this many pixels off. With a prior as tight, a coarser level adds nothing.
        const BASIN: f32 = 2.0;
        let half_range = source.sample.range as f32 / 2.0;
        let mut top_level = i32::from(gate.as_ref().is_none_or(|gate| gate.radius(half_range) > BASIN));
        if request.search != Search::Narrow {
            // These pixels are fitted with no motion, so they are predicted with none.
            let (warp, radius) = (
                target.luma_warp(&request.guess, &FrameMotion::default(), 0),
                if request.search == Search::Wide { 12 } else { 3 },
            );
            patches::search(source, target, &warp, radius, &mut self.pairs);
            if let Some(gate) = &gate {
                self.pairs.retain(|pair| gate.allows(pair.source, pair.pixel));
            }
            if let Some(pose) = consensus::fit(&self.pairs, &target.camera, Some(&request.guess), 6) {
                state.target_from_source = pose;
                top_level = i32::from(self.pairs.len() < 20);
            }
        }
        let warp = target.luma_warp(&state.target_from_source, &state.motion, 0);
        state.corners_in_view = patches::follow(source, target, &warp, top_level, &mut self.matches);
        if let Some(gate) = &gate {
            self.matches.retain(|found| gate.allows(found.point, found.pixel));
        }
        if self.matches.len() >= LEAST_MATCHES {
            for _ in 0..6 {
                if self.step(request, state, false) < CONVERGED {
                    break;
                }
            }
        }
    }

    /// Weighs the matches at the current pose, by a noise level taken from their median error.
    fn build_rows(&mut self, request: &Request, state: &mut Alignment) {
        const FOUND_WITHIN: f32 = 2.0;
        let warp = request.target.luma_warp(&state.target_from_source, &state.motion, 0);
        state.sigmas[0] = patches::weigh(&mut self.matches, &warp, state.sigmas[0], &mut self.errors);
        self.rows.clear();
        (state.corners_found, self.first_landmark_row) = (0, 0);
        let has_a_say = patches::has_a_say(&self.matches);
        for m in &self.matches {
            let Some(rows) = m.rows(&warp, state.sigmas[0]) else { continue };
            if has_a_say(&m) {
                self.rows.extend(rows);
                self.first_landmark_row += 2 * usize::from(m.bearing.is_none());
            }
            state.corners_found +=
                usize::from(warp.camera.project(warp.apply(m.point)).distance(m.pixel) < FOUND_WITHIN);
        }
        state.corners_elsewhere = self.matches.len() - state.corners_found;
    }

    /// One Gauss-Newton step. Returns how far it moved the scene, as a share of the scene's distance.
    /// `vulkan/align.wgsl` is its twin.
    fn step(&mut self, request: &Request, state: &mut Alignment, dense: bool) -> f64 {
        self.build_rows(request, state);
        let (mut hessian, mut gradient) = normal_equations(&self.rows, &state.target_from_source);
        let share = effective_share(INDEPENDENT_PATCHES, self.rows.len() as f64);
        (hessian, gradient) = (hessian * share, gradient * share);
        if dense {
            let [surface, texture] = std::mem::take(&mut self.from_device.sums);
            state.surface = surface.unwrap_or_else(|| self.kernels.dense_sums(&surface_term(request, state)));
            let share = effective_share(INDEPENDENT_SURFACE, state.surface.inliers)
                * rescale(&mut state.sigmas[1], &state.surface, SURFACE_SIGMAS.start..request.widest_surface_sigma());
            let (free, blank) = free_directions(request, state);
            if state.corners_found < FEW_MATCHES {
                (hessian, gradient) = blank.release(hessian, gradient);
            }
            let (h, g) = free.release(state.surface.hessian * share, state.surface.gradient * share);
            (hessian, gradient) = (hessian + h, gradient + g);
            if let Some(term) = texture_term(request, state) {
                state.texture = texture.unwrap_or_else(|| self.kernels.dense_sums(&term));
                let share = effective_share(INDEPENDENT_TEXTURE, state.texture.inliers)
                    * rescale(&mut state.sigmas[2], &state.texture, TEXTURE_SIGMAS);
                let (h, g) = blank.release(state.texture.hessian * share, state.texture.gradient * share);
                (hessian, gradient) = (hessian + h, gradient + g);
                state.gain = ((state.texture.extras[1] + 1.0) / (state.texture.extras[0] + 1.0)) as f32;
            }
        }
        state.information = hessian;
        // The damping holds free directions at the guess.
        hessian += Matrix6::identity() * 100.0;
        let loose = Matrix6::from_diagonal(&pose::twist(
            Vector3::repeat(LOOSE_PRIOR.0.powi(2)),
            Vector3::repeat(LOOSE_PRIOR.1.powi(2)),
        ));
        if let Some(held) = request.prior.and_then(|prior| (prior.covariance + loose).try_inverse()) {
            hessian += held;
            gradient += held * pose::to_twist(&(state.target_from_source * request.guess.inverse()));
        }
        let Some(factor) = hessian.cholesky() else { return 0.0 };
        let step = pose::from_twist(&-factor.solve(&gradient));
        state.target_from_source = pose::normalised(step * state.target_from_source);
        if let Some((earlier, seconds)) = request.earlier {
            state.motion.velocity = pose::to_twist(&(earlier * state.target_from_source.inverse())) / seconds;
        }
        let ahead = nalgebra::Point3::new(0.0, 0.0, request.source.sample.range);
        (step * ahead - ahead).norm() / request.source.sample.range + 0.5 * pose::log(&step.rotation).norm()
    }
}

/// The motions that the surface does not show, and those of them that the image does not show either.
fn free_directions(request: &Request, state: &Alignment) -> (Directions, Directions) {
    let free = Directions::along_surface(&state.surface);
    let warp = request.target.luma_warp(&state.target_from_source, &state.motion, 1);
    (free, free.along_edges(request.source, &warp, request.target.size() / 2.0))
}

fn surface_term<'a>(request: &Request<'a>, state: &Alignment) -> DenseTerm<'a> {
    let gate = (state.sigmas[1] * WIDE_GATE / SURFACE_SIGMAS.end).clamp(NARROW_GATE, WIDE_GATE);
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

/// The weight at which `count` samples are worth at most `limit` independent ones. A handful are worth nothing, since
/// neither their noise nor the directions that they leave free can be told.
fn effective_share(limit: f64, count: f64) -> f64 {
    f64::from(count > HANDFUL) * limit / (limit + count)
}

/// Moves `sigma` to what the residuals show. Returns the factor that brings the sums to the new value.
fn rescale(sigma: &mut f32, sums: &DenseSums, bounds: std::ops::Range<f32>) -> f64 {
    /// Makes up for the tails that the robust weights cut.
    const UNBIAS: f64 = 1.12;
    let before = *sigma;
    if sums.inliers > HANDFUL {
        *sigma = (before * (UNBIAS * (sums.squares / sums.inliers).sqrt()) as f32).clamp(bounds.start, bounds.end);
    }
    f64::from(before / *sigma).powi(2)
}
