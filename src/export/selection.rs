//! What an export shows of a map: one part, and all of its storeys or one.

use std::cell::OnceCell;
use voxroam_core::error::{Result, bail};
use voxroam_core::geometry::Pose;
use voxroam_core::model::PartId;
use voxroam_ground::{Storeys, Views};
use voxroam_store::MapReader;
use voxroam_volume::position;
use voxroam_volume::rebuild::Rebuild;

pub struct Selection<'a> {
    pub(crate) map: &'a MapReader,
    /// None if the map is empty.
    pub part: Option<PartId>,
    pub(crate) storey: Option<usize>,
    /// Of the whole part.
    pub(crate) views: Views,
    storeys: OnceCell<Storeys>,
}

impl<'a> Selection<'a> {
    /// The main part unless another is named, and all of it unless a storey is.
    pub fn new(map: &'a MapReader, part: Option<u32>, storey: Option<usize>) -> Result<Self> {
        let parts = map.state().parts();
        if let Some(part) = part.filter(|part| !parts.contains_key(&PartId(*part))) {
            bail!("the map has no part {part}. `voxroam info` lists its parts");
        }
        let part = part.map(PartId).or(map.state().main_part());
        let selection = Self { map, part, storey, views: Views::of(map, part), storeys: OnceCell::new() };
        if let Some(storey) = storey {
            selection.storeys()?.get(storey)?;
        }
        Ok(selection)
    }

    /// All the storeys of the part.
    pub fn storeys(&self) -> Result<&Storeys> {
        match self.storeys.get() {
            Some(storeys) => Ok(storeys),
            None => Storeys::of(&self.views).map(|storeys| self.storeys.get_or_init(|| storeys)),
        }
    }

    /// The z, in the level frame, of the floor of the chosen storey or else of the lowest. None if no floor was seen.
    pub fn floor(&self) -> Result<Option<f64>> {
        Ok(self.storeys()?.list.get(self.storey.unwrap_or(0)).map(|storey| storey.floor))
    }

    pub fn volume(&self, memory: usize) -> Result<Rebuild> {
        Rebuild::survey_only(self.map, memory, |p| Some(p.part) == self.part && self.holds(&p.part_from_camera))
    }

    /// Whether a camera of the part is on the chosen storey.
    pub(crate) fn holds(&self, camera: &Pose) -> bool {
        let chosen = self.storey.zip(self.storeys.get());
        chosen.is_none_or(|(storey, all)| all.at((all.level.rotation * position(camera)).z) == storey)
    }
}
