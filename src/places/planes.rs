//! Planes by agglomerative clustering of a depth image's cells (after Feng and others), and the constraint that
//! they put on two keyframes which see the same wall or floor, even with no view in common.

use glam::Vec2;
use nalgebra::{Matrix3, Vector3};
use std::cmp::Reverse;
use std::collections::BinaryHeap;
use voxroam_align::Pyramid;
use voxroam_compute::registration::{DEPTH_NOISE, Row};
use voxroam_core::geometry::{Pose, pose};

/// A cell is this many pixels of level 2 across.
const CELL: usize = 5;
/// The share of a cell's pixels that must have depth. Holes gather at edges.
const LEAST_FILL: f64 = 0.8;
/// A plane covers at least this share of the image.
const LEAST_SHARE: f64 = 0.08;
/// Points lie on a plane if their RMS distance from it is under this multiple of [`DEPTH_NOISE`].
const FLATNESS: f64 = 0.6;
/// Two planes are the same if, by the current estimate, they differ by less than these radians and metres.
const SAME_ANGLE: f64 = 0.03;
const SAME_OFFSET: f64 = 0.02;
/// A depth image's errors are smooth, so a plane counts as this many independent points, however large it is.
const WORTH: f64 = 30.0;

/// In its keyframe's frame, with the normal towards the camera.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Plane {
    pub centre: Vector3<f64>,
    pub normal: Vector3<f64>,
    /// Standard deviations of the place along the normal, in metres, and of the normal, in radians.
    offset_sigma: f64,
    tilt_sigma: f64,
}

#[derive(Clone, Copy, Default)]
struct Cluster {
    count: f64,
    sum: Vector3<f64>,
    outer: Matrix3<f64>,
}

impl Cluster {
    fn with(self, other: &Self) -> Self {
        Self { count: self.count + other.count, sum: self.sum + other.sum, outer: self.outer + other.outer }
    }

    fn scatter(&self) -> Matrix3<f64> {
        (self.outer - self.sum * self.sum.transpose() / self.count) / self.count
    }

    /// The mean squared distance from the best plane. The smallest eigenvalue of a flat scatter is, very
    /// nearly, the product of all three over the sum of their pairwise products.
    fn thickness(&self) -> f64 {
        let scatter = self.scatter();
        (2.0 * scatter.determinant() / (scatter.trace().powi(2) - scatter.norm_squared())).max(0.0)
    }

    /// The thickness as a share of what is allowed at this distance.
    fn roughness(&self) -> f64 {
        let noise = f64::from(DEPTH_NOISE[0]) + f64::from(DEPTH_NOISE[1]) * (self.sum.z / self.count).powi(2);
        self.thickness() / (FLATNESS * noise).powi(2)
    }

    fn plane(&self) -> Option<Plane> {
        const LEAST_SIGMA: f64 = 5e-5;
        let (centre, eigen) = (self.sum / self.count, self.scatter().try_symmetric_eigen(1e-12, 100)?);
        let normal = eigen.eigenvectors.column(eigen.eigenvalues.imin()).into_owned();
        let narrowest = eigen.eigenvalues.sum() - eigen.eigenvalues.max() - eigen.eigenvalues.min();
        let offset_sigma = (self.thickness() / WORTH).sqrt().max(LEAST_SIGMA);
        Some(Plane {
            centre,
            normal: normal * -normal.dot(&centre).signum(),
            offset_sigma,
            tilt_sigma: offset_sigma / narrowest.sqrt(),
        })
    }
}

