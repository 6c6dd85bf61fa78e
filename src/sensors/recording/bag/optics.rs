//! Finds the lenses of a bag's two images and the motion between them, and so the rectifier that they need.

use super::survey::{Survey, TopicSample};
use super::topics::{Chosen, info_of};
use crate::calibration::{Calibration, Mounting, StereoCalibration};
use crate::recording::Options;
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

/// A stereo pair: by the flags, or else by its camera info, with /tf_static for a baseline that is not in there.
pub(super) fn stereo(
    survey: &Survey,
    [left, right]: [&TopicSample; 2],
    options: &Options,
) -> Result<StereoCalibration> {
    const REMEDY: &str =
        "Pass --calibration with a Kalibr or OpenCV file, or for rectified images --intrinsics and --baseline";
    if let Some(given) = options.given_pair()? {
        return Ok(given);
    }
    let given = options.given_calibration()?;
    let camera = |image: &TopicSample, other: &TopicSample| -> Result<(Calibration, Pose)> {
        let recorded = match (survey.details.calibration(image.name()), info_of(survey, image, Some(other))) {
            (Some(calibration), _) => calibration.map(|calibration| (calibration, Pose::identity())),
            (None, Some(info)) => (info.first.placed_camera(image.says(&["rect"])))
                .map_err(|fault| Error::new(format!("{} {fault}", info.name()))),
            (None, None) => Err(Error::new(format!("{} has no camera_info. {REMEDY}", image.name()))),
        };
        let Some(given) = &given else { return recorded };
        Ok((given.clone(), recorded.map_or(Pose::identity(), |(_, pose)| pose)))
    };
    let ((left_camera, pair_from_left), (right_camera, pair_from_right)) = (camera(left, right)?, camera(right, left)?);
    let by_frames = match left.is_viewers() {
        true => survey.details.between(left.name(), right.name())?,
        false => survey.transforms.between(&left.frame, &right.frame),
    };
    let stated = [Some(pair_from_left.inv_mul(&pair_from_right)), by_frames].into_iter().flatten();
    let placed = stated.clone().find(|pose| pose.translation.vector.norm() > 0.0);
    let Some(left_from_right) = placed.or(options.baseline.and(stated.clone().next())) else {
        bail!("neither camera_info nor /tf_static says how far {} is from {}. {REMEDY}", right.name(), left.name());
    };
    if survey.details.shows_projector(left.name()) {
        log::warn!("{} shows the projector's dots, which help matching but hinder tracking", left.name());
    }
    Ok(options.with_baseline(StereoCalibration { left: left_camera, right: right_camera, left_from_right }))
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
