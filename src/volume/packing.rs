//! Shrinks a block for the disk. Most voxels are empty and most sums small, so each plane of 512 sums becomes
//! a width in bytes, a bit for each sum that is not zero, and those sums at that width, zigzag coded.

use voxroam_compute::fusion::{Block, VOXELS};
use voxroam_store::block_file::MAX_SLOT_BYTES;

const MASK_BYTES: usize = VOXELS / 8;
type Planes = [[i32; VOXELS]; size_of::<Block>() / size_of::<[i32; VOXELS]>()];

pub(crate) fn pack<'a>(block: &Block, out: &'a mut [u8; MAX_SLOT_BYTES]) -> &'a [u8] {
    let zigzag = |sum: i32| ((sum << 1) ^ (sum >> 31)) as u32;
    let mut end = 0;
    for plane in bytemuck::cast_ref::<Block, Planes>(block) {
        let width = 4 - plane.iter().fold(0, |bits, &sum| bits | zigzag(sum)).leading_zeros() as usize / 8;
        out[end] = width as u8;
        end += 1;
        if width == 0 {
            continue;
        }
        let masks = end;
        end += MASK_BYTES;
        for (row, sums) in plane.chunks_exact(8).enumerate() {
            out[masks + row] = sums.iter().rev().fold(0, |mask, &sum| mask << 1 | u8::from(sum != 0));
            if out[masks + row] != 0 {
                for &sum in sums {
                    out[end..end + 4].copy_from_slice(&zigzag(sum).to_le_bytes());
                    end += if sum == 0 { 0 } else { width };
                }
            }
        }
    }
    // Lets every sum be read as a whole word.
    out[end..end + 3].fill(0);
    &out[..end + 3]
}

/// None if `bytes` did not come from [`pack`].
pub(crate) fn unpack(mut bytes: &[u8], block: &mut Block) -> Option<()> {
    for plane in bytemuck::cast_mut::<Block, Planes>(block) {
        plane.fill(0);
        let width = usize::from(*bytes.split_off_first().filter(|&&width| width <= 4)?);
        if width == 0 {
            continue;
        }
        let (masks, _) = bytes.split_off(..MASK_BYTES)?.as_chunks::<8>();
        for (sums, mask) in plane.chunks_exact_mut(64).zip(masks) {
            let mut mask = u64::from_le_bytes(*mask);
            while mask != 0 {
                let word = u32::from_le_bytes(*bytes.first_chunk()?) & u32::MAX >> (32 - 8 * width);
                sums[mask.trailing_zeros() as usize] = (word >> 1) as i32 ^ -((word & 1) as i32);
                (mask, bytes) = (mask & (mask - 1), &bytes[width..]);
            }
        }
    }
    Some(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use bytemuck::Zeroable;

    #[test]
    fn blocks_of_any_density_and_size_come_back_unchanged() {
        let (mut random, mut out, mut back) = (fastrand::Rng::with_seed(3), [0; MAX_SLOT_BYTES], Block::zeroed());
        for round in 0..200 {
            let mut block = Block::zeroed();
            for plane in bytemuck::cast_mut::<Block, Planes>(&mut block) {
                let (shift, share) = if round == 0 { (0, 8) } else { (random.u32(..32), random.u8(..=8)) };
                plane.fill_with(|| if random.u8(..8) < share { random.i32(..) >> shift } else { 0 });
            }
            let packed = pack(&block, &mut out);
            assert!(unpack(packed, &mut back).is_some() && back == block);
            assert_eq!(unpack(&packed[..random.usize(..packed.len() - 3)], &mut back), None);
        }
    }
}
