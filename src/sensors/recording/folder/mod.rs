//! Recordings that are folders of images. A first pass over the lists checks them, so that faults show at once.

mod layout;
mod list;
mod stereo;
mod stray;

use super::imu::ImuTable;
use super::odometry::OdometryTable;
use super::pairing::{Outcome, Simultaneity};
use super::plausible::DepthSample;
use super::registration::EdgeSamples;
use super::source::{self, Batch, Faults, Identity, Opened, RING, Source, Window};
use super::{ColourUse, Options};
use crate::decode;
use crate::rectify::Rectifier;
use layout::{Layout, locate};
use list::{Entry, Listing, Pair, Pairs};
use std::fs::File;
use std::io::Read;
use std::path::Path;
use voxroam_core::error::{Context, Error, Result, bail};
use voxroam_core::geometry::{EncodedColour, Frame, IMU_LEAD, Image, Pose, Time};

/// Bytes in an image file: the largest image allowed, uncompressed, with room to spare.
const MAX_FILE: u64 = 128 << 20;
/// At least this many frames, spread over the recording, and fewer than twice as many, are decoded to check it.
const PROBES: usize = 4;

pub(super) fn open(path: &Path, options: &Options) -> Result<Opened> {
    let mut layout = Layout::find(path, options)?;
    let mut survey = Survey::take(&layout, options)?;
    layout.colour.take_if(|_| !survey.has_pairs);
    let pair = layout.stereo.as_ref().map(|kind| stereo::calibration(&layout, kind, options)).transpose()?;
    let calibration = pair.as_ref().map_or_else(|| layout.calibration(options), |pair| Ok(pair.left.clone()))?;
    let depth_unit = (1.0 / options.depth_scale.or(calibration.depth_scale).unwrap_or(layout.depth_scale)) as f32;
    let global_shutter = layout.has_global_shutter();
    let mut images = Images { global_shutter, layout, depth_unit, colour_use: ColourUse::All, bytes: Vec::new() };

    let mut edges = EdgeSamples::default();
    let (mut frame, mut depths, mut sizes, mut fault) = (Frame::default(), DepthSample::default(), Vec::new(), None);
    for pair in &survey.probes {
        match images.load(pair, &mut frame) {
            Ok(()) => {
                survey.identity.content.update(bytemuck::cast_slice(frame.depth.pixels()));
                survey.identity.content.update(&images.bytes);
                depths.add(&frame);
                edges.add(&frame);
                sizes.push(source::sizes(&frame));
            }
            Err(error) => fault = fault.or(Some(error)),
        }
    }
    let Some([width, height, colour_width, colour_height]) = source::commonest(&sizes) else {
        return Err(fault.unwrap_or(Error::new("the recording has no frames")));
    };
    let is_of_video = images.layout.is_stray && calibration.origin.to_lowercase().ends_with(stray::INTRINSICS);
    let lens = |width, height| {
        if is_of_video {
            stray::scaled(&calibration, width).lens(width, height)
        } else {
            calibration.lens(width, height)
        }
    };
    let rectifier = if let Some(pair) = &pair {
        pair.rectifier([colour_width, colour_height], [width, height])?
    } else if images.layout.colour.is_none() {
        Rectifier::new(&lens(width, height)?, None)?
    } else if colour_width == 0 {
        return Err(fault.unwrap_or(Error::new("no colour image is readable")));
    } else if (colour_width, colour_height) == (width, height) {
        let lens = lens(width, height)?;
        Rectifier::new(&lens, Some((&lens, &Pose::identity())))?
    } else if is_of_video {
        Rectifier::new(&lens(width, height)?, Some((&lens(colour_width, colour_height)?, &Pose::identity())))?
    } else {
        bail!(
            "{}: colour is {colour_width}x{colour_height} and depth {width}x{height}. A folder's depth must be \
             registered to its colour, at the same size",
            path.display()
        );
    };
    let scale = if pair.is_some() { None } else { depths.judge(depth_unit).context(|| path.display())? };
    for doubt in [scale, edges.judge()].into_iter().flatten() {
        log::warn!("{}: {doubt}", path.display());
    }

    if rectifier.keeps_colour() {
        images.colour_use = options.colour_use;
    }
    let Layout { depth, colour, imu, is_stray, .. } = &images.layout;
    let imu = imu.as_ref().map(|table| ImuTable::open(table, *is_stray, survey.first, survey.last)).transpose()?;
    let odometry = locate(&images.layout.folder, "odometry.txt").filter(|_| !options.no_odometry);
    let odometry = odometry.and_then(|table| OdometryTable::open(&table, survey.first, survey.last));
    let pairs = Pairs::open(depth, colour.as_ref(), Faults::default())?;
    Ok(Opened {
        // The budget has room for the tables of images that keep their size.
        memory: if colour_width > width || pair.is_some() { rectifier.bytes(RING) } else { 0 },
        mounting: calibration.mounting.map(|mounting| rectifier.mounting(mounting)),
        source: Box::new(Folder { images, pairs, rectifier, imu, odometry, waiting: None, counted: 0 }),
        identity: survey.identity.finish(),
        frame_count: Some(survey.selected),
        window: Window::new(survey.first, options),
    })
}

