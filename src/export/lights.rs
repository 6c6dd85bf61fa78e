//! Finds lamps from the highlights that they cast, after ElasticFusion (Whelan and others, 2016).
//!
//! Each highlight mirrors the line of sight into a ray. Rays vote in a coarse hashed grid, and each peak is refined
//! to the point nearest its rays. A point that keyframes have seen through is no lamp.

use super::output::Output;
use glam::{DMat3, DVec3, IVec3, Vec3};
use rustc_hash::{FxHashMap, FxHashSet};
use serde::Serialize;
use std::cmp::Reverse;
use std::path::Path;
use voxroam_core::error::{Context, Result};
use voxroam_core::geometry::pose;
use voxroam_volume::rebuild::Rebuild;
use voxroam_volume::{Facet, Outline, SpatialIndex, facets, position};

/// The excess brightness at a highlight's peak, well above what texture and errors of exposure give.
const PEAK: f32 = 40.0;
/// A highlight is the tiles above this share of its peak.
const CORE: f32 = 0.55;
/// Fewer tiles are more often a glint on an edge.
const LEAST_TILES: usize = 4;
/// The cosine of 14°. A highlight whose normals stray further is on more than one surface.
const FLAT: f32 = 0.97;
/// Metres along a ray in which a lamp may lie. Nearer, rays from one spot meet whatever their directions.
const DISTANCES: std::ops::Range<f64> = 0.4..4.0;
/// Metres along a cell of the voting grid.
const CELL: f64 = 0.25;
/// Rays that must meet. Two or three often do by chance.
const LEAST_RAYS: usize = 6;
/// The mean square sine by which the rays must fan out to fix a distance: about 5°.
const LEAST_SPREAD: f64 = 0.008;
/// Radians by which a good ray misses its lamp, and the steps of the fit that discounts worse ones (Cauchy weights).
const AIM: f64 = 0.01;
const REWEIGHINGS: usize = 20;
/// Metres by which a keyframe must see past a point, all round it, to rule it out.
const CLEARANCE: f32 = 0.4;
/// Metres within which two lamps cannot be told apart.
const SEPARATION: f64 = 0.5;
/// Metres from its origin beyond which a ray passes near nothing.
const RAY_REACH: f64 = DISTANCES.end + 2.0 * CELL;
/// Cells along a region, whose votes are counted together.
const REGION: i32 = 32;
/// Memory for each ray, and for the most peaks that it can have a share in.
const RAY_BYTES: usize = 320;

/// A lamp, in the map's frame.
#[derive(Clone, Debug, Serialize)]
pub struct Light {
    pub position: [f64; 3],
    /// Metres: the root mean square by which its rays miss the position.
    pub extent: f64,
    /// A unit vector towards the surfaces on which it was seen.
    pub direction: [f64; 3],
    pub highlights: usize,
}

#[derive(Clone, Copy)]
struct Ray {
    origin: DVec3,
    direction: DVec3,
}

impl Ray {
    /// How far the ray misses a point, if that is within what errors of 3° and 5 cm explain.
    fn miss(&self, point: DVec3, slack: f64) -> Option<f64> {
        let along = (point - self.origin).dot(self.direction);
        let miss = point.distance(self.origin + along * self.direction);
        (DISTANCES.contains(&along) && miss < slack + 0.05 + 0.05 * along).then_some(miss)
    }

    /// The cells that it votes for.
    fn cells(&self) -> Vec<IVec3> {
        let steps = (0..).map(|step| DISTANCES.start + f64::from(step) * CELL / 2.0).take_while(|t| *t < DISTANCES.end);
        let mut cells: Vec<_> = steps.map(|t| ((self.origin + t * self.direction) / CELL).round().as_ivec3()).collect();
        cells.dedup();
        cells
    }
}

/// The rays that no lamp has explained yet, by where they start.
struct Rays {
    all: Vec<Option<Ray>>,
    origins: SpatialIndex,
}

impl Rays {
    fn new(rays: Vec<Ray>) -> Self {
        Self { origins: SpatialIndex::of(rays.iter().map(|ray| ray.origin)), all: rays.into_iter().map(Some).collect() }
    }

