//! Sums of weighted rows on the device: one term at a time, or all the steps of several alignments in one submission.

use super::buffer::Access;
use super::cache::Cache;
use super::device::{Gpu, Kernel};
use super::stream::Stream;
use crate::Task;
use crate::descent::{Descent, Estimate, Outcome, PatchMatch, Rules};
use crate::registration::{DenseSums, DenseTerm, LANES, Row, Samples, Warp};
use ash::prelude::VkResult;
use bytemuck::{Pod, Zeroable, cast_slice};
use std::mem::offset_of;
use std::sync::Arc;
use voxroam_core::model::Moments;

/// The samples and images of about a dozen keyframes: a new one's neighbours, and the ends of its loops.
pub(super) const CACHE_BYTES: usize = 4 << 20;

/// The pyramids that the host holds while the neighbours of a keyframe are aligned together.
pub(super) const HOST_BYTES: usize = 3 << 20;

/// The bindings and constants of `reduce.wgsl` and `align.wgsl`.
const RESIDENT: usize = 0;
const MATCHES: usize = 1;
const WORK: usize = 2;
const JOBS: usize = 3;
const ROWS_A_GROUP: usize = 128;
const MATCH_ENTRIES: usize = 12;
const MOST_MATCHES: usize = 1024;
/// The length of a row of the normal equations, and of the moments.
const NORMAL: u32 = 7;
const OUTER: u32 = 13;
/// A lower triangle row by row, then eight tallies.
type NormalEntries = [f32; 36];
type MomentEntries = [f32; 99];

enum Kind {
    Surface,
    Texture,
    Rows,
    Matches,
}

#[derive(Clone, Copy, Default, Pod, Zeroable)]
#[repr(C)]
struct Term {
    pose: [[f32; 4]; 3],
    camera: [f32; 4],
    turn_rate_and_delay: [f32; 4],
    velocity_and_row_delay: [f32; 4],
    size: [u32; 2],
    sigma: f32,
    level: f32,
    count: u32,
    kind: u32,
    samples: u32,
    image: u32,
}

#[derive(Clone, Copy, Default, Pod, Zeroable)]
#[repr(C)]
struct Progress {
    before_last: Estimate,
    after_last: Estimate,
    steps: u32,
    is_done: u32,
    padding: [u32; 2],
}

/// How `Job` begins. The results come after it.
#[derive(Clone, Copy, Default, Pod, Zeroable)]
#[repr(C)]
struct Job {
    terms: [Term; 3],
    rules: Rules,
    image_motion: [[[f32; 6]; 6]; 2],
    most_steps: u32,
    voters: u32,
    first_match: u32,
    parts: u32,
    progress: Progress,
}

const SUMS: usize = size_of::<Job>();
const MOMENTS: usize = SUMS + 3 * size_of::<NormalEntries>();
const JOB_BYTES: usize = (MOMENTS + 3 * size_of::<MomentEntries>()).next_multiple_of(16);

impl Term {
    fn new(kind: Kind, count: usize, warp: &Warp, sigma: f32) -> Self {
        let pose = glam::Mat4::from(warp.target_from_source);
        Self {
            pose: [0, 1, 2].map(|row| pose.row(row).into()),
            camera: [warp.camera.fx, warp.camera.fy, warp.camera.cx, warp.camera.cy],
            turn_rate_and_delay: warp.turn_rate.extend(warp.delay).into(),
            velocity_and_row_delay: warp.velocity.extend(warp.row_delay).into(),
            sigma,
            count: count as u32,
            kind: kind as u32,
            ..Self::default()
        }
    }

    /// With its samples and its image.
    fn dense<'a>(term: &DenseTerm<'a>) -> (Self, [&'a [u8]; 2]) {
        let (kind, samples, groups, level) = match term.samples {
            Samples::Surface { surfels, gate } => (Kind::Surface, cast_slice(surfels), surfels.len(), gate),
            Samples::Texture { texels, gain } => (Kind::Texture, cast_slice(texels), texels.len(), gain),
        };
        let size = [term.image.width() as u32, term.image.height() as u32];
        let count = if size[0].min(size[1]) < 2 { 0 } else { groups * LANES };
        (
            Self { size, level, ..Self::new(kind, count, &term.warp, term.sigma) },
            [samples, cast_slice(term.image.pixels())],
        )
    }
}

