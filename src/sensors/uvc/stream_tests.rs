//! A made-up D435i's packets, from their bytes to timed frames and samples, by way of a bundle.

use super::bundle::{Bundle, write_event};
use super::emulated::{metadata, report};
use super::event::Event;
use super::fake_camera::{FakeCamera, exposure};
use super::fake_unit::{FakeUnit, imu_table};
use super::firmware::Family;
use super::hid::find_interface;
use super::metadata::Metadata;
use super::motion::{BuiltInImu, Merger, Report};
use super::pairing::Side;
use super::realsense::Model;
use crate::GRAVITY;
use crate::recording::tests::Contents;
use crate::recording::{Options, Recording};
use nalgebra::Vector3;
use voxroam_core::error::Result;
use voxroam_core::geometry::Time;

fn open(log: &[u8]) -> Result<Recording> {
    let file = tempfile::NamedTempFile::new().unwrap();
    Bundle::of_log(file.path(), log).and_then(|_| Recording::open(file.path(), &Options::default()))
}

fn replay(log: &[u8]) -> Contents {
    open(log).and_then(Contents::of).unwrap()
}

/// The least and the most by which times are off a beat of `rate`, in ms.
fn offsets(times: impl Iterator<Item = Time>, rate: f64) -> (f64, f64) {
    let beats = times.map(|time| time.since(Time::default()) * rate);
    let offsets = beats.map(|beats| (beats - beats.round()) / rate * 1e3);
    offsets.fold((f64::MAX, f64::MIN), |(least, most), offset| (least.min(offset), most.max(offset)))
}

/// The end of the exposure whose middle is at about this time, at 30 Hz.
fn read_out(time: Time, side: Side) -> Time {
    time.plus(exposure(((time.since(Time::default()) + 0.002) * 30.0).round() as u32, side) / 2.0)
}

#[test]
fn frames_at_mid_exposure_and_samples_share_one_clock_through_drift_wrap_and_changing_exposure() {
    for (has_blocks, is_wide) in [(true, true), (false, false)] {
        let log = FakeCamera { seconds: 6.0, rate: 30, has_blocks: Some(has_blocks), is_wide: Some(is_wide) }.log();
        let Contents { frames, imu, .. } = replay(&log);
        assert!(
            frames.len() >= 165 && imu.len() >= 1110 && imu[0].time < frames[1].time,
            "{} and {}",
            frames.len(),
            imu.len()
        );
        // One frame has lost its metadata, and goes by its arrival.
        let (lost, stamped): (Vec<_>, Vec<_>) =
            frames.iter().partition(|frame| (frame.time.since(Time::default()) * 30.0).round() == 40.0);
        let spans = [
            offsets(stamped.iter().map(|frame| read_out(frame.time, Side::Image)), 30.0),
            offsets(stamped.iter().map(|frame| read_out(frame.depth_time, Side::Depth)), 30.0),
            offsets(imu.iter().map(|sample| sample.time), 200.0),
        ];
        assert!(spans.iter().all(|&(least, most)| least > -0.1 && most < 0.6), "{spans:?}");
        assert!(offsets(lost.iter().map(|frame| read_out(frame.time, Side::Image)), 30.0).1.abs() < 2.0);
        assert!(frames.iter().all(|frame| frame.global_shutter_depth && frame.depth.at(32, 18).abs_diff(1500) < 2));
        let off = |got: [f64; 3], expected: [f64; 3]| (Vector3::from(got) - Vector3::from(expected)).norm();
        assert!(
            imu.iter().all(|s| off(s.gyro, [10f64.to_radians(), 0.0, 0.0]) + off(s.accel, [0.0, -GRAVITY, 0.0]) < 1e-9)
        );

        // The colour camera is 15 mm to the left of the depth camera, and turned by 0.02 rad.
        let mounting = open(&log).unwrap().imu_mounting().unwrap().imu_from_camera;
        assert!(off(mounting.translation.vector.into(), [-0.02052, 0.0051, 0.01174]) < 1e-6);
        assert!(off(mounting.rotation.scaled_axis().into(), [0.0, 0.0, -0.02]) < 1e-5);
    }
}

#[test]
fn without_metadata_or_imu_frames_keep_a_steady_lag_behind_the_middle_of_their_exposure() {
    for has_blocks in [None, Some(false)] {
        let frames = replay(&FakeCamera { seconds: 4.0, rate: 30, has_blocks, is_wide: None }.log()).frames;
        // Arrivals, and a clock that follows them, are 12 ms late.
        let (least, most) = offsets(frames.iter().map(|frame| read_out(frame.time.plus(-0.012), Side::Image)), 30.0);
        // Uncorrected, the exposures would spread them over 12 ms.
        assert!(frames.len() >= 105 && most - least < 3.0, "{} frames, {least} to {most} ms", frames.len());
    }
}

#[test]
fn any_report_of_either_size_gives_its_values_and_no_other_bytes_give_any() {
    let mut rng = fastrand::Rng::with_seed(1);
    for _ in 0..1000 {
        let (is_wide, start) = (rng.bool(), rng.u32(..).max(u32::MAX - rng.u32(..8000)));
        let [turn, before, after] =
            [(); 3].map(|()| [(); 3].map(|()| i32::from(rng.i16(..)) * if is_wide { 600 } else { 1 }));
        let (mut merger, mut samples) = (Merger::new(BuiltInImu::new([0.0; 3], None, true, true)), Vec::new());
        for (id, ticks, counts) in [(1, 0, before), (2, 1000, turn), (2, 6000, turn), (1, 4000, after)] {
            let bytes = report(id, start.wrapping_add(ticks), counts, is_wide);
            merger.add(Report::parse(&bytes).unwrap(), |ticks, gyro, accel| samples.push((ticks, gyro, accel)));
            assert_eq!(
                Report::parse(&bytes[..rng.usize(..32)]).or(Report::parse(&report(3, 0, counts, is_wide))),
                None
            );
        }
        let [(ticks, gyro, accel)] = samples[..] else { panic!("{samples:?}") };
        assert_eq!(ticks, start.wrapping_add(1000));
        for (axis, sign) in [-1.0, 1.0, -1.0].into_iter().enumerate() {
            let force = (0.75 * f64::from(before[axis]) + 0.25 * f64::from(after[axis])) * 9.80665e-3;
            let degrees = f64::from(turn[axis]) * if is_wide { 1e-4 } else { 0.1 };
            assert!((gyro[axis].to_degrees() - sign * degrees).abs() + (accel[axis] - sign * force).abs() < 1e-6);
        }
    }
}

