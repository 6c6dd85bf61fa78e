//! Copies what a map amounts to into another log, without what later records have replaced.
//!
//! Merging copies several maps under new numbers. Compaction copies one, less its retired keyframes: whatever hung on
//! such a keyframe hangs on its heir instead, as if the two were one rigid body.

use super::{Edges, MapReader, MapState, MapWriter};
use std::collections::{BTreeMap, BTreeSet};
use voxroam_core::error::Result;
use voxroam_core::geometry::Pose;
use voxroam_core::model::{
    Anchor, Closure, Constraint, Edge, EdgeKind, InertialLink, Keyframe, KeyframeId, Loop, Moments, PartId, Placement,
    Record, Revocation,
};

/// For each retired keyframe, the one that takes its place, which is in the same part and is not retired.
pub(crate) type Heirs = BTreeMap<KeyframeId, KeyframeId>;

/// How a map is copied. The default changes nothing.
#[derive(Default)]
pub struct Rewrite {
    /// Added to the numbers of its keyframes and parts.
    pub offset: u32,
    /// Whether its IMU's factors are left out, and its wheels'. Its other edges then hold the keyframes where they are.
    pub drops_imu: bool,
    pub drops_wheels: bool,
    /// Whether the robot's own body is taken out of the keyframes, since its mask will not go with them.
    pub erases_body: bool,
    pub(crate) heirs: Heirs,
}

impl Rewrite {
    /// Copies the sessions, with their keyframes, edges and frames. What holds for a map as a whole is left to
    /// [`finish`]. `go_on` is asked before each keyframe, and if it says no, so does this.
    pub fn copy(&self, map: &MapReader, writer: &MapWriter, go_on: &mut dyn FnMut() -> bool) -> Result<bool> {
        let (state, mut has_begun) = (map.state(), false);
        for record in map.records() {
            let record = record?;
            // A frame may come to hang on a keyframe of a later session, so all keyframes go into the first.
            if !std::mem::replace(&mut has_begun, true) {
                let is_session = matches!(record, Record::Session(_));
                is_session.then(|| writer.append(&record)).transpose()?;
                if !self.copy_graph(map, writer, go_on)? {
                    return Ok(false);
                }
                if is_session {
                    continue;
                }
            }
            self.carry(state, record).map_or(Ok(()), |record| writer.append(&record))?;
        }
        Ok(true)
    }

    pub fn part(&self, part: PartId) -> PartId {
        PartId(part.0.wrapping_add(self.offset))
    }

    /// The same pose, on a keyframe of the copy.
    pub fn anchor(&self, state: &MapState, anchor: &Anchor) -> Anchor {
        let own = self.heir(state, anchor.keyframe).map_or(*anchor, |heir| heir.then(&anchor.keyframe_from_camera));
        Anchor { keyframe: self.number(own.keyframe), ..own }
    }

    fn number(&self, id: KeyframeId) -> KeyframeId {
        KeyframeId(id.0.saturating_add(self.offset))
    }

    /// None for a keyframe that is retired.
    fn kept(&self, id: KeyframeId) -> Option<KeyframeId> {
        (!self.heirs.contains_key(&id)).then(|| self.number(id))
    }

    /// Where a retired keyframe is, told from its heir.
    fn heir(&self, state: &MapState, id: KeyframeId) -> Option<Anchor> {
        let keyframe = *self.heirs.get(&id)?;
        Some(Anchor { keyframe, keyframe_from_camera: relative(state, keyframe, id)? })
    }

    fn copy_graph(&self, map: &MapReader, writer: &MapWriter, go_on: &mut dyn FnMut() -> bool) -> Result<bool> {
        let (state, archive, mut placements) = (map.state(), map.archive(), Vec::new());
        for placement in state.placements() {
            let Some(id) = self.kept(placement.keyframe) else { continue };
            if !go_on() || writer.is_full() {
                return Ok(false);
            }
            let mut keyframe = Keyframe { id, ..(*archive.load(placement.keyframe)?).clone() };
            if let Some(body) = state.body_mask.filter(|_| self.erases_body) {
                body.erase_near(&mut keyframe.view.depth);
            }
            writer.append_keyframe(&keyframe)?;
            placements.push(Placement { keyframe: id, part: self.part(placement.part), ..placement });
        }
        writer.append(&Record::Placements(placements))?;
        self.copy_factors(map, writer)?;
        for (&(old, new), &accepted) in &state.loops {
            let verdict = self.kept(old).zip(self.kept(new)).map(|(old, new)| Loop { old, new, accepted });
            verdict.map_or(Ok(()), |verdict| writer.append(&Record::Loop(verdict)))?;
        }
        Ok(true)
    }

