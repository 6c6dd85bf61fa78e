use super::bag_writer::{COLOUR, DEPTH, Form, Message, realsense, record, rvl, write};
use super::reading::{assert_refused, difference, read, read_with};
use super::*;
use crate::recording::{Options, Recording};
use std::fs;
use voxroam_core::error::Result;
use voxroam_core::geometry::testing::edited;
use voxroam_core::geometry::{Camera, Image, Pose, Time};

const FORMS: [Form; 9] = [
    Form::Ros1("none"),
    Form::Ros1("lz4"),
    Form::Ros1("bz2"),
    Form::Mcap(""),
    Form::Mcap("zstd"),
    Form::Mcap("lz4"),
    Form::Sqlite,
    Form::SqliteBigEndian,
    Form::SqliteZstdMessages,
];

fn replay(messages: &[Message], options: &Options) -> Result<Contents> {
    let root = tempfile::tempdir().unwrap();
    write(&root.path().join("a.mcap"), Form::Mcap(""), messages);
    read_with(root.path(), options)
}

#[track_caller]
fn assert_replay_refused(messages: &[Message], options: &Options, causes: &[&str]) {
    let fault = replay(messages, options).unwrap_err().to_string();
    assert!(causes.iter().all(|cause| fault.contains(cause)), "{fault}");
}

/// The RealSense's topics, with one of them replaced by a message for each frame.
fn replacing(flight: &Contents, topic: &str, message: impl Fn(&Frame) -> Message) -> Vec<Message> {
    realsense(flight).into_iter().filter(|old| old.topic != topic).chain(flight.frames.iter().map(message)).collect()
}

#[test]
fn every_container_gives_the_same_stream() {
    let (root, flight) = (tempfile::tempdir().unwrap(), Contents::flight(12, 48));
    let path = root.path().join("vol d'été ?#%");
    for form in FORMS {
        write(&path, form, &realsense(&flight));
        assert_eq!(read(&path), flight, "{form:?}");
        assert_eq!(Recording::open(&path, &Options::default()).unwrap().frame_count(), Some(12), "{form:?}");
    }
}

#[test]
fn split_and_zstd_compressed_folders_are_read_in_order() {
    let flight = Contents::flight(12, 48);
    for (form, extension) in [(Form::Mcap(""), "mcap"), (Form::Sqlite, "db3"), (Form::Ros1("none"), "bag")] {
        let root = tempfile::tempdir().unwrap();
        for (i, part) in realsense(&flight).chunks(13).enumerate() {
            let path = root.path().join(format!("run_{i}.{extension}"));
            write(&path, form, part);
            if i % 2 == 1 && extension != "bag" {
                let packed = zstd::encode_all(&fs::read(&path).unwrap()[..], 1).unwrap();
                fs::remove_file(&path).and_then(|()| fs::write(format!("{}.zstd", path.display()), packed)).unwrap();
            }
        }
        assert_eq!(read(root.path()), flight, "{form:?}");
        fs::write(root.path().join("other.bag"), "").unwrap();
        assert_refused(root.path(), &Options::default(), &["not numbered parts of one bag"]);
    }
}

#[test]
fn a_bag_cut_off_anywhere_is_read_up_to_the_cut() {
    let (root, flight) = (tempfile::tempdir().unwrap(), Contents::flight(30, 48));
    let path = root.path().join("cut.bag");
    for form in &FORMS[..7] {
        write(&path, *form, &realsense(&flight));
        let whole = fs::read(&path).unwrap();
        for (percent, zeros) in [(41, 0), (57, 8192), (73, 0), (99, 0)] {
            let cut = whole.len() * percent / 100 / if zeros > 0 { 4096 } else { 1 } * if zeros > 0 { 4096 } else { 1 };
            fs::write(&path, [&whole[..cut], &vec![0; zeros]].concat()).unwrap();
            let Contents { frames, imu, .. } = read(&path);
            // Zeros in the place of an image's last pixels cannot be told from the real thing.
            let good = frames.len() - usize::from(zeros > 0);
            assert!(frames.len() + 5 >= 30 * percent / 100, "{form:?} at {percent}%: {}", frames.len());
            assert!(frames[..good] == flight.frames[..good] && flight.imu.starts_with(&imu), "{form:?} at {percent}%");
        }
    }
}

#[test]
fn messages_left_in_sqlites_log_by_a_power_cut_are_read() {
    let (root, flight) = (tempfile::tempdir().unwrap(), Contents::flight(12, 48));
    let (open, left) = (root.path().join("open.db3"), root.path().join("left.db3"));
    write(&open, Form::Sqlite, &realsense(&flight));
    let recorder = rusqlite::Connection::open(&open).unwrap();
    let move_tail_to_log = "CREATE TEMP TABLE tail AS SELECT * FROM messages WHERE id > 50;
        DELETE FROM messages WHERE id > 50; PRAGMA journal_mode = WAL; INSERT INTO messages SELECT * FROM tail;";
    recorder.execute_batch(move_tail_to_log).unwrap();
    fs::copy(&open, &left)
        .and_then(|_| fs::copy(open.with_extension("db3-wal"), left.with_extension("db3-wal")))
        .unwrap();
    assert_eq!(read(&left), flight);
}

