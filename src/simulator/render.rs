//! Casts rays against the world's boxes, eight pixels at a time, and paints them with anti-aliased random tiles.

use super::world::Block;
use super::{DEPTH_UNIT, Simulation};
use fearless_simd::{Level, dispatch, f32x8, i32x8, prelude::*, u32x8};
use fearless_simd_macros::simd;
use glam::{Affine3A, Vec3};
use voxroam_core::geometry::{Frame, Pose, pose};

/// Three layers of square tiles: tiles a metre, the cosine and sine of their angle, and their share of the contrast.
/// Sizes and angles are unrelated, so the sum never repeats and has corners from near and far.
const LAYERS: [(f32, f32, f32, f32); 3] = [(3.1, 0.96, 0.28, 0.34), (8.3, 0.8, -0.6, 0.32), (21.7, 0.6, 0.8, 0.2)];
/// Pixels over which an edge is blurred, as a real lens does.
const BLUR: f32 = 1.4;
/// Metres nearer than which there is no depth.
const NEAREST: f32 = 0.2;
const LANES: [f32; 8] = [0.0, 1.0, 2.0, 3.0, 4.0, 5.0, 6.0, 7.0];

/// One row of rays in a block's frame. A ray's parameter is its depth.
struct View<'a> {
    block: &'a Block,
    block_from_world: Affine3A,
    origin: Vec3,
    first: Vec3,
    step: Vec3,
}

/// What eight rays meet.
struct Hits<S: Simd> {
    depth: f32x8<S>,
    /// Metres on the face.
    at: [f32x8<S>; 2],
    /// Metres of the face that a pixel covers.
    footprint: f32x8<S>,
    face: u32x8<S>,
    contrast: f32x8<S>,
    highlight: f32x8<S>,
}

/// Fills in the images of a frame whose times are set.
pub(crate) fn render(simulation: &Simulation, seconds: f64, frame: &mut Frame) {
    let rig = &simulation.rig;
    frame.depth.reshape(rig.width, rig.height);
    frame.colour.reshape(if rig.depth_only { 0 } else { rig.width }, if rig.depth_only { 0 } else { rig.height });
    let during = |spans: &[std::ops::Range<f64>]| spans.iter().any(|span| span.contains(&seconds));
    let light = if during(&rig.lights_off) { 0.0 } else { 1.0 + rig.exposure_drift * (0.9 * seconds).sin() as f32 };
    let draw = |seconds: f64, place: Pose, light: Option<f32>, frame: &mut Frame| {
        if during(&rig.blackouts) {
            frame.depth.pixels_mut().fill(0);
            return frame.colour.pixels_mut().fill([0; 3]);
        }
        dispatch!(Level::new(), simd => pass(simd, simulation, seconds, place, light, frame));
    };
    frame.right.reshape(0, 0);
    if let Some(right) = rig.right {
        draw(seconds + right.lag, right.left_from_right, Some(light * right.gain), frame);
        frame.right.reshape(rig.width, rig.height);
        for (grey, [red, green, blue]) in frame.right.pixels_mut().iter_mut().zip(frame.colour.pixels()) {
            *grey = (0.299 * f32::from(*red) + 0.587 * f32::from(*green) + 0.114 * f32::from(*blue) + 0.5) as u8;
        }
        frame.baseline = right.left_from_right.translation.vector.norm() as f32;
    }
    draw(seconds, Pose::identity(), (!rig.depth_only).then_some(light), frame);
    if rig.right.is_some() {
        frame.depth.reshape(0, 0);
    } else if rig.depth_lag != 0.0 {
        draw(seconds + rig.depth_lag, Pose::identity(), None, frame);
    }
}

