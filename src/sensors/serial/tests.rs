//! The parsers on known frames, on noise, and behind a real pseudo-terminal.

use super::decoder::Decoder;
use super::mavlink::{Packet, Sender};
use super::reading::{Reading, Stamp};
use super::*;
use crate::GRAVITY;
use ::mavlink::MessageData;
use ::mavlink::dialects::common::*;
use rustix::pty::{OpenptFlags, grantpt, openpt, ptsname, unlockpt};
use std::fs::File;
use std::io::{Read, Write};
use std::os::fd::AsFd;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};

const WITMOTION: &str =
    "55 50 00 00 00 00 05 28 95 01 68 55 51 0C 00 93 02 6D 08 B7 07 7A 55 52 00 00 00 00 00 00 B7 07 65";
const XSENS: &str = "FA FF 36 25 10 60 04 03 14 ED 53 40 20 0C BC 8E 54 66 C0 E8 2F 10 BF 9A D2 9E 80 20 0C BB 42 5C 34 \
                     3B 10 68 DF 3A E1 C7 E5 29";
const VECTORNAV_ANGLES: &str = "FA 01 08 00 93 50 2E 42 83 3E F1 3F 48 B5 04 BB 92 88";
const HEARTBEAT: &str = "FD 09 00 00 00 01 C5 00 00 00 00 00 00 00 12 08 00 04 03 1E E4";

fn hex(text: &str) -> Vec<u8> {
    text.split_whitespace().map(|byte| u8::from_str_radix(byte, 16).unwrap()).collect()
}

/// The device's end, and the path of ours.
fn pty() -> (File, PathBuf) {
    let device = openpt(OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC).unwrap();
    grantpt(&device).and_then(|()| unlockpt(&device)).unwrap();
    let path = ptsname(&device, Vec::new()).unwrap().into_string().unwrap();
    (device.into(), path.into())
}

fn over_pty(protocol: Protocol, bytes: &[u8]) -> (Vec<Reading>, Decoder) {
    let (mut device, path) = pty();
    let port = Port::open(&path, 115_200).unwrap();
    let (mut decoder, mut readings) = (Decoder::new(protocol, Default::default()), Vec::new());
    for chunk in bytes.chunks(1000) {
        device.write_all(chunk).unwrap();
        let (mut left, mut buffer) = (chunk.len(), [0; 7]);
        while left > 0 {
            let got = port.read(&mut buffer, Duration::from_secs(20)).unwrap();
            assert!(!got.is_empty());
            left -= got.len();
            decoder.feed(got, |reading| readings.push(reading));
        }
    }
    (readings, decoder)
}

fn decode(protocol: Protocol, layout: csv::Layout, bytes: &[u8]) -> Vec<Reading> {
    let mut readings = Vec::new();
    Decoder::new(protocol, layout).feed(bytes, |reading| readings.push(reading));
    readings
}

#[track_caller]
fn assert_near(got: [f64; 3], expected: [f64; 3], tolerance: f64) {
    assert!(got.iter().zip(expected).all(|(a, b)| (a - b).abs() <= tolerance), "{got:?} is not {expected:?}");
}

fn vectornav_frame(header: &[u8], payload: &[u8]) -> Vec<u8> {
    let body = [header, payload].concat();
    [&[0xFA][..], &body, &vectornav::crc(&body).to_be_bytes()].concat()
}

fn xsens_frame(items: &[u8]) -> Vec<u8> {
    let body = [&[0xFF, 0x36, items.len() as u8], items].concat();
    [&[0xFA][..], &body, &[body.iter().fold(0u8, |sum, &b| sum.wrapping_sub(b))]].concat()
}

fn floats(values: &[f32]) -> Vec<u8> {
    values.iter().flat_map(|x| x.to_le_bytes()).collect()
}

fn highres(i: u64) -> HIGHRES_IMU_DATA {
    HIGHRES_IMU_DATA { time_usec: i * 5000, xgyro: 0.25, zacc: -9.5, ..HIGHRES_IMU_DATA::DEFAULT }
}

