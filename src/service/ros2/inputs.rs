//! Brings measurements in from topics: wheel odometry, and a driver's images and IMU.

use super::robot::{self, Robot};
use super::timeline::Timeline;
use super::{Bridge, most_pixels};
use crate::config::Config;
use crate::mapper::check_frame;
use crate::service::hub::TICK;
use crate::service::pulse::Pulse;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};
use voxroam_core::error::{Error, Result};
use voxroam_core::geometry::{Frame, ImuSample, Measurement, OdometrySample, Time};
use voxroam_ros2::{Delivery, Mailbox, Offer, Room, Sample, Subscription, types};
use voxroam_sensors::recording::Options;
use voxroam_sensors::recording::live::{Topics, largest_image};

/// The images of the largest size that may be on their way.
const IMAGES_IN_FLIGHT: usize = 4;
/// Bytes in any other message, and for those that wait: about two seconds of an IMU's.
const LARGEST: usize = 4096;
const ROOM: usize = 1 << 20;
/// The messages that are taken before a frame is made, if they are there already.
const BATCH: usize = 64;
/// A camera that has given no frame for this long is absent, and a fault is shown for this long.
const SILENCE: Duration = Duration::from_secs(2);
const SHOWN: Duration = Duration::from_secs(10);
/// Seconds between a frame's stamp and ROS's clock that no delay explains.
const OTHER_CLOCK: f64 = 5.0;

pub(super) struct Inputs {
    bridge: Arc<Bridge>,
    mailbox: Arc<Mailbox>,
    robot: Robot,
    topics: Topics,
    /// The topics that the settings name, which may be outside the namespace.
    named: Vec<String>,
    subscriptions: BTreeMap<Offer, Subscription>,
    /// The largest message and the room, of images and of all else.
    limits: [(usize, Arc<Room>); 2],
    timeline: Timeline,
    frame: Frame,
    last_frame: Option<Instant>,
    fault: Option<(Instant, Error)>,
    oversized: u64,
}

impl Inputs {
    pub fn new(bridge: Arc<Bridge>, config: &Config, playing: bool) -> Self {
        let (settings, mut named) = (&bridge.settings, Vec::new());
        let mut resolve = |setting: &Option<String>| {
            let names = setting.as_deref().filter(|name| *name != "none")?.split(',');
            let names: Vec<_> = names.map(|name| bridge.node.resolve(name.trim())).collect();
            named.extend_from_slice(&names);
            Some(names.join(","))
        };
        let is_none = |setting: &Option<String>| setting.as_deref() == Some("none");
        let options = Options {
            depth_topic: resolve(&settings.depth_topic),
            color_topic: resolve(&settings.colour_topic).or(settings.colour_topic.clone()),
            right_topic: resolve(&settings.right_topic),
            imu_topic: resolve(&settings.imu_topic),
            odometry_topic: resolve(&settings.odometry_topic),
            no_imu: !config.imu_is_ros() || is_none(&settings.imu_topic),
            // A recording has wheels of its own, or none.
            no_odometry: is_none(&settings.odometry_topic) || (playing && settings.odometry_topic.is_none()),
            ..Options::default()
        };
        let pixels = most_pixels(config).filter(|_| settings.has_camera()).map(|pixels| pixels as usize);
        if pixels.is_some() {
            bridge.clock.pin(0);
            bridge.hub.status().imu.take_if(|_| config.imu_is_ros() && options.no_imu);
        }
        let (largest, mailbox) = (largest_image(pixels.unwrap_or(0)), Arc::<Mailbox>::default());
        Self {
            robot: Robot::new(&bridge, &mailbox),
            topics: Topics::new(options, pixels),
            subscriptions: BTreeMap::new(),
            limits: [(largest, Room::new(IMAGES_IN_FLIGHT * largest)), (LARGEST, Room::new(ROOM))],
            timeline: Timeline::default(),
            frame: Frame::default(),
            last_frame: None,
            fault: None,
            oversized: 0,
            named,
            mailbox,
            bridge,
        }
    }

    pub fn run(mut self, pulse: &Pulse) -> Result<()> {
        let mut due = Instant::now();
        while self.bridge.hub.running() {
            pulse.beat();
            if Instant::now() >= due {
                due = Instant::now() + TICK;
                self.subscribe();
                self.report();
            }
            let mut wait = due.saturating_duration_since(Instant::now());
            for _ in 0..BATCH {
                let Some(sample) = self.mailbox.take(std::mem::take(&mut wait)) else { break };
                let taken = self.take(sample);
                self.note(taken);
            }
            let delivered = self.deliver_frame();
            self.note(delivered);
        }
        Ok(())
    }

    fn note(&mut self, outcome: Result<()>) {
        if let Err(fault) = outcome {
            self.bridge.node.count_refusal(&fault);
            self.fault = Some((Instant::now(), fault));
        }
    }

