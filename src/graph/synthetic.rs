//! A seeded graph of any size, made without images, for benchmarks and tests.
//!
//! A camera weaves once round a circle and goes on for a quarter of a lap more. Each keyframe has edges to the three
//! before it; on the second lap, every fourth also has one to the first lap. So the first loop spans four fifths
//! of the graph, which is the hardest case for an iterative solver.

use super::Graph;
use glam::Vec3;
use nalgebra::{SVector, Vector3};
use std::f64::consts::{FRAC_PI_2, TAU};
use voxroam_compute::cpu::registration::CpuRegistration;
use voxroam_compute::registration::{RegistrationKernels, Row};
use voxroam_compute::solver::SolverKernels;
use voxroam_core::geometry::{Pose, Time, Twist, pose};
use voxroam_core::model::{Constraint, Edge, EdgeKind, ImuCalibration, KeyframeId, PartId, Placement, Preintegrated};
use voxroam_core::preintegration::Noise;
use voxroam_inertial::GRAVITY;

/// Between keyframes.
const METRES: f64 = 0.3;
const SECONDS: f64 = 0.4;
const NEIGHBOURS: usize = 3;
const LOOP_PERIOD: usize = 4;
/// What an edge's matches together fix a position to, in metres, however many they are.
const EDGE_SIGMA: f32 = 0.001;
const NOISE: Noise = Noise { gyro: 3e-4, accel: 4e-3 };
const BIAS: Twist = Twist::new(0.003, -0.002, 0.001, 0.04, -0.03, 0.05);

#[derive(Clone, Copy, Debug)]
pub struct Course {
    pub keyframes: usize,
    /// For each edge.
    pub matches: usize,
    pub has_imu: bool,
    pub seed: u64,
}

pub struct Synthetic {
    pub graph: Graph,
    course: Course,
    random: fastrand::Rng,
    /// The sum of each edge's least [`Constraint::excess`].
    least_excess: f64,
}

impl Course {
    /// The keyframe that closes the first loop.
    pub fn lap(&self) -> usize {
        (self.keyframes * 4 / 5).max(1)
    }

    /// `world_from_camera`, at a time counted in keyframes.
    fn pose(&self, time: f64) -> Pose {
        let (radius, angle) = (self.lap() as f64 * METRES / TAU, TAU * time / self.lap() as f64);
        let sway = |rate: f64, size: f64| size * (rate * time).sin();
        let position =
            Vector3::new(angle.cos(), angle.sin(), 0.0) * (radius + sway(0.5, 0.2)) + Vector3::z() * sway(0.7, 0.2);
        let glance = pose::exp(Vector3::new(sway(0.9, 0.2) - FRAC_PI_2, sway(0.6, 0.3), sway(1.1, 0.2)));
        Pose::from_parts(position.into(), pose::exp(Vector3::z() * angle) * glance)
    }

    /// Rotation, velocity and position as an ideal IMU would sum them from `time` to the next keyframe.
    fn sums(&self, time: f64) -> Preintegrated {
        const MOMENT: f64 = 1e-4;
        let imu = |time: f64| self.pose(time) * camera_from_imu();
        let place = |time: f64| imu(time).translation.vector;
        let velocity = |time: f64| (place(time + MOMENT) - place(time - MOMENT)) / (2.0 * MOMENT * SECONDS);
        let back = imu(time).rotation.inverse();
        Preintegrated {
            rotation: back * imu(time + 1.0).rotation,
            velocity: back * (velocity(time + 1.0) - velocity(time) - GRAVITY * SECONDS),
            position: back * (place(time + 1.0) - place(time) - (velocity(time) + GRAVITY * (SECONDS / 2.0)) * SECONDS),
            ..Preintegrated::nothing(Twist::zeros(), 0.0)
        }
    }
}

fn camera_from_imu() -> Pose {
    Pose::new(Vector3::new(0.05, -0.02, 0.03), Vector3::new(0.3, -1.2, 0.5))
}

/// What `auto` times the optimisation by. Each call adds four keyframes, one with a loop, to a graph with an IMU that
/// is about as large as a mapper's gets.
pub fn trial(kernels: Option<Box<dyn SolverKernels>>) -> Box<dyn FnMut()> {
    let course = Course { keyframes: 220, matches: 12, has_imu: true, seed: 1 };
    let (mut synthetic, mut count) = (Synthetic::new(course, kernels), course.lap() + LOOP_PERIOD);
    synthetic.grow_to(count);
    synthetic.graph.polish();
    Box::new(move || {
        for _ in 0..LOOP_PERIOD {
            count += 1;
            synthetic.grow_to(count);
            synthetic.graph.optimise();
        }
    })
}

impl Synthetic {
    /// With no keyframes yet.
    pub fn new(course: Course, kernels: Option<Box<dyn SolverKernels>>) -> Self {
        let mut graph = Graph::with_kernels(kernels);
        if course.has_imu {
            graph.set_calibration(ImuCalibration {
                imu_from_camera: pose::retract(&camera_from_imu(), &Twist::repeat(0.003)).inverse(),
                timeshift: 0.001,
                rotation_sigma: 0.01,
                translation_sigma: 0.01,
                timeshift_sigma: 0.003,
            });
        }
        Self { graph, course, random: fastrand::Rng::with_seed(course.seed), least_excess: 0.0 }
    }