#[test]
fn header_stamps_decide_however_the_messages_are_ordered() {
    let flight = Contents::flight(60, 64);
    let mut messages = realsense(&flight);
    messages.sort_by_key(|message| message.topic.clone());
    for first in [5, 130, 300] {
        messages.swap(first, first + 1);
    }
    assert_eq!(replay(&messages, &Options::default()).unwrap(), flight);
    let options = Options { start: Some(1.5), end: Some(1.6), ..Options::default() };
    let part = replay(&messages, &options).unwrap();
    assert!(part.frames == flight.frames[45..49] && part.imu == flight.imu[100..361]);
    assert_replay_refused(&messages, &Options { start: Some(9.0), ..Options::default() }, &["select no frame"]);
}

#[test]
fn every_depth_encoding_gives_the_same_metres() {
    let flight = Contents::flight(3, 48);
    let metres = |count: u16| if count == 0 { f32::NAN } else { f32::from(count) / 1000.0 };
    let raw = |frame: &Frame, encoding: &str, bytes: &dyn Fn(u16) -> Vec<u8>| {
        let data: Vec<u8> = frame.depth.pixels().iter().flat_map(|&count| bytes(count)).collect();
        Message::image(DEPTH, frame.depth_time, "colour", [48, 36], encoding, &data)
    };
    let packed = |frame: &Frame, format: &str, data: Vec<u8>| {
        let header = [0.0, 20_000.0, -100.0].map(f32::to_le_bytes).concat();
        Message::compressed(&format!("{DEPTH}/compressedDepth"), frame.depth_time, format, [header, data].concat())
    };
    let inverse = |count| (20_000.0 / metres(count) - 100.0).round() as u16;
    let encodings: [&dyn Fn(&Frame) -> Message; 8] = [
        &|f| raw(f, "mono16", &|count| count.to_le_bytes().into()),
        &|f| raw(f, "16UC1 be", &|count| count.to_be_bytes().into()),
        &|f| raw(f, "32FC1", &|count| metres(count).to_le_bytes().into()),
        &|f| raw(f, "32FC1 be", &|count| metres(count).to_be_bytes().into()),
        &|f| packed(f, "16UC1; compressedDepth", depth_png(f, |count| count)),
        &|f| packed(f, "16UC1; compressedDepth rvl", rvl(f)),
        &|f| packed(f, "32FC1; compressedDepth png", depth_png(f, inverse)),
        &|f| Message::compressed(&format!("{DEPTH}/compressed"), f.depth_time, "png", depth_png(f, |count| count)),
    ];
    for (i, encoding) in encodings.into_iter().enumerate() {
        let frames = replay(&replacing(&flight, DEPTH, encoding), &Options::default()).unwrap().frames;
        assert!(difference(&frames[2], &flight.frames[2]).0 < 5e-4, "encoding {i}");
    }
}

#[test]
fn every_colour_encoding_gives_the_same_colours() {
    let mut flight = Contents::flight(3, 48);
    flight.frames.iter_mut().for_each(|frame| frame.colour = Image::from_fn(48, 36, |_, _| [200, 40, 90]));
    let colour = |message: &dyn Fn(&Frame) -> Message| {
        replay(&replacing(&flight, COLOUR, message), &Options::default()).map(|all| all.frames[2].colour.at(47, 35))
    };
    let raw = |encoding, pair: &[u8]| {
        colour(&|frame| Message::image(COLOUR, frame.time, "colour", [48, 36], encoding, &pair.repeat(24 * 36)))
    };
    let packed = |format, data: &[u8]| {
        colour(&|frame| Message::compressed(&format!("{COLOUR}/compressed"), frame.time, format, data.into()))
    };
    let mut jpeg = Vec::new();
    let encoder = jpeg_encoder::Encoder::new(&mut jpeg, 95);
    encoder.encode(&[200, 40, 90].repeat(48 * 36), 48, 36, jpeg_encoder::ColorType::Rgb).unwrap();
    let results = [
        raw("bgr8", &[90, 40, 200, 90, 40, 200]),
        raw("rgba8", &[200, 40, 90, 7, 200, 40, 90, 7]),
        raw("bgra8", &[90, 40, 200, 7, 90, 40, 200, 7]),
        raw("yuv422", &[126, 96, 195, 96]),
        raw("yuv422_yuy2", &[96, 126, 96, 195]),
        packed("rgb8; jpeg compressed bgr8", &jpeg),
        packed("png", &colour_png(&flight.frames[0])),
    ];
    for (i, rgb) in results.into_iter().enumerate() {
        assert!(rgb.unwrap().into_iter().zip([200, 40, 90]).all(|(got, sent)| got.abs_diff(sent) < 3), "encoding {i}");
    }
    assert_eq!(raw("mono8", &[1, 77]), Ok([77; 3]));
    assert!(raw("bayer_rggb8", &[1, 2]).unwrap_err().to_string().contains("is bayer_rggb8, not rgb8"));
    assert!(raw("rgb8", &[1, 2]).unwrap_err().to_string().contains("too few for 48x36"));
}

