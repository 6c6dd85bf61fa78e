//! Reads a whole recording back.

use super::Contents;
use crate::recording::{Options, Recording};
use std::path::Path;
use voxroam_core::error::Result;
use voxroam_core::geometry::Frame;

impl Contents {
    pub(crate) fn of(mut recording: Recording) -> Result<Self> {
        let mut contents = Self::default();
        while let Some(measurement) = recording.next()? {
            contents.push(measurement);
        }
        Ok(Self { skipped: recording.skipped(), ..contents })
    }
}

pub(super) fn read_with(path: &Path, options: &Options) -> Result<Contents> {
    Contents::of(Recording::open(path, options)?)
}

#[track_caller]
pub(super) fn read(path: &Path) -> Contents {
    read_with(path, &Options::default()).unwrap()
}

#[track_caller]
pub(super) fn assert_refused(path: &Path, options: &Options, causes: &[&str]) {
    let fault = read_with(path, options).unwrap_err().to_string();
    assert!(causes.iter().all(|cause| fault.contains(cause)), "{fault}");
}

/// The largest difference between two frames' depths, in metres, and the mean one between their colours.
pub(super) fn difference(a: &Frame, b: &Frame) -> (f32, f32) {
    assert_eq!((a.depth.width(), a.colour.width()), (b.depth.width(), b.colour.width()));
    let depths = a.depth.pixels().iter().zip(b.depth.pixels());
    let depth = depths.map(|(&p, &q)| (f32::from(p) * a.depth_unit - f32::from(q) * b.depth_unit).abs());
    let (from, to) = (a.colour.pixels().as_flattened(), b.colour.pixels().as_flattened());
    let colour: f32 = from.iter().zip(to).map(|(p, q)| f32::from(p.abs_diff(*q))).sum();
    (depth.fold(0.0, f32::max), colour / from.len().max(1) as f32)
}
