//! What the driver's metadata node tells of a frame: the camera's own time for it, and perhaps its exposure.
//!
//! A buffer has the host's time and the USB frame number, and then the camera's payload header. In the format `UVCH`
//! only the header's standard part is there. In `D4XX`, a RealSense's own blocks follow, each with an id and a size.

use crate::bytes::field;

const FLAGS: usize = 11;
const HAS_PRESENTATION_TIME: u8 = 0x04;
const HAS_SOURCE_CLOCK: u8 = 0x08;
const FIRST_BLOCK: usize = 22;
const CAPTURE_TIMING: u32 = 0x8000_0001;
const HAS_OPTICAL_TIME: u32 = 0x02;
/// Microseconds. No camera that a robot can use exposes for twice this long.
const LONGEST_OPTICAL_TIME: u32 = 100_000;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Metadata {
    /// The start of read-out, in the camera's microseconds.
    pub ticks: u32,
    /// Seconds from the middle of the exposure to then.
    pub optical_time: Option<f64>,
}

impl Metadata {
    /// `has_blocks` says that the format is `D4XX`. The header's length cannot: it claims them in `UVCH` too.
    pub fn parse(bytes: &[u8], has_blocks: bool) -> Option<Self> {
        let word = |bytes: &[u8], at: usize| field(bytes, at).map(u32::from_le_bytes);
        let [length, flags] = field(bytes, FLAGS - 1)?;
        let ticks = word(bytes, FLAGS + 1).filter(|_| flags & HAS_PRESENTATION_TIME != 0)?;
        let end = bytes.len().min(FLAGS - 1 + usize::from(length));
        let blocks = bytes.get(FIRST_BLOCK..end).filter(|_| has_blocks && flags & HAS_SOURCE_CLOCK != 0);
        let mut rest = blocks.unwrap_or_default();
        let mut blocks = std::iter::from_fn(|| {
            let (block, after) = rest.split_at_checked(word(rest, 4).filter(|&size| size >= 8)? as usize)?;
            rest = after;
            Some(block)
        });
        let timing = blocks.find(|block| word(block, 0) == Some(CAPTURE_TIMING));
        let optical = timing.filter(|block| word(block, 12).is_some_and(|valid| valid & HAS_OPTICAL_TIME != 0));
        let optical = optical.and_then(|block| word(block, 20)).filter(|&time| time <= LONGEST_OPTICAL_TIME);
        Some(Self { ticks, optical_time: optical.map(|microseconds| f64::from(microseconds) * 1e-6) })
    }
}
