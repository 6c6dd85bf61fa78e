//! Simulated pairs, sound and faulty, against the depth that the simulator knows.

use super::StereoDepth;
use nalgebra::Vector3;
use voxroam_compute::Compute;
use voxroam_core::geometry::{Camera, Frame, Image, Pose, Time, pose};
use voxroam_simulator::{Block, Flight, Rig, RightCamera, Simulation, World};

struct Bench {
    simulation: Simulation,
    stereo: StereoDepth,
    frames: u32,
    is_swapped: bool,
    /// The last frame, and the same view through a perfect depth camera.
    frame: Frame,
    truth: Frame,
}

impl Bench {
    fn new(world: World, flight: Flight, width: usize) -> Self {
        let right = Some(RightCamera::default());
        let rig = Rig { width, height: width * 3 / 4, depth_noise: 0.0, range: 13.0, right, ..Rig::default() };
        let (simulation, stereo) =
            (Simulation::new(world, flight, rig, 1), StereoDepth::new(Compute::default().matcher()));
        Self { simulation, stereo, frames: 0, is_swapped: false, frame: Frame::default(), truth: Frame::default() }
    }

    fn lap(width: usize) -> Self {
        Self::new(World::room(1), Flight::laps(1.0, 16.0), width)
    }

    /// Standing still, 3 m from the wall of an empty room, with one more block in it.
    fn facing(block: Block) -> Self {
        let mut world = World::room(1);
        world.blocks.splice(1.., [block]);
        let waypoints = [0.0, 9.0].map(|seconds| [seconds, 0.0, 0.0, 1.3, 0.0, 0.0]).into();
        Self::new(world, Flight { waypoints, sway: 0.0, rock: 0.0 }, 640)
    }

    fn right(&mut self) -> &mut RightCamera {
        self.simulation.rig.right.as_mut().unwrap()
    }

    fn turn_right_camera(&mut self, degrees: [f64; 3]) {
        self.right().left_from_right.rotation = pose::exp(Vector3::from(degrees.map(f64::to_radians)));
    }

    fn run(&mut self, frames: u32) -> &mut Self {
        let mut pair = Frame::default();
        for _ in 0..frames {
            self.frames += 1;
            self.simulation.render(Time::from_seconds(f64::from(self.frames) / 15.0), &mut pair);
            if self.is_swapped {
                let [width, height] = pair.size();
                let right =
                    std::mem::replace(&mut pair.right, Image::from_fn(width, height, |x, y| pair.colour.at(x, y)[1]));
                pair.set_grey(&right);
            }
            self.stereo.apply(&pair, &mut self.frame);
        }
        let mut perfect = self.simulation.clone();
        perfect.rig.right = None;
        perfect.render(self.frame.time, &mut self.truth);
        self
    }

    /// The share of the pixels that have depth, and the errors of their inverse depth in stated deviations, rising.
    fn errors(&self) -> (f32, Vec<f32>) {
        let inverse = |frame: &Frame, count: u16| 1.0 / (f32::from(count) * frame.depth_unit);
        let both = self.frame.depth.pixels().iter().zip(self.truth.depth.pixels()).filter(|(own, _)| **own > 0);
        let error = |(&own, &real)| (inverse(&self.frame, own) - inverse(&self.truth, real)).abs();
        let mut errors: Vec<f32> = both.map(|counts| error(counts) / self.frame.inverse_depth_sigma).collect();
        errors.sort_by(f32::total_cmp);
        (errors.len() as f32 / self.truth.depth.pixels().len() as f32, errors)
    }

    #[track_caller]
    fn assert_accurate(&self) {
        let (density, errors) = self.errors();
        let [median, most] = [50, 92].map(|percent| errors[errors.len() * percent / 100]);
        assert!(density > 0.6 && (0.1..1.0).contains(&median) && most < 3.0, "{density}, {median}, {most}");
    }

    #[track_caller]
    fn assert_refused(&self, cause: &str) {
        let warning = self.stereo.warning().unwrap_or_default();
        assert!(warning.contains(cause), "{warning}");
        assert!(self.errors().0 < 0.02 && self.near(|_, _| true).iter().filter(|z| **z > 0.0).count() < 1000);
    }

    /// The near field's depths in metres, at the places from 0 to 1 that are `wanted`.
    fn near(&self, wanted: impl Fn(f32, f32) -> bool) -> Vec<f32> {
        let depth = &self.frame.raw_depth.as_ref().unwrap().depth;
        let (width, height) = (depth.width(), depth.height());
        let is_wanted = |i: &usize| wanted((i % width) as f32 / width as f32, (i / width) as f32 / height as f32);
        (0..width * height).filter(is_wanted).map(|i| f32::from(depth.pixels()[i]) * self.frame.depth_unit).collect()
    }
}

fn is_central(u: f32, v: f32) -> bool {
    (u - 0.5).abs() < 0.15 && (v - 0.5).abs() < 0.15
}

