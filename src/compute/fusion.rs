//! The fusion kernel's interface: one keyframe added to, or taken out of, a batch of voxel blocks.
//!
//! The kernel is defined in wrapping 32-bit integers (see `reference`), so all back ends give the same bits, and
//! any of them can take out what another put in.

use bytemuck::{Pod, Zeroable};

/// Voxels along a block's edge.
pub const SIDE: usize = 8;
pub const VOXELS: usize = SIDE * SIDE * SIDE;
/// The stored distance at the edge of the truncation band.
pub const BAND: i32 = 255;
/// Weights, distances and colours are all at most 255, so the sums of this many keyframes cannot overflow.
pub const MAX_VIEWS: u16 = (i32::MAX / (255 * 255)) as u16;

/// Image coordinates and depths are compared in sixteenths of a pixel and of a depth count.
pub const FRACTION_BITS: u32 = 4;
/// Fractional bits of the third projected coordinate.
pub const DEPTH_BITS: u32 = 8;
/// Depth counts. Nearer voxels are left alone, which keeps quotients exact in an `f32`.
pub const NEAREST: i32 = 128;
/// Sixteenths of a depth count. Larger gaps lie outside any band, and would overflow when scaled.
pub const WIDEST_GAP: i32 = 100_000;
/// The share of its weight, in 128ths, that a ray has beyond the band. It may only have passed close by a surface.
pub const PASSING_SHARE: i32 = 32;

/// Sums over the keyframes that saw each voxel. Voxel (x, y, z) has index x + 8 y + 64 z.
#[derive(Clone, Copy, PartialEq, Pod, Zeroable)]
#[repr(C)]
pub struct Block {
    /// Of weight times distance, which is positive in front of the surface.
    pub distance: [i32; VOXELS],
    pub weight: [i32; VOXELS],
    /// Of colour weight times Y, Cb and Cr; then of the colour weight itself.
    pub colour: [[i32; VOXELS]; 4],
}

/// A pixel as a small piece of plane.
#[derive(Clone, Copy, Debug, Default, PartialEq, Pod, Zeroable)]
#[repr(C)]
pub struct Texel {
    /// From the lowest bit: 16 of depth, then 8 each of its signed slope per column and per row.
    pub shape: i32,
    /// 8 bits of weight, zero for no reading. Then what turns a gap in depth into distance, times 2^16.
    pub trust: i32,
    /// 8 bits each of Y, Cb, Cr and the colour's weight.
    pub colour: i32,
}

/// What is the same for all blocks of a batch.
#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
#[repr(C)]
pub struct Projection {
    /// What one voxel along x, y and z adds to a [`Job::origin`].
    pub steps: [[i32; 3]; 3],
    pub width: i32,
    pub height: i32,
    /// What turns a gap in depth into 256ths of the band, along the ray, times 2^16.
    pub fade: i32,
    /// 1 to add the keyframe, -1 to take it out.
    pub sign: i32,
}

/// One block of a batch.
#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
#[repr(C)]
pub struct Job {
    /// The first voxel's (column x depth, row x depth, depth). Columns and rows count sixteenths of a pixel from the
    /// image's corner; depth is in counts, with [`DEPTH_BITS`] more bits in the last place.
    pub origin: [i32; 3],
    /// The block's index in the pool.
    pub slot: u32,
}

/// The definition of the kernel, for one block.
#[cfg(test)]
pub fn reference(projection: &Projection, texels: &[Texel], origin: [i32; 3], block: &mut Block) {
    for i in 0..VOXELS {
        let voxel = [i % SIDE, i / SIDE % SIDE, i / SIDE / SIDE].map(|c| c as i32);
        let along = |c: usize| (0..3).map(move |axis| voxel[axis].wrapping_mul(projection.steps[axis][c]));
        let [u, v, fine_depth] = [0, 1, 2].map(|c| along(c).fold(origin[c], i32::wrapping_add));
        let depth = fine_depth >> DEPTH_BITS;
        if depth < NEAREST || u < 0 || v < 0 {
            continue;
        }
        let (u, v) = (u / depth, v / depth);
        let (column, row) = (u >> FRACTION_BITS, v >> FRACTION_BITS);
        if column >= projection.width || row >= projection.height {
            continue;
        }
        let Texel { shape, trust, colour } = texels[(row * projection.width + column) as usize];
        let slope = (shape << 8 >> 24) * ((u & 15) - 8) + (shape >> 24) * ((v & 15) - 8);
        let gap = ((shape & 0xffff) << FRACTION_BITS) + slope - (fine_depth >> (DEPTH_BITS - FRACTION_BITS));
        let gap = gap.clamp(-WIDEST_GAP, WIDEST_GAP);
        let distance = (gap * (trust >> 8) + (1 << 15)) >> 16;
        // Trust fades behind the surface, where nothing was seen. It fades along the ray too, or a grazing view
        // would leave a fin beyond every edge.
        let share = if distance > BAND {
            PASSING_SHARE
        } else {
            (distance + BAND).min(256 + ((gap * projection.fade) >> 16)).clamp(0, 128)
        };
        let weight = (((trust & 255) * share + 127) >> 7) * projection.sign;
        block.weight[i] += weight;
        block.distance[i] += weight * distance.min(BAND);
        if distance.abs() <= BAND / 2 {
            let weight = (colour >> 24 & 255) * projection.sign;
            (0..3).for_each(|c| block.colour[c][i] += weight * (colour >> (8 * c) & 255));
            block.colour[3][i] += weight;
        }
    }
}
