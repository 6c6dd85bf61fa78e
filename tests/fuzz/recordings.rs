//! Bags and their messages, folders with their lists and images, and calibration files.

use super::{part, parts, with_file};
use std::path::Path;
use voxroam_core::geometry::testing::edited;
use voxroam_core::geometry::{Frame, ImuSample, Measurement, Pose};
use voxroam_sensors::calibration::{Calibration, Mounting, StereoCalibration};
use voxroam_sensors::recording::tests::bag_writer::{Form, Message, realsense, rvl, write};
use voxroam_sensors::recording::tests::viewer_writer::Viewer;
use voxroam_sensors::recording::tests::{Contents, colour_png, depth_png};
use voxroam_sensors::recording::{Options, Recording, read_poses};
use voxroam_sensors::rectify::Rectifier;

const FILES: [&str; 8] =
    ["calibration.txt", "depth.txt", "rgb.txt", "imu.txt", "associations.txt", "poses.txt", "depth/1.png", "rgb/1.png"];

const STRAY_FILES: [&str; 5] = ["camera_matrix.csv", "odometry.csv", "imu.csv", "depth/000000.png", "rgb/1.png"];

/// Reads a recording to its end, and checks what every frame promises.
fn drain(path: &Path) {
    let Ok(mut recording) = Recording::open(path, &Options::default()) else { return };
    let mut latest = None;
    loop {
        match recording.next() {
            Ok(Some(Measurement::Frame(frame))) => {
                assert!(latest.replace(frame.time) < Some(frame.time) && frame.camera.fx > 0.0);
                assert!(frame.colour.is_empty() || frame.colour.pixels().len() == frame.depth.pixels().len());
            }
            Ok(Some(Measurement::Imu(_) | Measurement::Odometry(_))) => {}
            Ok(None) => return,
            Err(fault) => return assert!(!fault.to_string().contains("decoder failed")),
        }
    }
}

pub(super) fn bag(bytes: &[u8]) {
    with_file(bytes, drain);
}

pub(super) fn bag_seeds() -> Vec<Vec<u8>> {
    let mut flight = Contents::flight(2, 8);
    flight.imu.truncate(2);
    let mut unusual = vec![Message::transform("colour", "depth", &Pose::translation(0.05, 0.0, 0.0))];
    let mut packed = Vec::new();
    for frame @ Frame { time, .. } in &flight.frames {
        let depth = |topic, format, data| Message::compressed(topic, *time, format, [vec![0x40; 12], data].concat());
        unusual.extend([
            Message::info("/color/camera_info", "colour", frame, 0.1),
            Message::info("/depth/camera_info", "depth", frame, 0.0),
            Message::image("/color/image", *time, "colour", [8, 6], "yuv422", &[90; 96]),
            Message::image("/depth/image", *time, "depth", [8, 6], "32FC1 be", &[0x40; 192]),
            Message::imu("/gyro", ImuSample { time: *time, gyro: [0.1; 3], accel: [0.0; 3] }),
            Message::imu("/accel", ImuSample { time: *time, gyro: [0.0; 3], accel: [5.0; 3] }),
        ]);
        packed.extend([
            Message::info("/color/camera_info", "colour", frame, 0.0),
            Message::compressed("/color/image/compressed", *time, "png", colour_png(frame)),
            depth("/depth/image/compressedDepth", "16UC1; compressedDepth rvl", rvl(frame)),
        ]);
    }
    let usual = realsense(&flight);
    let forms = [Form::Ros1("lz4"), Form::Ros1("bz2"), Form::Mcap("zstd"), Form::Mcap(""), Form::Sqlite];
    let bags = (forms.map(|form| (form, &usual)).into_iter())
        .chain([&usual, &unusual, &packed].map(|messages| (Form::Ros1("none"), messages)))
        .chain([(Form::Mcap(""), &unusual)]);
    let bytes = |(form, messages): (Form, &Vec<Message>)| {
        with_file(&[], |path| {
            write(path, form, messages);
            assert!(Recording::open(path, &Options::default()).is_ok());
            std::fs::read(path).unwrap()
        })
    };
    bags.map(bytes).collect()
}

pub(super) fn viewer_seeds() -> Vec<Vec<u8>> {
    let mut flight = Contents::flight(2, 8);
    flight.imu.truncate(3);
    let bytes = |form| {
        with_file(&[], |path| {
            write(path, form, &Viewer::new(form).messages(&flight));
            assert!(Recording::open(path, &Options::default()).is_ok());
            std::fs::read(path).unwrap()
        })
    };
    [Form::Ros1("none"), Form::Sqlite].map(bytes).into()
}

pub(super) fn folder(bytes: &[u8]) {
    folder_of(&FILES, bytes);
}

pub(super) fn stray(bytes: &[u8]) {
    folder_of(&STRAY_FILES, bytes);
}

pub(super) fn stray_seeds() -> Vec<Vec<u8>> {
    let files = [
        part(0, b"1440.0, 0.0, 959.5\n0.0, 1440.0, 719.5\n0.0, 0.0, 1.0"),
        part(1, b"timestamp, frame, x, y, z, qx, qy, qz, qw\n7.5, 000000, 0, 0, 0, 1, 0, 0, 0\n"),
        part(2, b"timestamp, a_x, a_y, a_z, alpha_x, alpha_y, alpha_z\n7.4, -1, 0, 0, 0, 0.1, 0\n"),
        part(3, &depth_png(&Contents::flight(1, 8).frames[0], |count| count)),
        part(4, &colour_png(&Contents::flight(1, 16).frames[0])),
    ];
    vec![files.concat(), files[..4].concat()]
}

