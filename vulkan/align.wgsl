// The Gauss-Newton step between two rounds of `reduce`, so that a whole alignment is one submission: the twin of
// `Aligner::step`, for a view without a prior. The terms are the surface, the texture and the matches, in that order.

const MOST_MATCHES = 1024u;
const UNBIAS = 1.12;
const DAMPING = 100.0;
const ROUNDING = 1e-6;
// A motion counts as moving the image by at least this share of them all, which is far above rounding.
const LEAST_MOTION = 1e-4;
const RAYLEIGH_MEDIAN = 1.177;
const LEAST_MATCH_SIGMA = 0.2;
const FOUND_WITHIN = 2.0;
const INVERSE_DEPTHS = vec2f(1e-3, 10.0);
// Each takes an eigenvalue half as far again from the threshold.
const PURIFICATIONS = 24u;

// `descent::Rules`, and what else stays the same over the steps.
struct Descent {
    independent: vec3f,
    handful: f32,
    least_sigmas: vec2f,
    most_sigmas: vec2f,
    gate: vec3f,
    few_matches: f32,
    along_normals: f32,
    along_gradients: f32,
    range: f32,
    converged: f32,
    across_edges: Packed,
    image_motion: Packed,
    most_steps: u32,
    // The matches that have a say.
    voters: u32,
    // Where the job's matches start, and its workgroups' sums in `work`.
    first_match: u32,
    parts: u32,
}

struct Estimate {
    pose: mat3x4f,
    // Of the matches, the surface and the texture.
    sigmas: vec3f,
    gain: f32,
}

struct Progress {
    before_last: Estimate,
    after_last: Estimate,
    steps: u32,
    is_done: u32,
}

struct Match {
    point: vec3f,
    has_a_say: u32,
    pixel: vec2f,
    inverse_depth: f32,
    // Zero unless it is a landmark.
    spread: f32,
    whiten: vec4f,
}

struct Equations {
    hessian: Block,
    gradient: Six,
}

// Some motions, as the columns of `basis`. Only the combinations that `projector` keeps are in use.
struct Directions {
    basis: Block,
    projector: Block,
}

@group(0) @binding(1) var<storage, read_write> matches: array<Match>;

// The bits of the matches' errors, which sort as the errors do.
var<workgroup> errors: array<u32, MOST_MATCHES>;

fn all_of(value: f32) -> Six {
    return Six(vec3f(value), vec3f(value));
}

fn block_times(m: Block, factor: f32) -> Block {
    return Block(m.a * factor, m.b * factor, m.c * factor, m.d * factor);
}

fn raised(m: Block, by: f32) -> Block {
    return sum_of(m, from_diagonal(all_of(by)));
}

fn trace(m: Block) -> f32 {
    return inner(diagonal(m), all_of(1.0));
}

// Bᵀ M B.
fn in_basis(m: Block, basis: Block) -> Block {
    return product(transposed(basis), product(m, basis));
}

// `weight` in each direction that the projector drops.
fn outside(projector: Block, weight: f32) -> Block {
    return raised(block_times(projector, -weight), weight);
}

fn cross_matrix(v: vec3f) -> mat3x3f {
    return mat3x3f(0.0, v.z, -v.y, -v.z, 0.0, v.x, v.y, -v.x, 0.0);
}

fn entry_of(which: u32, i: u32, j: u32) -> f32 {
    return jobs[job].sums[which * NORMAL_ENTRIES + max(i, j) * (max(i, j) + 1u) / 2u + min(i, j)];
}

fn column_of(which: u32, j: u32) -> Six {
    return Six(
        vec3f(entry_of(which, 0u, j), entry_of(which, 1u, j), entry_of(which, 2u, j)),
        vec3f(entry_of(which, 3u, j), entry_of(which, 4u, j), entry_of(which, 5u, j)),
    );
}

fn hessian_of(which: u32) -> Block {
    return from_columns(
        column_of(which, 0u), column_of(which, 1u), column_of(which, 2u),
        column_of(which, 3u), column_of(which, 4u), column_of(which, 5u),
    );
}

fn tally(which: u32, number: u32) -> f32 {
    return jobs[job].sums[which * NORMAL_ENTRIES + 28u + number];
}

// The projector onto the eigenvectors whose values are below `share`, by McWeeny's purification. Unlike an
// eigendecomposition, that takes only products of whole blocks.
fn below(seen: Block, share: f32) -> Block {
    let root = divided(from_diagonal(all_of(sqrt(share))), cholesky(raised(seen, share), all_of(0.5 * share)));
    var x = product(root, transposed(root));
    for (var i = 0u; i < PURIFICATIONS; i++) {
        x = product(product(x, x), raised(block_times(x, -2.0), 3.0));
    }
    return x;
}