#[test]
fn unregistered_depth_is_moved_by_the_static_transforms() {
    let mut flight = Contents::flight(3, 48);
    let post = Image::from_fn(48, 36, |x, _| if (20..26).contains(&x) { 900 } else { 3000 });
    flight.frames.iter_mut().for_each(|frame| frame.depth = post.clone());
    let mut messages =
        replacing(&flight, DEPTH, |frame| Message::depth("/camera/depth/image_rect_raw", "depth", frame));
    let camera = Camera { cy: 16.5, ..flight.frames[0].camera };
    messages.push(Message::info(
        "/camera/depth/camera_info",
        "depth",
        &edited(flight.frames[0].clone(), |frame| frame.camera = camera),
        0.0,
    ));
    assert_replay_refused(&messages, &Options::default(), &["`depth`", "`colour`", "/tf_static"]);

    let link_from_colour = Pose::new([0.2, 0.1, 0.0].into(), [1.2, -1.2, 1.2].into());
    messages.push(Message::transform("link", "colour", &link_from_colour));
    messages.push(Message::transform("/link", "mount", &(link_from_colour * Pose::translation(0.04, 0.0, 0.0))));
    messages.push(Message::transform("mount", "depth", &Pose::translation(0.06, 0.0, 0.0)));
    let depth = &replay(&messages, &Options::default()).unwrap().frames[1].depth;
    // Ten centimetres at 0.9 m are four pixels, and the principal points differ by a row.
    assert_eq!((0..48).filter(|&x| depth.at(x, 9) == 900).collect::<Vec<_>>(), [24, 25, 26, 27, 28, 29]);
    assert_eq!((depth.at(9, 0), depth.at(9, 1)), (0, 3000));
}

#[test]
fn depth_goes_on_alone_while_colour_stalls_even_from_the_start() {
    let flight = Contents::flight(30, 48);
    let stall = |message: &Message, frames: usize| message.topic == COLOUR && message.time < flight.frames[frames].time;
    let messages: Vec<_> = realsense(&flight).into_iter().filter(|message| !stall(message, 20)).collect();
    let frames = replay(&messages, &Options::default()).unwrap().frames;
    assert!(frames[20..] == flight.frames[20..]);
    assert!(
        frames[..20].iter().zip(&flight.frames).all(|(got, sent)| got.colour.is_empty() && got.depth == sent.depth)
    );
    let late =
        |frame: &Frame| Message::colour(COLOUR, &edited(frame.clone(), |frame| frame.time = frame.time.plus(60.0)));
    let frames = replay(&replacing(&flight, COLOUR, late), &Options::default()).unwrap().frames;
    assert!(frames.len() == 30 && frames.iter().all(|f| f.colour.is_empty() && f.camera == flight.frames[0].camera));
}

#[test]
fn camera_info_undistorts_and_flags_replace_it() {
    let (flight, info) = (Contents::flight(3, 48), "/camera/color/camera_info");
    let messages = replacing(&flight, info, |frame| Message::info(info, "colour", frame, 0.3));
    assert_eq!(replay(&messages, &Options::default()).unwrap().frames[0].depth.at(0, 0), 0);
    let given = Options { intrinsics: Some(flight.frames[0].camera), ..Options::default() };
    assert_eq!(replay(&messages, &given).unwrap(), flight);
    let without: Vec<_> = messages.into_iter().filter(|message| message.topic != info).collect();
    assert_replay_refused(&without, &Options::default(), &["no camera_info", "--intrinsics"]);
    let other_size = Contents::flight(1, 64);
    let messages = replacing(&flight, info, |_| Message::info(info, "colour", &other_size.frames[0], 0.0));
    assert_replay_refused(&messages, &Options::default(), &["is for 64x48 images"]);
}

