// Sums weighted rows into normal equations or an edge's moments: the twin of `compute::cpu::registration`.
//
// Each invocation makes one row in workgroup memory. Then each sums one entry of the rows' outer products, so the
// order of the additions is fixed. A job has up to three terms, and `total` adds up each one's workgroups. One dispatch
// serves several jobs.

const GROUP = 128u;
const LANES = 8u;
const TUKEY = 4.685;
const NEAREST = 0.05;
const DEPTH_NOISE = vec2f(0.002, 0.0015);

const SURFACE = 0u;
const TEXTURE = 1u;
const ROWS = 2u;

// The sums of one term: the lower triangle row by row, then the tallies.
const NORMAL_ENTRIES = 36u;
const MOMENT_ENTRIES = 99u;
// What `work` holds of each match, and the bits of its last entry.
const MATCH_ENTRIES = 12u;
const HAS_A_SAY = 1u;
const IS_FOUND = 2u;
const IS_IN_FRONT = 4u;

// A line of the tile is a row, eight tallies and a 1. An odd length keeps the lines in different banks.
const TALLIES = 13u;
const ONE = 21u;
const LINE = 23u;

struct Term {
    // The rows of target_from_source.
    pose: mat3x4f,
    focal: vec2f,
    centre: vec2f,
    turn_rate: vec3f,
    delay: f32,
    velocity: vec3f,
    row_delay: f32,
    size: vec2u,
    sigma: f32,
    // A surface's gate, or a texture's gain.
    level: f32,
    count: u32,
    // SURFACE, TEXTURE, ROWS that are ready, or else matches.
    kind: u32,
    // Where they start in `resident`.
    samples: u32,
    image: u32,
}

struct Job {
    terms: array<Term, 3>,
    descent: Descent,
    progress: Progress,
    sums: array<f32, 3u * NORMAL_ENTRIES>,
    moments: array<f32, 3u * MOMENT_ENTRIES>,
}

struct Round {
    // 7 for normal equations, 13 for moments. None before the first step of a descent.
    columns: u32,
    // The workgroups of `reduce` that each job has.
    groups: u32,
}

struct Row {
    source: vec3f,
    moved: vec3f,
    normal: vec3f,
    residual: f32,
    tallies: mat2x4f,
}

var<immediate> this_round: Round;
// Samples and images, as bits: a device need not keep the NaN that marks an unused lane.
@group(0) @binding(0) var<storage, read> resident: array<u32>;
// The weighed matches, then the workgroups' sums.
@group(0) @binding(2) var<storage, read_write> work: array<f32>;
@group(0) @binding(3) var<storage, read_write> jobs: array<Job>;

var<private> job: u32;
var<private> term: Term;
var<workgroup> tile: array<f32, GROUP * LINE>;

fn sample_at(offset: u32) -> f32 {
    return bitcast<f32>(resident[term.samples + offset]);
}

fn pixel_at(offset: u32) -> f32 {
    return bitcast<f32>(resident[term.image + offset]);
}

fn vector_at(first: u32, stride: u32) -> vec3f {
    return vec3f(sample_at(first), sample_at(first + stride), sample_at(first + 2u * stride));
}

fn is_used(first: u32) -> bool {
    return (resident[term.samples + first] & 0x7f800000u) != 0x7f800000u;
}

fn warp(source: vec3f) -> vec3f {
    let p = vec4f(source, 1.0) * term.pose;
    let seconds = term.delay + term.row_delay * (term.focal.y * p.y / p.z + term.centre.y);
    return p - (cross(term.turn_rate, p) + term.velocity) * seconds;
}

fn project(p: vec3f) -> vec2f {
    return p.xy / p.z * term.focal + term.centre;
}

fn lands(p: vec3f, margin: f32) -> bool {
    return p.z > NEAREST && all(project(p) >= vec2f(margin)) && all(project(p) < vec2f(term.size) - 1.0 - margin);
}

