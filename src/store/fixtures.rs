//! Maps for tests, written straight from keyframes at known poses.

use super::{MapWriter, Mode};
use std::path::Path;
use voxroam_core::geometry::{Camera, Image, Pose, Time};
use voxroam_core::model::{
    Anchor, Feature, FramePose, Keyframe, KeyframeId, Landmark, PartId, Placement, Record, Session, TrackingState, View,
};

pub fn session() -> Record {
    Record::Session(Session { source: "test".into(), backend: "cpu".into(), voxel: 0.02 })
}

pub fn placement(id: u32, part_from_camera: Pose) -> Placement {
    Placement { keyframe: KeyframeId(id), part: PartId(0), part_from_camera }
}

/// A frame taken from where its keyframe was.
pub fn frame(millis: i64, anchor: u32) -> FramePose {
    let anchor = Anchor::at(KeyframeId(anchor));
    FramePose {
        time: Time::from_nanos(millis * 1_000_000),
        state: TrackingState::Tracking,
        anchor,
        blend: None,
        sigma: 0.01,
    }
}

/// Small random images of any shape, with holes and jumps.
pub fn noise(id: u32, random: &mut fastrand::Rng) -> Keyframe {
    let (width, height, spread) = (random.usize(1..40), random.usize(1..30), 1 << random.u32(..17));
    let depth =
        Image::from_fn(width, height, |_, _| (2000 + random.u32(..spread)) as u16 * u16::from(random.u8(..) > 30));
    let mut view = View { camera: Camera { fx: 30.0, fy: 30.0, cx: 20.0, cy: 15.0 }, depth, ..View::default() };
    if random.u8(..4) > 0 {
        view.luma = Image::from_fn(width, height, |_, _| random.u8(..));
        view.chroma = Image::from_fn(width / 2, height / 2, |_, _| [random.u8(..), random.u8(..)]);
    }
    if id % 2 == 1 {
        let landmark = |i: u32| Landmark { pixel: [i as f32, 0.5], inverse_depth: 0.1, sigma: 0.01 };
        (view.inverse_depth_sigma, view.scale_sigma, view.landmarks) =
            (0.004, 0.02, (1..id % 8).map(landmark).collect());
    }
    let features =
        (0..random.u32(..5)).map(|i| Feature { point: [i as f32, 0.5, 2.0], descriptor: [random.u32(..); 8] });
    Keyframe { id: KeyframeId(id), time: Time::from_seconds(id.into()), view, features: features.collect() }
}

/// Stores a keyframe, its placement and one frame.
pub fn append(writer: &MapWriter, keyframe: &Keyframe, placement: Placement) {
    writer.append_keyframe(keyframe).unwrap();
    writer.append(&Record::Placements(vec![placement])).unwrap();
    writer.append(&Record::Frames(vec![frame(keyframe.time.nanos() / 1_000_000, keyframe.id.0)])).unwrap();
}

/// Adds a session with these keyframes to a map, which is made if need be.
pub fn write(map: &Path, keyframes: &[(Keyframe, Placement)]) -> MapWriter {
    let (writer, _) = MapWriter::open(map, Mode::Resume, None).unwrap();
    writer.append(&session()).unwrap();
    keyframes.iter().for_each(|(keyframe, placement)| append(&writer, keyframe, *placement));
    writer
}
