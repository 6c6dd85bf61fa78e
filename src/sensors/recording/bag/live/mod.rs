//! Live ROS 2 topics, chosen and decoded as a bag's are.
//!
//! A bag is read ahead at will, but here nothing may wait for a later message. So each message is pushed in as it
//! comes, and the choice is made again whenever the topics change.

mod camera;
#[cfg(test)]
mod tests;

pub use camera::Optics;

use super::container::{Kind, Message, Topic};
use super::picture::Picture;
use super::survey::{Survey, TopicSample};
use super::topics;
use crate::recording::Options;
use camera::Camera;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use voxroam_core::error::{Context, Error, Result, bail};
use voxroam_core::geometry::{Frame, Measurement, Pose};

/// The topics that are looked at. A camera's driver has about twenty.
const MOST_TOPICS: usize = 96;
/// The frames of `/tf_static` that are kept.
const MOST_FRAMES: usize = 1000;
/// The choice waits until nothing has changed for this many calls of [`Topics::offer`], but no longer than this many.
const SETTLING: (u32, u32) = (4, 30);
/// What an image may take for each pixel, as a float or with alpha, and for its other fields.
const BYTES_PER_PIXEL: usize = 4;
const FIELD_BYTES: usize = 4096;

#[derive(Default)]
pub struct Topics {
    options: Options,
    /// The most pixels in an image. None if no camera is wanted.
    most_pixels: Option<usize>,
    offered: BTreeMap<String, Arc<Topic>>,
    survey: Survey,
    /// Of each image topic's latest image.
    sizes: BTreeMap<String, [usize; 2]>,
    /// The calls of `offer` since the last change and since the first, if the choice is out of date.
    unsettled: Option<(u32, u32)>,
    /// The topics that had been heard at the last choice.
    judged: BTreeSet<String>,
    camera: Option<Camera>,
    wheels: Option<String>,
    problem: Option<String>,
    wheels_problem: Option<String>,
}

/// The bytes of the largest message that holds an image of so many pixels.
pub fn largest_image(pixels: usize) -> usize {
    BYTES_PER_PIXEL * pixels + FIELD_BYTES
}

impl Topics {
    pub fn new(options: Options, most_pixels: Option<usize>) -> Self {
        Self { options, most_pixels, unsettled: Some((0, 0)), ..Self::default() }
    }