fn offset_of(pixel: vec2f) -> u32 {
    return u32(pixel.y) * term.size.x + u32(pixel.x);
}

fn root_weight(error: f32) -> f32 {
    return max(1.0 - error * error / (TUKEY * TUKEY), 0.0);
}

fn surface_row(index: u32) -> Row {
    let first = index / LANES * 6u * LANES + index % LANES;
    let source = vector_at(first, LANES);
    let p = warp(source);
    let n = vec4f(vector_at(first + 3u * LANES, LANES), 0.0) * term.pose;
    if !(is_used(first) && is_used(first + 3u * LANES) && lands(p, -0.49) && dot(n, p) < 0.0) {
        return Row();
    }
    let pixel = abs(round(project(p)));
    let seen = vec3f((pixel - term.centre) / term.focal, 1.0) * pixel_at(offset_of(pixel));
    let behind = seen.z - p.z;
    let z = (seen.z + p.z) * 0.5;
    let limit = (z + 1.0) * term.level;
    var row = Row();
    if seen.z > 0.0 {
        row.tallies[0] = vec4f(0.0, 1.0, f32(behind > limit), 0.0);
        if abs(behind) < limit {
            let inverse_sigma = 1.0 / ((DEPTH_NOISE.x + DEPTH_NOISE.y * z * z) * term.sigma);
            let error = dot(n, p - seen) * inverse_sigma;
            let root = root_weight(error);
            let scale = root * inverse_sigma;
            let w = scale * scale;
            row = Row(source, p, n * scale, error * root, mat2x4f(vec4f(root * root, 1.0, 0.0, w), w * vec4f(p, dot(p, p))));
        }
    }
    return row;
}

fn texture_row(index: u32) -> Row {
    let first = index / LANES * 4u * LANES + index % LANES;
    let source = vector_at(first, LANES);
    let p = warp(source);
    if !(is_used(first) && lands(p, 0.0)) {
        return Row();
    }
    let corner = floor(project(p));
    let within = project(p) - corner;
    let at = offset_of(corner);
    let left = vec2f(pixel_at(at), pixel_at(at + term.size.x));
    let slopes = vec2f(pixel_at(at + 1u), pixel_at(at + term.size.x + 1u)) - left;
    let ends = left + slopes * within.x;
    let slope = vec2f(slopes.x + (slopes.y - slopes.x) * within.y, ends.y - ends.x);
    let a = sample_at(first + 3u * LANES);
    let b = ends.x + slope.y * within.y;
    let error = (b - a * term.level) / term.sigma;
    let root = root_weight(error);
    let across = slope * term.focal * (root / (p.z * term.sigma));
    let tallies = mat2x4f(root * root, 1.0, a, b, a * a, b * b, a * b, 0.0);
    return Row(source, p, vec3f(across, -dot(across, p.xy) / p.z), error * root, tallies);
}

// A match gives two rows. Its tallies are the rows that count, and the matches that lie where the pose puts them.
fn match_row(index: u32) -> Row {
    let first = (jobs[job].descent.first_match + index / 2u) * MATCH_ENTRIES;
    let axis = index % 2u;
    let error = vec2f(work[first + 3u], work[first + 4u]) / term.sigma;
    let root = root_weight(length(error));
    let flags = u32(work[first + 11u]);
    var row = Row();
    if root > 0.0 && (flags & IS_IN_FRONT) != 0u {
        row.tallies[0].y = f32(axis == 0u && (flags & IS_FOUND) != 0u);
        if (flags & HAS_A_SAY) != 0u {
            let at = first + 5u + 3u * axis;
            row.source = vec3f(work[first], work[first + 1u], work[first + 2u]);
            row.moved = vec4f(row.source, 1.0) * term.pose;
            row.normal = vec3f(work[at], work[at + 1u], work[at + 2u]) * (root / term.sigma);
            row.residual = error[axis] * root;
            row.tallies[0].x = 1.0;
        }
    }
    return row;
}

