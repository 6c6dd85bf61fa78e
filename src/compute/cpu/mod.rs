//! The kernels on the CPU: one SIMD source for NEON and AVX2, chosen at run time.

pub(crate) mod absorb;
pub(crate) mod corners;
pub(crate) mod fuse;
mod lanes;
pub(crate) mod patch;
pub(crate) mod registration;
pub(crate) mod resample;
pub(crate) mod straighten;
#[cfg(test)]
mod tests;