/// The bytes of a device's `i`th sample.
fn sample(protocol: Protocol, i: u64) -> Vec<u8> {
    match protocol {
        Protocol::WitMotion => hex(WITMOTION),
        Protocol::Mavlink => Sender::new(1).frame(&highres(i)).to_vec(),
        Protocol::Xsens => {
            xsens_frame(&[&[0x10, 0x60, 4], &(i as u32 * 50).to_be_bytes()[..], &hex(XSENS)[11..41]].concat())
        }
        Protocol::VectorNav => {
            // As the manual sets it up: the uptime, then the uncompensated acceleration and turn rate.
            let payload = [&(i * 5_000_000).to_le_bytes()[..], &floats(&[1.0, 2.0, -9.5, 0.5, 0.25, -1.0])].concat();
            vectornav_frame(&[0x01, 0x01, 0x02], &payload)
        }
        Protocol::Csv => format!("{},0.5,0.25,-1,1,2,9.5\r\n", i * 5).into_bytes(),
    }
}

#[test]
fn witmotion_capture_decodes_to_its_values() {
    let (readings, decoder) = over_pty(Protocol::WitMotion, &hex(WITMOTION));
    assert_eq!((readings.len(), decoder.frames, readings[0].gyro), (1, 3, [0.0; 3]));
    assert_near(readings[0].accel.map(|a| a / GRAVITY), [0.0059, 0.3218, 1.0532], 5e-5);
    let turning = hex("55 51 0C 00 93 02 6D 08 B7 07 7A 55 52 00 40 00 C0 00 00 00 00 A7");
    let gyro = decode(Protocol::WitMotion, Default::default(), &turning)[0].gyro;
    assert_near(gyro.map(f64::to_degrees), [1000.0, -1000.0, 0.0], 1e-9);
}

#[test]
fn witmotion_counts_a_damaged_cycle_and_does_not_mix_two() {
    let mut bytes = hex(WITMOTION).repeat(3);
    bytes[33 + 14] ^= 1;
    let stamps: Vec<_> = decode(Protocol::WitMotion, Default::default(), &bytes).iter().map(|r| r.stamp).collect();
    assert_eq!(stamps, [Stamp::Ticks(0.0), Stamp::Ticks(2.0)]);
}

#[test]
fn xsens_capture_decodes_to_its_values() {
    let (readings, _) = over_pty(Protocol::Xsens, &hex(XSENS));
    assert_eq!(readings[0].stamp, Stamp::Seconds(51_703_123.0 * 1e-4));
    assert_near(readings[0].accel, [-0.017374, -7.255745, -1.209553], 1e-6);
    assert_near(readings[0].gyro, [-0.002966, 0.002204, 0.001723], 1e-6);
}

#[test]
fn xsens_fixed_point_formats_decode() {
    let accel = hex("40 21 0C 00 18 00 00 FF F8 00 00 00 00 00 00");
    let gyro = hex("80 22 12 80 00 00 00 00 01 C0 00 00 00 FF FF 00 00 00 00 00 00");
    let reading = decode(Protocol::Xsens, Default::default(), &[xsens_frame(&accel), xsens_frame(&gyro)].concat())[0];
    assert_eq!((reading.accel, reading.gyro), ([1.5, -0.5, 0.0], [1.5, -0.25, 0.0]));
}

#[test]
fn vectornav_frames_decode_to_their_values() {
    let angles = hex(VECTORNAV_ANGLES);
    let (readings, decoder) =
        over_pty(Protocol::VectorNav, &[angles.clone(), sample(Protocol::VectorNav, 200)].concat());
    assert_eq!(decoder.frames, 2);
    assert_eq!(readings, [Reading { stamp: Stamp::Seconds(1.0), gyro: [0.5, 0.25, -1.0], accel: [1.0, 2.0, -9.5] }]);
    let data = vectornav::find(&angles, 0, 3).unwrap();
    let angle = |at| f64::from(f32::from_le_bytes(crate::bytes::field(data, at).unwrap()));
    assert_near([0, 4, 8].map(angle), [43.5787, 1.8847, -0.0020], 1e-4);

    let compensated = vectornav_frame(&[0x01, 0x20, 0x01], &floats(&[4., 5., 6., 1., 2., 3.]));
    assert_eq!(decode(Protocol::VectorNav, Default::default(), &compensated)[0].accel, [1.0, 2.0, 3.0]);
    let both =
        vectornav_frame(&[0x05, 0x20, 0x01, 0x0C, 0x00], &floats(&[9., 9., 9., 9., 9., 9., 1., 2., 3., 4., 5., 6.]));
    let uncompensated = decode(Protocol::VectorNav, Default::default(), &both)[0];
    assert_eq!((uncompensated.accel, uncompensated.gyro), ([1.0, 2.0, 3.0], [4.0, 5.0, 6.0]));
}