/// Draws depth, and colour too if there is a `light` level, from a camera at `offset` from the flight's.
#[simd]
fn pass<S: Simd>(simd: S, simulation: &Simulation, seconds: f64, offset: Pose, light: Option<f32>, frame: &mut Frame) {
    let Simulation { world, rig, seed, .. } = simulation;
    let (camera, mut random) =
        (rig.camera(), fastrand::Rng::with_seed(seed ^ seconds.to_bits() ^ offset.translation.x.to_bits()));
    let place = |world_from_camera: Pose| {
        let present = world.blocks.iter().filter(move |block| block.present.contains(&seconds));
        present.map(move |block| {
            let block_from_world = block.pose_at(seconds).inverse();
            (block, pose::affine(&block_from_world), pose::affine(&(block_from_world * world_from_camera)))
        })
    };
    let (mut placed, mut views) = (Vec::new(), Vec::new());
    let wave = |at: usize, of: usize, rate: f64| (4.0 * at as f64 / of as f64 + rate * seconds).sin() as f32;
    let warp: Vec<f32> = (0..rig.width + 8).map(|x| rig.depth_warp * wave(x, rig.width, 0.31)).collect();
    for y in 0..rig.height {
        if y == 0 || rig.readout != 0.0 {
            placed.clear();
            placed.extend(place(
                simulation.camera_at(seconds + rig.readout * ((y as f64 + 0.5) / rig.height as f64 - 0.5)) * offset,
            ));
        }
        views.clear();
        views.extend(placed.iter().filter_map(|&(block, block_from_world, block_from_camera)| {
            let first = block_from_camera.transform_vector3(camera.unproject(glam::vec2(0.0, y as f32), 1.0));
            let (origin, step) = (block_from_camera.translation, block_from_camera.matrix3.x_axis / camera.fx);
            Some(View { block, block_from_world, origin: origin.into(), first, step: step.into() })
                .filter(|view| view.may_show(rig.width as f32))
        }));
        let (row_warp, row_seed) = (0.5 + 0.5 * wave(y, rig.height, 0.23), random.u32(..));
        for x in (0..rig.width).step_by(8) {
            let (columns, count) = (f32x8::simd_from(simd, LANES) + x as f32, (rig.width - x).min(8));
            let hits = cast(simd, &views, &world.lamps, columns, BLUR / camera.fx);
            let bits = mix(columns.to_int::<i32x8<S>>().bitcast::<u32x8<S>>() * 0x9E37_79B1 + row_seed);

            let z = hits.depth * (f32x8::from_slice(simd, &warp[x..x + 8]) * row_warp + 1.0);
            let counts = (z + z * z * noise(bits) * rig.depth_noise) * (1.0 / DEPTH_UNIT) + 0.5;
            let seen = hits.depth.simd_gt(NEAREST) & hits.depth.simd_lt(rig.range) & counts.simd_lt(65535.0);
            let counts = seen.select(counts.max(0.0), f32x8::splat(simd, 0.0)).to_int::<i32x8<S>>().to_array();
            frame.depth.row_mut(y)[x..x + count].iter_mut().zip(counts).for_each(|(to, from)| *to = from as u16);

            if let Some(light) = light {
                let packed = shade(&hits, light, noise(mix(bits)) * rig.colour_noise).to_array();
                for (to, from) in frame.colour.row_mut(y)[x..x + count].iter_mut().zip(packed) {
                    *to = [from as u8, (from >> 8) as u8, (from >> 16) as u8];
                }
            }
        }
    }
}

impl View<'_> {
    fn half(&self) -> Vec3 {
        Vec3::from(self.block.size.map(|side| side as f32 / 2.0))
    }

    /// False if the block lies wholly off the row's plane, or to one side of its fan of rays.
    fn may_show(&self, width: f32) -> bool {
        let reaches = |normal: Vec3| self.half().dot(normal.abs()) >= self.origin.dot(normal);
        let (up, last) = (self.first.cross(self.step), self.first + self.step * width);
        reaches(up) && reaches(-up) && reaches(up.cross(self.first)) && reaches(last.cross(up))
    }
}

#[inline(always)]
fn cast<S: Simd>(simd: S, views: &[View], lamps: &[[f64; 3]], columns: f32x8<S>, blur: f32) -> Hits<S> {
    let (zero, face) = (f32x8::splat(simd, 0.0), u32x8::splat(simd, 0));
    let mut hits =
        Hits { depth: zero + 1e6, at: [zero; 2], footprint: zero + 1.0, face, contrast: zero, highlight: zero };
    for view in views {
        let (half, origin) = (view.half(), view.origin);
        let (mut ray, mut enter, mut leave) = ([zero; 3], [zero; 3], [zero; 3]);
        for i in 0..3 {
            ray[i] = columns * view.step[i] + view.first[i];
            let inverse = (zero + 1.0) / (ray[i] + (zero + 1e-12).copysign(ray[i]));
            let (middle, reach) = (inverse * -origin[i], inverse.abs() * half[i]);
            (enter[i], leave[i]) = (middle - reach, middle + reach);
        }
        let (entry, exit) = (enter[0].max(enter[1]).max(enter[2]), leave[0].min(leave[1]).min(leave[2]));
        let (depth, planes) = if origin.abs().cmplt(half).all() { (exit, leave) } else { (entry, enter) };
        let hit = entry.simd_le(exit) & depth.simd_gt(0.0) & depth.simd_lt(hits.depth);
        if !hit.any_true() {
            continue;
        }
        let point = [ray[0] * depth + origin.x, ray[1] * depth + origin.y, ray[2] * depth + origin.z];
        let on_x = planes[0].simd_eq(depth);
        let on_y = planes[1].simd_eq(depth) & !on_x;
        let on_z = !(on_x | on_y);
        let across = on_x.select(ray[0], on_y.select(ray[1], ray[2]));
        let side = on_x.select(face, on_y.select(face + 2, face + 4)) + (across.bitcast::<u32x8<S>>() >> 31);
        hits.depth = hit.select(depth, hits.depth);
        hits.at[0] = hit.select(on_x.select(point[1], point[0]), hits.at[0]);
        hits.at[1] = hit.select(on_z.select(point[1], point[2]), hits.at[1]);
        hits.footprint = hit.select(depth * blur / across.abs().max(0.05).min(1.0), hits.footprint);
        hits.face = hit.select(side * 0x632B_E5AB + view.block.seed.wrapping_mul(0x2545_F491), hits.face);
        hits.contrast = hit.select(zero + view.block.contrast, hits.contrast);

        let mut highlight = zero;
        for lamp in if view.block.shine > 0.0 { lamps } else { &[] } {
            let lamp = view.block_from_world.transform_point3(Vec3::from(lamp.map(|value| value as f32)));
            let (mut along, mut ray_squared, mut way_squared) = (zero, zero, zero);
            for (i, mirrored) in [on_x, on_y, on_z].into_iter().enumerate() {
                let way = -point[i] + lamp[i];
                along += mirrored.select(-ray[i], ray[i]) * way;
                (ray_squared, way_squared) = (ray_squared + ray[i] * ray[i], way_squared + way * way);
            }
            // Phong's lobe with the power 256: about four degrees to half brightness.
            let mut lobe = along.max(0.0) * along / (ray_squared * way_squared + 1e-12);
            lobe = lobe.max(0.7);
            for _ in 0..7 {
                lobe *= lobe;
            }
            highlight += lobe * view.block.shine;
        }
        hits.highlight = hit.select(highlight, hits.highlight);
    }
    hits
}

