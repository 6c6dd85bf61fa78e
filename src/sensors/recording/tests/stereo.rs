//! One short stereo flight in each layout of folder, and in bags.

use super::bag_writer::{Form, Message, write};
use super::reading::{assert_refused, read, read_with};
use super::*;
use crate::recording::{Options, Recording, Writer};
use std::fs;
use std::path::Path;
use voxroam_core::geometry::{Image, Pose, Time};
use voxroam_simulator::RightCamera;

/// Grey pairs at 10 Hz, through a camera of 48 48 31.5 23.5 with a baseline of 0.12.
fn flight() -> Vec<Frame> {
    let rig = Rig { width: 64, height: 48, right: Some(RightCamera::default()), ..Rig::default() };
    let simulation = Simulation::new(World::room(1), Flight::laps(1.0, 16.0), rig, 1);
    let shoot = |tenths: i64| {
        let mut frame = Frame::default();
        simulation.render(Time::from_nanos(1_400_000_000_000_000_000 + tenths * 100_000_000), &mut frame);
        frame.set_grey(&left(&frame));
        frame.right.row_mut(0)[0] = tenths as u8;
        frame
    };
    (0..6).map(shoot).collect()
}

fn left(frame: &Frame) -> Image<u8> {
    Image::from_fn(64, 48, |x, y| frame.colour.at(x, y)[1])
}

fn save(folder: &Path, name: &str, contents: impl AsRef<[u8]>) {
    fs::create_dir_all(folder.join(name).parent().unwrap()).unwrap();
    fs::write(folder.join(name), contents).unwrap();
}

/// A folder with these files, and with the images that `name` places, given their side, index and time.
fn folder(files: &[(&str, &str)], name: impl Fn(usize, usize, Time) -> String) -> tempfile::TempDir {
    let folder = tempfile::tempdir().unwrap();
    for (i, frame) in flight().iter().enumerate() {
        for (side, image) in [left(frame), frame.right.clone()].iter().enumerate() {
            save(folder.path(), &name(side, i, frame.time), png(64, 48, png::ColorType::Grayscale, image.pixels()));
        }
    }
    files.iter().for_each(|(name, text)| save(folder.path(), name, text));
    folder
}

fn rows(row: impl Fn(usize, Time) -> String) -> String {
    flight().iter().enumerate().map(|(i, frame)| row(i, frame.time) + "\n").collect()
}

fn listed(lag: f64, extrinsics: &str) -> tempfile::TempDir {
    let [left, right] =
        [(0, 0.0), (1, lag)].map(|(side, lag)| rows(|i, time| format!("{} {side}/{i}.png", time.plus(lag))));
    let files = [
        ("rgb.txt", &*left),
        ("right.txt", &right),
        ("calibration.txt", "48 48 31.5 23.5"),
        ("extrinsics_1_2.txt", extrinsics),
    ];
    folder(&files, |side, i, _| format!("{side}/{i}.png"))
}

const EXTRINSICS: &str = "1 0 0 0.12\n0 1 0 0\n0 0 1 0\n";

#[track_caller]
fn assert_is_the_flight(contents: Contents) {
    let essence = |frame: &Frame| (frame.time, frame.camera, frame.colour.clone(), frame.right.clone());
    assert!(contents.frames.iter().map(essence).eq(flight().iter().map(essence)), "{contents:?}");
    assert!(contents.frames.iter().all(|frame| (frame.baseline - 0.12).abs() < 1e-6 && frame.depth.is_empty()));
}

