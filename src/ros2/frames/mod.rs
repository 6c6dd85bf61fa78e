//! ROS's frames (REP 103 and 105): `map` may jump, `odom` never does, and each frame has one parent.

use crate::messages::{Odometry, Transform};
use nalgebra::{Matrix3, Matrix6, Quaternion, Vector3};
use std::collections::VecDeque;
use voxroam_core::geometry::{Pose, Rotation, Time, pose};

/// Seconds over which the last velocity tells where the robot has got to.
const BRIEF_GAP: f64 = 0.3;
/// rad/s. The least deviation that is claimed for a turn rate: about a cheap gyroscope's bias.
const LEAST_TURN_SIGMA: f64 = 0.01;
/// The robot's own transforms that are kept: five seconds at 100 Hz.
const KEPT_TRANSFORMS: usize = 512;
/// Seconds between two of them beyond which the way between is unknown.
const LONGEST_STEP: f64 = 0.5;

/// From a camera's optical axes (x right, y down, z forward) to ROS's (x forward, y left, z up).
pub fn link_from_optical() -> Pose {
    Rotation::new_unchecked(Quaternion::new(0.5, -0.5, 0.5, -0.5)) * Pose::identity()
}

/// A frame, and the top of the tree that the robot's own `/tf_static` has it in. Alone, it is its own top.
#[derive(Clone, Debug, PartialEq)]
pub struct Rooted {
    pub frame: String,
    pub root: String,
    pub root_from_frame: Pose,
}

/// Where the base and the camera hang.
#[derive(Clone, Debug, PartialEq)]
pub struct Tree {
    pub base: Rooted,
    /// The optical frame, unless we add that to it, with this name and pose.
    pub camera: Rooted,
    pub added: Option<(String, Pose)>,
}

impl Tree {
    pub fn optical(&self) -> &str {
        self.added.as_ref().map_or(&self.camera.frame, |(name, _)| name)
    }

    fn root_from_optical(&self) -> Pose {
        self.camera.root_from_frame * self.added.as_ref().map_or(Pose::identity(), |(_, pose)| *pose)
    }

    /// `base_from_camera`, if the robot states it.
    pub fn stated_mounting(&self) -> Option<Pose> {
        (self.base.root == self.camera.root).then(|| self.base.root_from_frame.inv_mul(&self.root_from_optical()))
    }

    /// The static transforms that the robot's own lack, for the camera to hang on the base.
    pub fn missing(&self, stamp: Time, base_from_camera: &Pose) -> Vec<Transform> {
        let link = |parent: &str, child: &str, parent_from_child| Transform {
            stamp,
            parent: parent.into(),
            child: child.into(),
            parent_from_child,
        };
        let base_from_root = base_from_camera * self.root_from_optical().inverse();
        let mounting =
            self.stated_mounting().is_none().then(|| link(&self.base.frame, &self.camera.root, base_from_root));
        let optical = self.added.as_ref().map(|(name, pose)| link(&self.camera.frame, name, *pose));
        mounting.into_iter().chain(optical).collect()
    }
}

/// The mapper's smooth pose of the camera, in a frame that stays the same while `generation`, `resets` and `is_level` do.
#[derive(Clone, Debug)]
pub struct Smooth {
    pub time: Time,
    pub generation: u32,
    pub resets: u32,
    pub is_level: bool,
    pub frame_from_camera: Pose,
    /// Along the frame's axes, and along the camera's.
    pub velocity: Vector3<f64>,
    pub angular_velocity: Vector3<f64>,
    /// Both along the frame's axes.
    pub pose_covariance: Matrix6<f64>,
    pub velocity_covariance: Matrix3<f64>,
}

/// The frame `odom`. It begins at the base, and each new frame of the mapper's is fitted to where the base already is.
#[derive(Default)]
pub struct Odom {
    odom_from_frame: Pose,
    /// The last pose taken, with the `base_from_camera` of the time and what was made of the two.
    last: Option<(Smooth, Pose, Odometry)>,
    /// How often the motion has been unknown, or its frame was set anew.
    pub resets: u64,
}

impl Odom {
    pub fn follow(&mut self, smooth: Smooth, base_from_camera: &Pose) -> Odometry {
        let frame_from_base = smooth.frame_from_camera * base_from_camera.inverse();
        let gap = self.last.as_ref().map_or(f64::INFINITY, |(last, ..)| smooth.time.since(last.time));
        if let Some(target) = self.new_start(&smooth, base_from_camera, gap) {
            // Where z is known to be up, only the heading is free.
            let between = target.rotation * frame_from_base.rotation.inverse();
            let turn =
                if smooth.is_level { pose::exp(Vector3::z() * 2.0 * between.k.atan2(between.w)) } else { between };
            let odom_from_base = Pose::from_parts(target.translation, turn * frame_from_base.rotation);
            self.odom_from_frame = odom_from_base * frame_from_base.inverse();
        }
        let odometry = self.of_base(&smooth, &frame_from_base, gap.clamp(1e-3, BRIEF_GAP));
        self.last = Some((smooth, *base_from_camera, odometry.clone()));
        odometry
    }

