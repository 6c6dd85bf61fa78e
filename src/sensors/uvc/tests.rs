//! Discovery, planning and calibration against made-up devices. `tools/test-guest` covers the real driver.

use super::calibration::Calibration;
use super::discovery::{self, Mode, UsbCamera};
use super::event::Buffer;
use super::fake_gemini::{FakeGemini, record};
use super::fake_unit::{FakeUnit, TURNED, colour_table, table};
use super::firmware::{Family, Firmware};
use super::inspector::{Inspector, Losses};
use super::orbbec::Gemini;
use super::pairing::Side;
use super::plan::Plan;
use super::realsense::{Model, RealSense};
use super::settings::Settings;
use crate::pixels::Format;
use crate::rectify::Distortion;
use std::cell::Cell;
use std::time::Duration;
use std::{fs, io};
use voxroam_core::error::Result;
use voxroam_core::geometry::Time;

fn modes(node: &str, interface: u8, format: Format, list: &[(u32, u32, u32)]) -> Vec<Mode> {
    let mode = |&(width, height, rate): &_| Mode {
        node: node.into(),
        metadata: None,
        interface,
        format,
        size: [width, height],
        interval: [1, rate],
    };
    list.iter().map(mode).collect()
}

fn d435(megabits: f64) -> UsbCamera {
    let list = [(1280, 720, 30), (848, 480, 60), (848, 480, 30), (640, 480, 30), (640, 480, 15), (424, 240, 30)];
    let nodes = [
        ("ir", 0, Format::Uyvy),
        ("ir", 0, Format::Grey),
        ("ir", 0, Format::Y16),
        ("z", 0, Format::Z16),
        ("rgb", 3, Format::Yuyv),
    ];
    let modes = nodes.iter().flat_map(|&(node, interface, format)| modes(node, interface, format, &list)).collect();
    UsbCamera { name: "D435".into(), id: [0x8086, 0x0B07], port: "2-1".into(), megabits, modes, ..UsbCamera::default() }
}

fn settings(text: &str) -> Settings {
    let settings: Settings = toml::from_str(text).unwrap();
    Settings { size: settings.size.or(Some([848, 480])), ..settings }
}

fn planned(cameras: Vec<UsbCamera>, text: &str) -> String {
    match Plan::new(cameras, &settings(text)) {
        Ok(plan) => format!("{} + {}", plan.depth, plan.image.map_or("nothing".into(), |mode| mode.to_string())),
        Err(error) => error.to_string(),
    }
}

fn calibrate(unit: &FakeUnit, text: &str) -> Result<Calibration> {
    let settings = settings(text);
    Calibration::gather(&Plan::new(vec![d435(5000.0)], &settings).unwrap(), &settings, unit)
}

#[track_caller]
fn assert_camera(camera: voxroam_core::geometry::Camera, expected: [f32; 4]) {
    let got = [camera.fx, camera.fy, camera.cx, camera.cy];
    assert!(got.iter().zip(expected).all(|(a, b)| (a - b).abs() < 0.01), "{got:?}");
}

#[test]
fn nodes_are_grouped_by_usb_device_whatever_their_numbers() {
    let sys = tempfile::tempdir().unwrap();
    for (node, port, interface) in
        [("video10", "2-1", "00"), ("video2", "1-4", "00"), ("video1", "2-1", "03"), ("video11", "2-1", "00")]
    {
        let (device, link) = (sys.path().join("devices").join(port), sys.path().join("class/video4linux").join(node));
        let folder = device.join(format!("{port}:1.{interface}"));
        [&folder, &link].iter().for_each(|folder| fs::create_dir_all(folder).unwrap());
        fs::write(folder.join("bInterfaceNumber"), format!("{interface}\n")).unwrap();
        for (name, value) in [("idVendor", "8086\n"), ("idProduct", "0b07\n"), ("speed", "5000\n")] {
            fs::write(device.join(name), value).unwrap();
        }
        std::os::unix::fs::symlink(folder, link.join("device")).unwrap();
    }
    let cameras = discovery::cameras(sys.path(), |node, interface| match node.to_str().unwrap() {
        "/dev/video2" => Err(io::ErrorKind::PermissionDenied.into()),
        "/dev/video11" => Ok(Vec::new()),
        node => Ok(modes(node, interface, if interface == 0 { Format::Z16 } else { Format::Yuyv }, &[(640, 480, 30)])),
    });
    let plan = Plan::new(cameras.clone(), &Settings::default()).unwrap();
    assert_eq!((&plan.depth.metadata, &plan.image.as_ref().unwrap().metadata), (&Some("/dev/video11".into()), &None));
    assert_eq!(
        (plan.depth.node.to_str(), plan.image.unwrap().node.to_str()),
        (Some("/dev/video10"), Some("/dev/video1"))
    );
    assert!(planned(cameras, "device = '1-4'").contains("group video"));
}

