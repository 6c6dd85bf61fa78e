//! Turns a camera's raw images into a [`Frame`]: undistorted, of one size, and with depth seen from the colour camera.
//! A stereo pair's right image takes the place of depth.

mod halve;
mod lens;
mod register;
mod remap;
mod stereo;
#[cfg(test)]
mod tests;

pub use halve::Packing;
pub use lens::{Distortion, Lens};

use crate::calibration::Mounting;
use halve::Halver;
use register::Register;
use remap::Remap;
use voxroam_core::error::{Context, Result, bail};
use voxroam_core::geometry::{Frame, Image, Pose, RawDepth, Rotation, pose};

/// Colour with this many times depth's focal length is halved: the extra pixels would only repeat depth readings.
const OVERSAMPLED: f32 = 1.9;
/// Metres between the two cameras of one device. More than this is millimetres taken for metres.
const MAX_BASELINE: f64 = 1.0;
/// Tracking halves any frame that is wider than this.
pub const WORKING_WIDTH: usize = 480;

enum DepthStep {
    Keep,
    Remap(Remap),
    Register(Box<Register>),
    Stereo { right: Option<Remap>, spare: Image<u8>, baseline: f32, left_from_output: Rotation },
}

/// The tables and buffers for one calibration.
pub struct Rectifier {
    depth_size: (usize, usize),
    colour_size: (usize, usize),
    output: Lens,
    depth_step: DepthStep,
    colour_step: Option<Remap>,
    /// Set if the colour image is made from the camera's buffer, and both images come out at half their size.
    halver: Option<Halver>,
    /// Without its image. Set if the raw depth is handed on too.
    raw: Option<RawDepth>,
    spare_depth: Image<u16>,
    spare_colour: Image<[u8; 3]>,
}

impl Rectifier {
    /// `colour` is the colour lens and `colour_from_depth`. For depth that is registered already, give both the same
    /// lens and the identity: undistorted images then pass through untouched.
    pub fn new(depth: &Lens, colour: Option<(&Lens, &Pose)>) -> Result<Self> {
        let (lens, _) = check(depth, colour)?;
        let mut output = Lens { distortion: Distortion::None, ..*lens };
        while output.camera.fx > OVERSAMPLED * depth.camera.fx && output.width.min(output.height) >= 4 {
            output = output.halved();
        }
        Self::with_output(depth, colour, output, None)
    }

    /// For a colour camera that sends YUV 4:2:2. Where tracking would halve the registered images, this one makes them
    /// at half their size to begin with. The frames' `raw_depth` then still has every reading, for the near field.
    pub fn for_tracking(depth: &Lens, (colour, colour_from_depth): (&Lens, &Pose), packing: Packing) -> Result<Self> {
        let both = Some((colour, colour_from_depth));
        check(depth, both)?;
        let is_large = |lens: &Lens| lens.width > WORKING_WIDTH && lens.height >= WORKING_WIDTH / 4;
        let is_alike = colour.camera.fx <= OVERSAMPLED * depth.camera.fx;
        if !(is_large(depth)
            && is_large(colour)
            && is_alike
            && is_apart(colour_from_depth)
            && depth.distortion.is_none())
        {
            return Self::new(depth, both);
        }
        Self::with_output(depth, both, Lens { distortion: Distortion::None, ..colour.halved() }, Some(packing))
    }

    /// Makes the colour image for [`Self::apply`] from a whole buffer. False if that is left to the caller.
    pub fn read_colour(&self, bytes: &[u8], colour: &mut Image<[u8; 3]>) -> bool {
        self.halver.as_ref().map(|halver| halver.apply(bytes, colour)).is_some()
    }

    /// Takes a new calibration of the same cameras. The frames keep their size and their intrinsics.
    pub fn recalibrate(&mut self, depth: &Lens, colour: &Lens, colour_from_depth: &Pose) -> Result<()> {
        let packing = self.halver.as_ref().map(|halver| halver.packing);
        *self = Self::with_output(depth, Some((colour, colour_from_depth)), self.output, packing)?;
        Ok(())
    }

    /// Whether it moves depth to another camera's place.
    pub fn registers(&self) -> bool {
        matches!(self.depth_step, DepthStep::Register(_))
    }

    /// Whether colour images pass through it unchanged.
    pub fn keeps_colour(&self) -> bool {
        self.colour_step.is_none()
    }

    /// The IMU's mounting from the frames' camera, given that from the camera as it was calibrated.
    pub fn mounting(&self, mounting: Mounting) -> Mounting {
        let DepthStep::Stereo { left_from_output, .. } = self.depth_step else { return mounting };
        Mounting { imu_from_camera: mounting.imu_from_camera * left_from_output, ..mounting }
    }

