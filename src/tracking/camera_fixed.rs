//! Learns what moves with the camera: it stays put in the image while the camera turns, or while the surface that it
//! seems to lie on is replaced by another.
//!
//! The robot's own body keeps its depth too, and is masked. A projector's dots do not, and are too dense to mask:
//! while they last, the brightness image is not used.

use glam::{Vec2, Vec4};
use std::ops::{Range, RangeInclusive};
use voxroam_align::Pyramid;
use voxroam_core::geometry::{Image, Pose, Time, pose};
use voxroam_core::model::BodyMask;

const COLUMNS: usize = BodyMask::COLUMNS;
const ROWS: usize = BodyMask::ROWS;
const REACH: f32 = BodyMask::REACH;
/// Seconds between comparisons.
const PERIOD: f64 = 0.06;
/// After a turn of this many radians, the still world has moved by more than a cell's detail.
const TURN: f64 = 0.04;
/// The body's depth is steady to within this share.
const STEADY: f32 = 0.02;
/// A cell shows another surface once its depth has changed by this share, and as much again for each metre.
const REPLACED: f32 = 0.025;
/// A cell's pattern has stayed if its gradients correlate by this much.
const STAYED: f32 = 0.6;
/// Where the camera may just have circled it, it must have stayed to a fraction of a pixel.
const STAYED_EXACTLY: f32 = 0.9;
/// A cell has a pattern if its mean squared gradient is above this, in (grey levels a pixel)².
const LEAST_DETAIL: f32 = 30.0;
/// A cell is taken for the body at this many net votes. The body is always there, so a vote against counts for more,
/// and a cell that has shown the scene needs many to make up for it.
const NEEDED_VOTES: i8 = 2;
const AGAINST: i8 = 3;
const VOTES: RangeInclusive<i8> = -12..=12;
/// A verdict on the whole pattern takes this many cells, and this many comparisons in a row.
const NEEDED_CELLS: usize = 12;
const NEEDED_VERDICTS: i8 = 2;

pub(crate) const FIXED_PATTERN: &str = "the image's pattern moves with the camera, as a projector's dots do. Tracking by depth alone; turn the projector off, or use the colour camera";

/// The least and greatest depth in a cell; zeros if it has a hole.
type Span = [f32; 2];

pub(crate) struct CameraFixed {
    /// What a frame is compared with.
    earlier: Option<Earlier>,
    luma: Image<f32>,
    /// The current frame's, before any of it is masked.
    spans: Vec<Span>,
    is_lit: bool,
    compared: Time,
    votes: Vec<i8>,
    body: BodyMask,
    /// Comparisons in a row that found a fixed pattern or, if negative, none.
    pattern_verdicts: i8,
    has_fixed_pattern: bool,
    /// Reused by [`Self::find_body`].
    queue: Vec<usize>,
}

/// How the camera has moved.
#[derive(Clone, Copy)]
pub(crate) struct Step {
    pub earlier_from_camera: Pose,
    /// Whether an IMU vouches for it. If not, the body may have dragged it, and only its turn is of use.
    pub is_sure: bool,
}

struct Earlier {
    spans: Vec<Span>,
    is_lit: bool,
    /// None if the camera has been without a pose since.
    way: Option<Step>,
}

impl Earlier {
    /// Between the cells' centres. None beside a hole or the border.
    fn depth_at(&self, at: Vec2) -> Option<f32> {
        let is_inside = at.cmpge(Vec2::ZERO).all() && at.cmplt(Vec2::new(COLUMNS as f32, ROWS as f32) - 1.0).all();
        let first = is_inside.then_some(at.y as usize * COLUMNS + at.x as usize)?;
        // Inverse depth is linear across a plane.
        let [a, b, c, d] = [0, 1, COLUMNS, COLUMNS + 1].map(|step| middle(self.spans[first + step]).recip());
        let (top, bottom) = (a + (b - a) * at.x.fract(), c + (d - c) * at.x.fract());
        (a + b + c + d).is_finite().then(|| (top + (bottom - top) * at.y.fract()).recip())
    }
}

fn middle([least, most]: Span) -> f32 {
    (least + most) / 2.0
}

/// The pixels of an image's side that a cell covers.
fn extent(cell: usize, cells: usize, pixels: usize) -> Range<usize> {
    cell * pixels / cells..((cell + 1) * pixels).div_ceil(cells)
}

impl CameraFixed {
    /// `body` is what an earlier run has learnt. It is forgotten like any other if it is no longer there.
    pub(crate) fn new(body: BodyMask) -> Self {
        let votes = (0..COLUMNS * ROWS).map(|i| NEEDED_VOTES * i8::from(body.has(i % COLUMNS, i / COLUMNS))).collect();
        let (earlier, luma, spans, is_lit, compared, pattern_verdicts, has_fixed_pattern, queue) = Default::default();
        Self { earlier, luma, spans, is_lit, compared, votes, body, pattern_verdicts, has_fixed_pattern, queue }
    }

