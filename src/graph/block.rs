//! The 6x6 blocks that the normal equations are made of.

pub(crate) type Block = nalgebra::Matrix6<f64>;

/// A Bᵀ.
#[inline(always)]
pub(crate) fn times_transpose<const K: usize>(
    a: &nalgebra::SMatrix<f64, 6, K>,
    b: &nalgebra::SMatrix<f64, 6, K>,
) -> Block {
    let mut out = [[0.0; 6]; 6];
    for (j, column) in out.iter_mut().enumerate() {
        for (a, b) in a.data.0.iter().zip(&b.data.0) {
            for i in 0..6 {
                column[i] += a[i] * b[j];
            }
        }
    }
    Block::from_array_storage(nalgebra::ArrayStorage(out))
}
