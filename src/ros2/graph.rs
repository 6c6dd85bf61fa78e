//! Tells ROS which node our readers and writers belong to, so that `ros2 node list` and `ros2 topic info` name it.

use crate::cdr::Encoder;
use crate::rtps::{Audience, Change, Guid, Participant, Topic};
use crate::types;

/// The bytes of an id since Iron, and before. A reader that is sent the wrong form may crash, and only the newer ones
/// state their type's hash.
const ID_BYTES: [(bool, usize); 2] = [(true, 16), (false, 24)];

pub(crate) struct Graph {
    writer: u32,
    namespace: String,
    name: String,
}

impl Graph {
    pub fn new(participant: &mut Participant, namespace: &str, name: &str) -> Self {
        let (topic, depth) = ("ros_discovery_info".into(), ID_BYTES.len());
        let topic = Topic { name: topic, kind: types::ENTITIES, is_reliable: true, is_durable: true, depth };
        let namespace = if namespace.is_empty() { "/" } else { namespace };
        Self { writer: participant.add_writer(topic), namespace: namespace.into(), name: name.into() }
    }

    pub fn update(&self, participant: &mut Participant) {
        let (own, endpoints) = participant.entities();
        for (has_type_hash, bytes) in ID_BYTES {
            let id = |out: &mut Encoder, guid: &Guid| {
                out.octets(&guid.to_bytes()).octets(&[0; 8][..bytes - 16]);
            };
            let mut out = Encoder::message();
            id(&mut out, &own);
            out.size(1).text(&self.namespace).text(&self.name);
            for guids in &endpoints {
                let of_node = guids.iter().filter(|guid| guid.entity != self.writer);
                out.size(of_node.clone().count());
                of_node.for_each(|guid| id(&mut out, guid));
            }
            let audience = Audience::WithTypeHash(has_type_hash);
            participant.write(self.writer, Change { audience, ..Change::new(out.finish()) });
        }
    }
}
