//! The fusion kernel on the CPU: a row of eight voxels at a time.

use crate::fusion::{
    BAND, Block, DEPTH_BITS, FRACTION_BITS, Job, NEAREST, PASSING_SHARE, Projection, SIDE, Texel, WIDEST_GAP,
};
use fearless_simd::{Level, dispatch, f32x8, i32x8, prelude::*};
use fearless_simd_macros::simd;

/// About a millisecond of work. Waking another thread for less costs more than it saves.
const JOBS_PER_TASK: usize = 1024;

pub struct CpuFuser(Level);

impl Default for CpuFuser {
    fn default() -> Self {
        Self(Level::new())
    }
}

impl CpuFuser {
    /// Updates the blocks of `pool` that `jobs` name, by strictly rising slot.
    pub fn fuse(&mut self, projection: &Projection, texels: &[Texel], jobs: &[Job], pool: &mut [Block]) {
        if !texels.is_empty() {
            share_out(self.0, projection, texels, jobs, pool, 0);
        }
    }
}

/// `pool` begins at slot `first`.
fn share_out(level: Level, projection: &Projection, texels: &[Texel], jobs: &[Job], pool: &mut [Block], first: u32) {
    if jobs.len() < 2 * JOBS_PER_TASK {
        for job in jobs {
            let block = &mut pool[(job.slot - first) as usize];
            dispatch!(level, simd => fuse_block(simd, projection, texels, job.origin, block));
        }
    } else {
        let (early, late) = jobs.split_at(jobs.len() / 2);
        let (low, high) = pool.split_at_mut((late[0].slot - first) as usize);
        rayon::join(
            || share_out(level, projection, texels, early, low, first),
            || share_out(level, projection, texels, late, high, late[0].slot),
        );
    }
}

/// The exact integer quotient, from a floating-point estimate that is off by one at most.
#[inline(always)]
fn divide<S: Simd>(value: i32x8<S>, by: i32x8<S>, reciprocal: f32x8<S>) -> i32x8<S> {
    let estimate: i32x8<S> = (value.to_float::<f32x8<S>>() * reciprocal).to_int();
    let rest = value - estimate * by;
    estimate + (rest >> 31) - ((by - rest - 1) >> 31)
}

#[inline(always)]
fn accumulate<S: Simd>(simd: S, sums: &mut [i32], row: usize, change: i32x8<S>) {
    let sums = &mut sums[row * SIDE..][..SIDE];
    (i32x8::from_slice(simd, sums) + change).store_slice(sums);
}

