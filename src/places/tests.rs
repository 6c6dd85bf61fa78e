//! Planes in rendered views, what their edges do for drift, and which views count as the same place.

use super::*;
use nalgebra::{Matrix6, Vector3};
use voxroam_compute::cpu::registration::CpuRegistration;
use voxroam_core::geometry::{Frame, Image, Time};
use voxroam_core::model::{DEPTH_UNIT, Keyframe, PartId};
use voxroam_graph::Graph;
use voxroam_simulator::{Block, Flight, Rig, Simulation, World};

pub(super) struct InMemory(pub Vec<Arc<Keyframe>>);

impl Keyframes for InMemory {
    fn load(&self, id: KeyframeId) -> Option<Arc<Keyframe>> {
        self.0.get(id.index()).cloned()
    }

    fn features(&self, _: KeyframeId) -> Option<Vec<Feature>> {
        None
    }
}

/// Depth-only keyframes, a metre apart, looking at a plain wall and the floor.
fn along_a_wall(seed: u64) -> (Simulation, InMemory) {
    let world = World { blocks: vec![Block::new([0.0, 0.0, 2.0], [80.0, 4.0, 4.0], 1)], lamps: Vec::new() };
    let flight = Flight::through(&(0..14).map(|i| [i.into(), i.into(), 0.0, 1.0, 1.57, -0.4]).collect::<Vec<_>>());
    let simulation = Simulation::new(
        world,
        flight,
        Rig { width: 160, height: 120, depth_only: true, depth_noise: 0.002, ..Rig::default() },
        seed,
    );
    let keyframe = |number: u32| {
        let mut frame = Frame::default();
        simulation.render(Time::from_seconds(number.into()), &mut frame);
        let depth = Image::from_fn(160, 120, |x, y| {
            (f32::from(frame.depth.at(x, y)) * frame.depth_unit / DEPTH_UNIT).round() as u16
        });
        Arc::new(Keyframe {
            id: KeyframeId(number),
            time: frame.time,
            view: View { camera: frame.camera, depth, ..View::default() },
            features: Vec::new(),
        })
    };
    let stored = InMemory((0..14).map(keyframe).collect());
    (simulation, stored)
}

#[test]
fn clustering_finds_the_wall_and_the_floor() {
    let ((simulation, stored), mut view) = (along_a_wall(1), voxroam_align::Pyramid::default());
    view.fill_from_view(&stored.0[3].view);
    let (found, world_from_camera) = (planes::extract(&view), simulation.true_pose(stored.0[3].time));
    assert_eq!(found.len(), 2, "{found:?}");
    for (normal, offset) in [(-Vector3::y(), -2.0), (Vector3::z(), 0.0)] {
        let plane = found.iter().find(|plane| (world_from_camera * plane.normal).angle(&normal) < 0.005).unwrap();
        assert!((world_from_camera.transform_point(&plane.centre.into()).coords.dot(&normal) - offset).abs() < 0.002);
    }
}

#[test]
fn plane_edges_cut_the_drift_along_a_plain_wall() {
    let squared_errors = |seed: u64, with_planes: bool| {
        let (simulation, stored) = along_a_wall(seed);
        let (keyframes, mut graph) = (stored.0.clone(), Graph::default());
        let mut places = Places::new(Aligner::new(Box::new(CpuRegistration)), Arc::new(stored));
        let truth = |id: KeyframeId| simulation.true_pose(keyframes[id.index()].time);
        for keyframe in &keyframes {
            let own = Placement { keyframe: keyframe.id, part: PartId(0), part_from_camera: truth(keyframe.id) };
            places.look_at(keyframe.id, &keyframe.view);
            graph.add_keyframe(&own, keyframe.time, false);
            if let Some(parent) = keyframe.id.0.checked_sub(1).map(KeyframeId) {
                let guess = truth(parent).inv_mul(&own.part_from_camera);
                let mut edge = places
                    .edge_to(&Candidate { keyframe: parent, guess, search: Search::Narrow }, EdgeKind::Odometry)
                    .unwrap();
                edge.constraint.moments += Constraint::from_information(guess, &(Matrix6::identity() * 100.0)).moments;
                graph.add_edge(&edge);
            }
            graph.optimise();
            let own = graph.placement(keyframe.id).unwrap();
            places
                .plane_edge(&own, |id| graph.placement(id))
                .filter(|_| with_planes)
                .into_iter()
                .for_each(|edge| graph.add_edge(&edge));
        }
        graph.polish();
        // Only the errors across the planes: nothing shows where along them the camera is.
        graph
            .placements()
            .map(|p| (p.part_from_camera.translation.vector - truth(p.keyframe).translation.vector).yz().norm_squared())
            .sum::<f64>()
    };
    let [without, with] =
        [false, true].map(|planes| ((0..4).map(|seed| squared_errors(seed, planes)).sum::<f64>() / 56.0).sqrt());
    println!("drift across the planes: {:.1} mm without plane edges, {:.1} mm with", without * 1e3, with * 1e3);
    assert!(with < 0.7 * without, "{with} {without}");
}

