//! The pixel formats that cameras send, and their conversion to images.

use super::decode::reading;
#[cfg(feature = "devices")]
use super::rectify::Packing;
use fearless_simd::{Level, Simd, dispatch};
use fearless_simd_macros::simd;
use std::fmt;
use voxroam_core::geometry::Image;
use zune_jpeg::JpegDecoder;
use zune_jpeg::zune_core::{bytestream::ZCursor, colorspace::ColorSpace, options::DecoderOptions};

#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub(crate) enum Format {
    Z16,
    Y16,
    Yuyv,
    Uyvy,
    Grey,
    Mjpeg,
    /// A RealSense's two infrared images, with the left and the right byte of each pixel in turn.
    Y8i,
}

impl Format {
    pub fn from_fourcc(fourcc: &[u8; 4]) -> Option<Self> {
        [Self::Z16, Self::Y16, Self::Yuyv, Self::Uyvy, Self::Grey, Self::Mjpeg, Self::Y8i]
            .into_iter()
            .find(|f| f.fourcc() == fourcc)
    }

    pub fn fourcc(self) -> &'static [u8; 4] {
        match self {
            Self::Z16 => b"Z16 ",
            Self::Y16 => b"Y16 ",
            Self::Yuyv => b"YUYV",
            Self::Uyvy => b"UYVY",
            Self::Grey => b"GREY",
            Self::Mjpeg => b"MJPG",
            Self::Y8i => b"Y8I ",
        }
    }

    pub fn is_depth(self) -> bool {
        matches!(self, Self::Z16 | Self::Y16)
    }

    /// None for a compressed format.
    pub fn bytes_per_pixel(self) -> Option<usize> {
        match self {
            Self::Grey => Some(1),
            Self::Mjpeg => None,
            _ => Some(2),
        }
    }
}

impl fmt::Display for Format {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(String::from_utf8_lossy(self.fourcc()).trim_end())
    }
}

/// How a stream's buffers are laid out.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Layout {
    pub format: Format,
    pub width: usize,
    pub height: usize,
    /// Bytes from one row to the next; no less than a row's pixels take.
    pub stride: usize,
}

impl Layout {
    /// Whether the buffer holds a whole image, and not the part that came before a USB fault.
    pub fn is_whole(&self, bytes: &[u8]) -> bool {
        match self.format.bytes_per_pixel() {
            Some(size) => bytes.len() >= self.stride * (self.height - 1) + self.width * size,
            // Cameras pad with zeros after the end-of-image marker.
            None => {
                let end = bytes.iter().rposition(|&byte| byte != 0).map_or(0, |last| last + 1);
                bytes.starts_with(&[0xFF, 0xD8]) && bytes[..end].ends_with(&[0xFF, 0xD9])
            }
        }
    }

    /// None unless the format is YUV 4:2:2.
    #[cfg(feature = "devices")]
    pub fn packing(&self) -> Option<Packing> {
        let chroma_first = self.format == Format::Uyvy;
        (chroma_first || self.format == Format::Yuyv).then_some(Packing { stride: self.stride, chroma_first })
    }

    /// Converts a whole buffer.
    pub fn depth(&self, bytes: &[u8], depth: &mut Image<u16>) {
        depth.reshape(self.width, self.height);
        for (y, row) in bytes.chunks(self.stride).take(self.height).enumerate() {
            for (pixel, &pair) in depth.row_mut(y).iter_mut().zip(row.as_chunks().0) {
                *pixel = reading(u16::from_le_bytes(pair));
            }
        }
    }

    /// Converts a whole buffer. False if a compressed one turns out to be damaged.
    pub fn colour(&self, bytes: &[u8], scratch: &mut Vec<u8>, colour: &mut Image<[u8; 3]>) -> bool {
        colour.reshape(self.width, self.height);
        if self.format == Format::Mjpeg {
            return decode_jpeg(bytes, scratch, colour).is_some();
        }
        let level = Level::new();
        for (y, row) in bytes.chunks(self.stride).take(self.height).enumerate() {
            let out = colour.row_mut(y);
            match self.format {
                Format::Grey => out.iter_mut().zip(row).for_each(|(pixel, &grey)| *pixel = [grey; 3]),
                format => dispatch!(level, simd => yuv_row(simd, row, format == Format::Uyvy, out)),
            }
        }
        true
    }
}

/// BT.601 with studio swing, UVC's default, in 8-bit fixed point. One 32-bit lane holds a pair of pixels.
#[simd]
fn yuv_row<S: Simd>(_: S, row: &[u8], chroma_first: bool, out: &mut [[u8; 3]]) {
    const PAIRS: usize = 64;
    let (luma_shift, chroma_shift) = if chroma_first { (8, 0) } else { (0, 8) };
    let mut packed = [[0u32; 2]; PAIRS];
    for (out, row) in out.chunks_mut(2 * PAIRS).zip(row.chunks(4 * PAIRS)) {
        for (pair, &word) in packed.iter_mut().zip(row.as_chunks().0) {
            let word = u32::from_le_bytes(word);
            let byte = |shift: u32| (word >> shift & 0xFF) as i32;
            let (u, v) = (byte(chroma_shift) - 128, byte(chroma_shift + 16) - 128);
            let rgb = |y: i32| {
                let channel = |chroma: i32| ((298 * (y - 16) + chroma + 128) >> 8).clamp(0, 255) as u32;
                channel(409 * v) | channel(-100 * u - 208 * v) << 8 | channel(516 * u) << 16
            };
            *pair = [rgb(byte(luma_shift)), rgb(byte(luma_shift + 16))];
        }
        for (pixel, word) in out.iter_mut().zip(packed.as_flattened()) {
            let [red, green, blue, _] = word.to_le_bytes();
            *pixel = [red, green, blue];
        }
    }
}

