//! Links a new keyframe into the graph: to the one that it was tracked from, and to its neighbours.

use super::builder::{MapBuilder, timed};
use crate::stages::Stage;
use voxroam_align::Search;
use voxroam_core::error::Result;
use voxroam_core::geometry::{Pose, Time, pose};
use voxroam_core::model::{
    Anchor, Constraint, Edge, EdgeKind, Feature, Ferns, Keyframe, KeyframeId, Origin, PartId, Placement, Record,
};
use voxroam_places::Candidate;

/// Keyframes within this many edges, blackouts aside, are neighbours. An edge to any other closes a loop.
pub(super) const VICINITY: u8 = 3;
/// The most neighbours that a keyframe is aligned with, with an IMU and without. More edges even out the errors of a lens
/// and a shutter. But they share the keyframe's samples, so together they claim too much, and would outweigh an IMU.
const NEIGHBOURS: (usize, usize) = (3, 6);
/// A keyframe with this many features gains nothing from planes, whose long edges would only slow the solver.
const WELL_TEXTURED: usize = 150;
/// What the way from the parent is trusted to, in radians and metres, besides what the images say. It holds
/// the directions that they leave free, until the IMU or a loop knows better.
pub(super) const TRACKED_SIGMAS: (f64, f64) = (0.05, 0.1);
/// A given pose is not questioned.
const GIVEN_SIGMAS: (f64, f64) = (1e-5, 1e-5);

/// A keyframe that is stored and in the graph, but not yet in the place index.
pub(super) struct Added {
    pub id: KeyframeId,
    pub time: Time,
    pub parent: Option<KeyframeId>,
    pub is_given: bool,
    /// When maps are merged, the first keyframe of its own. It then makes claims only on earlier maps.
    pub own_map_from: Option<KeyframeId>,
    pub features: Vec<Feature>,
    pub ferns: Ferns,
}

impl MapBuilder {
    /// Stores a keyframe before any slow work, so that a power cut finds it on the disk.
    pub(super) fn add_keyframe(&mut self, mut keyframe: Keyframe, origin: Origin) -> Result<Added> {
        let (id, is_given) = (keyframe.id, matches!(origin, Origin::Given(_)));
        self.status.keyframes_made += 1;
        let ferns;
        (keyframe.features, ferns) = timed(&mut self.status.places_seconds, || {
            self.places.look_at(id, &keyframe.view);
            self.places.describe()
        });
        let (mut placement, parent) = self.place(id, origin);
        let edge = parent.map(|parent| self.parent_edge(id, &parent, origin));
        if !is_given
            && let Some(edge) = &edge
            && let Some(target) = self.graph.placement(edge.target)
        {
            placement.part_from_camera = pose::normalised(target.part_from_camera * edge.constraint.target_from_source);
        }
        self.graph.add_keyframe(&placement, keyframe.time, is_given);
        if parent.is_none() {
            self.graph.set_map_frame(placement.part, self.first_frame.then(placement.part.0.into()));
        }
        timed(&mut self.status.store_seconds, || Stage::Log.run(|| self.writer.append_keyframe(&keyframe)))?;
        self.log(&Record::Ferns(id, ferns))?;
        if let Some(edge) = edge {
            self.graph.add_edge(&edge);
            self.log(&Record::Edge(Box::new(edge)))?;
        }
        self.log(&Record::Placements(self.graph.map_placement(id).into_iter().collect()))?;
        Ok(Added {
            id,
            time: keyframe.time,
            parent: parent.map(|parent| parent.keyframe),
            is_given,
            own_map_from: None,
            features: keyframe.features,
            ferns,
        })
    }