#[test]
fn a_realsense_gets_the_nearest_modes_that_its_link_carries_and_never_tracks_its_infrared_unasked() {
    assert_eq!(planned(vec![d435(5000.0)], ""), "Z16 848x480 at 30 Hz + YUYV 848x480 at 30 Hz");
    assert_eq!(planned(vec![d435(5000.0)], "rate = 60"), "Z16 848x480 at 60 Hz + YUYV 848x480 at 60 Hz");
    assert_eq!(planned(vec![d435(480.0)], ""), "Z16 424x240 at 30 Hz + YUYV 424x240 at 30 Hz");
    assert_eq!(planned(vec![d435(5000.0)], "image = 'infrared'"), "Z16 848x480 at 30 Hz + GREY 848x480 at 30 Hz");
    assert!(planned(vec![d435(5000.0)], "image = 'grey'").contains("no calibrated image"));
    let mut without_colour = d435(5000.0);
    without_colour.modes.retain(|mode| mode.interface == 0);
    assert_eq!(planned(vec![without_colour], ""), "Z16 848x480 at 30 Hz + nothing");
}

#[test]
fn a_camera_whose_colour_node_is_not_ready_yet_is_not_taken_for_one_without() {
    let mut half = d435(5000.0);
    half.modes.retain(|mode| mode.interface == 0);
    let denied = UsbCamera { fault: Some("denied".into()), ..half.clone() };
    let has_image = |looks: [&UsbCamera; 2]| {
        let mut looks = looks.into_iter().map(|camera| vec![camera.clone()]);
        Plan::when_settled(|| looks.next().unwrap(), &settings(""), Duration::ZERO)
            .map(|plan| plan.image.is_some())
            .map_err(|error| error.to_string())
    };
    assert_eq!(has_image([&half, &d435(5000.0)]), Ok(true));
    assert_eq!(has_image([&half, &half]), Ok(false));
    assert_eq!(has_image([&half, &denied]), Err("denied".into()));
}

#[test]
fn another_camera_needs_a_calibration_and_is_sent_no_command() {
    let modes =
        [modes("a", 0, Format::Y16, &[(320, 240, 30)]), modes("b", 2, Format::Mjpeg, &[(640, 480, 30)])].concat();
    let other = UsbCamera { id: [0x1209, 1], port: "1-1".into(), megabits: 480.0, modes, ..UsbCamera::default() };
    let depth = "depth_unit = 0.001\ndepth = { size = [320, 240], intrinsics = [250, 250, 160, 120] }\n";
    let both = format!(
        "{depth}colour = {{ size = [640, 480], intrinsics = [500, 500, 320, 240] }}\n\
         colour_from_depth = [[1, 0, 0, 0.03], [0, 1, 0, 0], [0, 0, 1, 0]]"
    );
    let plan = |text: &str| planned(vec![other.clone()], text);
    assert!(plan("").contains("camera.depth and camera.depth_unit"));
    assert!(plan(&depth.replace("[320, 240]", "[322, 240]")).ends_with("It has Y16 320x240"));
    assert!(plan(&format!("{depth}image = 'infrared'")).contains("projector"));
    assert_eq!(plan(depth), "Y16 320x240 at 30 Hz + nothing");
    assert_eq!(plan(&both), "Y16 320x240 at 30 Hz + MJPG 640x480 at 30 Hz");
    assert!(planned(vec![other.clone(), d435(5000.0)], "").starts_with("Z16 848x480"));

    let (settings, unit) = (settings(&both), FakeUnit { busy: Cell::new(1), ..FakeUnit::default() });
    let calibration = Calibration::gather(&Plan::new(vec![other], &settings).unwrap(), &settings, &unit).unwrap();
    assert_eq!((calibration.image.unwrap().1.translation.x, unit.busy.get()), (0.03, 1));
}