    /// Those that may pass within `radius` of a place, in the order in which they were found.
    fn near(&self, place: DVec3, radius: f64) -> impl Iterator<Item = &Ray> + Clone {
        self.origins.near(place, RAY_REACH + radius).into_iter().filter_map(|ray| self.all[ray as usize].as_ref())
    }

    fn remove_through(&mut self, place: DVec3) {
        for ray in self.origins.near(place, RAY_REACH) {
            self.all[ray as usize].take_if(|ray| ray.miss(place, CELL / 2.0).is_some());
        }
    }

    /// The cells in which several meet, those with the most votes first.
    fn peaks(&self) -> Vec<(Reverse<usize>, [i32; 3])> {
        let region_of = |cell: IVec3| cell.div_euclid(IVec3::splat(REGION));
        let regions: FxHashSet<IVec3> = self.all.iter().flatten().flat_map(Ray::cells).map(region_of).collect();
        let (edge, mut peaks) = (f64::from(REGION) * CELL, Vec::new());
        for region in regions {
            let mut votes = FxHashMap::<IVec3, usize>::default();
            let cells = self.near((region.as_dvec3() + 0.5) * edge, edge / 2.0).flat_map(Ray::cells);
            cells.filter(|cell| region_of(*cell) == region).for_each(|cell| *votes.entry(cell).or_default() += 1);
            // A lamp near a corner shares its votes among cells.
            let enough = votes.into_iter().filter(|(_, votes)| *votes >= LEAST_RAYS / 2);
            peaks.extend(enough.map(|(cell, votes)| (Reverse(votes), cell.to_array())));
        }
        peaks.sort_unstable();
        peaks
    }
}

pub fn write(volume: &Rebuild, path: &Path) -> Result<usize> {
    let mut output = Output::create(path)?;
    let lights = find(volume)?;
    output.put(&serde_json::to_vec_pretty(&lights).context(|| path.display())?)?;
    output.put(b"\n")?;
    output.commit().map(|()| lights.len())
}

pub fn find(volume: &Rebuild) -> Result<Vec<Light>> {
    let mut rays = Vec::new();
    volume.excess_brightness(|keyframe, outline, excess| {
        mirror_highlights(volume, keyframe, outline, excess, &mut rays)?;
        volume.spare(rays.len() * RAY_BYTES).map(drop)
    })?;
    let (mut rays, mut lights) = (Rays::new(rays), Vec::<Light>::new());
    for (_, cell) in rays.peaks() {
        let Some(light) = converge(&rays, IVec3::from(cell).as_dvec3() * CELL) else { continue };
        let place = DVec3::from(light.position);
        if !volume.is_seen_through(place, CLEARANCE)? {
            rays.remove_through(place);
            if lights.iter().all(|other| place.distance(other.position.into()) > SEPARATION) {
                lights.push(light);
            }
        }
    }
    Ok(lights)
}

/// Adds a ray for each highlight that lies wholly in view, on one flat surface.
fn mirror_highlights(
    volume: &Rebuild,
    index: usize,
    outline: &Outline,
    excess: &[Option<f32>],
    rays: &mut Vec<Ray>,
) -> Result<()> {
    let mut peaks: Vec<(usize, f32)> =
        (0..excess.len()).filter_map(|t| Some((t, excess[t].filter(|e| *e > PEAK)?))).collect();
    if peaks.is_empty() {
        return Ok(());
    }
    peaks.sort_by(|a, b| b.1.total_cmp(&a.1));
    let (keyframe, map_from_camera) = volume.keyframe(index)?;
    let (facets, mut taken) = (facets(&keyframe.view), vec![false; excess.len()]);
    for (peak, height) in peaks {
        let (mut open, mut core, mut whole) = (vec![peak], Vec::<(Facet, f32)>::new(), !taken[peak]);
        let mut mine = vec![peak];
        while whole && let Some(tile) = open.pop() {
            core.extend(facets[tile].zip(excess[tile].map(|excess| excess - CORE * height)));
            whole = outline.around(tile).filter(|&next| excess[next].is_some()).count() == 9;
            for next in outline.around(tile).filter(|&next| excess[next].is_some_and(|e| e > CORE * height)) {
                // Running into a brighter highlight shows this one to be its skirt.
                whole &= !taken[next];
                if !mine.contains(&next) {
                    mine.push(next);
                    open.push(next);
                }
            }
        }
        mine.into_iter().for_each(|tile| taken[tile] = true);
        let normal = core.iter().map(|(facet, _)| facet.normal).sum::<Vec3>() / core.len() as f32;
        if whole && core.len() >= LEAST_TILES && normal.length() > FLAT {
            let point =
                core.iter().map(|(f, weight)| f.point * *weight).sum::<Vec3>() / core.iter().map(|c| c.1).sum::<f32>();
            let turn = pose::affine(&map_from_camera).matrix3;
            let direction = (turn * point.normalize().reflect(normal.normalize())).as_dvec3().normalize();
            rays.push(Ray { origin: position(&map_from_camera) + (turn * point).as_dvec3(), direction });
        }
    }
    Ok(())
}