    /// Where the base is, if the frames must be fitted anew.
    fn new_start(&mut self, smooth: &Smooth, base_from_camera: &Pose, gap: f64) -> Option<Pose> {
        let Some((last, mounting, odometry)) = &self.last else { return Some(Pose::identity()) };
        let is_alike = (last.generation, last.is_level) == (smooth.generation, smooth.is_level);
        self.resets += u64::from(!is_alike || last.resets != smooth.resets);
        // With gravity, the mapper has carried the pose through a loss as well as anything can.
        if is_alike && (last.resets == smooth.resets || (smooth.is_level && gap > BRIEF_GAP)) {
            return (mounting != base_from_camera)
                .then(|| self.odom_from_frame * smooth.frame_from_camera * mounting.inverse());
        }
        let seconds = if (0.0..BRIEF_GAP).contains(&gap) { gap } else { 0.0 };
        Some(odometry.odom_from_base * pose::from_twist(&(pose::twist(odometry.twist[1], odometry.twist[0]) * seconds)))
    }

    fn of_base(&self, smooth: &Smooth, frame_from_base: &Pose, period: f64) -> Odometry {
        let lever = frame_from_base.translation.vector - smooth.frame_from_camera.translation.vector;
        let turn = smooth.frame_from_camera.rotation * smooth.angular_velocity;
        // How a shift and a turn at the camera show at the base, along the axes that `rotation` leads to.
        let moved = |rotation: &Rotation, covariance: &Matrix6<f64>| {
            let (axes, mut jacobian) = (pose::matrix(rotation), Matrix6::zeros());
            jacobian.fixed_view_mut::<3, 3>(0, 0).copy_from(&axes);
            jacobian.fixed_view_mut::<3, 3>(0, 3).copy_from(&(-axes * lever.cross_matrix()));
            jacobian.fixed_view_mut::<3, 3>(3, 3).copy_from(&axes);
            (jacobian * covariance * jacobian.transpose()).symmetric_part()
        };
        // The mapper has no covariance for the turn rate, so it gets that of a difference between two orientations.
        let turn_covariance = smooth.pose_covariance.fixed_view::<3, 3>(3, 3) * (2.0 / period.powi(2));
        let mut rates = Matrix6::zeros();
        rates.fixed_view_mut::<3, 3>(0, 0).copy_from(&smooth.velocity_covariance);
        rates
            .fixed_view_mut::<3, 3>(3, 3)
            .copy_from(&(turn_covariance + Matrix3::identity() * LEAST_TURN_SIGMA.powi(2)));
        let base_from_frame = frame_from_base.rotation.inverse();
        Odometry {
            odom_from_base: pose::normalised(self.odom_from_frame * frame_from_base),
            pose_covariance: moved(&self.odom_from_frame.rotation, &smooth.pose_covariance),
            twist: [smooth.velocity + turn.cross(&lever), turn].map(|rate| base_from_frame * rate),
            twist_covariance: moved(&base_from_frame, &rates),
        }
    }
}

/// The latest transforms from `odom` to one frame, where the robot publishes them itself.
#[derive(Default)]
pub struct RobotOdom(VecDeque<(Time, Pose)>);

impl RobotOdom {
    /// A stamp that is not later than the last replaces those from it on, since the clock has been set back.
    pub fn add(&mut self, stamp: Time, odom_from_child: Pose) {
        self.0.truncate(self.0.partition_point(|(earlier, _)| *earlier < stamp));
        self.0.drain(..(self.0.len() + 1).saturating_sub(KEPT_TRANSFORMS));
        self.0.push_back((stamp, odom_from_child));
    }

    /// None unless there are transforms close on both sides of the stamp.
    pub fn at(&self, stamp: Time) -> Option<Pose> {
        let index = self.0.partition_point(|(earlier, _)| *earlier < stamp);
        let (end, after) = self.0.get(index)?;
        if *end == stamp {
            return Some(*after);
        }
        let (start, before) =
            self.0.get(index.checked_sub(1)?).filter(|(start, _)| end.since(*start) <= LONGEST_STEP)?;
        Some(pose::interpolate(before, after, stamp.since(*start) / end.since(*start)))
    }
}

#[cfg(test)]
mod tests;
