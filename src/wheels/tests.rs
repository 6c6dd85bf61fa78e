//! The wheels against a simulated base, with the camera's true motion in place of vision.

use crate::stride::Unknowns;
use crate::*;
use fastrand::Rng;
use nalgebra::Vector4;
use voxroam_core::geometry::testing::{assert_jacobian, gaussian, random_pose};
use voxroam_core::geometry::{OdometrySample, Time, pose};
use voxroam_core::model::{KeyframeId, WheelEstimate, WheelStep};
use voxroam_simulator::{Flight, Rig, Simulation, Wheels, World};

/// Each is a round of forward, sideways and turning speeds.
const DIFFERENTIAL: &[[f64; 3]] = &[[0.5, 0.0, 0.0], [0.4, 0.0, 0.6], [0.0, 0.0, -0.9], [0.6, 0.0, -0.2]];
const CAR: &[[f64; 3]] = &[[0.8, 0.0, 0.0], [0.6, 0.0, 0.4], [-0.4, 0.0, 0.25], [0.7, 0.0, -0.45]];
const OMNIDIRECTIONAL: &[[f64; 3]] = &[[0.4, 0.3, 0.0], [0.0, -0.5, 0.0], [0.3, 0.0, 0.7], [0.3, 0.3, -0.6]];

fn drive(round: &[[f64; 3]], wheels: Wheels) -> Simulation {
    let later = (1..=20).zip(round.iter().cycle()).map(|(i, [x, y, turn])| [1.5 * f64::from(i), *x, *y, *turn]);
    let commands: Vec<_> = [[0.0; 4]].into_iter().chain(later).collect();
    Simulation::new(
        World::default(),
        Flight::drive([0.0; 3], &commands),
        Rig { wheels: Some(wheels), ..Rig::default() },
        1,
    )
}

/// Drives for 30 s, with a floor in view. `spoil` may change each sample.
fn calibrate(
    mut simulation: Simulation,
    mut spoil: impl FnMut(OdometrySample) -> OdometrySample,
) -> (Calibrator, Vec<Fault>) {
    let (warnings, mut screen, mut floor, random) =
        (Warnings::default(), Screen::default(), Floor::default(), &mut Rng::with_seed(1));
    let (mut calibrator, wheels) =
        (Calibrator::new(None, None, warnings.clone()), simulation.rig.wheels.clone().unwrap());
    for index in 1..60 {
        let [from, to] = [index - 1, index].map(|index| Time::from_seconds(0.5 * f64::from(index)));
        while let Some(sample) = simulation.next_odometry(to.plus(0.5)) {
            screen.check(&spoil(sample), &warnings).inspect(|step| calibrator.add_step(*step));
        }
        let plane =
            Plane { normal: up_in_camera(&wheels.base_from_camera), distance: wheels.base_from_camera.translation.z };
        floor.add(KeyframeId(index), Vec::from_iter((plane.distance < 8.0).then_some(plane)));
        let earlier_from_camera =
            simulation.true_pose(from).inv_mul(&simulation.true_pose(to)) * random_pose(random, 0.0007);
        let arrival = calibrator.history().newest().map_or(0.0, |newest| newest.since(to));
        calibrator.add_leg(Leg { from, to, earlier_from_camera }, arrival, None, &floor);
    }
    (calibrator, warnings.all())
}

#[test]
fn every_drive_is_calibrated_whichever_way_the_camera_faces() {
    let angles = [[0.02, 0.25, -0.05], [0.0, 1.57, 0.3], [0.1, -1.57, 0.0], [0.0, 0.1, 3.1], [3.1, 0.2, 1.5]];
    for (round, angles) in
        [DIFFERENTIAL, CAR, OMNIDIRECTIONAL].into_iter().flat_map(|round| angles.map(|own| (round, own)))
    {
        let wheels = Wheels {
            base_from_camera: Wheels::mounting([0.4, -0.1, 0.6], angles),
            timeshift: -0.13,
            ..Wheels::default()
        };
        let (calibrator, faults) = calibrate(drive(round, wheels.clone()), |sample| sample);
        let found = calibrator.calibration().unwrap_or_else(|| panic!("{round:?} {angles:?} {faults:?}"));
        let error = pose::to_twist(&(found.base_from_camera * wheels.base_from_camera.inverse()));
        assert!(faults.is_empty() && error.amax() < 0.01, "{round:?} {angles:?} {faults:?} {error}");
        assert!((0..6).all(|i| error[i].abs() < 3.0 * found.sigmas[i]), "{error} {}", found.sigmas);
        let (found, mut scales) = (found.wheels.unwrap(), wheels.scales);
        scales.y = if round == OMNIDIRECTIONAL { scales.y } else { found.scales.y };
        assert!((found.scales - scales).amax() < 0.01 && (found.timeshift + 0.13).abs() < 0.005, "{found:?}");
    }
}

