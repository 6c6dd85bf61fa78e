//! What happens to each batch: its keyframe is stored and linked, the whole graph is optimised, and the changes
//! go to the log and the volume.

use super::anchors::Anchors;
use super::budget::Budget;
use super::guide::Guidance;
use super::linking::Added;
use super::live_compaction::LiveCompaction;
use super::overlay::Overlay;
use super::posted::Posted;
use super::status::{Calibration, Load, Status};
use super::volume_thread::{Update, VolumeThread};
use crate::base::Base;
use crate::stages::Stage;
use nalgebra::Vector3;
use rustc_hash::FxHashMap;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Instant;
use voxroam_compute::Compute;
use voxroam_core::error::Result;
use voxroam_core::geometry::{Pose, pose};
use voxroam_core::memory::resident_bytes;
use voxroam_core::model::{
    Anchor, BaseCalibration, Batch, BodyMask, FramePose, KeyframeId, Loop, MapFrameId, PartId, Placement, PoseSample,
    Reading, Record, Snapshot, Vitals,
};
use voxroam_graph::{Graph, ImuSupervisor, Verifier, WheelSupervisor};
use voxroam_places::Places;
use voxroam_store::MapWriter;
use voxroam_volume::MIN_MEMORY;

/// A placement is logged anew once it has moved a point at [`LEVER`] metres by this many.
const WORTH_LOGGING: f64 = 0.002;
const LEVER: f64 = 3.0;
/// Tracking is told of the cold keyframes within this many metres: further than it gets between two snapshots.
const TRACKING_REACH: f64 = 25.0;

pub(super) struct MapBuilder {
    pub graph: Graph,
    pub imu: ImuSupervisor,
    pub wheels: WheelSupervisor,
    pub verifier: Verifier,
    pub places: Places,
    /// Before `writer`, so that its thread ends while the map is still locked.
    pub compaction: LiveCompaction,
    pub writer: MapWriter,
    /// Set when localising in a map that must not change.
    pub overlay: Option<Overlay>,
    pub volume_thread: Option<VolumeThread>,
    pub budget: Budget,
    pub compute: Compute,
    /// Made from the run's first frame. The ids of new parts' frames follow from it.
    pub first_frame: MapFrameId,
    /// Where the camera last was.
    pub newest_frame: Option<Anchor>,
    /// What the log last said of each keyframe that is a node, of which parts have z up, of their frames and of each loop.
    pub logged: FxHashMap<KeyframeId, Placement>,
    pub logged_level: Vec<PartId>,
    pub logged_frames: BTreeMap<PartId, MapFrameId>,
    pub loops: BTreeMap<(KeyframeId, KeyframeId), bool>,
    pub logged_base: Option<BaseCalibration>,
    pub status: Status,
    pub is_out_of_memory: bool,
    pub body: BodyMask,
    pub guidance: Guidance,
    pub anchors: Arc<Anchors>,
    pub posted: Arc<Posted>,
}

/// The frame that the map's poses are given to clients in.
#[derive(Clone, Copy)]
pub(super) struct MapFrame {
    pub id: MapFrameId,
    /// None if it is the frame of the snapshot.
    pub map_from_part: Option<Pose>,
    #[cfg(feature = "ros2")]
    pub is_level: bool,
}

/// Adds the time that `work` takes to `seconds`.
pub(super) fn timed<T>(seconds: &mut f64, work: impl FnOnce() -> T) -> T {
    let start = Instant::now();
    let result = work();
    *seconds += start.elapsed().as_secs_f64();
    result
}