/// The samples and the image of a job's first term, and of its second.
type Arrays<'a> = [&'a [u8]; 4];

impl Job {
    fn of<'a>(descent: &Descent<'a>) -> (Self, Arrays<'a>) {
        let Descent { matches, match_warp, match_sigma, most_steps, rules, .. } = *descent;
        let (surface, [surfels, depth]) = Term::dense(&descent.surface);
        let no_texture = (Term { level: 1.0, ..Term::new(Kind::Texture, 0, &match_warp, 1.0) }, [&[][..]; 2]);
        let (texture, [texels, luma]) = descent.texture.as_ref().map_or(no_texture, Term::dense);
        let job = Self {
            terms: [surface, texture, Term::new(Kind::Matches, 2 * matches.len(), &match_warp, match_sigma)],
            rules,
            image_motion: descent.image_motion.map(|form| form.cast::<f32>().into()),
            most_steps,
            voters: matches.iter().map(|found| found.has_a_say).sum(),
            ..Self::default()
        };
        (job, [surfels, depth, texels, luma])
    }
}

fn entry(triangle: &[f32], i: usize, j: usize) -> f64 {
    triangle[i.max(j) * (i.max(j) + 1) / 2 + i.min(j)].into()
}

pub(super) struct Reducer {
    stream: Stream,
    cache: Cache,
}

impl Reducer {
    pub(super) fn new(gpu: &Arc<Gpu>) -> VkResult<Self> {
        let accesses = [Access::Writes, Access::Writes, Access::None, Access::ReadsAndWrites];
        Ok(Self { stream: Stream::new(gpu, Task::Reductions, &accesses)?, cache: Cache::new(RESIDENT, CACHE_BYTES) })
    }

    pub(super) fn dense_sums(&mut self, term: &DenseTerm) -> VkResult<DenseSums> {
        self.reduce(Term::dense(term), NORMAL).map(|()| self.sums(0, 0))
    }

    pub(super) fn dense_moments(&mut self, term: &DenseTerm) -> VkResult<Moments> {
        self.reduce(Term::dense(term), OUTER).map(|()| self.moments(0, 0))
    }

    pub(super) fn row_moments(&mut self, rows: &[Row]) -> VkResult<Moments> {
        let term = Term { count: rows.len() as u32, kind: Kind::Rows as u32, ..Term::default() };
        self.reduce((term, [cast_slice(rows), &[]]), OUTER).map(|()| self.moments(0, 0))
    }

    /// None at all if one has too many matches.
    pub(super) fn descend(&mut self, descents: &[Descent]) -> VkResult<Vec<Option<Outcome>>> {
        if descents.is_empty() || descents.iter().any(|descent| descent.matches.len() > MOST_MATCHES) {
            return Ok(Vec::new());
        }
        let (mut jobs, arrays): (Vec<_>, Vec<_>) = descents.iter().map(Job::of).unzip();
        let mut matches = 0;
        self.stream.reserve(MATCHES, descents.iter().map(|descent| size_of_val(descent.matches)).sum())?;
        for (job, descent) in jobs.iter_mut().zip(descents) {
            let place = self.stream.items(MATCHES, matches * size_of::<PatchMatch>(), descent.matches.len());
            place.copy_from_slice(descent.matches);
            job.first_match = matches as u32;
            matches += descent.matches.len();
        }
        let groups = self.load(&mut jobs, &arrays, matches)?;
        self.stream.run(|recorder| {
            let round = |columns: u32| [columns, groups as u32];
            recorder.dispatch(Kernel::ImprovePose, &round(0), jobs.len());
            for _ in 0..jobs.iter().map(|job| job.most_steps).max().unwrap_or(0) {
                recorder.dispatch(Kernel::Reduce, &round(NORMAL), groups * jobs.len());
                recorder.dispatch(Kernel::ImprovePose, &round(NORMAL), jobs.len());
            }
            recorder.dispatch(Kernel::Reduce, &round(OUTER), groups * jobs.len());
            recorder.dispatch(Kernel::Total, &round(OUTER), jobs.len());
        })?;
        Ok(jobs.iter().enumerate().map(|(number, job)| self.outcome(number, job.most_steps)).collect())
    }

