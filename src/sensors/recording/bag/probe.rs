//! Decodes a bag's first frames, so that faults show before mapping begins.

use super::frames::Frames;
use crate::recording::plausible::DepthSample;
use crate::recording::source::{self, Identity};
use voxroam_core::error::{Result, bail};
use voxroam_core::geometry::{Frame, Time};

/// Frames at the start that are decoded to check the bag.
const PROBES: usize = 5;
/// After this many bad frames, no more good ones are looked for.
const MOST_FAULTS: u64 = 50;

/// What the first few frames show.
#[derive(Default)]
pub(super) struct Probe {
    pub first: Time,
    pub sizes: [usize; 4],
    pub depth_unit: f32,
    pub depths: DepthSample,
    pub identity: Identity,
}

impl Probe {
    pub(super) fn take(mut frames: Frames) -> Result<Self> {
        let (mut probe, mut frame, mut sizes) = (Self::default(), Frame::default(), Vec::new());
        while sizes.len() < PROBES
            && frames.faults.count < MOST_FAULTS
            && let Some(shot) = frames.next()?
        {
            if frames.paired == 1 {
                probe.first = shot.time;
            }
            match frames.decode(&shot, &mut frame) {
                Ok(()) => sizes.push(source::sizes(&frame)),
                Err(fault) => {
                    frames.faults.report(fault);
                    continue;
                }
            }
            probe.identity.times.update(&shot.time.nanos().to_le_bytes());
            probe.identity.content.update(bytemuck::cast_slice(frame.depth.pixels()));
            probe.depths.add(&frame);
            probe.depth_unit = frame.depth_unit;
        }
        match (source::commonest(&sizes), frames.pairing.complaint(frames.paired)) {
            (Some(sizes), _) => Ok(Self { sizes, ..probe }),
            (None, Some(complaint)) if frames.paired == 0 => bail!("{complaint}"),
            (None, _) => bail!("no frame at the start is readable: {}", frames.faults.first),
        }
    }
}
