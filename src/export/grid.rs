//! A floor plan of free, occupied and unknown cells over a band of heights, as Nav2's YAML and PGM.

use super::output::Output;
use glam::{DVec2, IVec2};
use std::path::{Path, PathBuf};
use voxroam_core::error::{Result, bail};
use voxroam_core::geometry::Pose;
use voxroam_ground::Level;
use voxroam_volume::Occupancy;
use voxroam_volume::rebuild::Rebuild;
use voxroam_volume::space::verdict;

/// Metres. Nav2's usual resolution.
pub const DEFAULT_CELL: f32 = voxroam_ground::CELL;
/// Metres above the floor: clear of its noise, and as high as most ground robots.
pub const DEFAULT_BAND: [f64; 2] = [0.15, 1.5];
/// Metres. The finest is about a pixel at the far end of the range; the coarsest is as wide as a door.
const CELL_LIMITS: [f32; 2] = [0.02, 1.0];
/// Cells along a side. Image readers refuse more.
const LONGEST_SIDE: i32 = 32_768;
/// Cells from the origin: beyond any that is fused, and with room for a whole grid in an `i32`.
const FURTHEST_CELL: f64 = 1e9;
/// Metres: a tall hall.
const TALLEST_BAND: f64 = 50.0;
/// Nav2's greys.
pub(crate) const OCCUPIED: u8 = 0;
pub(crate) const UNKNOWN: u8 = 205;
pub(crate) const FREE: u8 = 254;

/// Takes each row in Nav2's greys, from the greatest y down.
pub(crate) type RowSink<'a> = &'a mut dyn FnMut(&[u8]) -> Result<()>;

/// The cells that a file covers, in the level frame.
pub struct Sheet {
    level: Level,
    cell: f32,
    /// The cell at the lower left.
    pub(crate) first: IVec2,
    pub size: IVec2,
}

/// Which part of the map a plan shows.
pub struct Plan {
    pub sheet: Sheet,
    /// The heights of the band's bottom and top.
    pub heights: [f64; 2],
}

pub(crate) fn check_cell(cell: f32) -> Result<()> {
    let [finest, coarsest] = CELL_LIMITS;
    if !(finest..=coarsest).contains(&cell) {
        bail!("a grid cell of {cell} m is out of range. Give metres between {finest} and {coarsest}");
    }
    Ok(())
}

/// Checks a band given as metres above the floor, and a cell's edge.
pub fn check([low, high]: [f64; 2], cell: f32) -> Result<()> {
    check_cell(cell)?;
    if !(low < high && high - low <= TALLEST_BAND) {
        bail!(
            "the band {low},{high} is empty or over {TALLEST_BAND} m tall. Give LOW,HIGH in metres, such as 0.15,1.5"
        );
    }
    Ok(())
}

impl Sheet {
    /// `first` and `size` are whole numbers of cells.
    pub(crate) fn new(level: Level, cell: f32, first: DVec2, size: DVec2) -> Result<Self> {
        if !(size.min_element() > 0.0 && size.max_element() <= LONGEST_SIDE.into()) {
            bail!("the grid would be over {LONGEST_SIDE} cells wide. Give a larger --cell");
        }
        if first.abs().max_element() > FURTHEST_CELL {
            bail!("the map is too far from its origin for a grid. Were its poses given in metres?");
        }
        Ok(Self { level, cell, first: first.as_ivec2(), size: size.as_ivec2() })
    }

    /// The lower left corner, in metres.
    pub(crate) fn origin(&self) -> DVec2 {
        self.first.as_dvec2() * f64::from(self.cell)
    }