    /// Follows the publishers. Each subscription is reliable if its publishers are, since only that matches them all.
    fn subscribe(&mut self) {
        let (node, own) = (&self.bridge.node, self.bridge.node.resolve(""));
        let mut offers = node.offers();
        offers.retain(|offer| offer.topic.starts_with(&own) || self.is_beside_named(&offer.topic));
        self.topics.offer(offers.iter().map(|offer| (offer.topic.as_str(), offer.kind.name)));
        offers.retain(|offer| self.topics.wants(&offer.topic, offer.kind.name));
        self.subscriptions.retain(|offer, _| offers.contains(offer));
        for offer in offers {
            let (largest, room) =
                &self.limits[usize::from(![types::IMAGE, types::COMPRESSED_IMAGE].contains(&offer.kind))];
            let delivery = if offer.is_reliable { Delivery::Prompt } else { Delivery::BestEffort };
            let subscribe =
                |offer: &Offer| node.subscribe((&offer.topic, offer.kind), delivery, (*largest, room), &self.mailbox);
            self.subscriptions.entry(offer).or_insert_with_key(subscribe);
        }
    }

    /// Whether the settings name a topic, or an image whose camera info it may be.
    fn is_beside_named(&self, topic: &str) -> bool {
        let folder = topic.strip_suffix("camera_info");
        self.named.iter().any(|name| name == topic || folder.is_some_and(|folder| name.starts_with(folder)))
    }

    fn take(&mut self, sample: Sample) -> Result<()> {
        let Some((offer, _)) = self.subscriptions.iter().find(|(_, own)| own.owns(&sample)) else {
            return self.robot.take(&self.bridge, &mut self.topics, sample);
        };
        let Bridge { hub, clock, .. } = &*self.bridge;
        let offset = clock.offset(|| hub.now());
        let own_time = |stamp: Time| Some(Time::from_nanos(stamp.nanos().checked_sub(offset?)?));
        self.topics.push(&offer.topic, sample.data, &mut |measurement| match measurement {
            Measurement::Imu(sample) => {
                own_time(sample.time).into_iter().for_each(|time| hub.deliver_sample(ImuSample { time, ..sample }))
            }
            Measurement::Odometry(sample) => own_time(sample.time)
                .into_iter()
                .for_each(|time| hub.deliver_odometry(OdometrySample { time, ..sample })),
            Measurement::Frame(_) => {}
        })
    }

    fn deliver_frame(&mut self) -> Result<()> {
        let (Bridge { hub, clock, .. }, frame) = (&*self.bridge, &mut self.frame);
        let made =
            self.topics.frame(frame).and_then(|made| made.map(|it| check_frame(frame, None).map(|()| it)).transpose());
        let Some(overtaken) = made.inspect_err(|_| hub.status().dropped.damaged += 1)? else { return Ok(()) };
        self.timeline.follow(frame.time);
        clock.pin(self.timeline.shift);
        let shifted = |stamp: Time| Time::from_nanos(stamp.nanos().saturating_add(self.timeline.shift));
        if let Some(now) = clock.now() {
            hub.set_clock(shifted(now));
            let age = now.since(frame.time);
            let advice = || {
                format!(
                    "the images are stamped {:.0} s from ROS's clock. Does ros2.use_sim_time match the robot's?",
                    age.abs()
                )
            };
            self.bridge.warn("stamps", (age.abs() > OTHER_CLOCK).then(advice));
        }
        (frame.time, frame.depth_time) = (shifted(frame.time), shifted(frame.depth_time));
        hub.deliver_frame(frame);
        hub.status().dropped.overload += overtaken;
        self.last_frame = Some(Instant::now());
        Ok(())
    }

    fn report(&mut self) {
        let (bridge, tree) = (&self.bridge, robot::tree(&self.bridge, &self.topics));
        let mut known = bridge.known();
        if tree.is_some() && known.tree.as_deref() != tree.as_ref() {
            known.tree = tree.map(Arc::new);
        }
        known.wheels = self.topics.wheels().map(String::from);
        drop(known);
        let oversized = bridge.node.counts().oversized;
        if std::mem::replace(&mut self.oversized, oversized) < oversized && self.fault.is_none() {
            let advice = "a message is too large. If it is an image, raise map.memory or lower the camera's resolution";
            self.fault = Some((Instant::now(), Error::new(advice)));
        }
        self.fault.take_if(|(then, _)| then.elapsed() > SHOWN);
        bridge.warn("input", self.fault.as_ref().map(|(_, fault)| fault.to_string()));
        bridge.warn("wheels", self.topics.wheels_problem().map(String::from));
        if !bridge.settings.has_camera() {
            return;
        }
        let optics = self.topics.optics().filter(|_| self.last_frame.is_some_and(|then| then.elapsed() < SILENCE));
        let problem = self.topics.problem().or(optics.is_none().then_some("no frames are coming from a ROS driver"));
        let mut status = bridge.hub.status();
        status.camera.report("camera", optics.map(|optics| optics.images.as_str()), problem);
        if let Some(imu) = status.imu.as_mut().filter(|_| self.topics.reads_imu()) {
            let topics = optics.and_then(|optics| optics.imu.as_deref());
            imu.report("IMU", topics, topics.is_none().then_some("none has been found among the camera's topics"));
        }
    }
}
