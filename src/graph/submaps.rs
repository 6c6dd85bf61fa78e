//! The keyframes that are no longer unknowns of the graph.
//!
//! Such a **cold** keyframe belongs to the sub-map of a node that has stayed, and moves with it. So that sub-maps bend
//! and do not break at their borders, its pose is blended with the one that the next such node gives it. When the camera
//! comes back, the keyframe is **woken**: it becomes a node again, tied to its sub-map's.

use super::factors::State;
use super::{Graph, Node, NodeId, PoseFactor, Role, Source};
use nalgebra::{Isometry3, Vector3};
use rustc_hash::FxHashMap;
use voxroam_core::geometry::{Pose, Time, pose};
use voxroam_core::model::{Constraint, EdgeKind, KeyframeId, PartId, Placement};

/// The standard deviations of a woken keyframe's tie, in radians and metres, and what each metre of it adds to them.
const TIE: (f64, f64) = (0.0002, 0.0003);
const TIE_A_METRE: (f64, f64) = (0.0001, 0.0005);

#[derive(Clone, Copy, Debug)]
pub(crate) struct Cold {
    /// Its own sub-map's keyframe and the next one's, each with `anchor_from_camera`. The two may be the same.
    pub anchors: [(KeyframeId, Isometry3<f32>); 2],
    /// Of the second.
    share: f32,
    time: Time,
}

#[derive(Default)]
pub(crate) struct Submap {
    /// The keyframes that have this one as either anchor.
    pub followers: Vec<KeyframeId>,
    /// Metres to the furthest.
    radius: f64,
}

#[derive(Default)]
pub(crate) struct Submaps {
    /// By keyframe number. A woken keyframe keeps its entry.
    cold: Vec<Option<Cold>>,
    by_anchor: FxHashMap<KeyframeId, Submap>,
}

impl Submaps {
    pub(crate) fn cold(&self, keyframe: KeyframeId) -> Option<&Cold> {
        self.cold.get(keyframe.index())?.as_ref()
    }

    pub(crate) fn followers(&self, anchor: KeyframeId) -> &[KeyframeId] {
        self.by_anchor.get(&anchor).map_or(&[], |submap| &submap.followers)
    }

    /// Takes a keyframe out of the sub-maps that it follows.
    pub(crate) fn detach(&mut self, keyframe: KeyframeId) {
        for (anchor, _) in self.cold.get_mut(keyframe.index()).and_then(Option::take).iter().flat_map(|it| it.anchors) {
            self.by_anchor.entry(anchor).and_modify(|submap| submap.followers.retain(|other| *other != keyframe));
        }
    }

    /// Forgets a sub-map. Its followers must be attached anew.
    pub(crate) fn dissolve(&mut self, anchor: KeyframeId) {
        self.by_anchor.remove(&anchor);
    }

    pub(crate) fn attach(&mut self, own: &Placement, time: Time, anchors: [Placement; 2]) {
        self.detach(own.keyframe);
        let offsets = anchors.map(|anchor| anchor.part_from_camera.inv_mul(&own.part_from_camera));
        let distances = offsets.map(|offset| offset.translation.vector.norm());
        for (anchor, distance) in anchors.iter().zip(distances) {
            let submap = self.by_anchor.entry(anchor.keyframe).or_default();
            submap.radius = submap.radius.max(distance);
            if submap.followers.last() != Some(&own.keyframe) {
                submap.followers.push(own.keyframe);
            }
        }
        let share = (distances[0] / (distances[0] + distances[1]).max(1e-6)) as f32;
        self.cold.resize(self.cold.len().max(own.keyframe.index() + 1), None);
        let anchors = [0, 1].map(|which| (anchors[which].keyframe, offsets[which].cast()));
        self.cold[own.keyframe.index()] = Some(Cold { anchors, share, time });
    }

    pub(crate) fn bytes(&self) -> usize {
        /// Its places in two lists that are on average two thirds full.
        const FOLLOWING: usize = 3 * size_of::<KeyframeId>();
        self.cold.len() * (size_of::<Option<Cold>>() + FOLLOWING)
    }
}

impl Graph {
    /// The node that a keyframe is, or else that of its sub-map.
    pub(crate) fn node_near(&self, keyframe: KeyframeId) -> Option<NodeId> {
        self.node_of(keyframe).or_else(|| self.node_of(self.submaps.cold(keyframe)?.anchors[0].0))
    }