/// A corner of the simulator's room. `light` scales the brightness at each share of the image's width.
fn corner(world: World, light: impl Fn(f32) -> f32) -> View {
    let rig = Rig { width: 320, height: 240, ..Rig::default() };
    view_of(&Simulation::new(world, Flight::hover(1.0), rig, 1), Time::default(), light)
}

/// The rig must be of 320x240.
pub(super) fn view_of(simulation: &Simulation, time: Time, light: impl Fn(f32) -> f32) -> View {
    let mut frame = Frame::default();
    simulation.render(time, &mut frame);
    let metres = |x, y| f32::from(frame.depth.at(x, y)) * frame.depth_unit;
    View {
        camera: frame.camera,
        depth: Image::from_fn(320, 240, |x, y| (metres(x, y) / DEPTH_UNIT).round() as u16),
        luma: Image::from_fn(320, 240, |x, y| (f32::from(frame.colour.at(x, y)[1]) * light(x as f32 / 320.0)) as u8),
        chroma: Image::new(160, 120),
        ..View::default()
    }
}

#[test]
fn a_place_is_the_same_by_another_lamp_but_not_with_other_paint() {
    let by_day = Keyframe { view: corner(World::room(1), |across| 1.0 - 0.6 * across), ..Keyframe::default() };
    let mut places = Places::new(Aligner::new(Box::new(CpuRegistration)), Arc::new(InMemory(vec![Arc::new(by_day)])));
    let candidate = Candidate { keyframe: KeyframeId(0), guess: Pose::identity(), search: Search::Narrow };
    let mut repainted = World::room(1);
    repainted.blocks.iter_mut().for_each(|block| block.seed ^= 1);
    for (world, is_same) in [(World::room(1), true), (repainted, false)] {
        places.look_at(KeyframeId(1), &corner(world, |across| 0.4 + 0.6 * across));
        assert_eq!(places.edge_to(&candidate, EdgeKind::Loop).is_some(), is_same);
        let request = Request::new(&places.new, &places.old.pyramid, candidate.guess, candidate.search);
        let correlation = places.aligner.align(&request).correlation();
        assert!(!is_same || correlation.unwrap() < LEAST_CORRELATION, "the light must matter: {correlation:?}");
    }
}

#[test]
fn views_conflict_over_a_wall_but_not_over_a_person_or_a_little_drift() {
    let with = |width: f64| {
        let mut world = World::room(1);
        let centre = [0.3 + 1.2 * 0.7f64.cos(), 0.2 + 1.2 * 0.7f64.sin(), 1.3];
        world.blocks.push(Block::new(centre, [0.1, width, 2.6], 9).turned(0.7));
        corner(world, |_| 1.0)
    };
    let (empty, drift) = (corner(World::room(1), |_| 1.0), Pose::new(Vector3::repeat(0.05), Vector3::y() * 0.02));
    for (other, conflicts) in [(empty.clone(), false), (with(0.3), false), (with(1.5), true)] {
        assert_eq!(conflict::views_conflict(&empty, &other, &drift), conflicts);
        assert_eq!(conflict::views_conflict(&other, &empty, &drift), conflicts);
    }
}
