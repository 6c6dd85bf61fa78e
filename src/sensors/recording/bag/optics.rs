//! Finds the lenses of a bag's two images and the motion between them, and so the rectifier that they need.

use super::survey::{Survey, TopicSample};
use super::topics::{Chosen, info_of};
use crate::calibration::Calibration;
use crate::rectify::{Lens, Rectifier};
use voxroam_core::error::{Error, Result, bail};
use voxroam_core::geometry::Pose;

const REMEDY: &str = "Pass --intrinsics FX,FY,CX,CY or --calibration FILE";

/// `given` replaces the colour camera's info, or the depth camera's if there is no colour. `sizes` are the width and
/// height of depth and then of colour.
pub(super) fn rectifier(
    survey: &Survey,
    Chosen { depth, colour, .. }: &Chosen,
    given: Option<&Calibration>,
    [depth_width, depth_height, width, height]: [usize; 4],
) -> Result<Rectifier> {
    let recorded = |image: &TopicSample, other: Option<&TopicSample>, width, height| -> Result<Option<Lens>> {
        let Some(info) = info_of(survey, image, other) else { return Ok(None) };
        let calibration = info.first.camera_info(image.says(&["rect"]));
        calibration.map_err(|fault| Error::new(format!("{} {fault}", info.name())))?.lens(width, height).map(Some)
    };
    let Some(colour) = colour else {
        let lens = given.map(|given| given.lens(depth_width, depth_height).map(Some));
        match lens.unwrap_or_else(|| recorded(depth, None, depth_width, depth_height))? {
            Some(lens) => return Rectifier::new(&lens, None),
            None => bail!("{} has no camera_info, so its intrinsics are unknown. {REMEDY}", depth.name()),
        }
    };

    let same_size = (depth_width, depth_height) == (width, height);
    let registered = depth.is_aligned() || depth.frame == colour.frame;
    let depth_lens = || recorded(depth, Some(colour), depth_width, depth_height);
    let lens = match given
        .map_or_else(|| recorded(colour, Some(depth), width, height), |g| g.lens(width, height).map(Some))?
    {
        None if registered && same_size => depth_lens()?,
        found => found,
    };
    let Some(lens) = lens else {
        bail!("{} has no camera_info, so its intrinsics are unknown. {REMEDY}", colour.name());
    };
    let shared = |lens: &Lens| Rectifier::new(lens, Some((lens, &Pose::identity())));
    if registered && same_size && given.is_some() {
        return shared(&lens);
    }
    let motion =
        if registered { Some(Pose::identity()) } else { survey.transforms.between(&colour.frame, &depth.frame) };
    match (depth_lens()?, motion) {
        (Some(depth_lens), Some(motion)) => Rectifier::new(&depth_lens, Some((&lens, &motion))),
        (None, _) if registered && same_size => shared(&lens),
        // Two real cameras never have the same intrinsics, and without any there is nothing else to try.
        (depth_lens, None) if same_size && depth_lens.is_none_or(|depth_lens| depth_lens.camera == lens.camera) => {
            log::warn!("taking {} to be registered to {}, though their frames differ", depth.name(), colour.name());
            shared(&lens)
        }
        (None, _) => {
            bail!("{} has no camera_info, and is not registered to {}. Record it", depth.name(), colour.name())
        }
        (Some(_), None) => bail!(
            "depth is in the frame `{}` and colour in `{}`, and /tf_static does not link them. Record /tf_static or \
             aligned depth, or pass --color-topic none",
            depth.frame,
            colour.frame
        ),
    }
}
