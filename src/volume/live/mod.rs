//! The volume that follows a map while it is made: keyframes are fused, and fused again as their poses move.
//!
//! The blocks are only a cache of the log. If they are damaged they are rebuilt; if memory or disk cannot hold them
//! all, the volume slides with the robot. Neither is an error, and exports lose nothing.

mod placements;
mod schedule;
#[cfg(test)]
mod tests;
mod update;
mod window;

use super::changes::{self, MeshChanges};
use super::checkpoint::{self, Fused, FusedKeyframes};
use super::contribution::Contribution;
use super::grid::{self, Grid, Key, Layer, check_voxel};
use super::pager::Pager;
use super::space;
use glam::{DVec3, IVec3};
use nalgebra::Vector3;
use placements::Placements;
use std::collections::BTreeSet;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::{Arc, PoisonError, RwLock, RwLockWriteGuard};
use voxroam_compute::Compute;
use voxroam_core::error::{Context, Error, Result, bail};
use voxroam_core::geometry::pose;
use voxroam_core::model::{BodyMask, KeyframeId, Placement};
use voxroam_obstacles::{GridBlock, OccupancyGrid};
use voxroam_store::block_file::BlockFile;
use voxroam_store::{Archive, folder};
use window::Window;

/// The smallest budget: the working memory, the smallest pool, and the index of a large room.
pub const MIN_MEMORY: usize = 16 << 20;
/// Metres from the camera at which a change of pose is judged.
const LEVER: f64 = 2.0;
/// Metres. When most keyframes are off by more, the frame itself has changed, and old and new must not be mixed.
const NEW_FRAME: f64 = 1.0;
/// The most that closing writes: well under a second on an SD card.
const QUICK_BYTES: u64 = 8 << 20;
/// A block's usual size on the disk.
const PACKED_BYTES: u64 = 2500;

/// The volume's verdicts on free and occupied space. They change by whole keyframes, under a lock that is never held
/// during fusion or while the disk is in use.
pub type SharedGrid = Arc<RwLock<OccupancyGrid>>;

/// Why a step failed.
pub(crate) enum Fault {
    /// The log failed, which the caller has to know.
    Source(Error),
    /// A device failed while it had the blocks. Once cleared, the pool goes over to the CPU.
    Kernel(Error),
    /// The blocks are damaged or have no room, which the volume deals with.
    Blocks(io::Error),
}

impl From<Error> for Fault {
    fn from(error: Error) -> Self {
        Self::Source(error)
    }
}

impl From<io::Error> for Fault {
    fn from(error: io::Error) -> Self {
        Self::Blocks(error)
    }
}

/// The surface and free space of a map's main part.
pub struct Volume {
    map: PathBuf,
    archive: Archive,
    grid: Grid,
    memory: usize,
    placements: Placements,
    pub(crate) fused: FusedKeyframes,
    /// The memory that they take.
    fused_bytes: usize,
    /// The keyframes that may need work.
    changed: BTreeSet<KeyframeId>,
    pub(crate) pager: Pager,
    robot: Option<DVec3>,
    window: Window,
    /// Whether damaged blocks have been rebuilt once already.
    rebuilt: bool,
    /// The version of the blocks at the last checkpoint.
    saved: u64,
    contribution: Contribution,
    body: BodyMask,
    occupancy: SharedGrid,
    /// The blocks of the coarse layer that have changed since `occupancy` last did.
    unpublished: Vec<IVec3>,
}

impl Volume {
    /// Takes up the map's last checkpoint, if it has one that fits. The caller holds the map's writer, and has to
    /// [`place`](Self::place) all keyframes of a resumed map before the first [`work`](Self::work).
    pub fn open(map: &Path, archive: Archive, voxel: f32, memory: usize, compute: &Compute) -> Result<Self> {
        check_voxel(voxel)?;
        if memory < MIN_MEMORY {
            bail!(OutOfMemory: "the volume needs at least {} MiB of memory. Raise --memory", MIN_MEMORY >> 20);
        }
        let (grid, mut file) = (Grid { voxel }, BlockFile::new(map, archive.clone()));
        let found = checkpoint::load(&file, grid, &archive, memory).unwrap_or_else(|cause| {
            log::warn!("{}: {cause}. It is being rebuilt from the log", map.join(folder::BLOCKS).display());
            None
        });
        if found.is_none() {
            file.discard().context(|| map.join(folder::BLOCKS).display().to_string())?;
        }
        let (fused, index) = found.unwrap_or_default();
        let pager = Pager::new(file, index, compute.pool()?);
        let unpublished = pager.index.keys().filter(|key| key.1 == Layer::Space).map(|key| key.0.into()).collect();
        let mut volume = Self {
            map: map.to_owned(),
            archive,
            grid,
            memory,
            placements: Placements::default(),
            fused_bytes: fused.values().map(Fused::bytes).sum(),
            changed: fused.keys().copied().collect(),
            fused,
            saved: pager.version(),
            pager,
            robot: None,
            window: Window::WHOLE,
            rebuilt: false,
            contribution: Contribution::default(),
            body: BodyMask::default(),
            occupancy: SharedGrid::default(),
            unpublished,
        };
        if let Err(cause) = volume.publish() {
            volume.recover(&cause);
        }
        Ok(volume)
    }

