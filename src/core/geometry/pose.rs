//! Rigid motions and the few Lie-group helpers that estimation needs.

use glam::{Affine3A, Quat, Vec3};
use nalgebra::{Isometry3, Matrix3, Matrix6, UnitQuaternion, Vector3, Vector6};

/// A rigid motion. Name it `a_from_b`: it takes points of frame b into frame a.
pub type Pose = Isometry3<f64>;
pub type Rotation = UnitQuaternion<f64>;
/// A rotation vector, then a translation: a small motion, or a rate of motion.
pub type Twist = Vector6<f64>;

pub fn exp(rotation_vector: Vector3<f64>) -> Rotation {
    Rotation::from_scaled_axis_eps(rotation_vector, 1e-150)
}

/// The rotation vector, accurate for tiny angles too.
pub fn log(rotation: &Rotation) -> Vector3<f64> {
    let (axis, sine) = (rotation.imag() * 1f64.copysign(rotation.w), rotation.imag().norm());
    if sine < 1e-9 { axis * 2.0 } else { axis * (2.0 * sine.atan2(rotation.w.abs()) / sine) }
}

/// The smallest rotation that takes one direction to another. Opposite ones get half a turn about some axis.
pub fn turn_between(from: &Vector3<f64>, to: &Vector3<f64>) -> Rotation {
    let axis =
        from.cross(to).try_normalize(1e-12).or_else(|| from.cross(&Vector3::ith(from.iamin(), 1.0)).try_normalize(0.0));
    exp(axis.unwrap_or_default() * from.cross(to).norm().atan2(from.dot(to)))
}

pub fn matrix(rotation: &Rotation) -> Matrix3<f64> {
    rotation.to_rotation_matrix().into_inner()
}

/// The matrix J with exp(φ + δ) ≈ exp(φ) exp(J δ).
pub fn right_jacobian(phi: &Vector3<f64>) -> Matrix3<f64> {
    let (angle, k) = (phi.norm(), phi.cross_matrix());
    if angle < 1e-4 {
        return Matrix3::identity() - k * 0.5 + k * k / 6.0;
    }
    Matrix3::identity() - k * ((1.0 - angle.cos()) / angle.powi(2)) + k * k * ((angle - angle.sin()) / angle.powi(3))
}

#[inline]
pub fn twist(turn: Vector3<f64>, shift: Vector3<f64>) -> Twist {
    Twist::new(turn.x, turn.y, turn.z, shift.x, shift.y, shift.z)
}

/// The first and last three entries: a twist's turn and shift.
#[inline]
pub fn halves(twist: &Twist) -> (Vector3<f64>, Vector3<f64>) {
    (Vector3::new(twist[0], twist[1], twist[2]), Vector3::new(twist[3], twist[4], twist[5]))
}

pub fn from_twist(twist: &Twist) -> Pose {
    let (turn, shift) = halves(twist);
    Pose::from_parts(shift.into(), exp(turn))
}

pub fn to_twist(pose: &Pose) -> Twist {
    twist(log(&pose.rotation), pose.translation.vector)
}

/// Takes a twist from frame b into frame a.
pub fn adjoint(a_from_b: &Pose) -> Matrix6<f64> {
    let (rotation, mut adjoint) = (matrix(&a_from_b.rotation), Matrix6::zeros());
    adjoint.fixed_view_mut::<3, 3>(0, 0).copy_from(&rotation);
    adjoint.fixed_view_mut::<3, 3>(3, 3).copy_from(&rotation);
    adjoint.fixed_view_mut::<3, 3>(3, 0).copy_from(&(a_from_b.translation.vector.cross_matrix() * rotation));
    adjoint
}

/// The optimiser's update: R ← exp(δφ) R, t ← t + δt.
pub fn retract(pose: &Pose, step: &Twist) -> Pose {
    let (turn, shift) = halves(step);
    normalised(Pose::from_parts((pose.translation.vector + shift).into(), exp(turn) * pose.rotation))
}

/// Removes the rounding error that builds up in a pose which is composed again and again.
pub fn normalised(mut pose: Pose) -> Pose {
    pose.rotation.renormalize();
    pose
}

/// The pose a `share` of the way from `from` to `to`.
pub fn interpolate(from: &Pose, to: &Pose, share: f64) -> Pose {
    from * from_twist(&(to_twist(&from.inv_mul(to)) * share))
}

/// About how far a point `range` metres from the camera moves between two poses.
pub fn displacement(a: &Pose, b: &Pose, range: f64) -> f64 {
    (a.translation.vector - b.translation.vector).norm() + range * log(&(a.rotation.inverse() * b.rotation)).norm()
}

/// The pose in single precision, for per-point work.
#[inline]
pub fn affine(pose: &Pose) -> Affine3A {
    let q = pose.rotation.coords.cast::<f32>();
    Affine3A::from_rotation_translation(Quat::from_xyzw(q.x, q.y, q.z, q.w), single(&pose.translation.vector))
}

#[inline]
pub fn single(v: &Vector3<f64>) -> Vec3 {
    Vec3::new(v.x as f32, v.y as f32, v.z as f32)
}

#[inline]
pub fn double(v: Vec3) -> Vector3<f64> {
    Vector3::new(v.x.into(), v.y.into(), v.z.into())
}

/// The rigid motion that best takes each pair's first point to its second (Kabsch). None for degenerate input.
pub fn rigid_fit(pairs: impl Iterator<Item = (Vector3<f64>, Vector3<f64>)>) -> Option<Pose> {
    let (mut count, mut from, mut to, mut outer) = (0.0, Vector3::zeros(), Vector3::zeros(), Matrix3::zeros());
    for (a, b) in pairs {
        (count, from, to, outer) = (count + 1.0, from + a, to + b, outer + b * a.transpose());
    }
    let rotation = nearest_rotation(&(outer - to * from.transpose() / count))?;
    Some(Pose::from_parts(((to - rotation * from) / count).into(), rotation))
}

/// The rotation R that maximises trace(Rᵀ M).
pub fn nearest_rotation(m: &Matrix3<f64>) -> Option<Rotation> {
    if !m.iter().all(|x| x.is_finite()) {
        return None;
    }
    let svd = m.try_svd(true, true, 1e-14, 100)?;
    let (u, v_t) = (svd.u?, svd.v_t?);
    let proper = u * Matrix3::from_diagonal(&Vector3::new(1.0, 1.0, (u * v_t).determinant().signum())) * v_t;
    Some(Rotation::from_rotation_matrix(&nalgebra::Rotation3::from_matrix_unchecked(proper)))
}
