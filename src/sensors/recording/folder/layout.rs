//! Works out which kind of folder a recording is, and where its lists, calibration and IMU are.

use super::super::Options;
use super::super::writer::GLOBAL_SHUTTER;
use super::list::{Listing, Names};
use super::{stereo, stray};
use crate::calibration::Calibration;
use crate::text::{Stamp, Table, image_entries};
use std::path::{Path, PathBuf};
use voxroam_core::error::{Context, Result, bail};
use voxroam_core::geometry::Time;

const ASSOCIATIONS: &[&str] = &["associations.txt", "association.txt", "associated.txt", "associate.txt"];
pub(super) const COLOUR_LISTS: &[&str] = &["rgb.txt", "color.txt", "colour.txt", "rgb.csv"];
const COLOUR_FOLDERS: &[&str] =
    &["color", "rgb", "colour", "image", "images", "rgb_png", "color_png", "rgb_jpg", "color_jpg"];
const DEPTH_FOLDERS: &[&str] = &["depth", "depth_png", "depths"];
const IMU_TABLES: &[&str] = &["imu.txt", "imu.csv", "imu0.csv", "imu0/data.csv", "mav0/imu0/data.csv"];
const CALIBRATIONS: &[&str] = &[
    "calibration.txt",
    "calibration.yaml",
    "calibration.yml",
    "camchain-imucam.yaml",
    "camchain.yaml",
    "camera.yaml",
    "camera_info.yaml",
    "intrinsic.json",
    "intrinsics.json",
    "camera_intrinsic.json",
    "intrinsics.txt",
    "camera-intrinsics.txt",
    stray::INTRINSICS,
];
/// The pinhole values that benchmarks publish, by a word in their folders' names.
const PUBLISHED: &[(&str, [f64; 4])] = &[
    ("freiburg1", [517.3, 516.5, 318.6, 255.3]),
    ("freiburg2", [520.9, 521.0, 325.1, 249.7]),
    ("freiburg3", [535.4, 539.2, 320.1, 247.6]),
    ("_frei_png", [481.2, -480.0, 319.5, 239.5]),
];
const SEVEN_SCENES: [f64; 4] = [585.0, 585.0, 320.0, 240.0];
/// Images in a folder without lists, whose names must be held to be sorted: nine hours at 30 Hz.
const MAX_NAMES: usize = 1_000_000;

pub(super) struct Layout {
    pub folder: PathBuf,
    /// Of a stereo pair, the right images; `colour` then has the left ones.
    pub depth: Listing,
    pub colour: Option<Listing>,
    pub imu: Option<PathBuf>,
    /// Counts in a metre, by the layout's custom.
    pub depth_scale: f64,
    /// A capture of Stray Scanner.
    pub is_stray: bool,
    pub stereo: Option<stereo::Kind>,
    seven_scenes: bool,
}

impl Layout {
    /// `path` is the folder, or a list in it.
    pub(super) fn find(path: &Path, options: &Options) -> Result<Self> {
        let parent = path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."));
        let folder = if path.is_dir() { path } else { parent };
        let first = |names: &[&str]| names.iter().find_map(|name| locate(folder, name));
        let layout = |(depth, colour), depth_scale| Self {
            folder: folder.to_owned(),
            depth,
            colour,
            imu: first(IMU_TABLES).filter(|_| !options.no_imu),
            depth_scale,
            is_stray: false,
            stereo: None,
            seven_scenes: false,
        };
        let rate = || {
            let stated = || stated_calibration(folder, options).ok()??.frame_rate;
            options.frame_rate.or_else(stated).unwrap_or(30.0)
        };
        let pair = || -> Result<Option<Self>> {
            let of = |(kind, right, left)| Self { stereo: Some(kind), ..layout((right, Some(left)), 1.0) };
            Ok(stereo::find(folder, rate())?.map(of))
        };
        if options.stereo {
            let Some(pair) = pair()? else {
                bail!("--stereo: {} has no right.txt or other right images", folder.display())
            };
            return Ok(pair);
        }
        if !path.is_dir() {
            return Ok(layout(associated(path)?, 5000.0));
        }
        if let Some(list) = first(&["depth.txt", "depth.csv"]) {
            return Ok(layout(
                (Listing::File(list, 0), first(COLOUR_LISTS).map(|list| Listing::File(list, 0))),
                5000.0,
            ));
        }
        if let Some(list) = first(ASSOCIATIONS) {
            return Ok(layout(associated(&list)?, 5000.0));
        }
        if (first(DEPTH_FOLDERS).is_none() || first(COLOUR_LISTS).is_some())
            && let Some(pair) = pair()?
        {
            return Ok(pair);
        }
        let rate = rate();
        if let Some(depth) = first(DEPTH_FOLDERS) {
            if let Some(list) = first(COLOUR_LISTS) {
                bail!("{} has no depth.txt beside it to list the depth images", list.display());
            }
            let times = first(&[stray::FRAME_TIMES]).filter(|_| first(&[stray::INTRINSICS]).is_some());
            let rate = if times.is_some() { 1.0 } else { rate };
            let Some(names) = numbered(folder, &depth, "", rate)? else {
                bail!("{} holds no numbered PNG images", depth.display());
            };
            let colour = first(COLOUR_FOLDERS).map(|colour| numbered(folder, &colour, "", rate)).transpose()?.flatten();
            if let Some(times) = times {
                if colour.is_none() {
                    log::info!(
                        "a Stray Scanner capture: mapping by depth and IMU. To use its video, unpack that into rgb/"
                    );
                }
                // ffmpeg numbers the video's frames from one, unless it is told otherwise.
                let colour = colour.map(|names| stray::timed(&times, &names, (names[0].0 > Time::default()).into()));
                return Ok(Self {
                    is_stray: true,
                    ..layout((stray::timed(&times, &names, 0)?, colour.transpose()?), 1000.0)
                });
            }
            let scale = if published(folder).is_some() { 5000.0 } else { 1000.0 };
            return Ok(layout((Listing::Names(names), colour.map(Listing::Names)), scale));
        }
        if let Some(depth) = numbered(folder, folder, ".depth", rate)? {
            let colour = numbered(folder, folder, ".color", rate)?;
            return Ok(Self {
                seven_scenes: true,
                ..layout((Listing::Names(depth), colour.map(Listing::Names)), 1000.0)
            });
        }
        bail!(
            "{} is not a recording: it has no depth.txt, associations.txt, depth/ folder, frame-*.depth.png, stereo \
             pair or bag. Is the recording in a folder inside it?",
            folder.display()
        )
    }

