//! Each tracking kernel against a plain version of itself.

use super::registration::CpuRegistration;
use super::{absorb, corners, patch::Patch, resample, straighten::straighten};
use crate::registration::*;
use fastrand::Rng;
use fearless_simd::{Level, dispatch};
use glam::{Mat2, Vec2, Vec3};
use nalgebra::{Matrix6, SVector};
use voxroam_core::geometry::testing::{assert_jacobian, random_pose, vector};
use voxroam_core::geometry::{Camera, Image, Pose, Twist, pose};
use voxroam_core::model::Constraint;

const CAMERA: Camera = Camera { fx: 50.0, fy: 52.0, cx: 30.0, cy: 21.0 };
const SIZE: (usize, usize) = (61, 43);

fn waves(at: Vec2) -> f32 {
    128.0 + 50.0 * (0.41 * at.x + 0.13 * at.y).sin() + 40.0 * (0.37 * at.y - 0.19 * at.x).cos()
}

fn image(value: impl Fn(Vec2) -> f32) -> Image<f32> {
    Image::from_fn(SIZE.0, SIZE.1, |x, y| value(Vec2::new(x as f32, y as f32)))
}

fn bumpy_depth(at: Vec2) -> f32 {
    if (at.x as i32 * 7 + at.y as i32) % 11 == 0 { 0.0 } else { 1.5 + waves(at) / 2000.0 }
}

fn warp(target_from_source: &Pose) -> Warp {
    let (turn_rate, velocity) = (Vec3::new(0.2, -0.3, 0.1), Vec3::new(0.3, 0.1, -0.2));
    Warp {
        target_from_source: pose::affine(target_from_source),
        camera: CAMERA,
        turn_rate,
        velocity,
        delay: -0.01,
        row_delay: 5e-4,
    }
}

/// Groups of points in and round the view, with a normal and a brightness each. Some lanes are unused.
fn samples(random: &mut Rng, groups: usize) -> (Vec<Surfels>, Vec<Texels>) {
    let group = |_| {
        let (mut surfels, mut luma) =
            (Surfels { point: [[f32::NAN; LANES]; 3], normal: [[f32::NAN; LANES]; 3] }, [f32::NAN; LANES]);
        for (lane, luma) in luma.iter_mut().enumerate().take(random.usize(6..=LANES)) {
            let pixel = Vec2::new(random.f32() * 70.0 - 5.0, random.f32() * 50.0 - 4.0);
            let point = CAMERA.unproject(pixel, 1.4 + 0.3 * random.f32());
            let normal = (pose::single(&vector(random, 0.5)) - Vec3::Z).normalize();
            *luma = waves(pixel) + 20.0 * random.f32();
            (0..3)
                .for_each(|axis| (surfels.point[axis][lane], surfels.normal[axis][lane]) = (point[axis], normal[axis]));
        }
        (surfels, Texels { point: surfels.point, luma })
    };
    (0..groups).map(group).unzip()
}

fn plain_rows(term: &DenseTerm) -> Vec<Row> {
    let lane = |arrays: &[[f32; LANES]; 3], i: usize| Vec3::new(arrays[0][i], arrays[1][i], arrays[2][i]);
    let last = Vec2::new(SIZE.0 as f32, SIZE.1 as f32) - 1.0;
    let weighted = |point: Vec3, normal: Vec3, error: f32| {
        let root = (1.0 - (error / TUKEY).powi(2)).max(0.0);
        Row { point, normal: normal * root, residual: error * root }
    };
    let row = |group: usize, i: usize| match term.samples {
        Samples::Surface { surfels, gate } => {
            let (point, normal) = (lane(&surfels[group].point, i), lane(&surfels[group].normal, i));
            let (p, normal) = (term.warp.apply(point), term.warp.target_from_source.transform_vector3(normal));
            let pixel = Some(CAMERA.project(p))
                .filter(|at| at.cmpge(Vec2::splat(-0.49)).all() && at.cmplt(last + 0.49).all())?
                .round();
            let seen = CAMERA.unproject(pixel, term.image.at(pixel.x as usize, pixel.y as usize));
            let z = (seen.z + p.z) / 2.0;
            let sigma = term.sigma * (DEPTH_NOISE[0] + DEPTH_NOISE[1] * z * z);
            (seen.z > 0.0 && normal.dot(p) < 0.0 && (seen.z - p.z).abs() < gate * (1.0 + z))
                .then(|| weighted(point, normal / sigma, normal.dot(p - seen) / sigma))
        }
        Samples::Texture { texels, gain } => {
            let (point, luma) = (lane(&texels[group].point, i), texels[group].luma[i]);
            let p = term.warp.apply(point);
            let at = Some(CAMERA.project(p)).filter(|at| at.cmpge(Vec2::ZERO).all() && at.cmplt(last).all())?;
            let slope = |start: Vec2, along: Vec2| term.image.sample(start + along) - term.image.sample(start);
            let (x, y) = (
                slope(at.with_x(at.x.floor()), Vec2::X) * CAMERA.fx,
                slope(at.with_y(at.y.floor()), Vec2::Y) * CAMERA.fy,
            );
            let normal = Vec3::new(x, y, -(x * p.x + y * p.y) / p.z) / p.z;
            Some(weighted(point, normal / term.sigma, (term.image.sample(at) - gain * luma) / term.sigma))
        }
    };
    let groups = match term.samples {
        Samples::Surface { surfels, .. } => surfels.len(),
        Samples::Texture { texels, .. } => texels.len(),
    };
    (0..groups * LANES).filter_map(|i| row(i / LANES, i % LANES)).collect()
}

