use super::*;
use nalgebra::Vector3;

const CAMERA: Camera = Camera { fx: 517.3, fy: 516.5, cx: 318.6, cy: 255.3 };
const KALIBR: &str = "cam0:
  camera_model: pinhole
  intrinsics: [400, 400, 320, 240]
  rostopic: /camera/infra1/image_rect_raw
cam1:
  T_cam_imu:
  - [0.0, -1.0, 0.0, 0.1]
  - [1.0, 0.0, 0.0, 0.0]
  - [0.0, 0.0, 1.0, 0.0]
  - [0.0, 0.0, 0.0, 1.0]
  cam_overlaps: []
  camera_model: pinhole
  distortion_coeffs: [0.1, -0.2, 1e-3, 0.002]
  distortion_model: radtan
  intrinsics: [517.3, 516.5,
    318.6, 255.3]
  resolution: [640, 480]
  rostopic: /camera/color/image_raw
  timeshift_cam_imu: -0.012
";
const ROS: &str = "image_width: 640
image_height: 480
camera_name: caméra
camera_matrix:
  rows: 3
  cols: 3
  data: [517.3, 0., 318.6, 0., 516.5, 255.3, 0., 0., 1.]
distortion_model: plumb_bob
distortion_coefficients:
  rows: 1
  cols: 5
  data: [0.1, -0.2, 0.001, 0.002, 0]
";
const OPEN3D: &str = "{\n\t\"width\" : 640,\n\t\"height\" : 480,\n\t\"intrinsic_matrix\" : \n\t[\n\t\t517.3,\
                      0,0,0,516.5,0,318.6,255.3,1\n\t]\n}";

fn read(text: &str) -> Result<Calibration> {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, text).unwrap();
    Calibration::read(file.path())
}

#[test]
fn orb_slams_settings_are_read_in_both_forms_and_any_order() {
    let mut rng = fastrand::Rng::with_seed(1);
    for (camera, factor, body) in
        [("Camera", "DepthMapFactor", "Tbc"), ("Camera1", "RGBD.DepthMapFactor", "IMU.T_b_c1")].repeat(20)
    {
        let values = [
            ("fx", 517.3),
            ("fy", 516.5),
            ("cx", 318.6),
            ("cy", 255.3),
            ("k1", 0.1),
            ("k2", -0.2),
            ("p1", 0.001),
            ("p2", 0.002),
            ("k3", 0.3),
        ];
        let mut lines: Vec<_> =
            values.map(|(name, value)| format!("{camera}.{name}:{}{value}", " ".repeat(rng.usize(..3)))).into();
        lines.extend(
            ["Camera.width: 640", "Camera.height: 480", "Camera.fps: 15", "Viewer.PointSize:2", "# Camera.fx: 1\t"]
                .map(String::from),
        );
        lines.extend([format!("{factor}: 5208.0 # counts"), "Camera.type: \"PinHole\"".into(), "Camera2.fx: 9".into()]);
        lines.push(format!(
            "{body}: !!opencv-matrix\n   rows: 4\n   data: [0, -1, 0, 0.1,\n     1, 0, 0, 0, 0, 0, 1, 0, 0, 0, 0, 1]"
        ));
        rng.shuffle(&mut lines);
        let text = format!("%YAML:1.0\n{}", lines.join("\n"));
        let Calibration { camera, distortion, size, mounting, depth_scale, frame_rate, .. } = read(&text).unwrap();
        assert_eq!((camera, size, depth_scale, frame_rate), (CAMERA, Some((640, 480)), Some(5208.0), Some(15.0)));
        assert_eq!(distortion, Distortion::brown_conrady(&[0.1, -0.2, 0.001, 0.002, 0.3]));
        assert!(
            (mounting.unwrap().imu_from_camera * nalgebra::Point3::new(1.0, 0.0, 0.0)
                - nalgebra::Point3::new(0.1, 1.0, 0.0))
            .norm()
                < 1e-9
        );
        assert_eq!(
            read(&text.replace("PinHole", "KannalaBrandt8")).unwrap().distortion,
            Distortion::Equidistant([0.1, -0.2, 0.3, 0.0])
        );
        assert_eq!(read(&text.replace("5208.0", "1.0")).unwrap().depth_scale, None);
        for (good, bad, cause) in [
            (".cy", ".cz", "Camera.cy"),
            ("PinHole", "Mei", "`mei`"),
            ("5208.0", "1e9", "DepthMapFactor"),
            ("516.5", "516,5,1", "not a number"),
        ] {
            let fault = read(&text.replace(good, bad)).unwrap_err().to_string();
            assert!(fault.contains(cause), "{fault}");
        }
    }
}

