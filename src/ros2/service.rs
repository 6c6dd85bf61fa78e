//! A `std_srvs/Trigger` service. ROS's two middlewares tie a reply to its request in different ways, and both are served.

use crate::cdr::Encoder;
use crate::mailbox::{Mailbox, Room, Sample};
use crate::node::{History, Node, Publisher, Subscription};
use crate::rtps::{Audience, CYCLONE, Change, Delivery, Guid, Intake, Request, request_identity};
use crate::types;
use std::sync::Arc;
use std::time::{Duration, Instant};
use voxroam_sensors::wire::Wire;

const LARGEST_REQUEST: usize = 256;
const KEPT_REPLIES: usize = 16;
/// A client may call before its reader of replies has been discovered. A reply waits this long for that.
const PATIENCE: Duration = Duration::from_secs(2);

pub struct Trigger {
    node: Node,
    requests: Subscription,
    replies: Publisher,
}

impl Trigger {
    /// Its requests go to the mailbox.
    pub fn new(node: &Node, name: &str, room: &Arc<Room>, mailbox: &Arc<Mailbox>) -> Self {
        let (name, room, mailbox) = (node.resolve(name), room.clone(), mailbox.clone());
        let intake = Intake { delivery: Delivery::Complete, largest: LARGEST_REQUEST, room, mailbox };
        Self {
            node: node.clone(),
            requests: node.add_reader(format!("rq{name}Request"), types::TRIGGER_REQUEST, intake),
            replies: node.add_writer(format!("rr{name}Reply"), types::TRIGGER_RESPONSE, History::Last(KEPT_REPLIES)),
        }
    }

    pub fn owns(&self, sample: &Sample) -> bool {
        self.requests.owns(sample)
    }

    /// Replies with what `act` returns: whether it succeeded, and a message. A malformed request is not acted on.
    pub fn answer(&self, sample: &Sample, act: impl FnOnce() -> (bool, String)) {
        let (Request { writer, sequence, vendor, related }, mut out) = (sample.request, Encoder::message());
        // Through Cyclone DDS, a request begins with the client's id and a number, which the reply repeats.
        let read = Wire::cdr(&sample.data).and_then(|mut wire| {
            for _ in 0..if vendor == CYCLONE { 2 } else { 0 } {
                out.octets(&wire.u64()?.to_le_bytes());
            }
            Ok(())
        });
        if let Err(error) = read {
            return self.node.count_refusal(&error);
        }
        let (success, message) = act();
        let is_client = |reader: Guid| related.map_or(reader.prefix == writer.prefix, |related| reader == related);
        let start = Instant::now();
        while !self.replies.is_heard_by(is_client) && start.elapsed() < PATIENCE {
            std::thread::sleep(PATIENCE / 100);
        }
        self.replies.write(Change {
            inline: request_identity(related.unwrap_or(writer), sequence),
            audience: Audience::Peer(writer.prefix),
            ..Change::new(out.octets(&[success.into()]).text(&message).finish())
        });
    }
}
