//! Binary descriptors, for when nothing predicts where a corner went.
//!
//! A descriptor compares pairs of samples round a corner, turned to the patch's centroid as in ORB. Depth sets
//! the pattern's size, so one level of detection serves a range of distances.

use super::Template;
use super::consensus::Pair;
use super::template::LEAST_CORNER;
use glam::{Mat2, Vec2, Vec3};
use std::sync::LazyLock;
use voxroam_compute::cpu::patch::sample_round;
use voxroam_compute::registration::{LANES, Nearest};
use voxroam_core::geometry::{Camera, Image};
use voxroam_core::model::{Descriptor, Feature};

const MAX_FEATURES: usize = 400;
/// The strongest corners of each cell of a grid this many cells wide come before any cell's lesser ones.
const GRID_COLUMNS: usize = 10;
/// The pattern's radius is this many metres at 1 m, and grows with the root of the depth: a compromise between
/// being the same on the surface and staying a useful size in the image.
const RADIUS: f32 = 0.075;
const SAMPLES: usize = 128;
const SPOKES: usize = SAMPLES.div_ceil(3).next_multiple_of(LANES);
/// A match differs in at most this many bits, and beats the runner-up by [`RATIO`].
const FARTHEST_MATCH: u16 = 72;
const RATIO: f32 = 0.88;

struct Pattern {
    /// The x and the y of each sample.
    samples: [[f32; SAMPLES]; 2],
    /// Likewise for every third one, which find the centroid. Zeros fill the last group of lanes.
    spokes: [[f32; SPOKES]; 2],
    tests: [(u8, u8); 256],
}

/// Part of the map format: stored descriptors are only comparable while this stays as it is. Hence a generator
/// of its own, which no dependency's update can change.
static PATTERN: LazyLock<Pattern> = LazyLock::new(|| {
    const GOLDEN_ANGLE: f32 = 2.399_963;
    let samples: [Vec2; SAMPLES] = std::array::from_fn(|i| {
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
    Pattern {
        samples: [0, 1].map(|axis| samples.map(|sample| sample[axis])),
        spokes: [0, 1].map(|axis| std::array::from_fn(|i| samples.get(3 * i).map_or(0.0, |sample| sample[axis]))),
        tests: std::array::from_fn(|i| tests[i]),
    }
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
    let inner = response.width().saturating_sub(2 * BORDER);
    let mut is_peak = vec![false; inner];
    for y in (BORDER..response.height().saturating_sub(BORDER)).filter(|_| inner > 0) {
        let run = |x: usize, y: usize| &response.row(y)[x..][..inner];
        let [up, down] = [y - 1, y + 1].map(|y| run(BORDER, y));
        let [left, own, right] = [BORDER - 1, BORDER, BORDER + 1].map(|x| run(x, y));
        // This first test vectorises, and leaves few pixels for the second.
        for (x, is_peak) in is_peak[..inner].iter_mut().enumerate() {
            let r = own[x];
            *is_peak = (r > LEAST_CORNER) & (r > left[x]) & (r >= right[x]) & (r > up[x]) & (r > down[x]);
        }
        for x in (0..inner).filter(|x| is_peak[*x]) {
            let around = [y - 1, y + 1, y - 2, y + 2].map(|row| &response.row(row)[x + BORDER - 2..][..5]);
            if around.iter().all(|row| row.iter().fold(true, |is_lower, r| is_lower & (*r < own[x]))) {
                found.push((own[x], x + BORDER, y));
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
    let Pattern { samples, spokes: [x, y], tests } = &*PATTERN;
    let (mut ahead, mut behind, mut greys) = ([0.0; SPOKES], [0.0; SPOKES], [0.0; SAMPLES]);
    sample_round(luma, centre, Mat2::IDENTITY * radius, [x, y], &mut ahead);
    sample_round(luma, centre, Mat2::IDENTITY * -radius, [x, y], &mut behind);
    let pulls = (0..SPOKES).map(|i| Vec2::new(x[i], y[i]) * (ahead[i] - behind[i]));
    let axis = pulls.sum::<Vec2>().normalize_or(Vec2::X) * radius;
    sample_round(luma, centre, Mat2::from_cols(axis, axis.perp()), [&samples[0], &samples[1]], &mut greys);
    let is_darker = |(a, b): &(u8, u8)| greys[usize::from(*a) % SAMPLES] < greys[usize::from(*b) % SAMPLES];
    std::array::from_fn(|word| {
        tests[32 * word..][..32].iter().rfold(0, |bits, test| 2 * bits + u32::from(is_darker(test)))
    })
}
