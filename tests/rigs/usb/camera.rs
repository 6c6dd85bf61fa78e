//! A depth camera: depth and infrared behind interface 0, with the extension unit, and colour behind another.
//! It now and then damages a frame, as a loose cable does.

use crate::bus::{Device, Endpoint, Setup};
use crate::flight::{FRAME_BYTES, RATE};
use crate::gemini::Gemini;
use crate::motion::{self, Motion};
use crate::realsense::RealSense;
use crate::video::{EXTENSION_UNIT, GET_INFO, INTERVAL, SET_CUR, Sensor, function};

/// The interfaces that stream, each on the endpoint of its own number.
const DEPTH: u8 = 1;
const INFRARED: u8 = 2;
/// By how much the camera's clock is fast, and the second of the flight at which its low 32 bits wrap.
const DRIFT: f64 = 300e-6;
const WRAP: f64 = 12.0;
/// Seconds from the start of read-out to the first packet, at the least and at the most.
const LATENCY: [f64; 2] = [0.004, 0.01];

#[derive(Clone, Copy, PartialEq)]
pub enum Model {
    /// With no clock in its headers and no exposure controls, as the plainest UVC camera.
    D435,
    D435i,
    Gemini,
}

pub struct Camera<'a> {
    pub model: Model,
    pub frames: &'a [u8],
    pub start: f64,
    /// It shows the first frame throughout.
    pub is_still: bool,
    /// From this second on it sends nothing, though it still answers.
    pub hangs_at: f64,
    pub motion: Option<Motion>,
    pub realsense: RealSense,
    /// The shortest and the longest exposure that the colour has been sent with.
    pub exposures: [f64; 2],
    gemini: Gemini,
    sensor: Sensor,
    next: usize,
    /// Each stream's frame-id bit.
    toggles: [u8; 6],
    /// When each frame that is being exposed will be sent, on which endpoint, and its bytes.
    pending: Vec<(f64, usize, Vec<u8>)>,
}

impl<'a> Camera<'a> {
    pub fn new(model: Model, frames: &'a [u8], start: f64) -> Self {
        let (realsense, gemini, sensor, toggles, pending) = Default::default();
        let (is_still, hangs_at, exposures) = (false, f64::INFINITY, [1.0, 0.0]);
        Self {
            model,
            frames,
            start,
            is_still,
            hangs_at,
            motion: None,
            realsense,
            exposures,
            gemini,
            sensor,
            next: 0,
            toggles,
            pending,
        }
    }

    /// The interface that controls the colour. The next one streams it.
    fn colour(&self) -> u8 {
        if self.model == Model::Gemini { 4 } else { 3 }
    }

    /// Its microseconds at a second of the flight. After a restart they count from somewhere else.
    fn clock(&self) -> impl Fn(f64) -> u64 + use<> {
        let origin = if self.realsense.is_new { 0.0 } else { 2f64.powi(32) - WRAP * 1e6 };
        move |seconds| (origin + seconds * 1e6 * (1.0 + DRIFT)) as u64
    }

    /// Begins the two images whose exposures have their middle at frame `index`'s time.
    fn expose(&mut self, index: usize, both: &[u8]) {
        let (middle, (depth, colour)) = (index as f64 / RATE, both.split_at(FRAME_BYTES));
        let (exposure, factor) = if self.model == Model::D435 { (0.0, 1.0) } else { self.sensor.expose(middle) };
        let mut images = [depth.to_vec(), colour.to_vec()];
        let levels: [u8; 256] =
            std::array::from_fn(|luma| (16.0 + (luma as f64 - 16.0) * factor).round().min(235.0) as u8);
        images[1].iter_mut().step_by(2).for_each(|luma| *luma = levels[usize::from(*luma)]);
        if self.model == Model::Gemini && !self.gemini.sends_depth {
            let disparity = |count: [u8; 2]| (9_000_000 / u32::from(u16::from_le_bytes(count)).max(200)) as u16;
            images[0].as_chunks_mut().0.iter_mut().for_each(|count| *count = disparity(*count).to_le_bytes());
        }
        self.exposures = [self.exposures[0].min(exposure), self.exposures[1].max(exposure)];
        let streams = [(DEPTH, exposure.min(0.012)), (self.colour() + 1, exposure)];
        for ((stream, exposure), pixels) in streams.into_iter().zip(images) {
            let (error, length) = match (index % 97, stream == DEPTH) {
                (30, false) => (0x40, FRAME_BYTES),
                (70, true) => (0, FRAME_BYTES / 3),
                _ => (0, FRAME_BYTES),
            };
            let (read_out, share) = (middle + exposure / 2.0, (index * 7 % 10) as f64 / 9.0);
            let (header, due) = if self.model == Model::D435 {
                (vec![2, 0x82 | error], read_out)
            } else {
                let ticks = (self.clock()(read_out) as u32).to_le_bytes();
                (
                    [&[12, 0x8E | error], &ticks[..], &ticks, &[0; 2]].concat(),
                    read_out + LATENCY[0] + share * (LATENCY[1] - LATENCY[0]),
                )
            };
            self.pending.push((due, stream.into(), [&header, &pixels[..length]].concat()));
        }
    }
}

