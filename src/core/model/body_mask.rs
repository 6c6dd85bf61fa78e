//! Where the robot's own body is in the camera's view.

/// One bit for each cell of a grid over the image, set where the body is in view.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct BodyMask {
    /// From the top. Bit 0 of each is the leftmost cell.
    pub rows: [u64; Self::ROWS],
}

impl BodyMask {
    pub const COLUMNS: usize = 40;
    pub const ROWS: usize = 30;

    /// Whether the body is at a place, given as shares of the image's width and height. False outside the image.
    pub fn covers(&self, u: f32, v: f32) -> bool {
        let cell = |share: f32, cells: usize| {
            (0.0..=1.0).contains(&share).then(|| ((share * cells as f32) as usize).min(cells - 1))
        };
        cell(u, Self::COLUMNS).zip(cell(v, Self::ROWS)).is_some_and(|(column, row)| self.rows[row] >> column & 1 == 1)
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
