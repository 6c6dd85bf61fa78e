//! ROS images, raw or compressed, as depth or colour. An error ends a sentence that starts with the message.

use super::container::{Kind, Message};
use super::wire::Wire;
use crate::decode;
use crate::pixels::{Format, Layout};
use voxroam_core::error::{Result, bail};
use voxroam_core::geometry::{Frame, Image};

/// Counts a metre at which depth in floats is kept: 0.2 mm steps up to 13 m.
const FLOAT_COUNTS: f32 = 5000.0;

pub(super) struct Picture<'a> {
    /// In lower case. For a compressed image, its whole format.
    pub encoding: String,
    /// None for a compressed image.
    rows: Option<Rows>,
    data: &'a [u8],
    /// Metres a count, which the RealSense Viewer puts after an image's data.
    pub unit: Option<f64>,
}

#[derive(Clone, Copy)]
struct Rows {
    width: usize,
    height: usize,
    step: usize,
    big_endian: bool,
}

impl<'a> Picture<'a> {
    pub(super) fn parse(message: &'a Message) -> Result<Self> {
        let mut wire = message.wire()?;
        let (_, frame) = wire.header()?;
        if message.topic.kind == Kind::CompressedImage {
            return Ok(Self { encoding: wire.text()?.to_lowercase(), rows: None, data: wire.bytes()?, unit: None });
        }
        let (height, width, encoding) = (wire.size()?, wire.size()?, wire.text()?.to_lowercase());
        let (big_endian, step) = (wire.take(1)?[0] != 0, wire.size()?);
        let data = wire.bytes()?;
        // It uses the header's frame as a version.
        let unit =
            wire.u32().ok().filter(|_| frame == "1" && !message.topic.cdr).map(|bits| f32::from_bits(bits).into());
        Ok(Self {
            encoding,
            rows: Some(Rows { width, height, step, big_endian }),
            data,
            unit: unit.filter(|&unit| unit > 0.0),
        })
    }

    /// Whether its pixels are single numbers of 16 bits or more, as depth's are.
    pub(super) fn is_deep(&self) -> bool {
        // A PNG's bit depth and colour type, for a format that says only "png".
        let is_deep_png =
            self.rows.is_none() && self.data.starts_with(b"\x89PNG") && self.data.get(24..26) == Some(&[16, 0]);
        is_deep_png || ["16uc1", "mono16", "32fc1", "compresseddepth"].iter().any(|name| self.encoding.contains(name))
    }

    /// Its width and height, without unpacking it.
    pub(super) fn size(&self) -> Result<[usize; 2]> {
        match (self.rows, self.after_depth_header()?) {
            (Some(Rows { width, height, .. }), _) => Ok([width, height]),
            (None, Some((mut wire, _))) if self.encoding.ends_with("rvl") => Ok([wire.size()?, wire.size()?]),
            (None, packed) => decode::size(packed.map_or(self.data, |(wire, _)| wire.rest())),
        }
    }

    /// For `compressedDepth` with its header: what follows that, and the two numbers that quantise floats.
    fn after_depth_header(&self) -> Result<Option<(Wire<'a>, [f32; 2])>> {
        if self.rows.is_some() || !self.encoding.contains("compresseddepth") || self.data.starts_with(b"\x89PNG") {
            return Ok(None);
        }
        let mut wire = Wire::packed(self.data);
        let (_format, quantisation) = (wire.u32()?, [wire.u32()?, wire.u32()?].map(f32::from_bits));
        Ok(Some((wire, quantisation)))
    }

    pub(super) fn is_grey(&self) -> bool {
        ["mono", "8uc1"].iter().any(|name| self.encoding.starts_with(name))
    }

    /// The layout, once it is known to fit the data at this many bytes a pixel.
    fn rows(&self, rows: Rows, pixel: usize) -> Result<Rows> {
        let Rows { width, height, step, .. } = rows;
        crate::size::check_size(width, height)?;
        if step < width * pixel || self.data.len() < step * (height - 1) + width * pixel {
            bail!("has {} bytes in rows of {step}, too few for {width}x{height} {}", self.data.len(), self.encoding);
        }
        Ok(rows)
    }

    fn convert<const N: usize, T: Copy + Default>(
        &self,
        rows: Rows,
        image: &mut Image<T>,
        pixel: impl Fn([u8; N]) -> T,
    ) -> Result<()> {
        let Rows { width, height, step, .. } = self.rows(rows, N)?;
        image.reshape(width, height);
        for (y, row) in self.data.chunks(step).take(height).enumerate() {
            image.row_mut(y).iter_mut().zip(row.as_chunks().0).for_each(|(to, &from)| *to = pixel(from));
        }
        Ok(())
    }

