use super::super::{Writer, read_poses};
use super::reading::{assert_refused, difference, read, read_with};
use super::*;
use crate::recording::{Options, Recording};
use std::fs;
use std::path::PathBuf;
use voxroam_core::geometry::testing::edited;
use voxroam_core::geometry::{Camera, Image, Time};

/// A flight saved without loss as an ETH3D folder, whose images are named by their index.
struct Folder {
    path: PathBuf,
    flight: Contents,
    _root: tempfile::TempDir,
}

impl Folder {
    fn new(name: &str, frames: usize, width: usize) -> Self {
        let (root, mut flight) = (tempfile::tempdir().unwrap(), Contents::flight(frames, width));
        for frame in &mut flight.frames {
            frame.depth_unit = 1.0 / 5000.0;
            frame.depth.pixels_mut().iter_mut().for_each(|count| *count *= 5);
        }
        let folder = Self { path: root.path().join(name), flight, _root: root };
        for (i, frame) in folder.flight.frames.iter().enumerate() {
            folder.write(&format!("rgb/{i}.png"), colour_png(frame));
            folder.write(&format!("depth/{i}.png"), depth_png(frame, |count| count));
        }
        let Camera { fx, fy, cx, cy } = folder.flight.frames[0].camera;
        folder.write("calibration.txt", format!("{fx} {fy} {cx} {cy}\n"));
        folder.write("rgb.txt", folder.rows(|i, frame| format!("{} rgb/{i}.png", frame.time)));
        folder.write("depth.txt", folder.rows(|i, frame| format!("{} depth/{i}.png", frame.depth_time)));
        folder.write("imu.txt", folder.samples(|s| format!("{} {:?} {:?}", s.time, s.gyro, s.accel).replace(',', "")));
        folder
    }

    fn small() -> Self {
        Self::new("flight", 12, 48)
    }

    fn rows(&self, row: impl Fn(usize, &Frame) -> String) -> String {
        self.flight.frames.iter().enumerate().map(|(i, frame)| row(i, frame) + "\n").collect()
    }

    fn samples(&self, row: impl Fn(&ImuSample) -> String) -> String {
        self.flight.imu.iter().map(|sample| row(sample).replace(['[', ']'], "") + "\n").collect()
    }

    fn write(&self, name: &str, bytes: impl AsRef<[u8]>) {
        fs::create_dir_all(self.path.join(name).parent().unwrap()).unwrap();
        fs::write(self.path.join(name), bytes).unwrap();
    }

    fn edit(&self, name: &str, change: impl FnOnce(&mut Vec<String>)) {
        let mut rows = fs::read_to_string(self.path.join(name)).unwrap().lines().map(String::from).collect();
        change(&mut rows);
        self.write(name, rows.join("\n") + "\n");
    }

    fn remove(&self, names: &[&str]) {
        names.iter().for_each(|name| fs::remove_file(self.path.join(name)).unwrap());
    }

    #[track_caller]
    fn assert_refused(&self, causes: &[&str]) {
        assert_refused(&self.path, &Options::default(), causes);
    }
}

#[test]
fn an_eth3d_folder_gives_the_stream_that_was_saved() {
    let folder = Folder::small();
    assert_eq!(read(&folder.path), folder.flight);
    assert_eq!(Recording::open(&folder.path, &Options::default()).unwrap().frame_count(), Some(12));
}

#[test]
fn a_tum_folder_gets_its_published_camera_and_no_other_folder_a_guess() {
    let mut folder = Folder::new("rgbd_dataset_freiburg2_xyz", 2, 640);
    folder.remove(&["calibration.txt"]);
    assert_eq!(read(&folder.path).frames[0].camera, Camera { fx: 520.9, fy: 521.0, cx: 325.1, cy: 249.7 });
    fs::rename(&folder.path, folder.path.with_file_name("desk")).unwrap();
    folder.path.set_file_name("desk");
    folder.assert_refused(&["intrinsics are unknown", "--intrinsics"]);
    let options = Options { intrinsics: Some(folder.flight.frames[0].camera), ..Options::default() };
    assert_eq!(read_with(&folder.path, &options).unwrap(), folder.flight);
    folder.edit("depth.txt", |rows| rows.insert(0, "# file: 'rgbd_dataset_freiburg3_x.bag'".into()));
    assert_eq!(read(&folder.path).frames[0].camera.fx, 535.4);
}

