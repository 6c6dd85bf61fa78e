//! Keyframes for tests, rendered by the simulator at their true poses.

use voxroam_core::geometry::{Frame, Image, Time};
use voxroam_core::model::{DEPTH_UNIT, Keyframe, KeyframeId, Placement, View};
use voxroam_simulator::{Corridors, Flight, Rig, Simulation, World};
use voxroam_store::fixtures::placement;

/// Laps of the simulator's room, of twelve seconds each, through a small camera.
pub fn room(laps: f64) -> Simulation {
    let rig = Rig { width: 160, height: 120, depth_noise: 0.0007, ..Rig::default() };
    Simulation::new(World::room(1), Flight::laps(laps, 12.0), rig, 1)
}

/// Keyframes a metre apart along corridors that do not come back on themselves, at their true poses.
pub fn corridor(count: u32) -> Vec<(Keyframe, Placement)> {
    let corridors = Corridors::new(2000.0, 2000.0, 1);
    let flight = corridors.flight(0.0..count.into(), 1.0, 1);
    let mut simulation = Simulation::new(World::default(), flight, room(1.0).rig, 1);
    let step = |id: u32| {
        simulation.world = corridors.around(simulation.flight.pose(id.into()).translation.vector);
        shoot(&simulation, id, Time::from_seconds(id.into()))
    };
    (0..count).map(step).collect()
}

/// Keyframes evenly spaced over a flight, at their true poses.
pub fn film(simulation: &Simulation, count: u32) -> Vec<(Keyframe, Placement)> {
    let time = |id: u32| Time::from_seconds(simulation.flight.seconds() * f64::from(id) / f64::from(count));
    (0..count).map(|id| shoot(simulation, id, time(id))).collect()
}

fn shoot(simulation: &Simulation, id: u32, time: Time) -> (Keyframe, Placement) {
    let mut frame = Frame::default();
    simulation.render(time, &mut frame);
    let (width, height) = (frame.colour.width(), frame.colour.height());
    let mix = |x, y, shares: [f32; 3]| (0..3).map(|c| shares[c] * f32::from(frame.colour.at(x, y)[c])).sum::<f32>();
    let count = |x, y| (f32::from(frame.depth.at(x, y)) * frame.depth_unit / DEPTH_UNIT).round() as u16;
    let chroma = [[-0.1687, -0.3313, 0.5], [0.5, -0.4187, -0.0813]];
    let view = View {
        camera: frame.camera,
        depth: Image::from_fn(frame.depth.width(), frame.depth.height(), count),
        luma: Image::from_fn(width, height, |x, y| (mix(x, y, [0.299, 0.587, 0.114]) + 0.5) as u8),
        chroma: Image::from_fn(width / 2, height / 2, |x, y| chroma.map(|c| (mix(2 * x, 2 * y, c) + 128.5) as u8)),
        ..View::default()
    };
    (Keyframe { id: KeyframeId(id), time, view, features: Vec::new() }, placement(id, simulation.true_pose(time)))
}
