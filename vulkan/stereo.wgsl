// Semi-global matching of census costs: `compute::stereo::reference`, bit for bit.
// A pixel's 64 sums are the bytes of 16 words. Sixteen invocations follow one path, with a word each.

const GROUP = 64u;
const DISPARITIES = 64u;
const WORDS = 16u;
const SUBPIXELS = 16u;
const UNMATCHED = 0xffffu;
const RADIUS = 2;
const NOISE = 2u;
const OUTSIDE = 6u;
const STEP = 10u;
const JUMP = 24u;
const MARGIN = 6u;
const FROM_ABOVE = 0u;
const FROM_RIGHT = 2u;

struct Pass {
    width: u32,
    height: u32,
    // Where paths come from: above, the left or the right, in that order.
    direction: u32,
}

var<immediate> job: Pass;
// The left image and then the right, four pixels to a word.
@group(0) @binding(0) var<storage, read> greys: array<u32>;
// Each pixel's census in the left image and in the right.
@group(0) @binding(1) var<storage, read_write> census: array<vec2u>;
@group(0) @binding(2) var<storage, read_write> sums: array<u32>;
@group(0) @binding(3) var<storage, read_write> disparities: array<u32>;

// Each invocation's first, last and least cost. Steps use the two halves in turn, which saves a barrier.
var<workgroup> ends: array<vec3u, 2u * GROUP>;

fn grey(image: u32, at: vec2i) -> u32 {
    let inside = vec2u(clamp(at, vec2i(0), vec2i(vec2u(job.width, job.height)) - 1));
    let index = (image * job.height + inside.y) * job.width + inside.x;
    return (greys[index / 4u] >> (index % 4u * 8u)) & 255u;
}

fn census_of(image: u32, at: vec2i) -> u32 {
    let centre = grey(image, at);
    var bits = 0u;
    for (var y = -RADIUS; y <= RADIUS; y++) {
        for (var x = -RADIUS; x <= RADIUS; x++) {
            bits = (bits << 1u) | u32(grey(image, at + vec2i(x, y)) + NOISE < centre);
        }
    }
    return bits;
}

@compute @workgroup_size(GROUP)
fn transform_census(@builtin(global_invocation_id) id: vec3u) {
    if id.x < job.width * job.height {
        let at = vec2i(vec2u(id.x % job.width, id.x / job.width));
        census[id.x] = vec2u(census_of(0u, at), census_of(1u, at));
    }
}

@compute @workgroup_size(GROUP)
fn follow_paths(@builtin(global_invocation_id) id: vec3u, @builtin(local_invocation_index) own: u32) {
    let is_upright = job.direction == FROM_ABOVE;
    let paths = select(job.height, job.width, is_upright);
    let steps = select(job.width, job.height, is_upright);
    // Invocations without a path of their own still have to meet the barriers.
    let path = min(id.x / WORDS, paths - 1u);
    let word = own % WORDS;
    var reached = vec4u(0u);
    for (var step = 0u; step < steps; step++) {
        let slot = step % 2u * GROUP + own;
        ends[slot] = vec3u(reached.x, reached.w, min(min(reached.x, reached.y), min(reached.z, reached.w)));
        workgroupBarrier();
        var least = 255u;
        for (var other = 0u; other < WORDS; other++) {
            least = min(least, ends[slot - word + other].z);
        }
        let below = select(ends[slot - min(word, 1u)].y, reached.x, word == 0u);
        let above = select(ends[slot + u32(word + 1u < WORDS)].x, reached.w, word + 1u == WORDS);
        let beside = min(vec4u(below, reached.xyz), vec4u(reached.yzw, above));
        let x = select(select(step, steps - 1u - step, job.direction == FROM_RIGHT), path, is_upright);
        let pixel = select(path, step, is_upright) * job.width + x;
        let d = 4u * word + vec4u(0u, 1u, 2u, 3u);
        let at = pixel - min(d, vec4u(x));
        let right = vec4u(census[at.x].y, census[at.y].y, census[at.z].y, census[at.w].y);
        let costs = select(countOneBits(right ^ vec4u(census[pixel].x)), vec4u(OUTSIDE), d > vec4u(x));
        reached = costs + min(min(reached, beside + STEP), vec4u(least + JUMP)) - least;
        if id.x / WORDS < paths {
            let index = pixel * WORDS + word;
            let packed = reached.x | (reached.y << 8u) | (reached.z << 16u) | (reached.w << 24u);
            sums[index] = select(sums[index], 0u, is_upright) + packed;
        }
    }
}

fn sum(pixel: u32, d: u32) -> u32 {
    return (sums[pixel * WORDS + d / 4u] >> (d % 4u * 8u)) & 255u;
}

// The first cheapest of `count` disparities: of a left pixel with a `stride` of 0, and of a right one with 1.
fn cheapest(pixel: u32, stride: u32, count: u32) -> u32 {
    var best = 0xffffu;
    for (var d = 0u; d < count; d++) {
        best = min(best, (sum(pixel + stride * d, d) << 8u) | d);
    }
    return best & 255u;
}

fn disparity_of(pixel: u32) -> u32 {
    let x = pixel % job.width;
    let best = cheapest(pixel, 0u, DISPARITIES);
    let least = sum(pixel, best);
    var has_rival = false;
    for (var d = 0u; d < DISPARITIES; d++) {
        has_rival |= abs(i32(d) - i32(best)) > 1 && sum(pixel, d) < least + MARGIN;
    }
    if has_rival || best > x || best == DISPARITIES - 1u {
        return UNMATCHED;
    }
    let from_right = cheapest(pixel - best, 1u, min(DISPARITIES, job.width - (x - best)));
    if abs(i32(from_right) - i32(best)) > 1 {
        return UNMATCHED;
    }
    if best == 0u {
        return 0u;
    }
    let before = sum(pixel, best - 1u);
    let after = sum(pixel, best + 1u);
    let rise = 2u * max(max(before, after) - least, 1u);
    return (best - 1u) * SUBPIXELS + ((rise + before - after) * SUBPIXELS + rise / 2u) / rise;
}

@compute @workgroup_size(GROUP)
fn choose_disparities(@builtin(global_invocation_id) id: vec3u) {
    if id.x < job.width * job.height {
        disparities[id.x] = disparity_of(id.x);
    }
}
