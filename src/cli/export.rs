//! `voxroam export`: files for people and planners.

use crate::settings::parse_size;
use std::path::{Path, PathBuf};
use voxroam_core::error::{Result, bail};
use voxroam_export::extent::Extent;
use voxroam_export::grid::{self, Plan};
use voxroam_export::level::Level;
use voxroam_export::output;
use voxroam_export::surface::{self, Format};
use voxroam_export::{DEFAULT_MEMORY, lights, mapped_voxel, report, trajectory};
use voxroam_store::MapReader;
use voxroam_volume::check_voxel;
use voxroam_volume::rebuild::Rebuild;

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("files").required(true).multiple(true))]
pub(crate) struct Args {
    /// The map's folder
    map: PathBuf,
    /// The pose of every frame, in TUM's format
    #[arg(long, value_name = "F.txt", group = "files")]
    trajectory: Option<PathBuf>,
    /// The coloured surface
    #[arg(long, value_name = "F.ply|F.glb", group = "files")]
    mesh: Option<PathBuf>,
    /// The surface as points with normal, colour and radius
    #[arg(long, value_name = "F.ply", group = "files")]
    cloud: Option<PathBuf>,
    /// An occupancy grid for Nav2: this YAML file, and a PGM beside it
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
    /// The floor's z in metres [default: the lowest large level surface]
    #[arg(long, value_name = "Z", value_parser = parse_metres, allow_negative_numbers = true, requires = "grid")]
    floor: Option<f64>,
    /// The edge of the grid's cells in metres [default: 0.05]
    #[arg(long, value_name = "M", requires = "grid")]
    cell: Option<f32>,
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
    grid::check(band, cell)?;
    args.voxel.map(check_voxel).transpose()?;
    let mesh = args.mesh.as_deref().map(|path| Format::of_mesh(path).map(|format| (format, path))).transpose()?;
    let cloud = args.cloud.as_deref().map(|path| Format::of_cloud(path).map(|format| (format, path))).transpose()?;
    let image = args.grid.as_deref().map(grid::image_path);
    let files = [&args.trajectory, &args.mesh, &args.cloud, &args.grid, &image, &args.report, &args.lights];
    let files: Vec<&Path> = files.into_iter().filter_map(Option::as_deref).collect();
    let map = MapReader::open(&args.map)?;
    output::check_paths(&args.map, &files)?;
    let parts = map.state().parts();
    if let Some(main) = map.state().main_part().filter(|_| parts.len() > 1) {
        let (others, keyframes) = (parts.len() - 1, map.state().keyframes.len() - parts[&main]);
        log::warn!("left out {keyframes} keyframes in {others} part(s) not yet joined to the main part");
    }
    let memory = args.memory.map_or(DEFAULT_MEMORY, |bytes| bytes.try_into().unwrap_or(usize::MAX));
    let needs_volume = files.len() > usize::from(args.trajectory.is_some());
    let volume = needs_volume.then(|| Rebuild::survey(&map, memory)).transpose()?;
    if let Some(path) = &args.trajectory {
        let poses = trajectory::write(&map, path)?;
        log::info!("{}: {poses} poses", path.display());
    }
    let Some(volume) = volume else { return Ok(()) };
    let voxel = args.voxel.unwrap_or(mapped_voxel(&map));
    let surfaces: Vec<_> = mesh.into_iter().chain(cloud).collect();
    if !surfaces.is_empty() {
        let Extent { vertices, triangles, .. } = surface::write(&volume, voxel, &surfaces)?;
        if let Some(path) = &args.mesh {
            log::info!("{}: {vertices} vertices, {triangles} triangles", path.display());
        }
        if let Some(path) = &args.cloud {
            log::info!("{}: {vertices} points", path.display());
        }
    }
    if let Some(path) = &args.report {
        report::write(&map, &volume, voxel, &args.map, path)?;
        log::info!("{}: open it in a browser", path.display());
    }
    if let Some(path) = &args.lights {
        let lights = lights::write(&volume, path)?;
        log::info!("{}: {lights} lights", path.display());
    }
    if let Some(path) = &args.grid {
        let level = Level::of(&volume)?;
        let Some(floor) = args.floor.or(level.floor) else {
            bail!("{}: no floor was seen, so the grid's heights are unknown. Give its z with --floor", path.display());
        };
        let plan = Plan::new(&volume, level, floor, band, cell)?;
        plan.write(&volume, path)?;
        let (size, [low, high]) = (plan.size, plan.heights);
        log::info!("{}: {} by {} cells, for z from {low:.2} to {high:.2} m", path.display(), size.x, size.y);
    }
    Ok(())
}