    /// Writes the YAML at `path`, which starts with `title`, and the PGM at [`image_path`].
    pub(crate) fn write(&self, path: &Path, title: &str, rows: impl FnOnce(RowSink) -> Result<()>) -> Result<()> {
        let picture = image_path(path);
        let Some(name) = picture.file_name().and_then(|name| name.to_str()) else {
            bail!("{}: YAML cannot name a file whose name is not UTF-8. Choose another", path.display());
        };
        let (mut yaml, mut image) = (Output::create(path)?, Output::create(&picture)?);
        image.put(format!("P5\n{} {}\n255\n", self.size.x, self.size.y).as_bytes())?;
        rows(&mut |row| image.put(row))?;
        let (origin, [x, y, z, w]) = (self.origin(), self.level.rotation.to_array());
        let lines = [
            format!("# {title}, in the map's frame turned by the quaternion"),
            format!("# level_from_map (x y z w): {x:.6} {y:.6} {z:.6} {w:.6}"),
            // A JSON string is a YAML string, whatever the name holds.
            format!("image: {}", serde_json::Value::from(name)),
            format!("mode: trinary\nresolution: {}\norigin: [{:.4}, {:.4}, 0.0]", self.cell, origin.x, origin.y),
            "negate: 0\noccupied_thresh: 0.65\nfree_thresh: 0.196\n".into(),
        ];
        yaml.put(lines.join("\n").as_bytes())?;
        image.commit().and_then(|()| yaml.commit())
    }
}

impl Plan {
    /// `band` is in metres above `floor`, which is a z of the level frame.
    pub fn new(volume: &Rebuild, level: Level, floor: f64, band: [f64; 2], cell: f32) -> Result<Self> {
        check(band, cell)?;
        let [low, high] = volume.bounds(&level.level_from_map())?.map(|corner| corner.truncate() / f64::from(cell));
        let sheet = Sheet::new(level, cell, low.floor() - 1.0, high.floor() - low.floor() + 3.0)?;
        Ok(Self { sheet, heights: band.map(|h| floor + h) })
    }

    pub(crate) fn rows(&self, volume: &Rebuild, sink: RowSink) -> Result<()> {
        let Sheet { level, cell, first, size } = self.sheet;
        let band_from_map = Pose::translation(0.0, 0.0, -self.heights[0]) * level.level_from_map();
        let layers = ((self.heights[1] - self.heights[0]) / f64::from(cell)).round().max(1.0) as i32;
        let (width, last) = (size.x as usize, first + size - 1);
        let (tile, whole) =
            (volume.largest_tile(cell, width, layers as usize)?, [first.extend(0), last.extend(layers - 1)]);
        let mut greys = Vec::new();
        for top in (first.y..=last.y).rev().step_by(tile.y as usize) {
            let bottom = first.y.max(top - tile.y + 1);
            greys.clear();
            greys.resize(width * (top - bottom + 1) as usize, UNKNOWN);
            for left in (first.x..=last.x).step_by(tile.x as usize) {
                let columns = [IVec2::new(left, bottom), IVec2::new(last.x.min(left + tile.x - 1), top)];
                volume.space(&band_from_map, cell, whole, columns, |at, sums| {
                    greys[(at.x - first.x) as usize + width * (top - at.y) as usize] =
                        grey(sums.iter().copied().map(verdict));
                })?;
            }
            greys.chunks(width).try_for_each(&mut *sink)?;
        }
        Ok(())
    }

    /// Writes the YAML at `path`, and the PGM at [`image_path`].
    pub fn write(&self, volume: &Rebuild, path: &Path) -> Result<()> {
        let [low, high] = self.heights;
        self.sheet.write(path, &format!("Heights {low:.3} to {high:.3} m"), |sink| self.rows(volume, sink))
    }
}

/// A column is occupied if any of its cells is, and otherwise free if any is.
fn grey(column: impl Iterator<Item = Occupancy>) -> u8 {
    column.fold(UNKNOWN, |grey, cell| match cell {
        Occupancy::Occupied => OCCUPIED,
        Occupancy::Free if grey != OCCUPIED => FREE,
        _ => grey,
    })
}

pub fn image_path(yaml: &Path) -> PathBuf {
    yaml.with_extension("pgm")
}
