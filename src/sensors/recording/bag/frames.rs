//! A bag's image topics, paired and decoded into frames.

use super::container::Message;
use super::picture::Picture;
use super::streams::{Role, Streams};
use super::topics::Chosen;
use crate::recording::pairing::Pairing;
use crate::recording::source::Faults;
use voxroam_core::error::{Error, Result};
use voxroam_core::geometry::{Frame, Time};

/// A depth image that has found its colour image, which the pairing holds.
pub(super) struct PairedDepth {
    pub time: Time,
    pub depth_time: Time,
    pub depth: Message,
}

/// The image topics, in time order and paired.
pub(super) struct Frames {
    pub streams: Streams,
    pub pairing: Pairing<(Time, Message)>,
    /// Of depth and of colour.
    latest: [Option<Time>; 2],
    depth_scale: Option<f64>,
    pub paired: u64,
    pub faults: Faults,
}

impl Frames {
    pub(super) fn new(streams: Streams, chosen: &Chosen, depth_scale: Option<f64>, faults: Faults) -> Self {
        let pairing = Pairing::new(&chosen.depth.stamps, chosen.colour.map_or(&[], |colour| &colour.stamps));
        Self { streams, pairing, latest: [None; 2], depth_scale, paired: 0, faults }
    }

    pub(super) fn next(&mut self) -> Result<Option<PairedDepth>> {
        let Self { streams, pairing, latest, faults, .. } = self;
        let has_colour = streams.has(Role::Colour);
        let mut image = |role: Role| loop {
            let Some((stamp, message)) = streams.next(role)? else { return Ok(None) };
            match (stamp, latest[role as usize]) {
                (Err(fault), _) => faults.report(format!("{}: a message {fault}", message.topic.name)),
                (Ok(stamp), Some(latest)) if stamp <= latest => faults.report(format!(
                    "{} at {stamp} s: time stands still or runs backwards from {latest}",
                    message.topic.name
                )),
                (Ok(stamp), _) => {
                    latest[role as usize] = Some(stamp);
                    return Ok(Some((stamp, message)));
                }
            }
        };
        while let Some((depth_time, depth)) = image(Role::Depth)? {
            if !has_colour || pairing.seek(depth_time, || Ok(image(Role::Colour)?.map(|colour| (colour.0, colour))))? {
                self.paired += 1;
                return Ok(Some(PairedDepth {
                    time: pairing.nearest().map_or(depth_time, |colour| colour.0),
                    depth_time,
                    depth,
                }));
            }
        }
        Ok(None)
    }

    pub(super) fn decode(&self, shot: &PairedDepth, frame: &mut Frame) -> Result<()> {
        let named = |message: &Message, time, fault| Error::new(format!("{} at {time} s {fault}", message.topic.name));
        frame.depth_unit = Picture::parse(&shot.depth)
            .and_then(|picture| picture.depth(self.depth_scale, &mut frame.depth))
            .map_err(|fault| named(&shot.depth, shot.depth_time, fault))?;
        if let Some((time, colour)) = self.pairing.nearest() {
            Picture::parse(colour)
                .and_then(|picture| picture.colour(&mut frame.colour))
                .map_err(|fault| named(colour, *time, fault))?;
        }
        (frame.time, frame.depth_time) = (shot.time, shot.depth_time);
        Ok(())
    }
}