    /// Takes the names and types of the topics that are being published. Call it about ten times a second.
    pub fn offer<'a>(&mut self, published: impl Iterator<Item = (&'a str, &'a str)> + Clone) {
        let is_raw = |name: &str| published.clone().any(|other| other == (name, "sensor_msgs/msg/Image"));
        let is_of_use = |topic: &Arc<Topic>| match topic.kind {
            Kind::Odometry => !self.options.no_odometry,
            Kind::StaticTransforms | Kind::Detail => false,
            Kind::Imu if self.options.no_imu => false,
            // A driver compresses only while somebody listens, and the raw topic would be chosen anyway.
            Kind::CompressedImage if topic.name.rsplit_once('/').is_some_and(|(raw, _)| is_raw(raw)) => {
                self.is_named(&topic.name)
            }
            _ => self.most_pixels.is_some(),
        };
        let topics = published.clone().filter_map(|(name, kind)| Topic::new(name, kind, "cdr")).filter(is_of_use);
        let mut topics: Vec<_> = topics.collect();
        topics.sort_by_key(|topic| !self.is_in_use(&topic.name) && !self.is_named(&topic.name));
        let offered: BTreeMap<_, _> = topics.into_iter().take(MOST_TOPICS).map(|it| (it.name.clone(), it)).collect();
        if offered != self.offered {
            self.survey.topics.retain(|name, known| offered.get(name) == Some(&known.first.topic));
            self.sizes.retain(|name, _| self.survey.topics.contains_key(name));
            self.offered = offered;
            self.unsettle();
        }
        self.unsettled = self.unsettled.map(|(last, first)| (last + 1, first + 1));
        if self.unsettled.take_if(|(last, first)| *last >= SETTLING.0 || *first >= SETTLING.1).is_some() {
            self.choose();
        }
    }

    fn unsettle(&mut self) {
        self.unsettled = Some((0, self.unsettled.map_or(0, |(_, first)| first)));
    }

    fn is_named(&self, topic: &str) -> bool {
        let Options { depth_topic, color_topic, right_topic, imu_topic, odometry_topic, .. } = &self.options;
        let named = [depth_topic, color_topic, right_topic, imu_topic, odometry_topic].into_iter().flatten();
        named.flat_map(|names| names.split(',')).any(|name| name == topic)
    }

    fn is_in_use(&self, topic: &str) -> bool {
        self.wheels.as_deref() == Some(topic) || self.camera.as_ref().is_some_and(|camera| camera.reads(topic))
    }

    /// Whether to be subscribed to a topic: it is chosen, has yet to be judged, or may bring a new calibration.
    pub fn wants(&self, topic: &str, kind: &str) -> bool {
        let own = self.offered.get(topic).filter(|own| Topic::new(topic, kind, "cdr").as_ref() == Some(own));
        let is_open = !self.judged.contains(topic) || (self.most_pixels.is_some() && self.camera.is_none());
        own.is_some_and(|own| is_open || self.is_in_use(topic) || own.kind == Kind::CameraInfo)
    }

    /// What has been chosen stays so for as long as it is published.
    fn choose(&mut self) {
        let is_there = |name: &String| self.survey.topics.contains_key(name);
        self.judged = self.survey.topics.keys().cloned().collect();
        if !self.wheels.as_ref().is_some_and(is_there) {
            let chosen = topics::odometry(&self.survey, &self.options);
            self.wheels_problem = chosen.as_ref().err().map(in_settings);
            self.wheels = chosen.ok().flatten().map(|topic| topic.name().to_owned());
        }
        let Some(most_pixels) = self.most_pixels else { return };
        let earlier = self.camera.take();
        let mut options = Options { no_odometry: true, ..self.options.clone() };
        earlier.iter().for_each(|camera| camera.pin(&mut options, is_there));
        // An IMU that is late, or is one of several, is no reason to do without the camera.
        let (chosen, imu_problem) = match topics::choose(&self.survey, &options) {
            Ok(chosen) => (Ok(chosen), None),
            Err(error) => (topics::choose(&self.survey, &Options { no_imu: true, ..options.clone() }), Some(error)),
        };
        let made =
            chosen.and_then(|chosen| Camera::new(&self.survey, &chosen, &self.sizes, &options, most_pixels, earlier));
        self.problem = made.as_ref().err().or(imu_problem.as_ref()).map(in_settings);
        self.camera = made.ok();
    }

    /// Takes a message of an offered topic. IMU and odometry samples go to `out`, and images wait for [`Self::frame`].
    pub fn push(&mut self, topic: &str, data: Vec<u8>, out: &mut dyn FnMut(Measurement)) -> Result<()> {
        let Some(own) = self.offered.get(topic).cloned() else { return Ok(()) };
        self.take(Message { topic: own, logged: 0, data }, out)
            .map_err(|fault| Error::of(fault.kind(), format!("{topic}: a message {fault}")))
    }

    fn take(&mut self, message: Message, out: &mut dyn FnMut(Measurement)) -> Result<()> {
        let (name, (stamp, _)) = (message.topic.name.as_str(), message.header()?);
        let mut is_changed = false;
        match message.topic.kind {
            Kind::Image | Kind::CompressedImage => {
                let size @ [width, height] = Picture::parse(&message)?.size()?;
                if width.saturating_mul(height) > self.most_pixels.unwrap_or(0) {
                    bail!(OutOfMemory: "is {width}x{height} pixels, which is more than map.memory has room for");
                }
                if self.sizes.get(name) != Some(&size) {
                    self.sizes.insert(name.into(), size);
                    self.unsettle();
                }
            }
            Kind::CameraInfo => {
                let lens = |message: &Message| [false, true].map(|rectified| message.placed_camera(rectified).ok());
                is_changed = self.survey.topics.get(name).is_some_and(|known| lens(&known.first) != lens(&message));
            }
            _ => {}
        }
        match self.survey.topics.get_mut(name).filter(|_| !is_changed) {
            Some(known) => known.note(stamp),
            None => {
                self.survey.topics.insert(name.into(), TopicSample::new(message.clone())?);
                self.unsettle();
            }
        }
        if self.wheels.as_deref() == Some(name) {
            out(Measurement::Odometry(message.odometry()?));
        }
        self.camera.as_mut().map_or(Ok(()), |camera| camera.push(stamp, message, out))
    }

    /// Takes a message of `/tf_static`.
    pub fn push_transforms(&mut self, data: Vec<u8>) -> Result<()> {
        let topic = Arc::new(Topic { name: "/tf_static".into(), kind: Kind::StaticTransforms, cdr: true });
        let message = Message { topic, logged: 0, data };
        if self.survey.transforms.add_within(&message, MOST_FRAMES).context(|| "/tf_static")? {
            self.unsettle();
        }
        Ok(())
    }

    /// The top of a frame's tree in `/tf_static`, and `it_from_frame`. None if the tree has a cycle.
    pub fn root<'a>(&'a self, frame: &'a str) -> Option<(&'a str, Pose)> {
        self.survey.transforms.root(frame)
    }

    /// Decodes the newest frame that is complete, if there is a new one. Tells how many others it has overtaken.
    pub fn frame(&mut self, frame: &mut Frame) -> Result<Option<u64>> {
        self.camera.as_mut().map_or(Ok(None), |camera| camera.frame(frame))
    }

    /// The chosen camera.
    pub fn optics(&self) -> Option<&Optics> {
        self.camera.as_ref().map(|camera| &camera.optics)
    }

    /// Whether an IMU is looked for.
    pub fn reads_imu(&self) -> bool {
        !self.options.no_imu
    }

    /// The chosen topic of wheel odometry.
    pub fn wheels(&self) -> Option<&str> {
        self.wheels.as_deref()
    }

    /// Why no topic of wheel odometry is chosen, if one is named or there are several.
    pub fn wheels_problem(&self) -> Option<&str> {
        self.wheels_problem.as_deref()
    }

    /// Why there is no camera, or what is wrong with it.
    pub fn problem(&self) -> Option<&str> {
        self.problem.as_deref().or_else(|| self.camera.as_ref()?.problem())
    }
}

/// The bag reader's advice names flags, where the service has settings.
fn in_settings(error: &Error) -> String {
    let words = [
        ("--color-topic none", "ros2.colour_topic = \"none\""),
        ("--no-imu", "imu.port = \"none\""),
        ("--color-topic", "ros2.colour_topic"),
        ("--left-topic", "ros2.colour_topic"),
        ("--right-topic", "ros2.right_topic"),
        ("--depth-topic", "ros2.depth_topic"),
        ("--imu-topic", "ros2.imu_topic"),
        ("--odometry-topic", "ros2.odometry_topic"),
        ("the bag has", "ROS has"),
        (". Record ", ". Publish "),
        ("or pass ", "or set "),
    ];
    let text = words.into_iter().fold(error.to_string(), |text, (flag, setting)| text.replace(flag, setting));
    text.split(". Pass --").next().unwrap_or_default().into()
}