    pub(super) fn has_global_shutter(&self) -> bool {
        matches!(&self.depth, Listing::File(list, _) if Table::open(list).is_ok_and(|list| list.header_mentions(GLOBAL_SHUTTER)))
    }

    /// The camera: from the flags, a file in the folder, or the benchmark that the folder is from.
    pub(super) fn calibration(&self, options: &Options) -> Result<Calibration> {
        if let Some(stated) = stated_calibration(&self.folder, options)? {
            return Ok(stated);
        }
        match published(&self.folder).or(self.seven_scenes.then_some(SEVEN_SCENES)) {
            Some(values) => Ok(Calibration::pinhole(values, "the benchmark's published camera")),
            None => bail!(
                "{}: the camera's intrinsics are unknown. Add a calibration.txt with `fx fy cx cy`, or pass \
                 --intrinsics FX,FY,CX,CY or --calibration FILE",
                self.folder.display()
            ),
        }
    }
}

/// The calibration that the flags give, or else a file in the folder.
pub(super) fn stated_calibration(folder: &Path, options: &Options) -> Result<Option<Calibration>> {
    if let Some(given) = options.given_calibration()? {
        return Ok(Some(given));
    }
    stated_file(folder)?.map(|file| Calibration::read(&file)).transpose()
}

/// The folder's calibration file.
pub(super) fn stated_file(folder: &Path) -> Result<Option<PathBuf>> {
    if let Some(file) = CALIBRATIONS.iter().find_map(|name| locate(folder, name)) {
        return Ok(Some(file));
    }
    // ORB-SLAM's settings have no usual name. A benchmark's own camera goes before them.
    let is_yaml = |path: &PathBuf| {
        path.extension().is_some_and(|e| e.eq_ignore_ascii_case("yaml") || e.eq_ignore_ascii_case("yml"))
    };
    let entries = folder.read_dir().into_iter().flatten().flatten().take(MAX_NAMES).map(|entry| entry.path());
    let is_settings = |path: &PathBuf| {
        path.is_file()
            && crate::text::read_lossy(path).is_ok_and(|text| text.contains("Camera.fx") || text.contains("Camera1.fx"))
    };
    let mut files: Vec<_> =
        entries.filter(is_yaml).filter(|_| published(folder).is_none()).filter(is_settings).collect();
    files.sort();
    match &files[..] {
        [] => Ok(None),
        [file] => Ok(Some(file.clone())),
        [a, b, ..] => bail!("{} and {} both describe a camera. Pick one with --calibration", a.display(), b.display()),
    }
}

/// The published camera of the benchmark that the folder's name, or the comment atop its list, belongs to.
fn published(folder: &Path) -> Option<[f64; 4]> {
    let name = |path: &Path| Some(path.file_name()?.to_string_lossy().to_lowercase());
    let names = [name(folder), folder.canonicalize().ok().and_then(|path| name(&path))];
    let list = locate(folder, "depth.txt").and_then(|list| Table::open(&list).ok());
    let is_named = |word: &str| {
        names.iter().flatten().any(|name| name.contains(word))
            || list.as_ref().is_some_and(|list| list.header_mentions(&format!("rgbd_dataset_{word}")))
    };
    PUBLISHED.iter().find(|(word, _)| is_named(word)).map(|&(_, values)| values)
}

