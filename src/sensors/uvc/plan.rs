//! Chooses the camera, and the depth and image modes to run it in.

use super::discovery::{Mode, UsbCamera};
use super::firmware::Family;
use super::realsense::Model;
use super::settings::{ImageChoice, Settings};
use super::stereo;
use crate::pixels::Format;
use std::time::Duration;
use voxroam_core::error::{Result, bail};

/// What USB 2 carries in practice, in bytes a second, with room for an IMU on the same bus.
const USB2_BUDGET: f64 = 24e6;
const USB2_MEGABITS: f64 = 480.0;
/// Halving the rate costs as much as a quarter of the pixels: tracking suffers more from large steps.
const RATE_WEIGHT: f64 = 2.0;
/// Streams at two rates leave frames without a partner, which is worse again.
const MISMATCH_WEIGHT: f64 = 4.0;
/// Another shape of image crops the view.
const SHAPE_WEIGHT: f64 = 2.0;
/// Decoding costs more CPU than any other format.
const MJPEG_PENALTY: f64 = 0.5;
const MJPEG_BYTES_PER_PIXEL: f64 = 0.4;

#[derive(Debug)]
pub(super) struct Plan {
    pub camera: UsbCamera,
    /// The stream of depth, or of a stereo pair.
    pub depth: Mode,
    pub image: Option<Mode>,
}

impl Plan {
    /// A camera's nodes appear, and get their permissions, one by one. A plan made halfway would do without the
    /// images for the whole flight, so anything short of a full plan is looked at again after a pause.
    pub fn when_settled(
        mut look: impl FnMut() -> Vec<UsbCamera>,
        settings: &Settings,
        pause: Duration,
    ) -> Result<Self> {
        let cameras = look();
        let (none, plan) = (cameras.is_empty(), Self::new(cameras, settings));
        let needs_image = settings.image != ImageChoice::None && !settings.wants_stereo();
        if none || plan.as_ref().is_ok_and(|plan| plan.image.is_some() || !needs_image) {
            return plan;
        }
        std::thread::sleep(pause);
        let plan = Self::new(look(), settings)?;
        match &plan.camera.fault {
            Some(fault) if plan.image.is_none() && !settings.wants_stereo() => bail!(Device: "{fault}"),
            _ => Ok(plan),
        }
    }

    pub fn new(cameras: Vec<UsbCamera>, settings: &Settings) -> Result<Self> {
        let camera = choose(cameras, settings)?;
        let cost = |depth: &Mode, image: Option<&Mode>| cost(depth, image, &camera, settings);
        if settings.wants_stereo()
            && let Some(mode) =
                stereo::modes(&camera, settings).into_iter().min_by(|a, b| cost(a, None).total_cmp(&cost(b, None)))
        {
            return Ok(Self { depth: mode.clone(), image: None, camera });
        }
        if Family::of(&camera).is_none() && (settings.depth.is_none() || settings.depth_unit.is_none()) {
            bail!(
                "{camera} cannot report its calibration. Give camera.depth and camera.depth_unit in the configuration"
            );
        }
        let fits = |mode: &&Mode, size: Option<[u32; 2]>| size.is_none_or(|size| size == mode.size);
        let depths = camera.modes.iter().filter(|m| m.format.is_depth() && fits(m, settings.depth.map(|i| i.size)));
        // Y16 is infrared on a camera that also has Z16.
        let has_z16 = camera.modes.iter().any(|mode| mode.format == Format::Z16);
        let depths: Vec<_> = depths.filter(|mode| (mode.format == Format::Z16) == has_z16).collect();
        if depths.is_empty() {
            bail!("{camera} has no depth mode of the size in camera.depth. It has {}", sizes(&camera, true));
        }
        let infrared = settings.image == ImageChoice::Infrared;
        let images = camera.modes.iter().filter(|mode| is_image(&camera, mode, settings));
        let images: Vec<_> = images.filter(|m| infrared || fits(m, settings.colour.map(|i| i.size))).collect();
        let pairs = depths.iter().flat_map(|&depth| images.iter().map(move |&image| (depth, Some(image))));
        // Images from the depth imagers come at depth's size and rate.
        let is_one_sensor = infrared || Family::of(&camera) == Some(Family::RealSense(Model::D405));
        let suits = |depth: &Mode, image: &Mode| {
            image.node != depth.node && (!is_one_sensor || image.size == depth.size && image.rate() == depth.rate())
        };
        let mut pairs: Vec<_> = pairs.filter(|(depth, image)| image.is_some_and(|image| suits(depth, image))).collect();
        if pairs.is_empty() {
            match settings.image {
                ImageChoice::Infrared => bail!(
                    "{camera}: camera.image = \"infrared\" needs a RealSense D400 or a Gemini 330, whose projector \
                     can be switched off. Use \"grey\" or \"none\""
                ),
                ImageChoice::None => {}
                _ if settings.colour.is_some() => bail!(
                    "{camera} cannot send depth together with an image of the size in camera.colour. \
                     Its images are {}",
                    sizes(&camera, false)
                ),
                ImageChoice::Auto => {}
                _ => bail!(
                    "{camera} has no calibrated image of the kind in camera.image. Give camera.colour, or use \"auto\""
                ),
            }
            pairs.extend(depths.iter().map(|&depth| (depth, None)));
        }
        let cost = |&(depth, image): &(&Mode, Option<&Mode>)| cost(depth, image);
        let (depth, image) =
            pairs.iter().fold(pairs[0], |best, pair| if cost(pair) < cost(&best) { *pair } else { best });
        Ok(Self { depth: depth.clone(), image: image.cloned(), camera })
    }

