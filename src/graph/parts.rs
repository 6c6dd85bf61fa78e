//! The parts of a map and their frames: which frame a join keeps, and how a stored map keeps its own.
//!
//! The solver needs z up wherever the IMU is in use, and goes on refining that tilt. Clients need a frame that stays
//! where it is. So a stored part is pinned by its first keyframe, and what leaves the graph is told from there.

use super::{Graph, NodeId, Role};
use std::cmp::Reverse;
use voxroam_core::geometry::{Pose, pose};
use voxroam_core::model::{KeyframeId, MapFrameId, PartId, Placement};
use voxroam_inertial::GRAVITY;

/// A part with this many keyframes is a map that someone may rely on, and no longer a false start.
const ESTABLISHED: usize = 10;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Part {
    /// The node that holds the part's frame in place.
    pub root: NodeId,
    pub keyframes: usize,
    /// Whether z is up in the solver's frame.
    pub is_level: bool,
    pub frame: MapFrameId,
    pub pin: Option<Pin>,
    /// Whether it was the main part when the map was opened.
    was_main: bool,
}

/// The frame that a part was stored in.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Pin {
    map_from_root: Pose,
    is_level: bool,
}

impl Part {
    pub(crate) fn new(root: NodeId, frame: MapFrameId) -> Self {
        Self { root, keyframes: 0, is_level: false, frame, pin: None, was_main: false }
    }
}

impl Graph {
    /// Holds the parts of a stored map in their frames. One that is tiny and has not found gravity may still turn.
    pub fn pin_stored_parts(&mut self, frame_of: impl Fn(PartId) -> MapFrameId) {
        let main = self.main_part();
        for (id, part) in &mut self.parts {
            let pin = Pin { map_from_root: self.nodes[part.root.0].state.part_from_camera, is_level: part.is_level };
            let is_established = part.is_level || part.keyframes >= ESTABLISHED;
            part.pin = (is_established && !self.nodes[part.root.0].is_fixed).then_some(pin);
            (part.frame, part.was_main) = (frame_of(*id), main == Some(*id));
        }
    }

    /// Makes every join keep this part's frame, in place of the main part's.
    pub fn keep_frame_of(&mut self, kept: PartId) {
        self.parts.iter_mut().for_each(|(id, part)| part.was_main = *id == kept);
    }

    pub fn set_map_frame(&mut self, part: PartId, frame: MapFrameId) {
        self.parts.entry(part).and_modify(|part| part.frame = frame);
    }

    pub fn map_frames(&self) -> impl Iterator<Item = (PartId, MapFrameId)> {
        self.parts.iter().map(|(id, part)| (*id, part.frame))
    }

    /// Takes a part's poses from the solver's frame into the one that clients and the log see. None if they are one.
    pub fn map_from_part(&self, part: PartId) -> Option<Pose> {
        let part = self.parts.get(&part)?;
        Some(part.pin?.map_from_root * self.node(part.root).state.part_from_camera.inverse())
    }

    /// Like [`Self::placement`], but in the frame that clients and the log see.
    pub fn map_placement(&self, keyframe: KeyframeId) -> Option<Placement> {
        let own = self.placement(keyframe)?;
        let in_map =
            self.map_from_part(own.part).map(|map_from_part| pose::normalised(map_from_part * own.part_from_camera));
        Some(Placement { part_from_camera: in_map.unwrap_or(own.part_from_camera), ..own })
    }

    /// By rising keyframe number.
    pub fn map_placements(&self) -> impl Iterator<Item = Placement> {
        self.numbers().filter_map(|keyframe| self.map_placement(keyframe))
    }

    /// The parts whose z is up in the frame that clients and the log see.
    pub fn level_maps(&self) -> impl Iterator<Item = PartId> {
        self.parts.iter().filter(|(_, part)| part.pin.map_or(part.is_level, |pin| pin.is_level)).map(|(id, _)| *id)
    }

    /// Whether a part is not level, and nobody relies on its frame yet.
    pub(crate) fn may_be_levelled(&self, part: PartId) -> bool {
        self.parts.get(&part).is_some_and(|own| !own.is_level && own.pin.is_none() && !self.node(own.root).is_fixed)
    }

