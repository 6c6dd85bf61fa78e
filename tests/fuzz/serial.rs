//! The five IMU protocols. The first byte picks one; then come reads, raw or wrapped in a frame with a good checksum.

use super::{part, parts};
use mavlink::Message;
use mavlink::dialects::common::MavMessage;
use voxroam_core::geometry::Time;
use voxroam_sensors::serial::{Protocol, Settings, Stream};

const PROTOCOLS: [Protocol; 5] =
    [Protocol::WitMotion, Protocol::Mavlink, Protocol::Xsens, Protocol::VectorNav, Protocol::Csv];

fn framed(protocol: Protocol, body: &[u8]) -> Vec<u8> {
    let sum = |bytes: &[u8]| bytes.iter().fold(0u8, |sum, &byte| sum.wrapping_add(byte));
    let short = &body[..body.len().min(250)];
    match (protocol, short) {
        (Protocol::WitMotion, _) => [&[0x55], body, &[sum(body).wrapping_add(0x55)]].concat(),
        (Protocol::Xsens, _) => {
            let inner = [&[0xFF, 0x36, short.len() as u8], short].concat();
            [&[0xFA][..], &inner, &[sum(&inner).wrapping_neg()]].concat()
        }
        (Protocol::VectorNav, _) => {
            let shift = |crc: u16, _| if crc & 0x8000 == 0 { crc << 1 } else { crc << 1 ^ 0x1021 };
            let crc = body.iter().fold(0, |crc, &byte| (0..8).fold(crc ^ u16::from(byte) << 8, shift));
            [&[0xFA], body, &crc.to_be_bytes()].concat()
        }
        (Protocol::Mavlink, [id, payload @ ..]) => {
            let inner = [&[payload.len() as u8, 0, 0, 0, 1, 1, *id, 0, 0], payload].concat();
            let crc = mavlink::calculate_crc(&inner, MavMessage::extra_crc((*id).into()));
            [&[0xFD][..], &inner, &crc.to_le_bytes()].concat()
        }
        _ => [body, b"\n"].concat(),
    }
}

/// The number of samples that came out.
fn samples(bytes: &[u8]) -> usize {
    let Some((&choice, reads)) = bytes.split_first() else { return 0 };
    let (protocol, mut now, mut count) = (PROTOCOLS[usize::from(choice) % 5], Time::default(), 0);
    let mut stream = Stream::new(protocol, Some(115_200), &Settings::default(), now);
    for (tag, body) in parts(reads) {
        now = now.plus(f64::from(tag / 2).powi(2) * 2e-4);
        stream.feed(&if tag % 2 == 0 { framed(protocol, body) } else { body.to_vec() }, now, |_| count += 1);
        stream.request(now);
    }
    count
}

pub(super) fn run(bytes: &[u8]) {
    samples(bytes);
}

pub(super) fn seeds() -> Vec<Vec<u8>> {
    let floats = [0.5f32, 0.25, -1.0, 1.0, 2.0, -9.5].map(f32::to_le_bytes).concat();
    let bodies = |protocol, i: u64| match protocol {
        Protocol::WitMotion => vec![vec![0x51, 0, 0, 0, 0, 0, 8, 0, 0], vec![0x52, 1, 0, 0, 0, 0, 0, 0, 0]],
        Protocol::Mavlink => vec![[&[105][..], &(i * 5000).to_le_bytes(), &floats, &[0x3F; 30]].concat()],
        Protocol::Xsens => {
            let vector = |id: u8| [&[id, 0x20, 12][..], &[0x3F; 12]].concat();
            vec![[&[0x10, 0x60, 4][..], &(i as u32 * 50).to_be_bytes(), &vector(0x40), &vector(0x80)].concat()]
        }
        Protocol::VectorNav => vec![[&[0x01, 0x21, 0x01][..], &(i * 5_000_000).to_le_bytes(), &floats].concat()],
        Protocol::Csv => vec![format!("{},0.5,0.25,-1,1,2,9.5\r", i * 5).into_bytes()],
    };
    let seed = |choice: usize| {
        let reads = (1..120).flat_map(|i| bodies(PROTOCOLS[choice], i)).flat_map(|body| part(10, &body));
        let seed: Vec<u8> = std::iter::once(choice as u8).chain(reads).collect();
        assert!(samples(&seed) > 0, "{:?}", PROTOCOLS[choice]);
        seed
    };
    (0..PROTOCOLS.len()).map(seed).collect()
}
