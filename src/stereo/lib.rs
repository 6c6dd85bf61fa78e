//! Depth from a rectified stereo pair.
//!
//! Each pair is matched at a small size, and the disparities are refined at twice that size. A few times a second,
//! corners are matched without trusting the rows, to correct the right image or to name what is wrong with the pair.

mod greys;
mod monitor;
mod refine;
mod speckle;
mod survey;
#[cfg(test)]
mod tests;

pub use speckle::SpeckleFilter;

use greys::Greys;
use monitor::Monitor;
use refine::Refiner;
use voxroam_compute::stereo::Matcher;
use voxroam_core::geometry::{Frame, Image, Pose, RawDepth};

/// Pixels of the fine images: the standard deviation of a refined disparity, if the calibration is perfect.
const DISPARITY_SIGMA: f32 = 0.1;
/// Pixels of the fine images. A smaller disparity says only that the surface is far.
const LEAST_DISPARITY: f32 = 0.75;
/// Metres. The greatest depth that a frame holds is kept within these, so that a count is from 0.25 to 2 mm.
const FARTHEST: [f32; 2] = [16.0, 130.0];

/// Turns stereo pairs into frames with depth.
pub struct StereoDepth {
    matcher: Box<dyn Matcher>,
    left: Greys,
    right: Greys,
    /// The left image of the pair before.
    earlier: Greys,
    monitor: Monitor,
    matched: Image<u16>,
    speckles: SpeckleFilter,
    refiner: Refiner,
}

impl StereoDepth {
    pub fn new(matcher: Box<dyn Matcher>) -> Self {
        Self {
            matcher,
            left: Greys::default(),
            right: Greys::default(),
            earlier: Greys::default(),
            monitor: Monitor::default(),
            matched: Image::default(),
            speckles: SpeckleFilter::default(),
            refiner: Refiner::default(),
        }
    }

    /// Makes `frame` the left image of `pair` with its depth, which is all zero if the pair cannot be trusted.
    /// Its `raw_depth` also has what is too thin or too near an edge to be measured well.
    ///
    /// The pair's images must be of one size, at least 32 pixels on a side, and its baseline positive.
    pub fn apply(&mut self, pair: &Frame, frame: &mut Frame) {
        std::mem::swap(&mut self.left, &mut self.earlier);
        self.left.fill_from_colour(&pair.colour);
        self.right.fill(&pair.right);
        let Self { left, right, earlier, monitor, refiner, .. } = self;
        let fine = pair.camera.scaled(left.scale as f32 / left.reduction as f32);
        let is_trusted = monitor.check(pair.time, &fine, [left, right, earlier]);
        right.shift_rows(monitor.rows());

        let focal_baseline = fine.fx * pair.baseline;
        (frame.time, frame.depth_time, frame.camera) = (pair.time, pair.time, pair.camera);
        frame.colour.copy_from(&pair.colour);
        frame.depth_unit = (focal_baseline / LEAST_DISPARITY).clamp(FARTHEST[0], FARTHEST[1]) / f32::from(u16::MAX);
        frame.inverse_depth_sigma = DISPARITY_SIGMA.hypot(monitor.scatter()) / focal_baseline;
        frame.depth.reshape(pair.right.width(), pair.right.height());
        let near = frame.raw_depth.get_or_insert_with(RawDepth::default);
        (near.camera, near.frame_from_depth) = (pair.camera.scaled(1.0 / left.reduction as f32), Pose::identity());
        near.depth.reshape(left.coarse.width(), left.coarse.height());
        if is_trusted {
            self.matcher.disparities(&left.coarse, &right.coarse, &mut self.matched);
            self.speckles.apply(&mut self.matched);
            refiner.apply(&self.matched, [&left.fine, &right.fine], left.scale);
            refiner.drop_speckles(&mut self.matched, &mut self.speckles);
            let (counts, scale) = (focal_baseline / frame.depth_unit, left.scale as f32);
            // A roll of the right camera, which shows as rows that slope, shifts its columns too.
            let excess = |y: usize| monitor.rows().per_column * ((y as f32 + 0.5) * scale - 0.5 - fine.cy);
            greys::depth_of(&refiner.sure, scale, excess, counts, &mut near.depth);
            greys::enlarge(&near.depth, left.reduction, &mut frame.depth);
            greys::depth_of(&refiner.likely, scale, excess, counts, &mut near.depth);
        }
        if !is_trusted || !monitor.check_depth(&near.depth) {
            frame.depth.pixels_mut().fill(0);
            near.depth.pixels_mut().fill(0);
        }
    }

    /// What is wrong with the pair now.
    pub fn warning(&self) -> Option<String> {
        self.monitor.warning()
    }
}
