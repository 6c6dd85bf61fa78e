//! Gathers a camera's calibration from the configuration and, where it can tell, from the camera itself.

use super::firmware::{ExtensionUnit, Family};
use super::motion::BuiltInImu;
use super::plan::Plan;
use super::settings::{ImageChoice, Imager, Settings, rigid};
use super::stereo::Pair;
use crate::calibration::Mounting;
use crate::rectify::{Distortion, Lens};
use voxroam_core::error::{Error, Result};
use voxroam_core::geometry::Pose;

#[derive(Debug)]
pub(super) struct Calibration {
    pub depth: Lens,
    pub depth_unit: f32,
    /// The image's lens, and `image_from_depth`. None if only depth is to be used.
    pub image: Option<(Lens, Pose)>,
    /// Whether the depth imagers have one.
    pub global_shutter: bool,
    pub imu: Option<BuiltInImu>,
    /// Set if the camera sends a stereo pair in place of depth.
    pub pair: Option<Pair>,
    /// Why the planned image is not used, or is not at its best.
    pub problem: Option<String>,
}

fn configured(imager: Imager) -> Lens {
    imager.lens(Distortion::brown_conrady(&imager.distortion))
}

impl Calibration {
    pub fn gather(plan: &Plan, settings: &Settings, unit: &dyn ExtensionUnit) -> Result<Self> {
        let device = Family::of(&plan.camera).map(|family| family.firmware(unit));
        let factory = || device.as_ref().ok_or_else(|| Error::new("it cannot report its calibration"));
        if settings.wants_stereo() {
            let pair = match &settings.pair {
                Some(pair) => Pair::side_by_side(pair, &plan.depth)?,
                None => Pair::infrared(factory()?.as_ref(), &plan.depth)?,
            };
            let shows_dots = device.as_ref().is_some_and(|device| !device.set_projector(false));
            return Ok(Self {
                depth: pair.left,
                depth_unit: 0.0,
                image: None,
                global_shutter: false,
                imu: device.and_then(|device| device.imu()),
                pair: Some(pair),
                problem: shows_dots.then(|| "its projector would not switch off, and its dots hinder tracking".into()),
            });
        }
        let depth = settings.depth.map(configured).map_or_else(|| factory()?.depth(plan.depth.size), Ok)?;
        // It is asked in any case, since that is what makes a Gemini send depth.
        let depth_unit = settings.depth_unit.map_or(factory().and_then(|device| device.depth_unit()), Ok)?;
        let infrared = settings.image == ImageChoice::Infrared;
        // The dots help depth on blank walls, but they move with the camera, so no tracked image may show them.
        let projector_set = device
            .as_ref()
            .is_some_and(|device| device.set_projector(!infrared && settings.image != ImageChoice::Grey));
        let image = plan.image.as_ref().map(|mode| match settings.colour.zip(settings.colour_from_depth) {
            _ if infrared && projector_set => Ok((depth, Pose::identity())),
            _ if infrared => Err(Error::new("its projector would not switch off")),
            Some((colour, rows)) => Ok((configured(colour), rigid(&rows)?)),
            None => factory()?.colour(mode.size),
        });
        let problem =
            image.as_ref().and_then(|image| image.as_ref().err()).map(|why| format!("using depth alone: {why}"));
        let global_shutter = device.as_ref().is_some_and(|device| device.has_global_shutter());
        let imu = device.and_then(|device| device.imu());
        Ok(Self { depth, depth_unit, image: image.and_then(Result::ok), global_shutter, imu, pair: None, problem })
    }

    /// The built-in IMU's, for the camera that the frames are seen through.
    pub fn mounting(&self) -> Option<Mounting> {
        let image_from_depth = self.image.map_or(Pose::identity(), |(_, pose)| pose);
        Some(Mounting::on_one_clock(self.imu.as_ref()?.imu_from_depth * image_from_depth.inverse()))
    }
}