/// What a pass over the lists finds.
#[derive(Default)]
struct Survey {
    first: Time,
    last: Time,
    /// The frames between `--start` and `--end`.
    selected: u64,
    /// Whether any frame has colour. If so, one of the probes does.
    has_pairs: bool,
    probes: Vec<Pair>,
    identity: Identity,
}

impl Survey {
    fn take(layout: &Layout, options: &Options) -> Result<Self> {
        let quiet = Faults { quiet: true, ..Faults::default() };
        let mut pairs = Pairs::open(&layout.depth, layout.colour.as_ref(), quiet)?;
        let (mut survey, mut frames, mut stride, mut coloured) = (Self::default(), 0, 1, None);
        let mut simultaneity = Simultaneity::default();
        while let Some(pair) = pairs.next()? {
            match &pair.colour {
                Some(left) => simultaneity.add(left.time, pair.depth.time),
                None if layout.stereo.is_some() => continue,
                None => {}
            }
            if frames == 0 {
                survey.first = pair.time();
            }
            survey.last = pair.time();
            survey.selected += u64::from(Window::new(survey.first, options).contains(pair.time()));
            survey.identity.times.update(&pair.depth.time.nanos().to_le_bytes());
            if coloured.is_none() && pair.colour.is_some() {
                coloured = Some(pair.clone());
            }
            if frames % stride == 0 {
                survey.probes.push(pair);
            }
            if survey.probes.len() == 2 * PROBES {
                (survey.probes, stride) = (survey.probes.into_iter().step_by(2).collect(), stride * 2);
            }
            frames += 1;
        }
        let name = |listing: &Listing| match listing {
            Listing::File(list, _) | Listing::Within(list, _) => list.display().to_string(),
            Listing::Names(_) => layout.folder.display().to_string(),
        };
        if pairs.faults.count > frames.max(1) / 2 + 1 || (frames == 0 && pairs.faults.count > 0) {
            let Faults { first, count, .. } = &pairs.faults;
            bail!("{first}; {count} rows are bad in all. Rows must be `seconds path`, by rising, unrounded time");
        }
        let complaint = match layout.stereo.is_some() && (frames > 0 || pairs.pairing.count(Outcome::Alone) > 0) {
            true => simultaneity.judge(&pairs.pairing).context(|| name(&layout.depth))?,
            false => pairs.pairing.complaint(),
        };
        if frames == 0 {
            bail!("{} lists no images. Rows are `seconds path`", name(&layout.depth));
        }
        if survey.selected == 0 {
            return Window::refuse_as_empty(survey.last.since(survey.first));
        }
        if let Some(complaint) = complaint {
            log::warn!("{}: {complaint}", name(&layout.depth));
        }
        survey.has_pairs = pairs.pairing.count(Outcome::Paired) > 0;
        survey.probes.extend(coloured.filter(|_| survey.probes.iter().all(|pair| pair.colour.is_none())));
        Ok(survey)
    }
}

/// Loads the images that the lists name.
struct Images {
    layout: Layout,
    depth_unit: f32,
    global_shutter: bool,
    colour_use: ColourUse,
    bytes: Vec<u8>,
}

