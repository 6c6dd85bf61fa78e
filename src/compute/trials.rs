//! Seeded inputs for the kernels, and how far two results lie apart: for the self-test, timings and tests.

use super::Compute;
use super::cpu::registration::CpuRegistration;
use super::descent::{Descent, PatchMatch, Rules};
use super::fusion::{Block, Job, Projection, Texel};
use super::pool::BlockPool;
use super::registration::{DenseSums, DenseTerm, LANES, RegistrationKernels, Row, Samples, Surfels, Texels, Warp};
use fastrand::Rng;
use glam::{Affine3A, Quat, Vec2, Vec3};
use nalgebra::{Matrix6, SMatrix};
use voxroam_core::error::Result;
use voxroam_core::geometry::{Camera, Image};
use voxroam_core::model::{Descriptor, Moments};

/// Sums agree if they differ by less than this share. The order of rounding accounts for a few millionths, and
/// Vulkan allows less exact division.
pub const TOLERANCE: f64 = 2e-4;
/// After a descent, a few samples lie on the edge of a pixel, where rounding decides which one is read.
pub const DESCENT_TOLERANCE: f64 = 1e-2;

/// What a 640x480 camera gives the kernels: the samples and the matches of an edge, and its steps; the descriptors of
/// a keyframe, and the keyframes that they are matched with; and the blocks of a view of a room, at 2 cm.
pub const SAMPLES: usize = 80 * 60;
pub const MATCHES: usize = 300;
pub const STEPS: u32 = 3;
pub const DESCRIPTORS: usize = 400;
pub const SETS: usize = 4;
pub const BLOCKS: usize = 1000;

/// A rough wall of 320x240 texels with holes in it, and blocks in and about it.
pub struct FusionTrial {
    pub projection: Projection,
    pub texels: Vec<Texel>,
    pub jobs: Vec<Job>,
    pub pool: Box<dyn BlockPool>,
    slots: usize,
}

impl FusionTrial {
    pub fn new(seed: u64, blocks: usize, compute: &Compute) -> Result<Self> {
        let mut random = Rng::with_seed(seed);
        let texel = |i: usize| {
            let shape = random.i32(3950..4050) | random.i32(..) << 16;
            let (trust, colour) = (random.i32(0..256) | random.i32(0..16_000) << 8, random.i32(..));
            let is_hole = i % 333 < 60;
            if is_hole { Texel { shape: 0, trust: 0, colour: colour & 0xffff } } else { Texel { shape, trust, colour } }
        };
        let texels = (0..320 * 240).map(texel).collect();
        let job = |i: usize| {
            let near =
                [random.i32(-1_000_000..20_000_000), random.i32(-1_000_000..15_000_000), random.i32(3700..4050) << 8];
            Job { origin: if i % 16 == 15 { near.map(|_| random.i32(..)) } else { near }, slot: (i + i / 3) as u32 }
        };
        let steps = [[170_000, 9_000, 700], [-8_000, 165_000, -900], [100_000, 75_000, 10_000]];
        let (slots, mut pool) = (blocks + blocks / 3 + 1, compute.pool()?);
        (0..slots).for_each(|slot| *pool.block_mut(slot) = bytemuck::Zeroable::zeroed());
        Ok(Self {
            projection: Projection { steps, width: 320, height: 240, fade: 4_000, sign: 1 },
            texels,
            jobs: (0..blocks).map(job).collect(),
            pool,
            slots,
        })
    }

    pub fn run(&mut self) -> Result<()> {
        self.pool.fuse(&self.projection, &self.texels, &self.jobs)
    }

    /// Those of the jobs, and those between them.
    pub fn blocks(&mut self) -> Vec<Block> {
        (0..self.slots).map(|slot| *self.pool.block(slot)).collect()
    }
}

/// Samples of a rippled wall, and 160x120 images of it from a moving camera. Some are outliers, or out of view.
pub struct DenseTrial {
    pub depth: Image<f32>,
    pub luma: Image<f32>,
    pub warp: Warp,
    pub surfels: Vec<Surfels>,
    pub texels: Vec<Texels>,
    pub rows: Vec<Row>,
    pub matches: Vec<PatchMatch>,
}

