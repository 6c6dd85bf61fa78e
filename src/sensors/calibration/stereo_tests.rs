//! One unrectified pair, as each tool would write it, and its rectification against the rays that it should keep.

use super::*;
use glam::{Vec2, Vec3};
use nalgebra::Vector3;
use voxroam_core::geometry::{Frame, Image};

/// The right camera is 11 cm away, and turned by 0.05 rad about y.
const KALIBR: &str = "cam0:
  camera_model: pinhole
  intrinsics: [130, 131, 81, 59]
  distortion_model: radtan
  distortion_coeffs: [-0.28, 0.07, 0.002, 0.001]
  resolution: [160, 120]
cam1:
  T_cn_cnm1:
  - [0.99875026, 0.0, 0.04997917, -0.11]
  - [0.0, 1.0, 0.0, 0.004]
  - [-0.04997917, 0.0, 0.99875026, 0.002]
  - [0.0, 0.0, 0.0, 1.0]
  camera_model: pinhole
  intrinsics: [127, 127.5, 77, 63]
  distortion_model: radtan
  distortion_coeffs: [-0.25, 0.06, 0, 0]
  resolution: [160, 120]
";
const OPENCV: [(&str, &str); 6] = [
    ("M1", "130. 0. 81. 0. 131. 59. 0. 0. 1."),
    ("D1", "-0.28 0.07 2.e-03 1.e-03 0."),
    ("M2", "127. 0. 77. 0. 127.5 63. 0. 0. 1."),
    ("D2", "-0.25 0.06 0. 0. 0."),
    ("R", "0.99875026 0. 0.04997917 0. 1. 0. -0.04997917 0. 0.99875026"),
    ("T", "-0.11 0.004 0.002"),
];

fn yaml(matrices: &[(&str, &str)]) -> String {
    let matrix = |(name, data): &(&str, &str)| {
        format!("{name}: !!opencv-matrix\n   rows: 1\n   cols: 9\n   dt: d\n   data: [ {} ]\n", data.replace(' ', ", "))
    };
    format!("%YAML:1.0\n---\n{}", matrices.iter().map(matrix).collect::<String>())
}

fn xml() -> String {
    let matrix =
        |(name, data)| format!("<{name} type_id=\"opencv-matrix\">\n<dt>d</dt>\n<data>\n {data}</data></{name}>\n");
    format!("<?xml version=\"1.0\"?>\n<opencv_storage>\n{}</opencv_storage>\n", OPENCV.map(matrix).concat())
}

/// Reads the first of the files.
fn read(files: &[(&str, &str)]) -> Result<StereoCalibration> {
    let folder = tempfile::tempdir().unwrap();
    files.iter().for_each(|(name, text)| std::fs::write(folder.path().join(name), text).unwrap());
    StereoCalibration::read(&folder.path().join(files[0].0))
}

fn refusal(text: &str) -> String {
    let rectifier = read(&[("pair.yaml", text)]).and_then(|pair| pair.rectifier([160, 120], [160, 120]));
    rectifier.err().unwrap().to_string()
}

#[test]
fn every_form_of_file_gives_the_same_pair() {
    let expected = read(&[("camchain.yaml", KALIBR)]).unwrap();
    let right_from_left = Pose::new(Vector3::new(-0.11, 0.004, 0.002), Vector3::y() * 0.05);
    let by_vector = yaml(&OPENCV).replace(&OPENCV[4].1.replace(' ', ", "), "0, 0.05, 0").replace("\nM", "\nK");
    for pair in [
        Ok(expected.clone()),
        read(&[("a.yml", &yaml(&OPENCV))]),
        read(&[("a.yml", &by_vector)]),
        read(&[("a.xml", &xml())]),
        read(&[("intrinsics.yml", &yaml(&OPENCV[..4])), ("extrinsics.yml", &yaml(&OPENCV[4..]))]),
    ] {
        let StereoCalibration { left, right, left_from_right } = pair.unwrap();
        assert_eq!((left.camera.fy, right.camera.cx), (131.0, 77.0));
        assert_eq!((left.distortion, right.distortion), (expected.left.distortion, expected.right.distortion));
        assert!(pose::to_twist(&(right_from_left * left_from_right)).norm() < 1e-7);
    }
    let orb_slam = "%YAML:1.0\nCamera.fx: 100.0\nCamera.fy: 100.0\nCamera.cx: 80.0\nCamera.cy: 60.0\nCamera.bf: 25.0\n";
    assert_eq!(read(&[("a.yaml", orb_slam)]).unwrap().left_from_right, Pose::translation(0.25, 0.0, 0.0));
}

