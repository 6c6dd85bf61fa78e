//! Takes what people ask for: the services to pause, resume and begin a new map, and `initialpose`.

use super::Bridge;
use crate::mapper::Hint;
use crate::service::hub::TICK;
use crate::service::pipeline::{Command, Commands};
use crate::service::pulse::Pulse;
use nalgebra::Vector3;
use std::sync::Arc;
use std::time::Duration;
use voxroam_core::error::{Error, Result, bail};
use voxroam_core::geometry::Pose;
use voxroam_ros2::{Delivery, Mailbox, Room, Subscription, Trigger, messages, types};

/// Bytes for the messages of each kind that wait, and in one pose.
const ROOM: usize = 128 << 10;
const LARGEST_POSE: usize = 1024;
/// Closing a large map is the slowest thing that a request does.
const PATIENCE: Duration = Duration::from_secs(30);
/// Calls are taken no faster, since each costs the tracker a little time and the journal a line.
const SPACING: Duration = Duration::from_millis(100);

pub(super) struct Requests {
    bridge: Arc<Bridge>,
    commands: Commands,
    mailbox: Arc<Mailbox>,
    services: [(Trigger, Command); 3],
    guesses: Subscription,
}

impl Requests {
    pub fn new(bridge: Arc<Bridge>, commands: Commands) -> Self {
        let (node, mailbox, room) = (&bridge.node, Arc::<Mailbox>::default(), Room::new(ROOM));
        let services = [("pause", Command::Pause), ("resume", Command::Resume), ("new_map", Command::NewMap)]
            .map(|(name, command)| (Trigger::new(node, &format!("voxroam/{name}"), &room, &mailbox), command));
        let topic = ("initialpose", types::POSE_WITH_COVARIANCE);
        let guesses = node.subscribe(topic, Delivery::Complete, (LARGEST_POSE, &Room::new(ROOM)), &mailbox);
        Self { bridge, commands, mailbox, services, guesses }
    }

    pub fn run(self, pulse: &Pulse) -> Result<()> {
        while self.bridge.hub.running() {
            pulse.allow(2.0 * PATIENCE.as_secs_f64());
            let Some(sample) = self.mailbox.take(TICK) else { continue };
            if let Some((service, command)) = self.services.iter().find(|(service, _)| service.owns(&sample)) {
                service.answer(&sample, || match self.commands.carry_out(*command, PATIENCE) {
                    Ok(()) => (true, String::new()),
                    Err(error) => (false, error.to_string()),
                });
                self.bridge.hub.rest(SPACING);
            } else if self.guesses.owns(&sample) {
                let guess =
                    messages::read_guess(&sample.data).inspect_err(|fault| self.bridge.node.count_refusal(fault));
                let taken = guess.map_err(|fault| Error::new(format!("it {fault}"))).and_then(|guess| self.hint(guess));
                self.bridge.warn("hint", taken.err().map(|why| format!("the last initialpose was left out: {why}")));
            }
        }
        Ok(())
    }

    fn hint(&self, (frame, ros_from_base, sigma): (&str, Pose, f64)) -> Result<()> {
        let own = &self.bridge.settings.map_frame;
        if frame != own && !frame.is_empty() {
            bail!("it is not in the frame `{own}`");
        }
        let known = self.bridge.known();
        let Some((map, base_from_camera)) = known.map.zip(known.base_from_camera) else { bail!("no map is open yet") };
        drop(known);
        let map_from_ros = map.ros_from_map.inverse();
        let map_from_camera = map_from_ros * ros_from_base * base_from_camera;
        self.bridge.hub.surroundings()?.guide.suggest(Hint { map_from_camera, up: map_from_ros * Vector3::z(), sigma });
        Ok(())
    }
}
