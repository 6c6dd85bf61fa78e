//! A Gauss-Newton step on the device: linearise, assemble, factorise in `f32`, then conjugate gradients with that
//! factor as the preconditioner. The host only lays the problem out and looks in after each batch of iterations.

use super::buffer::Access;
use super::device::{Gpu, Kernel, MOST_BYTES};
use super::plan::Plan;
use super::stream::{Recorder, Stream};
use crate::Task;
use crate::solver::{Problem, SHARED, Six, SolverKernels, Vec4, six};
use ash::prelude::VkResult;
use bytemuck::{Pod, Zeroable};
use std::ops::Range;
use std::sync::Arc;
use voxroam_core::geometry::Twist;

/// The bindings of `problem.wgsl`. The host never touches the third, `work`.
const INDEX: usize = 0;
const FACTORS: usize = 1;
const ANSWER: usize = 3;
const GROUP: usize = 64;
const VECTORS: usize = 5;
/// A block's length in `Vec4`s.
const BLOCK: usize = 9;
/// A row of L is shared among invocations until each has about so many blocks.
const BLOCKS_A_LANE: usize = 8;
/// The iterations of one submission. Those that come after convergence do nothing, but still cost their dispatches.
const BATCH: Range<u32> = 2..32;
/// Several times what the longest chains need.
const MAX_ITERATIONS: u32 = 400;

/// `Places` in `problem.wgsl`.
#[derive(Clone, Copy, Default, Pod, Zeroable)]
#[repr(C)]
struct Places {
    first: u32,
    count: u32,
    lanes: u32,
    unknowns: u32,
    strips: u32,
    tables: [u32; 13],
    points: u32,
    terms: u32,
    residuals: u32,
    priors: u32,
    roots: u32,
    vectors: u32,
}

/// How `Answer` in `problem.wgsl` begins.
#[derive(Clone, Copy, Default, Pod, Zeroable)]
#[repr(C)]
struct Progress {
    state: u32,
    iterations: u32,
    energy: f32,
    goal: f32,
}

const RUNNING: u32 = 0;
const CONVERGED: u32 = 1;

/// A structure that is on the device, and the dispatches that it takes.
struct Program {
    places: Places,
    edges: usize,
    /// All blocks, and the first in the shared unknowns' columns.
    blocks: usize,
    shared_block: usize,
    /// Each level's place in the schedule, and its lanes.
    levels: Vec<(Range<usize>, usize)>,
    stages: Vec<Range<usize>>,
}

impl Program {
    /// Uploads the structure and the moments. None if the problem is too large for a binding.
    fn load(stream: &mut Stream, problem: &Problem) -> VkResult<Option<Self>> {
        let plan = Plan::of(problem);
        let (unknowns, edges, blocks) = (problem.unknowns(), problem.moments.len(), plan.block_columns.len());
        let tables = [
            &plan.strips.starts,
            &plan.strips.items,
            &plan.term_strips,
            &plan.uses.starts,
            &plan.uses.items,
            &plan.columns.starts,
            &plan.columns.items,
            &plan.block_columns,
            &plan.rows.starts,
            &plan.rows.items,
            &plan.levels.items,
            &plan.tasks.starts,
            &plan.tasks.items,
        ];
        let (table_starts, words) = lay_out(tables.map(Vec::len));
        let ([_, points, terms, residuals, priors], factors) = lay_out([
            size_of_val(&problem.moments[..]) / size_of::<Vec4>(),
            size_of_val(&problem.points[..]) / size_of::<Vec4>(),
            BLOCK * plan.term_strips.len(),
            2 * plan.strips.len(),
            4 * unknowns,
        ]);
        let ([_, vectors], work) = lay_out([BLOCK * (blocks + unknowns), 2 * VECTORS * unknowns]);
        let sizes = [4 * words, 16 * factors, 16 * work, size_of::<Progress>() + unknowns * size_of::<Six>()];
        if sizes.iter().any(|size| *size > MOST_BYTES) {
            return Ok(None);
        }
        sizes.iter().enumerate().try_for_each(|(binding, size)| stream.reserve(binding, *size))?;
        for (table, start) in tables.iter().zip(table_starts) {
            stream.items(INDEX, 4 * start as usize, table.len()).copy_from_slice(table);
        }
        interleave(stream, 0, &problem.moments);
        let lanes = |longest: usize| longest.div_ceil(BLOCKS_A_LANE).next_power_of_two().min(GROUP);
        Ok(Some(Self {
            places: Places {
                unknowns: unknowns as u32,
                strips: plan.strips.len() as u32,
                tables: table_starts,
                points,
                terms,
                residuals,
                priors,
                roots: blocks as u32,
                vectors,
                ..Places::default()
            },
            edges,
            blocks,
            shared_block: plan.columns.span(unknowns - SHARED).start,
            levels: plan.longest_rows.iter().enumerate().map(|(i, row)| (plan.levels.span(i), lanes(*row))).collect(),
            stages: plan.stages,
        }))
    }

    /// Uploads what changes with the linearisation point.
    fn update(&self, stream: &mut Stream, problem: &Problem) {
        let offset = |start: u32, skipped: usize| (start as usize + skipped) * size_of::<Vec4>();
        let (places, Problem { terms, residuals, priors, .. }) = (&self.places, problem);
        interleave(stream, offset(places.points, 0), &problem.points);
        stream.items(FACTORS, offset(places.terms, 2 * BLOCK * self.edges), terms.len()).copy_from_slice(terms);
        stream.items(FACTORS, offset(places.residuals, 2 * self.edges), residuals.len()).copy_from_slice(residuals);
        for (out, prior) in stream.items(FACTORS, offset(places.priors, 0), priors.len()).iter_mut().zip(priors) {
            *out = prior.each_ref().map(six);
        }
        stream.items(ANSWER, 0, 1)[0] = Progress::default();
    }

