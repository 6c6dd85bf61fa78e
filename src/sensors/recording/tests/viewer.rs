use super::bag_writer::{Form, Message, write};
use super::viewer_writer::{COLOUR, DEPTH, Viewer};
use super::*;
use crate::recording::{Options, Recording};
use voxroam_core::error::Result;
use voxroam_core::geometry::testing::edited;
use voxroam_core::geometry::{Image, Pose};

const FORMS: [Form; 2] = [Form::Ros1("lz4"), Form::SqliteZstdMessages];

fn open(form: Form, messages: &[Message], options: &Options) -> Result<(Option<Pose>, Contents)> {
    let file = tempfile::NamedTempFile::new().unwrap();
    write(file.path(), form, messages);
    let recording = Recording::open(file.path(), options)?;
    Ok((recording.imu_mounting().map(|mounting| mounting.imu_from_camera), Contents::of(recording)?))
}

fn frames(form: Form, flight: &Contents, change: impl FnOnce(&mut Viewer)) -> Vec<Frame> {
    let mut viewer = Viewer::new(form);
    change(&mut viewer);
    open(form, &viewer.messages(flight), &Options::default()).unwrap().1.frames
}

#[test]
fn both_kinds_of_file_give_the_frames_and_the_imu_on_the_cameras_clock() {
    let mut flight = Contents::flight(40, 64);
    flight.frames.iter_mut().for_each(|frame| frame.global_shutter_depth = true);
    for form in FORMS {
        let (mounting, contents) = open(form, &Viewer::new(form).messages(&flight), &Options::default()).unwrap();
        assert_eq!(
            (contents.imu == flight.imu, &contents.leads, contents.frames.len()),
            (true, &flight.leads, 40),
            "{form:?}"
        );
        for (got, sent) in contents.frames.iter().zip(&flight.frames) {
            assert!(
                (got.depth_unit - 0.001).abs() < 1e-9 && edited(got.clone(), |frame| frame.depth_unit = 0.001) == *sent,
                "{form:?}"
            );
        }
        assert_eq!(mounting, Some(Viewer::new(form).imu_from_depth));
        assert!(
            !frames(form, &Contents::flight(2, 48), |viewer| viewer.name = "Intel RealSense D415")[0]
                .global_shutter_depth
        );
    }
}

#[test]
fn depth_is_moved_into_the_colour_camera_by_any_extrinsics_and_its_own_intrinsics() {
    let (mut flight, mut rng) = (Contents::flight(2, 96), fastrand::Rng::with_seed(1));
    let post = Image::from_fn(96, 72, |x, y| if (55..58).contains(&x) && (30..33).contains(&y) { 1000 } else { 0 });
    flight.frames.iter_mut().for_each(|frame| frame.depth = post.clone());
    for form in FORMS.repeat(6) {
        let mut small = || nalgebra::Vector3::from_fn(|_, _| 0.1 * rng.f64() - 0.05);
        let (mut viewer, colour_from_depth) = (Viewer::new(form), Pose::new(small(), small()));
        (viewer.images, viewer.depth_zoom) = (vec![(COLOUR, colour_from_depth)], 0.64);
        let (mounting, Contents { frames, .. }) = open(form, &viewer.messages(&flight), &Options::default()).unwrap();
        let point = colour_from_depth
            * nalgebra::Point3::new((56.0 - 47.5) / (72.0 * 0.64), (31.0 - 35.5) / (72.0 * 0.64), 1.0);
        let (x, y) = (72.0 * point.x / point.z + 47.5, 72.0 * point.y / point.z + 35.5);
        let depth = frames[1].depth.at(x.round() as usize, y.round() as usize);
        assert!((f64::from(depth) - 1000.0 * point.z).abs() < 3.0, "{form:?}: {depth} for {point}");
        assert!((mounting.unwrap() * colour_from_depth).to_matrix().relative_eq(
            &viewer.imu_from_depth.to_matrix(),
            1e-5,
            0.0
        ));
    }
}

#[test]
fn the_depth_unit_is_the_images_own_or_else_the_sensors_setting() {
    let flight = Contents::flight(2, 48);
    for form in FORMS {
        for (units, expected) in
            [((0.0005, None), 0.0005), ((0.001, Some(0.00025)), 0.00025), ((0.0005, Some(0.0)), 0.0005)]
        {
            let unit = frames(form, &flight, |viewer| viewer.units = units)[0].depth_unit;
            assert!((unit - expected).abs() < 1e-9, "{form:?}: {unit} for {units:?}");
        }
    }
}

