//! Finds the lenses of a bag's two images and the motion between them, and so the rectifier that they need.

use super::survey::{Survey, TopicSample};
use super::topics::{Chosen, info_of};
use crate::calibration::{Calibration, Mounting};
use crate::rectify::{Lens, Rectifier};
use voxroam_core::error::{Error, Result, bail};
use voxroam_core::geometry::Pose;

const REMEDY: &str = "Pass --intrinsics FX,FY,CX,CY or --calibration FILE";

/// Whether the names or the frames say that depth has been redrawn for the colour camera.
pub(super) fn is_registered(depth: &TopicSample, colour: &TopicSample) -> bool {
    !depth.is_viewers() && (depth.is_aligned() || depth.frame == colour.frame)
}

/// Where the IMU is, in a file of the RealSense Viewer.
pub(super) fn mounting(survey: &Survey, Chosen { depth, colour, gyro, .. }: &Chosen) -> Result<Option<Mounting>> {
    let Some(gyro) = gyro else { return Ok(None) };
    Ok(survey.details.between(gyro.name(), colour.unwrap_or(depth).name())?.map(Mounting::on_one_clock))
}

/// `given` replaces the colour camera's info, or the depth camera's if there is no colour. `sizes` are the width and
/// height of depth and then of colour.
pub(super) fn rectifier(
    survey: &Survey,
    Chosen { depth, colour, .. }: &Chosen,
    given: Option<&Calibration>,
    [depth_width, depth_height, width, height]: [usize; 4],
) -> Result<Rectifier> {
    let recorded = |image: &TopicSample, other: Option<&TopicSample>, width, height| -> Result<Option<Lens>> {
        if let Some(calibration) = survey.details.calibration(image.name()) {
            return calibration?.lens(width, height).map(Some);
        }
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
    let registered = is_registered(depth, colour);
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
    let motion = match registered {
        true => Some(Pose::identity()),
        false if depth.is_viewers() => survey.details.between(colour.name(), depth.name())?,
        false => survey.transforms.between(&colour.frame, &depth.frame),
    };
    match (depth_lens()?, motion) {
        (Some(depth_lens), Some(motion)) => Rectifier::new(&depth_lens, Some((&lens, &motion))),
        (None, _) if registered && same_size => shared(&lens),
        (_, None) if depth.is_viewers() => {
            bail!("the file lacks the extrinsics of {} or of {}. Pass --color-topic none", depth.name(), colour.name())
        }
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
