// Adds a keyframe to voxel blocks, or takes it out: `compute::fusion::reference`, bit for bit.
// One workgroup has one block, and neighbouring invocations have neighbouring voxels.

const GROUP = 128u;
const VOXELS = 512u;
const CHUNK = 256u;
const RUN = 16u;
const BAND = 255;
const FRACTION_BITS = 4u;
const DEPTH_BITS = 8u;
const NEAREST = 128;
const WIDEST_GAP = 100000;

struct Projection {
    along_x: vec3i,
    width: i32,
    along_y: vec3i,
    height: i32,
    along_z: vec3i,
    fade: i32,
    sign: i32,
    // Where the keyframe starts in `images`, and this dispatch in `jobs`.
    image: i32,
    first_job: u32,
}

struct Texel {
    shape: i32,
    trust: i32,
    colour: i32,
}

struct Job {
    origin: vec3i,
    slot: u32,
}

var<immediate> projection: Projection;
// An image is a table of where each run of its texels starts, or zero if the run has no weight, and then the runs.
@group(0) @binding(0) var<storage, read> images: array<i32>;
@group(0) @binding(1) var<storage, read> jobs: array<Job>;
// One chunk of the pool. Each block is six planes of sums: distance, weight, Y, Cb, Cr and the colour's weight.
@group(0) @binding(2) var<storage, read_write> pool: array<i32>;

fn fuse_voxel(job: Job, voxel: u32) {
    let at = job.origin + i32(voxel % 8u) * projection.along_x + i32(voxel / 8u % 8u) * projection.along_y
        + i32(voxel / 64u) * projection.along_z;
    let depth = at.z >> DEPTH_BITS;
    if depth < NEAREST || at.x < 0 || at.y < 0 {
        return;
    }
    let fine = vec2i(vec2u(at.xy) / u32(depth));
    let pixel = fine >> vec2u(FRACTION_BITS);
    if pixel.x >= projection.width || pixel.y >= projection.height {
        return;
    }
    let number = u32(pixel.y * projection.width + pixel.x);
    let run = images[projection.image + i32(number / RUN)];
    if run == 0 {
        return;
    }
    let word = run + 3 * i32(number % RUN);
    let texel = Texel(images[word], images[word + 1], images[word + 2]);
    let slope = ((texel.shape << 8u) >> 24u) * ((fine.x & 15) - 8) + (texel.shape >> 24u) * ((fine.y & 15) - 8);
    let surface = ((texel.shape & 0xffff) << FRACTION_BITS) + slope;
    let gap = clamp(surface - (at.z >> (DEPTH_BITS - FRACTION_BITS)), -WIDEST_GAP, WIDEST_GAP);
    let distance = (gap * (texel.trust >> 8u) + (1 << 15u)) >> 16u;
    let share = select(clamp(min(distance + BAND, 256 + ((gap * projection.fade) >> 16u)), 0, 128), 32, distance > BAND);
    let weight = (((texel.trust & 255) * share + 127) >> 7u) * projection.sign;
    let first = job.slot % CHUNK * 6u * VOXELS + voxel;
    if weight != 0 {
        pool[first] += weight * min(distance, BAND);
        pool[first + VOXELS] += weight;
    }
    let tint = ((texel.colour >> 24u) & 255) * projection.sign;
    if tint != 0 && abs(distance) <= BAND / 2 {
        pool[first + 2u * VOXELS] += tint * (texel.colour & 255);
        pool[first + 3u * VOXELS] += tint * ((texel.colour >> 8u) & 255);
        pool[first + 4u * VOXELS] += tint * ((texel.colour >> 16u) & 255);
        pool[first + 5u * VOXELS] += tint;
    }
}

@compute @workgroup_size(GROUP)
fn fuse(@builtin(workgroup_id) group: vec3u, @builtin(local_invocation_index) own: u32) {
    let job = jobs[projection.first_job + group.x];
    for (var voxel = own; voxel < VOXELS; voxel += GROUP) {
        fuse_voxel(job, voxel);
    }
}
