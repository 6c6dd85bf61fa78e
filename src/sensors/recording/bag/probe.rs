//! Decodes a bag's first frames, so that faults show before mapping begins.

use super::frames::Frames;
use super::streams::Role;
use crate::recording::pairing::Outcome;
use crate::recording::plausible::DepthSample;
use crate::recording::registration::EdgeSamples;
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
    /// The colour's size is zero if no depth image in the whole bag has a colour image.
    pub sizes: [usize; 4],
    pub depth_unit: f32,
    pub depths: DepthSample,
    pub edges: EdgeSamples,
    /// What there is to say of such a bag.
    pub complaint: Option<String>,
    pub identity: Identity,
}

impl Probe {
    pub(super) fn take(mut frames: Frames) -> Result<Self> {
        let (mut probe, mut frame, mut sizes) = (Self::default(), Frame::default(), Vec::new());
        let (mut first, mut lacks_colour) = (None, frames.streams.has(Role::Colour));
        while (sizes.len() < PROBES || lacks_colour)
            && frames.faults.count < MOST_FAULTS
            && let Some(shot) = frames.next()?
        {
            probe.first = *first.get_or_insert(shot.time);
            if sizes.len() >= PROBES && !shot.has_colour {
                continue;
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
            probe.identity.content.update(frame.right.pixels());
            probe.depths.add(&frame);
            probe.edges.add(&frame);
            lacks_colour &= !shot.has_colour;
            probe.depth_unit = frame.depth_unit;
        }
        let is_unreadable = lacks_colour && frames.pairing.count(Outcome::Paired) > 0;
        let complaint = if frames.faults.count == 0 || !sizes.is_empty() { frames.complaint()? } else { None };
        match source::commonest(&sizes).filter(|_| !is_unreadable) {
            Some(sizes) => Ok(Self { sizes, complaint: complaint.filter(|_| lacks_colour), ..probe }),
            None => bail!("no frame at the start is readable: {}", frames.faults.first),
        }
    }
}