/// The normal equations for the step from `place` to the point nearest these weighted rays.
fn pull_of<'a>(rays: impl Iterator<Item = (&'a Ray, f64)>, place: DVec3) -> (DMat3, DVec3) {
    let (mut normal, mut pull) = (DMat3::ZERO, DVec3::ZERO);
    for (Ray { origin, direction: d }, weight) in rays {
        let across = (DMat3::IDENTITY - DMat3::from_cols(d * d.x, d * d.y, d * d.z)) * weight;
        normal += across;
        pull += across * (origin - place);
    }
    (normal, pull)
}

/// The point near `start` where enough rays meet, by robust least squares over those that pass close.
fn converge(rays: &Rays, start: DVec3) -> Option<Light> {
    let mut place = start;
    for slack in [CELL / 2.0, 0.0, 0.0, 0.0] {
        let close = rays.near(place, 0.0).filter(|ray| ray.miss(place, slack).is_some());
        let (count, (normal, pull)) = (close.clone().count(), pull_of(close.map(|ray| (ray, 1.0)), place));
        // Two eigenvalues are near the count, so the determinant gives the third.
        if count < LEAST_RAYS || normal.determinant() < LEAST_SPREAD * (count as f64).powi(3) {
            return None;
        }
        place += normal.inverse() * pull;
    }
    // A narrow fan holds the distance so loosely that one stray ray across it would decide.
    for _ in 0..REWEIGHINGS {
        let weighed = rays.near(place, 0.0).filter_map(|ray| {
            let (miss, expected) = (ray.miss(place, 0.0)?, AIM * place.distance(ray.origin));
            Some((ray, 1.0 / (expected * expected + miss * miss)))
        });
        let (normal, pull) = pull_of(weighed, place);
        place += Some(normal.inverse() * pull).filter(|step| step.is_finite())?;
    }
    let hits: Vec<(f64, DVec3)> =
        rays.near(place, 0.0).filter_map(|ray| Some((ray.miss(place, 0.0)?, ray.direction))).collect();
    let rounded = |value: f64| (value * 1e3).round() / 1e3;
    (hits.len() >= LEAST_RAYS).then(|| Light {
        position: place.to_array().map(rounded),
        extent: rounded((hits.iter().map(|(miss, _)| miss * miss).sum::<f64>() / hits.len() as f64).sqrt()),
        direction: (-hits.iter().map(|hit| hit.1).sum::<DVec3>()).normalize_or_zero().to_array().map(rounded),
        highlights: hits.len(),
    })
}

#[test]
fn one_stray_ray_across_a_narrow_fan_does_not_move_its_lamp() {
    let lamp = DVec3::new(0.0, 0.0, 2.0);
    let towards = |origin: DVec3, end: DVec3| Ray { origin, direction: (end - origin).normalize() };
    let foot = |i: u8| glam::DVec2::from_angle(f64::from(i) * 0.3).extend(0.0) * 0.3;
    let mut rays: Vec<Ray> = (0..20).map(|i| towards(foot(i), lamp)).collect();
    rays.push(towards(DVec3::new(3.0, 0.0, 1.5), lamp + DVec3::Z * 0.18));
    let error = DVec3::from(converge(&Rays::new(rays), lamp).unwrap().position).distance(lamp);
    assert!(error < 0.01, "{error}");
}