#[test]
fn mavlink_heartbeat_is_the_known_frame_and_only_the_best_imu_stream_is_used() {
    let mut sender = Sender::new(1);
    let mut bytes = sender.heartbeat(MavState::MAV_STATE_ACTIVE).to_vec();
    assert_eq!(bytes, hex(HEARTBEAT));
    let scaled = SCALED_IMU_DATA { time_boot_ms: 1500, xgyro: 250, zacc: -1000, ..SCALED_IMU_DATA::DEFAULT };
    bytes.extend(sender.frame(&scaled));
    bytes.extend(sender.frame(&highres(400)));
    (0..51).for_each(|_| bytes.extend(sender.frame(&scaled)));
    let (readings, decoder) = over_pty(Protocol::Mavlink, &bytes);
    let from_scaled = Reading { stamp: Stamp::Seconds(1.5), gyro: [0.25, 0.0, 0.0], accel: [0.0, 0.0, -GRAVITY] };
    let from_highres = Reading { stamp: Stamp::Seconds(2.0), gyro: [0.25, 0.0, 0.0], accel: [0.0, 0.0, -9.5] };
    assert_eq!((decoder.frames, readings), (54, vec![from_scaled, from_highres, from_scaled]));
}

#[test]
fn pixhawk_capture_yields_all_277_samples_that_pymavlink_finds_in_it() {
    let Some(data) = std::env::var_os("VOXROAM_RECORDINGS") else {
        assert!(std::env::var("CI").as_deref() != Ok("true"), "VOXROAM_RECORDINGS must name the real recordings in CI");
        return writeln!(std::io::stderr(), "SKIPPED: the Pixhawk capture needs VOXROAM_RECORDINGS").unwrap();
    };
    let capture = std::fs::read(Path::new(&data).join("pixhawk_mavlink/serial.bin")).unwrap();
    let (readings, _) = over_pty(Protocol::Mavlink, &capture);
    assert_eq!(readings.len(), 277);
    let mean = readings.iter().map(|r| r.accel.iter().map(|a| a * a).sum::<f64>().sqrt()).sum::<f64>() / 277.0;
    assert!((mean - GRAVITY).abs() < 0.5, "{mean}");
}

#[test]
fn csv_follows_its_layout_and_skips_broken_lines() {
    let (readings, _) =
        over_pty(Protocol::Csv, b"2,3,4,5,6,7\r\nboot ok\n10, 1, 2, 3, 4, 5, 6\n20;1;2;3;4;5;6\n30 1 2 nan 4 5 6\n");
    assert_eq!(readings, [Reading { stamp: Stamp::Ticks(20.0), gyro: [1.0, 2.0, 3.0], accel: [4.0, 5.0, 6.0] }]);
    let layout = toml::from_str("columns = 'ax ay az _ gx gy gz'\ngyro_unit = 'deg/s'\naccel_unit = 'g'").unwrap();
    let reading = decode(Protocol::Csv, layout, &b"0\t0\t1\t25\t180\t0\t0\r".repeat(2))[0];
    assert_eq!((reading.gyro, reading.accel), ([std::f64::consts::PI, 0.0, 0.0], [0.0, 0.0, GRAVITY]));
    for columns in ["ax ay az gx gy", "ax ay az gx gy gz gz", "ax ay az gx gy gz temperature"] {
        assert!(toml::from_str::<csv::Layout>(&format!("columns = '{columns}'")).is_err());
    }
}