#[test]
fn the_sdks_distortion_names_are_known() {
    let flight = Contents::flight(2, 48);
    for form in FORMS {
        let colour = |model| frames(form, &flight, |viewer| viewer.model = model).swap_remove(0).colour;
        let expected = colour(("plumb_bob", 0.2));
        for name in ["Brown Conrady", "Inverse Brown Conrady", "Modified Brown Conrady"] {
            assert!(colour((name, 0.2)) == expected && expected != flight.frames[0].colour, "{name}");
        }
        assert!(colour(("None", 0.0)) == flight.frames[0].colour);
        assert!(colour(("Kannala Brandt4", 0.2)) == colour(("equidistant", 0.2)));
    }
}

#[test]
fn infrared_is_tracked_only_without_colour_and_without_the_projectors_dots() {
    let flight = Contents::flight(2, 48);
    let pair = [
        ("/device_0/sensor_0/Infrared_1", Pose::identity()),
        ("/device_0/sensor_0/Infrared_2", Pose::translation(-0.05, 0.0, 0.0)),
    ];
    for form in FORMS {
        assert!(frames(form, &flight, |viewer| viewer.images.extend(pair))[0].colour == flight.frames[0].colour);
        assert!(frames(form, &flight, |viewer| viewer.images = pair.into())[0].colour.is_empty());
        let dark = frames(form, &flight, |viewer| (viewer.images, viewer.emitter) = (pair.into(), 0.0)).swap_remove(0);
        assert!(
            dark.depth == flight.frames[0].depth && dark.colour.at(5, 5) == [flight.frames[0].colour.at(5, 5)[1]; 3]
        );
    }
}

#[test]
fn with_no_colour_near_any_depth_the_frames_are_the_depth_cameras_own() {
    let mut flight = Contents::flight(3, 48);
    flight.frames.iter_mut().for_each(|frame| frame.depth_time = frame.time.plus(0.5));
    for form in FORMS {
        let frames = frames(form, &flight, |viewer| {
            (viewer.depth_zoom, viewer.images) = (0.5, vec![(COLOUR, Pose::translation(0.015, 0.0, 0.0))])
        });
        assert!(
            frames.len() == 3
                && frames
                    .iter()
                    .zip(&flight.frames)
                    .all(|(got, sent)| got.depth == sent.depth && got.colour.is_empty())
        );
        assert_eq!(frames[0].camera.fx, 18.0);
    }
}

#[test]
fn broken_or_missing_details_are_named_and_decimal_commas_are_read() {
    let (flight, form) = (Contents::flight(12, 48), Form::Sqlite);
    let with = |topic: String, text: Option<&str>| {
        let mut messages = Viewer::new(form).messages(&flight);
        let index = messages.iter().rposition(|message| message.topic == topic).unwrap();
        messages.splice(index..=index, text.map(|text| Message::bare(&topic, "std_msgs/String").text(text)));
        open(form, &messages, &Options::default()).map(|(_, contents)| contents)
    };
    let (info, extrinsics) = (format!("{COLOUR}/camera_info"), format!("{COLOUR}/tf/ref_0"));
    let lens = "width=48;height=36;fx=36;ppx=23.5;fy=36;ppy=17.5;model=Ftheta;coeffs=1,0,0,0,0";
    for (topic, text, cause) in [
        (&info, Some("width=48;fy=36"), "camera_info has no `fx`"),
        (&info, Some(lens), "`Ftheta`"),
        (&info, Some(&"x".repeat(99_999)), "has no camera_info"),
        (&extrinsics, Some("rotation=1,0,0;translation=0,0,0"), "`rotation` that is not 9 numbers"),
        (&extrinsics, Some("rotation=1,0,0,0,1,0,0,0,-1;translation=0,0,0"), "ref_0 is not a rotation"),
        (&extrinsics, Some("rotation=1,0,0,0,1,0,0,0,1;translation=15,0,0"), "under a metre"),
        (&extrinsics, None, "lacks the extrinsics"),
    ] {
        let fault = with(topic.clone(), text).unwrap_err().to_string();
        assert!(fault.contains(cause), "{fault}");
    }
    let commas = "width=48;height=36;fx=36;ppx=23,5;fy=36;ppy=17,5;model=None;coeffs=0,000,0,000,0,000,0,000,0,000";
    assert_eq!(with(info, Some(commas)).unwrap().frames[0].camera, flight.frames[0].camera);
    let unstamped = with(format!("{DEPTH}/image/metadata"), None).unwrap();
    assert_eq!((unstamped.frames.len(), unstamped.skipped), (11, 1));
}
