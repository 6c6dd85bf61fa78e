//! The factory calibration of an Orbbec Gemini 330, read through its UVC extension unit.
//!
//! A request is `GM`, its body's length in 16-bit words, an opcode, an id and the body. The reply starts alike with
//! `RB`, and has an error code before its data. Three properties are ever set; nothing touches the calibration.

use super::firmware::{ExtensionUnit, Firmware, GET_CUR, SET_CUR};
use super::settings::{Imager, LARGEST_COEFFICIENT, is_depth_unit, rigid};
use crate::bytes::{field, floats};
use crate::rectify::{Distortion, Lens};
use std::cell::{Cell, OnceCell};
use std::time::Duration;
use voxroam_core::error::{Context, Result, bail};
use voxroam_core::geometry::Pose;

/// The selectors, with the bytes that each carries.
const SHORT: (u8, usize) = (2, 64);
const LONG: (u8, usize) = (3, 1024);
const REPLY_HEADER: usize = 10;
const BUSY: u16 = 3;
const ATTEMPTS: u32 = 4;
const RETRY_PAUSE: Duration = Duration::from_millis(if cfg!(any(test, feature = "testing")) { 0 } else { 100 });

const GET: u16 = 1;
const SET: u16 = 2;
const OPEN_LIST: u16 = 29;
const READ_LIST: u16 = 30;
const CLOSE_LIST: u16 = 31;

const RESTART: u32 = 29;
/// One if the camera sends depth, and zero if it sends disparity.
const SENDS_DEPTH: u32 = 85;
const DEPTH_UNIT: u32 = 176;
const LASER: u32 = 182;
const CALIBRATIONS: u32 = 4027;

/// Bytes in a record of the calibration list, in one read of the list, and in the longest list that is accepted.
const RECORD: usize = 152;
const PIECE: usize = 768;
const LONGEST_LIST: usize = 256 * RECORD;
/// The offsets in a record of an imager's intrinsics and of its distortion.
const DEPTH: [usize; 2] = [0, 40];
const COLOUR: [usize; 2] = [20, 72];
const EXTRINSICS: usize = 104;
/// The imagers face the same way, to within this many radians.
const LARGEST_TILT: f64 = 0.1;

pub(super) struct Gemini<'a> {
    unit: &'a dyn ExtensionUnit,
    last_id: Cell<u16>,
    calibrations: OnceCell<Result<Vec<u8>>>,
}

impl<'a> Gemini<'a> {
    pub fn new(unit: &'a dyn ExtensionUnit) -> Self {
        Self { unit, last_id: Cell::new(0), calibrations: OnceCell::new() }
    }

    /// Sends a request, and returns its opcode and id as the reply must repeat them.
    fn send(&self, opcode: u16, body: &[u32]) -> std::io::Result<[u16; 2]> {
        let id = self.last_id.get().wrapping_add(1);
        self.last_id.set(id);
        let header = [0x4D47, 2 * body.len() as u16, opcode, id].map(u16::to_le_bytes);
        let mut request = header.concat();
        request.extend(body.iter().flat_map(|word| word.to_le_bytes()));
        request.resize(SHORT.1, 0);
        self.unit.query(SHORT.0, SET_CUR, &mut request).map(|()| [opcode, id])
    }

    /// The reply's data.
    fn ask(&self, opcode: u16, body: &[u32]) -> Result<Vec<u8>> {
        let (selector, length) = if opcode == READ_LIST { LONG } else { SHORT };
        let mut fault = String::new();
        for attempt in 0..ATTEMPTS {
            std::thread::sleep(RETRY_PAUSE * attempt.min(1));
            let mut reply = vec![0; length];
            let sent =
                self.send(opcode, body).and_then(|sent| self.unit.query(selector, GET_CUR, &mut reply).map(|()| sent));
            let [magic, words, opcode, id, code] =
                [0, 2, 4, 6, 8].map(|at| field(&reply, at).map_or(0, u16::from_le_bytes));
            fault = match (sent, reply.get(REPLY_HEADER..8 + 2 * usize::from(words))) {
                (Err(error), _) => error.to_string(),
                (Ok(sent), Some(data)) if magic == 0x4252 && sent == [opcode, id] => match code {
                    0 => return Ok(data.to_vec()),
                    BUSY => "it stays busy".into(),
                    _ => bail!("it refuses command {opcode} for property {} (error {code})", body[0]),
                },
                _ => "its reply is malformed, or to another request".into(),
            };
        }
        bail!("no answer to command {opcode} for property {} ({fault})", body[0])
    }

    fn get(&self, property: u32) -> Result<[u8; 4]> {
        match field(&self.ask(GET, &[property])?, 0) {
            Some(value) => Ok(value),
            None => bail!("its answer for property {property} is too short"),
        }
    }

    /// Sets a property unless it has that value, and tells whether it then does.
    fn ensure(&self, property: u32, value: u32) -> Result<bool> {
        let holds = || self.get(property).map(|found| found == value.to_le_bytes());
        Ok(holds()? || self.ask(SET, &[property, value]).and_then(|_| holds())?)
    }