#[test]
fn every_protocol_finds_its_feet_after_noise_and_none_is_convinced_by_noise_or_another() {
    let mut rng = fastrand::Rng::with_seed(6);
    for protocol in Protocol::ALL {
        let clean: Vec<u8> = (0..60).flat_map(|i| sample(protocol, i)).collect();
        let expected = decode(protocol, Default::default(), &clean);
        let mut decoder = Decoder::new(protocol, Default::default());
        decoder.feed(&std::iter::repeat_with(|| rng.u8(..)).take(50_000).collect::<Vec<_>>(), |_| {});
        for other in Protocol::ALL.into_iter().filter(|&other| other != protocol) {
            (0..60).for_each(|i| decoder.feed(&sample(other, i), |_| {}));
        }
        assert!(!decoder.convinced(), "{protocol:?}");
        for _ in 0..200 {
            let mut damaged = clean[..rng.usize(..400)].to_vec();
            for _ in 0..damaged.len() / 20 {
                let at = rng.usize(..damaged.len());
                damaged[at] = [0xFA, 0xFD, 0xFE, 0xFF, 0x55, rng.u8(..)][rng.usize(..6)];
            }
            let mut readings = Vec::new();
            decoder.feed(&damaged, |_| {});
            clean.chunks(rng.usize(1..300)).for_each(|chunk| decoder.feed(chunk, |reading| readings.push(reading)));
            // The sample that the damage runs into may be lost, and for text the one after it.
            assert!(readings.len() + 2 >= expected.len(), "{protocol:?}: {}", readings.len());
            assert_eq!(readings.last().map(|r| (r.gyro, r.accel)), expected.last().map(|r| (r.gyro, r.accel)));
        }
    }
}

/// Runs `test` while a device sends at 200 Hz: samples when the port is set to `baud`, and garbage otherwise.
fn with_device<T>(device: &File, protocol: Protocol, baud: u32, test: impl FnOnce() -> T) -> T {
    struct Finish<'a>(&'a AtomicBool);
    impl Drop for Finish<'_> {
        fn drop(&mut self) {
            self.0.store(true, Ordering::Relaxed);
        }
    }
    rustix::fs::fcntl_setfl(device, rustix::fs::OFlags::NONBLOCK).unwrap();
    let done = AtomicBool::new(false);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            let (start, mut rng, mut device) = (Time::monotonic(), fastrand::Rng::with_seed(1), device);
            for i in (0..).take_while(|_| !done.load(Ordering::Relaxed)) {
                let right = rustix::termios::tcgetattr(device).unwrap().output_speed() == baud;
                let _ = device.write(&if right { sample(protocol, i) } else { (0..200).map(|_| rng.u8(..)).collect() });
                let wait = start.plus(i as f64 * 0.005).since(Time::monotonic());
                std::thread::sleep(Duration::from_secs_f64(wait.max(0.0)));
            }
        });
        let _finish = Finish(&done);
        test()
    })
}

fn first_sample(imu: &mut Imu) -> ImuSample {
    let mut first = None;
    while first.is_none() {
        imu.read(Duration::from_millis(100), |sample| first = first.or(Some(sample))).unwrap();
    }
    first.unwrap()
}

#[test]
fn protocol_and_baud_rate_are_found_by_listening() {
    for (protocol, baud) in Protocol::ALL.into_iter().zip([921_600, 115_200, 230_400, 9600, 57_600]) {
        let (device, path) = pty();
        with_device(&device, protocol, baud, || {
            let mut imu = Search::new(&Settings::default(), Place::Port(path)).find(&|| true).unwrap();
            assert_eq!((imu.stream.protocol(), imu.baud), (protocol, baud));
            let expected = decode(protocol, Default::default(), &sample(protocol, 0).repeat(2))[0];
            assert_eq!(first_sample(&mut imu).accel, expected.accel);
        });
    }
}