fn make_row(index: u32) -> Row {
    if index >= term.count {
        return Row();
    } else if term.kind == SURFACE {
        return surface_row(index);
    } else if term.kind == TEXTURE {
        return texture_row(index);
    } else if term.kind == ROWS {
        let point = vector_at(7u * index, 1u);
        return Row(point, point, vector_at(7u * index + 3u, 1u), sample_at(7u * index + 6u), mat2x4f());
    }
    return match_row(index);
}

// Where each term's workgroups start, and where the last one's end.
fn group_starts() -> vec4u {
    let counts = (vec3u(jobs[job].terms[0].count, jobs[job].terms[1].count, jobs[job].terms[2].count) + GROUP - 1u) / GROUP;
    return vec4u(0u, counts.x, counts.x + counts.y, counts.x + counts.y + counts.z);
}

// The rounds that were recorded for steps after a descent's last do nothing.
fn is_spare_round() -> bool {
    return this_round.columns == 7u && jobs[job].progress.is_done != 0u;
}

fn put(at: u32, values: vec4f) {
    tile[at] = values.x;
    tile[at + 1u] = values.y;
    tile[at + 2u] = values.z;
    tile[at + 3u] = values.w;
}

@compute @workgroup_size(GROUP)
fn reduce(@builtin(workgroup_id) group: vec3u, @builtin(local_invocation_index) own: u32) {
    job = group.x / this_round.groups;
    let part = group.x % this_round.groups;
    let starts = group_starts();
    if is_spare_round() || part >= starts.w {
        return;
    }
    let which = u32(part >= starts.y) + u32(part >= starts.z);
    let first = (part - starts[which]) * GROUP;
    term = jobs[job].terms[which];
    let row = make_row(first + own);
    let start = own * LINE;
    if this_round.columns == 7u {
        put(start, vec4f(cross(row.moved, row.normal), 0.0));
        put(start + 3u, vec4f(row.normal, row.residual));
    } else {
        put(start, row.normal.x * vec4f(row.source, 1.0));
        put(start + 4u, row.normal.y * vec4f(row.source, 1.0));
        put(start + 8u, row.normal.z * vec4f(row.source, 1.0));
        tile[start + 12u] = row.residual;
    }
    put(start + TALLIES, row.tallies[0]);
    put(start + TALLIES + 4u, row.tallies[1]);
    tile[start + ONE] = 1.0;
    workgroupBarrier();

    let entries = this_round.columns * (this_round.columns + 1u) / 2u;
    if own < entries + 8u {
        let i = u32((sqrt(f32(8u * own + 2u)) - 1.0) * 0.5);
        let pair = select(vec2u(TALLIES + own - entries, ONE), vec2u(i, own - i * (i + 1u) / 2u), own < entries);
        var sum = 0.0;
        for (var line = 0u; line < min(GROUP, term.count - first) * LINE; line += LINE) {
            sum += tile[line + pair.x] * tile[line + pair.y];
        }
        work[jobs[job].descent.parts + part * MOMENT_ENTRIES + own] = sum;
    }
}

// Adds up each term's workgroups. An invocation has one entry.
fn add_up(entry: u32) {
    let starts = group_starts();
    let is_normal = this_round.columns == 7u;
    for (var which = 0u; which < 3u && entry < select(MOMENT_ENTRIES, NORMAL_ENTRIES, is_normal); which++) {
        var sum = 0.0;
        for (var group = starts[which]; group < starts[which + 1u]; group++) {
            sum += work[jobs[job].descent.parts + group * MOMENT_ENTRIES + entry];
        }
        if is_normal {
            jobs[job].sums[which * NORMAL_ENTRIES + entry] = sum;
        } else {
            jobs[job].moments[which * MOMENT_ENTRIES + entry] = sum;
        }
    }
}

// One workgroup a job.
@compute @workgroup_size(GROUP)
fn total(@builtin(workgroup_id) group: vec3u, @builtin(local_invocation_index) own: u32) {
    job = group.x;
    add_up(own);
}
