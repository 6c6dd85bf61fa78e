//! The chosen image and IMU topics of a live camera, made into frames and samples as their messages come.

use super::super::container::Message;
use super::super::inertial::with_force;
use super::super::optics;
use super::super::picture::Picture;
use super::super::survey::{Survey, TopicSample};
use super::super::topics::Chosen;
use super::largest_image;
use crate::calibration::Mounting;
use crate::recording::Options;
use crate::recording::pairing::Pairing;
use crate::rectify::Rectifier;
use std::collections::{BTreeMap, VecDeque};
use voxroam_core::error::{Context, Error, Result};
use voxroam_core::geometry::{Frame, ImuSample, Measurement, Pose, Time};

/// The images of one topic that wait for a partner: this many, and no more bytes than this many of the largest.
const MOST_WAITING: (usize, usize) = (8, 2);
/// Seconds between depth and the latest colour from which depth goes on alone.
const COLOUR_STALLED: f64 = 0.5;
/// Images in a row without a partner that are worth a word.
const MANY_SINGLE: u64 = 30;
/// The samples of a gyroscope or an accelerometer that wait for the other's.
const MOST_HALVES: usize = 64;

/// What there is to know of a chosen camera.
#[derive(Clone, Debug, PartialEq)]
pub struct Optics {
    /// The topics, for people.
    pub images: String,
    pub imu: Option<String>,
    /// The optical frame of its images, and the frames' pose in that, since rectifying a stereo pair turns them.
    pub frame: String,
    pub optical_from_camera: Pose,
}

type Stamped = (Time, Message);

/// What has come, and outlives a new calibration.
#[derive(Default)]
struct Waiting {
    /// Depth and colour, in the order of their arrival.
    images: [VecDeque<Stamped>; 2],
    latest_colour: Option<Time>,
    single: u64,
    ready: Option<(Stamped, Option<Stamped>)>,
    overtaken: u64,
    turns: VecDeque<ImuSample>,
    forces: VecDeque<ImuSample>,
}

pub(super) struct Camera {
    /// Depth (or the right image), colour (or the left), the gyroscope and the accelerometer.
    names: [Option<String>; 4],
    is_stereo: bool,
    pub optics: Optics,
    rectifier: Rectifier,
    /// Seconds by which two images may miss each other.
    tolerance: f64,
    most_bytes: usize,
    waiting: Waiting,
}

impl Camera {
    pub fn new(
        survey: &Survey,
        chosen: &Chosen,
        sizes: &BTreeMap<String, [usize; 2]>,
        options: &Options,
        most_pixels: usize,
        earlier: Option<Self>,
    ) -> Result<Self> {
        let &Chosen { depth, colour, gyro, accel, is_stereo, .. } = chosen;
        let size =
            |topic: Option<&TopicSample>| topic.and_then(|topic| sizes.get(topic.name()).copied()).unwrap_or_default();
        let ([depth_width, depth_height], [width, height]) = (size(Some(depth)), size(colour));
        let rectifier = match colour.filter(|_| is_stereo) {
            Some(left) => {
                optics::stereo(survey, [left, depth], options)?.rectifier([width, height], [depth_width, depth_height])
            }
            None => optics::rectifier(survey, chosen, None, [depth_width, depth_height, width, height]),
        }?;
        let names = [Some(depth), colour, gyro, accel].map(|topic| topic.map(|topic| topic.name().to_owned()));
        let listed = |names: &[Option<String>]| names.iter().flatten().cloned().reduce(|a, b| format!("{a} and {b}"));
        let optics = Optics {
            images: listed(&names[..2]).unwrap_or_default(),
            imu: listed(&names[2..]),
            frame: colour.unwrap_or(depth).frame.clone(),
            optical_from_camera: rectifier.mounting(Mounting::on_one_clock(Pose::identity())).imu_from_camera,
        };
        Ok(Self {
            waiting: earlier
                .filter(|earlier| earlier.names == names)
                .map(|earlier| earlier.waiting)
                .unwrap_or_default(),
            tolerance: Pairing::<()>::new(&depth.stamps, colour.map_or(&[], |colour| &colour.stamps)).tolerance,
            most_bytes: MOST_WAITING.1 * largest_image(most_pixels),
            names,
            is_stereo,
            optics,
            rectifier,
        })
    }

    /// Names its topics in the options, as far as they are still there.
    pub fn pin(&self, options: &mut Options, is_there: impl Fn(&String) -> bool) {
        let [first, colour, gyro, accel] = self.names.clone().map(|name| name.filter(&is_there));
        let Some(first) = first else { return };
        *(if self.is_stereo { &mut options.right_topic } else { &mut options.depth_topic }) = Some(first);
        options.color_topic = colour.or(options.color_topic.take());
        if accel == self.names[3] {
            let imu = gyro.map(|gyro| accel.map_or(gyro.clone(), |accel| format!("{gyro},{accel}")));
            options.imu_topic = imu.or(options.imu_topic.take());
        }
    }