#[test]
fn an_unplugged_imu_is_reported_and_found_again_under_another_name() {
    let dev = tempfile::tempdir().unwrap();
    let by_id = dev.path().join("serial/by-id");
    std::fs::create_dir_all(&by_id).unwrap();
    let mut named = Search::new(&Settings::default(), Place::Port(dev.path().join("ttyUSB0")));
    let mut any = Search::new(&Settings::default(), Place::Usb { dev: dev.path().into(), except: None });
    assert!(any.find(&|| true).err().unwrap().to_string().contains("no USB serial port"));
    for name in ["ttyUSB0", "ttyUSB1"] {
        let (device, path) = pty();
        let links = [dev.path().join(name), by_id.join("usb-imu")];
        links.iter().for_each(|link| std::os::unix::fs::symlink(&path, link).unwrap());
        let mut imu = with_device(&device, Protocol::Xsens, 115_200, || {
            assert!(any.find(&|| true).unwrap().describe().contains(name));
            named.find(&|| true).unwrap()
        });
        drop(device);
        let error = std::iter::repeat_with(|| imu.read(Duration::from_millis(100), |_| {})).find_map(Result::err);
        assert!(error.unwrap().to_string().contains("unplugged"));
        links.iter().for_each(|link| std::fs::remove_file(link).unwrap());
    }
}

#[test]
fn an_autopilot_that_only_beats_is_asked_for_the_rate_that_the_link_carries() {
    let (mut device, path) = pty();
    let port = Port::open(&path, 115_200).unwrap();
    let mut imu = Imu::new(port, 115_200, Decoder::new(Protocol::Mavlink, Default::default()), &Settings::default());
    let beat = HEARTBEAT_DATA { autopilot: MavAutopilot::MAV_AUTOPILOT_PX4, ..HEARTBEAT_DATA::DEFAULT };
    device.write_all(Sender::new(7).frame(&beat)).unwrap();
    imu.read(Duration::from_secs(20), |_| {}).unwrap();
    let (mut framer, mut request, mut buffer) = (framing::Framer::default(), None, [0; 256]);
    while request.is_none() {
        assert!(port::readable(device.as_fd(), Duration::from_secs(20)));
        let count = device.read(&mut buffer).unwrap();
        framer
            .feed(&buffer[..count], mavlink::judge, |frame| request = Packet::of(frame).message::<COMMAND_LONG_DATA>());
    }
    let request = request.unwrap();
    assert_eq!((request.command, request.target_system), (MavCmd::MAV_CMD_SET_MESSAGE_INTERVAL, 7));
    assert_eq!((request.param1 as u32, (1e6 / request.param2) as u32), (HIGHRES_IMU_DATA::ID, 107));
}

#[test]
fn a_slow_link_and_a_slow_device_are_told_apart() {
    let problem = |baud: u32, rate: u32| {
        let mut stream = Stream::new(Protocol::WitMotion, Some(baud), &Settings::default(), Time::default());
        for i in 0..3 * rate {
            stream.feed(&hex(WITMOTION), Time::from_seconds(f64::from(i) / f64::from(rate)), |_| {});
        }
        stream.problem()
    };
    assert!(problem(9600, 20).unwrap().contains("baud rate"));
    assert!(problem(115_200, 10).unwrap().contains("Set it to 100"));
    assert_eq!(problem(115_200, 100), None);
}

#[test]
fn an_imu_whose_time_stands_still_is_reported_and_not_taken_for_a_good_one() {
    for (step, is_reported) in [(0, true), (5, false)] {
        let mut stream = Stream::new(Protocol::Csv, Some(115_200), &Settings::default(), Time::default());
        for i in 0..600 {
            let line = format!("{},0,0,0,0,0,9.8\n", i * step);
            stream.feed(line.as_bytes(), Time::from_seconds(f64::from(i) * 0.005), |_| {});
        }
        assert_eq!(stream.problem().map(|problem| problem.contains("do not advance")), is_reported.then_some(true));
    }
}

#[test]
fn a_message_of_an_unknown_dialect_does_not_hold_up_the_samples_behind_it() {
    // The payload reads as the start of a 200-byte frame.
    let body = hex("04 00 00 07 01 01 B2 00 00 FE C8 00 00");
    let foreign = [&[0xFD], &body[..], &::mavlink::calculate_crc(&body, 47).to_le_bytes()].concat();
    assert_eq!(
        decode(Protocol::Mavlink, Default::default(), &[foreign, sample(Protocol::Mavlink, 1)].concat()).len(),
        1
    );
}