// `Directions::along_surface`.
fn along_surface() -> Directions {
    let weight = max(tally(0u, 3u), 1e-20);
    let centre = vec3f(tally(0u, 4u), tally(0u, 5u), tally(0u, 6u)) / weight;
    let spread = tally(0u, 7u) / weight - dot(centre, centre);
    if !(spread > 0.0) {
        return Directions();
    }
    let turn = inverseSqrt(spread);
    var basis = from_diagonal(Six(vec3f(turn), vec3f(1.0)));
    basis.c = cross_matrix(centre * turn);
    let projector = below(block_times(in_basis(hessian_of(0u), basis), 1.0 / weight), jobs[job].descent.along_normals);
    return Directions(product(basis, projector), projector);
}

// `Directions::along_edges`.
fn along_edges(free: Directions) -> Directions {
    let moved = in_basis(unpack(jobs[job].descent.image_motion), free.basis);
    let size = max(trace(moved), 1e-6);
    let unused = outside(free.projector, size);
    let root = cholesky(raised(sum_of(moved, unused), LEAST_MOTION * size), all_of(0.5 * LEAST_MOTION * size));
    let seen = sum_of(in_basis(unpack(jobs[job].descent.across_edges), free.basis), unused);
    let projector = below(divided(transposed(divided(seen, root)), root), jobs[job].descent.along_gradients);
    return Directions(product(divided(free.basis, root), projector), projector);
}

// `Directions::release`.
fn release(given: Equations, directions: Directions) -> Equations {
    let rounding = from_diagonal(scaled(diagonal(given.hessian), ROUNDING));
    let stiffness = in_basis(sum_of(given.hessian, rounding), directions.basis);
    let size = max(trace(stiffness), 1e-9);
    let root = cholesky(sum_of(stiffness, outside(directions.projector, size)), all_of(ROUNDING * size));
    let pull = divided(product(given.hessian, directions.basis), root);
    let slope = solve_lower(root, times(transposed(directions.basis), given.gradient));
    let hessian = sum_of(given.hessian, negated(product(pull, transposed(pull))));
    let gradient = plus(given.gradient, scaled(times(pull, slope), -1.0));
    // Only the damping holds these directions, so what rounding has left in them would move the pose by millimetres.
    let gram = product(transposed(directions.basis), directions.basis);
    let extent = max(trace(gram), 1e-20);
    let unit = divided(directions.basis, cholesky(sum_of(gram, outside(directions.projector, extent)), all_of(ROUNDING * extent)));
    let rest = outside(product(unit, transposed(unit)), 1.0);
    return Equations(in_basis(hessian, rest), times(rest, gradient));
}

// A term's weight. A dense one's noise also moves to what its residuals show.
fn weigh_term(which: u32) -> f32 {
    let count = tally(which, 0u);
    if count <= jobs[job].descent.handful {
        return 0.0;
    }
    var share = jobs[job].descent.independent[which] / (jobs[job].descent.independent[which] + count);
    if which < 2u {
        let before = jobs[job].terms[which].sigma;
        let shown = before * UNBIAS * sqrt(entry_of(which, 6u, 6u) / count);
        let sigma = clamp(shown, jobs[job].descent.least_sigmas[which], jobs[job].descent.most_sigmas[which]);
        jobs[job].terms[which].sigma = sigma;
        share *= before * before / (sigma * sigma);
    }
    return share;
}

fn estimate() -> Estimate {
    let sigmas = vec3f(jobs[job].terms[2].sigma, jobs[job].terms[0].sigma, jobs[job].terms[1].sigma);
    return Estimate(jobs[job].terms[0].pose, sigmas, jobs[job].terms[1].level);
}

// Rodrigues' formula, less the identity. Small angles take the series, since a device's sine may be coarse.
fn change_by(turn: vec3f) -> mat3x3f {
    let square = dot(turn, turn);
    var factors = vec2f(1.0, 0.5) - square * (vec2f(1.0 / 6.0, 1.0 / 24.0) - square * vec2f(1.0 / 120.0, 1.0 / 720.0));
    if square > 0.1 {
        factors = vec2f(sin(sqrt(square)) * inverseSqrt(square), (1.0 - cos(sqrt(square))) / square);
    }
    let k = cross_matrix(turn);
    return k * factors.x + k * k * factors.y;
}

