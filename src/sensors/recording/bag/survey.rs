//! Reads the start of a bag, to learn what each topic carries.

use super::container::{Kind, Message, Topic};
use super::files::{Cursor, Files};
use super::messages::Transforms;
use super::picture::Picture;
use super::viewer::Details;
use std::cell::RefCell;
use std::collections::BTreeMap;
use std::sync::Arc;
use voxroam_core::error::Result;
use voxroam_core::geometry::Time;

/// Stamps kept of each topic, to find its rate.
const STAMPS: usize = 9;
/// In a bag without an index, topics are looked for until this many seconds after the first image.
const PATIENCE: f64 = 10.0;
/// Bytes kept of a topic's first message. All but an image fit.
const MAX_KEPT: usize = 4096;

/// What a topic carries.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Content {
    /// One number of 16 bits or more a pixel.
    Deep,
    Colour,
    Grey,
    Imu,
    Gyro,
    Accel,
    Odometry,
    Other,
}

pub(super) struct TopicSample {
    /// The first readable message, cut short if it is an image.
    pub first: Message,
    /// Its bytes before that.
    pub length: usize,
    pub frame: String,
    pub content: Content,
    pub stamps: Vec<Time>,
}

impl TopicSample {
    pub(super) fn name(&self) -> &str {
        &self.first.topic.name
    }

    /// Takes the stamp of a later message.
    pub(super) fn note(&mut self, stamp: Time) {
        if self.stamps.len() < STAMPS {
            self.stamps.push(stamp);
        }
    }

    pub(super) fn new(mut first: Message) -> Result<Self> {
        let content = match first.topic.kind {
            Kind::Image | Kind::CompressedImage => match Picture::parse(&first)? {
                picture if picture.is_deep() => Content::Deep,
                picture if picture.is_grey() => Content::Grey,
                _ => Content::Colour,
            },
            Kind::Imu => match first.imu()?.1 {
                [true, true] => Content::Imu,
                [true, false] => Content::Gyro,
                [false, true] => Content::Accel,
                [false, false] => Content::Other,
            },
            Kind::Odometry => first.odometry().map(|_| Content::Odometry)?,
            Kind::CameraInfo | Kind::StaticTransforms | Kind::Detail => Content::Other,
        };
        let (stamp, frame) = first.header().map(|(stamp, frame)| (stamp, frame.chars().take(MAX_KEPT).collect()))?;
        let length = first.data.len();
        first.data = first.data[..first.data.len().min(MAX_KEPT)].to_vec();
        Ok(Self { first, length, frame, content, stamps: vec![stamp] })
    }
}

#[derive(Default)]
pub(super) struct Survey {
    /// By name.
    pub topics: BTreeMap<String, TopicSample>,
    pub transforms: Transforms,
    pub details: Details,
    /// Each topic's number of messages, if the bag has an index.
    pub counts: Option<BTreeMap<String, u64>>,
}

impl Survey {
    pub(super) fn take(files: &Arc<Files>) -> Result<Self> {
        let counts = files.index().map(|index| {
            index.into_iter().fold(BTreeMap::new(), |mut counts, (topic, count)| {
                let total: &mut u64 = counts.entry(topic.name.clone()).or_default();
                *total = total.saturating_add(count);
                counts
            })
        });
        let (mut survey, mut cursor, mut first_image) = (Self { counts, ..Self::default() }, Cursor::new(files), None);
        let seen = RefCell::new(BTreeMap::<String, u64>::new());
        // With an index, only what is still missing is read. Without one, all is, to see the time go by.
        let is_due = |name: &str, count: u64| {
            let enough = if name.ends_with("tf_static") { 4 * STAMPS } else { STAMPS };
            seen.borrow().get(name).copied().unwrap_or(0) < count.min(enough as u64)
        };
        let counts = survey.counts.clone();
        let wanted = |topic: &Topic| {
            counts.as_ref().is_none_or(|counts| is_due(&topic.name, counts.get(&topic.name).copied().unwrap_or(0)))
        };
        while let Some(message) = cursor.next(&wanted)? {
            *seen.borrow_mut().entry(message.topic.name.clone()).or_default() += 1;
            let logged = Time::from_nanos(message.logged);
            if matches!(message.topic.kind, Kind::Image | Kind::CompressedImage) {
                first_image.get_or_insert(logged);
            }
            survey.note(message);
            let has_waited = first_image.is_some_and(|first| logged.since(first) > PATIENCE);
            let is_done = match &counts {
                Some(counts) => {
                    counts.iter().all(|(name, &count)| !is_due(name, if has_waited { count.min(1) } else { count }))
                }
                None => has_waited,
            };
            if is_done {
                break;
            }
        }
        Ok(survey)
    }

    /// An unreadable message is passed over: it is reported if its topic comes to be used.
    fn note(&mut self, message: Message) {
        if message.topic.kind == Kind::StaticTransforms {
            self.transforms.add(&message).ok();
        } else if message.topic.kind == Kind::Detail {
            self.details.add(message);
        } else if let Some(sighting) = self.topics.get_mut(&message.topic.name) {
            message.header().into_iter().for_each(|(stamp, _)| sighting.note(stamp));
        } else if let Ok(sighting) = TopicSample::new(message) {
            self.topics.insert(sighting.name().to_owned(), sighting);
        }
    }
}