    /// Where a new keyframe is, and the keyframe that it hangs on.
    fn place(&self, keyframe: KeyframeId, origin: Origin) -> (Placement, Option<Anchor>) {
        let alone = Placement { keyframe, part: PartId(keyframe.0), part_from_camera: Pose::identity() };
        match origin {
            Origin::Unknown => (alone, None),
            Origin::Tracked(parent) | Origin::Reckoned(parent, _) => match self.graph.placement(parent.keyframe) {
                Some(p) => (
                    Placement {
                        keyframe,
                        part: p.part,
                        part_from_camera: p.part_from_camera * parent.keyframe_from_camera,
                    },
                    Some(parent),
                ),
                None => (alone, None),
            },
            Origin::Given(part_from_camera) => {
                let part = self.graph.main_part().unwrap_or(alone.part);
                let last = self.graph.placements().rfind(|p| p.part == part);
                let parent = last.map(|p| Anchor {
                    keyframe: p.keyframe,
                    keyframe_from_camera: p.part_from_camera.inv_mul(&part_from_camera),
                });
                (Placement { keyframe, part, part_from_camera }, parent)
            }
        }
    }

    fn parent_edge(&mut self, source: KeyframeId, parent: &Anchor, origin: Origin) -> Edge {
        let candidate =
            Candidate { keyframe: parent.keyframe, guess: parent.keyframe_from_camera, search: Search::Narrow };
        let (seen, sigmas) = match origin {
            Origin::Tracked(_) => (
                timed(&mut self.status.places_seconds, || self.places.edge_to(&candidate, EdgeKind::Odometry)),
                TRACKED_SIGMAS,
            ),
            Origin::Given(_) => {
                return Edge {
                    target: parent.keyframe,
                    source,
                    kind: EdgeKind::Given,
                    constraint: Constraint::from_sigmas(candidate.guess, GIVEN_SIGMAS),
                };
            }
            Origin::Reckoned(_, sigmas) => (None, sigmas),
            Origin::Unknown => (None, TRACKED_SIGMAS),
        };
        let mut constraint = Constraint::from_sigmas(
            seen.as_ref().map_or(candidate.guess, |edge| edge.constraint.target_from_source),
            sigmas,
        );
        if let Some(edge) = seen {
            constraint.moments += edge.constraint.moments;
        }
        Edge { target: parent.keyframe, source, kind: EdgeKind::Odometry, constraint }
    }

    /// The keyframes that may see some of what the one being linked does, were it at this placement.
    pub(super) fn round(&self, own: &Placement) -> impl Iterator<Item = Placement> + use<> {
        let centre = (own.part, own.part_from_camera.translation.vector);
        let mut round = self.graph.placements_round(Some(centre), self.places.range());
        round.retain(|other| !self.compaction.is_leaving(other.keyframe));
        round.into_iter()
    }

    pub(super) fn link_neighbours(&mut self, added: Option<&Added>, has_imu: bool) -> Result<()> {
        let Some(added) = added else { return Ok(()) };
        let Some(own) = self.graph.placement(added.id).filter(|_| !added.is_given) else { return Ok(()) };
        let vicinity = self.graph.vicinity(added.id, VICINITY);
        let others = self.round(&own).filter(|p| vicinity.contains(p.keyframe) && Some(p.keyframe) != added.parent);
        let mut candidates = self.places.near(&own, others);
        candidates.truncate(if has_imu { NEIGHBOURS.0 } else { NEIGHBOURS.1 });
        for edge in timed(&mut self.status.places_seconds, || self.places.edges_to_neighbours(&candidates)) {
            if timed(&mut self.status.graph_seconds, || self.graph.offer(&edge, self.places.range())) {
                self.log(&Record::Edge(Box::new(edge)))?;
            }
        }
        if added.features.len() >= WELL_TEXTURED {
            return Ok(());
        }
        let linked: Vec<KeyframeId> = self.graph.edges_from(added.id).map(|edge| edge.target).collect();
        let unlinked = |keyframe: KeyframeId| self.graph.placement(keyframe).filter(|_| !linked.contains(&keyframe));
        if let Some(edge) = timed(&mut self.status.places_seconds, || self.places.plane_edge(&own, unlinked)) {
            self.graph.add_edge(&edge);
            self.log(&Record::Edge(Box::new(edge)))?;
        }
        Ok(())
    }
}
