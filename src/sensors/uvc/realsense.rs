//! The factory calibration of a RealSense D400, read through its UVC extension unit.
//!
//! `Query` lists every command that can be sent. All but the restart only read, and none writes to the device's flash.

use super::firmware::{ExtensionUnit, Firmware, GET_CUR, SET_CUR};
use super::motion::BuiltInImu;
use super::settings::{Imager, is_depth_unit, rigid};
use crate::bytes::{field, floats};
use crate::rectify::{Distortion, Lens};
use std::time::Duration;
use voxroam_core::error::{Context, Error, Result, bail};
use voxroam_core::geometry::Pose;

/// The selectors of the extension unit.
const MONITOR: u8 = 1;
const EMITTER: u8 = 2;
const DEPTH_EXPOSURE: u8 = 3;
const MONITOR_BYTES: usize = 1024;
const NOT_READY: i32 = -7;
/// A camera that has just been plugged in answers "busy" for a moment.
const ATTEMPTS: u32 = 5;
const RETRY_PAUSE: Duration = Duration::from_millis(if cfg!(any(test, feature = "testing")) { 0 } else { 40 });
const TABLE_HEADER: usize = 16;
/// Places in the camera's description of itself: its firmware's version from the least part up, the serial number on
/// its label, the accelerometer's chip, and the depth imagers' shutter.
const FIRMWARE: usize = 12;
const LABEL: usize = 48;
const IMU_CHIP: usize = 124;
const SHUTTER: usize = 166;
const GLOBAL_SHUTTER: u8 = 2;
/// The BMI088 and the BMI085. Any other chip counts as a BMI055.
const LATER_CHIPS: [u8; 2] = [0x1E, 0x1F];
/// The image sizes of the depth table's entries, in order; (0, 0) for entries that are not used.
const DEPTH_SIZES: [[u32; 2]; 13] = [
    [1920, 1080],
    [1280, 720],
    [640, 480],
    [848, 480],
    [640, 360],
    [424, 240],
    [320, 240],
    [480, 270],
    [1280, 800],
    [960, 540],
    [0, 0],
    [0, 0],
    [640, 400],
];
/// The imagers face the same way, to within this many radians.
const LARGEST_TILT: f64 = 0.1;
/// On every model but the D405 the colour camera stands at least this many metres from the left imager.
const SMALLEST_BASELINE: f64 = 0.005;
/// Metres between the two imagers: from the D405's 18 mm to the D455's 95 mm, with room to spare.
const BASELINES: std::ops::Range<f64> = 0.01..0.2;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Model {
    /// Takes its colour from the left imager, counts tenths of a millimetre and has no projector.
    D405,
    /// Has an IMU. So has the D436, in the same place.
    D435i,
    /// Has an IMU. So has the D456, under the same USB id.
    D455,
    Other,
}

#[derive(Clone, Copy)]
enum Query {
    DepthTable,
    ColourTable,
    DepthIntrinsics,
    AdvancedMode,
    DepthUnit,
    Description,
    ImuTable,
    Restart,
}

impl Query {
    /// The opcode, and the request that starts with it and two parameters.
    fn request(self) -> (u32, [u8; MONITOR_BYTES]) {
        let [opcode, first, second] = match self {
            Self::DepthTable => [0x15, 25, 0],
            Self::ColourTable => [0x15, 32, 0],
            Self::DepthIntrinsics => [0x7E, 0, 0],
            Self::AdvancedMode => [0x30, 0, 0],
            Self::DepthUnit => [0x2C, 9, 0],
            Self::Description => [0x10, 0, 0],
            Self::ImuTable => [0x4F, 0, 520],
            Self::Restart => [0x20, 0, 0],
        };
        let mut message = [0; MONITOR_BYTES];
        message[..16].copy_from_slice([0xCDAB_0014, opcode, first, second].map(u32::to_le_bytes).as_flattened());
        (opcode, message)
    }
}

pub(super) struct RealSense<'a> {
    pub unit: &'a dyn ExtensionUnit,
    pub model: Model,
}

