// The algebra of 6-vectors and 6x6 blocks. It has no loops and no indexed arrays, so all of it stays in registers.

struct Six {
    low: vec3f,
    high: vec3f,
}

// [a b; c d].
struct Block {
    a: mat3x3f,
    b: mat3x3f,
    c: mat3x3f,
    d: mat3x3f,
}

fn plus(x: Six, y: Six) -> Six {
    return Six(x.low + y.low, x.high + y.high);
}

fn scaled(x: Six, factor: f32) -> Six {
    return Six(x.low * factor, x.high * factor);
}

fn weighted(x: Six, weights: Six) -> Six {
    return Six(x.low * weights.low, x.high * weights.high);
}

fn inner(x: Six, y: Six) -> f32 {
    return dot(x.low, y.low) + dot(x.high, y.high);
}

fn times(m: Block, x: Six) -> Six {
    return Six(m.a * x.low + m.b * x.high, m.c * x.low + m.d * x.high);
}

fn sum_of(m: Block, n: Block) -> Block {
    return Block(m.a + n.a, m.b + n.b, m.c + n.c, m.d + n.d);
}

fn negated(m: Block) -> Block {
    return Block(m.a * -1.0, m.b * -1.0, m.c * -1.0, m.d * -1.0);
}

fn product(m: Block, n: Block) -> Block {
    return Block(m.a * n.a + m.b * n.c, m.a * n.b + m.b * n.d, m.c * n.a + m.d * n.c, m.c * n.b + m.d * n.d);
}

fn transposed(m: Block) -> Block {
    return Block(transpose(m.a), transpose(m.c), transpose(m.b), transpose(m.d));
}

fn diagonal(m: Block) -> Six {
    return Six(vec3f(m.a[0].x, m.a[1].y, m.a[2].z), vec3f(m.d[0].x, m.d[1].y, m.d[2].z));
}

fn from_diagonal(x: Six) -> Block {
    let a = mat3x3f(x.low.x, 0.0, 0.0, 0.0, x.low.y, 0.0, 0.0, 0.0, x.low.z);
    return Block(a, mat3x3f(), mat3x3f(), mat3x3f(x.high.x, 0.0, 0.0, 0.0, x.high.y, 0.0, 0.0, 0.0, x.high.z));
}

fn from_columns(c0: Six, c1: Six, c2: Six, c3: Six, c4: Six, c5: Six) -> Block {
    return Block(
        mat3x3f(c0.low, c1.low, c2.low),
        mat3x3f(c3.low, c4.low, c5.low),
        mat3x3f(c0.high, c1.high, c2.high),
        mat3x3f(c3.high, c4.high, c5.high),
    );
}

// A block in memory: its 36 entries, column by column.
alias Packed = array<vec4f, 9>;

fn unpack(v: Packed) -> Block {
    return from_columns(
        Six(v[0].xyz, vec3f(v[0].w, v[1].xy)),
        Six(vec3f(v[1].zw, v[2].x), v[2].yzw),
        Six(v[3].xyz, vec3f(v[3].w, v[4].xy)),
        Six(vec3f(v[4].zw, v[5].x), v[5].yzw),
        Six(v[6].xyz, vec3f(v[6].w, v[7].xy)),
        Six(vec3f(v[7].zw, v[8].x), v[8].yzw),
    );
}

fn pack(m: Block) -> Packed {
    return Packed(
        vec4f(m.a[0], m.c[0].x), vec4f(m.c[0].yz, m.a[1].xy), vec4f(m.a[1].z, m.c[1]),
        vec4f(m.a[2], m.c[2].x), vec4f(m.c[2].yz, m.b[0].xy), vec4f(m.b[0].z, m.d[0]),
        vec4f(m.b[1], m.d[1].x), vec4f(m.d[1].yz, m.b[2].xy), vec4f(m.b[2].z, m.d[2]),
    );
}

fn cholesky3(m: mat3x3f, least: vec3f) -> mat3x3f {
    let x = sqrt(max(abs(m[0].x), least.x));
    let first = m[0].yz / x;
    let y = sqrt(max(abs(m[1].y - first.x * first.x), least.y));
    let second = (m[1].z - first.x * first.y) / y;
    let z = sqrt(max(abs(m[2].z - first.y * first.y - second * second), least.z));
    return mat3x3f(vec3f(x, first), vec3f(0.0, y, second), vec3f(0.0, 0.0, z));
}

// M L⁻ᵀ.
fn divided3(m: mat3x3f, l: mat3x3f) -> mat3x3f {
    let x = m[0] / l[0].x;
    let y = (m[1] - x * l[0].y) / l[1].y;
    return mat3x3f(x, y, (m[2] - x * l[0].z - y * l[1].z) / l[2].z);
}

fn forward3(l: mat3x3f, v: vec3f) -> vec3f {
    let x = v.x / l[0].x;
    let y = (v.y - x * l[0].y) / l[1].y;
    return vec3f(x, y, (v.z - x * l[0].z - y * l[1].z) / l[2].z);
}

fn backward3(l: mat3x3f, v: vec3f) -> vec3f {
    let z = v.z / l[2].z;
    let y = (v.y - z * l[1].z) / l[1].y;
    return vec3f((v.x - y * l[0].y - z * l[0].z) / l[0].x, y, z);
}

// The lower triangle L with L Lᵀ = M. A pivot that rounding has made negative or less than `least` is raised.
fn cholesky(m: Block, least: Six) -> Block {
    let a = cholesky3(m.a, least.low);
    let c = divided3(m.c, a);
    return Block(a, mat3x3f(), c, cholesky3(m.d - c * transpose(c), least.high));
}

// M L⁻ᵀ. Substitution loses fewer bits than an inverse would.
fn divided(m: Block, l: Block) -> Block {
    let a = divided3(m.a, l.a);
    let c = divided3(m.c, l.a);
    return Block(a, divided3(m.b - a * transpose(l.c), l.d), c, divided3(m.d - c * transpose(l.c), l.d));
}

// L⁻¹ x.
fn solve_lower(l: Block, x: Six) -> Six {
    let low = forward3(l.a, x.low);
    return Six(low, forward3(l.d, x.high - l.c * low));
}

// L⁻ᵀ x.
fn solve_upper(l: Block, x: Six) -> Six {
    let high = backward3(l.d, x.high);
    return Six(backward3(l.a, x.low - high * l.c), high);
}
