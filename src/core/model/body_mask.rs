//! Where the robot's own body is in the camera's view.

use super::DEPTH_UNIT;
use crate::geometry::Image;

/// One bit for each cell of a grid over the image, set where the body is in view.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct BodyMask {
    /// From the top. Bit 0 of each is the leftmost cell.
    pub rows: [u64; Self::ROWS],
}

impl BodyMask {
    pub const COLUMNS: usize = 40;
    pub const ROWS: usize = 30;
    /// No part of the body is further from the camera than this many metres.
    pub const REACH: f32 = 1.2;

    /// Whether the body is at a place, given as shares of the image's width and height. False outside the image.
    pub fn covers(&self, u: f32, v: f32) -> bool {
        let cell = |share: f32, cells: usize| {
            (0.0..=1.0).contains(&share).then(|| ((share * cells as f32) as usize).min(cells - 1))
        };
        cell(u, Self::COLUMNS).zip(cell(v, Self::ROWS)).is_some_and(|(column, row)| self.has(column, row))
    }

    pub fn has(&self, column: usize, row: usize) -> bool {
        self.rows[row] >> column & 1 == 1
    }

    pub fn set(&mut self, column: usize, row: usize) {
        self.rows[row] |= 1 << column;
    }

    pub fn is_empty(&self) -> bool {
        self.rows == [0; Self::ROWS]
    }

    /// Sets to zero every pixel that a masked cell touches.
    pub fn erase<T: Copy + Default>(&self, image: &mut Image<T>) {
        self.for_each_run(image, |run| run.fill(T::default()));
    }

    /// Erases those pixels of a keyframe's depth that are near enough to be the body. A keyframe that was made before
    /// the mask was learnt still has them, and one of another robot loses little.
    pub fn erase_near(&self, depth: &mut Image<u16>) {
        let reach = (Self::REACH / DEPTH_UNIT) as u16;
        self.for_each_run(depth, |run| run.iter_mut().filter(|depth| **depth < reach).for_each(|depth| *depth = 0));
    }

    fn for_each_run<T>(&self, image: &mut Image<T>, change: impl Fn(&mut [T])) {
        let extent =
            |cell: usize, cells: usize, pixels: usize| cell * pixels / cells..((cell + 1) * pixels).div_ceil(cells);
        for row in (0..Self::ROWS).filter(|row| self.rows[*row] != 0) {
            for column in (0..Self::COLUMNS).filter(|column| self.has(*column, row)) {
                let columns = extent(column, Self::COLUMNS, image.width());
                extent(row, Self::ROWS, image.height()).for_each(|y| change(&mut image.row_mut(y)[columns.clone()]));
            }
        }
    }
}

#[test]
fn a_mask_covers_its_own_cells_and_nothing_outside_the_image() {
    let mut mask = BodyMask::default();
    (mask.rows[0], mask.rows[29]) = (1, 1 << 39);
    for (u, v) in [(0.0, 0.0), (0.024, 0.033), (0.98, 0.97), (1.0, 1.0)] {
        assert!(mask.covers(u, v), "{u} {v}");
    }
    for (u, v) in [(0.026, 0.0), (0.0, 0.034), (1.0, 0.0), (-0.01, 0.0), (1.01, 1.0), (f32::NAN, 0.0)] {
        assert!(!mask.covers(u, v), "{u} {v}");
    }
}