/// Projects all voxels first, so that the scattered loads of the second loop do not wait for divisions.
#[simd]
fn fuse_block<S: Simd>(simd: S, projection: &Projection, texels: &[Texel], origin: [i32; 3], block: &mut Block) {
    const ROWS: usize = SIDE * SIDE;
    let Projection { steps: [along_x, along_y, along_z], width, height, fade, sign } = *projection;
    let (zero, lanes) = (i32x8::splat(simd, 0), i32x8::from_fn(simd, |lane| lane as i32));
    let mut start = [zero; 3];
    for c in 0..3 {
        start[c] = lanes * along_x[c] + origin[c];
    }
    let (mut pixels, mut places) = ([[0; SIDE]; ROWS], [[zero; 3]; ROWS]);
    for row in 0..ROWS {
        let (y, z) = ((row % SIDE) as i32, (row / SIDE) as i32);
        let shift = |c: usize| y.wrapping_mul(along_y[c]).wrapping_add(z.wrapping_mul(along_z[c]));
        let (u, v, fine_depth) = (start[0] + shift(0), start[1] + shift(1), start[2] + shift(2));
        let depth = fine_depth >> DEPTH_BITS;
        let behind = (depth - NEAREST) | u | v;
        let reciprocal = f32x8::splat(simd, 1.0) / depth.to_float::<f32x8<S>>();
        let (u, v) = (divide(u, depth, reciprocal), divide(v, depth, reciprocal));
        let (column, line) = (u >> FRACTION_BITS, v >> FRACTION_BITS);
        let inside = (!behind & (column - width) & (line - height)) >> 31;
        pixels[row] = ((line * width + column) & inside).to_array();
        places[row] = [(u & 15) | ((v & 15) << 4), fine_depth >> (DEPTH_BITS - FRACTION_BITS), inside];
    }
    let last = texels.len() - 1;
    for row in 0..ROWS {
        let [within, depth, inside] = places[row];
        if inside.simd_eq(0).all_true() {
            continue;
        }
        let (mut shape, mut trust, mut colour) = ([0; SIDE], [0; SIDE], [0; SIDE]);
        for lane in 0..SIDE {
            let texel = &texels[(pixels[row][lane] as usize).min(last)];
            (shape[lane], trust[lane], colour[lane]) = (texel.shape, texel.trust, texel.colour);
        }
        let (shape, trust) = (i32x8::load_array(simd, shape), i32x8::load_array(simd, trust) & inside);
        let slope = (shape << 8 >> 24) * ((within & 15) - 8) + (shape >> 24) * ((within >> 4) - 8);
        let gap = ((shape & 0xffff) << FRACTION_BITS) + slope - depth;
        let gap = gap.max(-WIDEST_GAP).min(WIDEST_GAP);
        let distance = (gap * (trust >> 8) + (1 << 15)) >> 16;
        let shadow = (distance + BAND).min(((gap * fade) >> 16) + 256).max(0).min(128);
        let share = distance.simd_gt(BAND).select(i32x8::splat(simd, PASSING_SHARE), shadow);
        let weight = (((trust & 255) * share + 127) >> 7) * sign;
        accumulate(simd, &mut block.weight, row, weight);
        accumulate(simd, &mut block.distance, row, weight * distance.min(BAND));
        let colour = i32x8::load_array(simd, colour) & inside & ((distance.abs() - (BAND / 2 + 1)) >> 31);
        if colour.simd_eq(0).all_true() {
            continue;
        }
        let weight = ((colour >> 24) & 255) * sign;
        accumulate(simd, &mut block.colour[0], row, weight * (colour & 255));
        accumulate(simd, &mut block.colour[1], row, weight * ((colour >> 8) & 255));
        accumulate(simd, &mut block.colour[2], row, weight * ((colour >> 16) & 255));
        accumulate(simd, &mut block.colour[3], row, weight);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fusion::reference;
    use bytemuck::Zeroable;

    #[test]
    fn every_simd_level_matches_the_reference_bit_for_bit() {
        let mut random = fastrand::Rng::with_seed(1);
        let texel = |_| Texel {
            shape: random.i32(1900..2100) | random.i32(..) << 16,
            trust: random.i32(0..256) | random.i32(0..16_000) << 8,
            colour: random.i32(..),
        };
        let texels: Vec<Texel> = (0..64 * 48).map(texel).collect();
        for level in [Level::new(), Level::baseline()] {
            let steps = [[60_000, 9_000, 700], [-8_000, 70_000, -900], [20_000, 15_000, 9_000]];
            let projection = Projection { steps, width: 64, height: 48, fade: 9000, sign: 1 };
            let job = |i: u32| {
                let near =
                    [random.i32(-400_000..2_400_000), random.i32(-400_000..1_800_000), random.i32(1700..2100) << 8];
                Job { origin: if i.is_multiple_of(8) { near.map(|_| random.i32(..)) } else { near }, slot: i + i / 3 }
            };
            let jobs: Vec<Job> = (0..2 * JOBS_PER_TASK as u32).map(job).collect();
            let mut pool = vec![Block::zeroed(); 3 * JOBS_PER_TASK];
            CpuFuser(level).fuse(&projection, &texels, &jobs, &mut pool);
            for job in &jobs {
                let mut expected = Block::zeroed();
                reference(&projection, &texels, job.origin, &mut expected);
                assert!(pool[job.slot as usize] == expected, "{job:?}");
            }
            assert!(pool.iter().filter(|block| block.colour[3] != [0; 512]).count() > JOBS_PER_TASK);
            CpuFuser(level).fuse(&Projection { sign: -1, ..projection }, &texels, &jobs, &mut pool);
            assert!(pool.iter().all(|block| *block == Block::zeroed()));
        }
    }
}
