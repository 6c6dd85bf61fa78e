//! The cameras that can report their own calibration, and what their firmware can be asked.

use super::discovery::UsbCamera;
use super::motion::BuiltInImu;
use super::orbbec::Gemini;
use super::realsense::{Model, RealSense};
use crate::rectify::Lens;
use std::io;
use voxroam_core::error::{Result, bail};
use voxroam_core::geometry::Pose;

pub(super) const SET_CUR: u8 = 0x01;
pub(super) const GET_CUR: u8 = 0x81;

/// A vendor's own controls. Both vendors give theirs the same id and GUID, so only the USB id tells them apart.
pub(super) trait ExtensionUnit {
    fn query(&self, selector: u8, query: u8, data: &mut [u8]) -> io::Result<()>;
}

pub(super) trait Firmware {
    /// The lens of the depth image and of the left infrared image, at this size.
    fn depth(&self, size: [u32; 2]) -> Result<Lens>;

    /// The lens of the colour image at this size, and `colour_from_depth`.
    fn colour(&self, size: [u32; 2]) -> Result<(Lens, Pose)>;

    /// Metres from the left infrared imager to the right one.
    fn baseline(&self) -> Result<f64> {
        bail!("it does not report its baseline")
    }

    /// Makes sure that the camera sends depth, and returns its metres a count.
    fn depth_unit(&self) -> Result<f32>;

    /// Switches the projector, until the camera next loses power. True if it is now known to be as asked.
    fn set_projector(&self, on: bool) -> bool;

    /// Whether the depth imagers are known to expose all their rows at once.
    fn has_global_shutter(&self) -> bool;

    /// Restarts the camera, which leaves the bus and returns. It writes nothing to flash.
    fn restart(&self);

    /// The serial number on the camera's label, if that is not the one in its USB descriptor.
    fn label(&self) -> Option<String> {
        None
    }

    /// The depth imagers' exposure in seconds.
    fn depth_exposure(&self) -> Option<f64> {
        None
    }

    fn imu(&self) -> Option<BuiltInImu> {
        None
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Family {
    RealSense(Model),
    /// Orbbec's Gemini 330 series.
    Gemini,
}

impl Family {
    /// None for a camera whose commands are not known: it might take them differently.
    pub fn of(camera: &UsbCamera) -> Option<Self> {
        Some(match camera.id {
            [0x8086, 0x0B5B] => Self::RealSense(Model::D405),
            [0x8086, 0x0B3A | 0x1156] => Self::RealSense(Model::D435i),
            [0x8086, 0x0B5C] => Self::RealSense(Model::D455),
            // The D410, D415, D430, any on USB 2 with old firmware, the D420, D435, D430i and D421.
            [0x8086, 0x0AD2 | 0x0AD3 | 0x0AD4 | 0x0AD6 | 0x0AF6 | 0x0B07 | 0x0B4B | 0x1155] => {
                Self::RealSense(Model::Other)
            }
            // The 335, 330, 336, 335L, 330L, 336L, 335Lg and 336Lg.
            [0x2BC5, 0x0800 | 0x0801 | 0x0803 | 0x0804 | 0x0805 | 0x0807 | 0x080B | 0x080D] => Self::Gemini,
            _ => return None,
        })
    }

    pub fn colour_interface(self) -> u8 {
        match self {
            Self::RealSense(Model::D405) => 0,
            Self::RealSense(_) => 3,
            Self::Gemini => 4,
        }
    }

    pub fn firmware(self, unit: &dyn ExtensionUnit) -> Box<dyn Firmware + '_> {
        match self {
            Self::RealSense(model) => Box::new(RealSense { unit, model }),
            Self::Gemini => Box::new(Gemini::new(unit)),
        }
    }
}
