//! Folders of stereo pairs: lists with `right.txt`, KITTI's and EuRoC's layouts, and plain `left/` and `right/`.

use super::super::Options;
use super::layout::{COLOUR_LISTS, Layout, locate, numbered, stated_calibration, stated_file};
use super::list::{Listing, Names};
use crate::calibration::{Calibration, StereoCalibration};
use crate::text::{self, Stamp};
use std::path::{Path, PathBuf};
use voxroam_core::error::{Result, bail};
use voxroam_core::geometry::Time;

const LEFT_LISTS: &[&str] = &["left.txt", "left.csv"];
/// ETH3D calls the second camera's `rgb2.txt`.
const RIGHT_LISTS: &[&str] = &["right.txt", "right.csv", "rgb2.txt"];
const RIGHT_CALIBRATIONS: &[&str] = &["calibration2.txt", "calibration_right.txt"];
const EXTRINSICS: &str = "extrinsics_1_2.txt";
const PAIR_CALIBRATIONS: &[&str] = &["calib.txt", "stereo.yaml", "stereo.yml", "stereo.xml", "intrinsics.yml"];

/// What kind of stereo recording a folder is.
pub(super) enum Kind {
    Plain,
    /// With the number of the left camera.
    Kitti(usize),
    /// With the folder that holds the sensors' folders.
    Euroc(PathBuf),
}

/// The right and the left images, if the folder has both.
pub(super) fn find(folder: &Path, rate: f64) -> Result<Option<(Kind, Listing, Listing)>> {
    let first = |names: &[&str]| names.iter().find_map(|name| locate(folder, name));
    let both = |names: [&str; 2]| Some([first(&names[..1])?, first(&names[1..])?]);
    let images = |directory: &Path, rate| match numbered(folder, directory, "", rate)? {
        Some(names) => Ok(names),
        None => bail!("{} holds no numbered PNG or JPEG images", directory.display()),
    };
    if let Some(right) = first(RIGHT_LISTS) {
        let Some(left) = first(LEFT_LISTS).or(first(COLOUR_LISTS)) else {
            bail!("{} has no rgb.txt or left.txt beside it to list the left images", right.display());
        };
        return Ok(Some((Kind::Plain, Listing::File(right, 0), Listing::File(left, 0))));
    }
    for camera in [0, 2] {
        if let Some([left, right]) = both([camera, camera + 1].map(|n| format!("image_{n}")).each_ref().map(|n| &**n)) {
            let listing = |directory: &Path| match first(&["times.txt"]) {
                Some(times) => timed(&times, &images(directory, 1.0)?),
                None => images(directory, rate).map(Listing::Names),
            };
            return Ok(Some((Kind::Kitti(camera), listing(&right)?, listing(&left)?)));
        }
    }
    if let Some([left, right]) = both(["mav0/cam0", "mav0/cam1"]).or(both(["cam0", "cam1"])) {
        let listing = |camera: &Path| {
            let directory = locate(camera, "data").unwrap_or(camera.into());
            match locate(camera, "data.csv") {
                Some(list) => Ok(Listing::Within(list, directory.strip_prefix(folder).unwrap_or(&directory).into())),
                None => images(&directory, rate).map(Listing::Names),
            }
        };
        return Ok(Some((Kind::Euroc(left.parent().unwrap_or(folder).into()), listing(&right)?, listing(&left)?)));
    }
    let Some([left, right]) = both(["left", "right"]) else { return Ok(None) };
    Ok(Some((Kind::Plain, Listing::Names(images(&right, rate)?), Listing::Names(images(&left, rate)?))))
}

/// Gives images, whose times are their numbers, the times in those rows of KITTI's `times.txt`.
fn timed(file: &Path, names: &Names) -> Result<Listing> {
    let mut times = Vec::new();
    for (line, row) in text::read_lossy(file)?.lines().enumerate() {
        let row = row
            .split('#')
            .next()
            .unwrap_or_default()
            .trim_matches(|c: char| !c.is_alphanumeric() && c != '-' && c != '.');
        match Stamp::parse(row).and_then(|stamp| i64::try_from(stamp.billionths).ok()).map(Time::from_nanos) {
            Some(time) if times.last().is_none_or(|last| *last < time) => times.push(time),
            None if row.is_empty() || (times.is_empty() && row.contains(char::is_alphabetic)) => {}
            _ => bail!("{} line {}: `{row}` is not a time in seconds after the one before", file.display(), line + 1),
        }
    }
    let with_time = |(number, name): &(Time, String)| match times.get((number.nanos() / 1_000_000_000) as usize) {
        Some(&time) => Ok((time, name.clone())),
        None => bail!("{} has {} times, and so none for {name}", file.display(), times.len()),
    };
    names.iter().map(with_time).collect::<Result<_>>().map(Listing::Names)
}

/// The pair: from the flags, or else from the folder's files.
pub(super) fn calibration(Layout { folder, .. }: &Layout, kind: &Kind, options: &Options) -> Result<StereoCalibration> {
    if let Some(given) = options.given_pair()? {
        return Ok(given);
    }
    let first = |names: &[&str]| names.iter().find_map(|name| locate(folder, name));
    let with_baseline = |pair: StereoCalibration| options.with_baseline(pair);
    if options.intrinsics.is_none() && options.calibration.is_none() {
        match (kind, first(&PAIR_CALIBRATIONS[..1])) {
            (Kind::Kitti(camera), Some(file)) => return StereoCalibration::of_kitti(&file, *camera).map(with_baseline),
            (Kind::Euroc(sensors), _) => {
                let [left, right, imu] =
                    ["cam0", "cam1", "imu0"].map(|name| locate(sensors, &format!("{name}/sensor.yaml")));
                if let Some((left, right)) = left.zip(right) {
                    return StereoCalibration::of_euroc([&left, &right], imu.as_deref()).map(with_baseline);
                }
            }
            _ => {}
        }
        for file in
            first(PAIR_CALIBRATIONS).into_iter().chain(stated_file(folder)?).chain(first(&["dso/camchain.yaml"]))
        {
            if let Some(pair) = StereoCalibration::read_if_stereo(&file)? {
                return Ok(with_baseline(pair));
            }
        }
    }
    let left_from_right = first(&[EXTRINSICS]).map(|file| StereoCalibration::read_extrinsics(&file)).transpose()?;
    let (Some(left), true) =
        (stated_calibration(folder, options)?, left_from_right.is_some() || options.baseline.is_some())
    else {
        bail!(
            "{}: the stereo pair's calibration is unknown. Pass --calibration with a Kalibr or OpenCV file, or add \
             calibration.txt and {EXTRINSICS}. For rectified images, --intrinsics and --baseline will do",
            folder.display()
        );
    };
    let right = first(RIGHT_CALIBRATIONS).filter(|_| options.intrinsics.is_none()).map(|file| Calibration::read(&file));
    let right = right.transpose()?.unwrap_or_else(|| left.clone());
    let origin = first(&[EXTRINSICS]).map_or(left.origin.clone(), |_| format!("{} with {EXTRINSICS}", left.origin));
    let left = Calibration { origin, ..left };
    Ok(with_baseline(StereoCalibration { left, right, left_from_right: left_from_right.unwrap_or_default() }))
}
