//! Reads a camera's calibration from the files that users have.

use super::Options;
use crate::error::{Context, Result, bail};
use crate::geometry::Camera;
use crate::sensors::rectify::{Distortion, Lens};
use crate::sensors::text;
use std::path::Path;

/// A camera as a file or a flag gives it.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Calibration {
    pub camera: Camera,
    pub distortion: Distortion,
    /// The image size that it is for, if stated.
    pub size: Option<(usize, usize)>,
    /// Where it came from, for messages.
    pub origin: String,
}

impl Calibration {
    pub(super) fn pinhole([fx, fy, cx, cy]: [f32; 4], origin: &str) -> Self {
        Self { camera: Camera { fx, fy, cx, cy }, distortion: Distortion::None, size: None, origin: origin.into() }
    }

    /// The camera that the flags give, if they do.
    pub(super) fn from_options(options: &Options) -> Result<Option<Self>> {
        match options.intrinsics {
            Some(Camera { fx, fy, cx, cy }) => Ok(Some(Self::pinhole([fx, fy, cx, cy], "--intrinsics"))),
            None => options.calibration.as_deref().map(Self::read).transpose(),
        }
    }

    pub(super) fn read(path: &Path) -> Result<Self> {
        let (text, origin) = (text::read(path)?, path.display().to_string());
        let numbers: Vec<f32> = text.lines().flat_map(text::split).filter_map(text::number).map(|n| n as f32).collect();
        match numbers[..] {
            [fx, fy, cx, cy] => Ok(Self::pinhole([fx, fy, cx, cy], &origin)),
            _ => bail!("{origin} holds {} numbers, not the four of `fx fy cx cy`", numbers.len()),
        }
    }

    /// The lens for images of this size, if the calibration fits them.
    pub(super) fn lens(&self, width: usize, height: usize) -> Result<Lens> {
        if let Some((w, h)) = self.size.filter(|&size| size != (width, height)) {
            bail!("{} is for {w}x{h} images, but the recording's are {width}x{height}", self.origin);
        }
        // ICL-NUIM's negative fy describes a frame with y up. The images are the same, and ours has y down.
        let camera = Camera { fy: self.camera.fy.abs(), ..self.camera };
        let lens = Lens { camera, width, height, distortion: self.distortion };
        lens.check().context(|| &self.origin)?;
        Ok(lens)
    }
}