impl MapBuilder {
    pub(super) fn process(&mut self, batch: Batch, load: Load) -> Result<Snapshot> {
        let (start, Batch { keyframe, crossings, frames, pose_samples, readings, wheels, body }) =
            (Instant::now(), batch);
        (self.budget.pixels, self.first_frame) = (load.pixels, load.first_frame);
        let arrival = keyframe.as_ref().map(|(keyframe, origin)| ((keyframe.time, keyframe.id), *origin));
        let new = keyframe.map(|(keyframe, origin)| self.add_keyframe(keyframe, origin)).transpose()?;
        self.log(&Record::Frames(frames.clone()))?;
        self.body = body.unwrap_or(self.body);
        body.map_or(Ok(()), |body| self.log(&Record::BodyMask(body)))?;
        self.link_neighbours(new.as_ref(), !readings.is_empty())?;
        self.add_imu_factors(&readings, &frames, &pose_samples)?;
        self.add_wheel_factors(arrival, &wheels, &frames)?;
        self.search_loops(new.as_ref())?;
        self.add_crossings(&crossings)?;
        self.follow_hint(new.as_ref(), &frames)?;
        self.judge_claims(new.is_none())?;
        self.optimise(new.is_some() || !crossings.is_empty())?;
        self.log_health(new.as_ref(), load, start)?;
        self.publish(WORTH_LOGGING, self.camera_position(&frames))?;
        self.condense()?;
        self.newest_frame = frames.last().map(|frame| frame.anchor).or(self.newest_frame);
        self.extend_path(&frames);
        self.advance_compaction()?;
        self.guidance.newest = new.or(self.guidance.newest.take());
        Ok(self.snapshot())
    }

    pub(super) fn snapshot(&self) -> Snapshot {
        let camera = self.newest_frame.and_then(|anchor| {
            let own = self.graph.placement(anchor.keyframe)?;
            Some((own.part, (own.part_from_camera * anchor.keyframe_from_camera).translation.vector))
        });
        Snapshot {
            placements: self.graph.placements_round(camera, TRACKING_REACH.max(self.places.range())),
            level_parts: self.graph.level_parts().collect(),
            main_part: self.main_part(),
            inertial: self.imu.estimate(&self.graph),
            wheels: self.wheels.estimate(),
            is_full: self.status.map_full,
        }
    }

    /// None while the map is empty.
    pub(super) fn map_frame(&self) -> Option<MapFrame> {
        let (part, id) = self.graph.map_frames().find(|(part, _)| Some(*part) == self.main_part())?;
        Some(MapFrame {
            id,
            map_from_part: self.graph.map_from_part(part),
            #[cfg(feature = "ros2")]
            is_level: self.graph.level_maps().any(|level| level == part),
        })
    }

    pub(super) fn main_part(&self) -> Option<PartId> {
        self.overlay.as_ref().map(Overlay::part).or_else(|| self.graph.main_part())
    }

    pub(super) fn status(&self) -> Status {
        let has_stopped = self.writer.has_stopped();
        let count_loops = |verdict: bool| self.loops.values().filter(|accepted| **accepted == verdict).count() as u64;
        Status {
            loops_accepted: count_loops(true),
            loops_rejected: count_loops(false),
            map_frame: self.map_frame().map(|frame| frame.id.0),
            keyframes: if has_stopped { self.writer.archive().keyframes() } else { self.graph.keyframe_count() } as u64,
            may_search: has_stopped && !self.is_out_of_memory,
            volume_seconds: self.volume_thread.as_ref().map_or(self.status.volume_seconds, VolumeThread::busy_seconds),
            device_usage: self.compute.usage_by_task(),
            parts: self.graph.part_count() as u64,
            calibration: self.imu.calibration(&self.graph).as_ref().map(Calibration::of),
            imu_warnings: self.imu.warnings.all().iter().map(ToString::to_string).collect(),
            base: self.wheels.calibration().as_ref().map(Base::of),
            wheels: self.wheel_state(),
            ..self.status.clone()
        }
    }