    /// Gives clients and the log a frame with z along `up`. Nothing would hold the solver's level, so that one stays.
    pub(crate) fn level_for_clients(&mut self, part: PartId, up: &nalgebra::Vector3<f64>) {
        if let Some(part) = self.parts.get_mut(&part) {
            let root = self.nodes[part.root.0].state.part_from_camera;
            let map_from_part = crate::chain::upright(&root, &-up);
            part.pin = Some(Pin { map_from_root: map_from_part * root, is_level: true });
            part.frame = part.frame.then(map_from_part.rotation.w.to_bits());
        }
    }

    /// Gives a part a new frame in the solver. Unless it is pinned, clients see that too.
    pub(crate) fn move_part(&mut self, part: PartId, new_from_old: &Pose) {
        for node in self.nodes.iter_mut().filter(|node| node.part == part) {
            node.state.part_from_camera = new_from_old * node.state.part_from_camera;
            node.state.motion.velocity = new_from_old.rotation * node.state.motion.velocity;
        }
        if let Some(part) = self.parts.get_mut(&part).filter(|part| part.pin.is_none()) {
            part.frame = part.frame.then(new_from_old.rotation.w.to_bits());
        }
        self.solver.invalidate();
    }

    /// Makes one part of two. It keeps the frame that must not move, else that of the map as it was opened, else
    /// the older one's, unless that is a false start. False if neither may move.
    pub(crate) fn join(&mut self, a: PartId, b: PartId, a_from_b: &Pose) -> bool {
        let (Some(first), Some(second)) = (self.parts.get(&a).copied(), self.parts.get(&b).copied()) else {
            return false;
        };
        let is_fixed = |part: &Part| self.node(part.root).is_fixed;
        let rank = |id, part: &Part| (is_fixed(part), part.was_main, part.keyframes >= ESTABLISHED, Reverse(id));
        let ((kept, kept_part), (moved, moved_part), kept_from_moved) = if rank(a, &first) >= rank(b, &second) {
            ((a, first), (b, second), *a_from_b)
        } else {
            ((b, second), (a, first), a_from_b.inverse())
        };
        if is_fixed(&moved_part) {
            return false;
        }
        self.move_part(moved, &kept_from_moved);
        self.nodes.iter_mut().filter(|node| node.part == moved).for_each(|node| node.part = kept);
        self.parts.remove(&moved);
        self.parts.insert(kept, Part { keyframes: kept_part.keyframes + moved_part.keyframes, ..kept_part });
        if moved_part.is_level && !kept_part.is_level && !self.level(kept, &(kept_from_moved.rotation * GRAVITY)) {
            // IMU factors need z up, which a fixed frame may not have.
            let links = self.nodes.iter_mut().filter(|node| node.part == kept).filter_map(|node| node.link.as_mut());
            links.for_each(|link| link.factor = None);
        }
        true
    }

    /// Makes two parts of one: the nodes that are `inside`, and the rest. The side with the root keeps the frame.
    pub(crate) fn split(&mut self, part: PartId, inside: &[bool]) {
        let Some(old) = self.parts.get(&part).copied() else { return };
        let leaves = |index: &usize| {
            let node = &self.nodes[*index];
            node.part == part && node.role != Role::Vacant && inside[*index] != inside[old.root.0]
        };
        let leaving: Vec<NodeId> = (0..self.nodes.len()).filter(leaves).map(NodeId).collect();
        let keyframes = leaving.iter().filter_map(|node| Some((PartId(self.keyframe_of(*node)?.0), *node)));
        let goes = |number: u32| self.node_near(KeyframeId(number)).is_some_and(|node| leaves(&node.0));
        let count = (0..self.keyframes.len() as u32).filter(|number| goes(*number)).count();
        let Some((id, root)) = keyframes.filter(|(id, _)| !self.parts.contains_key(id)).min_by_key(|(id, _)| *id)
        else {
            return;
        };
        leaving.iter().for_each(|node| self.nodes[node.0].part = id);
        let frame = old.frame.then(u64::from(id.0) << 32 | self.keyframes.len() as u64);
        self.parts.insert(id, Part { keyframes: count, is_level: old.is_level, ..Part::new(root, frame) });
        self.parts.insert(part, Part { keyframes: old.keyframes - count, ..old });
        for index in 0..self.nodes.len() {
            let from = self.nodes[index].link.as_ref().and_then(|link| link.from);
            let is_cut = from.is_some_and(|from| self.node(from).part != self.nodes[index].part);
            if let Some(link) = self.nodes[index].link.as_mut().filter(|_| is_cut) {
                link.factor = None;
            }
        }
        self.solver.invalidate();
    }
}