#[test]
fn factory_calibration_is_read_from_a_busy_camera() {
    let unit = FakeUnit { busy: Cell::new(2), depth_unit: Some(250), ..FakeUnit::default() };
    let Calibration { depth, depth_unit, image, .. } = calibrate(&unit, "").unwrap();
    assert_camera(depth.camera, [424.0, 424.5, 420.0, 241.0]);
    assert_eq!((depth_unit, unit.projector.get()), (0.00025, 1));
    let shift = image.unwrap().1.translation.vector;
    assert!((shift - nalgebra::Vector3::new(0.014997, 0.0003, 0.0)).norm() < 1e-6, "{shift}");

    // A 4:3 image is the middle of the 16:9 one, so its pixels stay square.
    let device = RealSense { unit: &unit, model: Model::Other };
    assert_camera(device.colour([640, 480]).unwrap().0.camera, [614.4, 614.4, 324.267, 235.2]);
    assert_camera(device.colour([1280, 720]).unwrap().0.camera, [921.6, 921.6, 646.4, 352.8]);
    assert_camera(device.depth([160, 90]).unwrap().camera, [80.0, 80.0, 79.167, 45.417]);
    let plain = FakeUnit::default();
    let unit_of = |model| RealSense { unit: &plain, model }.depth_unit().unwrap();
    assert_eq!([Model::Other, Model::D405].map(unit_of), [0.001, 0.0001]);
}

#[test]
fn calibration_that_makes_no_sense_is_never_used() {
    for (rotation, shift) in
        [([0.0; 9], [0.0; 3]), ([f32::NAN; 9], [15.0; 3]), (TURNED, [0.0; 3]), (TURNED, [f32::NAN; 3])]
    {
        let unit = FakeUnit { colour_table: colour_table(rotation, shift), ..FakeUnit::default() };
        let calibration = calibrate(&unit, "").unwrap();
        assert!(calibration.image.is_none() && calibration.problem.unwrap().contains("extrinsics"));
    }
    let mut rng = fastrand::Rng::with_seed(4);
    for _ in 0..100 {
        let mut unit = FakeUnit::default();
        match rng.bool() {
            true => unit.depth_table[rng.usize(12..512)] ^= rng.u8(1..),
            false => unit.depth_table = table(rng.usize(16..320), &[]),
        }
        assert!(calibrate(&unit, "").unwrap_err().to_string().contains("camera.depth can replace it"));
    }
    assert!(calibrate(&FakeUnit { depth_unit: Some(0), ..FakeUnit::default() }, "").is_err());
}

#[test]
fn infrared_is_tracked_only_once_the_projector_is_known_to_be_off() {
    let unit = FakeUnit::default();
    assert!(calibrate(&unit, "image = 'infrared'").unwrap().image.is_some() && unit.projector.get() == 0);
    let stuck = calibrate(&FakeUnit { projector_stuck: true, ..FakeUnit::default() }, "image = 'infrared'").unwrap();
    assert!(stuck.image.is_none() && stuck.problem.unwrap().contains("projector"));
}

#[test]
fn lost_damaged_and_stale_buffers_are_each_counted() {
    let (mut inspector, mut losses) = (Inspector::new(Side::Depth, Time::default()), Losses::default());
    let shots = [(u32::MAX, 9.8, false, true), (2, 9.9, false, true), (3, 9.92, true, true), (4, 9.94, false, false)];
    let later = [(5, 9.9, false, true), (6, 8.0, false, true), (0, 9.99, false, true)];
    let verdicts = shots.into_iter().chain(later).map(|(sequence, seconds, flagged, whole)| {
        let buffer = Buffer { index: 0, length: 0, time: Time::from_seconds(seconds), sequence, flagged };
        inspector.accepts(&buffer, whole, Time::from_seconds(10.0), &mut losses)
    });
    assert_eq!(verdicts.collect::<Vec<_>>(), [true, true, false, false, false, false, true]);
    assert_eq!(losses, Losses { lost: 2, damaged: 2, stale: 2 });
}

#[test]
fn every_d400_needs_no_settings_and_answers_to_the_number_on_its_label() {
    for product in [0x1156, 0x1155, 0x0AD4, 0x0B4B, 0x0AD2, 0x0AF6] {
        let camera = UsbCamera { id: [0x8086, product], ..d435(5000.0) };
        assert_eq!(planned(vec![camera], "image = 'infrared'"), "Z16 848x480 at 30 Hz + GREY 848x480 at 30 Hz");
    }
    let label = Family::RealSense(Model::Other).firmware(&FakeUnit::default()).label();
    let cameras = vec![UsbCamera { serial: "939323021234".into(), label, ..d435(5000.0) }];
    assert!(planned(cameras.clone(), "device = '023422071598'").starts_with("Z16"));
    assert!(planned(cameras, "device = '1'").ends_with("serial number 023422071598 or 939323021234"));
}

