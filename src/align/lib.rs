//! Finds the pose between two views. Tracking, edge building and loop verification all go through here.
//!
//! The source is a [`Template`]: corners, surfels and texels with known depth, and [`Landmarks`] where there is none.
//! The target is only a [`Pyramid`] of images, so a new frame needs no preparation beyond that.

mod aligner;
mod alignment;
pub mod consensus;
mod degeneracy;
pub mod features;
mod landmarks;
mod patches;
mod pyramid;
mod succession;
mod template;
mod triangulation;
mod view_sample;

pub use aligner::{Aligner, Prior, Request, Search};
pub use alignment::{Alignment, Fit, Scale};
pub use landmarks::Landmarks;
pub use pyramid::{FrameMotion, Pyramid};
pub use succession::{Succession, Successor};
pub use template::Template;
pub use view_sample::ViewSample;
