//! What the readers of MCAP, SQLite and ROS 1 files have in common.

use std::io::Read;
use std::sync::Arc;
use voxroam_core::error::{Context, Result, bail};

/// Bytes in a message or a chunk, before or after decompression. A 4K colour image is 25 MB.
pub(super) const MAX_RECORD: usize = 128 << 20;
/// Topics in a file. A whole robot has a few hundred.
pub(super) const MAX_TOPICS: usize = 10_000;

/// The message types that are of use.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    Image,
    CompressedImage,
    CameraInfo,
    Imu,
    Odometry,
    StaticTransforms,
    /// A calibration, setting or time in a file of the RealSense Viewer.
    Detail,
}

#[derive(Clone, Debug, PartialEq)]
pub(super) struct Topic {
    pub name: String,
    pub kind: Kind,
    /// Serialised as ROS 2's CDR, and not as ROS 1 does it.
    pub cdr: bool,
}

impl Topic {
    /// None for a topic that is of no use.
    pub(super) fn new(name: &str, message_type: &str, serialisation: &str) -> Option<Arc<Self>> {
        let name = format!("/{}", name.trim_start_matches('/'));
        let kind = match message_type.replace("/msg/", "/").as_str() {
            "sensor_msgs/Image" => Kind::Image,
            "sensor_msgs/CompressedImage" => Kind::CompressedImage,
            "sensor_msgs/CameraInfo" => Kind::CameraInfo,
            "sensor_msgs/Imu" => Kind::Imu,
            "nav_msgs/Odometry" => Kind::Odometry,
            "tf2_msgs/TFMessage" | "tf/tfMessage" if name.ends_with("tf_static") => Kind::StaticTransforms,
            other if is_detail(&name, other) => Kind::Detail,
            _ => return None,
        };
        (matches!(serialisation, "cdr" | "ros1") && name.len() < 1024)
            .then(|| Arc::new(Self { name, kind, cdr: serialisation == "cdr" }))
    }
}

/// Whether a topic, which is not of one of ROS's sensor types, is one of the RealSense Viewer's that are needed.
fn is_detail(topic: &str, message_type: &str) -> bool {
    let is_option = |name: &str| topic.replace(' ', "_").ends_with(&format!("/option/{name}/value"));
    let is_text = message_type == "std_msgs/String";
    topic.starts_with("/device_")
        && (topic.contains("/tf/")
            || topic.ends_with("/info") && topic.matches('/').count() == 2
            || ["Depth_Units", "Emitter_Enabled", "Laser_Power"].into_iter().any(is_option)
            || is_text && (topic.ends_with("/camera_info") || topic.ends_with("/metadata")))
}

#[derive(Clone)]
pub(super) struct Message {
    pub topic: Arc<Topic>,
    /// When the recorder got it, in nanoseconds. Only its differences are used.
    pub logged: i64,
    pub data: Vec<u8>,
}

/// Each useful topic of a file, with its number of messages.
pub(super) type Index = Vec<(Arc<Topic>, u64)>;
pub(super) type Filter<'a> = &'a dyn Fn(&Topic) -> bool;

/// One file of a bag.
pub(super) trait Container: Send {
    /// The next message on a `wanted` topic, in the file's order.
    fn next(&mut self, wanted: Filter) -> Result<Option<Message>>;

    /// The file's index, if that is whole. It spends the reader.
    fn index(self: Box<Self>) -> Option<Index>;
}

/// Appends all that `source` gives, even if it then fails, up to the limit on records.
pub(super) fn inflate(source: impl Read, out: &mut Vec<u8>) -> Result<()> {
    source.take(MAX_RECORD as u64 + 1).read_to_end(out).context(|| "decompressing")?;
    check_length(out.len() as u64)
}

pub(super) fn check_length(bytes: u64) -> Result<()> {
    if bytes > MAX_RECORD as u64 {
        bail!("a record is over the limit of {} MiB", MAX_RECORD >> 20);
    }
    Ok(())
}