#[test]
fn a_clock_of_its_own_and_a_drive_that_skids_are_calibrated() {
    let wheels = Wheels { scales: Vector4::new(1.0, 1.0, 0.6, 0.0), noise: 0.02, rate: 10.0, ..Wheels::default() };
    let (calibrator, faults) =
        calibrate(drive(DIFFERENTIAL, wheels), |own| OdometrySample { time: own.time.plus(1.7e9), ..own });
    let found = calibrator.estimate().unwrap().wheels;
    assert!(
        faults.is_empty() && (found.scales.z - 0.6).abs() < 0.03 && (found.timeshift - 1.7e9 - 0.04).abs() < 0.03,
        "{found:?}"
    );
}

/// Changes each step from `start` seconds on, and adds the steps up again.
fn restepped(start: f64, change: fn(Vector3<f64>) -> Vector3<f64>) -> impl FnMut(OdometrySample) -> OdometrySample {
    let (mut screen, mut sum) = (Screen::default(), Vector3::<f64>::zeros());
    move |sample| {
        let step = screen.check(&sample, &Warnings::default()).map_or(Vector3::zeros(), |step| step.motion);
        let step = if sample.time >= Time::from_seconds(start) { change(step) } else { step };
        sum += (nalgebra::Rotation2::new(sum.z + step.z / 2.0) * step.xy()).push(step.z);
        OdometrySample::planar(sample.time, sum.x, sum.y, sum.z)
    }
}

#[test]
fn faulty_odometry_is_named_and_left_out_from_the_start_and_in_mid_run() {
    type Change = fn(Vector3<f64>) -> Vector3<f64>;
    let changes: [(Change, Fault); 7] = [
        (|_| Vector3::zeros(), Fault::Frozen),
        (|step| -step, Fault::Reversed),
        (|step| (-step.xy()).push(step.z), Fault::Reversed),
        (|step| step.xy().push(-step.z), Fault::Reversed),
        (|step| (step.xy() * 1000.0).push(step.z), Fault::WrongUnit),
        (|step| (step.xy() / 0.3048).push(step.z), Fault::WrongUnit),
        (|step| (step.xy() / 100.0).push(step.z), Fault::WrongUnit),
    ];
    for (index, (change, fault)) in changes.into_iter().enumerate() {
        for start in [0.0, 12.0] {
            let (calibrator, faults) = calibrate(drive(DIFFERENTIAL, Wheels::default()), restepped(start, change));
            assert_eq!(faults, [fault], "change {index} from {start} s");
            assert_eq!(calibrator.estimate(), None, "change {index} from {start} s");
        }
    }
}

#[test]
fn swapped_wheels_are_not_taken_for_a_camera_that_is_upside_down_while_no_floor_is_seen() {
    let mut simulation = drive(CAR, Wheels::default());
    // So far above the floor that none is seen.
    simulation.rig.wheels.iter_mut().for_each(|wheels| wheels.base_from_camera.translation.z = 20.0);
    let (calibrator, faults) = calibrate(simulation, restepped(0.0, |step| step.xy().push(-step.z)));
    assert_eq!((calibrator.calibration(), faults), (None, vec![Fault::Reversed]));
}

#[test]
fn a_reset_costs_one_step_and_bad_samples_cost_none() {
    let (mut screen, warnings) = (Screen::default(), Warnings::default());
    let mut check = |t, x| screen.check(&OdometrySample::planar(Time::from_seconds(t), x, 0.0, 0.0), &warnings);
    let samples = [
        (0.0, 5.0),
        (0.1, 5.1),
        (0.05, 5.05),
        (0.15, f64::NAN),
        (0.2, 5.2),
        (0.3, 0.0),
        (0.4, 0.1),
        (1e6, 0.2),
        (0.6, 0.3),
        (0.7, 0.4),
    ];
    let steps = samples.map(|(t, x)| check(t, x).map(|step| (step.motion.x * 100.0).round()));
    let ten = Some(10.0);
    assert_eq!(steps, [None, ten, None, None, ten, None, ten, None, None, ten]);
    assert_eq!(warnings.all(), [Fault::NotFinite, Fault::Reset]);
}

