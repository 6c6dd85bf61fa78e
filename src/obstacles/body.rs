//! The robot's own extent, as its user has given it.

use glam::{Vec2, Vec3A};
use voxroam_core::geometry::{Frame, Image, Pose, RawDepth, pose};

/// The robot as a box.
#[derive(Clone, Copy, Debug, Default)]
pub struct Body {
    /// The box is centred on the body's origin, and lies along its axes.
    pub body_from_camera: Pose,
    /// Metres. Zeros for a robot that the camera cannot see.
    pub size: [f64; 3],
}

impl Body {
    /// A test of whether a point in the camera's frame is within `slack` metres of the box.
    pub(crate) fn contains(&self, slack: f32) -> impl Fn(Vec3A) -> bool + use<> {
        let (body_from_camera, half) = (pose::affine(&self.body_from_camera), self.size.map(|side| side as f32 / 2.0));
        let half = if half.contains(&0.0) { Vec3A::ZERO } else { Vec3A::from(half) + slack };
        move |point| body_from_camera.transform_point3a(point).abs().cmplt(half).all()
    }

    /// Runs `work` on the frame without the depth that lies in the box, so that the robot does not map itself.
    /// The near field has to know what the robot hides, and finds the whole image in `raw_depth`. `spare` holds it.
    pub fn leave_out<T>(&self, frame: &mut Frame, spare: &mut Image<u16>, work: impl FnOnce(&Frame) -> T) -> T {
        if self.size.contains(&0.0) {
            return work(frame);
        }
        let is_lent = frame.raw_depth.is_none();
        if is_lent {
            spare.copy_from(&frame.depth);
            frame.raw_depth =
                Some(RawDepth { depth: std::mem::take(spare), camera: frame.camera, ..RawDepth::default() });
        }
        let forward = self.body_from_camera * nalgebra::Vector3::z();
        let deepest = forward.abs().dot(&nalgebra::Vector3::from(self.size)) / 2.0
            - forward.dot(&self.body_from_camera.translation.vector);
        let (contains, limit) = (self.contains(0.0), (deepest as f32 / frame.depth_unit) as u16);
        // A hole wraps round to the far end. Most rows have nothing so near, which one vectorised pass shows.
        let is_near = |count: u16| count.wrapping_sub(1) < limit;
        for y in 0..frame.depth.height() {
            let row = frame.depth.row_mut(y);
            if row.iter().fold(false, |any, &count| any | is_near(count)) {
                for (x, count) in row.iter_mut().enumerate().filter(|(_, count)| is_near(**count)) {
                    let point =
                        frame.camera.unproject(Vec2::new(x as f32, y as f32), f32::from(*count) * frame.depth_unit);
                    *count *= u16::from(!contains(point.into()));
                }
            }
        }
        let outcome = work(frame);
        if let Some(raw) = frame.raw_depth.take_if(|_| is_lent) {
            *spare = raw.depth;
        }
        outcome
    }
}