    pub fn occupancy(&self) -> SharedGrid {
        self.occupancy.clone()
    }

    /// Notes new or moved keyframes. Those that a full disk kept out of the log are passed over.
    pub fn place(&mut self, placements: &[Placement]) {
        let stored = placements.iter().filter(|placement| self.archive.contains(placement.keyframe));
        let is_new_part = self.placements.extend(stored.copied());
        let ids = placements.iter().map(|placement| placement.keyframe);
        self.changed.extend(ids.clone());
        if is_new_part {
            self.changed.extend(self.placements.all().map(|placement| placement.keyframe));
        }
        let is_astray = |fused: &Fused| self.error(fused) > NEW_FRAME;
        // A keyframe that has left the main part is astray too, so the rest need a look only after a loop.
        if is_new_part || ids.filter_map(|id| self.fused.get(&id)).any(is_astray) {
            let foreign = self.fused.keys().any(|id| self.placements.is_in_another_part(*id));
            if foreign || 2 * self.fused.values().filter(|fused| is_astray(fused)).count() > self.fused.len() {
                self.clear();
            }
        }
    }

    /// Notes keyframes that are to be taken out. Their images must stay in the log while it [holds](Self::holds) them.
    pub fn retire(&mut self, keyframes: &[KeyframeId]) {
        keyframes.iter().for_each(|id| self.placements.remove(*id));
        self.changed.extend(keyframes);
    }

    pub fn holds(&self, keyframe: KeyframeId) -> bool {
        self.fused.contains_key(&keyframe)
    }

    /// Where the robot was last said to be. Until then it is taken to be at the newest keyframe.
    fn robot(&self) -> DVec3 {
        let newest = || self.placements.all().next_back().map(|newest| grid::position(&newest.part_from_camera));
        self.robot.or_else(newest).unwrap_or_default()
    }

    /// Notes where the robot is in the main part.
    pub fn follow(&mut self, robot: Vector3<f64>) {
        self.robot = Some(DVec3::from_array(robot.into()));
    }

    /// Brings up to `budget` keyframes up to date: new ones first, then those that are most wrong and nearest to
    /// the robot. Returns how many are still waiting.
    pub fn work(&mut self, budget: usize) -> Result<usize> {
        self.check_pool();
        if self.pager.file.crowds_the_log() {
            self.recover(&ErrorKind::StorageFull.into());
        }
        self.window.follow(self.robot());
        let mut waiting = self.waiting();
        for _ in 0..budget {
            if waiting.len() == 0 {
                break;
            }
            let step = waiting.step();
            // A keyframe that cannot be read now leaves the volume as it is.
            step.iter().try_for_each(|(id, _)| self.archive.load(*id).map(drop))?;
            match step.into_iter().try_for_each(|(id, wanted)| self.update(id, wanted)) {
                Ok(()) if waiting.len() > 0 => continue,
                Ok(()) => {}
                Err(Fault::Blocks(cause)) => self.recover(&cause),
                Err(Fault::Kernel(cause)) => self.rebuild_after(&cause),
                Err(Fault::Source(error)) => {
                    self.clear();
                    return Err(error);
                }
            }
            waiting = self.waiting();
        }
        Ok(waiting.len())
    }

    /// Notes whether keyframes have stopped coming, though the robot goes on. When they come again the disk is back,
    /// and the volume may cover the whole map once more.
    pub fn set_stale(&mut self, is_stale: bool) {
        let was_stale = std::mem::replace(&mut self.write_occupancy().is_stale, is_stale);
        if was_stale && !is_stale && !self.window.has_file {
            self.window = Window::WHOLE;
            self.changed.extend(self.placements.all().map(|placement| placement.keyframe));
        }
    }

    /// Notes where the robot's own body is in the image. Keyframes that show it are fused again without it, or it
    /// would stay behind as an obstacle.
    pub fn hide(&mut self, body: BodyMask) {
        if std::mem::replace(&mut self.body, body) != body {
            self.fused
                .values_mut()
                .for_each(|fused| fused.contradicted |= fused.outline.shown(&body) != fused.recipe.body);
            self.changed.extend(self.fused.keys());
        }
    }

