//! What the near field adds to the CPU time of mapping a recording.

use super::Timing;
use crate::mapper::surroundings::depth_poses;
use crate::mapper::{Input, Mapper, Target};
use crate::settings::Settings;
use rustix::time::ClockId;
use std::path::Path;
use voxroam_compute::{Backend, Compute};
use voxroam_core::error::{Context, Result, bail};
use voxroam_core::geometry::Measurement;
use voxroam_obstacles::{Body, NearField};
use voxroam_sensors::recording::{Options, Recording};
use voxroam_store::Mode;

/// CPU seconds, from one run.
pub(crate) struct NearFieldCost {
    pub frames: u64,
    /// All threads' work besides the near field's: decoding, tracking, the back end and fusion.
    pub mapping: f64,
    pub near_field: f64,
    pub bytes: usize,
}

/// Maps the recording with the default settings on the CPU, into a scratch folder.
pub(crate) fn near_field_cost(recording: &Path) -> Result<NearFieldCost> {
    let (start, map) =
        (super::clock::seconds(ClockId::ProcessCPUTime), tempfile::tempdir().context(|| "a scratch folder")?);
    let mut recording = Recording::open(recording, &Options::default())?;
    let settings = Settings { backend: Backend::Cpu, ..Settings::default() };
    let mut mapper = Mapper::start(Target::Map(map.path(), Mode::Create), &settings, Input::of(&recording))?;
    let (mut field, mut near_field, cpu) = (NearField::new(Body::default()), 0.0, Compute::default());
    while let Some(measurement) = recording.next()? {
        match measurement {
            Measurement::Odometry(sample) => mapper.push_odometry(sample),
            Measurement::Imu(sample) => mapper.push_imu(sample),
            Measurement::Frame(frame) if frame.is_stereo() => bail!("the near field is timed on recordings with depth"),
            Measurement::Frame(frame) => {
                let poses = depth_poses(frame, &mapper.push_frame(frame)?);
                near_field += Timing::once(&cpu, || field.update(frame, poses, |_, _| false)).thread;
            }
        }
    }
    let frames = mapper.finish()?.frames;
    let mapping = super::clock::seconds(ClockId::ProcessCPUTime) - start - near_field;
    Ok(NearFieldCost { frames, mapping, near_field, bytes: field.bytes() })
}
