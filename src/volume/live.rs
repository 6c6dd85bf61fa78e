//! The volume that follows a map while it is made: keyframes are fused, and fused again as their poses move.
//!
//! The blocks are only a cache of the log. If they are damaged they are rebuilt; if memory or disk cannot hold them
//! all, the volume keeps to the keyframes nearest the robot. Neither is an error, and exports lose nothing.

use super::changes::{self, MeshChanges};
use super::checkpoint::{self, Fused, FusedKeyframes};
use super::contribution::{Contribution, Recipe};
use super::grid::{self, Grid, Key, Layer, check_voxel};
use super::outline::Outline;
use super::pager::Pager;
use super::space;
use super::vanish::{self, Evidence, PosedOutline};
use glam::{DVec3, IVec3};
use nalgebra::Vector3;
use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::{Arc, PoisonError, RwLock, RwLockWriteGuard};
use voxroam_compute::fusion::{Block, Fuser};
use voxroam_core::error::{Context, Error, Result, bail};
use voxroam_core::geometry::{Pose, pose};
use voxroam_core::model::{self, BodyMask, KeyframeId, PartId, Placement};
use voxroam_obstacles::{CELL, GridBlock, NearField, OccupancyGrid};
use voxroam_store::block_file::{BlockFile, MAPPED_BYTES};
use voxroam_store::{Archive, folder};

/// One keyframe of 320x240 being prepared, an answer about the mesh, the pool's bookkeeping, and the near
/// field, which is given its room here.
const WORKING_BYTES: usize = (4 << 20) + MAPPED_BYTES + NearField::BYTES;
/// With fewer, even the blocks shared by two rows of one keyframe would not stay in the pool.
const MIN_BLOCKS: usize = 256;
/// The smallest budget: the working memory, the smallest pool, and the index of a large room.
pub const MIN_MEMORY: usize = 16 << 20;
/// Memory for each fused keyframe's outline and recipe, and for each placement.
const FUSED_BYTES: usize = 3400;
const PLACEMENT_BYTES: usize = 200;
/// The pool shrinks by this many blocks at a time as the index grows.
const RESIZE_STEP: usize = 64;
/// Metres from the camera at which a change of pose is judged.
const LEVER: f64 = 2.0;
/// A keyframe is fused again once it is off by this share of a voxel.
const TOLERANCE: f64 = 0.5;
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
    /// A device failed while it had the blocks. The kernel has gone over to the CPU.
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

/// Why a keyframe needs work, the least urgent first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Need {
    Correction,
    Addition,
    Removal,
}

