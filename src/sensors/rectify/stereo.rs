//! Rectifies a stereo pair: turns both cameras until their rows line up, and gives them one pinhole.

use super::remap::Remap;
use super::{DepthStep, Distortion, Lens, Rectifier};
use glam::{Quat, Vec2};
use nalgebra::{Matrix3, Vector3};
use voxroam_core::error::{Context, Result, bail};
use voxroam_core::geometry::{Camera, Image, Pose, Rotation};

/// Metres between the two cameras. More is another unit taken for metres.
const BASELINES: std::ops::RangeInclusive<f64> = 0.005..=2.0;
/// Degrees by which rectifying may turn a camera. More leaves too little of its view.
const WIDEST_TURN: f64 = 30.0;
/// The shortest focal length of the rectified images, in widths: a view of 100°. A wider one wastes most pixels.
const SHORTEST_FOCAL: f32 = 0.42;
/// The rectified images are zoomed by these steps until they have no blank border, up to about threefold.
const ZOOM_STEP: f32 = 1.005;
const ZOOM_STEPS: i32 = 220;

impl Rectifier {
    /// For frames that hold the raw left image as `colour`, and the raw `right` one. A pair that is rectified
    /// already passes through untouched.
    pub fn stereo(left: &Lens, right: &Lens, left_from_right: &Pose) -> Result<Self> {
        left.check().context(|| "the left camera")?;
        right.check().context(|| "the right camera")?;
        let left_from_output = common_axes(left_from_right)?;
        let turns = [left_from_output, left_from_right.rotation.inverse() * left_from_output];
        let [left_turn, right_turn] = turns.map(|turn| Quat::from_array(turn.cast::<f32>().coords.into()));
        let is_ready = left.distortion.is_none() && right.distortion.is_none() && left.camera == right.camera;
        let is_ready = is_ready && (left.width, left.height) == (right.width, right.height);
        let is_ready = is_ready && turns.iter().all(|turn| turn.angle() < 1e-5);
        let camera = if is_ready { left.camera } else { common_camera([(left, left_turn), (right, right_turn)])? };
        let output = Lens { camera, distortion: Distortion::None, ..*left };
        Ok(Self {
            depth_size: (right.width, right.height),
            colour_size: (left.width, left.height),
            output,
            depth_step: DepthStep::Stereo {
                right: (!is_ready).then(|| Remap::turned(right, &output, right_turn)),
                spare: Image::default(),
                baseline: left_from_right.translation.vector.norm() as f32,
                left_from_output,
            },
            colour_step: (!is_ready).then(|| Remap::turned(left, &output, left_turn)),
            raw: None,
            halver: None,
            spare_depth: Image::default(),
            spare_colour: Image::default(),
        })
    }
}

/// The rectified cameras' axes in the left one's frame: x along the baseline, and z near both optical axes.
fn common_axes(left_from_right: &Pose) -> Result<Rotation> {
    let (offset, baseline) = (left_from_right.translation.vector, left_from_right.translation.vector.norm());
    if !BASELINES.contains(&baseline) {
        bail!("the two cameras are given as {baseline:.4} m apart. The translation between them must be in metres");
    }
    let x = offset / baseline;
    if x.x < -0.5 {
        bail!(
            "the cameras are swapped: by the calibration, the right one is {:.0} mm to the left of the left one. \
             Exchange them, or invert the transform between them if it was given the other way round",
            -1e3 * offset.x
        );
    }
    let y = (Vector3::z() + left_from_right.rotation * Vector3::z()).cross(&x).normalize();
    let axes = Rotation::from_matrix_eps(&Matrix3::from_columns(&[x, y, x.cross(&y)]), 1e-12, 50, Rotation::identity());
    let is_near = |turn: Rotation| turn.angle().to_degrees() < WIDEST_TURN;
    if !(x.x > WIDEST_TURN.to_radians().cos() && is_near(axes) && is_near(left_from_right.rotation.inverse() * axes)) {
        bail!("the two cameras must be side by side and face the same way, to within {WIDEST_TURN}°");
    }
    Ok(axes)
}

/// The widest pinhole, of the left camera's size, whose every pixel both cameras see. Each comes with
/// `it_from_rectified`.
fn common_camera(cameras: [(&Lens, Quat); 2]) -> Result<Camera> {
    let last = |lens: &Lens| Vec2::new(lens.width as f32 - 1.0, lens.height as f32 - 1.0);
    let middle = |(lens, turn): (&Lens, Quat)| {
        let seen = lens.camera.unproject(last(lens) / 2.0, 1.0).truncate();
        let ray = turn.inverse() * lens.distortion.remove(seen).unwrap_or(seen).extend(1.0);
        ray.truncate() / ray.z
    };
    let (left, middle) = (cameras[0].0, (middle(cameras[0]) + middle(cameras[1])) / 2.0);
    let sees = |camera: &Camera, pixel: Vec2| {
        cameras.iter().all(|(lens, turn)| {
            let ray = *turn * camera.unproject(pixel, 1.0);
            let (point, distortion) = (ray.truncate() / ray.z, lens.distortion);
            let at = lens.camera.project(distortion.apply(point).extend(1.0));
            // Beyond the field that it was fitted to, a polynomial folds back into the image.
            let is_unfolded = distortion.apply(point * 1.01).length() > distortion.apply(point).length();
            ray.z > 0.0 && is_unfolded && at.abs_diff_eq(at.clamp(Vec2::ZERO, last(lens)), 0.5)
        })
    };
    let along = || (0..=16).map(|i| i as f32 / 16.0);
    let border =
        || along().flat_map(|t| [[t, 0.0], [t, 1.0], [0.0, t], [1.0, t]]).map(|at| Vec2::from(at) * last(left));
    let shortest = (0.7 * left.camera.fx).max(SHORTEST_FOCAL * left.width as f32);
    let mut zooms = (0..ZOOM_STEPS).map(|step| shortest * ZOOM_STEP.powi(step)).map(|focal| {
        let centre = last(left) / 2.0 - middle * focal;
        Camera { fx: focal, fy: focal, cx: centre.x, cy: centre.y }
    });
    match zooms.find(|camera| border().all(|pixel| sees(camera, pixel))) {
        Some(camera) => Ok(camera),
        None => bail!("by their calibration, the two cameras have hardly any view in common"),
    }
}
