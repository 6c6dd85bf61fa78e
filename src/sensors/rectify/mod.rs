//! Turns a camera's raw images into a [`Frame`]: undistorted, of one size, and with depth seen from the colour camera.

mod lens;
mod register;
mod remap;
#[cfg(test)]
mod tests;

pub use lens::{Distortion, Lens};

use register::Register;
use remap::Remap;
use voxroam_core::error::{Context, Result, bail};
use voxroam_core::geometry::{Frame, Image, Pose, pose};

/// Colour with this many times depth's focal length is halved: the extra pixels would only repeat depth readings.
const OVERSAMPLED: f32 = 1.9;
/// Metres between the two cameras of one device. More than this is millimetres taken for metres.
const MAX_BASELINE: f64 = 1.0;

enum DepthStep {
    Keep,
    Remap(Remap),
    Register(Box<Register>),
}

/// The tables and buffers for one calibration.
pub struct Rectifier {
    depth_size: (usize, usize),
    colour_size: (usize, usize),
    output: Lens,
    depth_step: DepthStep,
    colour_step: Option<Remap>,
    spare_depth: Image<u16>,
    spare_colour: Image<[u8; 3]>,
}

impl Rectifier {
    /// `colour` is the colour lens and `colour_from_depth`. For depth that is registered already, give both the same
    /// lens and the identity: undistorted images then pass through untouched.
    pub fn new(depth: &Lens, colour: Option<(&Lens, &Pose)>) -> Result<Self> {
        let (lens, colour_from_depth) = colour.map_or((depth, Pose::identity()), |(lens, pose)| (lens, *pose));
        lens.check()?;
        depth.check().context(|| "depth camera")?;
        let (baseline, turn) = (colour_from_depth.translation.vector.norm(), pose::log(&colour_from_depth.rotation));
        if !(0.0..MAX_BASELINE).contains(&baseline) || !turn.norm().is_finite() {
            bail!("the depth and colour cameras are given as {baseline:.3} m apart. The transform must be in metres");
        }
        let mut output = Lens { distortion: Distortion::None, ..*lens };
        while output.camera.fx > OVERSAMPLED * depth.camera.fx && output.width.min(output.height) >= 4 {
            output.camera = output.camera.scaled(0.5);
            (output.width, output.height) = (output.width / 2, output.height / 2);
        }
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
        check("depth", (frame.depth.width(), frame.depth.height()), self.depth_size)?;
        if !frame.colour.is_empty() {
            check("colour", (frame.colour.width(), frame.colour.height()), self.colour_size)?;
            if let Some(remap) = &self.colour_step {
                remap.colour(&frame.colour, &mut self.spare_colour);
                std::mem::swap(&mut frame.colour, &mut self.spare_colour);
            }
        }
        frame.camera = self.output.camera;
        match &mut self.depth_step {
            DepthStep::Keep => return Ok(()),
            DepthStep::Remap(remap) => remap.depth(&frame.depth, &mut self.spare_depth),
            DepthStep::Register(register) => register.apply(&frame.depth, frame.depth_unit, &mut self.spare_depth),
        }
        std::mem::swap(&mut frame.depth, &mut self.spare_depth);
        Ok(())
    }
}
