//! A Gauss-Newton step on the device: linearise, assemble, factorise in `f32`, then conjugate gradients with that
//! factor as the preconditioner. The host only lays the problem out and looks in after each batch of iterations.

use super::buffer::Access;
use super::device::{Gpu, Kernel, MOST_BYTES};
use super::plan::Plan;
use super::stream::{Recorder, Stream};
use crate::Task;
use crate::solver::{Problem, SHARED, Six, SolverKernels, Tracked, Vec4, six};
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
const BATCH: Range<u32> = 3..32;
/// Several times what the longest chains need.
const MAX_ITERATIONS: u32 = 400;

/// Room is made for so many items more than a share, so that a small graph does not move at each keyframe.
const SPARE: usize = 256;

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
    edge_room: u32,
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

/// The edges and the other factors' terms that `factors` has places for. While these stay, so does what is in them.
#[derive(Clone, Copy, Default, PartialEq)]
struct Room {
    edges: usize,
    terms: usize,
    /// The strips' residuals and the priors, in `Vec4`s.
    rest: usize,
}

impl Room {
    /// Itself if the problem fits, and otherwise one with a quarter to spare.
    fn for_problem(self, problem: &Problem) -> Self {
        let (edges, terms) = (problem.moments.len(), problem.terms.len());
        let rest = 2 * (edges + problem.residuals.len()) + 4 * problem.unknowns();
        if edges <= self.edges && terms <= self.terms && rest <= self.rest {
            return self;
        }
        let [edges, terms, rest] = [edges, terms, rest].map(|count| count + count / 4 + SPARE);
        Self { edges, terms, rest }
    }
}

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
    /// Uploads the structure. None if the problem is too large for a binding.
    fn load(stream: &mut Stream, problem: &Problem, room: Room) -> VkResult<Option<Self>> {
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
        let ([_, points, _, other_terms, residuals], factors) =
            lay_out([27 * room.edges, 9 * room.edges, 2 * BLOCK * room.edges, BLOCK * room.terms, room.rest]);
        let ([_, vectors], work) = lay_out([BLOCK * (blocks + unknowns), 2 * VECTORS * unknowns]);
        let sizes = [4 * words, 16 * factors, 16 * work, size_of::<Progress>() + unknowns * size_of::<Six>()];
        if sizes.iter().any(|size| *size > MOST_BYTES) {
            return Ok(None);
        }
        stream.reserve_exactly(FACTORS, sizes[FACTORS])?;
        sizes.iter().enumerate().try_for_each(|(binding, size)| stream.reserve(binding, *size))?;
        for (table, start) in tables.iter().zip(table_starts) {
            stream.items(INDEX, 4 * start as usize, table.len()).copy_from_slice(table);
        }
        let lanes = |longest: usize| longest.div_ceil(BLOCKS_A_LANE).next_power_of_two().min(GROUP);
        Ok(Some(Self {
            places: Places {
                unknowns: unknowns as u32,
                strips: plan.strips.len() as u32,
                tables: table_starts,
                edge_room: room.edges as u32,
                points,
                // The edges' terms, which the device makes, end where the others' begin.
                terms: other_terms - (2 * BLOCK * edges) as u32,
                residuals,
                priors: residuals + 2 * plan.strips.len() as u32,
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

    /// Uploads the factors that have changed, or all of them if they have moved, and what the device overwrites.
    fn update(&self, stream: &mut Stream, problem: &mut Problem, have_moved: bool) {
        let offset = |start: u32, skipped: usize| (start as usize + skipped) * size_of::<Vec4>();
        let (places, Problem { moments, points, terms, residuals, priors, .. }) = (&self.places, problem);
        interleave(stream, 0, places.edge_room, moments, have_moved);
        interleave(stream, places.points, places.edge_room, points, have_moved);
        let (first, count) = (offset(places.terms, 2 * BLOCK * self.edges), terms.len());
        stream.scatter(FACTORS, first, count, terms.take_changes(have_moved).map(|(place, term)| (place, *term)));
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

/// Writes the edges that have changed into an array that has all edges' first vectors, then all their second ones,
/// and so on.
fn interleave<const N: usize>(
    stream: &mut Stream,
    start: u32,
    room: u32,
    edges: &mut Tracked<[Vec4; N]>,
    is_all: bool,
) {
    let vectors = edges.take_changes(is_all).flat_map(|(edge, all)| (edge..).step_by(room as usize).zip(*all));
    stream.scatter(FACTORS, start as usize * size_of::<Vec4>(), N * room as usize, vectors);
}

pub(super) struct VulkanSolver {
    gpu: Arc<Gpu>,
    stream: Stream,
    program: Option<Program>,
    room: Room,
    last_iterations: u32,
}

impl VulkanSolver {
    pub(super) fn new(gpu: &Arc<Gpu>) -> VkResult<Self> {
        let stream = Stream::new(
            gpu,
            Task::Optimisation,
            &[Access::Writes, Access::Writes, Access::None, Access::ReadsAndWrites],
        )?;
        Ok(Self { gpu: gpu.clone(), stream, program: None, room: Room::default(), last_iterations: 0 })
    }
}

impl SolverKernels for VulkanSolver {
    fn solve(&mut self, problem: &mut Problem, is_new: bool, step: &mut Vec<Twist>) -> Option<u32> {
        let (stream, before) = (&mut self.stream, self.room);
        if is_new {
            let room = before.for_problem(problem);
            self.program = self.gpu.attempt(|| Program::load(stream, problem, room)).flatten();
            self.room = if self.program.is_some() { room } else { Room::default() };
        }
        let program = self.program.as_ref()?;
        let progress = self.gpu.attempt(|| {
            program.update(stream, problem, self.room != before);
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