    /// Changes the budget. One below [`MIN_MEMORY`] counts as that.
    pub fn set_memory(&mut self, bytes: usize) {
        self.memory = bytes.max(MIN_MEMORY);
        self.window.follow(self.robot());
        if let Err(cause) = self.fit(&[]) {
            self.recover(&cause);
        }
    }

    /// Saves the blocks, so that a resumed map starts from here. It waits for the disk, so do it rarely.
    pub fn checkpoint(&mut self) {
        if !self.check_pool() || self.saved == self.pager.version() || !self.window.has_file {
            return;
        }
        match checkpoint::save(&mut self.pager, &self.fused, self.grid, &self.archive) {
            Ok(()) => self.saved = self.pager.version(),
            // Nothing was changed: the blocks in the pool are still good.
            Err(cause) if folder::is_out_of_space(&cause) => log::debug!("no checkpoint of the volume: {cause}"),
            // The new checkpoint may or may not be in force, so no slot is safe to write.
            Err(cause) => self.recover(&cause),
        }
        // The device may have been lost while the blocks were being written.
        self.check_pool();
    }

    /// Saves the blocks if that is quick. Otherwise a resumed map catches up from the last checkpoint.
    pub fn close(mut self) {
        let blocks = self.pager.file.unsynced_bytes() + self.pager.dirty_blocks() as u64 * PACKED_BYTES;
        if blocks + checkpoint::size(&self.pager, &self.fused) <= QUICK_BYTES {
            self.checkpoint();
        }
    }

    /// The next page of mesh blocks that changed since `version`. Start with zero.
    pub fn mesh_changes(&mut self, version: u64) -> Result<MeshChanges> {
        let grid = self.grid;
        self.read(|pager| changes::since(version, pager, grid))
    }

    fn write_occupancy(&self) -> RwLockWriteGuard<'_, OccupancyGrid> {
        self.occupancy.write().unwrap_or_else(PoisonError::into_inner)
    }

    /// Brings the shared verdicts up to date, all at once.
    fn publish(&mut self) -> io::Result<()> {
        self.unpublished.sort_unstable_by_key(IVec3::to_array);
        self.unpublished.dedup();
        let mut verdicts = Vec::with_capacity(self.unpublished.len());
        for number in self.unpublished.drain(..) {
            verdicts
                .push((number, self.pager.peek(Key::space(number))?.map_or_else(GridBlock::default, space::verdicts)));
        }
        let mut occupancy = self.write_occupancy();
        verdicts.into_iter().for_each(|(number, block)| occupancy.set(number, block));
        Ok(())
    }

    /// Damage that a query meets empties the volume, and the query is answered from that.
    fn read<T>(&mut self, query: impl Fn(&mut Pager) -> io::Result<T>) -> Result<T> {
        self.check_pool();
        query(&mut self.pager).or_else(|cause| {
            self.recover(&cause);
            query(&mut self.pager).context(|| self.map.display())
        })
    }

    /// About how many metres a keyframe has moved since it was fused.
    fn error(&self, Fused { recipe, .. }: &Fused) -> f64 {
        let now = self.placements.pose(recipe.keyframe);
        now.map_or(f64::INFINITY, |now| pose::displacement(&recipe.map_from_camera, now, LEVER))
    }

    /// Whether the pool's blocks are still good. If they went with a device, the volume starts again.
    fn check_pool(&mut self) -> bool {
        self.pager.pool.check().inspect_err(|cause| self.rebuild_after(cause)).is_ok()
    }

    fn rebuild_after(&mut self, cause: &Error) {
        log::warn!("{cause}. The volume is being rebuilt from the log");
        self.clear();
    }

    fn recover(&mut self, cause: &io::Error) {
        let file = self.map.join(folder::BLOCKS);
        // Damage to what this run wrote itself would only happen again, so that too gives up the file in the end.
        if cause.kind() == ErrorKind::InvalidData && !std::mem::replace(&mut self.rebuilt, true) {
            log::warn!("{}: {cause}. It is being rebuilt from the log", file.display());
        } else if std::mem::replace(&mut self.window.has_file, false) {
            log::warn!(
                "{}: {cause}. The live volume now covers only the robot's surroundings; the map loses nothing",
                file.display()
            );
        }
        self.clear();
    }

    fn clear(&mut self) {
        self.fused.clear();
        self.fused_bytes = 0;
        if !self.window.is_sliding {
            self.changed = self.placements.all().map(|placement| placement.keyframe).collect();
        }
        self.unpublished.clear();
        self.write_occupancy().clear();
        if let Err(cause) = self.pager.clear() {
            log::warn!("{}: cannot remove it: {cause}", self.map.join(folder::BLOCKS).display());
        }
    }
}
