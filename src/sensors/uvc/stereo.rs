//! Cameras that send a stereo pair in one stream: side by side, or as a RealSense's two infrared images.

use super::discovery::{Mode, UsbCamera};
use super::firmware::{Family, Firmware};
use super::settings::{ImageChoice, Settings};
use crate::calibration::StereoCalibration;
use crate::decode::luma;
use crate::pixels::{Format, Layout};
use crate::rectify::{Lens, Rectifier};
use voxroam_core::error::{Error, Result, bail};
use voxroam_core::geometry::{Frame, Image, Pose};

/// A principal point lies within this share of an image's side from its middle, which tells the size it is for.
const OFF_CENTRE: f32 = 0.1;

/// The modes in which the camera sends the pair that the settings ask for.
pub(super) fn modes<'a>(camera: &'a UsbCamera, settings: &Settings) -> Vec<&'a Mode> {
    let Some(pair) = &settings.pair else {
        let is_realsense = matches!(Family::of(camera), Some(Family::RealSense(_)));
        return camera.modes.iter().filter(|mode| is_realsense && mode.format == Format::Y8i).collect();
    };
    let miss = |mode: &Mode| {
        let ([width, height], lens) = ([mode.size[0] as usize / 2, mode.size[1] as usize], pair.left.camera);
        let is_picture = matches!(mode.format, Format::Yuyv | Format::Uyvy | Format::Grey | Format::Mjpeg);
        let off = (lens.cx / width as f32 - 0.5).abs().max((lens.cy / height as f32 - 0.5).abs());
        let fits = pair.left.size.map_or(off < OFF_CENTRE, |size| size == (width, height));
        (is_picture && fits && mode.size[0].is_multiple_of(2)).then_some(off)
    };
    let least = camera.modes.iter().filter_map(miss).reduce(f32::min);
    camera.modes.iter().filter(|mode| least.is_some() && miss(mode) == least).collect()
}

/// Why no camera has such a mode.
pub(super) fn lack(settings: &Settings) -> String {
    match settings.pair.as_ref().map(|pair| pair.left.size) {
        None => "camera.image = \"stereo\" needs a RealSense D400 that offers Y8I, or camera.stereo_calibration".into(),
        Some(Some((width, height))) => {
            format!("no camera sends {}x{height} images, as two of camera.stereo_calibration's would be", 2 * width)
        }
        Some(None) => "no camera sends images that two of camera.stereo_calibration's would fill, side by side".into(),
    }
}

/// The two cameras in a mode's images.
#[derive(Clone, Copy, Debug)]
pub(super) struct Pair {
    pub left: Lens,
    right: Lens,
    left_from_right: Pose,
    /// Whether the left camera's image is the second half.
    is_crossed: bool,
}

impl Pair {
    /// A calibration's first camera is the first half, whichever side that is on.
    pub fn side_by_side(pair: &StereoCalibration, mode: &Mode) -> Result<Self> {
        let (width, height) = (mode.size[0] as usize / 2, mode.size[1] as usize);
        let (first, second) = (pair.left.lens(width, height)?, pair.right.lens(width, height)?);
        Ok(match pair.left_from_right.translation.x < 0.0 {
            true => {
                Self { left: second, right: first, left_from_right: pair.left_from_right.inverse(), is_crossed: true }
            }
            false => Self { left: first, right: second, left_from_right: pair.left_from_right, is_crossed: false },
        })
    }

    /// The camera has rectified both images to the depth image's lens.
    pub fn infrared(firmware: &dyn Firmware, mode: &Mode) -> Result<Self> {
        let (lens, left_from_right) = (firmware.depth(mode.size)?, Pose::translation(firmware.baseline()?, 0.0, 0.0));
        Ok(Self { left: lens, right: lens, left_from_right, is_crossed: false })
    }

    pub fn rectifier(&self) -> Result<Rectifier> {
        Rectifier::stereo(&self.left, &self.right, &self.left_from_right)
    }
}

/// Cuts buffers into their two images.
pub(super) struct Splitter {
    is_crossed: bool,
    whole: Image<[u8; 3]>,
}

impl Splitter {
    pub fn new(pair: &Pair) -> Self {
        Self { is_crossed: pair.is_crossed, whole: Image::default() }
    }

    /// False if a compressed buffer turns out to be damaged.
    pub fn split(&mut self, layout: &Layout, bytes: &[u8], scratch: &mut Vec<u8>, frame: &mut Frame) -> bool {
        let width = if layout.format == Format::Y8i { layout.width } else { layout.width / 2 };
        frame.colour.reshape(width, layout.height);
        frame.right.reshape(width, layout.height);
        if layout.format == Format::Y8i {
            for (y, row) in bytes.chunks(layout.stride).take(layout.height).enumerate() {
                let pixels = row.as_chunks::<2>().0;
                frame.colour.row_mut(y).iter_mut().zip(pixels).for_each(|(out, pixel)| *out = [pixel[0]; 3]);
                frame.right.row_mut(y).iter_mut().zip(pixels).for_each(|(out, pixel)| *out = pixel[1]);
            }
            return true;
        }
        let is_sound = layout.colour(bytes, scratch, &mut self.whole);
        for y in 0..layout.height {
            let (first, second) = self.whole.row(y).split_at(width);
            let (left, right) = if self.is_crossed { (second, first) } else { (first, second) };
            frame.colour.row_mut(y).copy_from_slice(left);
            frame.right.row_mut(y).iter_mut().zip(right).for_each(|(out, &pixel)| *out = luma(pixel));
        }
        is_sound
    }
}

impl Settings {
    pub(super) fn wants_stereo(&self) -> bool {
        self.image == ImageChoice::Stereo || self.stereo_calibration.is_some()
    }

    /// The text of `stereo_calibration`, which a bundle keeps. Empty without one.
    pub(super) fn stereo_text(&self) -> Result<String> {
        self.stereo_calibration.as_deref().map_or(Ok(String::new()), StereoCalibration::text_of)
    }

    /// The settings with that text understood.
    pub(super) fn with_pair(&self, text: &str) -> Result<Self> {
        let Some(path) = &self.stereo_calibration else { return Ok(self.clone()) };
        let pair = StereoCalibration::parse(text, path)?.ok_or_else(|| StereoCalibration::not_stereo(path))?;
        if pair.left.size != pair.right.size {
            bail!("{}: the two halves of an image must be of one size", path.display());
        }
        Ok(Self { pair: Some(Box::new(pair)), ..self.clone() })
    }

    /// The size of one image of a side-by-side camera, by its calibration.
    pub fn stereo_size(&self) -> Result<Option<[u32; 2]>> {
        let named = |fault: Error| Error::of(fault.kind(), format!("camera.stereo_calibration: {fault}"));
        let pair = self.stereo_text().and_then(|text| self.with_pair(&text)).map_err(named)?.pair;
        Ok(pair.map(|pair| {
            let guess = (2.0 * pair.left.camera.cx, 2.0 * pair.left.camera.cy);
            let (width, height) = pair.left.size.map_or(guess, |(width, height)| (width as f32, height as f32));
            [width, height].map(|side| side.min(4096.0) as u32)
        }))
    }
}