#[test]
fn every_layout_of_folder_gives_the_same_pairs() {
    assert_is_the_flight(read(listed(0.0, EXTRINSICS).path()));

    let calib = "P0: 48 0 31.5 0 0 48 23.5 0 0 0 1 0\nP1: 48 0 31.5 -5.76e+00 0 48 23.5 0 0 0 1 0\n";
    let times = rows(|_, time| time.to_string());
    let kitti = folder(&[("calib.txt", calib), ("times.txt", &times)], |side, i, _| format!("image_{side}/{i:06}.png"));
    assert_is_the_flight(read(kitti.path()));
    save(kitti.path(), "times.txt", "0.0\n1.0e-01\n");
    assert_refused(kitti.path(), &Options::default(), &["times.txt has 2 times", "000002.png"]);

    // The body's y is the cameras' x.
    let place = |y: f64| {
        format!("T_BS:\n  cols: 4\n  rows: 4\n  data: [0, -1, 0, 0.01, 1, 0, 0, {y}, 0, 0, 1, 0, 0, 0, 0, 1]\n")
    };
    let lens = "resolution: [64, 48]\ncamera_model: pinhole\nintrinsics: [48, 48, 31.5, 23.5] #fu, fv, cu, cv\n\
                distortion_model: radial-tangential\ndistortion_coefficients: [0, 0, 0, 0]\n";
    let [left, right] = [-0.06, 0.06].map(|y| place(y) + lens);
    let files =
        [("mav0/cam0/sensor.yaml", &*left), ("mav0/cam1/sensor.yaml", &right), ("mav0/imu0/sensor.yaml", &place(0.0))];
    let euroc = folder(&files, |side, _, time| format!("mav0/cam{side}/data/{}.png", time.nanos()));
    for path in [euroc.path(), &euroc.path().join("mav0")] {
        assert_is_the_flight(read(path));
        let mounting = Recording::open(path, &Options::default()).unwrap().imu_mounting().unwrap().imu_from_camera;
        assert!((mounting.to_matrix() - Pose::translation(-0.06, 0.0, 0.0).to_matrix()).amax() < 1e-9);
    }

    let since_boot = |i: usize| 1_000_000_000_000 + i as i64 * 100_000_000;
    let booted = folder(&files, |side, i, _| format!("mav0/cam{side}/data/{}.png", since_boot(i)));
    assert_eq!(read(booted.path()).frames[5].time, Time::from_seconds(1000.5));
    let list =
        format!("#timestamp [ns],filename\r\n{}", rows(|i, time| format!("{},{}.png\r", time.nanos(), since_boot(i))));
    ["mav0/cam0/data.csv", "mav0/cam1/data.csv"].iter().for_each(|name| save(booted.path(), name, &list));
    assert_is_the_flight(read(booted.path()));

    let plain = folder(&[], |side, _, time| format!("{}/{}.png", ["left", "right"][side], time.nanos()));
    assert_refused(plain.path(), &Options::default(), &["calibration is unknown", "--baseline"]);
    let flags = Options { intrinsics: Some(flight()[0].camera), baseline: Some(0.12), ..Options::default() };
    assert_is_the_flight(read_with(plain.path(), &flags).unwrap());
}

#[test]
fn depth_goes_before_a_pair_unless_the_pair_is_asked_for() {
    let both = listed(0.0, EXTRINSICS);
    save(both.path(), "depth.png", png(64, 48, png::ColorType::Grayscale, &[40; 2 * 64 * 48]));
    save(both.path(), "depth.txt", rows(|_, time| format!("{time} depth.png")));
    assert!(read(both.path()).frames.iter().all(|frame| !frame.is_stereo() && frame.depth.at(0, 0) == 40 * 257));
    assert_is_the_flight(read_with(both.path(), &Options { stereo: true, ..Options::default() }).unwrap());
}

