//! Planes in rendered views, and what their edges do for drift.

use super::*;
use nalgebra::{Matrix6, Vector3};
use voxroam_compute::cpu::registration::CpuRegistration;
use voxroam_core::geometry::{Frame, Image, Time};
use voxroam_core::model::{DEPTH_UNIT, Keyframe, PartId};
use voxroam_graph::Graph;
use voxroam_simulator::{Block, Flight, Rig, Simulation, World};

struct InMemory(Vec<Arc<Keyframe>>);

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
