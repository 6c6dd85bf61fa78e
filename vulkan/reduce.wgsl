// Sums weighted rows into normal equations or an edge's moments: the twin of `compute::cpu::registration`.
//
// Each invocation makes one row in workgroup memory. Then each sums one entry of the rows' outer products, so the
// order of the additions is fixed. The host adds the workgroups' sums in f64.

const GROUP = 128u;
const LANES = 8u;
const TUKEY = 4.685;
const NEAREST = 0.05;
const DEPTH_NOISE = vec2f(0.002, 0.0015);

const SURFACE = 0u;
const TEXTURE = 1u;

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
    // SURFACE, TEXTURE, or else rows that are ready.
    kind: u32,
    // 7 for normal equations, 13 for moments.
    columns: u32,
}

struct Row {
    source: vec3f,
    moved: vec3f,
    normal: vec3f,
    residual: f32,
    tallies: mat2x4f,
}

var<immediate> term: Term;
// As bits: a device need not keep the NaN that marks an unused lane.
@group(0) @binding(0) var<storage, read> samples: array<u32>;
@group(0) @binding(1) var<storage, read> image: array<f32>;
// For each workgroup, the lower triangle row by row, then the tallies.
@group(0) @binding(2) var<storage, read_write> sums: array<f32>;

var<workgroup> tile: array<f32, GROUP * LINE>;

fn vector_at(first: u32, stride: u32) -> vec3f {
    return bitcast<vec3f>(vec3u(samples[first], samples[first + stride], samples[first + 2u * stride]));
}

fn is_used(first: u32) -> bool {
    return (samples[first] & 0x7f800000u) != 0x7f800000u;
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
    let seen = vec3f((pixel - term.centre) / term.focal, 1.0) * image[offset_of(pixel)];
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
    let left = vec2f(image[at], image[at + term.size.x]);
    let slopes = vec2f(image[at + 1u], image[at + term.size.x + 1u]) - left;
    let ends = left + slopes * within.x;
    let slope = vec2f(slopes.x + (slopes.y - slopes.x) * within.y, ends.y - ends.x);
    let a = bitcast<f32>(samples[first + 3u * LANES]);
    let b = ends.x + slope.y * within.y;
    let error = (b - a * term.level) / term.sigma;
    let root = root_weight(error);
    let across = slope * term.focal * (root / (p.z * term.sigma));
    let tallies = mat2x4f(root * root, 1.0, a, b, a * a, b * b, a * b, 0.0);
    return Row(source, p, vec3f(across, -dot(across, p.xy) / p.z), error * root, tallies);
}

fn make_row(index: u32) -> Row {
    if index >= term.count {
        return Row();
    } else if term.kind == SURFACE {
        return surface_row(index);
    } else if term.kind == TEXTURE {
        return texture_row(index);
    }
    let point = vector_at(7u * index, 1u);
    return Row(point, point, vector_at(7u * index + 3u, 1u), bitcast<f32>(samples[7u * index + 6u]), mat2x4f());
}

fn put(at: u32, values: vec4f) {
    tile[at] = values.x;
    tile[at + 1u] = values.y;
    tile[at + 2u] = values.z;
    tile[at + 3u] = values.w;
}

@compute @workgroup_size(GROUP)
fn reduce(@builtin(workgroup_id) group: vec3u, @builtin(local_invocation_index) own: u32) {
    let row = make_row(group.x * GROUP + own);
    let start = own * LINE;
    if term.columns == 7u {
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

    let entries = term.columns * (term.columns + 1u) / 2u;
    if own < entries + 8u {
        let i = u32((sqrt(f32(8u * own + 2u)) - 1.0) * 0.5);
        let pair = select(vec2u(TALLIES + own - entries, ONE), vec2u(i, own - i * (i + 1u) / 2u), own < entries);
        var sum = 0.0;
        for (var line = 0u; line < min(GROUP, term.count - group.x * GROUP) * LINE; line += LINE) {
            sum += tile[line + pair.x] * tile[line + pair.y];
        }
        sums[group.x * (entries + 8u) + own] = sum;
    }
}