/// Two seconds of steps at 100 Hz, for a speed at each time.
fn history(mut rate: impl FnMut(f64) -> Vector3<f64>) -> History {
    let mut history = History::new(8.0);
    for index in 0..200 {
        let [from, to] = [index, index + 1].map(|index| Time::from_nanos(index * 10_000_000));
        history.push(WheelStep { from, to, motion: rate((index as f64 + 0.5) * 0.01) * 0.01 });
    }
    history
}

fn estimate() -> WheelEstimate {
    let wheels = voxroam_core::model::WheelCalibration { scales: Wheels::default().scales, ..fit::unmeasured(0.033) };
    WheelEstimate {
        base_from_camera: Wheels::default().base_from_camera,
        sigmas: Twist::zeros(),
        wheels,
        inflation: 1.0,
    }
}

fn stride(history: &History, estimate: &WheelEstimate) -> Stride {
    Stride::between(history, Time::from_seconds(0.3), Time::from_seconds(1.5), estimate).unwrap()
}

#[test]
fn the_jacobian_matches_finite_differences() {
    let history = history(|t| Vector3::new(0.3 + 0.4 * t, 0.2 - 0.3 * t, 1.0 - 0.5 * t));
    let own = stride(&history, &estimate());
    // The rates at the ends are smoothed, so the time offset's column is only nearly exact.
    assert_jacobian(&own.jacobian, 0.003, |step: Unknowns| {
        own.error(&stride(&history, &fit::retract(&estimate(), &step)).earlier_from_camera)
    });
}

#[test]
fn the_covariance_matches_the_scatter_of_noisy_runs() {
    let (rate, random) = (Vector3::new(1.0, 0.0, 0.8), &mut Rng::with_seed(2));
    let clean = stride(&history(|_| rate), &estimate());
    let sigmas =
        Vector3::new(1e-4 + 0.8 * 0.005f64.powi(2), 1e-4 + 0.8 * 0.005f64.powi(2), 1e-4 + 0.8 * 0.015f64.powi(2));
    let information = clean.noise.try_inverse().unwrap();
    let chi2 = (0..500).map(|_| {
        let noisy = history(|_| rate + sigmas.map(|variance| (variance / 0.01).sqrt() * gaussian(random)));
        let error = clean.error(&stride(&noisy, &estimate()).earlier_from_camera);
        error.dot(&(information * error))
    });
    // The noise is drawn in the plane only, which has three degrees of freedom.
    let mean = chi2.sum::<f64>() / 500.0;
    assert!((2.6..3.3).contains(&mean), "{mean}");
}

#[test]
fn a_late_sample_is_waited_for_briefly_and_a_spin_is_abrupt_where_hard_braking_is_not() {
    let (steady, at) = (history(|_| Vector3::x()), Time::from_seconds);
    let covered = [2.1, 2.2].map(|end| Stride::between(&steady, at(1.9), at(end), &estimate()).is_some());
    assert_eq!(covered, [true, false]);
    assert!(history(|t| Vector3::x() * if t < 1.0 { 0.9 } else { 1.4 }).is_abrupt(at(0.95), at(1.02)));
    assert!(!history(|t| Vector3::x() * (3.0 - 3.0 * t).max(0.0)).is_abrupt(at(0.1), at(1.9)));
}

#[test]
fn the_floor_is_the_lowest_level_surface_and_never_a_wall() {
    let (mut floor, up) = (Floor::default(), -Vector3::y());
    for index in 0..20 {
        let heights = if index % 2 == 0 { vec![0.5, 1.2] } else { vec![0.5] };
        floor.add(KeyframeId(index), heights.into_iter().map(|distance| Plane { normal: up, distance }).collect());
    }
    assert_eq!(floor.height(&up).map(|(height, _)| height), Some(1.2));
    let turning = |keyframe: KeyframeId| Some(pose::exp(up * 0.1 * f64::from(keyframe.0)));
    assert!(floor.normal(turning, None).is_some_and(|normal| normal.angle(&up) < 1e-6));
    // A camera on its side that slides along a wall sees the same planes.
    assert_eq!(floor.normal(|_| Some(Default::default()), None), None);
}
