//! `voxroam export`: files for people and planners.

use crate::settings::parse_size;
use std::path::{Path, PathBuf};
use voxroam_core::error::{Result, bail};
use voxroam_export::extent::Extent;
use voxroam_export::grid::{self, Plan};
use voxroam_export::output;
use voxroam_export::surface::{self, Format};
use voxroam_export::{DEFAULT_MEMORY, Selection, drivable, lights, mapped_voxel, report, trajectory};
use voxroam_ground::DriveLimits;
use voxroam_store::MapReader;
use voxroam_volume::check_voxel;

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("files").required(true).multiple(true))]
pub(crate) struct Args {
    /// The map's folder
    map: PathBuf,
    /// The pose of every frame, in TUM's format
    #[arg(long, value_name = "F.txt", group = "files")]
    trajectory: Option<PathBuf>,
    /// The same for the robot's base, by the mounting that was configured or learnt
    #[arg(long, value_name = "F.txt", group = "files")]
    base_trajectory: Option<PathBuf>,
    /// The coloured surface
    #[arg(long, value_name = "F.ply|F.glb", group = "files")]
    mesh: Option<PathBuf>,
    /// The surface as points with normal, colour and radius
    #[arg(long, value_name = "F.ply", group = "files")]
    cloud: Option<PathBuf>,
    /// An occupancy grid for Nav2: this YAML file, and a PGM beside it. It shows what is in a band of heights, and
    /// so misses pits and low obstacles. For a robot on wheels, add --drivable
    #[arg(long, value_name = "F.yaml", group = "files")]
    grid: Option<PathBuf>,
    /// One offline page with the mesh, the path, a floor plan and plots
    #[arg(long, value_name = "F.html", group = "files")]
    report: Option<PathBuf>,
    /// The lamps that highlights point to
    #[arg(long, value_name = "F.json", group = "files")]
    lights: Option<PathBuf>,
    /// The voxel edge in metres [default: the map's own]
    #[arg(long, value_name = "M")]
    voxel: Option<f32>,
    /// The most memory to use, such as 256M or 1G [default: 512M]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    memory: Option<u64>,
    /// The heights that the grid covers, in metres above the floor [default: 0.15,1.5]
    #[arg(long, value_name = "LOW,HIGH", value_parser = parse_band, allow_hyphen_values = true, requires = "grid")]
    band: Option<[f64; 2]>,
    /// The floor's z in metres [default: the storey's lowest large level surface]
    #[arg(long, value_name = "Z", value_parser = parse_metres, allow_negative_numbers = true, requires = "grid")]
    floor: Option<f64>,
    /// The edge of the grid's cells in metres [default: 0.05]
    #[arg(long, value_name = "M", requires = "grid")]
    cell: Option<f32>,
    /// In the grid, call free only the ground that a robot on wheels can reach
    #[arg(long, requires = "grid", conflicts_with = "band")]
    drivable: bool,
    /// The steepest slope that the robot can drive on, in degrees [default: 12]
    #[arg(long, value_name = "DEGREES", allow_negative_numbers = true, requires = "drivable")]
    max_slope: Option<f32>,
    /// The highest step that the robot can drive over, in metres [default: 0.05]
    #[arg(long, value_name = "M", allow_negative_numbers = true, requires = "drivable")]
    max_step: Option<f32>,
    /// The height that the robot needs above the ground, in metres [default: 1.5]
    #[arg(long, value_name = "M", allow_negative_numbers = true, requires = "drivable")]
    headroom: Option<f32>,
    /// Only this storey, by its number in `voxroam info` [default: all, and for a grid the lowest]
    #[arg(long, value_name = "N", conflicts_with = "trajectory")]
    storey: Option<usize>,
    /// This part of the map, by its number in `voxroam info` [default: the main part]
    #[arg(long, value_name = "N")]
    part: Option<u32>,
}

impl Args {
    fn limits(&self) -> DriveLimits {
        let mut limits = DriveLimits::default();
        limits.max_slope = self.max_slope.unwrap_or(limits.max_slope);
        limits.max_step = self.max_step.unwrap_or(limits.max_step);
        limits.headroom = self.headroom.unwrap_or(limits.headroom);
        limits
    }
}

fn parse_metres(text: &str) -> std::result::Result<f64, &'static str> {
    text.trim().parse().ok().filter(|metres: &f64| metres.is_finite()).ok_or("expected metres, such as 0.15")
}

