//! What the RealSense Viewer's files hold in place of ROS's usual calibration topics.
//!
//! A stream's topics start with `/device_0/sensor_N/Color_0` or the like. A `.bag` has typed messages under that
//! prefix, and a `.db3` has strings of `key=value;` pairs. Depth is never registered, whatever the headers' frames say.

use super::container::Message;
use crate::calibration::{self, Calibration};
use nalgebra::{Matrix3, Quaternion, Vector3};
use std::collections::BTreeMap;
use voxroam_core::error::{Result, bail};
use voxroam_core::geometry::{Pose, Rotation, Time, pose};

/// Bytes in the longest message that is kept. A frame's metadata takes about a thousand.
const MAX_DETAIL: usize = 16 << 10;
/// How far a rotation that was printed with six decimals may be from a true one, with a wide margin.
const ROUNDING: f64 = 0.02;
/// The models whose depth imagers have a global shutter, by the start of their number.
const GLOBAL_SHUTTERS: [&str; 4] = ["D405", "D42", "D43", "D45"];

/// A topic's name up to and including its `parts`th part, if it is one of the Viewer's.
fn prefix(topic: &str, parts: usize) -> Option<&str> {
    let (end, _) = topic.match_indices('/').nth(parts)?;
    (topic.starts_with("/device_") && topic.contains("/sensor_")).then(|| &topic[..end])
}

/// The camera that a topic of the Viewer's belongs to. None for any other topic.
pub(super) fn device(topic: &str) -> Option<&str> {
    prefix(topic, 1)
}

/// The topic that holds the metadata of a topic's images or samples.
fn metadata_of(topic: &str) -> Option<String> {
    device(topic).and(topic.strip_suffix("/data")).map(|base| format!("{base}/metadata"))
}

/// The camera's time in a message of metadata. A `.db3`'s headers have only the time of recording.
pub(super) fn stamp(metadata: &Message) -> Result<Time> {
    let [milliseconds] = Pairs::of(metadata)?.numbers("timestamp")?;
    if !(0.0..9e12).contains(&milliseconds) {
        bail!("has the timestamp {milliseconds} ms");
    }
    // The camera counts microseconds, and a float holds no more since 1970.
    Ok(Time::from_nanos((milliseconds * 1e3).round() as i64 * 1000))
}

/// A string of `key=value;` pairs.
struct Pairs<'a>(&'a str);

impl<'a> Pairs<'a> {
    fn of(message: &'a Message) -> Result<Self> {
        Ok(Self(message.wire()?.text()?))
    }

    fn value(&self, key: &str) -> Result<&'a str> {
        match self.0.split(';').find_map(|pair| pair.strip_prefix(key)?.strip_prefix('=')) {
            Some(value) => Ok(value),
            None => bail!("has no `{key}`"),
        }
    }

    fn numbers<const N: usize>(&self, key: &str) -> Result<[f64; N]> {
        let value = self.value(key)?;
        // The Viewer prints in the user's locale. Where that has decimal commas, every second comma is one.
        let fields: Vec<&str> = value.split(',').collect();
        let parts = if fields.len() == 2 * N && !value.contains('.') { 2 } else { 1 };
        let numbers = fields.chunks(parts).map(|parts| parts.join(".").parse().ok().filter(|x: &f64| x.is_finite()));
        match numbers.collect::<Option<Vec<_>>>().map(Vec::try_into) {
            Some(Ok(numbers)) => Ok(numbers),
            _ => bail!("has a `{key}` that is not {N} numbers"),
        }
    }
}

/// The first message of each topic of details, by its name with underscores for spaces.
#[derive(Default)]
pub(super) struct Details(BTreeMap<String, Message>);

impl Details {
    pub(super) fn add(&mut self, message: Message) {
        if message.data.len() <= MAX_DETAIL {
            self.0.entry(message.topic.name.replace(' ', "_")).or_insert(message);
        }
    }

    /// The metadata topic of a data topic, if the file has it.
    pub(super) fn stamping(&self, topic: &str) -> Option<String> {
        metadata_of(topic).filter(|metadata| self.0.contains_key(metadata))
    }

    fn option(&self, topic: &str, name: &str) -> Option<f64> {
        let message = self.0.get(&format!("{}/option/{name}/value", prefix(topic, 2)?))?;
        let mut wire = message.wire().ok()?;
        match message.topic.cdr {
            true => crate::text::number(wire.text().ok()?),
            false => Some(f32::from_bits(wire.u32().ok()?).into()),
        }
    }

