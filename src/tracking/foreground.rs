//! Finds the things in a reference view that move, so that they are neither tracked nor mapped.
//!
//! A robust fit alone cannot do this: a near thing that slides across a far scene looks like a camera that shifts and
//! turns. The evidence is free space, as in Dynablox (Schmid and others, 2023). It shows only at a thing's leading and
//! trailing edges, so the view is cut into convex segments, and each is judged as a whole.
//!
//! A segment that a later frame sees through has moved, and is dropped. One that stands where earlier views saw free
//! space is a newcomer. It is not tracked, and it is mapped once it has stood still: it may be an obstacle that stays.
//! In a busy place, that holds for every segment, since a passer-by may hide all that would have given it away.

use glam::Vec2;
use voxroam_align::{FrameMotion, Pyramid};
use voxroam_core::geometry::{Camera, Image, Pose, Time, pose};

/// The pyramids' level at which this works. One pixel there covers the errors of pose and timing.
const LEVEL: usize = 2;
/// A ray passes a point if the surface that it meets lies this share further off.
const CLEARANCE: f32 = 0.15;
/// Seconds after which something that has stayed is taken for part of the scene.
const SETTLING: f64 = 10.0;
/// Seconds for which a newcomer must have stood still to be mapped.
const STANDING: f64 = 0.25;
/// Two views agree on a point if their depths differ by less than this share.
const AGREEMENT: f32 = 0.03;
/// A place is busy for this many seconds after this share of a view has moved.
const BUSY: (f64, f32) = (3.0, 0.08);
/// Seconds between the frames that a view is compared with.
const WATCH_PERIOD: f64 = 0.09;
/// If more of the view than this seems new, too little would be left to track.
const MOST: f32 = 0.7;
/// Neighbouring pixels are on one surface if their depths differ by less than this share.
const STEP: f32 = 0.06;
/// Inverse depth is linear across a plane. A second difference above this share of it, over two pixels each way, is
/// the crease where a thing stands on or against another.
const CREASE: f32 = 0.02;
/// A segment is judged by its evidence once that is this many pixels, and this share of it.
const LEAST_PIXELS: u32 = 5;
const LEAST_SHARE: f32 = 0.05;
/// The label of a pixel that is in no segment.
const NONE: u16 = u16::MAX;

#[derive(Clone, Copy, Default)]
struct Segment {
    pixels: u32,
    evidence: u32,
    is_new: bool,
    has_moved: bool,
    /// The pixels that are where the other view has them, and whether that has ever been most.
    agreeing: u32,
    has_stood: bool,
}

impl Segment {
    fn has_evidence(&self) -> bool {
        self.evidence >= LEAST_PIXELS && self.evidence as f32 >= LEAST_SHARE * self.pixels as f32
    }
}

#[derive(Default)]
pub(crate) struct Foreground {
    camera: Camera,
    depth: Image<f32>,
    /// How far each ray is known to be free of the lasting scene; zero if unknown.
    background: Image<f32>,
    labels: Image<u16>,
    segments: Vec<Segment>,
    /// Since when there have been newcomers.
    since: Option<Time>,
    /// When the view was taken, and when something large last moved in it or in one before it.
    time: Time,
    last_busy: Option<Time>,
    /// Seconds for which later frames have been compared with the view.
    watched: f64,
    stack: Vec<(usize, usize)>,
}

impl Foreground {
    /// Takes all that a view shows for the scene.
    pub(crate) fn clear(&mut self, view: &Pyramid, time: Time) {
        self.time = time;
        (self.camera, self.since, self.last_busy, self.watched) = (view.camera_at(LEVEL), None, None, 0.0);
        self.depth.copy_from(&view.depth[LEVEL]);
        self.background.copy_from(&self.depth);
        self.segment();
    }

