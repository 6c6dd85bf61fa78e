// Assembles H = Jᵀ J, and factorises it in place as the preconditioner: block cyclic reduction, carried over from
// chains to any graph. The columns of one level of the elimination tree do not touch, so they go at once.
//
// Every block gathers its own sum. There are no atomics, and so the result is the same on every run.

// H's diagonal is raised by this share. It outweighs f32's rounding, which would make the softest modes of a long
// chain negative. Conjugate gradients restore those modes.
const SHIFT = 4e-7;

var<workgroup> block_parts: array<Block, GROUP>;

// The sum over an item's lanes, for the one that leads.
fn join_blocks(own: u32, share: Share, part: Block) -> Block {
    if share.lane != 0u {
        block_parts[own] = part;
    }
    workgroupBarrier();
    var sum = part;
    for (var lane = 1u; lane < select(0u, at.lanes, share.leads); lane++) {
        sum = sum_of(sum, block_parts[own + lane]);
    }
    return sum;
}

@compute @workgroup_size(GROUP)
fn assemble(@builtin(global_invocation_id) id: vec3u, @builtin(local_invocation_index) own: u32) {
    let share = share_of(id.x);
    let row = index[at.block_rows + share.item];
    let column = index[at.block_columns + share.item];
    let uses = span(at.use_starts, column);
    var sum = Block();
    for (var i = uses.x + share.lane; i < uses.y; i += at.lanes) {
        let right = index[at.uses + i];
        let terms = span(at.strip_starts, index[at.term_strips + right]);
        var left = terms.x;
        while left < terms.y && index[at.term_unknowns + left] != row {
            left++;
        }
        if left < terms.y {
            sum = sum_of(sum, product(transposed(term(left)), term(right)));
        }
    }
    sum = join_blocks(own, share, sum);
    if share.leads {
        if row == column {
            let raise = scaled(plus(diagonal(sum), prior_weights(row)), SHIFT);
            sum = sum_of(sum, from_diagonal(plus(prior_weights(row), raise)));
            set_vector(LEAST, row, raise);
        }
        set_block(share.item, sum);
    }
}

// Takes what earlier levels contribute off each block of a level.
@compute @workgroup_size(GROUP)
fn eliminate(@builtin(global_invocation_id) id: vec3u, @builtin(local_invocation_index) own: u32) {
    let share = share_of(id.x);
    let number = index[at.schedule + share.item];
    let row = index[at.block_rows + number];
    let earlier = span(at.row_starts, index[at.block_columns + number]);
    var sum = Block();
    for (var i = earlier.x + share.lane; i < earlier.y; i += at.lanes) {
        let right = index[at.row_blocks + i];
        var left = right;
        var last = index[at.column_starts + index[at.block_columns + right] + 1u] - 1u;
        while left < last {
            let middle = (left + last) / 2u;
            let is_above = index[at.block_rows + middle] < row;
            left = select(left, middle + 1u, is_above);
            last = select(middle, last, is_above);
        }
        if index[at.block_rows + left] == row {
            sum = sum_of(sum, product(block(left), transposed(block(right))));
        }
    }
    sum = join_blocks(own, share, sum);
    if share.leads {
        set_block(number, sum_of(block(number), negated(sum)));
    }
}

// Turns a level's blocks into those of L. Each finds its column's root for itself, which saves a dispatch.
@compute @workgroup_size(GROUP)
fn divide(@builtin(global_invocation_id) id: vec3u) {
    if id.x >= at.count {
        return;
    }
    let number = index[at.schedule + at.first + id.x];
    let column = index[at.block_columns + number];
    let pivot = index[at.column_starts + column];
    var result = cholesky(block(pivot), vector(LEAST, column));
    if number != pivot {
        result = divided(block(number), result);
    }
    set_block(select(number, at.roots + column, number == pivot), result);
}
