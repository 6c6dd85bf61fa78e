//! The kernels on the CPU: one SIMD source for NEON and AVX2, chosen at run time.

pub mod absorb;
pub mod corners;
pub mod fuse;
mod lanes;
pub mod patch;
pub mod registration;
pub mod resample;
pub mod stereo;
pub mod straighten;
#[cfg(test)]
mod tests;