    /// Finds what has come into the space that the `former` reference knew to be free.
    pub(crate) fn find_newcomers(&mut self, view: &Pyramid, time: Time, former: &Self, former_from_view: &Pose) {
        self.clear(view, time);
        self.last_busy = former.last_busy.filter(|last| time.since(*last) < BUSY.0);
        let (moved, width) = (pose::affine(former_from_view), self.background.width());
        let pixels = self.background.pixels_mut().iter_mut().zip(self.labels.pixels()).enumerate();
        for (index, (depth, label)) in pixels.filter(|(_, (depth, _))| **depth > 0.0) {
            let pixel = Vec2::new((index % width) as f32, (index / width) as f32);
            let point = moved.transform_point3(self.camera.unproject(pixel, *depth));
            let (pixel, segment) = (former.camera.project(point), self.segments.get_mut(usize::from(*label)));
            let free = passes(&former.background, pixel, point.z);
            *depth *= free.map_or(1.0, |free| free / point.z);
            if let Some(segment) = segment {
                segment.evidence += u32::from(free.is_some());
                segment.agreeing += u32::from(agrees(&former.background, pixel, point.z));
            }
        }
        let is_long = time.since(former.time).abs() >= STANDING;
        for segment in &mut self.segments {
            segment.is_new = segment.has_evidence();
            segment.has_stood = is_long && !segment.is_new && 2 * segment.agreeing > segment.pixels;
        }
        let pixels: u32 = self.segments.iter().filter(|segment| segment.is_new).map(|segment| segment.pixels).sum();
        let share = pixels as f32 / self.depth.pixels().len() as f32;
        self.since = (share > 0.01).then(|| former.since.unwrap_or(time));
        if share > MOST || self.since.is_some_and(|since| time.since(since) > SETTLING) {
            self.since = None;
            self.background.copy_from(&self.depth);
            self.segments.iter_mut().for_each(|segment| segment.is_new = false);
        }
    }

    /// Compares the view with a frame that came `seconds` after it. Returns whether more of it is found to move.
    pub(crate) fn watch(
        &mut self,
        frame: &Pyramid,
        frame_from_view: &Pose,
        motion: &FrameMotion,
        seconds: f64,
    ) -> bool {
        if seconds < self.watched + WATCH_PERIOD {
            return false;
        }
        let (warp, width) = (frame.depth_warp(frame_from_view, motion, LEVEL), self.depth.width());
        self.segments.iter_mut().for_each(|segment| (segment.evidence, segment.agreeing) = (0, 0));
        for (index, (depth, label)) in self.depth.pixels().iter().zip(self.labels.pixels()).enumerate() {
            let Some(segment) = self.segments.get_mut(usize::from(*label)) else { continue };
            let point =
                warp.apply(self.camera.unproject(Vec2::new((index % width) as f32, (index / width) as f32), *depth));
            let pixel = warp.camera.project(point);
            segment.evidence += u32::from(passes(&frame.depth[LEVEL], pixel, point.z).is_some());
            segment.agreeing += u32::from(agrees(&frame.depth[LEVEL], pixel, point.z));
        }
        let (mut is_news, mut moved) = (false, 0);
        for segment in &mut self.segments {
            is_news |= segment.has_evidence() && !segment.has_moved && !segment.is_new;
            segment.has_moved |= segment.has_evidence();
            segment.has_stood |= seconds >= STANDING && 2 * segment.agreeing > segment.pixels;
            moved += segment.pixels * u32::from(segment.has_moved);
        }
        if moved as f32 > BUSY.1 * self.depth.pixels().len() as f32 {
            self.last_busy = Some(self.time);
        }
        self.watched = seconds;
        is_news
    }

    /// Takes what must not be tracked out of a level-0 depth image.
    pub(crate) fn erase_from_template(&self, depth: &mut Image<f32>) {
        self.erase(depth, |segment| segment.has_moved || segment.is_new);
    }

    /// Takes what must not be mapped out of one.
    pub(crate) fn erase_from_keyframe(&self, depth: &mut Image<u16>) {
        self.erase(depth, |segment| {
            segment.has_moved || (!segment.has_stood && (segment.is_new || self.last_busy.is_some()))
        });
    }

