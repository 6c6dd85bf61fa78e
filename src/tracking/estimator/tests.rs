use super::*;
use nalgebra::Vector3;
use voxroam_core::model::ImuCalibration;

/// A still camera whose references each come out a little more tilted, and which then turns a corner.
#[test]
fn the_tilt_that_many_references_add_up_to_is_not_taken_for_a_bias() {
    let calibration = ImuCalibration {
        imu_from_camera: Pose::identity(),
        timeshift: 0.0,
        rotation_sigma: 0.0,
        translation_sigma: 0.0,
        timeshift_sigma: 0.0,
    };
    let imu = InertialEstimate { calibration, bias: Some(Twist::zeros()), is_verified: true };
    let mut estimator = Estimator::new(Some(imu), Wheels::new(None, Default::default()));
    let (information, mut yaw, mut worst) = (Matrix6::identity() * 1e6, 0.0, 0.0f64);
    for frame in 0..3000 {
        let rate = if frame % 600 >= 580 { 0.785 } else { 0.0 };
        for sample in 0..10 {
            let time = Time::from_seconds(f64::from(10 * frame + sample) / 100.0);
            estimator.push(Reading { time, values: pose::twist(Vector3::z() * rate, -GRAVITY), sound: true });
        }
        estimator.predict(Time::from_seconds((f64::from(frame) + 0.5) / 10.0));
        let rotation =
            pose::exp(Vector3::x() * (1e-5 * f64::from(frame))) * pose::exp(Vector3::z() * (yaw + rate * 0.055));
        yaw += rate / 10.0;
        if frame % 4 == 0 {
            estimator.change_reference();
        }
        let seen = Observation {
            world_from_camera: Pose::from_parts(Default::default(), rotation),
            information,
            velocity: Twist::zeros(),
        };
        estimator.correct(&seen, &information, true, None);
        worst = worst.max(pose::halves(estimator.belief().velocity()).1.norm() * f64::from(frame > 100));
    }
    assert!(worst < 0.02, "{worst}");
}
