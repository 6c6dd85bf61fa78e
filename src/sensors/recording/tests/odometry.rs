//! Wheel odometry, from folders and bags.

use super::Contents;
use super::bag_writer::{Form, Message, realsense, write};
use super::reading::{assert_refused, read, read_with};
use crate::recording::{Options, Writer};
use voxroam_core::geometry::{Measurement, OdometrySample, Time};

fn samples(speed: f64) -> Vec<OdometrySample> {
    (0..10).map(|i| OdometrySample::planar(Time::from_nanos(i * 20_000_000), speed * i as f64, -0.5, 0.5)).collect()
}

#[test]
fn a_table_is_read_as_written_and_as_people_keep_it() {
    let (root, expected) = (tempfile::tempdir().unwrap(), samples(0.25));
    let mut writer = Writer::create(root.path()).unwrap();
    expected.iter().for_each(|sample| writer.push(Measurement::Odometry(*sample)).unwrap());
    Contents::flight(3, 48).frames.iter().for_each(|frame| writer.push(Measurement::Frame(frame)).unwrap());
    writer.finish().unwrap();
    assert_eq!(read(root.path()).odometry, expected);
    assert_eq!(read_with(root.path(), &Options { no_odometry: true, ..Options::default() }).unwrap().odometry, []);

    let table = |header: &str, row: &dyn Fn(&OdometrySample) -> String| {
        let rows: Vec<_> = expected.iter().map(row).collect();
        std::fs::write(root.path().join("odometry.txt"), format!("{header}\n{}\n", rows.join("\n"))).unwrap();
        let contents = read(root.path());
        assert_eq!(contents.frames.len(), 3);
        contents.odometry
    };
    assert_eq!(table("", &|own| format!("{} {} -0.5 0.5", own.time, own.position[0])), expected);
    let degrees =
        table("yaw [deg],time,x,y", &|own| format!("{},{},{},-0.5", 0.5f64.to_degrees(), own.time, own.position[0]));
    assert!(degrees.len() == 10 && (degrees[9].orientation[2] - expected[9].orientation[2]).abs() < 1e-12);
    assert_eq!(table("", &|own| format!("{} 1 2 3 4 5", own.time)), []);
}

#[test]
fn a_bag_gives_the_wheels_topic_and_not_another_estimators() {
    let (root, flight) = (tempfile::tempdir().unwrap(), Contents::flight(6, 48));
    let path = root.path().join("a.bag");
    let bag = |form, topics: &[&str]| {
        let odometry = (1..)
            .zip(topics)
            .flat_map(|(i, topic)| samples(i.into()).into_iter().map(|own| Message::odometry(topic, own)));
        write(&path, form, &realsense(&flight).into_iter().chain(odometry).collect::<Vec<_>>());
        read(&path).odometry
    };
    for form in [Form::Ros1("none"), Form::Mcap(""), Form::SqliteBigEndian] {
        assert_eq!(bag(form, &["/odometry/filtered", "/odom", "/rtabmap/odom"]), samples(2.0), "{form:?}");
    }
    assert_eq!(bag(Form::Mcap(""), &["/visual_slam/odometry"]), []);
    assert_eq!(bag(Form::Mcap(""), &["/a/odom", "/b/odom"]), []);
    let named = |topic: &str| Options { odometry_topic: Some(topic.into()), ..Options::default() };
    assert_eq!(read_with(&path, &named("b/odom")).unwrap().odometry, samples(2.0));
    assert_refused(&path, &named("/odom"), &["--odometry-topic", "/a/odom, /b/odom"]);
}
