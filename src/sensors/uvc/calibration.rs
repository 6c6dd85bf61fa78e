//! Gathers a camera's calibration from the configuration and, for a RealSense, from the camera itself.

use super::plan::Plan;
use super::realsense::{self, ExtensionUnit, RealSense};
use super::settings::{ImageChoice, Imager, Settings, rigid};
use crate::rectify::{Distortion, Lens};
use voxroam_core::error::{Error, Result};
use voxroam_core::geometry::Pose;

#[derive(Debug)]
pub(super) struct Calibration {
    pub depth: Lens,
    pub depth_unit: f32,
    /// The image's lens, and `image_from_depth`. None if only depth is to be used.
    pub image: Option<(Lens, Pose)>,
    /// Why the planned image is not used.
    pub problem: Option<String>,
}

fn configured(imager: Imager) -> Lens {
    imager.lens(Distortion::brown_conrady(&imager.distortion))
}

impl Calibration {
    pub fn gather(plan: &Plan, settings: &Settings, unit: &dyn ExtensionUnit) -> Result<Self> {
        let device = realsense::model(&plan.camera).map(|model| RealSense { unit, model });
        let factory = || device.as_ref().ok_or_else(|| Error::new("it cannot report its calibration"));
        let depth = configured(settings.depth.map_or_else(|| factory()?.depth(plan.depth.size), Ok)?);
        let depth_unit = settings.depth_unit.map_or_else(|| factory()?.depth_unit(), Ok)?;
        let infrared = settings.image == ImageChoice::Infrared;
        // The dots help depth on blank walls, but they move with the camera, so no tracked image may show them.
        let projector_set = device.as_ref().is_some_and(|device| device.set_projector(!infrared));
        let image = plan.image.as_ref().map(|mode| match settings.colour.zip(settings.colour_from_depth) {
            _ if infrared && projector_set => Ok((depth, Pose::identity())),
            _ if infrared => Err(Error::new("its projector would not switch off")),
            Some((colour, rows)) => Ok((configured(colour), rigid(&rows)?)),
            None => {
                let (colour, colour_from_depth) = factory()?.colour(mode.size)?;
                Ok((colour.lens(Distortion::RealSense(colour.distortion)), colour_from_depth))
            }
        });
        let problem =
            image.as_ref().and_then(|image| image.as_ref().err()).map(|why| format!("using depth alone: {why}"));
        Ok(Self { depth, depth_unit, image: image.and_then(Result::ok), problem })
    }
}