impl RealSense<'_> {
    /// The reply's payload; None if the firmware does not know the command.
    fn ask(&self, query: Query) -> Result<Option<Vec<u8>>> {
        let mut fault = String::new();
        for attempt in 0..ATTEMPTS {
            std::thread::sleep(RETRY_PAUSE * attempt);
            let (opcode, mut message) = query.request();
            let exchange = [SET_CUR, GET_CUR].into_iter().try_for_each(|q| self.unit.query(MONITOR, q, &mut message));
            let word = |at| field(&message, at).map_or(0, i32::from_le_bytes);
            let (status, length) = (word(0), word(MONITOR_BYTES - 4) as u32 as usize);
            fault = match exchange {
                Err(error) => error.to_string(),
                Ok(()) if status == opcode as i32 && length <= MONITOR_BYTES - 8 => {
                    return Ok(Some(message[4..4 + length].to_vec()));
                }
                Ok(()) if (-255..0).contains(&status) && status != NOT_READY => return Ok(None),
                Ok(()) => format!("status {status}"),
            };
        }
        bail!("no answer to command {:#04x} ({fault})", query.request().0)
    }

    fn table(&self, query: Query) -> Result<Vec<u8>> {
        let table = self.ask(query)?.ok_or_else(|| Error::new("the camera has no such table"))?;
        if field(&table, 12).map(u32::from_le_bytes) != table.get(TABLE_HEADER..).map(crc32fast::hash) {
            bail!("its checksum is wrong");
        }
        Ok(table)
    }

    /// The table holds a matrix normalised to the calibration's image; other shapes are crops of that image.
    fn colour_intrinsics(&self, table: &[u8], size: [u32; 2]) -> Result<[f32; 4]> {
        let [mut fx, _, mut cx, _, mut fy, mut cy] = floats(table, 16)?;
        let [own_width, own_height] = [144, 146].map(|at| f32::from(field(table, at).map_or(0, u16::from_le_bytes)));
        let pixels = |[fx, fy, cx, cy]: [f32; 4], w: f32, h: f32| {
            [fx * w / 2.0, fy * h / 2.0, (1.0 + cx) * w / 2.0, (1.0 + cy) * h / 2.0]
        };
        if self.model == Model::D405 && size == [640, 480] {
            // This one mode is cut from a 770-pixel-wide copy of the 1280x800 sensor.
            let full = pixels([fx, fy * own_height / 800.0, cx, cy * own_height / 800.0], 1280.0, 800.0);
            let [fx, fy, cx, cy] = full.map(|x| x * 770.0 / 1280.0);
            return Ok([fx, fy, cx - 65.0, cy - 0.625]);
        }
        let [width, height] = size.map(|side| side as f32);
        let own_shape = if own_width * own_height > 0.0 { own_height / own_width } else { 9.0 / 16.0 };
        let taller = height / width / own_shape;
        if taller < 1.0 {
            (fy, cy) = (fy / taller, cy / taller);
        } else {
            (fx, cx) = (fx * taller, cx * taller);
        }
        Ok(pixels([fx, fy, cx, cy], width, height))
    }

    fn description(&self) -> Vec<u8> {
        self.ask(Query::Description).ok().flatten().unwrap_or_default()
    }
}

