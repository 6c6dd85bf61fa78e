//! Turns a camera's raw images into a [`Frame`]: undistorted, of one size, and with depth seen from the colour camera.
//! A stereo pair's right image takes the place of depth.

mod lens;
mod register;
mod remap;
mod stereo;
#[cfg(test)]
mod tests;

pub use lens::{Distortion, Lens};

use crate::calibration::Mounting;
use register::Register;
use remap::Remap;
use voxroam_core::error::{Context, Result, bail};
use voxroam_core::geometry::{Frame, Image, Pose, RawDepth, Rotation, pose};

/// Colour with this many times depth's focal length is halved: the extra pixels would only repeat depth readings.
const OVERSAMPLED: f32 = 1.9;
/// Metres between the two cameras of one device. More than this is millimetres taken for metres.
const MAX_BASELINE: f64 = 1.0;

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
            output.camera = output.camera.scaled(0.5);
            (output.width, output.height) = (output.width / 2, output.height / 2);
        }
        Self::with_output(depth, colour, output)
    }

    /// Takes a new calibration of the same cameras. The frames keep their size and their intrinsics.
    pub fn recalibrate(&mut self, depth: &Lens, colour: &Lens, colour_from_depth: &Pose) -> Result<()> {
        Self::with_output(depth, Some((colour, colour_from_depth)), self.output).map(|rectifier| *self = rectifier)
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
        let for_depth = match self.depth_step {
            DepthStep::Keep | DepthStep::Stereo { right: None, .. } => 0,
            DepthStep::Stereo { .. } => remap::TAP_BYTES * output + images(depth),
            DepthStep::Remap(_) => remap::TAP_BYTES * output + 2 * images(depth),
            DepthStep::Register(_) => size_of::<[f32; 3]>() * depth + 2 * images(depth),
        };
        for_depth + self.colour_step.as_ref().map_or(0, |_| remap::TAP_BYTES * output + 3 * images(colour))
    }

    fn with_output(depth: &Lens, colour: Option<(&Lens, &Pose)>, output: Lens) -> Result<Self> {
        let (lens, colour_from_depth) = check(depth, colour)?;
        let (baseline, turn) = (colour_from_depth.translation.vector.norm(), pose::log(&colour_from_depth.rotation));
        let is_output = |l: &Lens| l.distortion.is_none() && Lens { distortion: Distortion::None, ..*l } == output;
        let depth_step = if baseline > 1e-5 || turn.norm() > 1e-5 {
            DepthStep::Register(Box::new(Register::new(depth, &output, &colour_from_depth)))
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
