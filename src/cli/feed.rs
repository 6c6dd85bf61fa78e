//! What `map`, `localize` and `demo` share: the mapper's flags, the loop over a source, and the summary.

use super::output::remark;
use crate::base::{self, WheelState};
use crate::mapper::{Mapper, Status};
use crate::settings::{self, Settings};
use indicatif::{ProgressBar, ProgressStyle};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Instant;
use voxroam_compute::{Backend, Task, Usage};
use voxroam_core::error::{Context, Result};
use voxroam_core::geometry::{Frame, Measurement};
use voxroam_core::memory;

#[derive(clap::Args)]
pub(super) struct Flags {
    /// A configuration file, whose [map] table the other flags override
    #[cfg(feature = "service")]
    #[arg(long, value_name = "FILE")]
    config: Option<std::path::PathBuf>,
    /// The most memory that the process may hold [default: 512M]
    #[arg(long, value_name = "SIZE", value_parser = settings::parse_size)]
    memory: Option<u64>,
    /// Where the kernels run: auto, cpu or vulkan [default: auto]
    #[arg(long)]
    backend: Option<Backend>,
}

impl Flags {
    pub(super) fn settings(&self) -> Result<Settings> {
        #[cfg(not(feature = "service"))]
        let base = Settings::default();
        #[cfg(feature = "service")]
        let base = self
            .config
            .as_deref()
            .map(crate::config::load)
            .transpose()?
            .map_or_else(Settings::default, |config| config.map);
        Ok(Settings {
            memory: self.memory.unwrap_or(base.memory),
            backend: self.backend.unwrap_or(base.backend),
            ..base
        })
    }
}

/// A run over a finite source, which Ctrl-C and SIGTERM cut short.
pub(super) struct Run {
    stop: Arc<AtomicBool>,
    bar: ProgressBar,
    start: Instant,
}

impl Run {
    pub(super) fn begin(frames: Option<u64>) -> Result<Self> {
        let stop = Arc::new(AtomicBool::new(false));
        for signal in [signal_hook::consts::SIGINT, signal_hook::consts::SIGTERM] {
            signal_hook::flag::register(signal, stop.clone()).context(|| "catching signals")?;
        }
        let style =
            ProgressStyle::with_template("{wide_bar} {pos}/{len}, {eta} left").context(|| "the progress bar")?;
        let bar = frames.map_or_else(ProgressBar::new_spinner, |frames| ProgressBar::new(frames).with_style(style));
        Ok(Self { stop, bar, start: Instant::now() })
    }

    pub(super) fn is_stopped(&self) -> bool {
        self.stop.load(Ordering::Relaxed)
    }

    /// Shows how far work other than mapping has come. False once it should stop.
    pub(super) fn report(&self, done: u64, all: u64) -> bool {
        self.bar.set_length(all);
        self.bar.set_position(done);
        !self.is_stopped()
    }

    /// Gives a measurement to the mapper; a frame by way of `push`.
    pub(super) fn feed(
        &self,
        mapper: &mut Mapper,
        measurement: Measurement,
        push: impl FnOnce(&mut Mapper, &Frame) -> Result<()>,
    ) -> Result<()> {
        match measurement {
            Measurement::Odometry(sample) => mapper.push_odometry(sample),
            Measurement::Imu(sample) => mapper.push_imu(sample),
            Measurement::Frame(frame) => {
                push(mapper, frame)?;
                self.bar.inc(1);
            }
        }
        Ok(())
    }

    /// Closes the map and prints the summary.
    pub(super) fn end(&self, mapper: Mapper, skipped: u64) -> Result<Status> {
        self.bar.finish_and_clear();
        let status = mapper.finish()?;
        let Status { frames, frames_tracked, frames_degraded, frames_inertial, .. } = status;
        let (seconds, per_frame) =
            (self.start.elapsed().as_secs_f64(), |seconds: f64| 1000.0 * seconds / frames.max(1) as f64);
        let unplaced = frames - frames_tracked - frames_degraded - frames_inertial;
        let mut lines = vec![
            format!(
                "frames     {frames}: {frames_tracked} tracked, {frames_degraded} degraded, {frames_inertial} inertial only, {unplaced} starting or lost; {skipped} bad ones skipped"
            ),
            format!("keyframes  {}", status.keyframes),
            format!("loops      {} accepted, {} rejected", status.loops_accepted, status.loops_rejected),
        ];
        if status.parts > 1 {
            lines.push(format!("parts      {}, not joined yet; exports hold the largest", status.parts));
        }
        lines.extend(status.calibration.map(|c| {
            let (degrees, mm, ms) = (c.rotation_sigma.to_degrees(), c.translation_sigma * 1e3, c.timeshift_sigma * 1e3);
            format!("IMU        {:+.1} ± {ms:.1} ms from the camera's clock; mounting known to {degrees:.2}° and {mm:.0} mm", c.timeshift_cam_imu * 1e3)
        }));
        lines.extend(status.base.iter().flat_map(base::describe).map(|(name, line)| format!("{name:<10} {line}")));
        if status.wheels != WheelState::Absent {
            lines.push(format!("odometry   {}; {} slip(s)", status.wheels, status.wheel_slips));
        }
        let stages = [
            status.tracking_seconds,
            status.places_seconds,
            status.graph_seconds,
            status.store_seconds,
            status.volume_seconds,
        ];
        let [tracking, places, graph, store, volume] = stages.map(per_frame);
        lines.push(format!("ms a frame tracking {tracking:.2}, places {places:.2}, graph {graph:.2}, store {store:.2}, volume {volume:.2} ({})", status.backend));
        lines.extend(device_usage(&status));
        lines.push(format!("in all     {seconds:.1} s, peak memory {} MB", memory::peak_bytes() >> 20));
        if self.is_stopped() {
            lines.push("stopped early; all that was mapped is kept".into());
        }
        remark(&lines.join("\n"));
        Ok(status)
    }
}

/// What a keyframe has cost in handing work to a device, in all and by task. Nothing if there was no such work.
fn device_usage(status: &Status) -> Vec<String> {
    let each = |count: u64| count as f64 / status.keyframes_made.max(1) as f64;
    let cost =
        |usage: &Usage| format!("{:.1} submissions, {:.0} kB", each(usage.submissions), each(usage.bytes_moved) / 1e3);
    let tasks = Task::ALL.iter().zip(&status.device_usage).filter(|(_, usage)| usage.submissions > 0);
    let mut lines: Vec<_> = tasks.map(|(task, usage)| format!("           {}: {}", task.name(), cost(usage))).collect();
    if !lines.is_empty() {
        lines.insert(
            0,
            format!("Vulkan     {} to and from the host a keyframe", cost(&Usage::total(&status.device_usage))),
        );
    }
    lines
}