#[test]
fn another_vehicles_imu_on_the_same_link_is_left_out() {
    let mut stream = Stream::new(Protocol::Mavlink, None, &Settings::default(), Time::default()).only_from(Some(2));
    let mut turn_rates = Vec::new();
    for (i, system) in (0..300).flat_map(|i| [(i, 1), (i, 2)]) {
        let (message, arrival) = (HIGHRES_IMU_DATA { xgyro: system.into(), ..highres(i) }, i as f64 * 0.005);
        stream.feed(Sender::new(system).frame(&message), Time::from_seconds(arrival), |s| turn_rates.push(s.gyro[0]));
    }
    assert!(turn_rates.len() > 150 && turn_rates.iter().all(|&rate| rate == 2.0));
}

#[test]
fn the_bias_that_px4_takes_out_is_put_back_unless_the_raw_samples_are_another_imus() {
    for is_same_imu in [true, false] {
        let (mut sender, mut random) = (Sender::new(1), fastrand::Rng::with_seed(1));
        let mut bytes = sender
            .frame(&HEARTBEAT_DATA { autopilot: MavAutopilot::MAV_AUTOPILOT_PX4, ..HEARTBEAT_DATA::DEFAULT })
            .to_vec();
        let mut truth = Vec::new();
        for i in 0..2000u32 {
            // The EKF's estimate wanders, as it would in answer to our own poses.
            let (wander, mut shake) = ((i as f32 / 1000.0).sin(), || random.f32() - 0.5);
            let (gyro, accel, other) = (0.1 + 0.05 * shake(), -9.8 + shake(), if is_same_imu { 0.0 } else { shake() });
            let (xgyro, zacc, time_usec) = (gyro - 0.003 * wander, accel + 0.1 * wander, u64::from(i) * 5000 + 300);
            bytes.extend(sender.frame(&HIGHRES_IMU_DATA { time_usec, xgyro, zacc, ..HIGHRES_IMU_DATA::DEFAULT }));
            truth.push(if is_same_imu { [gyro, accel] } else { [xgyro, zacc] }.map(f64::from));
            if i % 8 == 0 {
                let (xgyro, zacc) = (((gyro + other) * 1e3) as i16, (f64::from(accel) / GRAVITY * 1e3) as i16);
                bytes.extend(sender.frame(&SCALED_IMU_DATA {
                    time_boot_ms: i * 5,
                    xgyro,
                    zacc,
                    ..SCALED_IMU_DATA::DEFAULT
                }));
            }
        }
        let readings = decode(Protocol::Mavlink, Default::default(), &bytes);
        assert_eq!(readings.len(), truth.len());
        for (reading, [gyro, accel]) in readings.iter().zip(truth) {
            assert!((reading.gyro[0] - gyro).abs() < 6e-4 && (reading.accel[2] - accel).abs() < 0.015, "{reading:?}");
        }
    }
}

#[test]
fn a_refused_stream_is_named_until_it_is_granted_or_no_longer_asked_for() {
    let (mut requests, at) = (requests::Requests::default(), Time::from_seconds);
    let mut exchange = |seconds: f64, id, result| {
        requests.note(&requests::stream_request((1, 1), id, 200.0), at(seconds));
        assert!(!requests.is_ready(at(seconds)));
        let ack =
            COMMAND_ACK_DATA { command: MavCmd::MAV_CMD_SET_MESSAGE_INTERVAL, result, ..COMMAND_ACK_DATA::DEFAULT };
        requests.read(&Packet::of(Sender::new(1).frame(&ack)), at(seconds));
        requests.refusals(at(seconds)).collect::<String>()
    };
    assert!(exchange(0.0, HIGHRES_IMU_DATA::ID, MavResult::MAV_RESULT_DENIED).contains("HIGHRES_IMU at 200 Hz"));
    assert!(exchange(1.0, ATTITUDE_DATA::ID, MavResult::MAV_RESULT_ACCEPTED).contains("HIGHRES_IMU"));
    assert_eq!(exchange(2.0, HIGHRES_IMU_DATA::ID, MavResult::MAV_RESULT_ACCEPTED), "");
    assert!(exchange(3.0, RAW_IMU_DATA::ID, MavResult::MAV_RESULT_UNSUPPORTED).contains("RAW_IMU"));
    assert_eq!(exchange(30.0, ATTITUDE_DATA::ID, MavResult::MAV_RESULT_ACCEPTED), "");
}