    /// With a margin of two pixels of [`LEVEL`], for the edges and creases that are in no segment.
    fn erase<T: Copy + Default>(&self, depth: &mut Image<T>, is_unwanted: impl Fn(&Segment) -> bool) {
        if !self.segments.iter().any(&is_unwanted) {
            return;
        }
        let span = |at: usize, size: usize| (4 * at).saturating_sub(8).min(size)..(4 * at + 12).min(size);
        for (index, label) in self.labels.pixels().iter().enumerate() {
            if self.segments.get(usize::from(*label)).is_some_and(&is_unwanted) {
                let columns = span(index % self.labels.width(), depth.width());
                for row in span(index / self.labels.width(), depth.height()) {
                    depth.row_mut(row)[columns.clone()].fill(T::default());
                }
            }
        }
    }

    /// Labels the connected regions that no step in depth or concave crease crosses.
    fn segment(&mut self) {
        const UNLABELLED: u16 = NONE - 1;
        let (depth, width, height) = (&self.depth, self.depth.width(), self.depth.height());
        self.labels.reshape(width, height);
        for y in 0..height {
            for (x, label) in self.labels.row_mut(y).iter_mut().enumerate() {
                let z = depth.at(x, y);
                let is_near = |other: f32| (other - z).abs() < 3.0 * STEP * z;
                let is_crease = |a: f32, b: f32| is_near(a) && is_near(b) && z * (a + b) > (2.0 + CREASE) * a * b;
                let across = x >= 2 && x + 2 < width && is_crease(depth.at(x - 2, y), depth.at(x + 2, y));
                let down = y >= 2 && y + 2 < height && is_crease(depth.at(x, y - 2), depth.at(x, y + 2));
                *label = if z > 0.0 && !across && !down { UNLABELLED } else { NONE };
            }
        }
        self.segments.clear();
        for start in 0..width * height {
            if self.labels.pixels()[start] != UNLABELLED {
                continue;
            }
            let (label, mut pixels) = (self.segments.len().min(usize::from(UNLABELLED) - 1) as u16, 0);
            self.labels.pixels_mut()[start] = label;
            self.stack.push((start % width, start / width));
            while let Some((x, y)) = self.stack.pop() {
                pixels += 1;
                for (u, v) in [(x.wrapping_sub(1), y), (x + 1, y), (x, y.wrapping_sub(1)), (x, y + 1)] {
                    let is_open = u < width && v < height && self.labels.at(u, v) == UNLABELLED;
                    if is_open && (depth.at(u, v) - depth.at(x, y)).abs() < STEP * depth.at(x, y) {
                        self.labels.row_mut(v)[u] = label;
                        self.stack.push((u, v));
                    }
                }
            }
            self.segments.push(Segment { pixels, ..Segment::default() });
        }
    }
}

/// How far a view's ray gets, if it passes a point at this pixel and depth. All the rays round it must, so that an
/// edge is not taken for free space.
fn passes(depth: &Image<f32>, at: Vec2, z: f32) -> Option<f32> {
    let last = Vec2::new(depth.width() as f32, depth.height() as f32) - 2.0;
    let (x, y, beyond) = (at.x as usize, at.y as usize, z * (1.0 + CLEARANCE));
    if !(z > 0.0 && at.cmpge(Vec2::ONE).all() && at.cmplt(last).all() && depth.at(x, y) > beyond) {
        return None;
    }
    (y - 1..=y + 2)
        .flat_map(|row| &depth.row(row)[x - 1..=x + 2])
        .copied()
        .reduce(f32::min)
        .filter(|least| *least > beyond)
}

/// Whether a view shows a point at this pixel and depth.
fn agrees(depth: &Image<f32>, at: Vec2, z: f32) -> bool {
    let (x, y) = ((at.x + 0.5) as usize, (at.y + 0.5) as usize);
    at.cmpge(Vec2::ZERO).all() && x < depth.width() && y < depth.height() && (depth.at(x, y) - z).abs() < AGREEMENT * z
}
