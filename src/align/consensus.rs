//! The rigid motion that most of a set of doubtful matches agree on (RANSAC, with local refinement).

use glam::{Affine3A, Vec2, Vec3};
use nalgebra::{Matrix3, Matrix6};
use voxroam_compute::registration::NEAREST;
use voxroam_core::geometry::{Camera, Pose, Twist, pose};

/// An inlier reprojects within this many pixels, and agrees in depth within [`DEPTH_TOLERANCE`] of it.
const PIXEL_TOLERANCE: f32 = 3.0;
const DEPTH_TOLERANCE: f32 = 0.1;
const MAX_DRAWS: usize = 3000;
/// Drawing stops once about this many all-inlier triples should have come up.
const CLEAN_DRAWS: f32 = 6.0;
/// Inliers that lie along a line or in one spot leave the rotation loose: the ratio of their two largest
/// variances, and the area in m² that they span, are bounded (as in BundleFusion).
const WORST_CONDITION: f64 = 100.0;
const LEAST_AREA: f64 = 0.032;

/// A source point that may be what the target saw at `pixel`.
#[derive(Clone, Copy, Debug)]
pub struct Pair {
    pub source: Vec3,
    pub pixel: Vec2,
    /// The target's own point there, if it has depth.
    pub target: Option<Vec3>,
}

impl Pair {
    fn agrees(&self, camera: &Camera, target_from_source: &Affine3A, slack: f32) -> bool {
        let point = target_from_source.transform_point3(self.source);
        point.z > NEAREST
            && camera.project(point).distance_squared(self.pixel) < (PIXEL_TOLERANCE * slack).powi(2)
            && self.target.is_none_or(|target| (target.z - point.z).abs() < DEPTH_TOLERANCE * slack * target.z)
    }
}

fn inliers<'a>(
    pairs: &'a [Pair],
    camera: &'a Camera,
    pose: &Pose,
    slack: f32,
) -> impl Iterator<Item = &'a Pair> + use<'a> {
    let target_from_source = pose::affine(pose);
    pairs.iter().filter(move |pair| pair.agrees(camera, &target_from_source, slack))
}

/// The best `target_from_source`, if at least `needed` pairs agree with it.
pub fn fit(pairs: &[Pair], camera: &Camera, guess: Option<&Pose>, needed: usize) -> Option<Pose> {
    if pairs.len() < needed.max(3) {
        return None;
    }
    let polished = |pose: Pose| {
        let pose = [2.0, 1.0].into_iter().fold(pose, |pose, slack| refine(pairs, camera, pose, slack));
        (inliers(pairs, camera, &pose, 1.0).count(), pose)
    };
    let mut best = guess.map_or((0, Pose::identity()), |guess| polished(*guess));
    // Where the target has no depth, the guess's will do for a hypothesis.
    let guessed = guess.map(pose::affine);
    let completed = |pair: &Pair| {
        let target = || Some(camera.unproject(pair.pixel, guessed?.transform_point3(pair.source).z));
        Pair { target: pair.target.or_else(target), ..*pair }
    };
    let mut random = fastrand::Rng::with_seed(1);
    for draw in 0..MAX_DRAWS {
        if draw as f32 * (best.0 as f32 / pairs.len() as f32).powi(3) > CLEAN_DRAWS {
            break;
        }
        let Some(pose) = hypothesis([0; 3].map(|_| completed(&pairs[random.usize(..pairs.len())]))) else { continue };
        if inliers(pairs, camera, &pose, 2.0).count() > best.0.max(3) {
            best = std::cmp::max_by_key(polished(pose), best, |candidate| candidate.0);
        }
    }
    (best.0 >= needed).then_some(best.1)
}

/// Whether the pairs that agree with a pose are spread widely enough to fix it.
pub fn is_well_spread(pairs: &[Pair], camera: &Camera, target_from_source: &Pose) -> bool {
    let points = || inliers(pairs, camera, target_from_source, 1.0).map(|pair| pose::double(pair.source));
    let count = points().count().max(1) as f64;
    let mean = points().sum::<nalgebra::Vector3<f64>>() / count;
    let scatter: Matrix3<f64> = points().map(|p| (p - mean) * (p - mean).transpose() / count).sum();
    let mut variances: [f64; 3] = scatter.symmetric_eigenvalues().into();
    variances.sort_by(f64::total_cmp);
    // A uniform spread over a length L has the variance L²/12.
    variances[2] < WORST_CONDITION * variances[1] && 12.0 * (variances[1] * variances[2]).sqrt() > LEAST_AREA
}

fn hypothesis(triple: [Pair; 3]) -> Option<Pose> {
    let targets = [triple[0].target?, triple[1].target?, triple[2].target?];
    let keeps_its_length = |(i, j): (usize, usize)| {
        let (before, after) = (triple[i].source.distance(triple[j].source), targets[i].distance(targets[j]));
        before > 0.02 && (before - after).abs() < 0.01 * (targets[i].z + targets[j].z) + 0.03 * before
    };
    if ![(0, 1), (1, 2), (2, 0)].into_iter().all(keeps_its_length) {
        return None;
    }
    pose::rigid_fit((0..3).map(|i| (pose::double(triple[i].source), pose::double(targets[i]))))
}

/// One Gauss-Newton step on the inliers' pixel errors, with their depth errors at a pixel for each 1%.
fn refine(pairs: &[Pair], camera: &Camera, pose: Pose, slack: f32) -> Pose {
    let (mut hessian, mut gradient, moved) = (Matrix6::identity(), Twist::zeros(), pose::affine(&pose));
    for pair in inliers(pairs, camera, &pose, slack) {
        let p = moved.transform_point3(pair.source);
        let error = camera.project(p) - pair.pixel;
        let depth = pair.target.map(|target| (Vec3::Z * 100.0 / p.z, (p.z - target.z) * 100.0 / p.z));
        let across = (Vec3::new(1.0, 0.0, -p.x / p.z) * camera.fx / p.z, error.x);
        let down = (Vec3::new(0.0, 1.0, -p.y / p.z) * camera.fy / p.z, error.y);
        for (normal, residual) in [across, down].into_iter().chain(depth) {
            let row = pose::twist(pose::double(p.cross(normal)), pose::double(normal));
            let weight = 1.0 / (1.0 + f64::from(residual * residual) / 4.0);
            hessian.ger(weight, &row, &row, 1.0);
            gradient += row * (weight * f64::from(residual));
        }
    }
    hessian.cholesky().map_or(pose, |factor| pose::from_twist(&-factor.solve(&gradient)) * pose)
}
