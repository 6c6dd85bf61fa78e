//! Feeds a bundle's log to the code that serves a live camera and a live IMU.

use super::Log;
use crate::calibration::Mounting;
use crate::serial;
use crate::uvc::Losses;
use crate::uvc::assembler::{Assembler, Pool};
use crate::uvc::calibration::Calibration;
use crate::uvc::event::{Buffer, Event};
use crate::uvc::firmware::{ExtensionUnit, SET_CUR};
use crate::uvc::pairing::Side;
use crate::uvc::plan::Plan;
use crate::uvc::settings::is_image_size;
use std::cell::{Cell, RefCell};
use std::io;
use std::path::Path;
use voxroam_core::error::{Context, Result, bail};
use voxroam_core::geometry::{Frame, ImuSample, Time};

/// The queries that are kept, and the bytes in one. Opening a camera takes a few dozen.
const MOST_QUERIES: usize = 4096;
const LONGEST_QUERY: usize = 1024;
/// The modes of a camera. A RealSense has about 300, and choosing looks at every pair.
const MOST_MODES: usize = 2000;
/// Bytes from one row to the next.
const LONGEST_STRIDE: usize = 1 << 16;

struct Query {
    selector: u8,
    query: u8,
    error: Option<i32>,
    bytes: Vec<u8>,
}

/// Answers as the camera did. A request is looked up by its bytes, so the questions may come in another order.
#[derive(Default)]
struct Transcript {
    queries: Vec<Query>,
    next: Cell<usize>,
}

impl ExtensionUnit for Transcript {
    fn query(&self, selector: u8, query: u8, data: &mut [u8]) -> io::Result<()> {
        let (next, count) = (self.next.get(), self.queries.len());
        let matches = |&index: &usize| {
            let past = &self.queries[index];
            (past.selector, past.query, past.bytes.len()) == (selector, query, data.len())
                && (query != SET_CUR || past.bytes == data)
        };
        let index = (next..count).chain(0..next).find(matches).ok_or(io::Error::other("the bundle holds no answer"))?;
        self.next.set(index + 1);
        data.copy_from_slice(&self.queries[index].bytes);
        self.queries[index].error.map_or(Ok(()), |number| Err(io::Error::from_raw_os_error(number)))
    }
}

/// Stands in for the driver's buffers. The assembler holds no more than two of each stream.
#[derive(Default)]
struct Buffers {
    bytes: Vec<Vec<u8>>,
    free: RefCell<Vec<u32>>,
}

impl Pool for Buffers {
    fn bytes(&self, _: Side, buffer: &Buffer) -> &[u8] {
        &self.bytes[buffer.index as usize]
    }

    fn give_back(&self, _: Side, buffer: Buffer) -> io::Result<()> {
        self.free.borrow_mut().push(buffer.index);
        Ok(())
    }
}

impl Buffers {
    /// Takes the bytes in exchange for spare ones, and returns their index.
    fn hold(&mut self, bytes: &mut Vec<u8>) -> u32 {
        let index = self.free.get_mut().pop().unwrap_or_else(|| {
            self.bytes.push(Vec::new());
            self.bytes.len() as u32 - 1
        });
        std::mem::swap(&mut self.bytes[index as usize], bytes);
        index
    }
}

pub(crate) struct Replay {
    log: Log,
    assembler: Assembler,
    buffers: Buffers,
    serial: Option<serial::Stream>,
    bytes: Vec<u8>,
    latest: Option<Time>,
    pub losses: Losses,
    pub mounting: Option<Mounting>,
    /// What kept the camera from doing its best.
    pub problem: Option<String>,
}

impl Replay {
    pub fn open(path: &Path) -> Result<Self> {
        Self::new(Log::of_bundle(path)?)
    }

