//! The ground that a robot on wheels can drive on, as Nav2's YAML and PGM.

use super::Selection;
use super::grid::{self, FREE, OCCUPIED, Sheet, UNKNOWN};
use glam::IVec2;
use std::path::Path;
use voxroam_core::error::{Result, bail};
use voxroam_ground::{CELL, DriveLimits, Terrain};
use voxroam_volume::Occupancy;

/// The program itself. Then each keyframe's place in the map's summary, and its share of the search for reachable
/// ground and of the allocator's slack, as measured on a long map.
const WORKING_BYTES: usize = 20 << 20;
const KEYFRAME_BYTES: usize = 2 << 10;
/// Metres above a floor that the user gave at which a camera is taken to be, to tell its storey.
const CAMERA_HEIGHT: f64 = 0.5;

/// Writes the YAML at `path`, and the PGM beside it. `floor` overrides the floor's z. Returns the size in cells.
pub fn write(
    selection: &Selection,
    (floor, cell): (Option<f64>, f32),
    limits: DriveLimits,
    memory: usize,
    path: &Path,
) -> Result<IVec2> {
    limits.check().and(grid::check_cell(cell))?;
    let storeys = selection.storeys()?;
    let storey = selection.storey.or(floor.map(|z| storeys.at(z + CAMERA_HEIGHT))).unwrap_or(0);
    let no_ground = || format!("{}: no ground was seen, so there is nothing to drive on", path.display());
    let Some(z) = floor.or(storeys.list.get(storey).map(|storey| storey.floor)) else { bail!("{}", no_ground()) };
    // The ground is judged in cells of about the usual size: so many to one of the file, or one to so many.
    let (finer, coarser) = ((cell / CELL).round().max(1.0) as i32, (CELL / cell).round().max(1.0) as i32);
    let own_cell = cell * coarser as f32 / finer as f32;
    let memory = (memory - memory / 16).saturating_sub(WORKING_BYTES + selection.views.poses.len() * KEYFRAME_BYTES);
    let views = storeys.views_on(storey, &selection.views);
    let terrain = Terrain::of(&views, (storeys.level, z, floor.is_some()), own_cell, limits, memory)?;
    let Some((first, size)) = terrain.bounds() else { bail!("{}", no_ground()) };
    let [low, high] = [first, first + size].map(|corner| corner.as_dvec2() * f64::from(coarser) / f64::from(finer));
    let sheet = Sheet::new(storeys.level, cell, low.floor(), high.ceil() - low.floor())?;

    let DriveLimits { max_slope, max_step, headroom, .. } = limits;
    let title = format!(
        "Drivable within {max_slope} degrees, steps of {max_step} m and {headroom} m of headroom, from z = {z:.3} m"
    );
    let own = |cell: i32| (i64::from(cell) * i64::from(finer)).div_euclid(coarser.into()) as i32;
    let (left, right) = (own(sheet.first.x), own(sheet.first.x + sheet.size.x) + finer);
    let mut row = vec![Occupancy::Unknown; (right - left) as usize];
    sheet.write(path, &title, |sink| {
        (sheet.first.y..sheet.first.y + sheet.size.y).rev().try_for_each(|y| {
            let mut greys = vec![FREE; sheet.size.x as usize];
            for y in own(y)..own(y) + finer {
                terrain.row(IVec2::new(left, y), &mut row);
                for (x, grey) in (sheet.first.x..).zip(&mut greys) {
                    // The darker grey is the more cautious.
                    *grey = row[(own(x) - left) as usize..][..finer as usize].iter().map(grey_of).fold(*grey, u8::min);
                }
            }
            sink(&greys)
        })
    })?;
    Ok(sheet.size)
}

fn grey_of(verdict: &Occupancy) -> u8 {
    match verdict {
        Occupancy::Occupied => OCCUPIED,
        Occupancy::Unknown => UNKNOWN,
        Occupancy::Free => FREE,
    }
}