/// The large planes of a view. Neighbouring clusters merge, the flattest pair first, while they stay flat.
pub(crate) fn extract(view: &Pyramid) -> Vec<Plane> {
    let (depth, camera) = (&view.depth[2], view.camera_at(2));
    let (columns, rows) = (depth.width() / CELL, depth.height() / CELL);
    let cell = |index: usize| {
        let pixels = (0..CELL * CELL).map(|i| (index % columns * CELL + i % CELL, index / columns * CELL + i / CELL));
        let points = pixels
            .filter(|(x, y)| depth.at(*x, *y) > 0.0)
            .map(|(x, y)| pose::double(camera.unproject(Vec2::new(x as f32, y as f32), depth.at(x, y))));
        let cluster = points
            .fold(Cluster::default(), |sum, p| sum.with(&Cluster { count: 1.0, sum: p, outer: p * p.transpose() }));
        (cluster.count > LEAST_FILL * (CELL * CELL) as f64 && cluster.roughness() < 1.0).then_some(cluster)
    };
    let mut clusters: Vec<Option<Cluster>> = (0..columns * rows).map(cell).collect();
    let mut owners: Vec<usize> = (0..clusters.len()).collect();
    let right = (0..clusters.len()).filter(|i| i % columns + 1 < columns).map(|i| (i, i + 1));
    let mut queue: BinaryHeap<_> =
        right.chain((columns..clusters.len()).map(|i| (i - columns, i))).map(|pair| Reverse((0, pair))).collect();
    while let Some(Reverse((queued, pair))) = queue.pop() {
        let [a, b] = [pair.0, pair.1].map(|start| {
            std::iter::successors(Some(start), |i| Some(owners[*i]).filter(|owner| owner != i)).last().unwrap_or(start)
        });
        let (Some(first), Some(second)) = (clusters[a].filter(|_| a != b), clusters[b]) else { continue };
        // Judged by what the merger adds for each point of the smaller one, or a large plane would swallow anything.
        let merged = first.with(&second);
        let added =
            merged.roughness() * merged.count - first.roughness() * first.count - second.roughness() * second.count;
        // In hundredths of what is allowed, since the queue needs whole numbers.
        let cost = ((added / first.count.min(second.count)).max(merged.roughness()) * 100.0) as u32;
        if cost > queued && cost < 100 {
            queue.push(Reverse((cost, pair)));
        } else if cost < 100 {
            let (kept, gone) = if first.count >= second.count { (a, b) } else { (b, a) };
            clusters[kept] = Some(merged);
            clusters[gone] = None;
            owners[gone] = kept;
        }
    }
    clusters
        .iter()
        .flatten()
        .filter(|c| c.count > LEAST_SHARE * depth.pixels().len() as f64)
        .filter_map(Cluster::plane)
        .collect()
}

/// The rows that hold each of the source's planes in the one of the target's that it coincides with.
pub(crate) fn rows(target: &[Plane], source: &[Plane], target_from_source: &Pose) -> Vec<Row> {
    /// The normals are compared through points this many metres out along the plane.
    const REACH: f64 = 10.0;
    let mut rows = Vec::new();
    for own in source {
        let source_from_target = target_from_source.inverse();
        let matched =
            target.iter().find_map(|other| {
                let (centre, normal) = (
                    source_from_target.transform_point(&other.centre.into()).coords,
                    source_from_target.rotation * other.normal,
                );
                // Both planes are best known halfway between their centres.
                let towards = (centre - own.centre) / 2.0;
                let middle = own.centre + towards - own.normal * own.normal.dot(&towards);
                (normal.angle(&own.normal) < SAME_ANGLE && normal.dot(&(middle - centre)).abs() < SAME_OFFSET)
                    .then_some((other, middle, towards.norm()))
            });
        let Some((other, middle, distance)) = matched else { continue };
        let tilt_sigma = own.tilt_sigma.hypot(other.tilt_sigma);
        let across = own.normal.cross(&Vector3::ith(own.normal.iamin(), 1.0)).normalize() * REACH;
        let far = [across, -across, own.normal.cross(&across), -own.normal.cross(&across)]
            .map(|step| (middle + step, tilt_sigma * REACH * 2f64.sqrt()));
        for (point, sigma) in
            far.into_iter().chain([(middle, own.offset_sigma.hypot(other.offset_sigma).hypot(distance * tilt_sigma))])
        {
            let residual =
                other.normal.dot(&(target_from_source.transform_point(&point.into()).coords - other.centre)) / sigma;
            rows.push(Row {
                point: pose::single(&point),
                normal: pose::single(&(other.normal / sigma)),
                residual: residual as f32,
            });
        }
    }
    rows
}