/// The normal equations of rows that were measured at `origin`, once the pose has become `now`.
fn plain_equations(rows: &[Row], origin: &Pose, now: &Pose, place: impl Fn(Vec3) -> Vec3) -> (Matrix6<f64>, Twist) {
    rows.iter().fold((Matrix6::zeros(), Twist::zeros()), |(hessian, gradient), row| {
        let (point, normal) = (nalgebra::Point3::from(pose::double(row.point)), pose::double(row.normal));
        let jacobian = pose::twist(pose::double(place(row.point)).cross(&normal), normal);
        (
            hessian + jacobian * jacobian.transpose(),
            gradient + jacobian * (f64::from(row.residual) + normal.dot(&(now * point - origin * point))),
        )
    })
}

#[track_caller]
fn assert_close((hessian, gradient): (Matrix6<f64>, Twist), expected: (Matrix6<f64>, Twist)) {
    assert!((hessian - expected.0).amax() <= 1e-3 * expected.0.amax(), "{hessian} {}", expected.0);
    assert!((gradient - expected.1).amax() <= 2e-3 * expected.1.amax(), "{gradient} {}", expected.1);
}

#[test]
fn dense_sums_and_moment_edges_give_the_normal_equations_of_the_points() {
    let (random, depth, luma) = (&mut Rng::with_seed(2), image(bumpy_depth), image(waves));
    for groups in [0, 1, 37] {
        let ((surfels, texels), origin) = (samples(random, groups), random_pose(random, 0.01));
        let surface = DenseTerm {
            samples: Samples::Surface { surfels: &surfels, gate: 0.04 },
            image: &depth,
            warp: warp(&origin),
            sigma: 4.0,
        };
        for term in [
            surface,
            DenseTerm {
                samples: Samples::Texture { texels: &texels, gain: 0.95 },
                image: &luma,
                sigma: 9.0,
                ..surface
            },
        ] {
            let (rows, sums) = (plain_rows(&term), CpuRegistration.dense_sums(&term));
            assert!(rows.len() >= groups, "the scene must exercise the kernel");
            assert_close(
                (sums.hessian, sums.gradient),
                plain_equations(&rows, &origin, &origin, |point| term.warp.apply(point)),
            );
            // Far from where it was measured, the edge still speaks for every point.
            let now = random_pose(random, 0.3);
            let expected = plain_equations(&rows, &origin, &now, |point| pose::affine(&now).transform_point3(point));
            for moments in [CpuRegistration.dense_moments(&term), CpuRegistration.row_moments(&rows)] {
                assert_close(Constraint { target_from_source: origin, moments }.normal_equations(&now), expected);
            }
        }
    }
}

#[test]
fn an_edges_gradient_is_that_of_its_cost() {
    let random = &mut Rng::with_seed(3);
    let row = |_| Row {
        point: pose::single(&vector(random, 1.0)),
        normal: pose::single(&vector(random, 9.0)),
        residual: random.f32(),
    };
    let rows: Vec<Row> = (0..50).map(row).collect();
    let (mut edge, now) = (
        Constraint { target_from_source: random_pose(random, 1.0), moments: CpuRegistration.row_moments(&rows) },
        random_pose(random, 1.0),
    );
    assert_jacobian(&(edge.normal_equations(&now).1.transpose() * 2.0), 1e-7, |d| {
        SVector::from([edge.excess(&(pose::from_twist(&d) * now))])
    });
    let (origin, free) = (edge.target_from_source, vector(random, 1.0));
    let hessian = edge.normal_equations(&origin).0;
    assert!(
        (Constraint::from_information(origin, &hessian).normal_equations(&origin).0 - hessian).amax()
            < 1e-9 * hessian.amax()
    );
    edge.release(&free);
    assert!((edge.normal_equations(&origin).0 * free).amax() < 1e-9 * hessian.amax());
}