    /// Whether the images come from another sensor than depth does, with an exposure of its own.
    pub fn has_colour_camera(&self) -> bool {
        self.image.as_ref().is_some_and(|image| image.interface != self.depth.interface)
    }

    pub fn on_usb2(&self) -> bool {
        self.camera.megabits <= USB2_MEGABITS
    }
}

fn choose(cameras: Vec<UsbCamera>, settings: &Settings) -> Result<UsbCamera> {
    let seen = cameras.iter().map(UsbCamera::all_names).collect::<Vec<_>>().join("; ");
    let mut wanted: Vec<_> =
        cameras.into_iter().filter(|c| settings.device.as_ref().is_none_or(|name| c.answers_to(name))).collect();
    // Without a calibration in the configuration, only a camera that reports its own can serve.
    wanted.sort_by_key(|camera| settings.depth.is_none() && Family::of(camera).is_none());
    let serves = |camera: &UsbCamera| match settings.wants_stereo() {
        true => !stereo::modes(camera, settings).is_empty(),
        false => camera.modes.iter().any(|mode| mode.format.is_depth()),
    };
    let is_named = settings.device.is_none() || !wanted.is_empty();
    if let Some(index) = wanted.iter().position(serves) {
        return Ok(wanted.swap_remove(index));
    }
    match (wanted.into_iter().find_map(|camera| camera.fault), &settings.device) {
        (Some(fault), _) => bail!(Device: "{fault}"),
        _ if seen.is_empty() => bail!(Device: "no USB camera. Plug one in, and see that `lsusb` lists it"),
        _ if settings.wants_stereo() && is_named => bail!(Device: "{}. Plugged in: {seen}", stereo::lack(settings)),
        (None, Some(name)) => {
            bail!(Device: "no depth camera answers to camera.device = \"{name}\". Plugged in: {seen}")
        }
        (None, None) => {
            bail!(Device: "no camera sends Z16 or Y16 depth. Plugged in: {seen}. For a stereo camera, give camera.stereo_calibration")
        }
    }
}

/// Whether the mode gives an image that may be tracked. A RealSense's infrared node also offers colour formats,
/// which show the projector's dots.
fn is_image(camera: &UsbCamera, mode: &Mode, settings: &Settings) -> bool {
    let family = Family::of(camera);
    let is_realsense = matches!(family, Some(Family::RealSense(_)));
    let is_decodable =
        mode.format == Format::Yuyv || !is_realsense && matches!(mode.format, Format::Uyvy | Format::Mjpeg);
    let colour =
        is_decodable && family.map_or(settings.colour.is_some(), |family| mode.interface == family.colour_interface());
    match settings.image {
        ImageChoice::Auto | ImageChoice::Colour => colour,
        ImageChoice::Grey => mode.format == Format::Grey && !is_realsense && settings.colour.is_some(),
        ImageChoice::Infrared => mode.format == Format::Grey && family.is_some() && mode.interface == 0,
        ImageChoice::Stereo | ImageChoice::None => false,
    }
}

/// How far a choice is from what was asked for.
fn cost(depth: &Mode, image: Option<&Mode>, camera: &UsbCamera, settings: &Settings) -> f64 {
    let [width, height] = settings.size.unwrap_or(depth.size).map(f64::from);
    let off = |a: f64, b: f64| (a / b).ln().abs();
    let (mut cost, mut traffic) = (0.0, 0.0);
    for mode in [Some(depth), image].into_iter().flatten() {
        let [w, h] = mode.size.map(f64::from);
        cost += off(w * h, width * height) + SHAPE_WEIGHT * off(w / h, width / height);
        cost += RATE_WEIGHT
            * (off(mode.rate(), settings.rate.unwrap_or(30.0)) + MISMATCH_WEIGHT * off(mode.rate(), depth.rate()));
        cost += if mode.format == Format::Mjpeg { MJPEG_PENALTY } else { 0.0 };
        traffic += w * h * mode.rate() * mode.format.bytes_per_pixel().map_or(MJPEG_BYTES_PER_PIXEL, |b| b as f64);
    }
    // Over the budget, only the traffic counts, and any choice within it is better.
    if camera.megabits <= USB2_MEGABITS && traffic > USB2_BUDGET { traffic } else { cost }
}

fn sizes(camera: &UsbCamera, depth: bool) -> String {
    let modes = camera.modes.iter().filter(|mode| mode.format.is_depth() == depth);
    let mut sizes: Vec<_> = modes.map(|mode| format!("{} {}x{}", mode.format, mode.size[0], mode.size[1])).collect();
    sizes.dedup();
    if sizes.is_empty() { "none".into() } else { sizes.join(", ") }
}
