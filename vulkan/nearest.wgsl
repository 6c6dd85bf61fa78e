// Each query's two nearest descriptors in each of many sets. A workgroup has 64 queries and one set, which
// passes through workgroup memory a tile at a time.

const GROUP = 64u;
const NONE = 0xffffu;

struct Descriptor {
    low: vec4u,
    high: vec4u,
}

struct Sizes {
    first_query: u32,
    queries: u32,
    // The queries take this many workgroups.
    groups: u32,
}

var<immediate> sizes: Sizes;
@group(0) @binding(0) var<storage, read> descriptors: array<Descriptor>;
// Where each set starts and ends.
@group(0) @binding(1) var<storage, read> spans: array<vec2u>;
// The nearest's index; then its distance, with the runner-up's in the high half.
@group(0) @binding(2) var<storage, read_write> found: array<vec2u>;

var<workgroup> tile: array<Descriptor, GROUP>;

@compute @workgroup_size(GROUP)
fn nearest(@builtin(workgroup_id) group: vec3u, @builtin(local_invocation_index) own: u32) {
    let which = group.x / sizes.groups;
    let place = group.x % sizes.groups * GROUP + own;
    let query = descriptors[sizes.first_query + min(place, sizes.queries - 1u)];
    let start = spans[which].x;
    let end = spans[which].y;
    var index = 0u;
    var best = NONE;
    var second = NONE;
    for (var first = start; first < end; first += GROUP) {
        tile[own] = descriptors[min(first + own, end - 1u)];
        workgroupBarrier();
        for (var i = 0u; i < min(GROUP, end - first); i++) {
            let bits = countOneBits(query.low ^ tile[i].low) + countOneBits(query.high ^ tile[i].high);
            let distance = bits.x + bits.y + bits.z + bits.w;
            index = select(index, first - start + i, distance < best);
            second = min(second, max(best, distance));
            best = min(best, distance);
        }
        workgroupBarrier();
    }
    if place < sizes.queries {
        found[which * sizes.queries + place] = vec2u(index, best | (second << 16u));
    }
}
