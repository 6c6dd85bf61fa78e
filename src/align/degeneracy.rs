//! The motions that a dense term cannot see. Noise in normals and gradients gives every direction some information,
//! so each term is asked what share of a motion it would have seen had it been ideally placed.

use super::Template;
use glam::{Vec2, Vec3};
use nalgebra::{Matrix6, Vector3};
use voxroam_compute::registration::{DenseSums, NEAREST, Warp};
use voxroam_core::geometry::{Twist, pose};

/// A motion that moves the surface along its normals by less than the root of this share of its size cannot be
/// told from the normals' noise.
pub(crate) const ALONG_NORMALS: f64 = 0.004;
/// Likewise for one that moves the image along its gradients. Texture with no grain has a half.
pub(crate) const ALONG_GRADIENTS: f64 = 0.1;
/// About this many texels are looked at.
const TEXELS: usize = 160;

/// Up to six motions, as the nonzero columns of a matrix.
#[derive(Clone, Copy, Default)]
pub(crate) struct Directions(Matrix6<f64>);

impl Directions {
    pub(crate) fn iter(&self) -> impl Iterator<Item = Twist> {
        self.0.column_iter().map(|column| column.into_owned()).filter(|column| *column != Twist::zeros())
    }

    /// Makes normal equations blind to these motions, by minimising over them.
    pub(crate) fn release(&self, mut hessian: Matrix6<f64>, mut gradient: Twist) -> (Matrix6<f64>, Twist) {
        /// The sums are in single precision, so a stiffness below this share of theirs is rounding, and may be negative.
        const ROUNDING: f64 = 1e-6;
        let diagonal = hessian.diagonal();
        for direction in self.iter() {
            let pull = hessian * direction;
            let rounding = ROUNDING * direction.component_mul(&direction).dot(&diagonal);
            let stiffness = direction.dot(&pull).max(rounding).max(1e-9);
            gradient -= pull * (gradient.dot(&direction) / stiffness);
            hessian -= pull * pull.transpose() / stiffness;
        }
        (hessian, gradient)
    }

    /// Those combinations of `basis`'s columns in which `seen` is below `share`.
    fn below(basis: &Matrix6<f64>, seen: Matrix6<f64>, share: f64) -> Self {
        let is_loose = (seen - Matrix6::identity() * share).cholesky().is_none();
        let Some(eigen) = is_loose.then(|| seen.try_symmetric_eigen(1e-12, 200)).flatten() else {
            return Self::default();
        };
        let kept = Matrix6::from_diagonal(&eigen.eigenvalues.map(|value| f64::from(value < share)));
        Self(basis * eigen.eigenvectors * kept)
    }

    /// The motions that slide the surface along itself.
    pub(crate) fn along_surface(surface: &DenseSums) -> Self {
        let [_, weight, x, y, z, squares] = surface.extras;
        let centre = Vector3::new(x, y, z) / weight;
        let radius = (squares / weight - centre.norm_squared()).sqrt();
        // Columns: turns about the centre and shifts, each moving the points by about a metre.
        let mut basis = Matrix6::identity();
        basis.fixed_view_mut::<3, 3>(0, 0).unscale_mut(radius);
        basis.fixed_view_mut::<3, 3>(3, 0).copy_from(&(centre.cross_matrix() / radius));
        if radius > 0.0 {
            Self::below(&basis, basis.transpose() * surface.hessian * basis / weight, ALONG_NORMALS)
        } else {
            Self::default()
        }
    }

    /// Those of these motions that also slide the image's edges along themselves, as driving down a bare corridor
    /// does. `warp` takes the source into a target of this size, at level 1.
    pub(crate) fn along_edges(&self, source: &Template, warp: &Warp, size: Vec2) -> Self {
        if self.iter().next().is_none() {
            return *self;
        }
        let [seen, moved] = image_motion(source, warp, size).map(|form| self.0.tr_mul(&(form * self.0)));
        // Columns that hold no motion count as fully seen.
        let unused = Matrix6::from_diagonal(&Twist::from_fn(|i, _| f64::from(self.0.column(i).amax() == 0.0)));
        let whiten = (moved + unused).cholesky().and_then(|root| root.l().try_inverse());
        whiten.map_or(*self, |whiten| {
            Self::below(&(self.0 * whiten.transpose()), whiten * (seen + unused) * whiten.transpose(), ALONG_GRADIENTS)
        })
    }
}

/// As quadratic forms in a motion: how far it moves the image across its edges, and how far in all.
pub(crate) fn image_motion(source: &Template, warp: &Warp, size: Vec2) -> [Matrix6<f64>; 2] {
    let (luma, camera) = (&source.pyramid.luma[1], source.pyramid.camera_at(1));
    let (mut seen, mut moved) = (Matrix6::zeros(), Matrix6::zeros());
    for own in source.texel_points(TEXELS) {
        let point = warp.apply(own);
        let (at, pixel) = (camera.project(own), warp.camera.project(point));
        if !(point.z > NEAREST && pixel.cmpge(Vec2::ZERO).all() && pixel.cmplt(size).all()) {
            continue;
        }
        // Sobel's operator evens out the steps of a jagged edge.
        let slope = |along: Vec2| {
            [(-1.0, 1.0), (0.0, 2.0), (1.0, 1.0)]
                .into_iter()
                .map(|(aside, weight)| {
                    let middle = at + along.perp() * aside;
                    weight * (luma.sample(middle + along) - luma.sample(middle - along))
                })
                .sum::<f32>()
        };
        let gradient =
            warp.target_from_source.transform_vector3(Vec3::new(slope(Vec2::X), slope(Vec2::Y), 0.0)).truncate();
        let [across, along] = [gradient, gradient.perp()].map(|way| {
            let normal = way.extend(-way.dot(point.truncate()) / point.z) / point.z;
            pose::twist(pose::double(point.cross(normal)), pose::double(normal))
        });
        seen += across * across.transpose();
        moved += across * across.transpose() + along * along.transpose();
    }
    [seen, moved]
}

#[test]
fn releasing_directions_that_only_rounding_holds_leaves_no_information() {
    let row = Twist::new(0.3, -1.1, 0.7, 0.2, 0.9, -0.4) * 300.0;
    let hessian = (row * row.transpose()).map(|entry| f64::from(entry as f32));
    let (left, _) = Directions(Matrix6::identity()).release(hessian, row);
    assert!(left.amax() < 1e-5 * hessian.amax(), "{left}");
}