impl Images {
    fn load(&mut self, pair: &Pair, frame: &mut Frame) -> Result<()> {
        let Self { layout, bytes, .. } = self;
        let named = |listing: &Listing, entry, fault| Error::new(format!("{} {fault}", listing.describe(entry)));
        (frame.time, frame.depth_time, frame.depth_unit) = (pair.time(), pair.depth.time, self.depth_unit);
        if let (Some(_), Some(listing), Some(left)) = (&layout.stereo, &layout.colour, &pair.colour) {
            (read(&layout.folder, left, bytes).and_then(|()| decode::left(bytes, frame)))
                .map_err(|fault| named(listing, left, fault))?;
            return (read(&layout.folder, &pair.depth, bytes).and_then(|()| decode::grey(bytes, &mut frame.right)))
                .map_err(|fault| named(&layout.depth, &pair.depth, fault));
        }
        (read(&layout.folder, &pair.depth, bytes).and_then(|()| decode::depth(bytes, &mut frame.depth)))
            .map_err(|fault| named(&layout.depth, &pair.depth, fault))?;
        let spare = frame.encoded_colour.take();
        if let (Some(listing), Some(entry)) = (&layout.colour, &pair.colour) {
            (read(&layout.folder, entry, bytes).and_then(|()| set_colour(frame, bytes, self.colour_use, spare)))
                .map_err(|fault| named(listing, entry, fault))?;
        } else {
            frame.colour.reshape(0, 0);
        }
        frame.global_shutter_depth = self.global_shutter;
        Ok(())
    }
}

/// Decodes no more of a colour image than is used, once the depth is there. It may take the file's `bytes`.
fn set_colour(frame: &mut Frame, bytes: &mut Vec<u8>, used: ColourUse, spare: Option<EncodedColour>) -> Result<()> {
    let can_wait = used == ColourUse::Nothing || (used == ColourUse::Brightness && decode::is_jpeg(bytes));
    if !(can_wait && decode::looks_whole(bytes) && decode::size(bytes) == Ok(frame.size())) {
        return decode::colour(bytes, &mut frame.colour);
    }
    let mut file = spare.unwrap_or(EncodedColour { bytes: Vec::new(), grey: Image::default(), decode: decode::colour });
    if used == ColourUse::Brightness && decode::grey(bytes, &mut file.grey).is_err() {
        return decode::colour(bytes, &mut frame.colour);
    }
    std::mem::swap(&mut file.bytes, bytes);
    (frame.colour, frame.encoded_colour) = (Image::default(), Some(file));
    Ok(())
}

fn read(folder: &Path, entry: &Entry, bytes: &mut Vec<u8>) -> Result<()> {
    let Some(path) = locate(folder, &entry.path) else { bail!("is missing") };
    let metadata = path.metadata().context(|| "cannot be read")?;
    if !metadata.is_file() {
        bail!("is not a file");
    }
    if metadata.len() > MAX_FILE {
        bail!("is over the limit of {} MiB", MAX_FILE >> 20);
    }
    bytes.resize(metadata.len() as usize, 0);
    File::open(path).and_then(|mut file| file.read_exact(bytes)).context(|| "cannot be read")
}

struct Folder {
    images: Images,
    pairs: Pairs,
    rectifier: Rectifier,
    imu: Option<ImuTable>,
    odometry: Option<OdometryTable>,
    /// A frame whose IMU samples did not fit in one batch.
    waiting: Option<Pair>,
    /// Faults that earlier batches have reported.
    counted: u64,
}

impl Source for Folder {
    fn fill(&mut self, window: &Window, batch: &mut Batch) -> Result<bool> {
        let more = loop {
            let pair = match self.waiting.take() {
                None => self.pairs.next()?,
                waiting => waiting,
            };
            let Some(pair) = pair.filter(|pair| pair.time() <= window.last) else { break false };
            if !window.contains(pair.time()) || (pair.colour.is_none() && self.images.layout.stereo.is_some()) {
                continue;
            }
            if let Some(imu) = &mut self.imu
                && !imu.take(window.first_imu(), pair.time().plus(IMU_LEAD), &mut batch.imu)?
            {
                self.waiting = Some(pair);
                break true;
            }
            if let Some(odometry) = &mut self.odometry {
                odometry.take(window.first_imu(), pair.time(), &mut batch.odometry)?;
            }
            let loaded = self.images.load(&pair, &mut batch.frame).and_then(|()| {
                self.rectifier.apply(&mut batch.frame).context(|| self.images.layout.depth.describe(&pair.depth))
            });
            match loaded {
                Ok(()) => {
                    batch.has_frame = true;
                    break true;
                }
                Err(fault) => self.pairs.faults.report(fault),
            }
        };
        batch.skipped = self.pairs.faults.count - std::mem::replace(&mut self.counted, self.pairs.faults.count);
        Ok(more)
    }
}