#[test]
fn a_d405s_two_streams_share_one_size_and_rate() {
    let depth = modes("z", 0, Format::Z16, &[(848, 480, 10), (640, 360, 30), (424, 240, 15)]);
    let colour = modes("rgb", 0, Format::Yuyv, &[(848, 480, 5), (424, 240, 30), (424, 240, 15)]);
    let camera = UsbCamera { id: [0x8086, 0x0B5B], modes: [depth, colour].concat(), ..d435(480.0) };
    assert_eq!(planned(vec![camera], ""), "Z16 424x240 at 15 Hz + YUYV 424x240 at 15 Hz");
}

fn gemini(unit: &FakeGemini, text: &str) -> Result<Calibration> {
    let nodes = [("z", 0, Format::Z16), ("ir", 0, Format::Grey), ("rgb", 4, Format::Mjpeg), ("rgb", 4, Format::Yuyv)];
    let modes = nodes
        .map(|(node, interface, format)| modes(node, interface, format, &[(1280, 800, 30), (848, 480, 30)]))
        .concat();
    let camera = UsbCamera { id: [0x2BC5, 0x0800], modes, ..d435(5000.0) };
    Calibration::gather(&Plan::new(vec![camera], &settings(text))?, &settings(text), unit)
}

#[test]
fn a_busy_gemini_gives_its_calibration_and_is_made_to_send_depth() {
    let unit = FakeGemini { busy: Cell::new(2), ..FakeGemini::default() };
    let Calibration { depth, depth_unit, image, global_shutter, .. } = gemini(&unit, "").unwrap();
    let (colour, colour_from_depth) = image.unwrap();
    assert_camera(depth.camera, [411.0, 412.0, 424.5, 239.0]);
    assert_camera(colour.camera, [460.0, 461.0, 420.0, 243.0]);
    assert_eq!(colour.distortion, Distortion::BrownConrady([0.01, 0.02, 0.001, 0.002, 0.03, 0.04, 0.05, 0.06]));
    let moved = colour_from_depth * nalgebra::Point3::new(1.0, 0.0, 0.0);
    assert!((moved.coords - nalgebra::Vector3::new(0.9863, 0.0202, -0.0019)).norm() < 1e-5, "{moved}");
    assert_eq!((depth_unit, global_shutter, [85, 182].map(|id| unit.properties.borrow()[&id])), (0.0005, true, [1, 1]));
    assert!(gemini(&unit, "image = 'infrared'").unwrap().image.is_some() && unit.properties.borrow()[&182] == 0);

    let firmware = Gemini::new(&unit);
    assert_camera(firmware.depth([640, 400]).unwrap().camera, [310.5, 310.5, 321.0, 201.0]);
    assert_camera(firmware.depth([424, 266]).unwrap().camera, [207.0, 207.0, 212.0, 133.0]);
    assert!(firmware.depth([848, 100]).unwrap_err().to_string().contains("none for 848x100"));
}

#[test]
fn a_gemini_that_makes_no_sense_is_refused_with_the_cause() {
    let listing = |list| FakeGemini { list, ..FakeGemini::default() };
    for (unit, cause) in [
        (FakeGemini { is_stuck: true, ..FakeGemini::default() }, "sends disparity"),
        (FakeGemini { busy: Cell::new(99), ..FakeGemini::default() }, "stays busy"),
        (listing(vec![0; 150]), "150 bytes, which is not a known form"),
        (listing(vec![0; 152 * 9999]), "not a known form"),
        (listing(record([848, 480], [f32::NAN; 4], [0.0; 4])), "focal lengths are implausible"),
    ] {
        let fault = gemini(&unit, "").unwrap_err().to_string();
        assert!(fault.contains(cause), "{fault}");
    }
    let blind = gemini(&listing(record([848, 480], [411.0, 412.0, 424.5, 239.0], [0.0; 4])), "").unwrap();
    assert!(blind.image.is_none() && blind.problem.unwrap().contains("camera.colour can replace it"));
}