    /// In the order of their newer ends, as in flight, so that a large map can be condensed as it is read.
    fn copy_factors(&self, map: &MapReader, writer: &MapWriter) -> Result<()> {
        let (edges, mut written, mut factors) = (Edges::of(map)?, BTreeSet::new(), Vec::new());
        for record in map.records().take_while(|_| !self.drops_imu) {
            if let Record::Inertial(link) = record?
                && let Some((from, to)) = self.kept(link.from).zip(self.kept(link.to))
            {
                factors.push((to, Record::Inertial(Box::new(InertialLink { from, to, ..*link }))));
            }
        }
        // Of several edges that come to have the same ends, one that was measured between those is kept.
        let is_direct = |edge: &&Edge| self.kept(edge.target).and(self.kept(edge.source)).is_some();
        let ranked = edges.iter().filter(is_direct).chain(edges.iter().filter(|edge| !is_direct(edge)));
        let kept = ranked
            .filter_map(|edge| self.edge(map.state(), edge))
            .filter(|edge| written.insert((edge.target, edge.source, edge.kind)));
        factors.extend(kept.map(|edge| (edge.source.max(edge.target), Record::Edge(Box::new(edge)))));
        factors.sort_by_key(|(newer, _)| *newer);
        factors.iter().try_for_each(|(_, record)| writer.append(record))
    }

    /// None for an edge that is of no more use.
    fn edge(&self, state: &MapState, edge: &Edge) -> Option<Edge> {
        let heirs = [edge.target, edge.source].map(|id| self.heir(state, id));
        let [target, source] =
            [(heirs[0], edge.target), (heirs[1], edge.source)].map(|(heir, id)| heir.unwrap_or(Anchor::at(id)));
        let is_moved = heirs.iter().any(Option::is_some);
        let is_dropped = match edge.kind {
            EdgeKind::Wheels => is_moved || self.drops_wheels,
            kind => is_moved && kind == EdgeKind::Plane,
        };
        if is_dropped || target.keyframe == source.keyframe {
            return None;
        }
        let constraint = match is_moved || self.drops_imu || self.drops_wheels {
            true => Constraint {
                target_from_source: relative(state, target.keyframe, source.keyframe)?,
                moments: carried(&edge.constraint.moments, &target.keyframe_from_camera, &source.keyframe_from_camera),
            },
            false => edge.constraint.clone(),
        };
        Some(Edge { target: self.number(target.keyframe), source: self.number(source.keyframe), constraint, ..*edge })
    }

    /// A record as it goes into the copy. None if it is left out, or is copied in its final state.
    fn carry(&self, state: &MapState, record: Record) -> Option<Record> {
        Some(match record {
            Record::Session(_) | Record::Backend(_) | Record::Vitals(_) => record,
            Record::Frames(mut frames) => {
                for frame in &mut frames {
                    frame.anchor = self.anchor(state, &frame.anchor);
                    frame.blend = frame.blend.map(|(anchor, share)| (self.anchor(state, &anchor), share));
                }
                Record::Frames(frames)
            }
            Record::Ferns(id, code) => Record::Ferns(self.kept(id)?, code),
            Record::Motions(motions) => {
                let kept: Vec<_> = motions.into_iter().filter_map(|(id, own)| Some((self.kept(id)?, own))).collect();
                (!kept.is_empty()).then_some(Record::Motions(kept))?
            }
            // Its frames are corrected already. It stays so that the same mistake is not made again.
            Record::Revocation(Revocation { closure, end, during, .. }) => {
                let number = |id: u32| self.number(KeyframeId(id)).0;
                let old_side = closure.old_side.iter().map(|run| number(run.start)..number(run.end)).collect();
                let closure = Closure { first: self.number(closure.first), old_side, ..closure };
                Record::Revocation(Revocation { closure, end: self.number(end), during, anchors: Vec::new() })
            }
            Record::Inertial(_) | Record::Closure(_) | Record::Placements(_) | Record::Loop(_) => return None,
            Record::Edge(_) | Record::EdgeDropped { .. } | Record::Level(_) | Record::MapFrames(_) => return None,
            Record::Calibration(_) | Record::BodyMask(_) | Record::Base(_) | Record::NamedAnchor(..) => return None,
        })
    }
}