    pub(crate) fn body(&self) -> &BodyMask {
        &self.body
    }

    pub(crate) fn has_fixed_pattern(&self) -> bool {
        self.has_fixed_pattern
    }

    /// Notes a frame as it came, and then takes out of it what is known to move with the camera.
    pub(crate) fn screen(&mut self, view: &mut Pyramid) {
        let depth = &view.depth[2];
        self.spans.clear();
        let columns: [_; COLUMNS] = std::array::from_fn(|column| extent(column, COLUMNS, depth.width()));
        for row in 0..ROWS {
            let mut spans = [[f32::INFINITY, 0.0]; COLUMNS];
            for line in extent(row, ROWS, depth.height()).map(|y| depth.row(y)) {
                for ([least, most], columns) in spans.iter_mut().zip(&columns) {
                    for &z in &line[columns.clone()] {
                        (*least, *most) = (if z < *least { z } else { *least }, if z > *most { z } else { *most });
                    }
                }
            }
            self.spans
                .extend(spans.map(|[least, most]| if least > 0.0 && most > 0.0 { [least, most] } else { [0.0; 2] }));
        }
        self.is_lit = view.lit;
        view.lit &= !self.has_fixed_pattern;
        if !self.body.is_empty() {
            self.body.erase(&mut view.depth[0]);
            view.build_depth_levels();
        }
    }

    /// Learns from the frame that was last screened. `step` is the camera's since the frame before, if it is known.
    pub(crate) fn learn(&mut self, view: &Pyramid, time: Time, step: Option<Step>) {
        if self.spans.is_empty() {
            return;
        }
        let Some(mut earlier) = self.earlier.take() else {
            return self.remember(view, Vec::new());
        };
        earlier.way = earlier.way.zip(step).map(|(way, step)| Step {
            earlier_from_camera: way.earlier_from_camera * step.earlier_from_camera,
            is_sure: way.is_sure && step.is_sure,
        });
        let turned = earlier.way.filter(|way| way.earlier_from_camera.rotation.angle() > TURN);
        let mut is_spent = earlier.way.is_none() && step.is_some();
        if time.since(self.compared).abs() >= PERIOD {
            self.compared = time;
            is_spent |= self.judge_pattern(&earlier, view, turned.is_some());
            if let Some(way) = turned {
                self.vote(&earlier, view, &way);
                self.find_body();
                is_spent = true;
            }
        }
        if is_spent {
            self.remember(view, earlier.spans);
        } else {
            self.earlier = Some(earlier);
        }
    }

    fn remember(&mut self, view: &Pyramid, mut spans: Vec<Span>) {
        spans.clone_from(&self.spans);
        self.luma.copy_from(&view.luma[0]);
        self.earlier = Some(Earlier {
            spans,
            is_lit: self.is_lit,
            way: Some(Step { earlier_from_camera: Pose::identity(), is_sure: true }),
        });
    }

    /// How well a cell's gradients correlate with those that were there. None if it has no pattern.
    fn correlation(&self, earlier: &Earlier, view: &Pyramid, cell: usize) -> Option<f32> {
        let (now, then) = (&view.luma[0], &self.luma);
        if !(self.is_lit && earlier.is_lit && now.width() == then.width() && now.height() == then.height()) {
            return None;
        }
        let columns = extent(cell % COLUMNS, COLUMNS, now.width() - 1);
        let (rows, mut sums) = (extent(cell / COLUMNS, ROWS, now.height() - 1), [Vec4::ZERO; 3]);
        // Four columns at a time. The last four overlap the others, and a narrower cell borrows from its neighbour.
        let starts = columns.clone().step_by(4).map(|x| x.min(columns.end.max(4) - 4));
        for y in rows.clone() {
            for x in starts.clone() {
                let slopes = |image: &Image<f32>| {
                    let (row, below) = (&image.row(y)[x..x + 5], Vec4::from_slice(&image.row(y + 1)[x..]));
                    (Vec4::from_slice(&row[1..]) - Vec4::from_slice(row), below - Vec4::from_slice(row))
                };
                let ((a, b), (c, d)) = (slopes(now), slopes(then));
                sums = [sums[0] + a * a + b * b, sums[1] + c * c + d * d, sums[2] + a * c + b * d];
            }
        }
        let [aa, bb, ab] = sums.map(Vec4::element_sum);
        (aa.min(bb) > LEAST_DETAIL * (rows.len() * starts.count() * 4) as f32).then(|| ab / (aa * bb).sqrt())
    }