#[test]
fn association_files_are_read_in_either_order() {
    let folder = Folder::small();
    folder.remove(&["rgb.txt", "depth.txt"]);
    folder.write(
        "associations.txt",
        folder.rows(|i, f| format!("{} rgb/{i}.png {} depth/{i}.png", f.time, f.depth_time)),
    );
    folder.write("other.txt", folder.rows(|i, f| format!("{} depth/{i}.png {} rgb/{i}.png", f.depth_time, f.time)));
    assert_eq!(read(&folder.path), folder.flight);
    assert_eq!(read(&folder.path.join("other.txt")), folder.flight);
}

#[test]
fn icl_nuim_gives_an_unmirrored_camera_despite_its_negative_fy() {
    let folder = Folder::new("living_room_traj0_frei_png", 2, 640);
    folder.remove(&["rgb.txt", "depth.txt", "calibration.txt", "imu.txt"]);
    folder.write("associations.txt", folder.rows(|i, _| format!("{i} depth/{i}.png {i} rgb/{i}.png")));
    let frame = &read(&folder.path).frames[1];
    assert_eq!(
        (frame.camera, frame.time.nanos()),
        (Camera { fx: 481.2, fy: 480.0, cx: 319.5, cy: 239.5 }, 1_000_000_000)
    );
    assert_eq!(difference(frame, &folder.flight.frames[1]), (0.0, 0.0));
}

#[test]
fn seven_scenes_has_millimetres_and_65535_for_no_depth() {
    let folder = Folder::new("chess", 2, 640);
    for (i, frame) in folder.flight.frames.iter().enumerate() {
        folder.write(&format!("seq-01/frame-{i:06}.color.png"), colour_png(frame));
        let depth = depth_png(frame, |count| if count == 0 { 65535 } else { count / 5 });
        folder.write(&format!("seq-01/frame-{i:06}.depth.png"), depth);
    }
    let frame = &read(&folder.path.join("seq-01")).frames[1];
    assert_eq!((frame.camera.fx, frame.time, frame.depth.at(3, 1)), (585.0, folder.flight.frames[1].time, 0));
    assert!(difference(frame, &folder.flight.frames[1]) < (1e-5, 0.0));
}