    /// Opens the camera once more, from its answers. If that failed for the bundle's maker, it fails alike here.
    pub(in crate::uvc) fn new(mut log: Log) -> Result<Self> {
        let (mut found, mut transcript, mut serial, mut bytes) = (None, Transcript::default(), None, Vec::new());
        let started = loop {
            match log.next(&mut bytes)? {
                None => break None,
                Some(Event::Started { strides, uses_imu, time }) => break Some((strides, uses_imu, time)),
                Some(Event::Cameras { cameras, settings }) => {
                    found = Some((cameras, settings.with_pair(&String::from_utf8_lossy(&bytes))?))
                }
                Some(Event::Control { .. })
                    if transcript.queries.len() == MOST_QUERIES || bytes.len() > LONGEST_QUERY =>
                {
                    bail!("its queries are over the limit of {MOST_QUERIES}, or of {LONGEST_QUERY} bytes in one")
                }
                Some(Event::Control { selector, query, error }) => {
                    transcript.queries.push(Query { selector, query, error, bytes: bytes.clone() })
                }
                Some(event) => hear(&mut serial, &event, &bytes, &mut |_| {})?,
            }
        };
        let Some((cameras, settings)) = found else { bail!("its log lists no cameras") };
        let mut modes = cameras.iter().flat_map(|camera| &camera.modes);
        if modes.clone().count() > MOST_MODES
            || !modes.all(|mode| is_image_size(mode.size) && !mode.interval.contains(&0))
        {
            bail!("its log lists over {MOST_MODES} modes, or one that no camera has");
        }
        settings.check()?;
        let plan = Plan::new(cameras, &settings)?;
        let calibration = Calibration::gather(&plan, &settings, &transcript).context(|| &plan.camera)?;
        let Some((strides, uses_imu, time)) = started else {
            bail!("{} did not start. See camera.txt in the bundle", plan.camera)
        };
        Ok(Self {
            assembler: Assembler::new(
                &plan,
                &calibration,
                strides.map(|stride| stride.min(LONGEST_STRIDE)),
                false,
                time,
            )?,
            mounting: calibration.mounting().filter(|_| uses_imu),
            problem: calibration.problem,
            buffers: Buffers::default(),
            latest: None,
            losses: Losses::default(),
            log,
            serial,
            bytes,
        })
    }

    /// Replays one event, and tells whether it has put a frame in `frame`. None at the end.
    pub fn step(&mut self, frame: &mut Frame, emit: &mut dyn FnMut(ImuSample)) -> Result<Option<bool>> {
        let Self { log, assembler, buffers, serial, bytes, losses, .. } = self;
        let Some(event) = log.next(bytes)? else { return Ok(None) };
        let Event::Image { side, buffer, time } = event else {
            assembler.note(&event, bytes, emit);
            return hear(serial, &event, bytes, emit).map(|()| Some(false));
        };
        let buffer = Buffer { index: buffers.hold(bytes), ..buffer };
        let filled =
            assembler.add(side, buffer, time, buffers, losses).and_then(|()| assembler.convert(buffers, frame, losses));
        if !filled.context(|| "its buffers")? || Some(frame.time) <= self.latest {
            return Ok(Some(false));
        }
        self.latest = Some(frame.time);
        assembler.rectifier.apply(frame).map(|()| Some(true))
    }

    /// The bytes that it holds, when it fills so many frames in turn.
    pub fn bytes(&self, frames: usize) -> usize {
        self.assembler.rectifier.bytes(frames) + self.buffers.bytes.iter().map(Vec::len).max().unwrap_or(0) * 6
    }
}

/// Takes an event of a serial IMU, and passes over any other.
fn hear(
    stream: &mut Option<serial::Stream>,
    event: &Event,
    bytes: &[u8],
    emit: &mut dyn FnMut(ImuSample),
) -> Result<()> {
    match (event, stream) {
        (Event::SerialImu { settings, time }, stream) => {
            let settings: serial::Settings = serde_json::from_value(settings.clone()).context(|| "its IMU settings")?;
            *stream = settings.protocol.map(|protocol| serial::Stream::new(protocol, settings.baud, &settings, *time));
        }
        (&Event::Serial { time }, Some(stream)) => stream.feed(bytes, time, emit),
        _ => {}
    }
    Ok(())
}
