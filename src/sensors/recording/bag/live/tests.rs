use super::*;
use crate::recording::tests::bag_writer::{COLOUR, DEPTH, Form, Message as Written, realsense};
use crate::recording::tests::{Contents, depth_png};
use voxroam_core::error::ErrorKind;
use voxroam_core::geometry::{ImuSample, Time};

const MOST_PIXELS: usize = 64 * 48;

/// The live reader, with what it has made.
struct Listener {
    topics: Topics,
    published: Vec<(String, String)>,
    frames: Vec<Frame>,
    imu: Vec<ImuSample>,
}

impl Listener {
    fn new(options: Options) -> Self {
        let topics = Topics::new(options, Some(MOST_PIXELS));
        Self { topics, published: Vec::new(), frames: Vec::new(), imu: Vec::new() }
    }

    fn settle(&mut self) {
        (0..SETTLING.0).for_each(|_| self.topics.offer(self.published.iter().map(|(name, kind)| (&**name, &**kind))));
    }

    fn push(&mut self, message: &Written) -> Result<()> {
        self.topics.push(&message.topic, message.serialise(Form::Sqlite), &mut |measurement| {
            if let Measurement::Imu(sample) = measurement {
                self.imu.push(sample);
            }
        })?;
        let mut frame = Frame::default();
        self.frames.extend(self.topics.frame(&mut frame)?.map(|_| frame));
        Ok(())
    }

    /// Publishes the messages once for their topics to be chosen, and then again.
    fn hear(&mut self, messages: &[Written]) {
        self.published = messages.iter().map(|it| (it.topic.clone(), it.kind.replace('/', "/msg/"))).collect();
        for _ in 0..2 {
            self.settle();
            (self.frames, self.imu) = Default::default();
            messages.iter().for_each(|message| drop(self.push(message)));
        }
    }
}

#[test]
fn each_frame_is_made_as_soon_as_both_its_images_are_there_and_is_what_was_published() {
    let (flight, mut listener) = (Contents::flight(12, 64), Listener::new(Options::default()));
    let mut messages = realsense(&flight);
    messages.push(Written::colour("/camera/infra1/image_rect_raw", &flight.frames[0]));
    listener.hear(&messages);
    assert!(listener.frames == flight.frames && listener.imu == flight.imu);
    let wanted = [DEPTH, COLOUR, "/camera/infra1/image_rect_raw"];
    assert_eq!(wanted.map(|topic| listener.topics.wants(topic, "sensor_msgs/msg/Image")), [true, true, false]);
    assert_eq!((listener.topics.optics().unwrap().frame.as_str(), listener.topics.problem()), ("colour", None));
}

#[test]
fn depth_goes_on_alone_when_colour_stops_and_a_wild_stamp_costs_one_frame() {
    let (flight, mut listener) = (Contents::flight(45, 64), Listener::new(Options::default()));
    let mut messages = realsense(&flight);
    messages.retain(|message| message.topic != COLOUR || message.time < flight.frames[20].time);
    let wild = messages.iter().position(|message| message.topic == COLOUR && message.time == flight.frames[12].time);
    let mut frame = flight.frames[12].clone();
    frame.time = Time::from_seconds(1e6);
    messages[wild.unwrap()] = Written::colour(COLOUR, &frame);
    listener.hear(&messages);
    let with_colour = listener.frames.iter().filter(|frame| !frame.colour.is_empty()).count();
    assert_eq!((with_colour, listener.frames.len() - with_colour), (19, 11));
}

#[test]
fn a_driver_that_comes_back_with_another_resolution_and_a_split_imu_is_followed() {
    let mut listener = Listener::new(Options::default());
    listener.hear(&realsense(&Contents::flight(6, 64)));
    let flight = Contents::flight(6, 48);
    let mut messages = realsense(&flight);
    messages.retain(|message| message.topic != "/camera/imu");
    for sample in &flight.imu {
        messages.push(Written::imu("/camera/gyro/sample", ImuSample { accel: [0.0; 3], ..*sample }));
        messages.push(Written::imu("/camera/accel/sample", ImuSample { gyro: [0.0; 3], ..*sample }));
    }
    listener.hear(&messages);
    assert!(listener.frames == flight.frames && listener.imu == flight.imu);
}

#[test]
fn a_stereo_pair_is_placed_by_tf_static_whenever_that_comes() {
    let (flight, mut listener) = (Contents::flight(6, 64), Listener::new(Options::default()));
    let of_side = |frame: &Frame, side: &str| {
        let (topic, pixels) = (format!("/stereo/{side}/image_rect"), [side.len() as u8; MOST_PIXELS]);
        let image = Written::image(&topic, frame.time, side, [64, 48], "mono8", &pixels);
        [Written::info(&format!("/stereo/{side}/camera_info"), side, frame, 0.0), image]
    };
    let messages: Vec<_> =
        flight.frames.iter().flat_map(|it| [of_side(it, "left"), of_side(it, "right")]).flatten().collect();
    listener.hear(&messages);
    assert!(listener.frames.is_empty() && listener.topics.problem().unwrap().ends_with("from /stereo/left/image_rect"));
    let baseline = Written::transform("left", "right", &Pose::translation(0.12, 0.0, 0.0));
    listener.topics.push_transforms(baseline.serialise(Form::Sqlite)).unwrap();
    listener.hear(&messages);
    let seen = |frame: &Frame| (frame.baseline, frame.colour.pixels()[1000], frame.right.pixels()[1000]);
    assert_eq!(listener.frames.iter().map(seen).collect::<Vec<_>>(), [(0.12, [4; 3], 5); 6]);
}

#[test]
fn an_image_with_too_many_pixels_is_refused_before_it_is_unpacked() {
    let (mut large, mut listener) = (Contents::flight(1, 160), Listener::new(Options::default()));
    let topic = "/camera/depth/image_raw/compressedDepth";
    let png = depth_png(&large.frames.remove(0), |_| 1000);
    let message =
        Written::compressed(topic, Time::default(), "16UC1; compressedDepth png", [&[0; 12], &png[..]].concat());
    listener.hear(std::slice::from_ref(&message));
    let error = listener.push(&message).unwrap_err();
    assert!(error.to_string().contains("160x120 pixels"), "{error}");
    assert_eq!(error.kind(), ErrorKind::OutOfMemory);
}

#[test]
fn doubt_between_two_cameras_names_the_setting_that_ends_it() {
    let flight = Contents::flight(3, 64);
    let of_camera = |name: &str| {
        let frame = &flight.frames[0];
        [
            Written::depth(&format!("/{name}/depth/image"), name, frame),
            Written::info(&format!("/{name}/depth/camera_info"), name, frame, 0.0),
        ]
    };
    let (messages, mut listener) =
        ([of_camera("front"), of_camera("rear")].concat(), Listener::new(Options::default()));
    listener.hear(&messages);
    assert!(listener.topics.problem().unwrap().ends_with("Pick one with ros2.depth_topic"));
    let mut listener = Listener::new(Options::default());
    listener.hear(&messages[2..]);
    listener.hear(&messages);
    assert_eq!(listener.topics.optics().unwrap().images, "/rear/depth/image", "a second camera changes nothing");
}