    /// None unless it has stayed finite.
    fn outcome(&mut self, job: usize, most_steps: u32) -> Option<Outcome> {
        let progress = job * JOB_BYTES + offset_of!(Job, progress);
        let Progress { before_last, after_last, steps, .. } = self.stream.items(JOBS, progress, 1)[0];
        let (sums, moments) = ([0, 1].map(|term| self.sums(job, term)), [0, 1, 2].map(|term| self.moments(job, term)));
        let is_sound = (1..=most_steps).contains(&steps)
            && cast_slice::<_, f32>(&[before_last, after_last]).iter().all(|x| x.is_finite())
            && moments.iter().flatten().all(|x| x.is_finite());
        is_sound.then_some(Outcome { steps, before_last, sums, after_last, moments })
    }

    fn reduce(&mut self, (term, [samples, image]): (Term, [&[u8]; 2]), columns: u32) -> VkResult<()> {
        let job = Job { terms: [term, Term::default(), Term::default()], ..Job::default() };
        let groups = self.load(&mut [job], &[[samples, image, &[], &[]]], 0)?;
        self.stream.run(|recorder| {
            recorder.dispatch(Kernel::Reduce, &[columns, groups as u32], groups);
            recorder.dispatch(Kernel::Total, &[columns, groups as u32], 1);
        })
    }

    /// Puts jobs on the device, with their arrays and with room for so many matches. Returns how many workgroups the
    /// largest needs.
    fn load(&mut self, jobs: &mut [Job], arrays: &[Arrays], matches: usize) -> VkResult<usize> {
        let starts = self.cache.place(&mut self.stream, arrays.as_flattened())?;
        let groups_of = |job: &Job| job.terms.iter().map(|term| (term.count as usize).div_ceil(ROWS_A_GROUP)).sum();
        let groups: usize = jobs.iter().map(groups_of).max().unwrap_or(0);
        let parts = |job: usize| matches * MATCH_ENTRIES + job * groups * size_of::<MomentEntries>() / size_of::<f32>();
        self.stream.reserve(WORK, parts(jobs.len()) * size_of::<f32>())?;
        self.stream.reserve(JOBS, jobs.len() * JOB_BYTES)?;
        for (number, (job, starts)) in jobs.iter_mut().zip(starts.chunks(4)).enumerate() {
            for (term, starts) in job.terms.iter_mut().zip(starts.as_chunks::<2>().0) {
                [term.samples, term.image] = starts.map(|start| (start / size_of::<u32>()) as u32);
            }
            job.parts = parts(number) as u32;
            self.stream.items(JOBS, number * JOB_BYTES, 1)[0] = *job;
        }
        Ok(groups)
    }

    /// One term's entries among the results that start at this byte of a job.
    fn entries<T>(&mut self, job: usize, results: usize, term: usize) -> &[f32] {
        self.stream.items(JOBS, job * JOB_BYTES + results + term * size_of::<T>(), size_of::<T>() / size_of::<f32>())
    }

    fn sums(&mut self, job: usize, term: usize) -> DenseSums {
        let entries = self.entries::<NormalEntries>(job, SUMS, term);
        let [inliers, visible, extras @ ..]: [f64; 8] = std::array::from_fn(|i| entries[entries.len() - 8 + i].into());
        DenseSums {
            hessian: nalgebra::Matrix6::from_fn(|i, j| entry(entries, i, j)),
            gradient: nalgebra::Vector6::from_fn(|i, _| entry(entries, 6, i)),
            squares: entry(entries, 6, 6),
            inliers,
            visible,
            extras,
        }
    }

    fn moments(&mut self, job: usize, term: usize) -> Moments {
        let entries = self.entries::<MomentEntries>(job, MOMENTS, term);
        Moments::from_fn(|i, j| entry(entries, i, j))
    }
}
