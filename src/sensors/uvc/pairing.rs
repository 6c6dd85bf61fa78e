//! Pairs depth and image buffers by their timestamps, newest first, so that no backlog can form.

use super::event::Buffer;
use voxroam_core::geometry::Time;

/// One stream may run a frame ahead of the other.
const HELD: usize = 2;
/// Free-running streams are at most half a frame apart; the rest is for jitter in the timestamps.
const PARTNER_SHARE: f64 = 0.6;
/// After this many frames without a pair, depth goes on alone.
const PATIENCE_FRAMES: f64 = 4.0;

#[derive(Clone, Copy, Debug, PartialEq, serde::Serialize, serde::Deserialize)]
pub(super) enum Side {
    Depth,
    Image,
}

impl Side {
    pub const BOTH: [Self; 2] = [Self::Depth, Self::Image];
}

pub(super) struct Pairing {
    held: [heapless::Vec<Buffer, HELD>; 2],
    /// The frame period of the slower stream; None without an image stream.
    period: Option<f64>,
    last_pair: Option<Time>,
}

impl Pairing {
    pub fn new(period: Option<f64>) -> Self {
        Self { held: Default::default(), period, last_pair: None }
    }

    /// Takes a stream's next buffer, and returns the one that it pushes out.
    pub fn add(&mut self, side: Side, buffer: Buffer) -> Option<Buffer> {
        self.last_pair.get_or_insert(buffer.time);
        let held = &mut self.held[side as usize];
        let oldest = held.is_full().then(|| held.remove(0));
        held.push(buffer).err().or(oldest)
    }

    /// The newest depth that has a partner or has waited long enough. Older buffers go to `passed_over`.
    pub fn pair(&mut self, mut passed_over: impl FnMut(Side, Buffer)) -> Option<(Buffer, Option<Buffer>)> {
        let [depths, images] = &self.held;
        let partner = |depth: &Buffer| {
            let gaps = images.iter().map(|image| image.time.since(depth.time).abs()).enumerate();
            let (index, gap) = gaps.min_by(|a, b| a.1.total_cmp(&b.1))?;
            (gap <= PARTNER_SHARE * self.period?).then_some(index)
        };
        let paired = depths.iter().enumerate().rev().find_map(|(index, depth)| Some((index, partner(depth)?)));
        let waited = depths.last()?.time.since(self.last_pair?);
        let (depth, image) = match paired {
            Some((depth, image)) => (depth, Some(image)),
            None if self.period.is_none_or(|period| waited > PATIENCE_FRAMES * period) => (depths.len() - 1, None),
            None => return None,
        };
        let mut take = |side: Side, index: usize| {
            let held = &mut self.held[side as usize];
            (0..index).for_each(|_| passed_over(side, held.remove(0)));
            held.remove(0)
        };
        let pair = (take(Side::Depth, depth), image.map(|image| take(Side::Image, image)));
        // An image that came too late for its depth shows that the stream is back, and worth waiting for again.
        let newest_image = pair.1.as_ref().or(self.held[Side::Image as usize].last());
        self.last_pair = self.last_pair.max(newest_image.map(|image| image.time));
        Some(pair)
    }

    /// Forgets the image buffers, before their stream is restarted.
    pub fn forget_images(&mut self) {
        self.held[Side::Image as usize].clear();
    }
}

#[cfg(test)]
mod tests {
    use super::Side::{Depth, Image};
    use super::*;

    /// The pairs that come of buffers arriving in groups, by their times in ms. No buffer may go missing.
    fn pairs(arrivals: &[&[(Side, u32)]]) -> Vec<(u32, Option<u32>)> {
        let (mut pairing, mut pairs, mut out) = (Pairing::new(Some(0.033)), Vec::new(), 0);
        for &group in arrivals {
            for &(side, ms) in group {
                let time = Time::from_seconds(f64::from(ms) * 1e-3);
                out += pairing
                    .add(side, Buffer { index: ms, length: 0, time, sequence: 0, flagged: false })
                    .iter()
                    .count();
            }
            if let Some((depth, image)) = pairing.pair(|_, _| out += 1) {
                out += 1 + image.iter().count();
                pairs.push((depth.index, image.map(|image| image.index)));
            }
        }
        assert_eq!(out + pairing.held[0].len() + pairing.held[1].len(), arrivals.concat().len());
        pairs
    }

    #[test]
    fn a_stream_that_runs_ahead_or_loses_a_frame_is_paired_by_time() {
        let arrivals = [(Depth, 0), (Depth, 33), (Image, 4), (Depth, 66), (Image, 70), (Image, 103), (Depth, 99)];
        assert_eq!(
            pairs(&arrivals.each_ref().map(std::slice::from_ref)),
            [(0, Some(4)), (66, Some(70)), (99, Some(103))]
        );
    }

    #[test]
    fn a_backlog_yields_only_its_newest_pair() {
        let backlog: Vec<_> = (0..5).map(|i| (Depth, i * 33)).chain((0..5).map(|i| (Image, i * 33 + 1))).collect();
        assert_eq!(pairs(&[&backlog]), [(132, Some(133))]);
    }

    #[test]
    fn depth_goes_on_alone_while_the_images_are_missing_and_pairs_again_when_they_return() {
        let mut arrivals: Vec<_> = (0..7).map(|i| (Depth, i * 34)).collect();
        arrivals.extend([(Image, 205), (Depth, 238), (Image, 239), (Depth, 272), (Image, 273)]);
        let got = pairs(&arrivals.iter().map(std::slice::from_ref).collect::<Vec<_>>());
        assert_eq!(got, [(136, None), (170, None), (204, None), (238, None), (272, Some(273))]);
    }
}