    pub(crate) fn time_of(&self, keyframe: KeyframeId) -> Option<Time> {
        self.node_of(keyframe).map(|node| self.node(node).time).or_else(|| Some(self.submaps.cold(keyframe)?.time))
    }

    pub(crate) fn cold_placement(&self, keyframe: KeyframeId) -> Option<Placement> {
        let Cold { anchors, share, .. } = self.submaps.cold(keyframe)?;
        let [first, second] = anchors.map(|(anchor, offset)| {
            let node = self.node(self.node_of(anchor)?);
            Some((node.part, pose::normalised(node.state.part_from_camera * offset.cast::<f64>())))
        });
        let (part, own) = first?;
        let next = second.filter(|(other, _)| *other == part);
        let part_from_camera = next.map_or(own, |(_, next)| pose::interpolate(&own, &next, (*share).into()));
        Some(Placement { keyframe, part, part_from_camera })
    }

    /// A keyframe's node, which is made anew if it is cold. Either way, it is then the last to go cold.
    pub(crate) fn wake(&mut self, keyframe: KeyframeId) -> Option<NodeId> {
        let node = self.node_of(keyframe).or_else(|| self.tie_to_its_submap(keyframe))?;
        self.uses += 1;
        self.nodes[node.0].last_use = self.uses;
        Some(node)
    }

    fn tie_to_its_submap(&mut self, keyframe: KeyframeId) -> Option<NodeId> {
        let (own, time, target) = (self.cold_placement(keyframe)?, self.time_of(keyframe)?, self.node_near(keyframe)?);
        let offset = self.node(target).state.part_from_camera.inv_mul(&own.part_from_camera);
        let state = State { part_from_camera: own.part_from_camera, ..State::default() };
        let is_fixed = self.node(target).is_fixed;
        let source = self.add_node(Node { is_fixed, ..Node::new(Role::Keyframe(keyframe), time, own.part, state) });
        self.keyframes[keyframe.index()] = Some(source);
        let metres = offset.translation.vector.norm();
        let sigmas = (TIE.0 + TIE_A_METRE.0 * metres, TIE.1 + TIE_A_METRE.1 * metres);
        let constraint = Constraint::from_sigmas(offset, sigmas);
        self.pose_factors.push(PoseFactor {
            target,
            source,
            kind: EdgeKind::Odometry,
            origin: Source::Tie,
            constraint,
        });
        Some(source)
    }

    /// The keyframes that are nodes, in no order.
    pub fn resident(&self) -> impl Iterator<Item = KeyframeId> {
        (0..self.nodes.len()).filter_map(|index| self.keyframe_of(NodeId(index)))
    }

    /// The keyframes that move with this one, and how many metres from it they reach.
    pub fn followers(&self, keyframe: KeyframeId) -> (&[KeyframeId], f64) {
        self.submaps.by_anchor.get(&keyframe).map_or((&[], 0.0), |submap| (&submap.followers, submap.radius))
    }

    /// The keyframes that are nodes, and the cold ones within a radius of a point of a part. By rising number.
    pub fn placements_round(&self, centre: Option<(PartId, Vector3<f64>)>, radius: f64) -> Vec<Placement> {
        let is_within = |own: &Placement, radius: f64| {
            centre.is_some_and(|(part, at)| {
                own.part == part && (own.part_from_camera.translation.vector - at).norm() < radius
            })
        };
        let mut found: Vec<Placement> = self.resident().filter_map(|keyframe| self.placement(keyframe)).collect();
        for index in 0..found.len() {
            let (anchor, (followers, reach)) = (found[index], self.followers(found[index].keyframe));
            if !followers.is_empty() && is_within(&anchor, radius + reach) {
                let is_member = |keyframe: &&KeyframeId| {
                    self.node_of(**keyframe).is_none()
                        && self.submaps.cold(**keyframe).is_some_and(|cold| cold.anchors[0].0 == anchor.keyframe)
                };
                let members = followers.iter().filter(is_member).filter_map(|keyframe| self.cold_placement(*keyframe));
                found.extend(members.filter(|own| is_within(own, radius)));
            }
        }
        found.retain(|own| !self.is_retired(own.keyframe));
        found.sort_unstable_by_key(|own| own.keyframe);
        found
    }
}

/// The position of a pose.
pub(crate) fn position(pose: &Pose) -> Vector3<f64> {
    pose.translation.vector
}