impl DenseTrial {
    pub fn new(seed: u64, count: usize) -> Self {
        let mut random = Rng::with_seed(seed);
        let mut spread = move |size: f32| (2.0 * random.f32() - 1.0) * size;
        let camera = Camera { fx: 131.0, fy: 129.0, cx: 79.3, cy: 60.2 };
        let depth = |at: Vec2| 2.0 + 0.3 * (at.x / 25.0).sin() + 0.2 * (at.y / 17.0).cos();
        let luma = |at: Vec2| 128.0 + 50.0 * (at.x / 4.0).sin() + 40.0 * (at.y / 3.0 + at.x / 9.0).cos();
        let turn = Quat::from_scaled_axis(Vec3::new(spread(0.2), spread(0.2), spread(0.2)));
        let target_from_source = Affine3A::from_rotation_translation(turn, Vec3::new(spread(0.3), spread(0.3), 0.1));
        let (turn_rate, velocity) = (Vec3::new(0.2, -0.3, 0.1), Vec3::new(0.3, 0.1, -0.2));
        let warp = Warp { target_from_source, camera, turn_rate, velocity, delay: -0.01, row_delay: 2e-4 };
        let unused = [f32::NAN; LANES];
        let mut surfels = vec![Surfels { point: [unused; 3], normal: [unused; 3] }; count.div_ceil(LANES)];
        let mut texels = vec![Texels { point: [unused; 3], luma: unused }; count.div_ceil(LANES)];
        let mut rows = Vec::new();
        while rows.len() < count {
            let (i, group, lane) = (rows.len(), rows.len() / LANES, rows.len() % LANES);
            let at = Vec2::new(80.0 + spread(84.0), 60.0 + spread(63.0));
            let seen = camera.unproject(at, depth(at) + spread(if i % 10 == 9 { 0.4 } else { 0.02 }));
            let point = target_from_source.inverse().transform_point3(seen);
            // On a pixel's centre or edge, rounding alone would decide which pixels are read.
            let halves = 2.0 * camera.project(warp.apply(point));
            if (halves - halves.round()).abs().min_element() < 0.03 {
                continue;
            }
            let normal = turn.inverse() * Vec3::new(spread(1.5), spread(1.5), -1.0).normalize();
            for axis in 0..3 {
                (surfels[group].point[axis][lane], surfels[group].normal[axis][lane]) = (point[axis], normal[axis]);
                texels[group].point[axis][lane] = point[axis];
            }
            texels[group].luma[lane] = luma(at) + spread(20.0);
            rows.push(Row { point, normal: normal * 100.0, residual: spread(2.0) });
        }
        let matched = |row: &Row| PatchMatch {
            point: row.point,
            has_a_say: 1,
            pixel: camera.project(warp.apply(row.point)) + Vec2::new(spread(0.5), spread(0.5)),
            inverse_depth: [0.0; 2],
            whiten: [4.0, 0.5, 0.0, 3.0],
        };
        let matches = rows.iter().take(MATCHES).map(matched).collect();
        let pixel = |x: usize, y: usize| Vec2::new(x as f32, y as f32);
        Self {
            depth: Image::from_fn(160, 120, |x, y| if (x / 8 + y / 8) % 13 == 0 { 0.0 } else { depth(pixel(x, y)) }),
            luma: Image::from_fn(160, 120, |x, y| luma(pixel(x, y))),
            warp,
            surfels,
            texels,
            rows,
            matches,
        }
    }