#[test]
fn nearest_descriptors_are_those_of_a_plain_search() {
    let mut random = Rng::with_seed(4);
    let mut descriptors =
        |count: usize| (0..count).map(|_| std::array::from_fn(|_| random.u32(..))).collect::<Vec<[u32; 8]>>();
    let (queries, set) = (descriptors(9), descriptors(70));
    let found = CpuRegistration.nearest(&queries, &[&set, &[]]);
    for (query, found) in queries.iter().zip(&found) {
        let distance = |other: &[u32; 8]| query.iter().zip(other).map(|(a, b)| (a ^ b).count_ones() as u16).sum();
        let mut sorted: Vec<(u16, u32)> = set.iter().map(distance).zip(0..).collect();
        sorted.sort_unstable();
        assert_eq!(*found, Nearest { index: sorted[0].1, distance: sorted[0].0, second: sorted[1].0 });
    }
    assert!(found[9..].iter().all(|none| none.distance == u16::MAX));
}

#[test]
fn halving_averages_cells_but_never_across_a_depth_edge() {
    let (mut random, mut out) = (Rng::with_seed(5), Image::default());
    let colour = Image::from_fn(301, 7, |_, _| [random.u8(..), random.u8(..), random.u8(..)]);
    let luma = |x: usize, y: usize| Vec3::from(colour.at(x, y).map(f32::from)).dot(Vec3::new(0.299, 0.587, 0.114));
    resample::luma_of(&colour, true, &mut out);
    for (x, y) in (0..450).map(|i| (i % 150, i / 150)) {
        let mean =
            (luma(2 * x, 2 * y) + luma(2 * x + 1, 2 * y) + luma(2 * x, 2 * y + 1) + luma(2 * x + 1, 2 * y + 1)) / 4.0;
        assert!((out.at(x, y) - mean).abs() < 0.5, "{x} {y}");
    }
    let cells =
        [[1000, 1010, 1020, 1030], [1000, 0, 0, 1020], [1000, 1000, 0, 0], [1000, 2000, 1000, 2000], [65535; 4]];
    resample::metres_of(&Image::from_fn(10, 2, |x, y| cells[x / 2][x % 2 + 2 * y]), 0.001, 12.0, true, &mut out);
    assert!(
        out.pixels().iter().zip([1.015, 1.01, 0.0, 0.0, 0.0]).all(|(got, expected)| (got - expected).abs() < 1e-5),
        "{out:?}"
    );
    resample::luma_of(&colour, false, &mut out);
    assert!((0..301 * 7).all(|i| (out.pixels()[i] - luma(i % 301, i / 301)).abs() < 0.5));
    let grey = Image::from_fn(70, 2, |x, y| (3 * x + 41 * y) as u8);
    resample::luma_of_grey(&grey, true, &mut out);
    assert!((0..35).all(|x| out.at(x, 0) == 6.0 * x as f32 + 22.0));
    resample::luma_of_grey(&grey, false, &mut out);
    assert_eq!(out.at(69, 1), 248.0);
    let (mut thumbnail, mut chroma) = Default::default();
    for step in [2, 4] {
        let colour = Image::from_fn(2 * step, step, |x, _| if x < step { [255, 0, 0] } else { [90; 3] });
        resample::thumbnail_of(&colour, step, &mut thumbnail);
        resample::chroma_of(&thumbnail, &mut chroma);
        assert_eq!(chroma.pixels(), [[85, 255], [128, 128]]);
    }
}

#[test]
fn corner_response_is_the_smaller_eigenvalue() {
    let (luma, taps) = (image(waves), [1.0, 4.0, 6.0, 4.0, 1.0]);
    let mut response = image(|_| 99.0);
    corners::corner_response(&luma, &mut response);
    assert_eq!((response.at(2, 9), response.at(9, SIZE.1 - 3)), (0.0, 0.0));
    for (x, y) in (3..SIZE.1 - 3).flat_map(|y| (3..SIZE.0 - 3).map(move |x| (x, y))) {
        let moment: nalgebra::Matrix2<f32> = (0..25)
            .map(|i| {
                let (u, v) = (x + i % 5 - 2, y + i / 5 - 2);
                let slope = nalgebra::Vector2::new(
                    luma.at(u + 1, v) - luma.at(u - 1, v),
                    luma.at(u, v + 1) - luma.at(u, v - 1),
                ) / 2.0;
                slope * slope.transpose() * (taps[i % 5] * taps[i / 5] / 256.0)
            })
            .sum();
        assert!((response.at(x, y) - moment.symmetric_eigenvalues().min()).abs() < 0.01, "{x} {y}");
    }
}