impl Firmware for RealSense<'_> {
    fn depth(&self, size: [u32; 2]) -> Result<Lens> {
        let records = self.ask(Query::DepthIntrinsics).ok().flatten().unwrap_or_default();
        let of_size =
            |record: &&[u8]| [0, 2].map(|at| u32::from(field(record, at).map_or(0, u16::from_le_bytes))) == size;
        let imager = |intrinsics| Imager { size, intrinsics, distortion: [0.0; 5] };
        let listed = records.chunks_exact(20).find(of_size).and_then(|record| floats(record, 4).ok()).map(imager);
        if let Some(listed) = listed.filter(|imager| imager.check().is_ok()) {
            return Ok(listed.lens(Distortion::None));
        }
        let from_table = || {
            let table = self.table(Query::DepthTable)?;
            let entry = DEPTH_SIZES.iter().position(|&other| other == size).unwrap_or(0);
            let [fx, fy, cx, cy] = floats(&table, 256 + 16 * entry)?;
            let [sx, sy] = [0, 1].map(|axis| size[axis] as f32 / DEPTH_SIZES[entry][axis] as f32);
            let imager = imager([fx * sx, fy * sy, cx * sx, cy * sy]);
            imager.check().map(|()| imager.lens(Distortion::None))
        };
        from_table().context(|| "its depth calibration cannot be used (camera.depth can replace it)")
    }

    fn colour(&self, size: [u32; 2]) -> Result<(Lens, Pose)> {
        let read = || {
            let table = self.table(Query::ColourTable)?;
            let imager =
                Imager { size, intrinsics: self.colour_intrinsics(&table, size)?, distortion: floats(&table, 52)? };
            imager.check()?;
            let (m, t) =
                (floats::<9>(&table, 184)?.map(f64::from), floats::<3>(&table, 220)?.map(|mm| f64::from(mm) * 1e-3));
            let row = |r: &[f64]| [r[0], r[1], r[2], r[0] * t[0] + r[1] * t[1] + r[2] * t[2]];
            let pose = rigid(&[row(&m[..3]), row(&m[3..6]), row(&m[6..])]).context(|| "the extrinsics")?;
            let too_near = self.model != Model::D405 && pose.translation.vector.norm() < SMALLEST_BASELINE;
            if too_near || pose.rotation.angle() > LARGEST_TILT {
                bail!("the extrinsics are not those of a D400");
            }
            Ok((imager.lens(Distortion::RealSense(imager.distortion)), pose))
        };
        read().context(|| "its colour calibration cannot be used (camera.colour can replace it)")
    }

    fn baseline(&self) -> Result<f64> {
        let read = || match floats(&self.table(Query::DepthTable)?, 160)?.map(|mm| f64::from(mm).abs() * 1e-3) {
            [metres] if BASELINES.contains(&metres) => Ok(metres),
            [metres] => bail!("{metres} m is not that of a D400"),
        };
        read().context(|| "its baseline cannot be used")
    }

    /// Outside advanced mode the unit cannot be changed, nor read.
    fn depth_unit(&self) -> Result<f32> {
        let advanced = self.ask(Query::AdvancedMode)?.is_some_and(|reply| reply.first().is_some_and(|&on| on != 0));
        if !advanced {
            return Ok(if self.model == Model::D405 { 1e-4 } else { 1e-3 });
        }
        let micrometres = self.ask(Query::DepthUnit)?.and_then(|reply| field(&reply, 0)).map(u32::from_le_bytes);
        let unit = micrometres.map(|unit| (f64::from(unit) * 1e-6) as f32).filter(|&unit| is_depth_unit(unit));
        unit.ok_or_else(|| Error::new("it reports no sensible depth unit. Set camera.depth_unit"))
    }

    fn set_projector(&self, on: bool) -> bool {
        if self.model == Model::D405 {
            return !on;
        }
        (0..ATTEMPTS).any(|attempt| {
            std::thread::sleep(RETRY_PAUSE * attempt);
            let mut state = [u8::from(on)];
            let exchange = [SET_CUR, GET_CUR].into_iter().try_for_each(|q| self.unit.query(EMITTER, q, &mut state));
            exchange.is_ok() && state == [u8::from(on)]
        })
    }

    fn has_global_shutter(&self) -> bool {
        self.description().get(SHUTTER) == Some(&GLOBAL_SHUTTER)
    }

    fn restart(&self) {
        // There is no reply, and the camera may be gone before the transfer ends.
        self.unit.query(MONITOR, SET_CUR, &mut Query::Restart.request().1).ok();
    }

    fn label(&self) -> Option<String> {
        Some(field::<6>(&self.description(), LABEL)?.iter().map(|byte| format!("{byte:02X}")).collect())
    }

    fn depth_exposure(&self) -> Option<f64> {
        let mut microseconds = [0; 4];
        self.unit.query(DEPTH_EXPOSURE, GET_CUR, &mut microseconds).ok()?;
        Some(f64::from(u32::from_le_bytes(microseconds)) * 1e-6)
    }

    fn imu(&self) -> Option<BuiltInImu> {
        let shift = match self.model {
            Model::D435i => [-0.00552, 0.0051, 0.01174],
            Model::D455 => [-0.03022, 0.0074, 0.01602],
            Model::D405 | Model::Other => return None,
        };
        let description = self.description();
        let is_bmi055 = description.get(IMU_CHIP).is_none_or(|chip| !LATER_CHIPS.contains(chip));
        let has_ranges = field(&description, FIRMWARE).is_some_and(|[_, _, minor, major]| (major, minor) >= (5, 16));
        Some(BuiltInImu::new(shift, self.table(Query::ImuTable).ok().as_deref(), is_bmi055, has_ranges))
    }
}