    /// Decodes depth, and returns its metres a count. `scale` is the values in a metre, if not ROS's usual.
    pub(super) fn depth(&self, scale: Option<f64>, depth: &mut Image<u16>) -> Result<f32> {
        let is_float = self.encoding.starts_with("32fc1");
        let counts = FLOAT_COUNTS / scale.unwrap_or(1.0) as f32;
        // NaN and negative values cast to zero, and those out of range to the largest count.
        let quantise = |value: f32| decode::reading((value * counts + 0.5) as u16);
        match self.rows {
            Some(rows) if is_float => self.convert(rows, depth, |bytes| {
                quantise(if rows.big_endian { f32::from_be_bytes(bytes) } else { f32::from_le_bytes(bytes) })
            })?,
            Some(rows) if self.is_deep() => self.convert(rows, depth, |bytes| {
                decode::reading(if rows.big_endian { u16::from_be_bytes(bytes) } else { u16::from_le_bytes(bytes) })
            })?,
            Some(_) => bail!("is {}, not 16UC1, mono16 or 32FC1 depth", self.encoding),
            None => match self.after_depth_header()? {
                Some((wire, [a, b])) => {
                    if self.encoding.ends_with("rvl") { rvl(wire, depth) } else { decode::depth(wire.rest(), depth) }?;
                    if is_float {
                        let readings = depth.pixels_mut().iter_mut().filter(|inverse| **inverse != 0);
                        readings.for_each(|inverse| *inverse = quantise(a / (f32::from(*inverse) - b)));
                    }
                }
                None if is_float => bail!("is 32FC1 as `compressed`, which loses its values. Record compressedDepth"),
                None => decode::depth(self.data, depth)?,
            },
        }
        Ok(if is_float { 1.0 / FLOAT_COUNTS } else { (1.0 / scale.unwrap_or(1000.0)) as f32 })
    }

    /// Decodes any image as grey. Of 16 bits, the upper eight are kept.
    pub(super) fn grey(&self, grey: &mut Image<u8>) -> Result<()> {
        let Some(rows) = self.rows else { return decode::grey(self.data, grey) };
        match self.encoding.as_str() {
            "rgb8" => self.convert(rows, grey, decode::luma),
            "bgr8" | "8uc3" => self.convert(rows, grey, |[b, g, r]| decode::luma([r, g, b])),
            "rgba8" => self.convert(rows, grey, |[r, g, b, _]| decode::luma([r, g, b])),
            "bgra8" | "8uc4" => self.convert(rows, grey, |[b, g, r, _]| decode::luma([r, g, b])),
            "mono8" | "8uc1" => self.convert(rows, grey, |[grey]| grey),
            "mono16" | "16uc1" => self.convert(rows, grey, |bytes: [u8; 2]| bytes[usize::from(!rows.big_endian)]),
            "yuv422" | "uyvy" => self.convert(rows, grey, |[_, luma]| luma),
            "yuv422_yuy2" | "yuyv" => self.convert(rows, grey, |[luma, _]| luma),
            other => bail!("is {other}, not rgb8, bgr8, rgba8, bgra8, mono8, mono16 or YUV 4:2:2"),
        }
    }

    /// Decodes a stereo pair's left image into `frame.colour`. It overwrites `frame.right`, so that comes second.
    pub(super) fn left(&self, frame: &mut Frame) -> Result<()> {
        match self.is_deep() {
            true => decode::left_from_grey(frame, |image| self.grey(image)),
            false => self.colour(&mut frame.colour),
        }
    }

    pub(super) fn colour(&self, colour: &mut Image<[u8; 3]>) -> Result<()> {
        // Whatever the format says of channel order, the PNG or JPEG itself has its colours right.
        let Some(rows) = self.rows else { return decode::colour(self.data, colour) };
        let format = match self.encoding.as_str() {
            "rgb8" => return self.convert(rows, colour, |rgb| rgb),
            "bgr8" | "8uc3" => return self.convert(rows, colour, |[b, g, r]| [r, g, b]),
            "rgba8" => return self.convert(rows, colour, |[r, g, b, _]| [r, g, b]),
            "bgra8" | "8uc4" => return self.convert(rows, colour, |[b, g, r, _]| [r, g, b]),
            "mono8" | "8uc1" => return self.convert(rows, colour, |[grey]| [grey; 3]),
            "yuv422" | "uyvy" => Format::Uyvy,
            "yuv422_yuy2" | "yuyv" => Format::Yuyv,
            other => bail!(
                "is {other}, not rgb8, bgr8, rgba8, bgra8, mono8 or YUV 4:2:2. Pick another --color-topic, or `none`"
            ),
        };
        let Rows { width, height, step, .. } = self.rows(rows, 2)?;
        Layout { format, width, height, stride: step }.colour(self.data, &mut Vec::new(), colour);
        Ok(())
    }
}

/// Wilson's run-length, variable-length code: runs of zeros and of differences, in nibbles of three bits and a
/// "more" flag, packed into 32-bit words from the top.
fn rvl(mut wire: Wire, depth: &mut Image<u16>) -> Result<()> {
    let (width, height) = (wire.size()?, wire.size()?);
    crate::size::check_size(width, height)?;
    depth.reshape(width, height);
    let (mut word, mut nibbles) = (0, 0);
    let mut number = || {
        let mut value = 0;
        for shift in (0..30).step_by(3) {
            if nibbles == 0 {
                (word, nibbles) = (wire.u32()?, 8);
            }
            nibbles -= 1;
            value |= (word >> (4 * nibbles) & 7) << shift;
            if word >> (4 * nibbles) & 8 == 0 {
                return Ok(value);
            }
        }
        bail!("is damaged RVL")
    };
    let (mut rest, mut previous) = (depth.pixels_mut(), 0u16);
    while !rest.is_empty() {
        let (zeros, readings) = (number()? as usize, number()? as usize);
        let Some((run, after)) = rest.split_at_mut_checked(zeros + readings) else { bail!("is damaged RVL") };
        run[..zeros].fill(0);
        for pixel in &mut run[zeros..] {
            let zigzag = number()?;
            previous = previous.wrapping_add(((zigzag >> 1) ^ (zigzag & 1).wrapping_neg()) as u16);
            *pixel = decode::reading(previous);
        }
        rest = after;
    }
    Ok(())
}
