//! Maps for tests, written straight from the simulator at known poses.

use super::{MapWriter, Mode};
use crate::geometry::{Camera, Frame, Image, Pose, Time};
use crate::model::{
    Anchor, DEPTH_UNIT, Feature, FramePose, Keyframe, KeyframeId, PartId, Placement, Record, Session, TrackingState,
    View,
};
use crate::sensors::simulator::{Flight, Rig, Simulation, World};
use std::path::Path;

pub(crate) fn session() -> Record {
    Record::Session(Session { source: "test".into(), backend: "cpu".into(), voxel: 0.02 })
}

pub(crate) fn placement(id: u32, part_from_camera: Pose) -> Placement {
    Placement { keyframe: KeyframeId(id), part: PartId(0), part_from_camera }
}

/// A frame taken from where its keyframe was.
pub(crate) fn frame(millis: i64, anchor: u32) -> FramePose {
    let anchor = Anchor { keyframe: KeyframeId(anchor), keyframe_from_camera: Pose::identity() };
    FramePose { time: Time::from_nanos(millis * 1_000_000), state: TrackingState::Tracking, anchor, blend: None }
}

/// Small random images of any shape, with holes and jumps.
pub(crate) fn noise(id: u32, random: &mut fastrand::Rng) -> Keyframe {
    let (width, height, spread) = (random.usize(1..40), random.usize(1..30), 1 << random.u32(..17));
    let depth =
        Image::from_fn(width, height, |_, _| (2000 + random.u32(..spread)) as u16 * u16::from(random.u8(..) > 30));
    let mut view = View { camera: Camera { fx: 30.0, fy: 30.0, cx: 20.0, cy: 15.0 }, depth, ..View::default() };
    if random.u8(..4) > 0 {
        view.luma = Image::from_fn(width, height, |_, _| random.u8(..));
        view.chroma = Image::from_fn(width / 2, height / 2, |_, _| [random.u8(..), random.u8(..)]);
    }
    let features =
        (0..random.u32(..5)).map(|i| Feature { point: [i as f32, 0.5, 2.0], descriptor: [random.u32(..); 8] });
    Keyframe { id: KeyframeId(id), time: Time::from_seconds(id.into()), view, features: features.collect() }
}

/// Laps of the simulator's room, of twelve seconds each, through a small camera.
pub(crate) fn room(laps: f64) -> Simulation {
    let rig = Rig { width: 160, height: 120, depth_noise: 0.0007, ..Rig::default() };
    Simulation::new(World::room(1), Flight::laps(laps, 12.0), rig, 1)
}

/// Keyframes evenly spaced over a flight, at their true poses.
pub(crate) fn film(simulation: &Simulation, count: u32) -> Vec<(Keyframe, Placement)> {
    let mut frame = Frame::default();
    let shoot = |id: u32| {
        let time = Time::from_seconds(simulation.flight.seconds() * f64::from(id) / f64::from(count));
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
        };
        (Keyframe { id: KeyframeId(id), time, view, features: Vec::new() }, placement(id, simulation.true_pose(time)))
    };
    (0..count).map(shoot).collect()
}

/// Stores a keyframe, its placement and one frame.
pub(crate) fn append(writer: &MapWriter, keyframe: &Keyframe, placement: Placement) {
    writer.append_keyframe(keyframe).unwrap();
    writer.append(&Record::Placements(vec![placement])).unwrap();
    writer.append(&Record::Frames(vec![frame(keyframe.time.nanos() / 1_000_000, keyframe.id.0)])).unwrap();
}

/// Adds a session with these keyframes to a map, which is made if need be.
pub(crate) fn write(map: &Path, keyframes: &[(Keyframe, Placement)]) -> MapWriter {
    let (writer, _) = MapWriter::open(map, Mode::Resume, None).unwrap();
    writer.append(&session()).unwrap();
    keyframes.iter().for_each(|(keyframe, placement)| append(&writer, keyframe, *placement));
    writer
}
