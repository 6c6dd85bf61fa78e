//! Poses that the user names. Each hangs on a keyframe, and so follows that keyframe's corrections.

use super::posted::{Posted, PostedMap};
use std::collections::BTreeMap;
use std::sync::{Mutex, MutexGuard, PoisonError};
use voxroam_core::error::{Result, bail};
use voxroam_core::geometry::{Pose, Time, pose};
use voxroam_core::model::{Anchor, FramePose, KeyframeId, Record, Revocation, Session, TrackingState};
use voxroam_export::anchors::NamedAnchor;
use voxroam_store::{Appender, Archive, MapReader, MapState, MapWriter};

const LONGEST_NAME: usize = 64;
const MOST_ANCHORS: usize = 4096;
/// Metres within which an anchor hangs on the camera's own keyframe. Another may be nearer only by drift.
const AT_HAND: f64 = 3.0;
/// Metres from its keyframe, beyond which an anchor would swing too far with it to be of use.
const FURTHEST: f64 = 100.0;
/// Metres at which a turn between two poses is weighed against the way between them.
const LEVER: f64 = 1.0;
/// Seconds from a time that the user gives to the frame that is taken for it.
const NEAR_IN_TIME: f64 = 0.5;
/// The source that the session of an edit to a stored map names.
const SOURCE: &str = "anchor";

/// Each with the time of the frame at which it was set, if that was in this session.
type Named = BTreeMap<String, (Anchor, Option<Time>)>;

/// The anchors of a map that is open.
pub(super) struct Anchors {
    /// None while localising, when the map must not change.
    log: Option<Appender>,
    archive: Archive,
    named: Mutex<Named>,
}

impl Anchors {
    pub(super) fn new(log: Option<Appender>, archive: Archive, state: &MapState) -> Self {
        let named = state.anchors.iter().map(|(name, anchor)| (name.clone(), (*anchor, None))).collect();
        Self { log, archive, named: Mutex::new(named) }
    }

    /// Those in the main part.
    pub(super) fn list(&self, posted: &Posted, map: &PostedMap) -> Vec<NamedAnchor> {
        let placed = |(name, (anchor, _)): (&String, &(Anchor, _))| {
            let (_, pose) = posted.poses([anchor.keyframe], map, &self.archive).pop()?;
            Some(NamedAnchor::new(name, &(pose * anchor.keyframe_from_camera)))
        };
        self.named().iter().filter_map(placed).collect()
    }

    pub(super) fn set(&self, name: &str, map_from_anchor: &Pose, posted: &Posted, map: &PostedMap) -> Result<()> {
        let mut named = self.named();
        // With the camera's own keyframe, a pose that is far from all is told from a map that has none.
        let poses = posted.poses(posted.round(map_from_anchor, FURTHEST).chain(map.reference), map, &self.archive);
        let own = poses
            .iter()
            .find(|(id, own)| Some(*id) == map.reference && pose::displacement(own, map_from_anchor, 0.0) < AT_HAND);
        let anchor = nearest(own.map_or(&poses[..], std::slice::from_ref), map_from_anchor)?;
        check(name, named.len() - usize::from(named.contains_key(name)))?;
        self.append(&Record::NamedAnchor(name.into(), Some(anchor)))?;
        named.insert(name.into(), (anchor, own.and(map.camera).map(|(time, _)| time)));
        Ok(())
    }

    pub(super) fn remove(&self, name: &str) -> Result<()> {
        let mut named = self.named();
        if !named.contains_key(name) {
            bail!(NotFound: "there is no anchor {name:?}");
        }
        self.append(&Record::NamedAnchor(name.into(), None))?;
        named.remove(name);
        Ok(())
    }

    /// Does work with the keyframes on which anchors hang. No anchor is set meanwhile.
    pub(super) fn hold(&self, work: impl FnOnce(&mut dyn Iterator<Item = KeyframeId>)) {
        work(&mut self.named().values().map(|(anchor, _)| anchor.keyframe));
    }

    /// Moves those that were set while the camera was taken to be at a look-alike, as its frames are moved.
    pub(super) fn revoke(&self, revocation: &Revocation) {
        for (name, (anchor, time)) in self.named().iter_mut() {
            let Some(time) = *time else { continue };
            // The frames of the last second are not yet known to the revocation.
            let time = time.min(revocation.during[1]);
            let mut frame =
                FramePose { time, state: TrackingState::Tracking, anchor: *anchor, blend: None, sigma: 0.0 };
            revocation.correct(&mut frame);
            if std::mem::replace(anchor, frame.anchor) != frame.anchor
                && let Err(error) = self.append(&Record::NamedAnchor(name.clone(), Some(frame.anchor)))
            {
                log::warn!("the anchor {name:?} was set at a look-alike, and stays there in the log: {error}");
            }
        }
    }

    fn append(&self, record: &Record) -> Result<()> {
        let Some(log) = &self.log else { bail!("the map is only being localised in, so its anchors cannot change") };
        log.append(record)
    }

