//! Notices depth that is plainly not registered to its colour, which would give a fine-looking map of the wrong shape.
//!
//! Where depth jumps, the picture nearly always has an edge too. If those edges fit far better once the depth image is
//! zoomed and shifted, the two images come from different lenses.

use glam::Vec2;
use voxroam_core::geometry::{Frame, Image};

/// Cells across the coarse images that are compared.
const CELLS: usize = 160;
/// A step in depth by this share is a jump.
const JUMP: f32 = 0.1;
/// Cells without a reading that may lie within a jump, as in a projector's shadow.
const SHADOW: usize = 4;
/// Grey levels at which an edge counts in full, so that a few strong edges do not decide.
const FULL_EDGE: f32 = 40.0;
/// Jumps kept of one frame.
const MOST_JUMPS: usize = 300;
/// The zooms that are tried are this many steps of this ratio up and down: 0.57 to 1.76.
const ZOOM_STEPS: i32 = 23;
const ZOOM_STEP: f32 = 1.025;
/// The shifts that are tried, in cells each way. Edges are a cell wider on each side, so every second is enough.
const REACH: i32 = 10;
/// In standard errors: a fit that leaves no doubt, and one that chance does not give.
const CERTAIN: f32 = 14.0;
const SIGNIFICANT: f32 = 12.0;
/// Lag, blur and parallax move edges by up to this many cells.
const NEAR: f32 = 3.5;
/// The other fit must be this many times as good as the best one nearby.
const PLAINLY: f32 = 1.6;

struct Sample {
    /// The picture's edge strength along x and along y, less its mean and over its standard deviation.
    edges: [Image<f32>; 2],
    /// Each jump's place from the middle, and its axis.
    jumps: Vec<(Vec2, usize)>,
}

/// The edges of a few frames.
#[derive(Default)]
pub(super) struct EdgeSamples(Vec<Sample>);

impl EdgeSamples {
    /// Takes a frame before it is rectified. One whose images differ in size tells nothing.
    pub(super) fn add(&mut self, Frame { depth, colour, .. }: &Frame) {
        let step = depth.width().div_ceil(CELLS).max(1);
        let (width, height) = (depth.width() / step, depth.height() / step);
        if (colour.width(), colour.height()) != (depth.width(), depth.height()) || width.min(height) < CELLS / 4 {
            return;
        }
        let grey = Image::from_fn(width, height, |x, y| {
            let rows = (0..step).flat_map(|row| &colour.row(y * step + row)[x * step..][..step]);
            rows.map(|pixel| f32::from(pixel[1])).sum::<f32>() / (step * step) as f32
        });
        let coarse = Image::from_fn(width, height, |x, y| depth.at(x * step + step / 2, y * step + step / 2));
        let mut jumps: Vec<_> = (0..2).flat_map(|axis| jumps(&coarse, axis)).collect();
        jumps = jumps.iter().copied().step_by(jumps.len().div_ceil(MOST_JUMPS).max(1)).collect();
        self.0.push(Sample { edges: [0, 1].map(|axis| edges(&grey, axis)), jumps });
    }

    /// How well the jumps lie on edges after a zoom about the middle and a shift, in standard errors.
    fn fit(&self, zoom: f32, shift: Vec2) -> f32 {
        let (mut sum, mut count) = (0.0, 1.0f32);
        for Sample { edges, jumps } in &self.0 {
            let size = Vec2::new(edges[0].width() as f32, edges[0].height() as f32);
            for &(place, axis) in jumps {
                let at = place * zoom + shift + size / 2.0;
                if at.min_element() >= 0.0 && at.cmplt(size).all() {
                    (sum, count) = (sum + edges[axis].at(at.x as usize, at.y as usize), count + 1.0);
                }
            }
        }
        sum / count.sqrt()
    }

    /// What there is to say, if the depth is plainly not registered.
    pub(super) fn judge(&self) -> Option<String> {
        let width = self.0.first()?.edges[0].width() as f32;
        if self.fit(1.0, Vec2::ZERO) > CERTAIN {
            return None;
        }
        let (mut near, mut best) = (0.0f32, (0.0, 1.0, Vec2::ZERO));
        let steps = || (-REACH..=REACH).step_by(2).map(|cells| cells as f32);
        for zoom in (-ZOOM_STEPS..=ZOOM_STEPS).map(|step| ZOOM_STEP.powi(step)) {
            for shift in steps().flat_map(|x| steps().map(move |y| Vec2::new(x, y))) {
                let fit = self.fit(zoom, shift);
                if shift.length() + (zoom - 1.0).abs() * width / 4.0 < NEAR {
                    near = near.max(fit);
                } else if fit > best.0 {
                    best = (fit, zoom, shift);
                }
            }
        }
        let (fit, zoom, shift) = best;
        log::debug!("depth's edges fit the picture's by {near:.1} as they are, and by {fit:.1} at a zoom of {zoom:.2}");
        (fit > SIGNIFICANT.max(PLAINLY * near)).then(|| {
            format!(
                "the depth is not registered to the colour: their edges meet only if the depth image is zoomed by \
                 {zoom:.2} and shifted by {:.0}% of its width. The map will be distorted. Register the depth, or map \
                 it without the colour and with the depth camera's own intrinsics",
                100.0 * shift.length() / width
            )
        })
    }
}

/// The places where depth jumps along an axis, each on the side of the nearer surface.
fn jumps(depth: &Image<u16>, axis: usize) -> Vec<(Vec2, usize)> {
    let (size, mut found) = ([depth.width(), depth.height()], Vec::new());
    let middle = Vec2::new(size[0] as f32, size[1] as f32) / 2.0;
    for line in 0..size[1 - axis] {
        let cell = |along: usize| if axis == 0 { (along, line) } else { (line, along) };
        let reading = |along| (along, f32::from(depth.at(cell(along).0, cell(along).1)));
        let readings = || (0..size[axis]).map(reading).filter(|&(_, count)| count > 0.0);
        for ((i, a), (j, b)) in readings().zip(readings().skip(1)) {
            if j - i <= SHADOW + 1 && (a - b).abs() > JUMP * a.min(b) {
                let (x, y) = cell(if a < b { i } else { j });
                found.push((Vec2::new(x as f32, y as f32) + 0.5 - middle, axis));
            }
        }
    }
    found
}

fn edges(grey: &Image<f32>, axis: usize) -> Image<f32> {
    let (width, height) = (grey.width(), grey.height());
    let mut edges = Image::from_fn(width, height, |x, y| {
        let at = |step: isize| match axis {
            0 => grey.at(x.saturating_add_signed(step).min(width - 1), y),
            _ => grey.at(x, y.saturating_add_signed(step).min(height - 1)),
        };
        (-1..=1).map(|i| (at(i + 1) - at(i - 1)).abs()).fold(0.0, f32::max).min(FULL_EDGE)
    });
    let count = edges.pixels().len() as f32;
    let mean = edges.pixels().iter().sum::<f32>() / count;
    let deviation = (edges.pixels().iter().map(|edge| (edge - mean).powi(2)).sum::<f32>() / count).sqrt();
    edges.pixels_mut().iter_mut().for_each(|edge| *edge = (*edge - mean) / deviation.max(1.0));
    edges
}
