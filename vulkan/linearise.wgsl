// Turns each edge's moments into a whitened strip: `Constraint::normal_equations`, then a square root.
//
// A 3x4 matrix such as [R | t] is held as its three rows. The edges' inputs are interleaved, so that neighbouring
// invocations read neighbouring words.

// A direction that an edge leaves free gets this share of the weight of its axis: about f32's rounding of it.
const LEAST_PIVOT = 1e-6;

fn rows_at(array_start: u32, first: u32, edge: u32) -> mat3x4f {
    let i = array_start + first * at.edge_room + edge;
    return mat3x4f(factors[i], factors[i + at.edge_room], factors[i + 2u * at.edge_room]);
}

fn tile_at(number: u32, edge: u32) -> mat4x4f {
    let i = 4u * number * at.edge_room + edge;
    return mat4x4f(factors[i], factors[i + at.edge_room], factors[i + 2u * at.edge_room], factors[i + 3u * at.edge_room]);
}

// The lower triangle of M's 12x12 part.
struct Moments {
    xx: mat4x4f,
    yx: mat4x4f,
    yy: mat4x4f,
    zx: mat4x4f,
    zy: mat4x4f,
    zz: mat4x4f,
}

fn pull(m: Moments, x: vec4f, y: vec4f, z: vec4f) -> mat3x4f {
    return mat3x4f(m.xx * x + y * m.yx + z * m.zx, m.yx * x + m.yy * y + z * m.zy, m.zx * x + m.zy * y + m.zz * z);
}

// The transposed tangent at `pose`, times `v`.
fn along(pose: mat3x4f, v: mat3x4f) -> Six {
    let turn = vec3f(
        dot(pose[1], v[2]) - dot(pose[2], v[1]),
        dot(pose[2], v[0]) - dot(pose[0], v[2]),
        dot(pose[0], v[1]) - dot(pose[1], v[0]),
    );
    return Six(turn, vec3f(v[0].w, v[1].w, v[2].w));
}

@compute @workgroup_size(GROUP)
fn linearise(@builtin(global_invocation_id) id: vec3u) {
    let edge = id.x;
    if edge >= at.count {
        return;
    }
    let m = Moments(tile_at(0u, edge), tile_at(1u, edge), tile_at(2u, edge), tile_at(3u, edge), tile_at(4u, edge), tile_at(5u, edge));
    let pose = rows_at(at.points, 0u, edge);
    let deviation = rows_at(at.points, 3u, edge);
    let gradient = along(pose, pull(m, deviation[0], deviation[1], deviation[2]) + rows_at(0u, 24u, edge));
    let none = vec4f();
    let shift = vec4f(0.0, 0.0, 0.0, 1.0);
    let hessian = from_columns(
        along(pose, pull(m, none, -pose[2], pose[1])),
        along(pose, pull(m, pose[2], none, -pose[0])),
        along(pose, pull(m, -pose[1], pose[0], none)),
        along(pose, pull(m, shift, none, none)),
        along(pose, pull(m, none, shift, none)),
        along(pose, pull(m, none, none, shift)),
    );
    let axes = diagonal(hessian);
    let all_axes = vec3f(LEAST_PIVOT * inner(axes, Six(vec3f(1.0), vec3f(1.0))) + 1e-6);
    let root = cholesky(hessian, scaled(plus(axes, Six(all_axes, all_axes)), LEAST_PIVOT));

    let turned = rows_at(at.points, 6u, edge);
    let back = mat3x3f(turned[0].xyz, turned[1].xyz, turned[2].xyz);
    let t = vec3f(pose[0].w, pose[1].w, pose[2].w);
    let lever = mat3x3f(cross(t, back[0]), cross(t, back[1]), cross(t, back[2]));
    set_term(2u * edge, negated(product(transposed(root), Block(back, mat3x3f(), mat3x3f(), back))));
    set_term(2u * edge + 1u, product(transposed(root), Block(back, mat3x3f(), lever, back)));
    set_residual(edge, solve_lower(root, gradient));
}