#[test]
fn faulty_folders_are_named_and_a_missing_image_costs_one_frame() {
    let defaults = Options::default();
    assert_refused(
        listed(0.0, &EXTRINSICS.replace("0.12", "-0.12")).path(),
        &defaults,
        &["extrinsics_1_2.txt", "swapped"],
    );
    assert_refused(listed(0.0, "1 0 0 0.12").path(), &defaults, &["extrinsics_1_2.txt", "4 numbers"]);
    assert_refused(listed(9.0, EXTRINSICS).path(), &defaults, &["out of step", "different clocks"]);
    let gaps = listed(0.001, EXTRINSICS);
    fs::remove_file(gaps.path().join("1/2.png")).unwrap();
    save(gaps.path(), "rgb.txt", rows(|i, time| if i == 4 { String::new() } else { format!("{time} 0/{i}.png") }));
    let Contents { frames, skipped, .. } = read(gaps.path());
    assert_eq!((frames.iter().map(|frame| frame.right.at(0, 0)).collect::<Vec<_>>(), skipped), (vec![0, 1, 3, 5], 1));
}

#[test]
fn pairs_that_were_saved_are_read_back() {
    let folder = tempfile::tempdir().unwrap();
    let mut writer = Writer::create(folder.path()).unwrap();
    flight().iter().for_each(|frame| writer.push(Measurement::Frame(frame)).unwrap());
    writer.finish().unwrap();
    let frames = read(folder.path()).frames;
    assert_eq!(frames.len(), 6);
    for (saved, frame) in frames.iter().zip(flight()) {
        assert_eq!((saved.time, saved.camera, saved.baseline), (frame.time, frame.camera, 0.12));
        let error: u32 =
            saved.right.pixels().iter().zip(frame.right.pixels()).map(|(a, b)| u32::from(a.abs_diff(*b))).sum();
        assert!(error < 3 * 64 * 48, "{error}");
    }
}

/// Two image topics in these namespaces, with camera info that states `baseline`.
fn topics(sides: [&str; 2], encoding: &str, baseline: f64) -> Vec<Message> {
    let messages = |frame: Frame| {
        let both = [(0, left(&frame)), (1, frame.right.clone())].map(|(side, image)| {
            let bytes = |&grey: &u8| match encoding {
                "mono16" => vec![9, grey],
                "bgr8" => vec![grey; 3],
                _ => vec![grey],
            };
            let (data, name) = (image.pixels().iter().flat_map(bytes).collect::<Vec<_>>(), sides[side]);
            let image = Message::image(&format!("{name}/image_rect"), frame.time, name, [64, 48], encoding, &data);
            [image, Message::info_of_pair(&format!("{name}/camera_info"), name, &frame, baseline * side as f64)]
        });
        both.concat()
    };
    flight().into_iter().flat_map(messages).collect()
}

#[test]
fn two_image_topics_are_a_pair_by_their_names_or_by_flags() {
    let root = tempfile::tempdir().unwrap();
    let bag = |messages: &[Message]| {
        write(&root.path().join("a.mcap"), Form::Mcap(""), messages);
        root.path()
    };
    for (sides, encoding) in
        [(["/s/left", "/s/right"], "bgr8"), (["/c/infra1", "/c/infra2"], "mono8"), (["/cam0", "/cam1"], "mono16")]
    {
        assert_is_the_flight(read(bag(&topics(sides, encoding, 0.12))));
    }
    let mut unplaced = topics(["/left", "/right"], "mono8", 0.0);
    assert_refused(bag(&unplaced), &Options::default(), &["how far /right/image_rect is from /left/image_rect"]);
    assert_is_the_flight(read_with(root.path(), &Options { baseline: Some(0.12), ..Options::default() }).unwrap());
    unplaced.insert(0, Message::transform("left", "right", &Pose::translation(0.12, 0.0, 0.0)));
    assert_is_the_flight(read(bag(&unplaced)));

    let flags = |left: &str, right: &str| Options {
        color_topic: Some(left.into()),
        right_topic: Some(right.into()),
        ..Options::default()
    };
    assert_refused(bag(&topics(["/a", "/b"], "mono8", 0.12)), &Options::default(), &["--right-topic", "/b/image_rect"]);
    assert_is_the_flight(read_with(root.path(), &flags("/a/image_rect", "/b/image_rect")).unwrap());
    assert_refused(root.path(), &flags("/b/image_rect", "/a/image_rect"), &["swapped"]);
}
