//! Writes ROS messages and bags for the tests.

use super::Contents;
use std::collections::BTreeMap;
use std::io::Write;
use std::path::Path;
use voxroam_core::geometry::{Camera, Frame, ImuSample, OdometrySample, Pose, Time};

pub const DEPTH: &str = "/camera/aligned_depth_to_color/image_raw";
pub const COLOUR: &str = "/camera/color/image_raw";

#[derive(Clone)]
pub(super) enum Field {
    /// A number's little-endian bytes.
    Number(Vec<u8>),
    Bytes(Vec<u8>),
    Text(String),
    /// A header's sequence number, which ROS 2 lacks.
    Sequence,
}

#[derive(Clone)]
pub struct Message {
    pub topic: String,
    pub time: Time,
    pub kind: &'static str,
    fields: Vec<Field>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Form {
    Ros1(&'static str),
    Mcap(&'static str),
    Sqlite,
    SqliteBigEndian,
    SqliteZstdMessages,
}

impl Message {
    fn new(topic: &str, kind: &'static str, time: Time, frame: &str) -> Self {
        let message = Self { topic: topic.into(), time, kind, fields: vec![Field::Sequence] };
        message.sizes(&[(time.nanos() / 1_000_000_000) as usize, (time.nanos() % 1_000_000_000) as usize]).text(frame)
    }

    /// A message without a header.
    pub(super) fn bare(topic: &str, kind: &'static str) -> Self {
        Self { topic: topic.into(), time: Time::default(), kind, fields: Vec::new() }
    }

    pub(super) fn with(mut self, fields: impl IntoIterator<Item = Field>) -> Self {
        self.fields.extend(fields);
        self
    }

    fn sizes(self, sizes: &[usize]) -> Self {
        self.with(sizes.iter().map(|&size| Field::Number((size as u32).to_le_bytes().into())))
    }

    pub(super) fn floats(self, values: &[f64]) -> Self {
        self.with(values.iter().map(|value| Field::Number(value.to_le_bytes().into())))
    }

    pub(super) fn text(self, text: &str) -> Self {
        self.with([Field::Text(text.into())])
    }

    /// An encoding that ends in ` be` is big-endian. Rows are padded by three bytes.
    pub fn image(topic: &str, time: Time, frame: &str, size: [usize; 2], encoding: &str, data: &[u8]) -> Self {
        let row = data.len() / size[1];
        let padded = data.chunks(row).flat_map(|row| [row, &[0xAB; 3]].concat()).collect();
        (Self::new(topic, "sensor_msgs/Image", time, frame).sizes(&[size[1], size[0]]))
            .text(encoding.trim_end_matches(" be"))
            .with([Field::Number(vec![encoding.ends_with(" be").into()])])
            .sizes(&[row + 3])
            .with([Field::Bytes(padded)])
    }

    pub fn compressed(topic: &str, time: Time, format: &str, data: Vec<u8>) -> Self {
        Self::new(topic, "sensor_msgs/CompressedImage", time, "colour").text(format).with([Field::Bytes(data)])
    }

    pub fn depth(topic: &str, frame_id: &str, frame: &Frame) -> Self {
        let data: Vec<u8> = frame.depth.pixels().iter().flat_map(|count| count.to_le_bytes()).collect();
        Self::image(topic, frame.depth_time, frame_id, [frame.depth.width(), frame.depth.height()], "16UC1", &data)
    }

    pub fn colour(topic: &str, frame: &Frame) -> Self {
        let size = [frame.colour.width(), frame.colour.height()];
        Self::image(topic, frame.time, "colour", size, "rgb8", frame.colour.pixels().as_flattened())
    }

    pub fn info(topic: &str, frame_id: &str, frame: &Frame, k1: f64) -> Self {
        Self::info_of_model(topic, frame_id, frame, "plumb_bob", k1)
    }

    pub(super) fn info_of_model(topic: &str, frame_id: &str, frame: &Frame, model: &str, k1: f64) -> Self {
        Self::any_info(topic, frame_id, frame, model, [k1, 0.0])
    }

    /// Of a rectified camera that is `x` metres right of its pair's left one.
    pub fn info_of_pair(topic: &str, frame_id: &str, frame: &Frame, x: f64) -> Self {
        Self::any_info(topic, frame_id, frame, "plumb_bob", [0.0, x])
    }

    fn any_info(topic: &str, frame_id: &str, frame: &Frame, model: &str, [k1, x]: [f64; 2]) -> Self {
        let Camera { fx, fy, cx, cy } = frame.camera;
        let [fx, fy, cx, cy] = [fx, fy, cx, cy].map(f64::from);
        (Self::new(topic, "sensor_msgs/CameraInfo", frame.time, frame_id))
            .sizes(&[frame.size()[1], frame.size()[0]])
            .text(model)
            .sizes(&[5])
            .floats(&[k1, 0.0, 0.0, 0.0, 0.0, fx, 0.0, cx, 0.0, fy, cy, 0.0, 0.0, 1.0])
            .floats(&[1.0, 0.0, 0.0, 0.0, 1.0, 0.0, 0.0, 0.0, 1.0])
            .floats(&[fx, 0.0, cx, -fx * x, 0.0, fy, cy, 0.0, 0.0, 0.0, 1.0, 0.0])
            .sizes(&[0; 6])
            .with([Field::Number(vec![0])])
    }

    pub fn imu(topic: &str, ImuSample { time, gyro, accel }: ImuSample) -> Self {
        let message = Self::new(topic, "sensor_msgs/Imu", time, "imu").floats(&[0.0; 13]);
        message.floats(&gyro).floats(&[0.0; 9]).floats(&accel).floats(&[0.0; 9])
    }

    pub fn odometry(topic: &str, OdometrySample { time, position, orientation }: OdometrySample) -> Self {
        let message = Self::new(topic, "nav_msgs/Odometry", time, "odom").text("base_link");
        message.floats(&position).floats(&orientation).floats(&[0.0; 36 + 6 + 36])
    }

    pub fn transform(parent: &str, child: &str, parent_from_child: &Pose) -> Self {
        let mut message = Self::new("/tf_static", "tf2_msgs/TFMessage", Time::default(), parent).text(child);
        message.fields.insert(0, Field::Number(1u32.to_le_bytes().into()));
        let Pose { translation, rotation } = parent_from_child;
        message.floats(translation.vector.as_slice()).floats(rotation.coords.as_slice())
    }

    pub fn serialise(&self, form: Form) -> Vec<u8> {
        let (cdr, big_endian, mut out) = (!matches!(form, Form::Ros1(_)), form == Form::SqliteBigEndian, Vec::new());
        let number = |out: &mut Vec<u8>, bytes: &[u8]| {
            out.resize(out.len().next_multiple_of(if cdr { bytes.len() } else { 1 }), 0);
            out.extend((0..bytes.len()).map(|i| bytes[if big_endian { bytes.len() - 1 - i } else { i }]));
        };
        let counted = |out: &mut Vec<u8>, bytes: &[u8]| {
            number(out, &(bytes.len() as u32).to_le_bytes());
            out.extend(bytes);
        };
        for field in &self.fields {
            match field {
                Field::Number(bytes) => number(&mut out, bytes),
                Field::Bytes(bytes) => counted(&mut out, bytes),
                Field::Text(text) => counted(&mut out, format!("{text}{}", if cdr { "\0" } else { "" }).as_bytes()),
                Field::Sequence => out.extend(if cdr { &[][..] } else { &[0; 4] }),
            }
        }
        if cdr {
            out.splice(..0, [0, u8::from(!big_endian), 0, 0]);
        }
        if form == Form::SqliteZstdMessages { zstd::encode_all(&out[..], 1).unwrap() } else { out }
    }
}

/// The topics of a RealSense with aligned depth, in time order.
pub fn realsense(flight: &Contents) -> Vec<Message> {
    let images = flight.frames.iter().flat_map(|frame| {
        let info = Message::info("/camera/color/camera_info", "colour", frame, 0.0);
        [info, Message::colour(COLOUR, frame), Message::depth(DEPTH, "colour", frame)]
    });
    let mut messages: Vec<_> = images.chain(flight.imu.iter().map(|&s| Message::imu("/camera/imu", s))).collect();
    messages.sort_by_key(|message| message.time);
    messages
}

/// Writes the messages in the order given. Their log times have nothing to do with their stamps.
pub fn write(path: &Path, form: Form, messages: &[Message]) {
    std::fs::remove_file(path).ok();
    let topics: BTreeMap<&str, &str> = messages.iter().map(|message| (&*message.topic, message.kind)).collect();
    let id = |topic: &str| topics.keys().position(|&name| name == topic).unwrap() as u32;
    let logged = |index: usize| 1_700_000_000_000_000_000 + index as i64 * 1_000_000;
    match form {
        Form::Ros1(compression) => std::fs::write(path, ros1(compression, &topics, messages)).unwrap(),
        Form::Mcap(compression) => {
            let codec = [("zstd", mcap::Compression::Zstd), ("lz4", mcap::Compression::Lz4)];
            let codec = codec.into_iter().find(|codec| codec.0 == compression).map(|codec| codec.1);
            let options = mcap::WriteOptions::new().compression(codec).chunk_size(Some(20_000));
            let mut writer = options.create(std::fs::File::create(path).unwrap()).unwrap();
            for (index, message) in messages.iter().enumerate() {
                let schema = writer.add_schema(&message.kind.replace('/', "/msg/"), "ros2msg", &[]).unwrap();
                let channel_id = writer.add_channel(schema, &message.topic, "cdr", &BTreeMap::new()).unwrap();
                let log_time = logged(index) as u64;
                let header = mcap::records::MessageHeader { channel_id, sequence: 0, log_time, publish_time: 0 };
                writer.write_to_known_channel(&header, &message.serialise(form)).unwrap();
            }
            writer.finish().unwrap();
        }
        _ => {
            let database = rusqlite::Connection::open(path).unwrap();
            let schema = "PRAGMA synchronous = OFF; BEGIN;
                CREATE TABLE topics(id INTEGER PRIMARY KEY, name TEXT, type TEXT, serialization_format TEXT);
                CREATE TABLE messages(id INTEGER PRIMARY KEY, topic_id INTEGER, timestamp INTEGER, data BLOB);";
            database.execute_batch(schema).unwrap();
            for (name, kind) in &topics {
                let row = (id(name), name, kind.replace('/', "/msg/"));
                database.execute("INSERT INTO topics VALUES (?, ?, ?, 'cdr')", row).unwrap();
            }
            for (index, message) in messages.iter().enumerate() {
                let row = (id(&message.topic), logged(index), message.serialise(form));
                database.execute("INSERT INTO messages VALUES (NULL, ?, ?, ?)", row).unwrap();
            }
            database.execute_batch("COMMIT").unwrap();
        }
    }
}

fn counted(bytes: &[u8]) -> Vec<u8> {
    [&(bytes.len() as u32).to_le_bytes(), bytes].concat()
}

fn fields(fields: &[(&str, &[u8])]) -> Vec<u8> {
    fields.iter().flat_map(|(name, value)| counted(&[name.as_bytes(), b"=", value].concat())).collect()
}

pub(super) fn record(header: &[(&str, &[u8])], body: &[u8]) -> Vec<u8> {
    [counted(&fields(header)), counted(body)].concat()
}

fn ros1(compression: &str, topics: &BTreeMap<&str, &str>, messages: &[Message]) -> Vec<u8> {
    let id = |topic: &str| (topics.keys().position(|&name| name == topic).unwrap() as u32).to_le_bytes();
    let connection = |(name, kind): (&&str, &&str)| {
        record(&[("op", &[7]), ("conn", &id(name)), ("topic", name.as_bytes())], &fields(&[("type", kind.as_bytes())]))
    };
    let connections: Vec<u8> = topics.iter().flat_map(connection).collect();
    let (mut chunks, mut index) = (Vec::new(), connections.clone());
    for group in messages.chunks(20) {
        let (mut records, mut counts) = (if chunks.is_empty() { connections.clone() } else { Vec::new() }, Vec::new());
        for message in group {
            let header = [("op", &[2][..]), ("conn", &id(&message.topic)), ("time", &[0; 8])];
            records.extend(record(&header, &message.serialise(Form::Ros1(""))));
            counts.extend([id(&message.topic), 1u32.to_le_bytes()].concat());
        }
        let size = (records.len() as u32).to_le_bytes();
        if compression == "lz4" {
            let mut encoder = lz4::EncoderBuilder::new().build(Vec::new()).unwrap();
            encoder.write_all(&records).unwrap();
            records = encoder.finish().0;
        } else if compression == "bz2" {
            let mut encoder = bzip2::write::BzEncoder::new(Vec::new(), bzip2::Compression::fast());
            encoder.write_all(&records).unwrap();
            records = encoder.finish().unwrap();
        }
        chunks.extend(record(&[("op", &[5]), ("compression", compression.as_bytes()), ("size", &size)], &records));
        index.extend(record(&[("op", &[6])], &counts));
    }
    let count = (messages.chunks(20).len() as u32).to_le_bytes();
    let head = |at: usize| {
        let header = [("op", &[3][..]), ("index_pos", &(at as u64).to_le_bytes()), ("chunk_count", &count)];
        [&b"#ROSBAG V2.0\n"[..], &record(&header, b"    ")].concat()
    };
    [head(head(0).len() + chunks.len()), chunks, index].concat()
}

/// The RVL code of an image, after its size.
pub fn rvl(frame: &Frame) -> Vec<u8> {
    let (mut numbers, mut rest, mut previous) = (Vec::new(), frame.depth.pixels(), 0);
    while !rest.is_empty() {
        let zeros = rest.iter().take_while(|&&count| count == 0).count();
        let readings = rest[zeros..].iter().take_while(|&&count| count != 0).count();
        numbers.extend([zeros as u32, readings as u32]);
        for &count in &rest[zeros..][..readings] {
            let step = i32::from(count) - std::mem::replace(&mut previous, count.into());
            numbers.push((step << 1 ^ step >> 31) as u32);
        }
        rest = &rest[zeros + readings..];
    }
    let nibbles = numbers.into_iter().flat_map(|number| {
        let parts = std::iter::successors(Some(number), |rest| (*rest > 7).then_some(rest >> 3));
        parts.map(|rest| rest & 7 | u32::from(rest > 7) << 3)
    });
    let nibbles: Vec<u32> = nibbles.collect();
    let words =
        nibbles.chunks(8).map(|word| word.iter().fold(0, |sum, nibble| sum << 4 | nibble) << (32 - 4 * word.len()));
    [frame.depth.width() as u32, frame.depth.height() as u32]
        .into_iter()
        .chain(words)
        .flat_map(u32::to_le_bytes)
        .collect()
}
