//! The shaders of this folder as SPIR-V: one constant for each entry point, with its name and its code.

include!(concat!(env!("OUT_DIR"), "/kernels.rs"));
