//! A plain image buffer that keeps its allocation when it is reused.

/// Pixels in rows from the top left, with no padding.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Image<T> {
    width: usize,
    height: usize,
    pixels: Vec<T>,
}

impl<T: Copy + Default> Image<T> {
    /// An image of zeros.
    pub fn new(width: usize, height: usize) -> Self {
        Self { width, height, pixels: vec![T::default(); width * height] }
    }

    /// An image with `pixel(column, row)` at each place.
    pub fn from_fn(width: usize, height: usize, mut pixel: impl FnMut(usize, usize) -> T) -> Self {
        Self { width, height, pixels: (0..width * height).map(|i| pixel(i % width, i / width)).collect() }
    }

    /// Changes the size, keeping the allocation. The pixels' values are then unspecified.
    #[doc(hidden)]
    pub fn reshape(&mut self, width: usize, height: usize) {
        (self.width, self.height) = (width, height);
        self.pixels.resize(width * height, T::default());
    }

    /// Becomes a copy of `other`, keeping the allocation.
    #[doc(hidden)]
    pub fn copy_from(&mut self, other: &Self) {
        self.reshape(other.width, other.height);
        self.pixels.copy_from_slice(&other.pixels);
    }

    #[inline(always)]
    #[doc(hidden)]
    pub fn at(&self, x: usize, y: usize) -> T {
        self.pixels[y * self.width + x]
    }
}

impl<T> Image<T> {
    /// The number of columns.
    pub fn width(&self) -> usize {
        self.width
    }

    /// The number of rows.
    pub fn height(&self) -> usize {
        self.height
    }

    /// All pixels, row after row.
    pub fn pixels(&self) -> &[T] {
        &self.pixels
    }

    /// All pixels, row after row, to fill in.
    pub fn pixels_mut(&mut self) -> &mut [T] {
        &mut self.pixels
    }

    #[doc(hidden)]
    pub fn is_empty(&self) -> bool {
        self.pixels.is_empty()
    }

    #[inline(always)]
    #[doc(hidden)]
    pub fn row(&self, y: usize) -> &[T] {
        &self.pixels[y * self.width..][..self.width]
    }

    #[inline(always)]
    #[doc(hidden)]
    pub fn row_mut(&mut self, y: usize) -> &mut [T] {
        &mut self.pixels[y * self.width..][..self.width]
    }
}

impl Image<f32> {
    /// The bilinear value at a place, held constant beyond the border. The image must be at least 2x2.
    #[inline(always)]
    #[doc(hidden)]
    pub fn sample(&self, at: glam::Vec2) -> f32 {
        let (u, v) = (at.x.max(0.0).min(self.width as f32 - 1.001), at.y.max(0.0).min(self.height as f32 - 1.001));
        let (x, y) = (u as i32, v as i32);
        let cell = &self.pixels[y as usize * self.width + x as usize..][..self.width + 2];
        let along = |left: usize| cell[left] + (cell[left + 1] - cell[left]) * (u - x as f32);
        along(0) + (along(self.width) - along(0)) * (v - y as f32)
    }
}
