//! Runs the sensors for a moment, and puts all that they send into a bundle.

use super::{Bundle, LOG, write_event};
use crate::serial;
use crate::uvc::event::{Event, Tap};
use crate::uvc::firmware::SET_CUR;
use crate::uvc::{Capture, Losses, Recovery, Settings};
use std::fmt::Write as _;
use std::fs::File;
use std::io::{self, BufWriter, Seek};
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Mutex, PoisonError};
use std::time::Duration;
use voxroam_core::error::{Context, Result};
use voxroam_core::geometry::{Frame, Time};

/// From the first frame.
const SECONDS: f64 = 2.0;

/// The log, on the disk until its length is known, and what a person would want to read of it.
struct Spool {
    log: io::Result<BufWriter<File>>,
    notes: String,
    /// The events that have been counted: images, metadata, HID reports and serial reads.
    counts: [u64; 4],
}

impl Spool {
    fn add(&mut self, event: &Event, bytes: &[u8]) {
        if let Ok(log) = &mut self.log
            && let Err(error) = write_event(log, event, bytes)
        {
            self.log = Err(error);
        }
        match event {
            Event::Cameras { cameras, .. } => {
                for camera in cameras {
                    writeln!(
                        self.notes,
                        "{camera}, {} Mbit/s {}",
                        camera.megabits,
                        camera.fault.as_deref().unwrap_or_default()
                    )
                    .ok();
                    for mode in &camera.modes {
                        writeln!(self.notes, "  {} on interface {}: {mode}", mode.node.display(), mode.interface).ok();
                    }
                }
            }
            Event::Control { selector, query, error } => {
                let used = bytes.iter().rposition(|&byte| byte != 0).map_or(0, |last| last + 1);
                let hex: String = bytes[..used].iter().map(|byte| format!("{byte:02x}")).collect();
                let outcome = error.map_or(hex, |number| io::Error::from_raw_os_error(number).to_string());
                writeln!(
                    self.notes,
                    "{} selector {selector}: {outcome}",
                    if *query == SET_CUR { "set" } else { "get" }
                )
                .ok();
            }
            Event::Image { .. } => self.counts[0] += 1,
            Event::Metadata { .. } => self.counts[1] += 1,
            Event::Report { .. } => self.counts[2] += 1,
            Event::Serial { .. } => self.counts[3] += 1,
            _ => {}
        }
    }
}

impl Bundle {
    /// Adds `camera.txt` and the log, also of a camera that fails, and says what the log holds. A serial IMU comes with
    /// the configuration's `[imu]` table.
    pub fn add_sensors(
        &mut self,
        settings: &Settings,
        wants_built_in: bool,
        imu: Option<(serial::Imu, serde_json::Value)>,
    ) -> Result<String> {
        // /tmp is often memory.
        let folder = self.path.parent().filter(|parent| parent.is_dir()).unwrap_or(Path::new("."));
        let spool = Mutex::new(Spool {
            log: tempfile::tempfile_in(folder).map(BufWriter::new),
            notes: String::new(),
            counts: [0; 4],
        });
        let tap: Tap = &|event, bytes| spool.lock().unwrap_or_else(PoisonError::into_inner).add(event, bytes);
        let is_done = AtomicBool::new(false);
        let outcome = std::thread::scope(|threads| {
            if let Some((imu, settings)) = imu {
                threads.spawn(|| listen(imu, settings, tap, &is_done).inspect_err(|error| log::warn!("IMU: {error}")));
            }
            let outcome = watch(settings, wants_built_in, tap);
            is_done.store(true, Relaxed);
            outcome
        });
        let Spool { log, notes, counts: [images, metadata, reports, reads] } =
            spool.into_inner().unwrap_or_else(PoisonError::into_inner);
        let outcome = outcome.unwrap_or_else(|error| format!("it ended with: {error}"));
        let rewound = log.and_then(|log| {
            let mut file = log.into_inner()?;
            let length = file.stream_position()?;
            file.rewind().map(|()| (file, length))
        });
        let (file, length) = rewound.context(|| folder.display())?;
        self.append(LOG, length, file)?;
        self.add("camera.txt", format!("{notes}{outcome}\n").as_bytes())?;
        Ok(format!(
            "{images} raw images, {metadata} frame headers, {reports} reports of the built-in IMU and {reads} reads from a serial one; {outcome}"
        ))
    }
}

fn watch(settings: &Settings, wants_imu: bool, tap: Tap) -> Result<String> {
    let (mut recovery, mut frame, mut losses) = (Recovery::default(), Frame::default(), Losses::default());
    let (mut capture, mut first) = (Capture::tapped(settings, &mut recovery, || wants_imu, tap)?, None);
    while first.is_none_or(|first| Time::monotonic().since(first) < SECONDS) {
        if capture.read(&mut frame, &mut losses, &mut |_| {})? {
            first.get_or_insert_with(Time::monotonic);
        }
    }
    let imu = capture.describe_imu().and_then(Result::err).map(|error| format!("; {error}"));
    Ok(format!("{}{}", capture.describe_timing(), imu.unwrap_or_default()))
}

fn listen(mut imu: serial::Imu, mut settings: serde_json::Value, tap: Tap, is_done: &AtomicBool) -> Result<()> {
    settings["protocol"] = format!("{:?}", imu.stream.protocol()).to_lowercase().into();
    settings["baud"] = imu.baud().into();
    tap(&Event::SerialImu { settings, time: Time::monotonic() }, &[]);
    while !is_done.load(Relaxed) {
        imu.read_raw(Duration::from_millis(100), |bytes, time| tap(&Event::Serial { time }, bytes), |_| {})?;
    }
    Ok(())
}