    pub fn surface(&self) -> DenseTerm<'_> {
        let samples = Samples::Surface { surfels: &self.surfels, gate: 0.025 };
        DenseTerm { samples, image: &self.depth, warp: self.warp, sigma: 1.5 }
    }

    pub fn texture(&self) -> DenseTerm<'_> {
        let samples = Samples::Texture { texels: &self.texels, gain: 1.02 };
        DenseTerm { samples, image: &self.luma, warp: self.warp, sigma: 7.0 }
    }

    /// It never counts as converged, and so takes all its [`STEPS`].
    pub fn descent(&self) -> Descent<'_> {
        Descent {
            surface: self.surface(),
            texture: Some(self.texture()),
            matches: &self.matches,
            match_warp: self.warp,
            match_sigma: 1.0,
            image_motion: [Matrix6::identity(), Matrix6::identity() * 2.0],
            most_steps: STEPS,
            rules: Rules {
                // The matches decide the pose, since they alone allow for the camera's motion.
                independent: [1.0, 1.0, 200.0],
                handful: 10.0,
                least_sigmas: [0.1, 1.0],
                most_sigmas: [10.0, 30.0],
                gate: [0.0, 0.025, 0.025],
                few_matches: 30.0,
                along_normals: 0.004,
                along_gradients: 0.1,
                range: 2.0,
                converged: 0.0,
            },
        }
    }

    /// The kernels' work for one edge: at once if they can, and otherwise as many sums and moments one by one.
    pub fn align(&self, kernels: &mut dyn RegistrationKernels) -> [Moments; 3] {
        kernels.descend(&[self.descent()]).pop().flatten().map(|outcome| outcome.moments).unwrap_or_else(|| {
            let terms = [self.surface(), self.texture()];
            (0..STEPS).for_each(|_| _ = std::hint::black_box(terms.map(|term| kernels.dense_sums(&term))));
            let [surface, texture] = terms.map(|term| kernels.dense_moments(&term));
            [surface, texture, kernels.row_moments(&self.rows[..self.rows.len().min(2 * MATCHES)])]
        })
    }

    /// How far the sums and moments of a descent are from the CPU's at the same estimates. Infinite if the kernels
    /// do not descend, or if the pose, which starts a few millimetres off, does not come back.
    pub fn descent_gap(&self, kernels: &mut dyn RegistrationKernels) -> f64 {
        let mut descent = self.descent();
        for warp in [&mut descent.surface.warp, &mut descent.match_warp]
            .into_iter()
            .chain(descent.texture.as_mut().map(|term| &mut term.warp))
        {
            warp.target_from_source.translation.x += 0.008;
        }
        let Some(outcome) = kernels.descend(&[descent]).pop().flatten() else { return f64::INFINITY };
        let [before, after] = [outcome.before_last, outcome.after_last].map(|estimate| {
            let warp = Warp { target_from_source: estimate.target_from_source(), ..self.warp };
            let samples = Samples::Texture { texels: &self.texels, gain: estimate.gain };
            let surface = DenseTerm { warp, sigma: estimate.sigmas[1], ..self.surface() };
            [surface, DenseTerm { samples, warp, sigma: estimate.sigmas[2], ..self.texture() }]
        });
        let is_back = after[0].warp.target_from_source.abs_diff_eq(self.warp.target_from_source, 0.003);
        let sums = before.iter().zip(&outcome.sums).map(|(term, own)| sums_gap(&CpuRegistration.dense_sums(term), own));
        let moments =
            after.iter().zip(&outcome.moments).map(|(term, own)| matrix_gap(&CpuRegistration.dense_moments(term), own));
        if is_back && outcome.steps == STEPS { largest(sums.chain(moments)) } else { f64::INFINITY }
    }
}

/// With few bits set, so that many distances are equal.
pub fn descriptors(seed: u64, count: usize) -> Vec<Descriptor> {
    let mut random = Rng::with_seed(seed);
    (0..count).map(|_| std::array::from_fn(|_| random.u32(..) & random.u32(..) & random.u32(..))).collect()
}

/// The largest difference of two sums of outer products, as a share of what the entry's row and column allow.
pub fn matrix_gap<const N: usize>(a: &SMatrix<f64, N, N>, b: &SMatrix<f64, N, N>) -> f64 {
    let scale = |i: usize, j: usize| (a[(i, i)] * a[(j, j)]).sqrt().max(1.0);
    largest((0..N * N).map(|k| (k / N, k % N)).map(|(i, j)| (a[(i, j)] - b[(i, j)]) / scale(i, j)))
}

pub fn sums_gap(a: &DenseSums, b: &DenseSums) -> f64 {
    let joined = |sums: &DenseSums| {
        let last = sums.gradient.push(sums.squares);
        SMatrix::<f64, 7, 7>::from_fn(|i, j| if i.max(j) == 6 { last[i.min(j)] } else { sums.hessian[(i, j)] })
    };
    // The weighted coordinates may sum to nothing, so they are measured against their weight.
    let scale = |i: usize| a.extras[i].abs().max(if i == 0 { a.visible } else { a.extras[1] }).max(1.0);
    let extras = (0..6).map(|i| (a.extras[i] - b.extras[i]) / scale(i));
    let counts = [a.inliers - b.inliers, a.visible - b.visible].map(|gap| gap / a.visible.max(1.0));
    largest(extras.chain(counts).chain([matrix_gap(&joined(a), &joined(b))]))
}

/// Infinite if any is NaN.
fn largest(gaps: impl Iterator<Item = f64>) -> f64 {
    gaps.map(|gap| if gap.is_nan() { f64::INFINITY } else { gap.abs() }).fold(0.0, f64::max)
}

/// A left and a right image of noisy dots on a slope, with a nearer box before it and a plain strip across it.
pub fn stereo_pair(seed: u64, width: usize, height: usize) -> [Image<u8>; 2] {
    let mut random = fastrand::Rng::with_seed(seed);
    let mut right = Image::from_fn(width, height, |x, _| if x % 97 < 85 { random.u8(..240) } else { 100 });
    let left = Image::from_fn(width, height, |x, y| {
        let disparity = if (width / 2..3 * width / 4).contains(&x) { 60 + y % 16 / 3 } else { (x / 9 + y / 5) % 30 };
        x.checked_sub(disparity).map_or(random.u8(..), |x| right.at(x, y))
    });
    right.pixels_mut().iter_mut().for_each(|grey| *grey += random.u8(..6));
    [left, right]
}