    /// Looks at the cells whose pattern should have moved. Returns whether enough of them did or did not.
    fn judge_pattern(&mut self, earlier: &Earlier, view: &Pyramid, has_turned: bool) -> bool {
        /// After a turn, one cell in this many is enough to look at.
        const STRIDE: usize = 17;
        let should_move = |cell: &usize| {
            let (now, then) = (self.spans[*cell], earlier.spans[*cell]);
            let gap = (now[0] - then[1]).max(then[0] - now[1]);
            let nearer = now[0].min(then[0]);
            if has_turned {
                cell.is_multiple_of(STRIDE) && nearer > 0.0 && (nearer > REACH || gap > STEADY * nearer)
            } else {
                nearer > 0.0 && gap > REPLACED * nearer * (1.0 + nearer)
            }
        };
        let judged = (0..COLUMNS * ROWS).filter(should_move).filter_map(|cell| self.correlation(earlier, view, cell));
        let (cells, stayed) =
            judged.fold((0, 0), |(cells, stayed), correlation| (cells + 1, stayed + usize::from(correlation > STAYED)));
        if cells < NEEDED_CELLS {
            return false;
        }
        let is_fixed = 2 * stayed > cells;
        let run = if is_fixed { self.pattern_verdicts.max(0) + 1 } else { self.pattern_verdicts.min(0) - 1 };
        self.pattern_verdicts = run.clamp(-NEEDED_VERDICTS, NEEDED_VERDICTS);
        if run.abs() >= NEEDED_VERDICTS && is_fixed != self.has_fixed_pattern {
            self.has_fixed_pattern = is_fixed;
            if is_fixed {
                log::warn!("{FIXED_PATTERN}");
            } else {
                log::info!("the image's pattern belongs to the scene again");
            }
        }
        // A first finding is checked against the same earlier frame, so that the second comes soon.
        run.abs() >= NEEDED_VERDICTS || !is_fixed
    }

    fn vote(&mut self, earlier: &Earlier, view: &Pyramid, way: &Step) {
        let turn = Pose::from_parts(Default::default(), way.earlier_from_camera.rotation);
        let moved = pose::affine(if way.is_sure { &way.earlier_from_camera } else { &turn });
        let cell_size = view.size() / Vec2::new(COLUMNS as f32, ROWS as f32);
        for cell in 0..COLUMNS * ROWS {
            let (now, then) = (middle(self.spans[cell]), middle(earlier.spans[cell]));
            if now == 0.0 || then == 0.0 {
                continue;
            }
            if now > REACH || (now - then).abs() > STEADY * now {
                self.votes[cell] = (self.votes[cell] - AGAINST).max(*VOTES.start());
                continue;
            }
            // It is evidence only if a part of the still world would have done otherwise. A bare floor keeps its depth
            // while a robot turns on it, and so does the thing that a camera circles.
            let here = Vec2::new((cell % COLUMNS) as f32, (cell / COLUMNS) as f32);
            let point = moved.transform_point3(view.camera.unproject((here + 0.5) * cell_size - 0.5, now));
            let was_at = (view.camera.project(point) + 0.5) / cell_size - 0.5;
            let is_evidence = match self.correlation(earlier, view, cell).filter(|_| !self.has_fixed_pattern) {
                Some(correlation) if correlation < STAYED => {
                    self.votes[cell] = (self.votes[cell] - AGAINST).max(*VOTES.start());
                    continue;
                }
                Some(correlation) => was_at.distance(here) > 0.5 && (way.is_sure || correlation > STAYED_EXACTLY),
                None => {
                    let is_exact = way.is_sure || (now - then).abs() < STEADY / 4.0 * now;
                    is_exact && earlier.depth_at(was_at).is_some_and(|depth| (depth - point.z).abs() > STEADY * now)
                }
            };
            self.votes[cell] = (self.votes[cell] + i8::from(is_evidence)).min(*VOTES.end());
        }
    }

    /// The body is joined to the camera outside the view, so it reaches the image's border. Its mask has a margin of one cell.
    fn find_body(&mut self) {
        /// Fewer cells than this agree by chance, as along a straight edge.
        const LEAST_CELLS: usize = 8;
        self.body = BodyMask::default();
        let mut visited = BodyMask::default();
        let is_border = |cell: &usize| {
            [0, 1, COLUMNS - 2, COLUMNS - 1].contains(&(cell % COLUMNS))
                || [0, 1, ROWS - 2, ROWS - 1].contains(&(cell / COLUMNS))
        };
        let around = |cell: usize| {
            let span = |at: usize, size: usize| at.saturating_sub(1)..(at + 2).min(size);
            span(cell / COLUMNS, ROWS).flat_map(move |y| span(cell % COLUMNS, COLUMNS).map(move |x| (x, y)))
        };
        for start in (0..COLUMNS * ROWS).filter(|cell| self.votes[*cell] >= NEEDED_VOTES && is_border(cell)) {
            self.queue.clear();
            let (mut next, mut cell) = (0, Some(start));
            while let Some(here) = cell {
                for (x, y) in around(here) {
                    if self.votes[y * COLUMNS + x] >= NEEDED_VOTES && !visited.has(x, y) {
                        visited.set(x, y);
                        self.queue.push(y * COLUMNS + x);
                    }
                }
                (cell, next) = (self.queue.get(next).copied(), next + 1);
            }
            if self.queue.len() >= LEAST_CELLS {
                self.queue.iter().flat_map(|cell| around(*cell)).for_each(|(x, y)| self.body.set(x, y));
            }
        }
    }
}