/// The file that a path names under `folder`, though it was written with backslashes or in another case.
pub(super) fn locate(folder: &Path, name: &str) -> Option<PathBuf> {
    let exact = folder.join(name);
    if exact.exists() {
        return Some(exact);
    }
    name.split(['/', '\\']).try_fold(folder.to_owned(), |parent, part| {
        let child = parent.join(part);
        if child.exists() {
            return Some(child);
        }
        let (stem, extension) = part.rsplit_once('.').unwrap_or((part, ""));
        let dot = if extension.is_empty() { "" } else { "." };
        let capital: String =
            stem.char_indices().map(|(i, c)| if i == 0 { c.to_ascii_uppercase() } else { c }).collect();
        // A few spellings are tried, not the whole folder searched, so that each missing image costs little.
        let stems = [stem.to_owned(), stem.to_lowercase(), stem.to_uppercase(), capital];
        let extensions = [extension.to_lowercase(), extension.to_uppercase()];
        let mut spellings = stems.iter().flat_map(|stem| extensions.iter().map(move |e| format!("{stem}{dot}{e}")));
        spellings.find_map(|spelling| Some(parent.join(spelling)).filter(|path| path.exists()))
    })
}

/// The depth and colour columns of an association file, which come in either order.
fn associated(list: &Path) -> Result<(Listing, Option<Listing>)> {
    let mut table = Table::open(list)?;
    let row = if table.advance()? { table.lines.text.to_lowercase() } else { String::new() };
    let [Some(first), Some(second)] = [0, 1].map(|pair| image_entries(&row).nth(pair).map(|(_, path)| path)) else {
        bail!(
            "{} is neither a bag nor an association file with rows of `seconds colour seconds depth`. For a folder \
             of images, give the folder",
            list.display()
        );
    };
    let depth = usize::from(first.matches("depth").count() <= second.matches("depth").count());
    Ok((Listing::File(list.to_owned(), depth), Some(Listing::File(list.to_owned(), 1 - depth))))
}

/// The images in `directory` whose names end in a number and `suffix`, by that number. It is a frame's index, unless
/// it has decimals or the size or the steps of a time.
pub(super) fn numbered(folder: &Path, directory: &Path, suffix: &str, rate: f64) -> Result<Option<Names>> {
    let mut names = Vec::new();
    for entry in directory.read_dir().context(|| directory.display())? {
        let path = entry.context(|| directory.display())?.path();
        let name = path.file_name().unwrap_or_default().to_string_lossy().to_lowercase();
        let stem = [".png", ".jpg", ".jpeg"].iter().find_map(|extension| name.strip_suffix(extension));
        let Some(stem) = stem.and_then(|stem| stem.strip_suffix(suffix)).filter(|_| !name.starts_with('.')) else {
            continue;
        };
        let stem = stem.trim_end_matches(|c: char| !c.is_ascii_digit());
        let digits = stem.rsplit(|c: char| !c.is_ascii_digit() && c != '.').next().unwrap_or_default();
        let digits = digits.trim_start_matches('.');
        let Some(Stamp { billionths }) = Stamp::parse(digits) else { continue };
        let relative: String = path.strip_prefix(folder).unwrap_or(&path).to_string_lossy().into();
        names.push((billionths, digits.contains('.'), relative));
        if names.len() > MAX_NAMES {
            bail!(
                "{} is over the limit of {MAX_NAMES} images. List them in depth.txt and rgb.txt",
                directory.display()
            );
        }
    }
    names.sort_unstable();
    // A clock that counts nanoseconds from a boot shows only in its steps, which no other unit makes so long.
    let are_nanos =
        names.len() > 1 && names.windows(2).all(|pair| (pair[1].0 - pair[0].0) / 1_000_000_000 >= 1_000_000);
    let timed = |(billionths, has_decimals, name): (i128, bool, String)| {
        let nanos = match billionths / 1_000_000_000 {
            _ if has_decimals => billionths,
            nanos if are_nanos || nanos >= 100_000_000_000_000_000 => nanos,
            micros @ 100_000_000_000_000.. => micros * 1000,
            millis @ 100_000_000_000.. => millis * 1_000_000,
            index => (index as f64 * 1e6 / rate).round() as i128 * 1000,
        };
        Some((Time::from_nanos(nanos.try_into().ok()?), name))
    };
    let mut names: Vec<_> = names.into_iter().filter_map(timed).collect();
    names.sort_unstable();
    Ok((!names.is_empty()).then(|| names.into()))
}