    /// Also gives the graph as it ended.
    pub(super) fn finish(mut self) -> Result<(Status, Graph)> {
        self.judge_claims(true)?;
        timed(&mut self.status.graph_seconds, || self.graph.polish());
        self.publish(0.0, None)?;
        self.log_calibration()?;
        self.status.volume_seconds = self.volume_thread.take().map_or(0.0, VolumeThread::finish);
        self.note_backend()?;
        let mut status = self.status();
        // Their threads must end while the map is still locked.
        drop((self.places, self.compaction));
        self.writer.finish()?;
        if let Some(overlay) = self.overlay {
            status.frames_localised = overlay.write_trajectory(|keyframe| self.graph.map_placement(keyframe))?;
        }
        Ok((status, self.graph))
    }

    pub(super) fn log(&mut self, record: &Record) -> Result<()> {
        self.verifier.observe(record);
        self.guidance.observe(record);
        self.compaction.observe(record);
        match (record, &mut self.overlay) {
            (Record::Frames(frames), Some(overlay)) => return overlay.add_frames(frames),
            (Record::Revocation(revocation), Some(overlay)) => overlay.revoke(revocation),
            (Record::Revocation(revocation), None) => self.anchors.revoke(revocation),
            (Record::Placements(moved), None) => {
                self.posted.place(moved.iter().filter(|own| !self.compaction.is_leaving(own.keyframe)))
            }
            (Record::Loop(Loop { old, new, accepted }), _) => drop(self.loops.insert((*old, *new), *accepted)),
            _ => {}
        }
        timed(&mut self.status.store_seconds, || Stage::Log.run(|| self.writer.append(record)))
    }

    fn add_imu_factors(&mut self, readings: &[Reading], frames: &[FramePose], samples: &[PoseSample]) -> Result<()> {
        let mut records = Vec::new();
        timed(&mut self.status.graph_seconds, || {
            self.imu.advance(&mut self.graph, readings, frames, samples, &mut records)
        });
        for record in &mut records {
            let Record::Motions(motions) = record else { continue };
            for (keyframe, motion) in motions {
                let map_from_part = self.graph.placement(*keyframe).and_then(|own| self.graph.map_from_part(own.part));
                motion.velocity = map_from_part.unwrap_or_default().rotation * motion.velocity;
            }
        }
        records.iter().try_for_each(|record| self.log(record))
    }

    /// With each keyframe, logs the load and the calibrations.
    fn log_health(&mut self, new: Option<&Added>, load: Load, start: Instant) -> Result<()> {
        if let Some(new) = new {
            let (graph_ms, resident_mb) = (start.elapsed().as_secs_f32() * 1000.0, (resident_bytes() >> 20) as f32);
            self.log(&Record::Vitals(Vitals { time: new.time, tracking_ms: load.tracking_ms, graph_ms, resident_mb }))?;
            self.log_calibration()?;
        }
        self.note_backend()
    }

    fn log_calibration(&mut self) -> Result<()> {
        self.log_base()?;
        self.imu.calibration(&self.graph).map_or(Ok(()), |calibration| self.log(&Record::Calibration(calibration)))
    }

    fn camera_position(&self, frames: &[FramePose]) -> Option<Vector3<f64>> {
        let (part, pose) = frames.last()?.resolve(|keyframe| self.graph.map_placement(keyframe))?;
        (Some(part) == self.main_part()).then_some(pose.translation.vector)
    }

    /// The log names the compute back end that really ran, which changes if a device is lost.
    fn note_backend(&mut self) -> Result<()> {
        let name = self.compute.name();
        if self.status.backend == name {
            return Ok(());
        }
        self.status.backend.clone_from(&name);
        self.log(&Record::Backend(name))
    }

    /// Closes the loops and makes the joins that are confirmed, and undoes those that are outvoted.
    pub(super) fn judge_claims(&mut self, is_at_rest: bool) -> Result<()> {
        self.verify(|verifier, graph, records| verifier.decide(graph, is_at_rest, records))
    }

    /// Solves the whole graph, and drops the edges that the others contradict.
    pub(super) fn optimise(&mut self, has_changed: bool) -> Result<()> {
        if has_changed { self.verify(Verifier::settle) } else { Ok(()) }
    }