#[test]
fn a_patch_is_found_despite_a_turn_and_a_change_of_exposure() {
    let (centre, there, shape) =
        (Vec2::new(25.0, 20.0), Vec2::new(28.3, 17.6), Mat2::from_scale_angle(Vec2::splat(1.2), 0.4));
    let (source, target) = (image(waves), image(|at| 0.7 * waves(centre + shape * (at - there)) + 20.0));
    let found = dispatch!(Level::new(), simd => {
        let patch = Patch::cut(simd, &source, centre, shape).unwrap();
        assert!(Patch::cut(simd, &source, Vec2::new(4.0, 20.0), shape).is_none() && patch.refine(&target, Vec2::NAN).is_none());
        patch.refine(&target, patch.search(&target, centre, 4).unwrap()).unwrap()
    });
    assert!(found.pixel.distance(there) < 0.03 && found.correlation > 0.99, "{found:?}");
}

#[test]
fn absorbing_matches_its_rule_pixel_by_pixel() {
    let (random, frame) = (&mut Rng::with_seed(6), image(bumpy_depth));
    let (before, warp) =
        (Image::from_fn(SIZE.0, SIZE.1, |_, _| 1.4 + 0.3 * random.f32()), warp(&random_pose(random, 0.01)));
    let weights = Image::from_fn(SIZE.0, SIZE.1, |_, _| f32::from(random.u8(..3)));
    let (mut depth, mut weight) = (before.clone(), weights.clone());
    absorb::absorb(&CAMERA, &mut depth, &mut weight, &frame, &warp);
    let differs = |i: &usize| {
        let (z, w) = (before.pixels()[*i], weights.pixels()[*i]);
        let p = warp.apply(CAMERA.unproject(Vec2::new((i % SIZE.0) as f32, (i / SIZE.0) as f32), z));
        let at = CAMERA.project(p).round();
        let seen = if (0.0..SIZE.0 as f32).contains(&at.x) && (0.0..SIZE.1 as f32).contains(&at.y) {
            bumpy_depth(at)
        } else {
            0.0
        };
        let step = warp.target_from_source.inverse().transform_point3(CAMERA.unproject(at, seen)).z
            - warp.target_from_source.inverse().transform_point3(p).z;
        let limit = 5.0 * (DEPTH_NOISE[0] + DEPTH_NOISE[1] * z * z) + 0.01 * z;
        let expected = match () {
            () if seen == 0.0 => (z, w),
            () if step.abs() < limit => (z + step / (w + 1.0), w + 1.0),
            () if w == 0.0 => (z + step, 0.0),
            () => (z, w - f32::from(step > 0.0)),
        };
        (depth.pixels()[*i] - expected.0).abs() > 1e-4 || weight.pixels()[*i] != expected.1
    };
    // Rounding may send the odd point to the next pixel.
    assert!((0..SIZE.0 * SIZE.1).filter(differs).count() <= 3);
}

#[test]
fn straightening_samples_each_pixel_where_its_row_saw_it() {
    let (luma, mut out) = (image(waves), Image::default());
    let depth = image(|at| 0.5 + waves(at) / 100.0);
    // Fast enough to reach beyond the border.
    let warp = Warp { turn_rate: Vec3::new(3.0, -4.0, 1.0), ..warp(&Pose::identity()) };
    straighten(&luma, &depth, &warp, &mut out);
    let expected = image(|at| {
        let point = CAMERA.unproject(at, depth.at(at.x as usize, at.y as usize));
        luma.sample(CAMERA.project(warp.apply(point)))
    });
    let gap = |a: &Image<f32>, b: &Image<f32>| {
        a.pixels().iter().zip(b.pixels()).map(|(a, b)| (a - b).abs()).max_by(f32::total_cmp).unwrap()
    };
    assert!(gap(&out, &expected) < 0.01 && gap(&out, &luma) > 10.0, "{}", gap(&out, &expected));
    straighten(&luma, &depth, &Warp { velocity: Vec3::NAN, ..warp }, &mut out);
    assert!(out.pixels().iter().all(|grey| *grey == luma.at(0, 0)));
}