#[test]
fn depth_is_as_good_as_it_states_at_any_size_and_a_sound_pair_is_never_doubted() {
    for (width, runs) in [(333, 12), (640, 3), (1284, 1)] {
        let mut bench = Bench::lap(width);
        for _ in 0..runs {
            bench.run(if width > 1000 { 2 } else { 5 }).assert_accurate();
            assert_eq!(bench.stereo.warning(), None);
        }
    }
}

#[test]
fn a_plain_surface_and_one_that_is_too_near_are_never_taken_for_far() {
    let plain = Block { contrast: 0.0, ..Block::new([1.5, 0.0, 1.3], [0.1, 1.2, 1.0], 2) };
    let too_near = Block::new([0.35, 0.0, 1.3], [0.1, 0.5, 0.3], 2);
    for block in [plain, too_near] {
        let depths = Bench::facing(block).run(1).near(is_central);
        let readings = depths.iter().filter(|depth| **depth > 1.6).count();
        assert!(readings == 0, "{readings} of {}", depths.len());
    }
}

#[test]
fn a_pole_of_five_centimetres_is_in_both_depth_images() {
    let mut bench = Bench::facing(Block::new([1.5, 0.0, 1.3], [0.05, 0.05, 2.6], 2));
    let is_pole = |metres: f32| (metres - 1.475).abs() < 0.1;
    let near = bench.run(1).near(|u, _| u == 0.5).into_iter().filter(|&depth| is_pole(depth)).count();
    let mapped =
        (0..480).filter(|&y| is_pole(f32::from(bench.frame.depth.at(320, y)) * bench.frame.depth_unit)).count();
    assert!(near > 240 / 2 && mapped > 480 / 2, "{near} and {mapped}");
}

#[test]
fn a_small_row_error_is_corrected_from_the_first_frame_and_again_after_a_knock() {
    let mut bench = Bench::lap(640);
    bench.turn_right_camera([0.1, 0.0, 0.1]);
    bench.run(1).assert_accurate();
    assert_eq!(bench.run(9).stereo.warning(), None);
    bench.turn_right_camera([-0.35, 0.0, -0.2]);
    bench.run(4).assert_accurate();
    let warning = bench.run(9).stereo.warning().unwrap();
    assert!(warning.contains("no longer line up, by 0.4") && warning.contains("being corrected"), "{warning}");
}

#[test]
fn rows_that_are_far_out_of_line_are_named_and_give_no_depth_until_they_are_mended() {
    for (degrees, cause) in [(1.0, "no longer line up, by 1.0"), (-6.0, "do not match")] {
        let mut bench = Bench::lap(320);
        bench.run(10).turn_right_camera([degrees, 0.0, 0.0]);
        bench.run(14).assert_refused(cause);
        bench.turn_right_camera([0.0; 3]);
        bench.run(10).assert_accurate();
        assert_eq!(bench.stereo.warning(), None);
    }
}

#[test]
fn swapped_cameras_are_named_and_never_give_depth() {
    let mut bench = Bench { is_swapped: true, ..Bench::lap(320) };
    assert_eq!(bench.run(1).errors().0, 0.0);
    bench.run(8).assert_refused("swapped");
}

#[test]
fn a_pair_out_of_step_is_named_with_its_lag_and_has_depth_only_at_rest() {
    for (milliseconds, order) in [(15.0, "after"), (-66.7, "before")] {
        let mut bench = Bench::lap(320);
        bench.right().lag = milliseconds / 1e3;
        bench.run(30).assert_refused("out of step");
        let warning = bench.stereo.warning().unwrap();
        let named: f64 = warning.split(' ').find_map(|word| word.parse().ok()).unwrap();
        assert!((named / milliseconds.abs() - 1.0).abs() < 0.25 && warning.contains(order), "{warning}");
        bench.simulation.flight = Flight::hover(9.0);
        bench.run(3).assert_accurate();
        (bench.simulation.flight, bench.right().lag) = (Flight::laps(1.0, 16.0), 0.0);
        assert_eq!(bench.run(60).stereo.warning(), None);
    }
}

#[test]
fn noise_of_any_size_gives_hardly_any_depth() {
    let (mut random, mut frame) = (fastrand::Rng::with_seed(1), Frame::default());
    let mut stereo = StereoDepth::new(Compute::default().matcher());
    for (width, height) in [(32, 32), (32, 128), (256, 32), (33, 47), (641, 81), (199, 795), (1283, 161), (32, 32)] {
        let camera = Camera { fx: 100.0, fy: 100.0, cx: 16.0, cy: 16.0 };
        let mut pair = Frame::new(Time::default(), camera, Image::default(), 0.0);
        pair.set_grey(&Image::from_fn(width, height, |_, _| random.u8(..)));
        (pair.right, pair.baseline) = (Image::from_fn(width, height, |_, _| random.u8(..)), 0.1);
        stereo.apply(&pair, &mut frame);
        assert_eq!(
            (frame.size(), frame.raw_depth.as_ref().unwrap().frame_from_depth),
            ([width, height], Pose::identity())
        );
        assert!(
            frame.depth.pixels().iter().filter(|depth| **depth > 0).count() * 100 < width * height,
            "{width}x{height}"
        );
    }
}