    /// Keeps the graph to its size.
    fn condense(&mut self) -> Result<()> {
        let condensed = timed(&mut self.status.graph_seconds, || self.graph.condense());
        self.verifier.make_final(&condensed);
        self.log_cold(&condensed.keyframes)
    }

    /// Keyframes that go cold are logged as they are, since nothing looks at them again.
    pub(super) fn log_cold(&mut self, keyframes: &[KeyframeId]) -> Result<()> {
        let if_moved = |id: &KeyframeId| {
            let then = self.logged.remove(id);
            self.graph.map_placement(*id).filter(|now| Some(*now) != then)
        };
        let cold: Vec<_> = keyframes.iter().filter_map(if_moved).collect();
        if cold.is_empty() { Ok(()) } else { self.log(&Record::Placements(cold)) }
    }

    /// The keyframes that are new or have moved by more than `threshold`, by rising number. They then count as logged.
    fn moved_since_logged(&mut self, threshold: f64) -> Vec<Placement> {
        let mut moved = std::mem::take(&mut self.compaction.returned);
        for now in self.graph.resident().filter_map(|keyframe| self.graph.map_placement(keyframe)) {
            let (followers, reach) = self.graph.followers(now.keyframe);
            let has_moved = self.logged.get(&now.keyframe).is_none_or(|then| {
                let shift = pose::displacement(&then.part_from_camera, &now.part_from_camera, LEVER + reach);
                then.part != now.part || shift > threshold
            });
            if has_moved {
                self.logged.insert(now.keyframe, now);
                moved.extend(followers.iter().chain([&now.keyframe]));
            }
        }
        moved.sort_unstable();
        moved.dedup();
        moved.retain(|keyframe| !self.graph.is_retired(*keyframe));
        moved.into_iter().filter_map(|keyframe| self.graph.map_placement(keyframe)).collect()
    }

    /// Logs the placements that have moved by more than `threshold`, and passes them on to the volume.
    fn publish(&mut self, threshold: f64, camera: Option<Vector3<f64>>) -> Result<()> {
        // A frame's new id goes before the poses in it, so that a power cut cannot hide a change of frame.
        let frames: Vec<_> =
            self.graph.map_frames().filter(|(part, id)| self.logged_frames.get(part) != Some(id)).collect();
        if !frames.is_empty() {
            self.logged_frames.extend(frames.iter().copied());
            self.log(&Record::MapFrames(frames))?;
        }
        let moved = self.moved_since_logged(threshold);
        if !moved.is_empty() {
            self.log(&Record::Placements(moved.clone()))?;
        }
        let level: Vec<PartId> = self.graph.level_maps().collect();
        if level != self.logged_level {
            self.log(&Record::Level(level.clone()))?;
            self.logged_level = level;
        }
        self.status.grown_bytes = self.graph.bytes();
        let room = self.budget.for_volume(self.status.grown_bytes);
        if room.is_none() && !std::mem::replace(&mut self.is_out_of_memory, true) {
            log::warn!(
                "the memory budget has no room for more than {} keyframes: the map has stopped growing, and tracking goes on. Raise the budget and resume",
                self.graph.keyframe_count()
            );
        }
        let was_full = std::mem::replace(&mut self.status.map_full, self.is_out_of_memory || self.writer.is_full());
        // The volume has passed over the keyframes that were waiting for the disk.
        let moved = if was_full && !self.status.map_full { self.graph.map_placements().collect() } else { moved };
        if let Some(volume_thread) = &self.volume_thread {
            volume_thread.send(Update {
                moved,
                camera,
                leaving: self.compaction.leaving.clone(),
                memory: self.budget.for_volume(self.status.grown_bytes + self.compaction.bytes()).unwrap_or(MIN_MEMORY),
                is_full: self.status.map_full,
                body: self.body,
            });
        }
        Ok(())
    }
}