    fn named(&self) -> MutexGuard<'_, Named> {
        self.named.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// Whether an anchor of this name may join so many others.
fn check(name: &str, others: usize) -> Result<()> {
    if !(1..=LONGEST_NAME).contains(&name.len()) || name.contains(|c: char| c.is_whitespace() || c.is_control()) {
        bail!("an anchor's name must be 1 to {LONGEST_NAME} bytes without spaces, such as dock-1");
    }
    if others >= MOST_ANCHORS {
        bail!("the map has {MOST_ANCHORS} anchors already. Remove one first");
    }
    Ok(())
}

/// A pose, told from the nearest of some keyframes.
fn nearest(keyframes: &[(KeyframeId, Pose)], map_from_anchor: &Pose) -> Result<Anchor> {
    let distance = |own: &Pose| pose::displacement(own, map_from_anchor, LEVER);
    match keyframes.iter().min_by(|a, b| distance(&a.1).total_cmp(&distance(&b.1))) {
        None => bail!(NotFound: "the map has no keyframe yet that an anchor could follow"),
        Some((keyframe, own)) if distance(own) < FURTHEST => {
            Ok(Anchor { keyframe: *keyframe, keyframe_from_camera: pose::normalised(own.inv_mul(map_from_anchor)) })
        }
        Some(_) => bail!("an anchor must be within {FURTHEST} m of where the camera has been. Is it in metres?"),
    }
}

/// What to do about an anchor of a stored map.
#[derive(Clone, Copy)]
pub(crate) enum Edit {
    /// In the main part's frame.
    SetTo(Pose),
    /// Where the camera was at this time. Of several sessions that have it, the last.
    SetAt(Time),
    Remove,
}

/// Sets or removes an anchor of a map that nothing else is writing.
pub(crate) fn edit(map: &std::path::Path, name: &str, edit: Edit) -> Result<()> {
    // Whatever can be refused is, before the writer adds a segment.
    let stored = MapReader::open(map)?;
    let state = stored.state();
    let anchor = match edit {
        Edit::SetTo(pose) => Some(nearest(&voxroam_ground::Views::of(&stored, state.main_part()).poses, &pose)?),
        Edit::SetAt(time) => Some(frame_at(&stored, time)?),
        Edit::Remove if state.anchors.contains_key(name) => None,
        Edit::Remove => bail!(NotFound: "there is no anchor {name:?}. `voxroam info` lists them"),
    };
    if anchor.is_some() {
        check(name, state.anchors.len() - usize::from(state.anchors.contains_key(name)))?;
    }
    let (writer, opened) = MapWriter::open(map, voxroam_store::Mode::Resume, None)?;
    if opened.archive().identity() != stored.archive().identity() {
        bail!(Busy: "{}: the map has just been replaced. Try again", map.display());
    }
    let session = state.sessions.last().map(|last| Session { source: SOURCE.into(), ..last.session.clone() });
    let mut records = session.map(Record::Session).into_iter().chain([Record::NamedAnchor(name.into(), anchor)]);
    records.try_for_each(|record| writer.appender().append(&record))?;
    writer.finish()
}

fn frame_at(map: &MapReader, time: Time) -> Result<Anchor> {
    let (mut best, mut gap) = (None, NEAR_IN_TIME);
    for record in map.records() {
        match record? {
            Record::Session(_) => gap = NEAR_IN_TIME,
            Record::Frames(frames) => {
                for frame in frames {
                    if frame.time.since(time).abs() <= gap {
                        (best, gap) = (Some(frame), frame.time.since(time).abs());
                    }
                }
            }
            _ => {}
        }
    }
    let placed = best.and_then(|frame| {
        let (_, pose) = frame.resolve(|id| map.state().placement(id))?;
        Some((map.state().placement(frame.anchor.keyframe)?, pose))
    });
    let Some((own, pose)) = placed else {
        bail!(NotFound: "no frame within {NEAR_IN_TIME} s of {time} has a pose. Give a time as the exported trajectory has it");
    };
    Ok(Anchor { keyframe: own.keyframe, keyframe_from_camera: own.part_from_camera.inv_mul(&pose) })
}

#[test]
fn an_anchor_that_was_set_at_a_look_alike_moves_when_the_join_is_undone() {
    use voxroam_store::fixtures::{noise, placement, write};
    let (folder, mut random) = (tempfile::tempdir().unwrap(), fastrand::Rng::with_seed(1));
    let keyframes =
        [0, 1].map(|id| (noise(id, &mut random), placement(id, Pose::translation(8.0 * f64::from(id), 0.0, 0.0))));
    let writer = write(folder.path(), &keyframes);
    let (anchors, [old, new]) =
        (Anchors::new(Some(writer.appender()), writer.archive(), &MapState::default()), [0, 1].map(KeyframeId));
    let set_at = |seconds| (Anchor::at(old), Some(Time::from_seconds(seconds)));
    anchors.named().extend([("before".into(), set_at(1.0)), ("during".into(), set_at(6.0))]);
    let closure = voxroam_core::model::Closure { first: new, old_side: std::iter::once(0..1).collect(), is_join: true };
    let during = [5.0, 9.0].map(Time::from_seconds);
    anchors.revoke(&Revocation { closure, end: KeyframeId(2), during, anchors: vec![(old, Anchor::at(new))] });
    writer.finish().unwrap();
    assert_eq!(Vec::from_iter(anchors.named().values().map(|(anchor, _)| anchor.keyframe)), [old, new]);
    assert_eq!(MapReader::open(folder.path()).unwrap().state().anchors["during"].keyframe, new);
}