#[test]
fn an_imu_on_two_topics_is_merged_at_the_gyroscopes_times() {
    let flight = Contents::flight(12, 48);
    let mut messages: Vec<_> =
        realsense(&flight).into_iter().filter(|message| message.topic != "/camera/imu").collect();
    let force = |time: Time| [1.0, 3.0 * time.since(Time::default()), 9.0];
    messages
        .extend(flight.imu.iter().map(|&s| Message::imu("/camera/gyro/sample", ImuSample { accel: [0.0; 3], ..s })));
    let times = (0..40).map(|i| Time::from_nanos(i * 16_000_000));
    messages.extend(
        times.map(|time| Message::imu("/camera/accel/sample", ImuSample { time, gyro: [0.0; 3], accel: force(time) })),
    );
    let merged = replay(&messages, &Options::default()).unwrap();
    assert_eq!(merged.leads, flight.leads);
    for (got, sent) in merged.imu.iter().zip(&flight.imu) {
        assert!((got.time, got.gyro) == (sent.time, sent.gyro) && (got.accel[1] - force(got.time)[1]).abs() < 1e-12);
    }
}

#[test]
fn one_cameras_many_topics_need_no_flag_and_two_cameras_are_listed() {
    let flight = Contents::flight(3, 48);
    let (mut messages, frame) = (realsense(&flight), &flight.frames[0]);
    messages.extend([
        Message::depth("/camera/depth/image_rect_raw", "depth", frame),
        Message::image("/camera/infra1/image_rect_raw", frame.time, "depth", [2, 2], "mono8", &[0; 4]),
        Message::image("/camera/ir/image", frame.time, "depth", [2, 2], "mono16", &[0; 8]),
        Message::compressed("/camera/color/image_raw/compressed", frame.time, "png", colour_png(frame)),
        Message::imu("/mavros/imu/data", flight.imu[0]),
        Message::colour("/gimbal/image_raw", frame),
    ]);
    assert_eq!(replay(&messages, &Options::default()).unwrap(), flight);

    messages.push(Message::depth("/rear/depth/image_rect_raw", "rear", frame));
    assert_replay_refused(&messages, &Options::default(), &[DEPTH, "/rear/depth/image_rect_raw", "--depth-topic"]);
    let mut options = Options { depth_topic: Some("/front".into()), ..Options::default() };
    assert_replay_refused(&messages, &options, &["no such topic", DEPTH]);
    options.depth_topic = Some(DEPTH[1..].into());
    assert_eq!(replay(&messages, &options).unwrap(), flight);
    (options.color_topic, options.imu_topic) = (Some("none".into()), Some("/mavros/imu/data".into()));
    let bare = replay(&messages, &options).unwrap();
    assert!(bare.frames[0].colour.is_empty() && bare.imu.len() == 1);
}

#[test]
fn bad_messages_are_skipped_and_counted() {
    let flight = Contents::flight(24, 48);
    let at = |index: usize| flight.frames[index].time;
    let messages = replacing(&flight, DEPTH, |frame| match frame.time {
        time if time == at(3) => Message::image(DEPTH, frame.depth_time, "colour", [48, 36], "16UC1", &[0; 72]),
        time if time == at(6) => {
            Message::depth(DEPTH, "colour", &edited(frame.clone(), |frame| frame.depth_time = time.plus(1e6)))
        }
        time if time == at(20) => Message::depth(DEPTH, "colour", &flight.frames[1]),
        _ => Message::depth(DEPTH, "colour", frame),
    });
    let contents = replay(&messages, &Options::default()).unwrap();
    assert_eq!((contents.frames.len(), contents.skipped), (21, 3));
    let unstamped =
        |frame: &Frame| Message::colour(COLOUR, &edited(frame.clone(), |frame| frame.time = Time::default()));
    assert_replay_refused(&replacing(&flight, COLOUR, unstamped), &Options::default(), &[COLOUR, "stand still"]);
}

#[test]
fn sizes_past_the_limits_are_refused() {
    let (root, flight) = (tempfile::tempdir().unwrap(), Contents::flight(1, 48));
    let huge = |frame: &Frame| Message::image(DEPTH, frame.time, "colour", [4_000_000_000, 1], "16UC1", &[0; 2]);
    assert_replay_refused(&replacing(&flight, DEPTH, huge), &Options::default(), &["over the limit of 8192"]);
    let bomb = record(&[("op", &[5]), ("compression", b"bz2"), ("size", &[0xFF; 4])], b"BZh");
    let head = record(&[("op", &[3]), ("index_pos", &[0; 8]), ("chunk_count", &[0; 4])], b"");
    for (bytes, cause) in [
        ([&b"#ROSBAG V2.0\n"[..], &head, &bomb].concat(), "over the limit of 128 MiB"),
        ([mcap::MAGIC, &[5, 0, 0, 0, 0, 1, 0, 0, 0]].concat(), "over the limit of 128 MiB"),
        (b"#ROSBAG V1.2\n".into(), "not an MCAP, SQLite or ROS 1"),
    ] {
        fs::write(root.path().join("a.bag"), bytes).unwrap();
        assert_refused(root.path(), &Options::default(), &["a.bag", cause]);
    }
}