impl Device for Camera<'_> {
    fn identity(&self) -> (u16, u16, [u8; 3], &'static str) {
        match self.model {
            Model::D435 => (0x8086, 0x0B07, [0xEF, 2, 1], "Emulated D435"),
            Model::D435i => (0x8086, 0x0B3A, [0xEF, 2, 1], "Emulated D435i"),
            Model::Gemini => (0x2BC5, 0x0800, [0xEF, 2, 1], "Emulated Gemini 335"),
        }
    }

    fn interfaces(&self) -> (u8, Vec<u8>) {
        let depth = [(DEPTH, b"Z16 "), (INFRARED, b"UYVY"), (3, b"BA81")];
        let depth = function(0, &depth[..usize::from(self.colour() - 1)], false);
        let colour = function(self.colour(), &[(self.colour() + 1, b"YUY2")], self.model != Model::D435);
        let hid = self.motion.as_ref().map(|_| motion::descriptors());
        (self.colour() + 2 + u8::from(hid.is_some()), [depth, colour, hid.unwrap_or_default()].concat())
    }

    fn report_descriptor(&self) -> Option<Vec<u8>> {
        Some(motion::REPORT_DESCRIPTOR.into())
    }

    fn control(&mut self, setup: Setup, data: &[u8]) -> Option<Vec<u8>> {
        let ([unit, interface], selector) = (setup.index.to_be_bytes(), setup.value >> 8);
        if let Some(motion) = self.motion.as_mut().filter(|_| interface == motion::INTERFACE) {
            return motion.control(setup, data);
        }
        match (interface, unit, selector, setup.request) {
            (0, EXTENSION_UNIT, _, GET_INFO) => Some(vec![3]),
            (0, EXTENSION_UNIT, ..) if self.model == Model::Gemini => {
                self.gemini.control(selector, setup.request, data)
            }
            (0, EXTENSION_UNIT, ..) => self.realsense.control(selector, setup.request, data),
            _ if interface == self.colour() => self.sensor.control(unit, selector, setup.request, data),
            (1.., 0, 1 | 2, SET_CUR) => Some(Vec::new()),
            (1.., 0, 1 | 2, _) => {
                let header = if self.model == Model::D435 { 2 } else { 12 };
                let sizes = [FRAME_BYTES, FRAME_BYTES + header].map(|size| (size as u32).to_le_bytes());
                Some([&[0, 0, 1, 1], &INTERVAL.to_le_bytes()[..], &[0; 10], sizes.as_flattened()].concat())
            }
            _ => None,
        }
    }

    fn produce(&mut self, endpoints: &mut [Endpoint]) -> Option<f64> {
        let (now, frames) = (crate::clock() - self.start, self.frames);
        // A frame is begun half a period before its middle.
        let index = (now * RATE).round() as usize;
        let both = frames.chunks_exact(2 * FRAME_BYTES).nth(index).filter(|_| !self.realsense.must_restart)?;
        if now >= self.hangs_at {
            return Some(0.1);
        }
        if index >= std::mem::replace(&mut self.next, index + 1) {
            self.expose(index, if self.is_still { &frames[..both.len()] } else { both });
        }
        for (due, stream, mut bytes) in self.pending.extract_if(.., |(due, ..)| *due <= now) {
            // A frame that would go out late is left out, since its arrival would be far off.
            if now - due < 0.02 && endpoints[stream].is_read() && endpoints[stream].transfers.is_empty() {
                self.toggles[stream] ^= 1;
                bytes[1] |= self.toggles[stream];
                endpoints[stream].transfers.push_back(bytes);
            }
        }
        let (clock, is_wide) = (self.clock(), self.realsense.is_new);
        let report =
            self.motion.as_mut().map(|motion| motion.produce(now, clock, is_wide, &mut endpoints[motion::ENDPOINT]));
        let next = self.pending.iter().map(|(due, ..)| *due).fold((index as f64 + 0.5) / RATE, f64::min);
        Some((next - now).min(report.unwrap_or(1.0)))
    }
}