    fn read_list(&self, property: u32) -> Result<Vec<u8>> {
        let opened = self.ask(OPEN_LIST, &[property])?;
        let read = || {
            let (version, length) =
                (field(&opened, 0).map(u16::from_le_bytes), field(&opened, 2).map(u32::from_le_bytes));
            let length = length.unwrap_or(0) as usize;
            if version != Some(0) || !(RECORD..=LONGEST_LIST).contains(&length) || !length.is_multiple_of(RECORD) {
                bail!("its list has version {} and {length} bytes, which is not a known form", version.unwrap_or(0));
            }
            let mut list = Vec::new();
            while list.len() < length {
                let wanted = PIECE.min(length - list.len());
                let piece = self.ask(READ_LIST, &[property, list.len() as u32, wanted as u32])?;
                let Some(piece) = piece.get(..wanted) else { bail!("its list is cut short") };
                list.extend(piece);
            }
            Ok(list)
        };
        let list = read();
        // The list is whole or lost by now, whatever the camera says to this.
        self.ask(CLOSE_LIST, &[property]).ok();
        list
    }

    fn calibrations(&self) -> Result<&[u8]> {
        self.calibrations.get_or_init(|| self.read_list(CALIBRATIONS)).as_deref().map_err(Clone::clone)
    }

    /// From the record of that size, or else from one of the same shape.
    fn lens(&self, [intrinsics, distortion]: [usize; 2], size: [u32; 2]) -> Result<Lens> {
        let size_of =
            |record: &[u8]| [16, 18].map(|at| field(record, intrinsics + at).map_or(0, u16::from_le_bytes).into());
        // This one mode is a third of the full sensor, less a rim.
        let (source, rim) =
            if (intrinsics, size) == (DEPTH[0], [424, 266]) { ([1280, 800], [6.0, 3.0]) } else { (size, [0.0; 2]) };
        let has_shape = |[width, height]: [u32; 2]| width > 0 && width * source[1] == height * source[0];
        let records = self.calibrations()?.chunks_exact(RECORD).filter(|record| has_shape(size_of(record)));
        let Some(record) = records.min_by_key(|record| size_of(record) != source) else {
            bail!("it has none for {}x{} images. Try another camera.size", size[0], size[1]);
        };
        let ([fx, fy, cx, cy], to_source) = (floats(record, intrinsics)?, source[0] as f32 / size_of(record)[0] as f32);
        let to_size = if source == size { 1.0 } else { 1.0 / 3.0 };
        let scaled = [(fx, 0.0), (fy, 0.0), (cx, rim[0]), (cy, rim[1])].map(|(x, rim)| (x * to_source - rim) * to_size);
        let imager = Imager { size, intrinsics: scaled, distortion: [0.0; 5] };
        imager.check()?;
        let k @ [k1, k2, k3, k4, k5, k6, p1, p2] = floats(record, distortion)?;
        // The rational model's terms can be large and cancel, so it gets more room than the plain one.
        if !k.iter().all(|k| k.abs() < 10.0 * LARGEST_COEFFICIENT) {
            bail!("the distortion {k:?} is not that of a lens");
        }
        Ok(imager.lens(Distortion::BrownConrady([k1, k2, p1, p2, k3, k4, k5, k6])))
    }
}

impl Firmware for Gemini<'_> {
    fn depth(&self, size: [u32; 2]) -> Result<Lens> {
        self.lens(DEPTH, size).context(|| "its depth calibration cannot be used (camera.depth can replace it)")
    }

    fn colour(&self, size: [u32; 2]) -> Result<(Lens, Pose)> {
        let read = || {
            let m = floats::<12>(self.calibrations()?, EXTRINSICS)?.map(f64::from);
            let rows = [0, 1, 2].map(|row| [m[3 * row], m[3 * row + 1], m[3 * row + 2], m[9 + row] * 1e-3]);
            let pose = rigid(&rows).context(|| "the extrinsics")?;
            if pose.rotation.angle() > LARGEST_TILT {
                bail!("the extrinsics are not those of a Gemini");
            }
            Ok((self.lens(COLOUR, size)?, pose))
        };
        read().context(|| "its colour calibration cannot be used (camera.colour can replace it)")
    }

    fn depth_unit(&self) -> Result<f32> {
        if !self.ensure(SENDS_DEPTH, 1)? {
            bail!("it sends disparity, and will not send depth. Update its firmware");
        }
        match f32::from_le_bytes(self.get(DEPTH_UNIT)?) / 1000.0 {
            unit if is_depth_unit(unit) => Ok(unit),
            _ => bail!("it reports no sensible depth unit. Set camera.depth_unit"),
        }
    }

    fn set_projector(&self, on: bool) -> bool {
        self.ensure(LASER, on.into()) == Ok(true)
    }

    fn has_global_shutter(&self) -> bool {
        true
    }

    fn restart(&self) {
        // It may be gone before the transfer ends.
        self.send(SET, &[RESTART, 1]).ok();
    }
}
