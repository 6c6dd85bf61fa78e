//! Writes a flight as the RealSense Viewer would: as a `.bag` in ROS 1's form, or else as a `.db3`.

use super::Contents;
use super::bag_writer::{Field, Form, Message};
use voxroam_core::geometry::testing::edited;
use voxroam_core::geometry::{Camera, Frame, ImuSample, Pose, Time, pose};

pub const DEPTH: &str = "/device_0/sensor_0/Depth_0";
pub const COLOUR: &str = "/device_0/sensor_1/Color_0";
const GYRO: &str = "/device_0/sensor_2/Gyro_0";
const ACCEL: &str = "/device_0/sensor_2/Accel_0";

pub struct Viewer {
    is_bag: bool,
    pub name: &'static str,
    /// The streams that get the flight's colour, each with `stream_from_depth`.
    pub images: Vec<(&'static str, Pose)>,
    pub imu_from_depth: Pose,
    /// The images' distortion model, and its k1.
    pub model: (&'static str, f64),
    /// Depth's focal length over that of the flight.
    pub depth_zoom: f32,
    /// Metres a count, by the sensor's setting and by each image.
    pub units: (f32, Option<f32>),
    pub emitter: f32,
}

impl Viewer {
    pub fn new(form: Form) -> Self {
        Self {
            is_bag: matches!(form, Form::Ros1(_)),
            name: "Intel RealSense D435I",
            images: vec![(COLOUR, Pose::identity())],
            imu_from_depth: Pose::translation(-0.005, 0.005, 0.012),
            model: ("Inverse Brown Conrady", 0.0),
            depth_zoom: 1.0,
            units: (0.001, None),
            emitter: 1.0,
        }
    }

    fn string(topic: String, text: String) -> Message {
        Message::bare(&topic, "std_msgs/String").text(&text)
    }

    fn option(&self, name: &str, value: f32) -> Message {
        let topic = format!("/device_0/sensor_0/option/{name}/value");
        match self.is_bag {
            true => Message::bare(&topic, "std_msgs/Float32").with([Field::Number(value.to_le_bytes().into())]),
            false => Self::string(topic.replace(' ', "_"), format!("{value:.6}")),
        }
    }

    fn extrinsics(&self, stream: &str, Pose { translation, rotation }: &Pose) -> Message {
        if self.is_bag {
            let message = Message::bare(&format!("{stream}/tf/0"), "geometry_msgs/Transform");
            return message.floats(translation.vector.as_slice()).floats(rotation.coords.as_slice());
        }
        let list = |values: &[f64]| values.iter().map(|value| format!("{value:.6}")).collect::<Vec<_>>().join(",");
        let (rotation, translation) = (list(pose::matrix(rotation).as_slice()), list(translation.vector.as_slice()));
        Self::string(format!("{stream}/tf/ref_0"), format!("rotation={rotation};translation={translation}"))
    }

    fn info(&self, stream: &str, frame: &Frame, (model, k1): (&str, f64)) -> Message {
        if self.is_bag {
            return Message::info_of_model(&format!("{stream}/info/camera_info"), "", frame, model, k1);
        }
        let (Camera { fx, fy, cx, cy }, width, height) = (frame.camera, frame.depth.width(), frame.depth.height());
        let text = format!(
            "width={width};height={height};fx={fx};ppx={cx};fy={fy};ppy={cy};model={model};coeffs={k1:.6},0.0,0.0,0.0,0.0"
        );
        Self::string(format!("{stream}/camera_info"), text)
    }

    /// A message of data. In a `.db3` its header has another clock's time, and its own follows in its metadata.
    fn stamped(&self, time: Time, unit: Option<f32>, message: impl FnOnce(Time) -> Message) -> (Time, Vec<Message>) {
        if self.is_bag {
            return (time, vec![message(time).with(unit.map(|unit| Field::Number(unit.to_le_bytes().into())))]);
        }
        let data = message(time.plus(77.0 + (time.nanos() % 7) as f64 * 1e-3));
        let unit = unit.map_or(String::new(), |unit| format!("depth_units={unit:.6};"));
        let text = format!(
            "Frame number=1;timestamp_domain=Global Time;timestamp={:.6};{unit}Frame Timestamp=5;",
            time.nanos() as f64 / 1e6
        );
        let metadata = Self::string(data.topic.replace("/data", "/metadata"), text);
        (time, vec![data, metadata])
    }

    pub fn messages(&self, flight: &Contents) -> Vec<Message> {
        let first = &flight.frames[0];
        let camera =
            Camera { fx: first.camera.fx * self.depth_zoom, fy: first.camera.fy * self.depth_zoom, ..first.camera };
        let mut messages = vec![
            match self.is_bag {
                true => Message::bare("/device_0/info", "diagnostic_msgs/KeyValue").text("Name").text(self.name),
                false => Self::string("/device_0/info".into(), format!("Name={};Serial Number=1", self.name)),
            },
            self.option("Depth Units", self.units.0),
            self.option("Emitter Enabled", self.emitter),
            self.info(DEPTH, &edited(first.clone(), |frame| frame.camera = camera), ("Brown Conrady", 0.0)),
        ];
        messages.extend(self.images.iter().map(|(stream, _)| self.info(stream, first, self.model)));
        let others = [(DEPTH, Pose::identity()), (GYRO, self.imu_from_depth), (ACCEL, self.imu_from_depth)];
        messages.extend(others.iter().chain(&self.images).map(|(stream, pose)| self.extrinsics(stream, pose)));
        let mut timed = Vec::new();
        for frame in &flight.frames {
            let image = |stream: &str, encoding, data: &[u8], time| {
                let size = [frame.depth.width(), frame.depth.height()];
                Message::image(
                    &format!("{stream}/image/data"),
                    time,
                    if self.is_bag { "1" } else { "Image" },
                    size,
                    encoding,
                    data,
                )
            };
            let depth = bytemuck::cast_slice(frame.depth.pixels());
            timed.push(self.stamped(frame.depth_time, self.units.1, |time| image(DEPTH, "mono16", depth, time)));
            for (stream, _) in self.images.iter().filter(|_| !frame.colour.is_empty()) {
                let grey: Vec<u8> = frame.colour.pixels().iter().map(|pixel| pixel[1]).collect();
                let (encoding, data) = if *stream == COLOUR {
                    ("rgb8", frame.colour.pixels().as_flattened())
                } else {
                    ("8UC1", &grey[..])
                };
                timed.push(self.stamped(frame.time, None, |time| image(stream, encoding, data, time)));
            }
        }
        for &ImuSample { time, gyro, accel } in &flight.imu {
            for (stream, gyro, accel) in [(GYRO, gyro, [0.0; 3]), (ACCEL, [0.0; 3], accel)] {
                timed.push(self.stamped(time, None, |time| {
                    Message::imu(&format!("{stream}/imu/data"), ImuSample { time, gyro, accel })
                }));
            }
        }
        timed.sort_by_key(|(time, _)| *time);
        messages.into_iter().chain(timed.into_iter().flat_map(|(_, messages)| messages)).collect()
    }
}
