//! Made-up stereo cameras, from their modes and bytes to pairs, by way of a bundle's log.

use super::bundle::{Log, Replay, write_event};
use super::calibration::Calibration;
use super::discovery::{Mode, UsbCamera};
use super::event::{Buffer, Event, Tapped};
use super::fake_unit::FakeUnit;
use super::pairing::Side;
use super::plan::Plan;
use super::settings::Settings;
use crate::pixels::Format;
use std::sync::Mutex;
use voxroam_core::error::Result;
use voxroam_core::geometry::{Frame, Time};

const SIDE_BY_SIDE: &str = "stereo_calibration = 'gone.yml'";
/// It states no size, and is for 64x36.
const OPENCV: &str = "M1: [50, 0, 31.5, 0, 50, 17.5, 0, 0, 1]\nD1: [0, 0, 0, 0, 0]\nM2: [50, 0, 31.5, 0, 50, 17.5, 0, 0, 1]\n\
                      D2: [0, 0, 0, 0, 0]\nR: [0, 0, 0]\nT: [-0.06, 0, 0]\n";

fn camera(id: [u16; 2], modes: &[(Format, [u32; 2])]) -> UsbCamera {
    let mode =
        |&(format, size): &_| Mode { node: "v".into(), metadata: None, interface: 0, format, size, interval: [1, 30] };
    UsbCamera {
        name: "camera".into(),
        id,
        megabits: 5000.0,
        modes: modes.iter().map(mode).collect(),
        ..UsbCamera::default()
    }
}

/// The frame that comes of one buffer.
fn replayed(camera: UsbCamera, [settings, file]: [&str; 2], unit: &FakeUnit, bytes: &[u8]) -> Result<Frame> {
    let (log, settings) = (Mutex::new(Vec::new()), toml::from_str::<Settings>(settings).unwrap().with_pair(file)?);
    let tap = |event: &Event, bytes: &[u8]| write_event(&mut *log.lock().unwrap(), event, bytes).unwrap();
    tap(&Event::Cameras { cameras: vec![camera.clone()], settings: Box::new(settings.clone()) }, file.as_bytes());
    Calibration::gather(&Plan::new(vec![camera], &settings)?, &settings, &Tapped(unit, &tap))?;
    let time = Time::from_seconds(1.0);
    tap(&Event::Started { strides: [0; 2], uses_imu: false, time }, &[]);
    let buffer = Buffer { index: 0, length: bytes.len(), time, sequence: 0, flagged: false };
    tap(&Event::Image { side: Side::Depth, buffer, time }, bytes);
    let (mut replay, mut frame) =
        (Replay::new(Log::new(std::io::Cursor::new(log.into_inner().unwrap())))?, Frame::default());
    assert_eq!(replay.step(&mut frame, &mut |_| {})?, Some(true));
    Ok(frame)
}

#[test]
fn a_side_by_side_camera_is_run_at_its_calibrations_size_and_cut_in_two_whichever_half_is_left() {
    let modes = [(Format::Grey, [256, 72]), (Format::Grey, [128, 36]), (Format::Grey, [64, 36])];
    let bytes: Vec<u8> = (0..128 * 36).map(|i| (i % 128) as u8).collect();
    for (file, expected) in [(OPENCV.into(), [5, 69]), (OPENCV.replace("-0.06", "0.06"), [69, 5])] {
        let frame = replayed(camera([1, 2], &modes), [SIDE_BY_SIDE, &file], &FakeUnit::default(), &bytes).unwrap();
        assert_eq!((frame.size(), frame.baseline, frame.camera.fx), ([64, 36], 0.06, 50.0));
        assert_eq!([frame.colour.at(5, 35)[0], frame.right.at(5, 35)], expected);
    }
    let sized = format!("{OPENCV}image_width: 640\nimage_height: 480\n");
    let fault = replayed(camera([1, 2], &modes), [SIDE_BY_SIDE, &sized], &FakeUnit::default(), &bytes).unwrap_err();
    assert!(fault.to_string().contains("no camera sends 1280x480"), "{fault}");
}

#[test]
fn a_realsenses_infrared_pair_comes_with_its_baseline_and_without_dots() {
    let (unit, settings, id) = (FakeUnit::default(), ["image = 'stereo'", ""], [0x8086, 0x0B07]);
    let modes = [(Format::Z16, [848, 480]), (Format::Grey, [848, 480]), (Format::Y8i, [848, 480])];
    let frame = replayed(camera(id, &modes), settings, &unit, &[30, 200].repeat(848 * 480)).unwrap();
    assert_eq!((frame.size(), frame.baseline, frame.camera.fx, unit.projector.get()), ([848, 480], 0.05, 424.0, 0));
    assert_eq!((frame.colour.at(847, 479), frame.right.at(847, 479)), ([30; 3], 200));
    let fault = replayed(camera(id, &modes[..2]), settings, &unit, &[]).unwrap_err();
    assert!(fault.to_string().contains("offers Y8I"), "{fault}");
}