#[test]
fn plain_numbers_are_read_however_they_are_laid_out() {
    for text in [
        "517.3 516.5 318.6 255.3",
        "Camera 1\r\nfx,fy,cx,cy\r\n517.3, 516.5, 318.6, 255.3,,\r\n",
        "517,3;516,5;318,6;255,3",
        "\"517,3\",\"516,5\",\"318,6\",\"255,3\"",
        "# fx cx fy cy\n517.3 318.6 516.5 255.3 # Kinect 2",
        "width;height;fx;fy;cx;cy\n640;480;517,3;516,5;318,6;255,3",
        "# fx = 1\ncx = 318.6\ncy = 255.3\nfx: 517.3\nfy: 516.5",
        "name,fx,fy,cx,cy\nkinect,517.3,516.5,318.6,255.3",
        "517,3\n516,5\n318,6\n255,3\n",
        "517.3 0 318.6\n0 516.5 255.3\n0 0 1",
        "5.173e2 0 318.6 0\n0 516.5 255.3 0\n0 0 1 0\n0 0 0 1",
    ] {
        assert_eq!(read(text).map(|c| (c.camera, c.distortion)), Ok((CAMERA, Distortion::None)), "{text}");
    }
}

#[test]
fn yaml_and_json_give_the_same_lens() {
    let distortion = Distortion::brown_conrady(&[0.1, -0.2, 0.001, 0.002]);
    let lens = Lens { camera: CAMERA, width: 640, height: 480, distortion };
    let opencv = format!("%YAML:1.0\n---\n{}", ROS.replace("matrix:", "matrix: !!opencv-matrix"));
    for text in [KALIBR, ROS, &opencv, "517.3 516.5 318.6 255.3 0.1 -0.2 0.001 0.002 0"] {
        assert_eq!(read(text).and_then(|calibration| calibration.lens(640, 480)), Ok(lens), "{text}");
    }
    assert_eq!(read(OPEN3D).unwrap().lens(640, 480), Ok(Lens { distortion: Distortion::None, ..lens }));
}

#[test]
fn kalibr_gives_the_mounting_the_right_way_round() {
    let Mounting { imu_from_camera, timeshift } = read(KALIBR).unwrap().mounting.unwrap();
    // T_cam_imu takes the IMU's x axis to (0.1, 1, 0).
    assert!((imu_from_camera.transform_point(&[0.1, 1.0, 0.0].into()).coords - Vector3::x()).norm() < 1e-12);
    assert_eq!(timeshift, -0.012);
}

#[test]
fn calibrations_that_cannot_be_right_are_refused_by_name() {
    for (text, size, cause) in [
        ("517,3,516,5,318,6,255,3".into(), 640, "decimal commas"),
        ("517.3 516.5 318.6".into(), 640, "3 numbers"),
        ("517.3 516.5 318.6 255.3".into(), 320, "another resolution"),
        ("517.3 516.5 318.6 255.3".into(), 1280, "another resolution"),
        ("0.8 1.07 0.5 0.5".into(), 640, "in pixels"),
        ("NaN 516.5 318.6 255.3".into(), 640, "implausible"),
        (OPEN3D.into(), 320, "is for 640x480 images"),
        (KALIBR.replace("pinhole", "omni"), 640, "`omni` is not supported"),
        (KALIBR.replace("radtan", "fov"), 640, "`fov`"),
        (KALIBR.replace("0.1]", "100]"), 640, "Use metres"),
        (KALIBR.replace("-1.0", "1.0"), 640, "not a rotation"),
        (KALIBR.replace("517.3", "517,3"), 640, "Decimals take a point"),
        (ROS.replace("0.002", "0,002"), 640, "not supported"),
        (format!("intrinsics: {}", "[".repeat(100)), 640, "nested over the limit"),
    ] {
        let fault = read(&text).and_then(|c| c.lens(size, size * 3 / 4)).unwrap_err().to_string();
        assert!(fault.contains(cause), "{text}: {fault}");
    }
}

#[test]
fn intrinsics_of_a_neighbouring_resolution_are_doubted() {
    let calibration = read("517.3 516.5 318.6 255.3").unwrap();
    assert!(!is_off_centre(&calibration.lens(640, 480).unwrap()));
    assert!(is_off_centre(&calibration.lens(848, 480).unwrap()));
}