    /// The bytes of its tables and spare images, and of the raw images that so many frames hold beyond their own size.
    pub fn bytes(&self, frames: usize) -> usize {
        let [depth, colour, output] =
            [self.depth_size, self.colour_size, (self.output.width, self.output.height)].map(|(w, h)| w * h);
        let images = |raw: usize| raw.max(output) + frames * raw.saturating_sub(output);
        let for_depth = match &self.depth_step {
            DepthStep::Keep | DepthStep::Stereo { right: None, .. } => 0,
            DepthStep::Stereo { .. } => remap::TAP_BYTES * output + images(depth),
            DepthStep::Remap(_) => remap::TAP_BYTES * output + 2 * images(depth),
            // Each frame holds the raw image beside the registered one.
            DepthStep::Register(register) => register.bytes() + 2 * (depth.max(output) + frames * depth),
        };
        let for_colour = self.colour_step.as_ref().map_or(0, |_| remap::TAP_BYTES * output + 3 * images(colour));
        for_depth + for_colour + self.halver.as_ref().map_or(0, Halver::bytes)
    }

    fn with_output(
        depth: &Lens,
        colour: Option<(&Lens, &Pose)>,
        output: Lens,
        packing: Option<Packing>,
    ) -> Result<Self> {
        let (lens, colour_from_depth) = check(depth, colour)?;
        let halver = packing.map(|packing| Halver::new(lens, packing, &output));
        let lens = if halver.is_some() { &output } else { lens };
        let is_output = |l: &Lens| l.distortion.is_none() && Lens { distortion: Distortion::None, ..*l } == output;
        let depth_step = if halver.is_some() || is_apart(&colour_from_depth) {
            DepthStep::Register(Box::new(Register::new(depth, halver.is_some(), &output, &colour_from_depth)))
        } else if is_output(depth) {
            DepthStep::Keep
        } else {
            DepthStep::Remap(Remap::new(depth, &output))
        };
        Ok(Self {
            depth_size: (depth.width, depth.height),
            colour_size: (lens.width, lens.height),
            output,
            raw: (matches!(depth_step, DepthStep::Register(_)) && depth.distortion.is_none()).then(|| RawDepth {
                depth: Image::default(),
                camera: depth.camera,
                frame_from_depth: colour_from_depth,
            }),
            depth_step,
            colour_step: (colour.is_some() && !is_output(lens)).then(|| Remap::new(lens, &output)),
            halver,
            spare_depth: Image::default(),
            spare_colour: Image::default(),
        })
    }

    /// Replaces the raw images in `frame` with rectified ones and sets its camera. `depth_unit` must be set. The
    /// colour image may be empty.
    pub fn apply(&mut self, frame: &mut Frame) -> Result<()> {
        let check = |name: &str, (width, height): (usize, usize), expected: (usize, usize)| {
            if (width, height) != expected {
                bail!("the {name} image is {width}x{height}, but its camera's are {}x{}", expected.0, expected.1);
            }
            Ok(())
        };
        let names = if frame.is_stereo() { ["right", "left"] } else { ["depth", "colour"] };
        check(names[0], frame.size().into(), self.depth_size)?;
        if !frame.colour.is_empty() {
            check(names[1], (frame.colour.width(), frame.colour.height()), self.colour_size)?;
            if let Some(remap) = &self.colour_step {
                remap.colour(&frame.colour, &mut self.spare_colour);
                std::mem::swap(&mut frame.colour, &mut self.spare_colour);
            }
        }
        frame.camera = self.output.camera;
        let earlier = frame.raw_depth.take().unwrap_or_default().depth;
        match &mut self.depth_step {
            DepthStep::Keep => return Ok(()),
            DepthStep::Stereo { right, spare, baseline, .. } => {
                if let Some(remap) = right {
                    remap.grey(&frame.right, spare);
                    std::mem::swap(&mut frame.right, spare);
                }
                frame.baseline = *baseline;
                return Ok(());
            }
            DepthStep::Remap(remap) => remap.depth(&frame.depth, &mut self.spare_depth),
            DepthStep::Register(register) => register.apply(&frame.depth, frame.depth_unit, &mut self.spare_depth),
        }
        std::mem::swap(&mut frame.depth, &mut self.spare_depth);
        let with_image = |raw| RawDepth { depth: std::mem::replace(&mut self.spare_depth, earlier), ..raw };
        frame.raw_depth = self.raw.clone().map(with_image);
        Ok(())
    }
}

/// Whether two cameras differ in their place or their direction.
fn is_apart(colour_from_depth: &Pose) -> bool {
    colour_from_depth.translation.vector.norm() > 1e-5 || pose::log(&colour_from_depth.rotation).norm() > 1e-5
}

/// Refuses an impossible pair of cameras. Returns the lens that the frames are seen through, and `it_from_depth`.
fn check<'a>(depth: &'a Lens, colour: Option<(&'a Lens, &Pose)>) -> Result<(&'a Lens, Pose)> {
    let (lens, colour_from_depth) = colour.map_or((depth, Pose::identity()), |(lens, pose)| (lens, *pose));
    lens.check()?;
    depth.check().context(|| "depth camera")?;
    let (baseline, turn) = (colour_from_depth.translation.vector.norm(), pose::log(&colour_from_depth.rotation));
    if !(0.0..MAX_BASELINE).contains(&baseline) || !turn.norm().is_finite() {
        bail!("the depth and colour cameras are given as {baseline:.3} m apart. The transform must be in metres");
    }
    Ok((lens, colour_from_depth))
}