#[test]
fn numbered_folders_put_frame_10_after_frame_9() {
    let folder = Folder::small();
    for (i, frame) in folder.flight.frames.iter().enumerate() {
        folder.write(&format!("open3d/color/{i}.PNG"), colour_png(frame));
        folder.write(&format!("open3d/depth/depth_{i}.png"), depth_png(frame, |count| count / 5));
    }
    folder.write("open3d/depth/._3.png", "left by macOS");
    folder.write("open3d/intrinsic.json", r#"{"width":48,"height":36,"intrinsic_matrix":[36,0,0,0,36,0,23.5,17.5,1]}"#);
    let frames = read(&folder.path.join("open3d")).frames;
    assert_eq!(frames.len(), 12);
    for (frame, saved) in frames.iter().zip(&folder.flight.frames) {
        assert_eq!((frame.time, frame.camera, &frame.colour), (saved.time, saved.camera, &saved.colour));
        assert!(difference(frame, saved).0 < 1e-5);
    }
}

#[test]
fn a_folder_without_colour_is_depth_only() {
    let folder = Folder::small();
    folder.remove(&["rgb.txt"]);
    let frames = read(&folder.path).frames;
    assert!(frames.len() == 12 && frames.iter().all(|f| f.colour.is_empty() && f.time == f.depth_time));
}

#[test]
fn depth_goes_on_alone_where_colour_stalls_is_absent_or_is_on_another_clock() {
    let folder = Folder::new("flight", 40, 48);
    let stalls = [0..3, 8..9, 14..37];
    let is_stalled = |i: &usize| stalls.iter().any(|stall| stall.contains(i));
    folder.write(
        "rgb.txt",
        folder.rows(|i, f| if is_stalled(&i) { String::new() } else { format!("{} rgb/{i}.png", f.time) }),
    );
    let mut expected = folder.flight.frames.clone();
    for frame in expected.iter_mut().enumerate().filter(|(i, _)| is_stalled(i)).map(|(_, frame)| frame) {
        (frame.time, frame.colour) = (frame.depth_time, Image::default());
    }
    assert!(read(&folder.path).frames == expected);
    for list in [folder.rows(|i, f| format!("{} rgb/{i}.png", f.time.plus(60.0))), "# nothing\n".into()] {
        folder.write("rgb.txt", list);
        let frames = read(&folder.path).frames;
        assert!(frames.len() == 40 && frames.iter().all(|f| f.colour.is_empty() && f.time == f.depth_time));
    }
}

#[test]
fn png_folders_take_their_camera_scale_and_rate_from_orb_slams_settings() {
    let folder = Folder::small();
    folder.remove(&["rgb.txt", "depth.txt", "calibration.txt"]);
    for images in ["rgb", "depth"] {
        fs::rename(folder.path.join(images), folder.path.join(format!("{images}_png"))).unwrap();
    }
    let settings = "%YAML:1.0\nCamera.fx: 36\nCamera.fy: 36\nCamera.cx: 23.5\nCamera.cy: 17.5\nCamera.fps: 10\nDepthMapFactor: 5000.0\n";
    folder.write("MyCamera.yaml", settings);
    let (frame, saved) = (&read(&folder.path).frames[11], &folder.flight.frames[11]);
    assert_eq!((frame.time.nanos(), frame.camera, difference(frame, saved)), (1_100_000_000, saved.camera, (0.0, 0.0)));
    folder.write("Other.yml", settings);
    folder.assert_refused(&["MyCamera.yaml", "Other.yml", "--calibration"]);
}

#[test]
fn a_stray_scanner_capture_gives_its_times_its_scaled_camera_and_the_imu_in_our_signs() {
    let folder = Folder::small();
    let stray = folder.path.join("71de12f9");
    for (i, frame) in folder.flight.frames.iter().enumerate() {
        folder.write(&format!("71de12f9/depth/{i:06}.png"), depth_png(frame, |count| count / 5));
    }
    folder.write("71de12f9/camera_matrix.csv", "1440.0, 0.0, 959.5\n0.0, 1440.0, 719.5\n0.0, 0.0, 1.0");
    let rows = folder.rows(|i, f| format!("{}, {i:06}, nan, 0, 0, 1, 0, 0, 0", f.depth_time));
    folder.write("71de12f9/odometry.csv", format!("timestamp, frame, x, y, z, qx, qy, qz, qw\n{rows}0.4, 0"));
    // Older versions of the app write m/s², and newer ones g.
    for unit in [1.0, crate::GRAVITY] {
        let rows = folder.samples(|s| format!("{}, {:?}, {:?}", s.time, s.accel.map(|force| -force / unit), s.gyro));
        folder.write("71de12f9/imu.csv", format!("timestamp, a_x, a_y, a_z, alpha_x, alpha_y, alpha_z\n{rows}"));
        let Contents { frames, imu, .. } = read(&stray);
        assert_eq!((frames.len(), imu.len()), (12, folder.flight.imu.len()));
        for (frame, saved) in frames.iter().zip(&folder.flight.frames) {
            assert_eq!(
                (frame.time, frame.camera, frame.depth.at(9, 9) * 5),
                (saved.depth_time, saved.camera, saved.depth.at(9, 9))
            );
        }
        let is_same = |(a, b): (&ImuSample, &ImuSample)| {
            a.gyro == b.gyro && (0..3).all(|i| (a.accel[i] - b.accel[i]).abs() < 1e-9)
        };
        assert!(imu.iter().zip(&folder.flight.imu).all(is_same));
    }
    for i in 0..12 {
        folder.write(&format!("71de12f9/rgb/{}.png", i + 1), png(96, 72, png::ColorType::Rgb, &[i; 96 * 72 * 3]));
    }
    let frames = read(&stray).frames;
    assert_eq!((frames.len(), frames[7].camera), (12, folder.flight.frames[7].camera));
    assert!(frames[7].colour == Image::from_fn(48, 36, |_, _| [7; 3]));
    for (table, cause) in
        [("t, x\n1.0, 2, 3\n", "timestamp, frame"), ("timestamp, frame, x\n1.0, 99, 0\n", "none of the 12")]
    {
        folder.write("71de12f9/odometry.csv", table);
        assert_refused(&stray, &Options::default(), &["odometry.csv", cause]);
    }
}

#[test]
fn depth_from_another_lens_is_named_and_registered_depth_is_not() {
    for seed in 1..4 {
        let rig = Rig { width: 160, height: 120, ..Rig::default() };
        let simulation = Simulation::new(World::room(seed), Flight::laps(1.0, 6.0), rig, 1);
        let mut frames = vec![Frame::default(); 6];
        frames
            .iter_mut()
            .zip(0..)
            .for_each(|(frame, second)| simulation.render(Time::from_seconds(second.into()), frame));
        let judge = |zoom: f32, shift: f32| {
            let mut edges = super::super::registration::EdgeSamples::default();
            for frame in &frames {
                let depth = Image::from_fn(160, 120, |x, y| {
                    let (u, v) = ((x as f32 - 79.5) * zoom + 80.0 + shift, (y as f32 - 59.5) * zoom + 60.0);
                    if (0.0..160.0).contains(&u) && (0.0..120.0).contains(&v) {
                        frame.depth.at(u as usize, v as usize)
                    } else {
                        2500
                    }
                });
                edges.add(&edited(frame.clone(), |frame| frame.depth = depth));
            }
            edges.judge().unwrap_or_default()
        };
        assert_eq!([judge(1.0, 0.0), judge(1.0, 1.0)], ["", ""], "room {seed}");
        assert!(judge(1.56, 2.0).contains("zoomed by 1.5"), "room {seed}: {}", judge(1.56, 2.0));
        assert!(judge(0.89, -3.0).contains("not registered"), "room {seed}");
    }
}

#[test]
fn a_look_at_the_first_usable_frame_loses_nothing_after_it() {
    let folder = Folder::small();
    for first in [0, 5] {
        let mut recording = Recording::open(&folder.path, &Options::default()).unwrap();
        assert!(
            recording.peek(|time| time >= folder.flight.frames[first].time).unwrap()
                == Some(&folder.flight.frames[first])
        );
        let rest = Contents::of(recording).unwrap();
        assert!(rest.frames == folder.flight.frames[first..] && rest.imu == folder.flight.imu);
    }
}

#[test]
fn lists_saved_on_windows_give_the_same_stream() {
    let folder = Folder::new("vol d'été", 12, 48);
    fs::rename(folder.path.join("rgb"), folder.path.join("mes côtés")).unwrap();
    let rows = folder.rows(|i, f| format!("{};mes côtés\\{i}.PNG;\r", f.time.to_string().replace('.', ",")));
    let text = format!("\u{feff}Vol 3\r\ntemps;fichier\r\n;;\r\n{rows}");
    folder.remove(&["rgb.txt"]);
    folder.write("RGB.TXT", text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>());
    assert_eq!(read(&folder.path), folder.flight);
}

#[test]
fn euroc_and_reordered_imu_tables_give_the_same_samples() {
    let folder = Folder::small();
    let swapped = folder.samples(|s| format!("{}, {:?}, {:?}", s.time, s.accel, s.gyro));
    folder.write("imu.txt", &swapped);
    folder.assert_refused(&["imu.txt", "gravity is in the gyroscope's columns"]);
    folder.write("imu.txt", format!("Time,Acc_X,Acc_Y,Acc_Z,Gyro_X,Gyro_Y,Gyro_Z\n{swapped}"));
    assert_eq!(read(&folder.path), folder.flight);
    folder.remove(&["imu.txt"]);
    let header = "#timestamp [ns],w_RS_S_x [rad s^-1],w_RS_S_y [rad s^-1],w_RS_S_z [rad s^-1],a_RS_S_x [m s^-2],\
                  a_RS_S_y [m s^-2],a_RS_S_z [m s^-2]\r\n";
    let rows = folder.samples(|s| format!("{},{:?},{:?}", s.time.nanos(), s.gyro, s.accel));
    folder.write("mav0/imu0/data.csv", format!("{header}{rows}"));
    assert_eq!(read(&folder.path), folder.flight);
    assert!(read_with(&folder.path, &Options { no_imu: true, ..Options::default() }).unwrap().imu.is_empty());
}

#[test]
fn odd_imu_values_pass_through_and_do_not_stall_the_rest() {
    let folder = Folder::small();
    folder.edit("imu.txt", |rows| {
        (rows[50], rows[60], rows[70]) =
            ("0.25 NaN 0 0 0 0 inf".into(), "0.01 0 0 0 0 0 9".into(), "99 0 0 0 0 0 9".into());
        rows.insert(80, "0.4 0 0".into());
    });
    let contents = read(&folder.path);
    assert!(contents.imu[50].gyro[0].is_nan() && contents.leads[6..] == folder.flight.leads[6..]);
    assert_eq!([60, 70].map(|i| contents.imu[i].time), [0.01, 99.0].map(Time::from_seconds));
}

#[test]
fn each_bad_frame_is_skipped_and_counted_and_the_rest_is_read() {
    let folder = Folder::new("flight", 24, 48);
    let frames = &folder.flight.frames;
    folder.remove(&["depth/0.png"]);
    folder.write("rgb/3.png", &colour_png(&frames[3])[..900]);
    folder.write("depth/5.png", colour_png(&frames[5]));
    folder.write(
        "depth/7.png",
        depth_png(&edited(Frame::default(), |frame| frame.depth = Image::new(8, 8)), |count| count),
    );
    folder.edit("depth.txt", |rows| {
        rows.swap(9, 10);
        (rows[13], rows[15]) = ("500 depth/13.png".into(), "oops".into());
    });
    let contents = read(&folder.path);
    let kept = (0..24).filter(|i| ![0, 3, 5, 7, 9, 13, 15].contains(i));
    assert!(contents.frames == kept.map(|i| frames[i].clone()).collect::<Vec<_>>());
    assert_eq!((contents.skipped, &contents.imu), (7, &folder.flight.imu));
}

#[test]
fn a_fault_is_named_with_its_list_and_line() {
    let folder = Folder::new("flight", 1, 48);
    let (frame, mut jpeg) = (&folder.flight.frames[0], Vec::new());
    let encoder = jpeg_encoder::Encoder::new(&mut jpeg, 90);
    encoder.encode(frame.colour.pixels().as_flattened(), 48, 36, jpeg_encoder::ColorType::Rgb).unwrap();
    let good = depth_png(frame, |count| count);
    let mut flipped = good.clone();
    flipped[200] ^= 4;
    for (image, bytes, cause) in [
        ("rgb", jpeg[..jpeg.len() - 50].to_vec(), "is truncated"),
        ("rgb", good.clone(), "is 16-bit grey like a depth image"),
        ("depth", good[..500].to_vec(), "is truncated"),
        ("depth", flipped, "is a damaged PNG"),
        ("depth", colour_png(frame), "is 8-bit colour, not 16-bit depth"),
        ("depth", jpeg, "is a JPEG"),
        ("depth", png(9000, 1, png::ColorType::Grayscale, &[0; 18_000]), "is 9000x1 pixels, over the limit"),
        ("depth", Vec::new(), "is empty"),
    ] {
        folder.write(&format!("{image}/0.png"), bytes);
        folder.assert_refused(&[&format!("{image}.txt line 1: {image}/0.png {cause}")]);
    }
    folder.remove(&["depth/0.png"]);
    folder.assert_refused(&["depth.txt line 1: depth/0.png is missing"]);
}

#[test]
fn lists_that_are_empty_or_reversed_are_refused() {
    let folder = Folder::small();
    folder.remove(&["rgb.txt"]);
    folder.edit("depth.txt", |rows| rows.reverse());
    folder.assert_refused(&["depth.txt line 1", "time runs backwards"]);
    folder.write("depth.txt", "");
    folder.assert_refused(&["depth.txt lists no images"]);
}

#[test]
fn a_depth_scale_that_does_not_suit_the_data_is_called_out() {
    let folder = Folder::small();
    let options = Options { depth_scale: Some(10.0), ..Options::default() };
    assert_refused(&folder.path, &options, &["median depth", "implausible", "--depth-scale"]);
    for (scale, is_doubted) in [(1000.0, true), (5000.0, false), (25_000.0, true)] {
        let mut sample = super::super::plausible::DepthSample::default();
        sample.add(&edited(folder.flight.frames[0].clone(), |frame| frame.depth_unit = 1.0 / scale));
        assert_eq!(sample.judge(1.0 / scale).unwrap().is_some(), is_doubted);
    }
}

#[test]
fn a_part_of_a_recording_has_the_identity_of_the_whole() {
    let (folder, other) = (Folder::small(), Folder::new("flight", 12, 52));
    let open = |path, options| Recording::open(path, &options).unwrap();
    let mut part = open(&folder.path, Options { start: Some(0.1), end: Some(0.3), ..Options::default() });
    assert_eq!(part.identity(), open(&Folder::small().path, Options::default()).identity());
    assert_ne!(part.identity(), Recording::open(&other.path, &Options::default()).unwrap().identity());
    assert_eq!(part.frame_count(), Some(7));
    part.skip_through(folder.flight.frames[5].time);
    assert!(Contents::of(part).unwrap().frames == folder.flight.frames[6..10]);
    assert_refused(&folder.path, &Options { start: Some(5.0), ..Options::default() }, &["select no frame", "0.37 s"]);
}

#[test]
fn a_written_recording_reads_back_even_when_cut_in_a_row() {
    let (root, mut flight) = (tempfile::tempdir().unwrap(), Contents::flight(12, 48));
    flight.frames.iter_mut().for_each(|frame| frame.global_shutter_depth = true);
    let mut writer = Writer::create(root.path()).unwrap();
    let pose = voxroam_core::geometry::Pose::new([1.0, 2.0, 3.0].into(), [0.1, 0.2, 0.3].into());
    writer.push_truth(Time::default(), &pose);
    flight.imu.iter().for_each(|&sample| writer.push(Measurement::Imu(sample)).unwrap());
    flight.frames.iter().for_each(|frame| writer.push(Measurement::Frame(frame)).unwrap());
    writer.finish().unwrap();
    assert!(Writer::create(root.path()).is_err());
    assert!(
        (read_poses(&root.path().join("groundtruth.txt")).unwrap()[0].1.to_matrix() - pose.to_matrix()).norm() < 1e-12
    );

    let list = fs::read(root.path().join("depth.txt")).unwrap();
    fs::write(root.path().join("depth.txt"), [&list[..list.len() - 9], &[0; 500]].concat()).unwrap();
    let contents = read(root.path());
    assert_eq!((contents.frames.len(), contents.skipped, &contents.imu), (11, 1, &flight.imu));
    for (frame, saved) in contents.frames.iter().zip(&flight.frames) {
        let (depth, colour) = difference(frame, saved);
        assert!(
            frame.global_shutter_depth
                && depth < 1e-5
                && colour < 3.0
                && (frame.depth_time, frame.camera) == (saved.depth_time, saved.camera)
        );
    }
}

#[test]
fn poses_are_sorted_and_checked() {
    let folder = Folder::new("flight", 1, 48);
    let poses = |text: &str| {
        folder.write("poses.txt", text);
        read_poses(&folder.path.join("poses.txt"))
    };
    let clean = poses("1 0 0 0 0 0 0 1\n2.5 1 2 3 0.6 0 0 0.8").unwrap();
    assert_eq!((clean[1].0.nanos(), clean[1].1.translation.z, clean[1].1.rotation.i), (2_500_000_000, 3.0, 0.6));
    assert_eq!(poses("t;x;y;z;qw;qx;qy;qz\n2,5;1;2;3;0,8;0,6;0;0\n1;0;0;0;1;0;0;0").unwrap(), clean);
    for (text, cause) in [
        ("", "holds no poses"),
        ("1 0 0 0 0 0 0 2", "line 1: the quaternion's length is 2.000"),
        ("1 0 nan 0 0 0 0 1", "line 1: the pose is not finite"),
        ("1 0 0 0 0 1 0 0 0 0 1 0", "line 1: 12 columns"),
        (&"1.3E9 0 0 0 0 0 0 1\n".repeat(5), "spreadsheet"),
    ] {
        assert!(poses(text).unwrap_err().to_string().contains(cause), "{text}");
    }
}

#[test]
fn a_row_stamped_far_ahead_costs_only_its_own_frame() {
    for wrong in [0, 5, 10] {
        let folder = Folder::small();
        folder.remove(&["rgb.txt"]);
        folder.edit("depth.txt", |rows| rows[wrong] = format!("4000000000 depth/{wrong}.png"));
        let mut expected: Vec<_> = folder.flight.frames.iter().map(|frame| frame.depth_time).collect();
        expected.remove(wrong);
        assert_eq!(read(&folder.path).frames.iter().map(|frame| frame.time).collect::<Vec<_>>(), expected);
    }
}
