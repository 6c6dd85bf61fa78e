//! The largest image that is accepted.

use voxroam_core::error::{Result, bail};

/// Pixels on a side, and in all: 4096x4096 is four times the largest depth camera's colour image.
const MAX_SIDE: usize = 8192;
const MAX_PIXELS: usize = 4096 * 4096;

/// Refuses a size before anything is allocated for it.
pub fn check_size(width: usize, height: usize) -> Result<()> {
    if width == 0 || height == 0 {
        bail!("is {width}x{height} pixels, which is no image");
    }
    if width.max(height) > MAX_SIDE || width * height > MAX_PIXELS {
        bail!("is {width}x{height} pixels, over the limit of {MAX_SIDE} a side and {} million", MAX_PIXELS >> 20);
    }
    Ok(())
}