#[test]
fn a_pair_that_cannot_be_is_refused_with_the_cause() {
    for (text, cause) in [
        (KALIBR.replace("-0.11]", "0.11]"), "swapped"),
        (KALIBR.replace("-0.11]", "0.0]").replace("0.004]", "0.11]"), "side by side"),
        (KALIBR.replace("-0.11]", "-110]"), "metres"),
        (yaml(&OPENCV).replace("-0.11,", "-110,"), "must be in metres"),
        (KALIBR.replace("T_cn_cnm1", "T_other"), "no `T_cn_cnm1`"),
        (KALIBR.replace("[160, 120]", "[320, 240]"), "is for 320x240"),
        (yaml(&OPENCV[..5]), "`R` and `T` are missing"),
        (yaml(&OPENCV).replace("1.e-03, 0.", "1.e-03"), "either model"),
        ("100 100 80 60".into(), "does not describe a stereo pair"),
    ] {
        assert!(refusal(&text).contains(cause), "{}", refusal(&text));
    }
}

#[test]
fn damaged_files_never_panic() {
    let (mut random, path) = (fastrand::Rng::with_seed(1), Path::new("a"));
    for text in [
        KALIBR.into(),
        yaml(&OPENCV),
        xml(),
        "P0: 99 0 80 0 0 99 60 0 0 0 1 0\nP1: 99 0 80 -9 0 99 60 0 0 0 1 0".into(),
    ] {
        for _ in 0..150 {
            let (mut damaged, at) = (text.clone().into_bytes(), random.usize(..text.len() - 3));
            damaged.splice(at..at + random.usize(..3), [b"-0.e9<>/:[], \n"[random.usize(..14)]]);
            if let Ok(Some(pair)) = StereoCalibration::parse(&String::from_utf8_lossy(&damaged), path) {
                pair.rectifier([160, 120], [160, 120]).ok();
            }
        }
    }
}

#[test]
fn rectified_images_show_a_point_on_one_row_at_its_disparity_and_the_imu_is_where_it_was() {
    let fisheye = KALIBR.replace("radtan", "equidistant").replace("130, 131", "60, 60").replace("127, 127.5", "61, 61");
    for text in [KALIBR, &fisheye.replace("-0.2", "-0.0")] {
        let mut pair = read(&[("a.yaml", text)]).unwrap();
        pair.left_from_right.rotation = pose::exp(Vector3::new(0.02, -0.05, 0.03));
        let mut rectifier = pair.rectifier([160, 120], [160, 120]).unwrap();
        let left_from_rectified = rectifier.mounting(Mounting::on_one_clock(Pose::identity())).imu_from_camera;
        for point in [Vec3::new(0.0, 0.0, 1.0), Vec3::new(0.5, -0.3, 1.2), Vec3::new(-1.1, 0.8, 3.0)] {
            let spot = |camera: &Calibration, it_from_left: Pose| {
                let seen = pose::affine(&(it_from_left * left_from_rectified)).transform_point3(point);
                let at = camera.camera.project(camera.distortion.apply(seen.truncate() / seen.z).extend(1.0));
                Image::from_fn(160, 120, |x, y| {
                    (250.0 * (-at.distance_squared(Vec2::new(x as f32, y as f32)) / 4.0).exp()) as u8
                })
            };
            let mut frame = Frame::default();
            frame.set_grey(&spot(&pair.left, Pose::identity()));
            frame.right = spot(&pair.right, pair.left_from_right.inverse());
            rectifier.apply(&mut frame).unwrap();
            let centroid = |grey: &dyn Fn(usize) -> u8| {
                let weighted = |i: usize| Vec3::new((i % 160) as f32, (i / 160) as f32, 1.0) * f32::from(grey(i));
                let sum: Vec3 = (0..160 * 120).map(weighted).sum();
                sum.truncate() / sum.z
            };
            let (left, right) = (centroid(&|i| frame.colour.pixels()[i][0]), centroid(&|i| frame.right.pixels()[i]));
            assert!(left.distance(frame.camera.project(point)) < 0.15, "{left} for {point}");
            assert!(
                right.distance(frame.camera.project(point - Vec3::X * frame.baseline)) < 0.15,
                "{right} for {point}"
            );
            assert!((frame.baseline - 0.1101).abs() < 1e-4);
        }
    }
}
