//! A bag's image topics, paired and decoded into frames.

use super::container::Message;
use super::picture::Picture;
use super::streams::{Role, Streams};
use super::topics::Chosen;
use super::viewer::Details;
use crate::recording::pairing::{Outcome, Pairing, Simultaneity};
use crate::recording::source::Faults;
use voxroam_core::error::{Error, Result};
use voxroam_core::geometry::{Frame, Time};

/// The depth image of a frame. Its colour image, if it has one, is the one that the pairing holds.
pub(super) struct PairedDepth {
    pub time: Time,
    pub depth_time: Time,
    pub depth: Message,
    pub has_colour: bool,
}

/// The image topics, in time order and paired.
pub(super) struct Frames {
    pub streams: Streams,
    pub pairing: Pairing<(Time, Message)>,
    /// Of depth and of colour.
    latest: [Option<Time>; 2],
    /// Counts in a metre by the flag, and metres a count by the file's settings.
    depth_scale: Option<f64>,
    depth_unit: Option<f64>,
    global_shutter: bool,
    /// Set for a stereo pair.
    simultaneity: Option<Simultaneity>,
    pub faults: Faults,
}

impl Frames {
    pub(super) fn new(
        streams: Streams,
        chosen: &Chosen,
        details: &Details,
        depth_scale: Option<f64>,
        faults: Faults,
    ) -> Self {
        let pairing = Pairing::new(&chosen.depth.stamps, chosen.colour.map_or(&[], |colour| &colour.stamps));
        let (depth_unit, global_shutter) =
            (details.depth_unit(chosen.depth.name()), details.has_global_shutter(chosen.depth.name()));
        let simultaneity = chosen.is_stereo.then(Simultaneity::default);
        Self { streams, pairing, latest: [None; 2], depth_scale, depth_unit, global_shutter, simultaneity, faults }
    }

    /// What there is to say of the pairing so far.
    pub(super) fn complaint(&self) -> Result<Option<String>> {
        self.simultaneity.as_ref().map_or(Ok(self.pairing.complaint()), |stamps| stamps.judge(&self.pairing))
    }

    pub(super) fn next(&mut self) -> Result<Option<PairedDepth>> {
        let Self { streams, pairing, latest, simultaneity, faults, .. } = self;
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
            let next_colour = || Ok(image(Role::Colour)?.map(|colour| (colour.0, colour)));
            let outcome = if has_colour { pairing.seek(depth_time, next_colour)? } else { Outcome::Alone };
            if outcome == Outcome::Paired || (outcome == Outcome::Alone && simultaneity.is_none()) {
                let colour = pairing.nearest().filter(|_| outcome == Outcome::Paired);
                let time = colour.map_or(depth_time, |colour| colour.0);
                simultaneity.iter_mut().for_each(|stamps| stamps.add(time, depth_time));
                return Ok(Some(PairedDepth { time, depth_time, depth, has_colour: colour.is_some() }));
            }
        }
        Ok(None)
    }

    pub(super) fn decode(&self, shot: &PairedDepth, frame: &mut Frame) -> Result<()> {
        let named = |message: &Message, time, fault| Error::new(format!("{} at {time} s {fault}", message.topic.name));
        (frame.time, frame.depth_time) = (shot.time, shot.depth_time);
        if let Some((time, left)) = self.pairing.nearest().filter(|_| self.simultaneity.is_some()) {
            Picture::parse(left).and_then(|picture| picture.left(frame)).map_err(|fault| named(left, *time, fault))?;
            return (Picture::parse(&shot.depth).and_then(|picture| picture.grey(&mut frame.right)))
                .map_err(|fault| named(&shot.depth, shot.depth_time, fault));
        }
        frame.depth_unit = Picture::parse(&shot.depth)
            .and_then(|picture| {
                let stated = picture.unit.or(self.depth_unit).map(|unit| 1.0 / unit);
                picture.depth(self.depth_scale.or(stated), &mut frame.depth)
            })
            .map_err(|fault| named(&shot.depth, shot.depth_time, fault))?;
        if let Some((time, colour)) = self.pairing.nearest().filter(|_| shot.has_colour) {
            Picture::parse(colour)
                .and_then(|picture| picture.colour(&mut frame.colour))
                .map_err(|fault| named(colour, *time, fault))?;
        } else {
            frame.colour.reshape(0, 0);
        }
        frame.global_shutter_depth = self.global_shutter;
        Ok(())
    }
}