/// Ends a copy of these maps with their parts' frames, their anchors, and the first one's account of its robot.
/// Where two maps have an anchor of one name, the earlier map's holds.
pub fn finish(maps: &[(&MapReader, &Rewrite)], writer: &MapWriter) -> Result<()> {
    let (mut frames, mut level, mut anchors) = (Vec::new(), Vec::new(), BTreeMap::new());
    for (map, rewrite) in maps {
        let state = map.state();
        frames.extend(state.parts().into_keys().map(|part| (rewrite.part(part), map.map_frame(part))));
        level
            .extend(state.parts().into_keys().filter(|part| state.level.contains(part)).map(|part| rewrite.part(part)));
        for (name, anchor) in &state.anchors {
            anchors.entry(name.clone()).or_insert_with(|| rewrite.anchor(state, anchor));
        }
    }
    let first = maps.first().map(|(map, _)| map.state());
    let robot = [
        maps.iter().find_map(|(map, _)| map.state().calibration).map(Record::Calibration),
        first.and_then(|state| state.body_mask).map(Record::BodyMask),
        first.and_then(|state| state.base).map(|base| Record::Base(Box::new(base))),
    ];
    let anchors = anchors.into_iter().map(|(name, anchor)| Record::NamedAnchor(name, Some(anchor)));
    let mut records =
        [Record::MapFrames(frames), Record::Level(level)].into_iter().chain(robot.into_iter().flatten()).chain(anchors);
    records.try_for_each(|record| writer.append(&record))
}

/// `first_from_second`. None unless both are in one part.
pub(crate) fn relative(state: &MapState, first: KeyframeId, second: KeyframeId) -> Option<Pose> {
    let (first, second) = (state.placement(first)?, state.placement(second)?);
    (first.part == second.part).then(|| first.part_from_camera.inv_mul(&second.part_from_camera))
}

/// An edge's moments between the heirs of its ends, with their least at the pose about which they are expanded.
///
/// The old relative pose is A T B, with T the new one, so its twelve entries are linear in those of T.
fn carried(moments: &Moments, heir_from_target: &Pose, heir_from_source: &Pose) -> Moments {
    let (a, b) = (heir_from_target.inverse().to_matrix(), heir_from_source.to_matrix());
    let linear = Moments::from_fn(|old, new| match old.max(new) {
        12 => 0.0,
        _ => a[(old / 4, new / 4)] * b[(new % 4, old % 4)],
    });
    let mut carried = linear.tr_mul(&(moments * linear));
    carried[(12, 12)] = moments[(12, 12)];
    carried
}

#[test]
fn an_edge_costs_the_same_between_the_heirs_of_its_ends() {
    use nalgebra::{Matrix6, Vector3};
    let mut random = fastrand::Rng::with_seed(3);
    let mut pose = |size: f64| {
        let [shift, turn] = [(); 2].map(|()| Vector3::from_fn(|_, _| size * (random.f64() - 0.5)));
        Pose::new(shift, turn)
    };
    let [measured, heir_from_target, heir_from_source, error] = [2.0, 2.0, 2.0, 0.2].map(&mut pose);
    let root = Matrix6::from_fn(|_, _| random.f64());
    let old = Constraint::from_information(measured, &root.tr_mul(&root));
    let between_heirs = |pose: Pose| heir_from_target * pose * heir_from_source.inverse();
    let moments = carried(&old.moments, &heir_from_target, &heir_from_source);
    let new = Constraint { target_from_source: between_heirs(measured), moments };
    let costs = [old.excess(&(error * measured)), new.excess(&between_heirs(error * measured))];
    assert!(costs[0] > 1e-4 && (costs[0] - costs[1]).abs() < 1e-12, "{costs:?}");
}
