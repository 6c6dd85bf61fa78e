//! Redraws a depth image as another camera sees it: each pixel is projected and splatted into a z-buffer.

use super::Lens;
use crate::geometry::{Image, Pose, pose};
use glam::{Mat3, Vec2, Vec3};

/// Neighbours whose depths differ by less than this share are one surface, and any gap between them is closed.
const SAME_SURFACE: f32 = 0.05;
/// Pixels by which splats overlap, against rounding. More would pull slanted surfaces towards the camera.
const OVERLAP: f32 = 0.03;

/// A row of pixels in the target: columns, rows and depths. A depth of zero is no pixel.
type Row = [Vec<f32>; 3];

pub(super) struct Register {
    /// Each source pixel's ray at depth 1, in the target's homogeneous pixel coordinates, a plane for each.
    rays: [Vec<f32>; 3],
    /// The source's origin in those coordinates, in metres.
    origin: Vec3,
    /// Half the size of a source pixel in the target.
    reach: Vec2,
    size: (usize, usize),
    row: Row,
    above: Row,
}

impl Register {
    pub(super) fn new(source: &Lens, target: &Lens, target_from_source: &Pose) -> Self {
        let (from, to, motion) = (source.camera, target.camera, pose::affine(target_from_source));
        let to_pixels = Mat3::from_cols(Vec3::X * to.fx, Vec3::Y * to.fy, Vec3::new(to.cx, to.cy, 1.0));
        let mut rays = [const { Vec::new() }; 3];
        for i in 0..source.width * source.height {
            let pixel = Vec2::new((i % source.width) as f32, (i / source.width) as f32);
            let ray = source.distortion.remove(from.unproject(pixel, 1.0).truncate());
            let ray = ray.map_or(Vec3::NAN, |ray| to_pixels * motion.transform_vector3(ray.extend(1.0)));
            rays.iter_mut().zip(ray.to_array()).for_each(|(plane, value)| plane.push(value));
        }
        let extent = motion.matrix3.x_axis.abs() / from.fx + motion.matrix3.y_axis.abs() / from.fy;
        let row = || std::array::from_fn(|_| vec![0.0; source.width + 1]);
        Self {
            rays,
            origin: to_pixels * Vec3::from(motion.translation),
            reach: extent.truncate() * Vec2::new(to.fx, to.fy) * 0.5 + OVERLAP,
            size: (target.width, target.height),
            row: row(),
            above: row(),
        }
    }

    pub(super) fn apply(&mut self, source: &Image<u16>, depth_unit: f32, out: &mut Image<u16>) {
        out.reshape(self.size.0, self.size.1);
        // The z-buffer holds depth less one, so that "no reading" is the farthest value.
        out.pixels_mut().fill(u16::MAX);
        self.row[2].fill(0.0);
        for y in 0..source.height() {
            std::mem::swap(&mut self.row, &mut self.above);
            self.project(source.row(y), y, self.origin / depth_unit);
            self.splat(out);
        }
        out.pixels_mut().iter_mut().for_each(|value| *value = value.wrapping_add(1));
    }

    fn project(&mut self, depths: &[u16], y: usize, origin: Vec3) {
        let width = depths.len();
        let [ray_x, ray_y, ray_z] = self.rays.each_ref().map(|plane| &plane[y * width..][..width]);
        let [us, vs, zs] = self.row.each_mut().map(|plane| &mut plane[..width]);
        for x in 0..width {
            let depth = f32::from(depths[x]);
            let z = depth * ray_z[x] + origin.z;
            us[x] = (depth * ray_x[x] + origin.x) / z;
            vs[x] = (depth * ray_y[x] + origin.y) / z;
            zs[x] = if depth > 0.0 && (1.0..65535.0).contains(&z) { z } else { 0.0 };
        }
    }

    fn splat(&self, out: &mut Image<u16>) {
        let ([us, vs, zs], [_, vs_above, zs_above], reach) = (&self.row, &self.above, self.reach);
        let (width, height) = self.size;
        // The first pixel centre at or after a coordinate. The cast saturates at zero.
        let first = |at: f32, limit: usize| ((at + 1.0) as u32 as usize).min(limit);
        for x in 0..zs.len() - 1 {
            let (u, v, z) = (us[x], vs[x], zs[x]);
            if z == 0.0 {
                continue;
            }
            let joins = |other: f32| (other - z).abs() < SAME_SURFACE * z;
            let right = if joins(zs[x + 1]) { (us[x + 1] - reach.x).max(u + reach.x) } else { u + reach.x };
            let top = if joins(zs_above[x]) { (vs_above[x] + reach.y).min(v - reach.y) } else { v - reach.y };
            let (columns, value) = (first(u - reach.x, width)..first(right, width), (z - 0.5) as u16);
            for y in first(top, height)..first(v + reach.y, height) {
                for pixel in out.row_mut(y).get_mut(columns.clone()).unwrap_or_default() {
                    *pixel = value.min(*pixel);
                }
            }
        }
    }
}
