// Preconditioned conjugate gradients. The scalars and the decision to stop stay on the device.
//
// H p is taken as Jᵀ (J p). A rigid motion of a long chain then cancels before the large weights are squared;
// with an assembled H, f32's rounding would be stiffer than the chain.

// Iteration stops when the cost, in squared standard deviations, has about this much left to fall: so much, plus a
// share of what it had at first. A step that large is not the last of Gauss-Newton.
const ENOUGH = 1e-4;
const ENOUGH_SHARE = 1e-9;
// The invocations that share a column of a triangular solve, and a dot product.
const TEAM = 32u;
const WIDE = 128u;

var<workgroup> six_parts: array<Six, GROUP>;
var<workgroup> number_parts: array<f32, WIDE>;

// `part` plus those that the next `count - 1` invocations pass.
fn join_sixes(own: u32, count: u32, part: Six) -> Six {
    six_parts[own] = part;
    workgroupBarrier();
    var sum = part;
    for (var lane = 1u; lane < count; lane++) {
        sum = plus(sum, six_parts[own + lane]);
    }
    return sum;
}

fn join_numbers(own: u32, part: f32) -> f32 {
    number_parts[own] = part;
    for (var half = WIDE / 2u; half > 0u; half /= 2u) {
        workgroupBarrier();
        if own < half {
            number_parts[own] += number_parts[own + half];
        }
    }
    return workgroupUniformLoad(&number_parts[0]);
}

// One unknown's part of Jᵀ times the strips' residuals.
fn gathered(own: u32, share: Share) -> Six {
    let uses = span(at.use_starts, share.item);
    var sum = Six();
    for (var i = uses.x + share.lane; i < uses.y; i += at.lanes) {
        let number = index[at.uses + i];
        sum = plus(sum, times(transposed(term(number)), given(at.residuals, index[at.term_strips + number])));
    }
    return join_sixes(own, select(0u, at.lanes, share.leads), sum);
}

// r = g, x = p = 0.
@compute @workgroup_size(GROUP)
fn begin(@builtin(global_invocation_id) id: vec3u, @builtin(local_invocation_index) own: u32) {
    let share = share_of(id.x);
    let sum = gathered(own, share);
    if share.leads {
        set_vector(R, share.item, plus(sum, prior_gradient(share.item)));
        set_vector(P, share.item, Six());
        answer.x[share.item] = Six();
    }
}

// The columns of a workgroup's task: a piece of the elimination tree. None once iteration has stopped.
fn task_of(group: u32) -> vec2u {
    return select(vec2u(), span(at.task_starts, at.first + group), answer.state == RUNNING);
}

// z = L⁻¹ r.
@compute @workgroup_size(TEAM)
fn ascend(@builtin(workgroup_id) group: vec3u, @builtin(local_invocation_index) own: u32) {
    let task = task_of(group.x);
    for (var turn = task.x; turn < task.y; turn++) {
        let unknown = index[at.task_columns + turn];
        let row = span(at.row_starts, unknown);
        var sum = Six();
        for (var i = row.x + own; i < row.y; i += TEAM) {
            let number = index[at.row_blocks + i];
            sum = plus(sum, times(block(number), vector(Z, index[at.block_columns + number])));
        }
        sum = join_sixes(own, select(0u, min(TEAM, row.y - row.x), own == 0u), sum);
        if own == 0u {
            set_vector(Z, unknown, solve_lower(block(at.roots + unknown), plus(vector(R, unknown), scaled(sum, -1.0))));
        }
        storageBarrier();
        workgroupBarrier();
    }
}