fn take_step() {
    // As it was before the matches were weighed, which is part of a step.
    jobs[job].progress.before_last = jobs[job].progress.after_last;
    let free = along_surface();
    let blank = along_edges(free);
    var all_terms = Equations(from_diagonal(all_of(DAMPING)), Six());
    for (var which = 0u; which < 3u; which++) {
        var directions = blank;
        if which == 0u {
            directions = free;
        } else if which == 2u && tally(2u, 1u) >= jobs[job].descent.few_matches {
            directions = Directions();
        }
        let share = weigh_term(which);
        let own = release(Equations(block_times(hessian_of(which), share), scaled(column_of(which, 6u), share)), directions);
        all_terms = Equations(sum_of(all_terms.hessian, own.hessian), plus(all_terms.gradient, own.gradient));
    }
    let root = cholesky(all_terms.hessian, all_of(0.5 * DAMPING));
    let twist = scaled(solve_upper(root, solve_lower(root, all_terms.gradient)), -1.0);
    let change = change_by(twist.low);
    let old = jobs[job].terms[0].pose;
    let pose = old + old * transpose(change) + transpose(mat4x3f(vec3f(), vec3f(), vec3f(), twist.high));
    for (var which = 0u; which < 3u; which++) {
        jobs[job].terms[which].pose = pose;
    }
    jobs[job].terms[0].level = clamp(jobs[job].terms[0].sigma * jobs[job].descent.gate.x, jobs[job].descent.gate.y, jobs[job].descent.gate.z);
    jobs[job].terms[1].level = (tally(1u, 3u) + 1.0) / (tally(1u, 2u) + 1.0);
    jobs[job].progress.after_last = estimate();
    let moved = length(change[2] + twist.high / jobs[job].descent.range) + 0.5 * length(twist.low);
    let steps = jobs[job].progress.steps + 1u;
    jobs[job].progress.steps = steps;
    jobs[job].progress.is_done = u32(steps == jobs[job].descent.most_steps || (steps > 1u && moved < jobs[job].descent.converged));
}

// `Match::triangulate` and `Match::rows`, but for the robust weight. Returns the length of the match's error.
fn bring_to_pose(number: u32) -> f32 {
    let given = matches[number];
    var point = given.point;
    var whiten = mat2x2f(given.whiten.xy, given.whiten.zw);
    var slide = vec2f();
    if given.spread > 0.0 {
        let seen = warp(point);
        let shift = transpose(term.pose)[3];
        let slope = term.focal * (shift.xy - seen.xy * (shift.z / seen.z)) * (point.z / seen.z);
        let along = whiten * slope * (given.spread / term.sigma);
        let miss = whiten * (project(seen) - given.pixel + slope * (given.inverse_depth - 1.0 / point.z));
        let variance = 1.0 + dot(along, along);
        let pulled = given.inverse_depth - dot(along, miss) * given.spread / (term.sigma * variance);
        let likeliest = clamp(pulled, INVERSE_DEPTHS.x, INVERSE_DEPTHS.y);
        let weakened = along / (variance + sqrt(variance));
        whiten -= mat2x2f(weakened * along.x, weakened * along.y) * whiten;
        point /= point.z * likeliest;
        slide = slope * (given.inverse_depth - likeliest);
        matches[number].point = point;
    }
    let seen = warp(point);
    let gap = project(seen) - given.pixel;
    let error = whiten * (gap + slide);
    let aside = term.centre - given.pixel;
    let normals = mat2x3f(term.focal.x, 0.0, aside.x, 0.0, term.focal.y, aside.y) * transpose(whiten) * (1.0 / seen.z);
    let flags = given.has_a_say | select(0u, IS_FOUND, length(gap) < FOUND_WITHIN) | select(0u, IS_IN_FRONT, seen.z > NEAREST);
    let entries = mat3x4f(vec4f(point, error.x), vec4f(error.y, normals[0]), vec4f(normals[1], f32(flags)));
    for (var i = 0u; i < MATCH_ENTRIES; i++) {
        work[number * MATCH_ENTRIES + i] = entries[i / 4u][i % 4u];
    }
    return length(error);
}

// `patches::weigh`. The median is the error that has half of the others before it.
fn weigh_matches(own: u32) {
    term = jobs[job].terms[2];
    let count = term.count / 2u;
    for (var number = own; number < count; number += GROUP) {
        let place = jobs[job].descent.first_match + number;
        let bits = bitcast<u32>(bring_to_pose(place)) & 0x7fffffffu;
        errors[number] = select(0xffffffffu, bits, matches[place].has_a_say != 0u);
    }
    storageBarrier();
    workgroupBarrier();
    for (var number = own; number < count; number += GROUP) {
        let error = errors[number];
        var rank = 0u;
        for (var other = 0u; other < count; other++) {
            rank += u32(errors[other] < error || (errors[other] == error && other < number));
        }
        if rank == jobs[job].descent.voters / 2u && rank < jobs[job].descent.voters {
            jobs[job].terms[2].sigma = max(bitcast<f32>(error) / RAYLEIGH_MEDIAN, LEAST_MATCH_SIGMA);
        }
    }
}

// Steps by the sums of the round before, if there was one, and readies the matches for the next. One workgroup a job.
@compute @workgroup_size(GROUP)
fn improve_pose(@builtin(workgroup_id) group: vec3u, @builtin(local_invocation_index) own: u32) {
    job = group.x;
    if is_spare_round() {
        return;
    }
    if this_round.columns != 0u {
        add_up(own);
    }
    storageBarrier();
    if own == 0u {
        if this_round.columns == 0u {
            jobs[job].progress.after_last = estimate();
        } else {
            take_step();
        }
    }
    storageBarrier();
    weigh_matches(own);
}