    /// Adds keyframes by dead reckoning until there are `count`. Nothing is optimised.
    pub fn grow_to(&mut self, count: usize) {
        for number in self.graph.keyframes.len()..count {
            let neighbours = (1..=NEIGHBOURS.min(number)).map(|back| number - back);
            let old = number.checked_sub(self.course.lap()).filter(|old| old % LOOP_PERIOD == 0);
            let edges: Vec<_> = neighbours.chain(old).map(|target| self.edge(target, number)).collect();
            let reckoned =
                edges.first().and_then(|(edge, best)| Some(self.graph.placement(edge.target)?.part_from_camera * best));
            let (keyframe, part) = (KeyframeId(number as u32), PartId(0));
            let placement = Placement { keyframe, part, part_from_camera: reckoned.unwrap_or(self.course.pose(0.0)) };
            self.graph.add_keyframe(&placement, Time::from_seconds(number as f64 * SECONDS), false);
            edges.iter().for_each(|(edge, _)| self.graph.add_edge(edge));
            if self.course.has_imu {
                self.link(number);
            }
        }
    }

    /// The squared standard deviations of all factors. An edge counts only what it costs above its own best pose.
    pub fn cost(&self) -> f64 {
        let graph = &self.graph;
        let edges: f64 =
            graph.pose_factors.iter().map(|factor| factor.constraint.excess(&graph.relative(factor))).sum();
        edges - self.least_excess + graph.nodes.iter().map(|node| graph.link_cost(node)).sum::<f64>()
    }

    /// An edge from noisy matches, and the pose that fits them best.
    fn edge(&mut self, target: usize, source: usize) -> (Edge, Pose) {
        let truth = self.course.pose(target as f64).inv_mul(&self.course.pose(source as f64));
        let weight = 1.0 / (EDGE_SIGMA * (self.course.matches as f32).sqrt());
        let mut rows = Vec::with_capacity(3 * self.course.matches);
        for _ in 0..self.course.matches {
            let [x, y, z] = [(); 3].map(|()| self.random.f32());
            let point = Vec3::new(x - 0.5, 0.8 * (y - 0.5), 1.0) * (1.5 + 2.5 * z);
            rows.extend(Vec3::AXES.map(|axis| Row { point, normal: axis * weight, residual: self.noise() as f32 }));
        }
        let constraint = Constraint { target_from_source: truth, moments: CpuRegistration.row_moments(&rows) };
        let (hessian, gradient) = constraint.normal_equations(&truth);
        let best = hessian.cholesky().map_or(truth, |factor| pose::from_twist(&-factor.solve(&gradient)) * truth);
        self.least_excess += constraint.excess(&best);
        let kind = match source - target {
            1 => EdgeKind::Odometry,
            2..=NEIGHBOURS => EdgeKind::Neighbour,
            _ => EdgeKind::Loop,
        };
        (Edge { target: KeyframeId(target as u32), source: KeyframeId(source as u32), kind, constraint }, best)
    }

    fn link(&mut self, number: usize) {
        let node = |number: Option<usize>| self.graph.node_of(KeyframeId(number? as u32));
        let (from, Some(to)) = (node(number.checked_sub(1)), node(Some(number))) else { return };
        let bias = from.map_or(Twist::zeros(), |from| self.graph.node(from).state.motion.bias);
        let delta = from.map(|_| self.measure(number as f64 - 1.0));
        self.graph.link(from, to, delta, &bias);
        self.graph.chain_end = Some((to, to));
        if from.is_none() {
            self.graph.mark_level(PartId(0));
        }
    }

    /// What a biased, noisy IMU gives from `time` to the next keyframe.
    fn measure(&mut self, time: f64) -> Preintegrated {
        const SLIDE: f64 = 1e-3;
        let (ideal, later) = (self.course.sums(time), self.course.sums(time + SLIDE / SECONDS));
        let mean = pose::twist(pose::log(&ideal.rotation), ideal.velocity) / SECONDS;
        let mut delta = ideal.step(SECONDS, &mean, &NOISE);
        let slopes = [
            pose::log(&(ideal.rotation.inverse() * later.rotation)),
            later.velocity - ideal.velocity,
            later.position - ideal.position,
        ];
        delta.jacobian.set_column(6, &(SVector::<f64, 9>::from_iterator(slopes.iter().flatten().copied()) / SLIDE));
        let noise = SVector::<f64, 9>::from_fn(|_, _| self.noise());
        let error = delta.covariance.cholesky().map_or(noise * 0.0, |root| root.l() * noise) - delta.change(&BIAS, 0.0);
        delta.rotation = ideal.rotation * pose::exp(error.xyz());
        delta.velocity = ideal.velocity + error.fixed_rows::<3>(3);
        delta.position = ideal.position + error.fixed_rows::<3>(6);
        delta
    }

    /// With a mean of zero and a variance of one.
    fn noise(&mut self) -> f64 {
        (self.random.f64() - 0.5) * 12f64.sqrt()
    }
}
