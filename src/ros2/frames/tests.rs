use super::*;

fn mounting() -> Pose {
    Pose::new(Vector3::new(0.3, 0.1, 0.4), Vector3::new(0.0, 0.2, 0.1)) * link_from_optical()
}

/// A base that drives forward at 1 m/s and turns left at 0.5 rad/s.
fn driven(seconds: f64) -> Pose {
    let angle = 0.5 * seconds;
    Pose::new(Vector3::new(2.0 * angle.sin(), 2.0 - 2.0 * angle.cos(), 0.0), Vector3::z() * angle)
}

/// What a mapper whose frame is at `frame_from_world` says of that drive.
fn smooth(seconds: f64, frame_from_world: &Pose, resets: u32, is_level: bool) -> Smooth {
    let at = |seconds| frame_from_world * driven(seconds) * mounting();
    let (here, next) = (at(seconds), at(seconds + 1e-6));
    Smooth {
        time: Time::from_seconds(seconds),
        generation: 1,
        resets,
        is_level,
        frame_from_camera: here,
        velocity: (next.translation.vector - here.translation.vector) * 1e6,
        angular_velocity: pose::log(&here.inv_mul(&next).rotation) * 1e6,
        pose_covariance: Matrix6::identity() * 1e-6,
        velocity_covariance: Matrix3::identity() * 1e-4,
    }
}

#[test]
fn odom_follows_the_base_without_a_jump_through_every_new_frame_of_the_mappers() {
    let frames = [
        (mounting().inverse(), false),
        (Pose::new(Vector3::new(1.0, 2.0, -0.4), Vector3::z() * 2.5), true),
        (Pose::new(Vector3::new(-7.0, 0.0, 3.0), Vector3::z() * -1.0), true),
    ];
    let mut odom = Odom::default();
    for step in 0..90 {
        let ((frame, is_level), seconds) = (frames[step / 30], step as f64 / 30.0);
        let odometry = odom.follow(smooth(seconds, &frame, step as u32 / 30, is_level), &mounting());
        assert!(pose::displacement(&odometry.odom_from_base, &driven(seconds), 1.0) < 1e-3, "at {seconds} s");
        assert!((odometry.twist[0] - Vector3::x()).norm() + (odometry.twist[1] - Vector3::z() * 0.5).norm() < 1e-4);
    }
    assert_eq!(odom.resets, 2);
}

#[test]
fn a_better_mounting_does_not_move_the_base_and_gravity_keeps_its_tilt() {
    let (mut odom, frame) = (Odom::default(), Pose::identity());
    let wrong = Pose::new(Vector3::new(0.2, 0.0, 0.0), Vector3::y() * 0.1) * mounting();
    let before = odom.follow(smooth(1.0, &frame, 0, true), &wrong).odom_from_base;
    let after = odom.follow(smooth(1.0, &frame, 0, true), &mounting()).odom_from_base;
    assert!((before.translation.vector - after.translation.vector).norm() < 1e-9);
    assert!((before.rotation.angle() - 0.1).abs() < 1e-6 && after.rotation.angle() < 1e-6);
}

#[test]
fn the_bases_covariance_is_what_finite_differences_of_the_cameras_pose_give() {
    let start = smooth(0.7, &Pose::new(Vector3::x(), Vector3::new(0.3, -0.2, 1.0)), 0, false);
    let follow = |smooth: Smooth| {
        let mut odom = Odom::default();
        odom.follow(start.clone(), &mounting());
        odom.follow(smooth, &mounting())
    };
    let error = nalgebra::Vector6::new(0.3, -0.1, 0.2, 0.5, 0.4, -0.6);
    let stated = follow(Smooth { pose_covariance: error * error.transpose(), ..start.clone() });
    let mut nudged = start.clone();
    nudged.frame_from_camera.translation.vector += error.fixed_rows::<3>(0) * 1e-6;
    nudged.frame_from_camera.rotation = pose::exp(error.fixed_rows::<3>(3) * 1e-6) * start.frame_from_camera.rotation;
    let (from, to) = (stated.odom_from_base, follow(nudged).odom_from_base);
    let (shift, turn) = (to.translation.vector - from.translation.vector, pose::log(&(to.rotation / from.rotation)));
    let seen = nalgebra::Vector6::from_iterator(shift.iter().chain(&turn).map(|x| x * 1e6));
    assert!((seen * seen.transpose() - stated.pose_covariance).norm() < 1e-4);
}

#[test]
fn only_the_links_that_the_robot_lacks_are_added_and_they_end_at_the_mounting() {
    let rooted =
        |frame: &str, root: &str, root_from_frame| Rooted { frame: frame.into(), root: root.into(), root_from_frame };
    let links = |tree: &Tree| {
        let missing = tree.missing(Time::default(), &mounting());
        let names: Vec<_> = missing.iter().map(|link| format!("{}>{}", link.parent, link.child)).collect();
        (names.join(" "), missing.iter().fold(Pose::identity(), |pose, link| pose * link.parent_from_child))
    };
    let (base, offset) =
        (rooted("base", "footprint", Pose::translation(0.0, 0.0, 0.1)), Pose::translation(0.0, 0.02, 0.0));

    let alone = Tree {
        base: base.clone(),
        camera: rooted("camera", "camera", Pose::identity()),
        added: Some(("eye".into(), link_from_optical())),
    };
    assert_eq!((links(&alone).0.as_str(), alone.stated_mounting()), ("base>camera camera>eye", None));
    assert!(pose::displacement(&links(&alone).1, &mounting(), 1.0) < 1e-9);
    assert!((link_from_optical() * Vector3::new(1.0, 2.0, 3.0) - Vector3::new(3.0, -1.0, -2.0)).norm() < 1e-9);

    let driver = Tree { base: base.clone(), camera: rooted("eye", "housing", offset), added: None };
    assert_eq!(links(&driver).0, "base>housing");
    assert!(pose::displacement(&(links(&driver).1 * offset), &mounting(), 1.0) < 1e-9);

    let whole = Tree { camera: rooted("eye", "footprint", base.root_from_frame * mounting()), base, added: None };
    assert_eq!(links(&whole).0, "");
    assert!(pose::displacement(&whole.stated_mounting().unwrap(), &mounting(), 1.0) < 1e-9);
}

#[test]
fn the_robots_odom_is_interpolated_but_never_extrapolated_or_bridged() {
    let mut odom = RobotOdom::default();
    for seconds in [99.0, 1.0, 1.2, 3.0] {
        odom.add(Time::from_seconds(seconds), Pose::translation(seconds, 0.0, 0.0));
    }
    let x = |seconds| odom.at(Time::from_seconds(seconds)).map(|pose| (pose.translation.x * 100.0).round());
    assert_eq!([0.9, 1.05, 2.0, 3.0, 3.01, 99.0].map(x), [None, Some(105.0), None, Some(300.0), None, None]);
}