#[test]
fn the_imus_stored_calibration_is_applied_unless_it_is_damaged() {
    let sample = |imu_table| {
        let unit = FakeUnit { imu_table: Some(imu_table), ..FakeUnit::default() };
        let imu = Family::RealSense(Model::D435i).firmware(&unit).imu().unwrap();
        assert!(!imu.is_bmi055 && imu.has_ranges);
        let (x, mut merger, mut sample) = (imu.imu_from_depth.translation.x, Merger::new(imu), [0.0; 2]);
        for (id, ticks) in [(1, 0), (2, 1), (1, 2)] {
            let report = Report::parse(&report(id, ticks, [0, -1000, 0], false)).unwrap();
            merger.add(report, |_, gyro, accel| sample = [gyro[0].to_degrees(), accel[1]]);
        }
        Vector3::new(x, sample[0], sample[1])
    };
    assert!((sample(imu_table()) - Vector3::new(-0.0065, -1.0, -1.02 * GRAVITY - 0.1)).norm() < 1e-6);
    let mut rng = fastrand::Rng::with_seed(2);
    for _ in 0..50 {
        let mut table = imu_table();
        table[rng.usize(12..520)] ^= rng.u8(1..);
        assert_eq!(sample(table), Vector3::new(-0.00552, 0.0, -GRAVITY));
    }
}

#[test]
fn metadata_and_descriptors_cut_anywhere_give_only_what_is_whole() {
    let mut rng = fastrand::Rng::with_seed(3);
    let (ticks, optical) = (rng.u32(..), rng.u32(..16_000));
    let bytes = metadata(ticks, Some(optical));
    for length in 0..=bytes.len() {
        let optical_time = (length == bytes.len()).then(|| f64::from(optical) * 1e-6);
        assert_eq!(Metadata::parse(&bytes[..length], true), (length >= 16).then_some(Metadata { ticks, optical_time }));
    }
    let video = [9, 4, 0, 0, 1, 14, 1, 0, 0, 7, 5, 0x87, 3, 64, 0, 6];
    let hid = [9, 4, 5, 0, 2, 3, 0, 0, 0, 3, 0x21, 0, 7, 5, 0x06, 3, 64, 0, 1, 7, 5, 0x86, 3, 64, 0, 1];
    let all = [&video[..], &hid].concat();
    (0..=all.len())
        .for_each(|length| assert_eq!(find_interface(&all[..length]), (length == all.len()).then_some((5, 0x86))));
}

#[test]
fn a_serial_imus_bytes_in_a_bundle_go_through_its_decoder() {
    let mut log = FakeCamera { seconds: 0.1, rate: 30, has_blocks: None, is_wide: None }.log();
    let settings = serde_json::json!({ "protocol": "csv", "baud": 115_200, "csv": { "accel_unit": "g" } });
    write_event(&mut log, &Event::SerialImu { settings, time: Time::default() }, &[]).unwrap();
    for i in 0..200 {
        write_event(&mut log, &Event::Serial { time: Time::from_seconds(f64::from(i) * 0.01) }, b"0.1 0 0 0 0 1\n")
            .unwrap();
    }
    let imu = replay(&log).imu;
    assert!(
        imu.len() > 140 && imu.iter().all(|sample| (sample.gyro[0], sample.accel[2]) == (0.1, GRAVITY)),
        "{}",
        imu.len()
    );
}

#[test]
fn a_broken_or_oversized_bundle_gets_its_cause_and_a_cut_one_is_read_up_to_the_cut() {
    let log = FakeCamera { seconds: 1.0, rate: 30, has_blocks: None, is_wide: None }.log();
    let start_of = |text: &str| {
        let at = log.windows(text.len()).position(|window| window == text.as_bytes()).unwrap();
        log[..at].iter().rposition(|&byte| byte == b'[').unwrap()
    };
    for (log, cause) in [
        (&b"hello"[..], "cut off or damaged"),
        (b"", "lists no cameras"),
        (b"[99999999999,{\"report\":{\"time\":0}}]\n", "over the limit of 64 MiB"),
        (&vec![b' '; 5 << 20], "over the limit of 4 MiB"),
        (&log[..start_of("{\"control")], "the bundle holds no answer"),
        (&log[..start_of("{\"started")], "did not start"),
        (&log[..start_of("{\"image")], "sent no whole frame"),
    ] {
        let fault = open(log).err().unwrap().to_string();
        assert!(fault.contains(cause), "{fault}");
    }
    assert_eq!((replay(&log).frames.len(), replay(&log[..log.len() - 100]).frames.len()), (30, 29));
    let file = tempfile::NamedTempFile::new().unwrap();
    Bundle::create(file.path()).and_then(Bundle::finish).unwrap();
    assert!(Recording::open(file.path(), &Options::default()).err().unwrap().to_string().contains("no sensors.log"));
}
