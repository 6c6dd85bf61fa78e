// Where the solver's kernels find the least-squares problem: see `compute::solver` and `compute::vulkan::plan`.
//
// The whitened Jacobian J is made of strips of six rows. A strip has a term, a 6x6 block, for each unknown that it
// depends on. Edge e is strip e, with terms 2e and 2e + 1.

const GROUP = 64u;

struct Places {
    // The items of this dispatch, and how many invocations share each: a power of two.
    first: u32,
    count: u32,
    lanes: u32,
    unknowns: u32,
    strips: u32,
    // Tables in `index`. Those named `_starts` have one more entry than there are things.
    strip_starts: u32,
    term_unknowns: u32,
    term_strips: u32,
    use_starts: u32,
    uses: u32,
    column_starts: u32,
    block_rows: u32,
    block_columns: u32,
    row_starts: u32,
    row_blocks: u32,
    schedule: u32,
    task_starts: u32,
    task_columns: u32,
    // Arrays in `factors`, which starts with the edges' moments. Those and the points have room for so many edges.
    edge_room: u32,
    points: u32,
    terms: u32,
    residuals: u32,
    priors: u32,
    // Arrays in `work`, which starts with the blocks of H, and later of L.
    roots: u32,
    vectors: u32,
}

// The vectors in `work`: those of conjugate gradients, and the least pivots.
const R = 0u;
const Z = 1u;
const P = 2u;
const Q = 3u;
const LEAST = 4u;

const RUNNING = 0u;
const CONVERGED = 1u;
const BROKEN = 2u;

struct Answer {
    state: u32,
    iterations: u32,
    // rᵀ z: about what the cost has still to fall by; and the value at which to stop.
    energy: f32,
    goal: f32,
    // The solution of H x = g, which is the step negated.
    x: array<Six>,
}

var<immediate> at: Places;
@group(0) @binding(0) var<storage, read> index: array<u32>;
@group(0) @binding(1) var<storage, read_write> factors: array<vec4f>;
@group(0) @binding(2) var<storage, read_write> work: array<vec4f>;
@group(0) @binding(3) var<storage, read_write> answer: Answer;

fn span(starts: u32, thing: u32) -> vec2u {
    return vec2u(index[starts + thing], index[starts + thing + 1u]);
}

fn term(number: u32) -> Block {
    let i = at.terms + 9u * number;
    return unpack(Packed(
        factors[i], factors[i + 1u], factors[i + 2u], factors[i + 3u], factors[i + 4u],
        factors[i + 5u], factors[i + 6u], factors[i + 7u], factors[i + 8u],
    ));
}

fn set_term(number: u32, value: Block) {
    let i = at.terms + 9u * number;
    let v = pack(value);
    factors[i] = v[0]; factors[i + 1u] = v[1]; factors[i + 2u] = v[2];
    factors[i + 3u] = v[3]; factors[i + 4u] = v[4]; factors[i + 5u] = v[5];
    factors[i + 6u] = v[6]; factors[i + 7u] = v[7]; factors[i + 8u] = v[8];
}

// The diagonal blocks of L are kept apart from those of H: unknown j's is block `at.roots + j`.
fn block(number: u32) -> Block {
    let i = 9u * number;
    return unpack(Packed(
        work[i], work[i + 1u], work[i + 2u], work[i + 3u], work[i + 4u],
        work[i + 5u], work[i + 6u], work[i + 7u], work[i + 8u],
    ));
}

fn set_block(number: u32, value: Block) {
    let i = 9u * number;
    let v = pack(value);
    work[i] = v[0]; work[i + 1u] = v[1]; work[i + 2u] = v[2];
    work[i + 3u] = v[3]; work[i + 4u] = v[4]; work[i + 5u] = v[5];
    work[i + 6u] = v[6]; work[i + 7u] = v[7]; work[i + 8u] = v[8];
}

fn given(array_start: u32, number: u32) -> Six {
    return Six(factors[array_start + 2u * number].xyz, factors[array_start + 2u * number + 1u].xyz);
}

fn set_residual(strip: u32, value: Six) {
    factors[at.residuals + 2u * strip] = vec4f(value.low, 0.0);
    factors[at.residuals + 2u * strip + 1u] = vec4f(value.high, 0.0);
}

fn prior_weights(unknown: u32) -> Six {
    return given(at.priors, 2u * unknown);
}

fn prior_gradient(unknown: u32) -> Six {
    return given(at.priors, 2u * unknown + 1u);
}

fn vector(which: u32, unknown: u32) -> Six {
    let i = at.vectors + 2u * (which * at.unknowns + unknown);
    return Six(work[i].xyz, work[i + 1u].xyz);
}

fn set_vector(which: u32, unknown: u32, value: Six) {
    let i = at.vectors + 2u * (which * at.unknowns + unknown);
    work[i] = vec4f(value.low, 0.0);
    work[i + 1u] = vec4f(value.high, 0.0);
}

// An invocation's part in a dispatch. Those past the last item repeat it, so as to reach every barrier.
struct Share {
    item: u32,
    lane: u32,
    // Whether this is the one that writes the item's result.
    leads: bool,
}

fn share_of(invocation: u32) -> Share {
    let item = invocation / at.lanes;
    let lane = invocation % at.lanes;
    return Share(at.first + min(item, at.count - 1u), lane, lane == 0u && item < at.count);
}
