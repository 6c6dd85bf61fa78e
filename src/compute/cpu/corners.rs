//! The Shi-Tomasi corner response: the smaller eigenvalue of the local gradients' second moment.

use fearless_simd::{Level, dispatch, prelude::*};
use fearless_simd_macros::simd;
use voxroam_core::geometry::Image;

/// The response in (grey levels a pixel)², over a 5x5 binomial window. It is zero within 3 pixels of the border.
pub fn corner_response(luma: &Image<f32>, out: &mut Image<f32>) {
    out.reshape(luma.width(), luma.height());
    out.pixels_mut().fill(0.0);
    if luma.width() >= 8 && luma.height() >= 8 {
        dispatch!(Level::new(), simd => response(simd, luma, out));
    }
}

#[inline(always)]
fn binomial(taps: [&[f32]; 5], out: &mut [f32]) {
    let [a, b, c, d, e] = taps.map(|tap| &tap[..out.len()]);
    for x in 0..out.len() {
        out[x] = (a[x] + e[x] + 4.0 * (b[x] + d[x]) + 6.0 * c[x]) / 16.0;
    }
}

#[simd]
fn response<S: Simd>(_: S, luma: &Image<f32>, out: &mut Image<f32>) {
    // A row holds the products xx, xy and yy one after another. The ring keeps the last five rows.
    let n = luma.width() - 2;
    let (mut ring, mut column, mut sums) = (Image::<f32>::new(3 * n, 5), vec![0.0; 3 * n], vec![0.0; 3 * n - 4]);
    for y in 1..luma.height() - 1 {
        let (up, down) = (&luma.row(y - 1)[1..=n], &luma.row(y + 1)[1..=n]);
        let (left, right) = (&luma.row(y)[..n], &luma.row(y)[2..n + 2]);
        let (xx, rest) = ring.row_mut(y % 5).split_at_mut(n);
        let (xy, yy) = rest.split_at_mut(n);
        for x in 0..n {
            let (gx, gy) = ((right[x] - left[x]) * 0.5, (down[x] - up[x]) * 0.5);
            (xx[x], xy[x], yy[x]) = (gx * gx, gx * gy, gy * gy);
        }
        if y < 5 {
            continue;
        }
        binomial([1, 2, 3, 4, 5].map(|k| ring.row((y + k) % 5)), &mut column);
        binomial([0, 1, 2, 3, 4].map(|k| &column[k..]), &mut sums);
        let out = &mut out.row_mut(y - 2)[3..n - 1];
        let [xx, xy, yy] = [0, n, 2 * n].map(|start| &sums[start..][..out.len()]);
        for x in 0..out.len() {
            let half_gap = (xx[x] - yy[x]) * 0.5;
            out[x] = (xx[x] + yy[x]) * 0.5 - (half_gap * half_gap + xy[x] * xy[x]).sqrt();
        }
    }
}
