//! Little-endian fields at fixed places in a device's tables and packets.

#[cfg(feature = "devices")]
use voxroam_core::error::{Result, bail};

/// The `N` bytes at `at`, if there are that many.
pub(crate) fn field<const N: usize>(bytes: &[u8], at: usize) -> Option<[u8; N]> {
    bytes.get(at..)?.first_chunk().copied()
}

#[cfg(feature = "devices")]
pub(crate) fn floats<const N: usize>(table: &[u8], offset: usize) -> Result<[f32; N]> {
    let Some(bytes) = table.get(offset..offset + 4 * N) else { bail!("the table is too short") };
    Ok(std::array::from_fn(|i| f32::from_le_bytes(bytes.as_chunks().0[i])))
}