fn decode_jpeg(bytes: &[u8], scratch: &mut Vec<u8>, colour: &mut Image<[u8; 3]>) -> Option<()> {
    // Cameras leave out the Huffman tables. This header tells the decoder to fill in the standard ones.
    const MOTION_JPEG: &[u8] = b"\xFF\xD8\xFF\xE0\x00\x08AVI1\0\0";
    scratch.clear();
    scratch.extend_from_slice(MOTION_JPEG);
    scratch.extend_from_slice(bytes.get(2..)?);
    let options = DecoderOptions::new_fast().jpeg_set_out_colorspace(ColorSpace::RGB);
    let mut decoder = JpegDecoder::new_with_options(ZCursor::new(&scratch[..]), options);
    decoder.decode_headers().ok()?;
    if decoder.dimensions()? != (colour.width(), colour.height()) {
        return None;
    }
    decoder.decode_into(colour.pixels_mut().as_flattened_mut()).ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn yuv_matches_the_standards_formula_in_both_byte_orders_with_padded_rows() {
        let mut rng = fastrand::Rng::with_seed(1);
        let bytes: Vec<u8> = std::iter::repeat_with(|| rng.u8(..)).take(3 * 320).collect();
        for (format, luma, chroma) in [(Format::Yuyv, 0, 1), (Format::Uyvy, 1, 0)] {
            let (layout, mut image) = (Layout { format, width: 150, height: 3, stride: 320 }, Image::default());
            assert!(layout.is_whole(&bytes[..940]) && !layout.is_whole(&bytes[..939]));
            assert!(layout.colour(&bytes[..940], &mut Vec::new(), &mut image));
            for (x, y) in (0..450).map(|i| (i % 150, i / 150)) {
                let at = |offset: usize| f32::from(bytes[y * 320 + offset]);
                let l = 1.1644 * (at(2 * x + luma) - 16.0);
                let (u, v) = (at(x / 2 * 4 + chroma) - 128.0, at(x / 2 * 4 + chroma + 2) - 128.0);
                let expected = [l + 1.596 * v, l - 0.3918 * u - 0.813 * v, l + 2.0172 * u];
                for (got, expected) in image.at(x, y).into_iter().zip(expected) {
                    assert!((f32::from(got) - expected.clamp(0.0, 255.0)).abs() < 1.0, "{format} at {x}, {y}");
                }
            }
        }
    }

    #[test]
    fn depth_and_grey_keep_their_values_and_saturated_depth_is_no_reading() {
        let (mut depth, mut grey) = (Image::default(), Image::default());
        Layout { format: Format::Y16, width: 1, height: 2, stride: 3 }.depth(&[0xE8, 3, 9, 0xFF, 0xFF], &mut depth);
        assert_eq!(depth.pixels(), [1000, 0]);
        Layout { format: Format::Grey, width: 1, height: 2, stride: 2 }.colour(&[7, 0, 9], &mut Vec::new(), &mut grey);
        assert_eq!(grey.pixels(), [[7; 3], [9; 3]]);
    }

    #[test]
    fn motion_jpeg_without_tables_decodes_and_damage_does_not_panic() {
        let mut jpeg = Vec::new();
        let encoder = jpeg_encoder::Encoder::new(&mut jpeg, 95);
        encoder.encode(&[200, 40, 90].repeat(32 * 16), 32, 16, jpeg_encoder::ColorType::Rgb).unwrap();
        while let Some(at) = jpeg.windows(2).position(|marker| marker == [0xFF, 0xC4]) {
            jpeg.drain(at..at + 2 + usize::from(u16::from_be_bytes([jpeg[at + 2], jpeg[at + 3]])));
        }
        let layout = Layout { format: Format::Mjpeg, width: 32, height: 16, stride: 0 };
        let (mut scratch, mut image) = (Vec::new(), Image::default());
        assert!(layout.is_whole(&[&jpeg[..], &[0; 5]].concat()) && !layout.is_whole(&jpeg[..jpeg.len() - 4]));
        assert!(layout.colour(&jpeg, &mut scratch, &mut image));
        assert!(image.at(9, 9).into_iter().zip([200, 40, 90]).all(|(got, sent)| got.abs_diff(sent) < 4));
        assert!(!Layout { width: 16, ..layout }.colour(&jpeg, &mut scratch, &mut image));
        let mut rng = fastrand::Rng::with_seed(2);
        for _ in 0..500 {
            let mut damaged = jpeg.clone();
            damaged[rng.usize(..jpeg.len())] = rng.u8(..);
            layout.colour(&damaged, &mut scratch, &mut image);
        }
    }
}