    /// Runs a kernel on some items, with `lanes` invocations for each. A whole [`GROUP`] means a workgroup each.
    fn over(&self, recorder: &mut Recorder, kernel: Kernel, items: &Range<usize>, lanes: usize) {
        let places =
            Places { first: items.start as u32, count: items.len() as u32, lanes: lanes as u32, ..self.places };
        recorder.dispatch(kernel, &places, (items.len() * lanes).div_ceil(GROUP));
    }

    fn over_unknowns(&self, recorder: &mut Recorder, kernel: Kernel) {
        let unknowns = self.places.unknowns as usize;
        self.over(recorder, kernel, &(0..unknowns - SHARED), 1);
        self.over(recorder, kernel, &(unknowns - SHARED..unknowns), GROUP);
    }

    fn start(&self, recorder: &mut Recorder) {
        self.over(recorder, Kernel::Linearise, &(0..self.edges), 1);
        self.over(recorder, Kernel::Assemble, &(0..self.shared_block), 1);
        self.over(recorder, Kernel::Assemble, &(self.shared_block..self.blocks), GROUP);
        for (height, (blocks, lanes)) in self.levels.iter().enumerate() {
            if height > 0 {
                self.over(recorder, Kernel::Eliminate, blocks, *lanes);
            }
            self.over(recorder, Kernel::Divide, blocks, 1);
        }
        self.over_unknowns(recorder, Kernel::Begin);
        self.precondition(recorder);
    }

    fn precondition(&self, recorder: &mut Recorder) {
        self.stages.iter().for_each(|tasks| self.over(recorder, Kernel::Ascend, tasks, GROUP));
        self.stages.iter().rev().for_each(|tasks| self.over(recorder, Kernel::Descend, tasks, GROUP));
        recorder.dispatch(Kernel::Direct, &self.places, 1);
    }

    fn iterate(&self, recorder: &mut Recorder) {
        self.over(recorder, Kernel::Scatter, &(0..self.places.strips as usize), 1);
        self.over_unknowns(recorder, Kernel::Gather);
        recorder.dispatch(Kernel::Advance, &self.places, 1);
        self.precondition(recorder);
    }

    /// Iterates until the device stops, with `expected` iterations in the first submission.
    fn run(&self, stream: &mut Stream, expected: u32) -> VkResult<Progress> {
        let mut submitted = 0;
        loop {
            let batch = expected.max(submitted).clamp(BATCH.start, BATCH.end);
            stream.run(|recorder| {
                if submitted == 0 {
                    self.start(recorder);
                }
                (0..batch).for_each(|_| self.iterate(recorder));
            })?;
            submitted += batch;
            let mut progress: Progress = stream.items(ANSWER, 0, 1)[0];
            // The verdict must not depend on where the batches happened to end.
            if progress.iterations > MAX_ITERATIONS {
                progress.state = RUNNING;
            } else if progress.state == RUNNING && submitted <= MAX_ITERATIONS {
                continue;
            }
            return Ok(progress);
        }
    }
}

/// Where arrays of these lengths start when they are put one after another, and where they end.
fn lay_out<const N: usize>(lengths: [usize; N]) -> ([u32; N], usize) {
    let mut end = 0;
    let starts = lengths.map(|length| {
        end += length;
        (end - length) as u32
    });
    (starts, end)
}

/// Writes all edges' first vectors, then all their second ones, and so on.
fn interleave<const N: usize>(stream: &mut Stream, offset: usize, edges: &[[Vec4; N]]) {
    /// So many edges stay in the cache while their vectors are picked out.
    const AT_ONCE: usize = 32;
    let out = stream.items::<Vec4>(FACTORS, offset, N * edges.len());
    for (chunk, first) in edges.chunks(AT_ONCE).zip((0..).step_by(AT_ONCE)) {
        for field in 0..N {
            out[field * edges.len() + first..].iter_mut().zip(chunk).for_each(|(out, edge)| *out = edge[field]);
        }
    }
}

pub(super) struct VulkanSolver {
    gpu: Arc<Gpu>,
    stream: Stream,
    program: Option<Program>,
    last_iterations: u32,
}

impl VulkanSolver {
    pub(super) fn new(gpu: &Arc<Gpu>) -> VkResult<Self> {
        let stream = Stream::new(
            gpu,
            Task::Optimisation,
            &[Access::Writes, Access::Writes, Access::None, Access::ReadsAndWrites],
        )?;
        Ok(Self { gpu: gpu.clone(), stream, program: None, last_iterations: 0 })
    }
}

impl SolverKernels for VulkanSolver {
    fn solve(&mut self, problem: &Problem, is_new: bool, step: &mut Vec<Twist>) -> Option<u32> {
        let stream = &mut self.stream;
        if is_new {
            self.program = self.gpu.attempt(|| Program::load(stream, problem)).flatten();
        }
        let program = self.program.as_ref()?;
        let progress = self.gpu.attempt(|| {
            program.update(stream, problem);
            program.run(stream, self.last_iterations + 1)
        })?;
        self.last_iterations = progress.iterations;
        let unpack = |x: &Six| Twist::from_fn(|i, _| -f64::from(x[i / 3][i % 3]));
        step.clear();
        step.extend(stream.items(ANSWER, size_of::<Progress>(), problem.unknowns()).iter().map(unpack));
        (progress.state == CONVERGED && step.iter().flatten().all(|x| x.is_finite())).then_some(progress.iterations)
    }

    fn is_lost(&self) -> bool {
        self.gpu.is_lost()
    }
}
