//! The marching-cubes table, derived by walking the contour round a cube's faces.
//!
//! A face's contour depends only on that face's corners, so neighbouring cubes always agree and leave no cracks.

use std::sync::LazyLock;

/// A cube's edge: the corner at its lower end, and its axis. A corner's bits are its x, y and z.
pub(crate) type Edge = (usize, usize);

/// For each set of corners behind the surface, the triangles: anticlockwise as seen from the front.
pub(crate) static TRIANGLES: LazyLock<Vec<Vec<[Edge; 3]>>> = LazyLock::new(|| (0..256).map(triangulate).collect());

fn between(a: usize, b: usize) -> Edge {
    (a & b, (a ^ b).trailing_zeros() as usize)
}

fn share_a_face(a: Edge, b: Edge) -> bool {
    (0..3).any(|axis| axis != a.1 && axis != b.1 && (a.0 ^ b.0) >> axis & 1 == 0)
}

fn triangulate(behind: usize) -> Vec<[Edge; 3]> {
    let is_behind = |corner: usize| behind >> corner & 1 == 1;
    let mut segments: Vec<(Edge, Edge)> = Vec::new();
    for (axis, side) in (0..3).flat_map(|axis| [(axis, 0), (axis, 1)]) {
        let (u, v) = (1 << ((axis + 1) % 3), 1 << ((axis + 2) % 3));
        // Anticlockwise as seen from outside the cube.
        let ring = if side == 1 { [0, u, u | v, v] } else { [0, v, u | v, u] }.map(|corner| corner | side << axis);
        let at = |i: usize| ring[i % 4];
        for enter in (0..4).filter(|&i| !is_behind(at(i)) && is_behind(at(i + 1))) {
            let leave = (enter + 1..enter + 4).find(|&i| !is_behind(at(i + 1)));
            segments.extend(leave.map(|leave| (between(at(enter), at(enter + 1)), between(at(leave), at(leave + 1)))));
        }
    }
    let mut triangles = Vec::new();
    while let Some((first, mut next)) = segments.pop() {
        let mut ring = vec![first];
        while let Some(found) = segments.iter().position(|(from, _)| *from == next) {
            ring.push(next);
            next = segments.remove(found).1;
        }
        // A diagonal that lay in a face could coincide with the neighbouring cube's.
        let n = ring.len();
        let hub = (0..n).find(|&hub| (2..n - 1).all(|i| !share_a_face(ring[hub], ring[(hub + i) % n])));
        ring.rotate_left(hub.unwrap_or(0));
        triangles.extend(ring[1..].windows(2).map(|pair| [ring[0], pair[0], pair[1]]));
    }
    triangles
}
