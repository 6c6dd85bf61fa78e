//! The kernels that have a twin on the device, at the sizes that a 640x480 camera gives them.
//!
//! Each is given the same input again and again, so a device finds it resident.

use super::{DeviceRun, Line, Timing, traffic};
use voxroam_compute::Compute;
use voxroam_compute::fusion::Block;
use voxroam_compute::registration::{Nearest, RegistrationKernels};
use voxroam_compute::stereo::DISPARITIES;
use voxroam_compute::trials::{
    self, BLOCKS, DESCENT_TOLERANCE, DESCRIPTORS, DenseTrial, FusionTrial, SAMPLES, SETS, STEPS, TOLERANCE,
};
use voxroam_core::error::Result;
use voxroam_core::geometry::Image;

const ROWS: usize = 2 * trials::MATCHES;

/// `rate` is the machine's [`copy_rate`](super::copy_rate).
pub(crate) fn kernels(device: Option<&Compute>, rate: f64) -> Result<Vec<Line>> {
    let (trial, bench) = (DenseTrial::new(1, SAMPLES), Bench { device, rate });
    let (surface, texture, rows) = (trial.surface(), trial.texture(), &trial.rows[..ROWS]);
    let surface_bytes = size_of_val(&trial.surfels[..]) + size_of_val(trial.depth.pixels());
    let texture_bytes = size_of_val(&trial.texels[..]) + size_of_val(trial.luma.pixels());
    let descriptors = trials::descriptors(1, DESCRIPTORS * (1 + SETS));
    let sets: Vec<_> = descriptors.chunks(DESCRIPTORS).collect();
    let dense = |what: &str| format!("{what}, {SAMPLES} samples");
    Ok(vec![
        bench.line(dense("surface sums"), surface_bytes, |k| k.dense_sums(&surface), trials::sums_gap, TOLERANCE),
        bench.line(dense("texture sums"), texture_bytes, |k| k.dense_sums(&texture), trials::sums_gap, TOLERANCE),
        bench.line(dense("dense moments"), surface_bytes, |k| k.dense_moments(&surface), trials::matrix_gap, TOLERANCE),
        bench.line(
            format!("sparse moments, {ROWS} rows"),
            size_of_val(rows),
            |kernels| kernels.row_moments(rows),
            trials::matrix_gap,
            TOLERANCE,
        ),
        bench.line(
            format!("matching, {DESCRIPTORS} against {SETS} x {DESCRIPTORS}"),
            size_of_val(&descriptors[..]) + DESCRIPTORS * SETS * size_of::<Nearest>(),
            |kernels| kernels.nearest(sets[0], &sets[1..]),
            |a, b| share_unequal(a, b),
            0.0,
        ),
        bench.edge(&trial, (STEPS as usize + 1) * (surface_bytes + texture_bytes)),
        bench.fusion()?,
        bench.stereo(),
    ])
}

fn share_unequal<T: PartialEq>(a: &[T], b: &[T]) -> f64 {
    (0..a.len()).filter(|i| a.get(*i) != b.get(*i)).count() as f64 / a.len() as f64
}

struct Bench<'a> {
    device: Option<&'a Compute>,
    rate: f64,
}

impl Bench<'_> {
    fn line<T>(
        &self,
        job: String,
        bytes: usize,
        work: impl Fn(&mut dyn RegistrationKernels) -> T,
        gap: impl Fn(&T, &T) -> f64,
        tolerance: f64,
    ) -> Line {
        let run = |compute: &Compute| {
            let mut kernels = compute.registration();
            (Timing::typical(compute, || work(kernels.as_mut())), work(kernels.as_mut()))
        };
        let (cpu, expected) = run(&Compute::default());
        let compare =
            |(timing, result)| DeviceRun { timing, gap: gap(&expected, &result), tolerance, iterations: None };
        Line { job, floor: traffic(bytes, self.rate), cpu, device: self.device.map(run).map(compare) }
    }

    /// All the sums and moments of one alignment, which a device does in one submission.
    fn edge(&self, trial: &DenseTrial, bytes: usize) -> Line {
        let time = |compute: &Compute| {
            let mut kernels = compute.registration();
            Timing::typical(compute, || trial.align(kernels.as_mut()))
        };
        let device = self.device.map(|compute| DeviceRun {
            timing: time(compute),
            gap: trial.descent_gap(compute.registration().as_mut()),
            tolerance: DESCENT_TOLERANCE,
            iterations: None,
        });
        let job = format!("an edge's {STEPS} steps and its moments");
        Line { job, floor: traffic(bytes, self.rate), cpu: time(&Compute::default()), device }
    }

    fn stereo(&self) -> Line {
        let [left, right] = trials::stereo_pair(1, 320, 240);
        let run = |compute: &Compute| {
            let (mut matcher, mut out) = (compute.matcher(), Image::default());
            (Timing::typical(compute, || matcher.disparities(&left, &right, &mut out)), out)
        };
        let (cpu, expected) = run(&Compute::default());
        let device = self.device.map(run).map(|(timing, out)| DeviceRun {
            timing,
            gap: share_unequal(expected.pixels(), out.pixels()),
            tolerance: 0.0,
            iterations: None,
        });
        // Each of a pixel's costs is written once and read once.
        let floor = traffic(2 * DISPARITIES * left.pixels().len(), self.rate);
        Line { job: format!("stereo, 320x240, {DISPARITIES} disparities"), floor, cpu, device }
    }

    /// Adding and removing take turns, so the time is that of either.
    fn fusion(&self) -> Result<Line> {
        let run = |compute: &Compute| -> Result<_> {
            let (mut trial, mut outcome) = (FusionTrial::new(1, BLOCKS, compute)?, Ok(()));
            let timing = Timing::typical(compute, || {
                outcome = outcome.clone().and(trial.run());
                trial.projection.sign *= -1;
            });
            if trial.projection.sign > 0 {
                trial.run()?;
            }
            outcome.map(|()| (timing, trial))
        };
        let (cpu, mut expected) = run(&Compute::default())?;
        let device = self.device.map(run).transpose()?.map(|(timing, mut trial)| DeviceRun {
            timing,
            gap: share_unequal(&expected.blocks(), &trial.blocks()),
            tolerance: 0.0,
            iterations: None,
        });
        let bytes = 2 * BLOCKS * size_of::<Block>() + size_of_val(&expected.texels[..]);
        Ok(Line { job: format!("fusion or removal, {BLOCKS} blocks"), floor: traffic(bytes, self.rate), cpu, device })
    }
}
