//! The kernels on the CPU.

pub(crate) mod fuse;