/// Red, green and blue in the low three bytes.
#[inline(always)]
fn shade<S: Simd>(hits: &Hits<S>, light: f32, noise: f32x8<S>) -> i32x8<S> {
    let ([u, v], face) = (hits.at, mix(hits.face));
    let mut pattern = u * 0.0;
    for (layer, (density, cos, sin, share)) in LAYERS.into_iter().enumerate() {
        let (a, b) = ((u * cos + v * sin) * density, (v * cos - u * sin) * density);
        pattern += tiles(a, b, hits.footprint * density, face + layer as u32) * share;
    }
    let grey = (pattern * hits.contrast + 0.55) * (255.0 * light);
    let added = hits.highlight * (255.0 * light) + noise + 0.5;
    let mut packed = i32x8::splat(u.token(), 0);
    for shift in [0, 8, 16] {
        let tint = float((face >> shift) & 255) * (hits.contrast * (-0.35 / 255.0)) + 1.0;
        packed |= (grey * tint + added).max(0.0).min(255.0).to_int::<i32x8<S>>() << shift;
    }
    packed
}

/// Unit tiles of random values from -0.5 to 0.5, averaged over a square of side `footprint`.
#[inline(always)]
fn tiles<S: Simd>(a: f32x8<S>, b: f32x8<S>, footprint: f32x8<S>, seed: u32x8<S>) -> f32x8<S> {
    const COLUMN: u32 = 0x9E37_79B1;
    const ROW: u32 = 0x85EB_CA77;
    let (column, row, sharpness) = (a.floor(), b.floor(), footprint.min(1.0).recip());
    let right = ((a - column - 0.5) * sharpness + 0.5).max(0.0).min(1.0);
    let down = ((b - row - 0.5) * sharpness + 0.5).max(0.0).min(1.0);
    let (column, row) = (column.to_int::<i32x8<S>>().bitcast::<u32x8<S>>(), row.to_int::<i32x8<S>>());
    let key = column * COLUMN + row.bitcast::<u32x8<S>>() * ROW + seed;
    let (top, bottom) = (float(mix(key) >> 8), float(mix(key + ROW) >> 8));
    let top = top + (float(mix(key + COLUMN) >> 8) - top) * right;
    let bottom = bottom + (float(mix(key + COLUMN + ROW) >> 8) - bottom) * right;
    // Tiles near a pixel's size fade out, as they would alias.
    ((top + (bottom - top) * down) * (1.0 / 16_777_216.0) - 0.5) * (-footprint * 1.25 + 1.5).max(0.0).min(1.0)
}

#[inline(always)]
fn mix<S: Simd>(bits: u32x8<S>) -> u32x8<S> {
    let bits = (bits ^ (bits >> 16)) * 0x7FEB_352D;
    (bits ^ (bits >> 15)) * 0x846C_A68B
}

#[inline(always)]
fn float<S: Simd>(small: u32x8<S>) -> f32x8<S> {
    small.bitcast::<i32x8<S>>().to_float()
}

/// Nearly normal, with unit variance: the sum of three random bytes.
#[inline(always)]
fn noise<S: Simd>(bits: u32x8<S>) -> f32x8<S> {
    (float((bits >> 24) + ((bits >> 16) & 255) + ((bits >> 8) & 255)) - 382.5) * (1.0 / 128.0)
}