// z = L⁻ᵀ z.
@compute @workgroup_size(TEAM)
fn descend(@builtin(workgroup_id) group: vec3u, @builtin(local_invocation_index) own: u32) {
    let task = task_of(group.x);
    for (var turn = task.y; turn > task.x; turn--) {
        let unknown = index[at.task_columns + turn - 1u];
        let below = span(at.column_starts, unknown) + vec2u(1u, 0u);
        var sum = Six();
        for (var number = below.x + own; number < below.y; number += TEAM) {
            sum = plus(sum, times(transposed(block(number)), vector(Z, index[at.block_rows + number])));
        }
        sum = join_sixes(own, select(0u, min(TEAM, below.y - below.x), own == 0u), sum);
        if own == 0u {
            set_vector(Z, unknown, solve_upper(block(at.roots + unknown), plus(vector(Z, unknown), scaled(sum, -1.0))));
        }
        storageBarrier();
        workgroupBarrier();
    }
}

fn is_finite(x: f32) -> bool {
    return (bitcast<u32>(x) & 0x7f800000u) != 0x7f800000u;
}

// p = z + β p, or the end. One workgroup.
@compute @workgroup_size(WIDE)
fn direct(@builtin(local_invocation_index) own: u32) {
    let unknowns = select(0u, at.unknowns, answer.state == RUNNING);
    let is_first = answer.iterations == 0u;
    let before = answer.energy;
    var part = 0.0;
    for (var i = own; i < unknowns; i += WIDE) {
        part += inner(vector(R, i), vector(Z, i));
    }
    storageBarrier();
    let energy = join_numbers(own, part);
    for (var i = own; i < unknowns; i += WIDE) {
        set_vector(P, i, plus(vector(Z, i), scaled(vector(P, i), select(energy / before, 0.0, is_first))));
    }
    if own == 0u && unknowns > 0u {
        if is_first {
            answer.goal = ENOUGH + ENOUGH_SHARE * energy;
        }
        answer.energy = energy;
        // However little there is to gain, one step is taken.
        let is_done = abs(energy) <= select(answer.goal, 1e-20, is_first);
        answer.state = select(BROKEN, select(RUNNING, CONVERGED, is_done), is_finite(energy) && (is_done || energy > 0.0));
    }
}

// The strips' residuals become J p.
@compute @workgroup_size(GROUP)
fn scatter(@builtin(global_invocation_id) id: vec3u) {
    if id.x >= at.strips || answer.state != RUNNING {
        return;
    }
    let terms = span(at.strip_starts, id.x);
    var sum = Six();
    for (var number = terms.x; number < terms.y; number++) {
        sum = plus(sum, times(term(number), vector(P, index[at.term_unknowns + number])));
    }
    set_residual(id.x, sum);
}

// q = H p.
@compute @workgroup_size(GROUP)
fn gather(@builtin(global_invocation_id) id: vec3u, @builtin(local_invocation_index) own: u32) {
    if answer.state != RUNNING {
        return;
    }
    let share = share_of(id.x);
    let sum = gathered(own, share);
    if share.leads {
        set_vector(Q, share.item, plus(sum, weighted(vector(P, share.item), prior_weights(share.item))));
    }
}

// x += α p, r -= α q. One workgroup.
@compute @workgroup_size(WIDE)
fn advance(@builtin(local_invocation_index) own: u32) {
    let sizes = select(vec2u(), vec2u(at.unknowns, at.strips), answer.state == RUNNING);
    // pᵀ H p as a sum of squares, which cannot come out negative.
    var part = 0.0;
    for (var i = own; i < sizes.x; i += WIDE) {
        part += inner(vector(P, i), weighted(vector(P, i), prior_weights(i)));
    }
    for (var i = own; i < sizes.y; i += WIDE) {
        part += inner(given(at.residuals, i), given(at.residuals, i));
    }
    let alpha = answer.energy / join_numbers(own, part);
    for (var i = own; i < sizes.x; i += WIDE) {
        answer.x[i] = plus(answer.x[i], scaled(vector(P, i), alpha));
        set_vector(R, i, plus(vector(R, i), scaled(vector(Q, i), -alpha)));
    }
    if own == 0u && sizes.x > 0u {
        answer.iterations++;
    }
}
