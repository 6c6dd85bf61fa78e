use super::*;
use crate::patches;
use fastrand::Rng;
use nalgebra::{Matrix3x6, Vector1, Vector3};
use voxroam_core::geometry::Camera;
use voxroam_core::geometry::testing::assert_jacobian;

const CAMERA: Camera = Camera { fx: 250.0, fy: 240.0, cx: 160.0, cy: 120.0 };
const PIXEL_SIGMA: f32 = 0.15;

fn normal(random: &mut Rng) -> f32 {
    (0..12).map(|_| random.f32()).sum::<f32>() - 6.0
}

fn view() -> Template {
    let mut view = Template::default();
    (view.pyramid.camera, view.sample.range) = (CAMERA, 10.0);
    view.pyramid.depth[0].reshape(320, 240);
    view
}

fn step() -> Pose {
    Pose::new(Vector3::new(-0.8, 0.1, -0.5), Vector3::new(0.01, 0.05, -0.02))
}

/// Landmarks 5 to 25 m off, two thirds of them known to 2%, and their true points.
fn scene(random: &mut Rng) -> (Template, Vec<Vec3>) {
    let (mut old, mut truth) = (view(), Vec::new());
    for index in 0..150 {
        let (pixel, depth) = (Vec2::new(320.0 * random.f32(), 240.0 * random.f32()), 5.0 + 20.0 * random.f32());
        truth.push(CAMERA.unproject(pixel, depth));
        old.landmarks.points.push(match index % 3 {
            0 => Point::unplaced(&CAMERA, pixel, 0.1),
            _ => Point::new(&CAMERA, pixel, (1.0 + 0.02 * normal(random)) / depth, 0.02 / depth),
        });
    }
    (old, truth)
}

fn sight(old: &Template, truth: &[Vec3], warp: &Warp, random: &mut Rng) -> Vec<Match> {
    let covariance = Mat2::IDENTITY * PIXEL_SIGMA.powi(2);
    let found = |(index, point): (usize, &Vec3)| {
        let pixel = CAMERA.project(warp.apply(*point)) + Vec2::new(normal(random), normal(random)) * PIXEL_SIGMA;
        Match::of_landmark(&old.landmarks, index, pixel, covariance, warp)
    };
    let mut matches: Vec<Match> = truth.iter().enumerate().map(found).collect();
    patches::weigh(&mut matches, warp, 1.0, &mut Vec::new());
    matches
}

fn warp_at(pose: &Pose) -> Warp {
    view().pyramid.luma_warp(pose, &FrameMotion::default(), 0)
}

#[test]
fn a_tracks_slopes_match_finite_differences() {
    let random = &mut Rng::with_seed(1);
    let (old, truth) = scene(random);
    let found = sight(&old, &truth, &warp_at(&step()), random)[1];
    let track = || Track::new(&found, &old, &old.pyramid, 1.0);
    let rows = track().linearise(&warp_at(&step()));
    // The rows are brought to one size, and steps are scaled up, to stand clear of single precision.
    let sizes = Vector3::new(1e-3, 1e-3, 10.0);
    let values = |track: Track, pose: Pose| Vector3::from(track.linearise(&warp_at(&pose)).map(|row| row.value));
    let by_pose = Matrix3x6::from_fn(|row, column| rows[row].by_pose[column] * sizes[row]);
    assert_jacobian(&by_pose, 2e-3, |delta| {
        values(track(), pose::from_twist(&(delta * 1e3)) * step()).component_mul(&sizes) / 1e3
    });
    assert_jacobian(&Vector3::from_fn(|row, _| rows[row].by_own * sizes[row]), 2e-3, |delta: Vector1<f64>| {
        let moved = Track { inverse_depth: track().inverse_depth + delta.x * 1e3, ..track() };
        values(moved, step()).component_mul(&sizes) / 1e3
    });
}

#[test]
fn a_landmarks_error_is_that_of_its_prior_with_the_epipolar_line_weakened() {
    let random = &mut Rng::with_seed(2);
    let ((old, truth), warp) = (scene(random), warp_at(&step()));
    for (found, point) in sight(&old, &truth, &warp, random).iter().zip(&old.landmarks.points).skip(1).step_by(3) {
        let seen =
            |inverse_depth: f32| CAMERA.project(warp.apply(CAMERA.unproject(point.corner.pixel, 1.0 / inverse_depth)));
        let slide = seen(point.inverse_depth + point.variance().sqrt()) - seen(point.inverse_depth);
        let error = seen(point.inverse_depth) - found.pixel;
        let expected =
            error.dot((found.covariance + Mat2::from_cols(slide * slide.x, slide * slide.y)).inverse() * error);
        assert!(
            (found.error(&warp).length_squared() - expected).abs() < 0.03 * expected + 0.01,
            "{found:?} {expected}"
        );
    }
}

/// Over many noisy runs, the errors of the landmarks that are handed on match the doubts that come with them.
#[test]
fn handed_on_landmarks_are_as_good_as_they_claim() {
    const RUNS: u64 = 40;
    let (mut normalised, mut scale_errors, mut scale_sigma) = (Vec::new(), Vec::new(), 0.0);
    for seed in 0..RUNS {
        let random = &mut Rng::with_seed(seed);
        let ((old, truth), warp, mut new) = (scene(random), warp_at(&step()), Landmarks::default());
        let matches = sight(&old, &truth, &warp, random);
        let sighting = Sighting { pyramid: &old.pyramid, motion: FrameMotion::default(), new_from_old: step() };
        hand_on(&old, &sighting, (&matches, 1.0), &mut Vec::new(), &mut new, |_| true);
        assert!(new.points.iter().filter(|point| point.is_placed()).count() > 140);
        let error = |point: &Point| {
            let distance = |index: &usize| matches[*index].pixel.distance(point.corner.pixel);
            let index = (0..truth.len()).min_by(|a, b| distance(a).total_cmp(&distance(b))).unwrap();
            point.inverse_depth * warp.apply(truth[index]).z - 1.0
        };
        let weight = |point: &Point| point.inverse_depth.powi(2) / point.variance();
        let scale = new.points.iter().map(|point| weight(point) * error(point)).sum::<f32>()
            / new.points.iter().map(weight).sum::<f32>();
        normalised.extend(new.points.iter().map(|point| weight(point) * (error(point) - scale).powi(2)));
        scale_errors.push(scale);
        scale_sigma += new.scale_sigma / RUNS as f32;
    }
    let mean = |values: &[f32]| values.iter().sum::<f32>() / values.len() as f32;
    let scale_rms = mean(&scale_errors.iter().map(|error| error * error).collect::<Vec<_>>()).sqrt();
    assert!((0.6..1.3).contains(&mean(&normalised)), "{}", mean(&normalised));
    assert!((0.6..1.3).contains(&(scale_rms / scale_sigma)), "{scale_rms} {scale_sigma}");
    assert!(mean(&scale_errors).abs() < 0.6 * scale_sigma, "{}", mean(&scale_errors));
}