fn parse_band(text: &str) -> std::result::Result<[f64; 2], &'static str> {
    let (low, high) = text.split_once(',').ok_or("expected two heights in metres, such as 0.15,1.5")?;
    Ok([parse_metres(low)?, parse_metres(high)?])
}

pub(crate) fn run(args: Args) -> Result<()> {
    let (band, cell) = (args.band.unwrap_or(grid::DEFAULT_BAND), args.cell.unwrap_or(grid::DEFAULT_CELL));
    grid::check(band, cell).and(args.limits().check())?;
    args.voxel.map(check_voxel).transpose()?;
    let mesh = args.mesh.as_deref().map(|path| Format::of_mesh(path).map(|format| (format, path))).transpose()?;
    let cloud = args.cloud.as_deref().map(|path| Format::of_cloud(path).map(|format| (format, path))).transpose()?;
    let image = args.grid.as_deref().map(grid::image_path);
    let files = [
        &args.trajectory,
        &args.base_trajectory,
        &args.mesh,
        &args.cloud,
        &args.grid,
        &image,
        &args.report,
        &args.lights,
    ];
    let files: Vec<&Path> = files.into_iter().filter_map(Option::as_deref).collect();
    let map = MapReader::open(&args.map)?;
    output::check_paths(&args.map, &files)?;
    let (selection, parts) = (Selection::new(&map, args.part, args.storey)?, map.state().parts());
    if let Some(main) = map.state().main_part().filter(|_| parts.len() > 1 && args.part.is_none()) {
        let (others, keyframes) = (parts.len() - 1, map.state().keyframes.len() - parts[&main]);
        log::warn!("left out {keyframes} keyframes in {others} part(s) not yet joined to the main part. See --part");
    }
    if args.grid.is_some() && args.storey.is_none() && args.floor.is_none() {
        let storeys = selection.storeys()?.list.len();
        if storeys > 1 {
            log::warn!("the map has {storeys} storeys, and the grid shows the lowest. Choose one with --storey");
        }
    }
    let memory = args.memory.map_or(DEFAULT_MEMORY, |bytes| bytes.try_into().unwrap_or(usize::MAX));
    // It goes first, since it needs no volume and can then have all the memory.
    if let Some(path) = args.grid.as_ref().filter(|_| args.drivable) {
        let size = drivable::write(&selection, (args.floor, cell), args.limits(), memory, path)?;
        log::info!("{}: {} by {} cells", path.display(), size.x, size.y);
    }
    let plain_grid = args.grid.as_ref().filter(|_| !args.drivable);
    let of_volume = [&args.mesh, &args.cloud, &args.report, &args.lights];
    let needs_volume = plain_grid.is_some() || of_volume.iter().any(|file| file.is_some());
    let volume = needs_volume.then(|| selection.volume(memory)).transpose()?;
    if let Some(path) = &args.base_trajectory {
        let poses = trajectory::write_base(&map, path)?;
        log::info!("{}: {poses} poses of the base", path.display());
    }
    if let Some(path) = &args.trajectory {
        let poses = trajectory::write(&selection, path)?;
        log::info!("{}: {poses} poses", path.display());
    }
    let Some(volume) = volume else { return Ok(()) };
    let voxel = args.voxel.unwrap_or(mapped_voxel(&map));
    let surfaces: Vec<_> = mesh.into_iter().chain(cloud).collect();
    if !surfaces.is_empty() {
        let Extent { vertices, triangles, .. } = surface::write(&selection, &volume, voxel, &surfaces)?;
        if let Some(path) = &args.mesh {
            log::info!("{}: {vertices} vertices, {triangles} triangles", path.display());
        }
        if let Some(path) = &args.cloud {
            log::info!("{}: {vertices} points", path.display());
        }
    }
    if let Some(path) = &args.report {
        report::write(&selection, &volume, voxel, &args.map, path)?;
        log::info!("{}: open it in a browser", path.display());
    }
    if let Some(path) = &args.lights {
        let lights = lights::write(&volume, path)?;
        log::info!("{}: {lights} lights", path.display());
    }
    if let Some(path) = plain_grid {
        let Some(floor) = args.floor.or(selection.floor()?) else {
            bail!("{}: no floor was seen, so the grid's heights are unknown. Give its z with --floor", path.display());
        };
        let plan = Plan::new(&volume, selection.storeys()?.level, floor, band, cell)?;
        plan.write(&volume, path)?;
        let (size, [low, high]) = (plan.sheet.size, plan.heights);
        log::info!("{}: {} by {} cells, for z from {low:.2} to {high:.2} m", path.display(), size.x, size.y);
    }
    Ok(())
}
