//! A saved map, as the library's users see it.

use super::anchors::{self, NamedAnchor};
use super::surface::{self, Format};
use super::{Selection, drivable, grid, output, report, trajectory};
use std::fmt;
use std::path::{Path, PathBuf};
use voxroam_core::error::Result;
use voxroam_ground::{DriveLimits, Storey};
use voxroam_store::MapReader;

pub const DEFAULT_MEMORY: usize = 512 << 20;
/// Metres, for a map that has lost the record of its own.
const DEFAULT_VOXEL: f32 = 0.02;

/// The voxel edge that a map was last written with.
pub fn mapped_voxel(map: &MapReader) -> f32 {
    map.state().voxel().unwrap_or(DEFAULT_VOXEL)
}

/// A saved map, as it was when it was opened. It may be on a read-only disk, or still being written.
///
/// Exports hold the main part: the connected part with the most keyframes. They appear whole or not at all.
///
/// ```no_run
/// let map = voxroam::Map::open("desk")?;
/// map.export_trajectory("desk.txt")?;
/// map.with_voxel(0.01).export_mesh("desk.ply")?;
/// # Ok::<(), voxroam::Error>(())
/// ```
pub struct Map {
    folder: PathBuf,
    reader: MapReader,
    voxel: f32,
    memory: usize,
    storey: Option<usize>,
}

impl Map {
    /// Opens and verifies the map in this folder. Fails if it is damaged, or of a newer format.
    pub fn open(folder: impl AsRef<Path>) -> Result<Self> {
        let reader = MapReader::open(folder.as_ref())?;
        Ok(Self {
            voxel: mapped_voxel(&reader),
            memory: DEFAULT_MEMORY,
            storey: None,
            reader,
            folder: std::path::absolute(&folder).unwrap_or_default(),
        })
    }

    /// Sets the voxel edge of meshes, from 0.002 to 0.5 metres. The default is the one that the map was made with.
    #[must_use]
    pub fn with_voxel(self, metres: f32) -> Self {
        Self { voxel: metres, ..self }
    }

    /// Bounds the memory that an export takes. The default is 512 MiB. The files do not depend on it.
    #[must_use]
    pub fn with_memory(self, bytes: usize) -> Self {
        Self { memory: bytes, ..self }
    }

    /// Limits meshes, grids and reports to one of the [`storeys`](Self::storeys), counted from 0.
    #[must_use]
    pub fn with_storey(self, storey: usize) -> Self {
        Self { storey: Some(storey), ..self }
    }

    /// The storeys, from the lowest up. There are none if no floor was seen.
    pub fn storeys(&self) -> Result<Vec<Storey>> {
        Ok(Selection::new(&self.reader, None, None)?.storeys()?.list.clone())
    }

    /// The poses that were stored by name in the main part, after all corrections.
    pub fn anchors(&self) -> Vec<NamedAnchor> {
        let main = self.reader.state().main_part();
        anchors::of(self.reader.state()).filter(|(part, _)| Some(*part) == main).map(|(_, anchor)| anchor).collect()
    }

    /// The number of keyframes, in all parts.
    pub fn keyframes(&self) -> usize {
        self.reader.state().keyframes.len()
    }

    /// The number of frames with a pose, in all parts.
    pub fn frames(&self) -> u64 {
        self.reader.state().frames
    }

    /// Writes the pose of each frame after all corrections, as TUM's lines of `time x y z qx qy qz qw`.
    pub fn export_trajectory(&self, path: impl AsRef<Path>) -> Result<()> {
        output::check_paths(&self.folder, &[path.as_ref()])?;
        trajectory::write(&self.selection()?, path.as_ref()).map(drop)
    }

    /// Likewise for the robot's base. Fails if the map has no `base_from_camera`, configured or learnt.
    pub fn export_base_trajectory(&self, path: impl AsRef<Path>) -> Result<()> {
        output::check_paths(&self.folder, &[path.as_ref()])?;
        trajectory::write_base(&self.reader, path.as_ref()).map(drop)
    }

    /// Writes the coloured surface, as PLY or GLB by the name's extension.
    pub fn export_mesh(&self, path: impl AsRef<Path>) -> Result<()> {
        output::check_paths(&self.folder, &[path.as_ref()])?;
        let file = (Format::of_mesh(path.as_ref())?, path.as_ref());
        let selection = self.selection()?;
        surface::write(&selection, &selection.volume(self.memory)?, self.voxel, &[file]).map(drop)
    }

    /// Writes where a robot on wheels can drive, as a YAML file for Nav2 with a PGM beside it. The cells are 5 cm.
    /// It shows the lowest storey, unless another was chosen.
    pub fn export_drivable_grid(&self, path: impl AsRef<Path>, limits: DriveLimits) -> Result<()> {
        output::check_paths(&self.folder, &[path.as_ref(), &grid::image_path(path.as_ref())])?;
        drivable::write(&self.selection()?, (None, grid::DEFAULT_CELL), limits, self.memory, path.as_ref()).map(drop)
    }

    /// Writes one offline HTML page with the mesh to orbit, the path, loops, a floor plan and plots of the run.
    pub fn export_report(&self, path: impl AsRef<Path>) -> Result<()> {
        output::check_paths(&self.folder, &[path.as_ref()])?;
        let selection = self.selection()?;
        report::write(&selection, &selection.volume(self.memory)?, self.voxel, &self.folder, path.as_ref())
    }

    fn selection(&self) -> Result<Selection<'_>> {
        Selection::new(&self.reader, None, self.storey)
    }
}

impl fmt::Debug for Map {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Map")
            .field("keyframes", &self.keyframes())
            .field("frames", &self.frames())
            .finish_non_exhaustive()
    }
}