fn folder_of(files: &[&str], bytes: &[u8]) {
    let root = tempfile::tempdir().unwrap();
    for (tag, contents) in parts(bytes).take(files.len()) {
        let path = root.path().join(files[usize::from(tag) % files.len()]);
        std::fs::create_dir_all(path.parent().unwrap()).and_then(|()| std::fs::write(path, contents)).unwrap();
    }
    drain(root.path());
    read_poses(&root.path().join("poses.txt")).ok();
}

pub(super) fn folder_seeds() -> Vec<Vec<u8>> {
    let (frame, mut jpeg) = (&Contents::flight(1, 8).frames[0], Vec::new());
    let encoder = jpeg_encoder::Encoder::new(&mut jpeg, 50);
    encoder.encode(frame.colour.pixels().as_flattened(), 8, 6, jpeg_encoder::ColorType::Rgb).unwrap();
    let images = [part(0, b"6 6 3.5 2.5"), part(6, &depth_png(frame, |count| count * 5))].concat();
    let wide: Vec<u8> =
        "\u{feff}1,0;rgb\\1.PNG\r\n1,1;\"rgb/1.png\"".encode_utf16().flat_map(u16::to_le_bytes).collect();
    let lists = [
        part(1, b"# t path\n1.0 depth/1.png\n1.1 depth/1.png\n"),
        part(2, &wide),
        part(3, b"#timestamp [ns],gx,gy,gz,ax,ay,az\n1000000000,0,0,0,0,0,9.8\n1005000000,0,1e-3,0,0,0,9.8\n"),
        part(5, b"Poses\nt;x;y;z;qw;qx;qy;qz\n1,5;0;0;0;1;0;0;0\n"),
        part(7, &colour_png(frame)),
    ];
    let associated = [part(4, b"1 rgb/1.png 1 depth/1.png\n"), part(7, &jpeg)];
    [&lists[..], &associated, &associated[1..]].map(|files| [images.clone(), files.concat()].concat()).into()
}

pub(super) fn calibration(bytes: &[u8]) {
    with_file(bytes, |path| {
        Mounting::read(path).ok();
        StereoCalibration::read_extrinsics(path).ok();
        if let Ok(mut rectifier) = StereoCalibration::read(path).and_then(|pair| pair.rectifier([8, 6], [8, 6])) {
            let mut frame = edited(Frame::default(), |frame| frame.right.reshape(8, 6));
            frame.colour.reshape(8, 6);
            rectifier.apply(&mut frame).unwrap();
        }
        let Ok(lens) = Calibration::read(path).and_then(|calibration| calibration.lens(8, 6)) else { return };
        for motion in [Pose::identity(), Pose::translation(0.1, 0.0, 0.0)] {
            let mut frame = edited(Frame::default(), |frame| frame.depth_unit = 0.001);
            frame.depth = voxroam_core::geometry::Image::from_fn(8, 6, |x, y| (x * y * 300) as u16);
            frame.colour.reshape(8, 6);
            Rectifier::new(&lens, Some((&lens, &motion))).unwrap().apply(&mut frame).unwrap();
        }
    });
}

pub(super) fn calibration_seeds() -> Vec<Vec<u8>> {
    let seeds = [
        "# fx fy cx cy\n6 6 3.5 2.5 0.1 0.2 0 0 0.1",
        "fx = 6\nfy: 6\ncx;3,5\ncy 2.5",
        "%YAML:1.0\nCamera.type: \"PinHole\"\nCamera.fx:6\nCamera.fy: 6\nCamera.cx: 3.5\nCamera.cy: 2.5\nCamera.k1: 0.1\n\
         DepthMapFactor: 5000\nTbc: !!opencv-matrix\n  data: [1,0,0,0,0,1,0,0,0,0,1,0,0,0,0,1]",
        "6 0 3.5\n0 6 2.5\n0 0 1",
        r#"{"width": 8, "height": 6, "intrinsic_matrix": [6, 0, 0, 0, 6, 0, 3.5, 2.5, 1]}"#,
        "camera_matrix:\n  data: [6,0,3.5,0,6,2.5,0,0,1]\ndistortion_model: plumb_bob\nD: &a [0.1,0,0,0,0]\nP: *a",
        "cam0:\n  T_cam_imu:\n  - [1,0,0,0]\n  - [0,1,0,0]\n  - [0,0,1,0]\n  - [0,0,0,1]\n  \
         intrinsics: [6,6,3.5,2.5]\n  distortion_model: equidistant\n  distortion_coeffs: [0.1,0,0,0]\n  \
         resolution: [8,6]\n  timeshift_cam_imu: 0.01",
        "M1: [6,0,3.5,0,6,2.5,0,0,1]\nD1: [0.1,0,0,0,0]\nM2: [6,0,3,0,6,2.5,0,0,1]\nD2: [0,0,0,0,0]\nR: [0,0.1,0]\nT: [-0.1,0,0]",
        "P0: 6 0 3.5 0 0 6 2.5 0 0 0 1 0\nP1: 6 0 3.5 -1 0 6 2.5 0 0 0 1 0",
    ];
    seeds.map(Vec::from).into()
}