    /// Metres a count of a depth topic.
    pub(super) fn depth_unit(&self, topic: &str) -> Option<f64> {
        let metadata = metadata_of(topic).and_then(|name| self.0.get(&name));
        let stated = metadata.and_then(|message| Pairs::of(message).ok()?.numbers::<1>("depth_units").ok());
        stated.into_iter().flatten().chain(self.option(topic, "Depth_Units")).find(|&unit| unit > 0.0)
    }

    /// Whether the projector's dots are in the images of an infrared topic.
    pub(super) fn shows_projector(&self, topic: &str) -> bool {
        let is_zero = |name| self.option(topic, name).map(|value| value == 0.0);
        is_zero("Emitter_Enabled") == Some(false) && is_zero("Laser_Power") != Some(true)
    }

    pub(super) fn has_global_shutter(&self, topic: &str) -> bool {
        // The name is the first of the device's facts: in a `.bag` the value after a key, in a `.db3` the first pair.
        let name = || {
            let info = self.0.get(&format!("{}/info", device(topic)?))?;
            let mut wire = info.wire().ok()?;
            if info.topic.cdr { Pairs::of(info).ok()?.value("Name").ok() } else { wire.text().and(wire.text()).ok() }
        };
        name().is_some_and(|name| GLOBAL_SHUTTERS.iter().any(|model| name.contains(model)))
    }

    /// The calibration of an image topic in a `.db3`.
    pub(super) fn calibration(&self, topic: &str) -> Option<Result<Calibration>> {
        let message = self.0.get(&format!("{}/camera_info", prefix(topic, 3)?))?;
        let read = || {
            let pairs = Pairs::of(message)?;
            let number = |key| pairs.numbers(key).map(|[number]| number);
            let intrinsics = [number("fx")?, number("fy")?, number("ppx")?, number("ppy")?];
            Ok(Calibration {
                distortion: calibration::distortion(pairs.value("model")?, &pairs.numbers::<5>("coeffs")?)?,
                size: Some((number("width")? as usize, number("height")? as usize)),
                ..Calibration::pinhole(intrinsics, &message.topic.name)
            })
        };
        Some(named(message, read()))
    }

    /// `a_from_b` for the streams of two topics, if the file has both against one reference.
    pub(super) fn between(&self, a: &str, b: &str) -> Result<Option<Pose>> {
        let find = |topic: &str| {
            let start = format!("{}/tf/", prefix(topic, 3)?);
            self.0.iter().find_map(|(name, message)| Some((name.strip_prefix(&start)?, message)))
        };
        match (find(a), find(b)) {
            (Some((a_reference, a)), Some((b_reference, b))) if a_reference == b_reference => {
                Ok(Some(named(a, from_reference(a))? * named(b, from_reference(b))?.inverse()))
            }
            _ => Ok(None),
        }
    }
}

fn named<T>(message: &Message, outcome: Result<T>) -> Result<T> {
    match outcome {
        Err(fault) => bail!("{} {fault}", message.topic.name),
        good => good,
    }
}

/// `stream_from_reference`. The reference is the depth camera.
fn from_reference(message: &Message) -> Result<Pose> {
    let (shift, rotation) = if message.topic.cdr {
        let pairs = Pairs::of(message)?;
        let matrix = Matrix3::from_column_slice(&pairs.numbers::<9>("rotation")?);
        let is_rigid = (matrix * matrix.transpose() - Matrix3::identity()).norm() < ROUNDING;
        let rotation = (is_rigid && matrix.determinant() > 0.0).then(|| pose::nearest_rotation(&matrix));
        (pairs.numbers("translation")?, rotation.flatten())
    } else {
        let [x, y, z, qx, qy, qz, qw] = message.wire()?.floats()?;
        let quaternion = Quaternion::new(qw, qx, qy, qz);
        ([x, y, z], ((quaternion.norm() - 1.0).abs() < ROUNDING).then(|| Rotation::from_quaternion(quaternion)))
    };
    match rotation.filter(|_| Vector3::from(shift).norm() < 1.0) {
        Some(rotation) => Ok(Pose::from_parts(shift.into(), rotation)),
        None => bail!("is not a rotation and a translation of under a metre"),
    }
}
