//! Binary descriptors, for when nothing predicts where a corner went.
//!
//! A descriptor compares pairs of samples round a corner, turned to the patch's centroid as in ORB. Depth sets
//! the pattern's size, so one level of detection serves a range of distances.

use super::Template;
use super::consensus::Pair;
use super::template::LEAST_CORNER;
use glam::{Vec2, Vec3};
use std::sync::LazyLock;
use voxroam_compute::registration::Nearest;
use voxroam_core::geometry::{Camera, Image};
use voxroam_core::model::{Descriptor, Feature};

const MAX_FEATURES: usize = 400;
/// The strongest corners of each cell of a grid this many cells wide come before any cell's lesser ones.
const GRID_COLUMNS: usize = 10;
/// The pattern's radius is this many metres at 1 m, and grows with the root of the depth: a compromise between
/// being the same on the surface and staying a useful size in the image.
const RADIUS: f32 = 0.075;
const SAMPLES: usize = 128;
/// A match differs in at most this many bits, and beats the runner-up by [`RATIO`].
const FARTHEST_MATCH: u16 = 72;
const RATIO: f32 = 0.88;

struct Pattern {
    samples: [Vec2; SAMPLES],
    tests: [(u8, u8); 256],
}

/// Part of the map format: stored descriptors are only comparable while this stays as it is. Hence a generator
/// of its own, which no dependency's update can change.
static PATTERN: LazyLock<Pattern> = LazyLock::new(|| {
    const GOLDEN_ANGLE: f32 = 2.399_963;
    let samples = std::array::from_fn(|i| {
        Vec2::from_angle(i as f32 * GOLDEN_ANGLE) * ((i as f32 + 0.5) / SAMPLES as f32).powf(0.6)
    });
    let (mut state, mut tests) = (1u32, Vec::new());
    while tests.len() < 256 {
        state = state.wrapping_mul(1_664_525).wrapping_add(1_013_904_223);
        // Neighbouring bits test far-apart rings, or the index's keys would be much alike.
        let (a, b) = (tests.len() * 49 % SAMPLES, (state >> 25) as usize);
        // Samples far apart along the centroid's direction would nearly always compare the same way.
        let gap: Vec2 = samples[a] - samples[b];
        if (0.25..0.9).contains(&gap.length()) && gap.x.abs() < 0.45 && !tests.contains(&(b as u8, a as u8)) {
            tests.push((a as u8, b as u8));
        }
    }
    Pattern { samples, tests: std::array::from_fn(|i| tests[i]) }
});

/// The template's features, the most telling first.
pub fn describe(template: &Template) -> Vec<Feature> {
    let pyramid = &template.pyramid;
    let described = peaks(&template.response).into_iter().filter_map(|pixel| {
        let point = template.point_at(pixel)?;
        let radius = (RADIUS * pyramid.camera.fx / point.z.sqrt()).clamp(8.0, 28.0);
        Some(Feature {
            point: point.into(),
            descriptor: descriptor(&pyramid.luma[1], pixel * 0.5 - 0.25, radius * 0.5),
        })
    });
    described.take(MAX_FEATURES).collect()
}

pub fn descriptors(features: &[Feature]) -> Vec<Descriptor> {
    features.iter().map(|feature| feature.descriptor).collect()
}

/// The distinctive matches, given the nearest of `source` to each of `target`.
pub fn pairs(source: &[Feature], target: &[Feature], camera: &Camera, nearest: &[Nearest]) -> Vec<Pair> {
    let distinctive = |n: &Nearest| n.distance <= FARTHEST_MATCH && f32::from(n.distance) < RATIO * f32::from(n.second);
    let pair = |(feature, nearest): (&Feature, &Nearest)| {
        let point = Vec3::from(feature.point);
        Pair { source: source[nearest.index as usize].point.into(), pixel: camera.project(point), target: Some(point) }
    };
    target.iter().zip(nearest).filter(|(_, nearest)| distinctive(nearest)).map(pair).collect()
}

/// Local maxima over 5x5 pixels, in order of their rank within their cell.
fn peaks(response: &Image<f32>) -> Vec<Vec2> {
    const BORDER: usize = 7;
    let (cell, mut found) = (response.width().div_ceil(GRID_COLUMNS), Vec::new());
    for y in BORDER..response.height().saturating_sub(BORDER) {
        for (x, run) in response.row(y).windows(3).enumerate().map(|(i, run)| (i + 1, run)) {
            let is_peak = (run[1] > LEAST_CORNER) & (run[1] > run[0]) & (run[1] >= run[2])
                && (BORDER..response.width() - BORDER).contains(&x)
                && [y - 1, y + 1, y - 2, y + 2]
                    .iter()
                    .all(|row| response.row(*row)[x - 2..=x + 2].iter().all(|r| *r < run[1]));
            if is_peak {
                found.push((run[1], x, y));
            }
        }
    }
    found.sort_by(|a, b| b.0.total_cmp(&a.0));
    let mut taken = vec![0u32; GRID_COLUMNS * response.height().div_ceil(cell.max(1))];
    let rank = |(_, x, y): (f32, usize, usize)| {
        let count = &mut taken[y / cell * GRID_COLUMNS + x / cell];
        *count += 1;
        (*count, Vec2::new(x as f32, y as f32))
    };
    let mut ranked: Vec<(u32, Vec2)> = found.into_iter().map(rank).collect();
    ranked.sort_by_key(|(rank, _)| *rank);
    ranked.into_iter().map(|(_, pixel)| pixel).collect()
}

fn descriptor(luma: &Image<f32>, centre: Vec2, radius: f32) -> Descriptor {
    let Pattern { samples, tests } = &*PATTERN;
    let pulls =
        samples.iter().step_by(3).map(|s| *s * (luma.sample(centre + *s * radius) - luma.sample(centre - *s * radius)));
    let axis = pulls.sum::<Vec2>().normalize_or(Vec2::X) * radius;
    let greys = samples.map(|sample| luma.sample(centre + axis.rotate(sample)));
    let mut bits = [0; 8];
    for (i, (a, b)) in tests.iter().enumerate() {
        bits[i / 32] |= u32::from(greys[*a as usize % SAMPLES] < greys[*b as usize % SAMPLES]) << (i % 32);
    }
    bits
}