    pub fn reads(&self, topic: &str) -> bool {
        self.names.iter().flatten().any(|name| name == topic)
    }

    pub fn problem(&self) -> Option<&'static str> {
        (self.waiting.single > MANY_SINGLE).then_some(match self.is_stereo {
            true => "the stereo pair is out of step: no right image has a left one with nearly its stamp",
            false => "no depth image has a colour image with nearly its stamp. Has colour stopped, or is it on another clock?",
        })
    }

    pub fn push(&mut self, stamp: Time, message: Message, out: &mut dyn FnMut(Measurement)) -> Result<()> {
        let waiting = &mut self.waiting;
        match self.names.iter().position(|name| name.as_ref() == Some(&message.topic.name)) {
            Some(role @ (0 | 1)) => {
                waiting.single += u64::from(role == 0 && self.names[1].is_some());
                waiting.latest_colour = if role == 1 { Some(stamp) } else { waiting.latest_colour };
                let images = &mut waiting.images[role];
                images.push_back((stamp, message));
                while images.len() > MOST_WAITING.0
                    || images.iter().map(|it| it.1.data.len()).sum::<usize>() > self.most_bytes
                {
                    images.pop_front();
                }
                self.pair();
            }
            Some(2) if self.names[3].is_none() => out(Measurement::Imu(message.imu()?.0)),
            Some(role) => {
                let halves = if role == 2 { &mut waiting.turns } else { &mut waiting.forces };
                halves.push_back(message.imu()?.0);
                halves.drain(..halves.len().saturating_sub(MOST_HALVES));
                waiting.merge_halves(out);
            }
            None => {}
        }
        Ok(())
    }

    /// Makes a frame of the newest depth image that has a partner, or that will get none.
    fn pair(&mut self) {
        let Waiting { images: [depths, colours], latest_colour, single, ready, overtaken, .. } = &mut self.waiting;
        let partner = |depth: &Stamped| {
            let gaps = colours.iter().map(|colour| colour.0.since(depth.0).abs()).enumerate();
            gaps.filter(|(_, gap)| *gap <= self.tolerance).min_by(|a, b| a.1.total_cmp(&b.1)).map(|(index, _)| index)
        };
        let is_alone = |depth: &Stamped| match latest_colour {
            _ if self.is_stereo => false,
            Some(colour) => colour.since(depth.0).abs() > COLOUR_STALLED && *single > 2,
            None => self.names[1].is_none() || *single > MOST_WAITING.0 as u64,
        };
        let made = match depths.iter().enumerate().rev().find_map(|(index, depth)| Some((index, partner(depth)?))) {
            Some((depth, colour)) => {
                *single = 0;
                depths.drain(..=depth).next_back().map(|depth| (depth, colours.drain(..=colour).next_back()))
            }
            None if depths.back().is_some_and(is_alone) => depths.drain(..).next_back().map(|depth| (depth, None)),
            None => None,
        };
        if let Some(made) = made {
            *overtaken += u64::from(ready.replace(made).is_some());
        }
    }

    pub fn frame(&mut self, frame: &mut Frame) -> Result<Option<u64>> {
        let Some(((depth_time, depth), colour)) = self.waiting.ready.take() else { return Ok(None) };
        let mut decode = |message: &Message, into: fn(&Picture, &mut Frame) -> Result<()>| {
            let decoded = Picture::parse(message).and_then(|picture| into(&picture, frame));
            decoded.map_err(|fault| Error::new(format!("{}: a message {fault}", message.topic.name)))
        };
        if let Some((_, image)) = &colour {
            decode(
                image,
                if self.is_stereo { |left, frame| left.left(frame) } else { |it, frame| it.colour(&mut frame.colour) },
            )?;
        }
        if self.is_stereo {
            decode(&depth, |right, frame| right.grey(&mut frame.right))?;
            frame.depth.reshape(0, 0);
        } else {
            decode(&depth, |picture, frame| picture.depth(None, &mut frame.depth).map(|unit| frame.depth_unit = unit))?;
            frame.right.reshape(0, 0);
        }
        if colour.is_none() {
            frame.colour.reshape(0, 0);
        }
        (frame.time, frame.depth_time) = (colour.map_or(depth_time, |colour| colour.0), depth_time);
        self.rectifier.apply(frame).context(|| &self.optics.images)?;
        Ok(Some(std::mem::take(&mut self.waiting.overtaken)))
    }
}

impl Waiting {
    /// Gives each of the gyroscope's samples its force, once the accelerometer has got that far.
    fn merge_halves(&mut self, out: &mut dyn FnMut(Measurement)) {
        while let Some(turn) = self.turns.front().copied()
            && self.forces.back().is_some_and(|newest| newest.time >= turn.time)
        {
            let after = self.forces.iter().rposition(|force| force.time < turn.time).map_or(0, |before| before + 1);
            let before = after.checked_sub(1).map(|before| self.forces[before]);
            with_force(turn, before, self.forces[after]).into_iter().for_each(|sample| out(Measurement::Imu(sample)));
            self.turns.pop_front();
        }
    }
}