/// The surface and free space of a map's main part.
pub struct Volume {
    map: PathBuf,
    archive: Archive,
    grid: Grid,
    /// Before `pager`, so that it lets go of the pool before that is unmapped.
    kernel: Box<dyn Fuser>,
    memory: usize,
    placements: BTreeMap<KeyframeId, Placement>,
    part: Option<PartId>,
    pub(crate) fused: FusedKeyframes,
    pub(crate) pager: Pager,
    /// How many keyframes there is room for.
    limit: usize,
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
    pub fn open(map: &Path, archive: Archive, voxel: f32, memory: usize, kernel: Box<dyn Fuser>) -> Result<Self> {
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
        let pager = Pager::new(file, index)?;
        let unpublished = pager.index.keys().filter(|key| key.1 == Layer::Space).map(|key| key.0.into()).collect();
        let mut volume = Self {
            map: map.to_owned(),
            archive,
            grid,
            kernel,
            memory,
            placements: BTreeMap::new(),
            part: None,
            fused,
            saved: pager.version(),
            pager,
            limit: usize::MAX,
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
        self.placements.extend(stored.map(|placement| (placement.keyframe, *placement)));
        self.part = model::main_part(model::count_parts(self.placements.values().map(|placement| placement.part)));
        let astray = |fused: &&Fused| self.error(fused.recipe.keyframe, &fused.recipe.map_from_camera) > NEW_FRAME;
        let foreign = self.fused.keys().any(|id| self.placements.get(id).is_some_and(|p| Some(p.part) != self.part));
        if foreign || 2 * self.fused.values().filter(astray).count() > self.fused.len() {
            self.clear();
        }
    }

    /// Brings up to `budget` keyframes up to date: new ones first, then those that are most wrong and nearest to
    /// `near`. Returns how many are still waiting.
    pub fn work(&mut self, budget: usize, near: Vector3<f64>) -> Result<usize> {
        if self.pager.file.crowds_the_log() {
            self.recover(&ErrorKind::StorageFull.into());
        }
        let near = DVec3::from_array(near.into());
        let mut waiting = self.waiting(near);
        for _ in 0..budget {
            let Some((id, wanted)) = waiting.pop() else { break };
            // A keyframe that cannot be read now leaves the volume as it is.
            self.archive.load(id)?;
            match self.update(id, wanted) {
                Ok(()) if !waiting.is_empty() => continue,
                Ok(()) => {}
                Err(Fault::Blocks(cause)) => self.recover(&cause),
                Err(Fault::Kernel(cause)) => {
                    log::warn!("{cause}. The volume is being rebuilt from the log");
                    self.clear();
                }
                Err(Fault::Source(error)) => {
                    self.clear();
                    return Err(error);
                }
            }
            waiting = self.waiting(near);
        }
        Ok(waiting.len())
    }

    /// Notes whether keyframes have stopped coming, though the robot goes on. When they come again the disk is back,
    /// and the volume may cover the whole map once more.
    pub fn set_stale(&mut self, is_stale: bool) {
        if std::mem::replace(&mut self.write_occupancy().is_stale, is_stale) && !is_stale {
            self.limit = usize::MAX;
        }
    }

    /// Notes where the robot's own body is in the image. Keyframes that show it are fused again without it, or it
    /// would stay behind as an obstacle.
    pub fn hide(&mut self, body: BodyMask) {
        if std::mem::replace(&mut self.body, body) != body {
            self.fused
                .values_mut()
                .for_each(|fused| fused.contradicted |= fused.outline.shown(&body) != fused.recipe.body);
        }
    }

    /// Changes the budget. One below [`MIN_MEMORY`] counts as that.
    pub fn set_memory(&mut self, bytes: usize) {
        self.memory = bytes.max(MIN_MEMORY);
        if let Err(cause) = self.fit() {
            self.recover(&cause);
        }
    }

    /// Saves the blocks, so that a resumed map starts from here. It waits for the disk, so do it rarely.
    pub fn checkpoint(&mut self) {
        if self.saved == self.pager.version() {
            return;
        }
        match checkpoint::save(&mut self.pager, &self.fused, self.grid, &self.archive) {
            Ok(()) => self.saved = self.pager.version(),
            // Nothing was changed: the blocks in the pool are still good.
            Err(cause) if folder::is_out_of_space(&cause) => log::debug!("no checkpoint of the volume: {cause}"),
            // The new checkpoint may or may not be in force, so no slot is safe to write.
            Err(cause) => self.recover(&cause),
        }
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
        query(&mut self.pager).or_else(|cause| {
            self.recover(&cause);
            query(&mut self.pager).context(|| self.map.display())
        })
    }

    /// Where a keyframe of the main part is now.
    fn pose(&self, id: KeyframeId) -> Option<&Pose> {
        self.placements.get(&id).filter(|p| Some(p.part) == self.part).map(|p| &p.part_from_camera)
    }

    /// About how many metres a keyframe has moved since it was at `then`.
    fn error(&self, id: KeyframeId, then: &Pose) -> f64 {
        self.pose(id).map_or(f64::INFINITY, |now| pose::displacement(then, now, LEVER))
    }

    /// The keyframes that need work, most urgent last, and whether each is to be in the volume afterwards.
    fn waiting(&self, near: DVec3) -> Vec<(KeyframeId, bool)> {
        let distance = |id: &KeyframeId| self.pose(*id).map(|pose| (grid::position(pose).distance(near), *id));
        let mut ranked: Vec<(f64, KeyframeId)> = self.placements.keys().filter_map(distance).collect();
        if self.limit != usize::MAX {
            ranked.sort_unstable_by(|a, b| a.0.total_cmp(&b.0));
        }
        let tolerance = TOLERANCE * f64::from(self.grid.voxel);
        let mut tasks: Vec<_> =
            self.fused.keys().filter(|id| self.pose(**id).is_none()).map(|id| (Need::Removal, 0.0, *id)).collect();
        for (rank, (distance, id)) in ranked.into_iter().enumerate() {
            match self.fused.get(&id) {
                Some(_) if rank >= self.limit => tasks.push((Need::Removal, distance, id)),
                // The gap between coming and going keeps a keyframe from doing both in turn.
                None if rank < self.limit - self.limit / 4 => tasks.push((Need::Addition, -distance, id)),
                None => {}
                Some(Fused { recipe, contradicted, .. }) => {
                    let error = if *contradicted { NEW_FRAME } else { self.error(id, &recipe.map_from_camera) };
                    if error > tolerance {
                        tasks.push((Need::Correction, error / (LEVER + distance), id));
                    }
                }
            }
        }
        tasks.sort_unstable_by(|a, b| a.0.cmp(&b.0).then(a.1.total_cmp(&b.1)).then(a.2.cmp(&b.2)));
        tasks.into_iter().map(|(need, _, id)| (id, need != Need::Removal)).collect()
    }

    /// Brings one keyframe up to date, or takes it out if it is not `wanted`.
    pub(crate) fn update(&mut self, id: KeyframeId, wanted: bool) -> std::result::Result<(), Fault> {
        let old = self.fused.remove(&id);
        let pose = self.pose(id).copied().filter(|_| wanted);
        let mut new = None;
        if let Some(map_from_camera) = pose {
            let view = &self.archive.load(id)?.view;
            let outline = Outline::of(&view.camera, &view.depth);
            let posed = PosedOutline { id, map_from_camera: &map_from_camera, outline: &outline };
            let newer = self.fused.range(id..).filter_map(|(&id, fused)| {
                Some(PosedOutline { id, map_from_camera: self.pose(id)?, outline: &fused.outline })
            });
            let evidence = Evidence::gather(posed, newer);
            if old.as_ref().is_none_or(|old| old.recipe.map_from_camera != map_from_camera) {
                self.contradict(posed);
            }
            let recipe = Recipe {
                keyframe: id,
                map_from_camera,
                erased: evidence.verdict(view, &outline),
                body: outline.shown(&self.body),
            };
            let (doubted, contradicted_by) = (evidence.doubted(), evidence.contradicted_by);
            new = Some(Fused { recipe, outline, contradicted_by, doubted, contradicted: false });
        }
        if old.as_ref().map(|old| &old.recipe) != new.as_ref().map(|new| &new.recipe) {
            let mut prepared = None;
            for (fused, sign) in [(&old, -1), (&new, 1)] {
                let Some(Fused { recipe, outline, .. }) = fused else { continue };
                // The texels do not depend on the pose.
                if prepared.replace((&recipe.erased, &recipe.body)) == Some((&recipe.erased, &recipe.body)) {
                    self.contribution.map_from_camera = recipe.map_from_camera;
                } else {
                    self.contribution.prepare(&self.archive, recipe, self.grid)?;
                }
                self.apply(id, outline, sign)?;
            }
        }
        if let Some(new) = new {
            self.fused.insert(id, new);
        }
        Ok(self.publish()?)
    }

    /// Marks the older keyframes that `new` sees through, or did from where it was before.
    fn contradict(&mut self, new: PosedOutline) {
        for (&id, fused) in self.fused.range_mut(..new.id).filter(|(_, fused)| !fused.contradicted) {
            if let Some(placement) = self.placements.get(&id) {
                let old = PosedOutline { id, map_from_camera: &placement.part_from_camera, outline: &fused.outline };
                fused.contradicted =
                    fused.contradicted_by.contains(&new.id) || vanish::brings_news(old, &fused.doubted, new);
            }
        }
    }

    /// Adds the prepared keyframe to both layers, or takes it out.
    fn apply(&mut self, id: KeyframeId, outline: &Outline, sign: i32) -> std::result::Result<(), Fault> {
        self.fit()?;
        let (blocks, projection) = (self.contribution.blocks(self.grid), self.contribution.projection(self.grid, sign));
        let mut blocks = &blocks[..];
        while let Some(batch) = blocks.split_off(..blocks.len().min(self.pager.capacity())).filter(|b| !b.is_empty()) {
            let slots = self.pager.begin_batch(batch.iter().map(|&block| Key::surface(block)), sign)?;
            let job = |(&block, &slot)| self.contribution.job(self.grid, block, slot);
            let mut jobs: Vec<_> = batch.iter().zip(&slots).map(job).collect();
            jobs.sort_unstable_by_key(|job| job.slot);
            let capacity = self.pager.capacity();
            let pool = &mut self.pager.pool.blocks_mut()[..capacity];
            self.kernel.fuse(&projection, &self.contribution.texels, &jobs, pool).map_err(Fault::Kernel)?;
            if sign < 0 {
                self.pager.end_removal(&slots)?;
            }
            self.fit()?;
        }
        for votes in space::vote(&self.contribution, outline, CELL, [IVec3::MIN, IVec3::MAX]) {
            let slots = self.pager.begin_batch([Key::space(votes.block)].into_iter(), sign)?;
            votes.cast(&mut self.pager.pool.blocks_mut()[slots[0] as usize], id, sign);
            self.unpublished.push(votes.block);
            self.pager.end_removal(&slots)?;
        }
        Ok(())
    }

    /// Gives the pool what the budget has left after all that grows with the map.
    fn fit(&mut self) -> io::Result<()> {
        let indices = self.pager.index_bytes() + self.occupancy.read().map_or(0, |grid| grid.bytes());
        let grown = indices + self.fused.len() * FUSED_BYTES + self.placements.len() * PLACEMENT_BYTES;
        let blocks = self.memory.saturating_sub(WORKING_BYTES + grown) / size_of::<Block>();
        if blocks < MIN_BLOCKS {
            return Err(io::Error::new(ErrorKind::OutOfMemory, "its index has outgrown the memory budget"));
        }
        let blocks = blocks / RESIZE_STEP * RESIZE_STEP;
        if blocks < self.pager.capacity() {
            self.kernel.release_pool();
        }
        self.pager.resize(blocks)
    }

    fn recover(&mut self, cause: &io::Error) {
        let file = self.map.join(folder::BLOCKS);
        // Damage to what this run wrote itself would only happen again, so that too narrows the volume in the end.
        if cause.kind() == ErrorKind::InvalidData && !std::mem::replace(&mut self.rebuilt, true) {
            log::warn!("{}: {cause}. It is being rebuilt from the log", file.display());
        } else {
            if self.limit == usize::MAX {
                log::warn!(
                    "{}: {cause}. The live volume now covers only the robot's surroundings; the map loses nothing",
                    file.display()
                );
            }
            self.limit = self.fused.len().min(self.limit) * 3 / 4;
        }
        self.clear();
    }

    fn clear(&mut self) {
        self.fused.clear();
        self.unpublished.clear();
        self.write_occupancy().clear();
        self.kernel.release_pool();
        if let Err(cause) = self.pager.clear() {
            log::warn!("{}: cannot remove it: {cause}", self.map.join(folder::BLOCKS).display());
        }
    }
}
